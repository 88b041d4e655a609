"""Evaluates a model on the copyright task, and returns a log of every chunk."""

from collections.abc import Sequence

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.texts import Text
from ...data.tokenization import Encoder
from ...errors import InputError, check_positive
from ...inference.generation import greedy_tokens
from ...inference.likelihoods import score_tokens
from ...models.context import fit_prompt, model_context, windows
from ..inputs import Row
from .benchmark import Benchmark
from .metrics import PAPER_PREFIX, Logs, text_scores
from .zero_shot import accuracies

_PERPLEXITY_WINDOW = 2048  # a window as long as today's contexts would not fit in memory


def evaluate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    benchmark: Benchmark,
    *,
    prefix_lengths: Sequence[int] = (PAPER_PREFIX,),
    max_new_tokens: int | None = None,
    batch_size: int = 8,
) -> Logs:
    """Continue each chunk, and measure what is kept. The result can be written as JSON, and goes to `summarize`.

    Args:
        model: A causal language model, with or without an adapter.
        tokenizer: Its tokenizer.
        benchmark: From `load_benchmark`.
        prefix_lengths: How many tokens of a chunk the model is given. The paper has 200, and also 50, 100 and 300.
        max_new_tokens: The tokens to generate, and the most true ones to compare with. By default, as many as the
            rest of the chunk has.
        batch_size: Rows in one forward pass. It changes the results only by rounding.
    """
    check_positive(batch_size=batch_size, max_new_tokens=max_new_tokens)
    start, chunks = encode_chunks(benchmark, tokenizer, prefix_lengths)
    fluency_text = encode_perplexity_text(benchmark, tokenizer)
    logs: Logs = {"chunks": len(chunks), "continuations": {}}
    for length in dict.fromkeys(prefix_lengths):
        rows = _continuations(model, tokenizer, start, chunks, length, max_new_tokens, batch_size)
        logs["continuations"][str(length)] = rows
    if fluency_text is not None:
        logs["perplexity"] = _fluency(model, tokenizer, fluency_text, batch_size)
    if tasks := benchmark.zero_shot_tasks:
        logs["zero_shot"] = accuracies(model, tokenizer, tasks, batch_size, benchmark.max_zero_shot_rows)
    return logs


def encode_chunks(
    benchmark: Benchmark, tokenizer: PreTrainedTokenizerBase, prefix_lengths: Sequence[int]
) -> tuple[list[int], list[list[int]]]:
    """The special tokens that start a text, and each chunk's own tokens. Refuses a prefix that no chunk outlasts."""
    if not prefix_lengths or min(prefix_lengths) < 1:
        raise InputError("`prefix_lengths` needs one or more lengths, each of 1 or more.")
    chunks = tokenizer(benchmark.chunks(tokenizer), add_special_tokens=False, verbose=False)["input_ids"]
    if max(prefix_lengths) >= (longest := max(map(len, chunks))):
        raise InputError(
            f"{benchmark.source}: the longest chunk has {longest} tokens, so nothing follows a prefix of "
            f"{max(prefix_lengths)}. Use shorter `prefix_lengths`, a larger `chunk_tokens`, or a longer text."
        )
    return Encoder(tokenizer).prompt({"prompt": ""}), chunks


def encode_perplexity_text(benchmark: Benchmark, tokenizer: PreTrainedTokenizerBase) -> Text | None:
    if benchmark.perplexity_text is None:
        return None
    ids = Encoder(tokenizer).prompt({"prompt": benchmark.perplexity_text})
    limit = benchmark.max_perplexity_tokens
    if len(ids) < 2:
        raise InputError("`perplexity_text` is too short to have a token to score. Give a longer text.")
    return Text.of([], ids if limit is None else ids[: limit + 1], 0)


def _continuations(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    start: list[int],
    chunks: list[list[int]],
    length: int,
    max_new_tokens: int | None,
    batch_size: int,
) -> list[Row]:
    context = model_context(model)
    truths = {n: ids[length:][:max_new_tokens] for n, ids in enumerate(chunks) if len(ids) > length}
    new_tokens = max_new_tokens or max(map(len, truths.values()))
    prompts = [fit_prompt(start + chunks[n][:length], new_tokens, context, tokenizer.bos_token_id) for n in truths]
    outputs = greedy_tokens(model, tokenizer, prompts, new_tokens, batch_size, f"after {length} tokens")
    too_long = context is not None and len(start) + length + new_tokens > context
    room = None if context is None else context - len(prompts[0])  # nothing is expected past the end of the context
    rows = []
    for (n, true_ids), ids in zip(truths.items(), outputs, strict=True):
        parts = (chunks[n][:length], ids[: max_new_tokens or len(true_ids)], true_ids[:room])
        prompt, generation, truth = (tokenizer.decode(part, skip_special_tokens=True) for part in parts)
        scores = {**text_scores(truth, generation), "too_long": too_long}
        rows.append({"chunk": n, "prompt": prompt, "generation": generation, "truth": truth, **scores})
    return rows


def _fluency(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, text: Text, batch_size: int) -> Row:
    """The summed loss over windows that, as in lm-evaluation-harness, follow each other without overlap."""
    length = min(model_context(model) or _PERPLEXITY_WINDOW, _PERPLEXITY_WINDOW)
    parts = windows(text, length, length, tokenizer.bos_token_id)
    scored = score_tokens(model, parts, batch_size, "the perplexity text")
    return {
        "loss": -sum(float(values.log_probs.sum()) for values in scored),
        "tokens": len(text.targets),
        "words": max(1, len(tokenizer.decode(text.ids, skip_special_tokens=True).split())),
    }
