"""Runs the language model in this process, with transformers.

It may be an encoder-decoder and it uses nucleus sampling, so `models.loading` and `inference.generation` do not serve.
"""

import gc
import os
from collections import deque
from collections.abc import Generator
from typing import Any

import torch
from huggingface_hub.errors import GatedRepoError, HFValidationError, RepositoryNotFoundError
from safetensors import SafetensorError
from torch.nn.utils.rnn import pad_sequence
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    AutoTokenizer,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from ..errors import InputError
from ..inference.decoding import default_generation
from ..models.context import context_length
from ..models.devices import device_map
from ..models.products import fast_products
from ..models.weights import read_weights
from .asking import MAX_NEW_TOKENS, TEMPERATURE, TOP_P, Reply, Request

# Llama 3.1 ends a turn with any of these. Its tokenizer names one, and many copies lack the config that has all.
_LLAMA_STOPS = ("<|eot_id|>", "<|eom_id|>", "<|end_of_text|>")
_INSTEAD = "Or name another model, use an endpoint, or name neither to use the built-in bank."


def local_replies(name: str, batch_size: int, queue: deque[Request]) -> Generator[tuple[Request, Reply], None, None]:
    """Answer `queue` in batches. The model's memory is free afterwards, for the one that is to be trained."""
    model, tokenizer = _load(name)
    try:
        while queue:
            batch = [queue.popleft() for _ in range(min(batch_size, len(queue)))]
            yield from zip(batch, _generate(model, tokenizer, batch), strict=True)
    except torch.OutOfMemoryError:
        raise InputError(f"{name} ran out of memory. Lower the templates' batch size. {_INSTEAD}") from None
    finally:
        del model
        gc.collect()
        if torch.accelerator.is_available():
            torch.accelerator.empty_cache()


def _load(name: str) -> tuple[Any, Any]:
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=False)
        tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        loader = AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
        device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
        model = read_weights(name, loader, dtype="auto", device_map=device_map(device), trust_remote_code=False)
    except (OSError, ValueError, SafetensorError, torch.OutOfMemoryError) as error:
        raise InputError(f"The template model {name} {_explain(name, error)} {_INSTEAD}") from error
    return model.eval(), tokenizer


def _explain(name: str, error: BaseException) -> str:
    causes: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in causes:  # transformers wraps the Hub's errors
        causes.append(cause)
        cause = cause.__cause__ or cause.__context__
    login = "log in with `hf auth login` or set HF_TOKEN"
    if any(isinstance(cause, GatedRepoError) for cause in causes):
        return f"is gated. Ask for access at https://huggingface.co/{name}, then {login}."
    if not os.path.isdir(name) and any(isinstance(c, RepositoryNotFoundError | HFValidationError) for c in causes):
        return f"is neither a folder nor a model on the Hub. Check the name; if the model is private, {login}."
    first_line = str(error).strip().partition("\n")[0].rstrip(".")
    return f"cannot be loaded: {first_line}."


def _generate(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch: list[Request]) -> list[Reply]:
    prompts = [_encode(model, tokenizer, request.text) for request in batch]
    # A table of positions has a hard end, and one long question must not cost the other rows their replies.
    context = context_length(model.config)
    fitting = [n for n, ids in enumerate(prompts) if not context or len(ids) + MAX_NEW_TOKENS <= context]
    replies = [Reply(problem="too long for the model")] * len(batch)
    if not fitting:
        return replies
    stops = _stop_tokens(model, tokenizer)
    outputs = _sample(model, [prompts[n] for n in fitting], stops, batch[0].seed)
    for n, ids in zip(fitting, outputs, strict=True):
        end = next((position for position, token in enumerate(ids) if token in stops), None)
        replies[n] = Reply(tokenizer.decode(ids[:end], skip_special_tokens=True), "cut off" if end is None else None)
    return replies


def _encode(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: str) -> list[int]:
    if tokenizer.chat_template:
        messages = [{"role": "user", "content": text}]
        # Reasoning would use up the few tokens of a reply. Templates without that switch ignore it.
        chat = tokenizer.apply_chat_template(
            messages, tokenize=False, add_generation_prompt=True, enable_thinking=False
        )
        return tokenizer(chat, add_special_tokens=False)["input_ids"]  # the template has put in the start token
    return tokenizer(text if model.config.is_encoder_decoder else f"{text}\nReply:")["input_ids"]


def _stop_tokens(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[int]:
    configured = model.generation_config.eos_token_id
    added = tokenizer.get_added_vocab()
    stops = {tokenizer.eos_token_id, *(configured if isinstance(configured, list) else [configured])}
    return sorted(token for token in stops | {added.get(token) for token in _LLAMA_STOPS} if token is not None)


def _sample(model: PreTrainedModel, prompts: list[list[int]], stops: list[int], seed: int) -> list[list[int]]:
    seq2seq, pad = model.config.is_encoder_decoder, stops[0] if stops else 0  # Llama 3.1 has no padding token

    def padded(rows: list[list[int]], value: int) -> torch.Tensor:
        tensors = [torch.tensor(row, device=model.device) for row in rows]
        return pad_sequence(tensors, batch_first=True, padding_value=value, padding_side="right" if seq2seq else "left")

    ids = padded(prompts, pad)
    own_seed = torch.random.fork_rng(range(torch.accelerator.device_count()))  # spares the caller's
    with torch.no_grad(), fast_products(), own_seed, default_generation(model):
        torch.manual_seed(seed)
        output = model.generate(
            input_ids=ids,
            attention_mask=padded([[1] * len(prompt) for prompt in prompts], 0),
            max_new_tokens=MAX_NEW_TOKENS,
            max_length=None,
            eos_token_id=stops or None,
            pad_token_id=pad,
            use_cache=True,
            do_sample=True,
            num_beams=1,
            temperature=TEMPERATURE,
            top_p=TOP_P,
        )
    return output[:, 1 if seq2seq else ids.shape[1] :].tolist()
