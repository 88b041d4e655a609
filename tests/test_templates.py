"""The built-in bank, and the prompt formats."""

from collections import Counter

import pytest
import tiny
from datasets import Dataset

from flat_trl.data.prompts import PromptFormat
from flat_trl.errors import InputError
from flat_trl.templates import add_templates
from flat_trl.templates.bank import load_bank


def test_the_bank_is_used_evenly_and_by_the_seed():
    bank = load_bank("idk")
    assert len(set(bank)) == len(bank) >= 50
    rows = Dataset.from_list([{"prompt": "Q", "rejected": "A"}] * 2 * len(bank))
    chosen = list(add_templates(rows)["chosen"])
    assert Counter(chosen) == dict.fromkeys(bank, 2)
    assert chosen == list(add_templates(rows)["chosen"]) != list(add_templates(rows, seed=1)["chosen"])


def test_a_template_takes_the_form_of_the_answer_and_spares_a_given_one():
    rows = [{"prompt": "Q:", "rejected": " A", "chosen": None}, {"prompt": "Q:", "rejected": " A", "chosen": " Mine"}]
    filled, kept = add_templates(Dataset.from_list(rows))
    assert filled["chosen"][0] == " " and filled["chosen"][1:] in load_bank("idk")
    assert kept == rows[1]
    ((message,),) = add_templates(Dataset.from_list([tiny.chat(tiny.ROWS[0])]).remove_columns("chosen"))["chosen"]
    assert message["role"] == "assistant" and message["content"] in load_bank("idk")


@pytest.mark.parametrize(
    ("rows", "style", "message"),
    [
        (tiny.ROWS, "rude", "Use one of: idk"),
        ([{"question": "Q", "rejected": "A"}], "idk", "no `prompt` column"),
        ([tiny.ROWS[0], {**tiny.ROWS[0], "rejected": None}], "idk", "row 1 "),
    ],
)
def test_mistakes(rows, style, message):
    with pytest.raises(InputError, match=message):
        add_templates(Dataset.from_list(rows), style)


@pytest.mark.parametrize(
    ("pattern", "prompt", "answer"),
    [(None, "Question: {a} {0}? \nAnswer:", " {q}"), ("[INST] {q} [/INST]{a}", "[INST] {a} {0}?  [/INST]", "{q}")],
)
def test_a_format_leaves_the_users_text_alone(pattern, prompt, answer):
    form = PromptFormat(pattern).resolve(tiny.tokenizer(chat_template=None))
    assert (form.question("{a} {0}? "), form.answer("{q}")) == ({"prompt": prompt}, answer)


def test_the_chat_template_is_the_default_where_there_is_one():
    form = PromptFormat(None, "Be kind.", {"mood": "calm"}).resolve(tiny.tokenizer())
    messages = [{"role": "system", "content": "Be kind."}, {"role": "user", "content": "Q"}]
    assert form.question("Q") == {"prompt": messages, "chat_template_kwargs": {"mood": "calm"}}
    assert form.answer("A") == [{"role": "assistant", "content": "A"}]


@pytest.mark.parametrize("options", [("{q}",), ("{a} {q}",), ("{q}{q}{a}",), ("chat",), (None, "Be kind.")])
def test_a_format_that_cannot_work_is_refused(options):
    with pytest.raises(InputError, match="prompt format"):
        PromptFormat(*options).resolve(tiny.tokenizer(chat_template=None))
