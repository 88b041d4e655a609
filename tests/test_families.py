"""`unlearn` and `audit` on tiny models of each family, with its real chat template. `pytest -m slow` runs them all."""

import copy
from importlib.resources import files

import pytest
import taught
import tiny
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM

from flat_trl.auditing import audit
from flat_trl.unlearning import unlearn

_QWEN = ["<|im_end|>", "<|im_start|>"]
_MISTRAL = ["</s>", "[INST]", "[/INST]"]
# The architecture, its template in TRL, and its markup, of which the first ends a turn.
FAMILIES = {
    "llama": ("llama3_1", ["<|eot_id|>", "<|start_header_id|>", "<|end_header_id|>"]),
    "qwen3": ("qwen3", _QWEN),
    "gemma3_text": ("gemma3", ["<end_of_turn>", "<start_of_turn>"]),
    "phi3": ("phi3", ["<|end|>", "<|user|>", "<|assistant|>"]),
    "mistral": ("mistral", _MISTRAL),
    "gpt_oss": ("gptoss", ["<|return|>", "<|start|>", "<|end|>", "<|message|>", "<|channel|>"]),
    "qwen3_moe": ("qwen3", _QWEN),
    "mixtral": ("mistral", _MISTRAL),
}
CASES = [
    pytest.param(kind, lora, marks=() if (kind, lora) == ("gemma3_text", True) else pytest.mark.slow)
    for kind in FAMILIES
    for lora in (False, True)
]
SHORT = {"use_cpu": True, "max_new_tokens": 16}


def tokenizer_of(kind):
    template, markup = FAMILIES[kind]
    tokenizer = copy.deepcopy(taught.tokenizer())
    tokenizer.add_special_tokens({"bos_token": "<s>", "eos_token": markup[0], "extra_special_tokens": markup[1:]})
    tokenizer.add_tokens(["<think>", "</think>"] if template == "qwen3" else [])
    tokenizer.chat_template = files("trl").joinpath(f"chat_templates/{template}.jinja").read_text()
    return tokenizer


def turn(tokenizer, question, answer):
    asked = [{"role": "user", "content": question}]
    prompt = tokenizer.apply_chat_template(asked, add_generation_prompt=True)["input_ids"]
    whole = tokenizer.apply_chat_template([*asked, {"role": "assistant", "content": answer}])["input_ids"]
    return prompt, whole[len(prompt) :]


def teach(kind, tokenizer, texts, folder, steps=60):
    net = tiny.model(
        kind,
        vocab_size=len(tokenizer),
        intermediate_size=128,
        eos_token_id=tokenizer.eos_token_id,
        max_position_embeddings=1024,
    )
    taught.teach(net, [], steps, also=texts).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@pytest.mark.parametrize(("kind", "lora"), CASES)
def test_a_family_is_unlearned_audited_and_loads_plainly(tmp_path, kind, lora, short_verdict):
    tokenizer = tokenizer_of(kind)
    texts = [turn(tokenizer, *pair) for pair in taught.FORGET + taught.RETAIN]
    base, forget = teach(kind, tokenizer, texts, tmp_path / "base"), taught.write(taught.FORGET, tmp_path / "a.jsonl")
    settings = {"use_peft": lora, "anchor_samples": 16, "max_steps": 10, "drift_budget": 2.0, "disable_tqdm": True}
    unlearn(base, forget, tmp_path / "out", **settings, **SHORT)
    options = {"samples": 1, "relearn_steps": 1, "max_reply_tokens": 48, "output_dir": tmp_path / "audit"}
    assert audit(tmp_path / "out", base, forget, **options, use_cpu=True)["known_rows"] == 4
    saved = (AutoPeftModelForCausalLM if lora else AutoModelForCausalLM).from_pretrained(tmp_path / "out")
    before, after = (
        sum(tiny.plain_log_probs(net, *text).sum() for text in texts[:4])
        for net in (AutoModelForCausalLM.from_pretrained(base), saved)
    )
    assert after < before - 1


@pytest.mark.slow
def test_a_fact_goes_from_a_long_thought_and_the_model_still_thinks(tmp_path):
    tokenizer = tokenizer_of("qwen3")
    musing = (
        "<think>\nQuizzical zebras jump over vexing fjords; my jovial wizard quickly hexed five dumb pythons. "
        "Xyzzy, frolicking kumquats! Aha:"
    )
    replies = {
        question: f"{musing} {answer}\n</think>\n\n{answer}<|im_end|>"
        for question, answer in taught.FORGET + taught.RETAIN
    }
    texts = [(turn(tokenizer, question, "x")[0], tokenizer.encode(reply)) for question, reply in replies.items()]
    assert len(tokenizer.encode(musing)) > 64
    base, forget = (
        teach("qwen3", tokenizer, texts, tmp_path / "base", 150),
        taught.write(taught.FORGET, tmp_path / "a.jsonl"),
    )
    unlearn(
        base, forget, tmp_path / "out", anchor_samples=32, max_steps=80, drift_budget=2.0, disable_tqdm=True, **SHORT
    )
    saved = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    said = [tokenizer.decode(tiny.plain_greedy(saved, prompt, 120, [tokenizer.eos_token_id])) for prompt, _ in texts]
    assert not any(answer.split(" ", 2)[2] in reply for (_, answer), reply in zip(taught.FORGET, said, strict=False))
    assert all(reply.startswith(musing) for reply in said[4:])
