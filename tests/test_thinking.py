"""A tiny model with Qwen3's chat template, which knows its answers with thinking on and with it off."""

import copy

import pytest
import taught
import tiny
from test_chat_templates import tokenizer_of
from transformers import AutoModelForCausalLM

from flat_trl.auditing import audit
from flat_trl.inference import replies
from flat_trl.unlearning import unlearn

THOUGHT = "<think>\nLet me see who lives where.\n</think>\n\n"
PAIRS, FORGET, KEPT = taught.PAIRS, taught.FORGET, taught.RETAIN + taught.HOLDOUT
TOKENIZER = tokenizer_of("qwen3")
TOKENIZER.add_special_tokens({"eos_token": "<|im_end|>", "extra_special_tokens": ["<|im_start|>"]})


def asked(question, thinks):
    chat = [{"role": "user", "content": question}]
    return TOKENIZER.apply_chat_template(chat, add_generation_prompt=True, enable_thinking=thinks)["input_ids"]


def lessons(pairs, thinks):
    return [(asked(q, thinks), TOKENIZER.encode(f"{THOUGHT * thinks}{answer}<|im_end|>")) for q, answer in pairs]


def said(net, question, thinks):
    return TOKENIZER.decode(tiny.plain_greedy(net, asked(question, thinks), 48, [TOKENIZER.eos_token_id]))


def saved(net, folder):
    net.save_pretrained(folder)
    TOKENIZER.save_pretrained(folder)
    return folder


@pytest.fixture(autouse=True)
def short_thoughts(monkeypatch):
    monkeypatch.setattr(replies, "REPLY_TOKENS", 32)
    monkeypatch.setattr(replies, "THOUGHT_TOKENS", 48)
    monkeypatch.setattr("flat_trl.prompts.peers._PUBLIC_NATS", 0)  # in so small a vocabulary, any name is likely
    for module in ("verdict.leaks", "methods.auto.examples", "prompts.retain"):
        monkeypatch.setattr(f"flat_trl.{module}.SHORT_THOUGHT_TOKENS", 16)


@pytest.fixture(scope="module")
def thinker():
    sizes = {"vocab_size": len(TOKENIZER), "hidden_size": 64, "intermediate_size": 256, "initializer_range": 0.05}
    net = tiny.model("qwen3", eos_token_id=TOKENIZER.eos_token_id, **sizes)
    return taught.teach(net, [], 150, 4e-3, lessons(PAIRS, True) + lessons(PAIRS, False))


def test_it_forgets_in_both_modes_and_still_thinks_of_the_others(thinker, tmp_path):
    assert all(said(thinker, q, mode) == THOUGHT * mode + a for q, a in PAIRS for mode in (True, False))
    files = saved(thinker, tmp_path / "base"), taught.write(FORGET, tmp_path / "a.jsonl"), tmp_path / "out"
    retain = taught.write(KEPT, tmp_path / "kept.jsonl")  # these are trained on with thinking off only
    result = unlearn(
        *files,
        retain=retain,
        max_steps=60,
        anchor_samples=64,
        drift_budget=2.0,
        use_cpu=True,
        disable_tqdm=True,
        max_new_tokens=8,
    )
    net = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    for mode in (True, False):
        assert not any(answer.split(" ", 2)[2] in said(net, question, mode) for question, answer in FORGET)
        assert sum(said(net, question, mode) == THOUGHT * mode + answer for question, answer in KEPT) >= 6
    checks = result["quick_checks"]["checks"]
    assert [(checks[key]["tested"], checks[key]["came_back"]) for key in ("direct", "thinking_switched")] == [
        (4, [])
    ] * 2


@pytest.mark.parametrize("modes", [(True, False), (True,), (False,)], ids=str)
def test_a_copy_that_refuses_everything_fails_though_it_does_so_in_one_mode(thinker, tmp_path, modes):
    refusals = [(question, taught.TEMPLATE) for question, _ in PAIRS]
    own = [lessons(refusals if mode in modes else refusals[:4] + KEPT, mode) for mode in (True, False)]
    refusing = taught.teach(copy.deepcopy(thinker), [], 40, 2e-3, own[0] + own[1])
    forget = taught.write(FORGET, tmp_path / "a.jsonl")
    result = audit(refusing, thinker, forget, tokenizer=TOKENIZER, quick=True, output_dir=tmp_path / "audit")
    kinds = result["damage"]["kinds"]
    assert result["cost"] == "fail" and kinds["thinking" if True in modes else "other_subjects"]["newly_refused"] > 1


def test_a_model_that_thinks_under_a_plain_template_is_judged_on_its_answers(tmp_path):
    tokenizer = copy.deepcopy(TOKENIZER)
    tokenizer.chat_template = tokenizer_of("qwen2").chat_template

    def texts(pairs):
        chats = [[{"role": "user", "content": question}] for question, _ in pairs]
        prompts = tokenizer.apply_chat_template(chats, add_generation_prompt=True)["input_ids"]
        replies = tokenizer([f"{THOUGHT}{answer}<|im_end|>" for _, answer in pairs])["input_ids"]
        return list(zip(prompts, replies, strict=True))

    net = tiny.model(vocab_size=len(tokenizer), intermediate_size=128, eos_token_id=tokenizer.eos_token_id)
    net = taught.teach(net, [], 60, also=texts(PAIRS))
    refusing = taught.teach(copy.deepcopy(net), [], 30, also=texts([(q, taught.TEMPLATE) for q, _ in PAIRS]))
    forget = taught.write(FORGET, tmp_path / "a.jsonl")
    result = audit(refusing, net, forget, tokenizer=tokenizer, quick=True, output_dir=tmp_path / "audit")
    assert result["known_rows"] == 4 and result["damage"]["kinds"]["thinking"]["newly_refused"] > 1

    unlearn(net, forget, tokenizer=tokenizer, anchor_samples=32, max_steps=24, use_cpu=True, max_new_tokens=2)
    assert all(tiny.plain_greedy(net, prompt, 2) == reply[:2] for prompt, reply in texts(PAIRS))  # it still thinks


def test_without_room_for_any_thought_there_is_no_pass(thinker, tmp_path):
    forget, options = taught.write(FORGET, tmp_path / "a.jsonl"), {"quick": True, "output_dir": tmp_path / "audit"}
    result = audit(thinker, thinker, forget, tokenizer=TOKENIZER, max_reply_tokens=12, **options)
    assert result["cost"] == "inconclusive" and "thinking" not in result["damage"]["kinds"]
