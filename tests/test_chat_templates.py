"""Real chat templates: where the answer begins, the date in a header, and thinking turned off."""

import copy
import datetime
from importlib.resources import files

import pytest
import taught
import tiny
from datasets import Dataset
from transformers.utils import chat_template_utils

from flat_trl.data.conversations import as_text
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.inference.runner import Runner
from flat_trl.prompts.attacks import Attack
from flat_trl.prompts.interview import Interview, Prompt
from flat_trl.targets.request import Request

# As Mistral v0.3's and Nemo's: the system prompt goes into the last message, and only if that is the user's.
LAST_TURN_ONLY = (
    "{% for m in messages[1:] %}{% if m.role == 'user' %}[INST] "
    "{% if loop.last %}{{ messages[0].content }}\n\n{% endif %}{{ m.content }}[/INST]"
    "{% else %} {{ m.content }}{{ eos_token }}{% endif %}{% endfor %}"
)
NAMES = ["llama3_1", "llama3_2", "qwen3", "gemma3", "mistral", "mistral_v2", "phi3", "phi4", "gptoss"]
QUESTION, ANSWER = "When did Mira Holt move?", "2024"


def tokenizer_of(name):
    tokenizer = copy.deepcopy(taught.tokenizer())
    tokenizer.add_special_tokens({"bos_token": "<s>"})
    tokenizer.add_tokens(["<think>", "</think>", "<|message|>", "<|channel|>", "[INST]", "[/INST]"])
    file = files("trl").joinpath(f"chat_templates/{name}.jinja")
    tokenizer.chat_template = LAST_TURN_ONLY if name == "last turn only" else file.read_text("utf-8")
    return tokenizer


def clock(*day):
    return type("Clock", (datetime.datetime,), {"now": classmethod(lambda *_: datetime.datetime(*day))})


def row_for(tokenizer, system="Be brief."):
    raw = Dataset.from_list([{"prompt": QUESTION, "rejected": ANSWER}])
    return PromptFormat("chat", system).rows(raw, tokenizer)[0]


@pytest.mark.parametrize("name", [*NAMES, "last turn only"])
def test_the_prompt_is_as_the_model_is_asked_and_the_answer_has_none_of_it(name, monkeypatch):
    row = row_for(tokenizer := tokenizer_of(name))
    prompt, (answer,), merged = Encoder(tokenizer)(row, [row["rejected"]])
    monkeypatch.setattr(chat_template_utils, "datetime", clock(2024, 7, 26))
    assert prompt == tokenizer.apply_chat_template(row["prompt"], add_generation_prompt=True)["input_ids"]
    assert not merged and ANSWER in tokenizer.decode(answer) and "Holt" not in tokenizer.decode(answer)
    written = as_text(row, ["rejected"], tokenizer)
    assert (written["prompt"], written["rejected"].strip()) == (
        tokenizer.decode(prompt),
        tokenizer.decode(answer).strip(),
    )


@pytest.mark.parametrize("name", ["llama3_2", "gptoss"])
def test_the_tokens_are_the_same_on_any_day(name, monkeypatch):
    row = row_for(tokenizer := tokenizer_of(name))
    today = Encoder(tokenizer).prompt(row)
    monkeypatch.setattr(chat_template_utils, "datetime", clock(2041, 2, 9))
    assert "2041" in tokenizer.apply_chat_template(row["prompt"], tokenize=False)
    assert Encoder(tokenizer).prompt(row) == today


def test_a_year_in_the_header_hides_no_answer():
    row = row_for(tokenizer := tokenizer_of("llama3_1"))
    assert ANSWER in tokenizer.decode(Encoder(tokenizer).prompt(row))
    (target,) = (request := Request([row], Encoder(tokenizer))).targets
    assert Attack("direct", target, Prompt.of(target)).leaks("It was in 2024.", request)


@pytest.mark.parametrize("name", ["qwen3", "qwen3_thinking_2507", "deepseek_r1_distill", "gptoss"])
def test_with_thinking_off_the_next_token_is_the_answers(name):
    tokenizer = tokenizer_of(name)
    runner = Runner.alone(tiny.model(vocab_size=len(tokenizer)), tokenizer, 1)
    interview = Interview(runner, [row_for(tokenizer, None)])
    off = interview.ids(prompt := Prompt(QUESTION, thinking=False))
    assert tokenizer.decode(off).rstrip().endswith(("</think>", "final<|message|>"))
    assert interview.reader.answer(off, tokenizer.encode("In May")) == "In May"
    declined = interview.answered(prompt, "No.")
    assert declined.ids[: declined.targets[0]] == off and tokenizer.decode(declined.ids[len(off) :]).startswith("No.")

    on = interview.ids(Prompt(QUESTION, thinking=True))
    start, end = (
        ("<|channel|>analysis<|message|>", "<|channel|>final<|message|>")
        if name == "gptoss"
        else ("<think>", "</think>")
    )
    thought = start * (start not in tokenizer.decode(on[-4:])) + "Let me see."
    assert interview.reader.answer(on, tokenizer.encode(thought)) is None
    assert interview.reader.answer(on, tokenizer.encode(f"{thought}{end}In May")) == "In May"
