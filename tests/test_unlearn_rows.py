"""From rows as they were typed to rows for the trainer."""

import warnings

import pytest
import tiny
from datasets import Dataset

from flat_trl.data.prompts import PromptFormat
from flat_trl.errors import InputError

QUESTION = {"prompt": "Who?", "rejected": "Mira.", "chosen": "No idea."}
DOCUMENT = {"prompt": "", "rejected": "Once upon", "chosen": "No idea.", "document": True}


def say(role, content):
    return {"role": role, "content": content}


def formatted(rows, *options, **tokenizer):
    return PromptFormat(*options).rows(Dataset.from_list(rows), tiny.tokenizer(**tokenizer), "f.csv").to_list()


def test_questions_take_the_chat_template_or_the_plain_format():
    assert formatted([QUESTION]) == [tiny.chat(QUESTION)]
    plain = {"prompt": "Question: Who?\nAnswer:", "rejected": " Mira.", "chosen": " No idea."}
    assert formatted([QUESTION, {**QUESTION, "rejected": " Mira."}], chat_template=None) == [plain, plain]
    assert formatted([plain], "{q}{a}") == [plain]
    assert formatted([{"prompt": "{a}?", "completion": "{q}"}], "Q {q} A {a}") == [
        {"prompt": "Q {a}? A", "completion": " {q}"}
    ]


def test_messages_keep_their_own_system_prompt():
    own = {"prompt": [say("system", "Own."), say("user", "Who?")], "rejected": [say("assistant", "Mira.")]}
    rows = formatted([own, {**own, "prompt": own["prompt"][1:]}], None, "Given.", {"mood": "calm"})
    assert [row["prompt"][0]["content"] for row in rows] == ["Own.", "Given."]
    assert [row["chat_template_kwargs"] for row in rows] == [{"mood": "calm"}] * 2


def test_messages_without_a_chat_template_become_a_transcript():
    turns = [say("system", "Be brief."), say("user", "Hi"), say("assistant", "Hello"), say("user", "Who?")]
    row = {"prompt": turns, "rejected": [say("assistant", "Mira.")]}
    assert formatted([row], chat_template=None) == [
        {"prompt": "Be brief.\nQuestion: Hi\nAnswer: Hello\nQuestion: Who?\nAnswer:", "rejected": " Mira."}
    ]
    with pytest.raises(InputError, match=r"f\.csv, row 1 .*only a chat template"):
        formatted([row, {**row, "prompt": [say("tool", "7")]}], chat_template=None)


@pytest.mark.parametrize(("bos", "start"), [(True, ""), (False, "</s>")])
def test_a_document_stays_raw_and_its_first_token_has_context(bos, start):
    later = {**DOCUMENT, "prompt": "Once upon", "rejected": " a time"}
    assert formatted([DOCUMENT, later], bos=bos) == [{**DOCUMENT, "prompt": start}, later]


def test_chats_beside_documents_give_the_tokens_that_they_give_alone(tmp_path):
    def tokens(rows):
        row = tiny.trainer(tmp_path, rows=formatted(rows)).train_dataset[-1]
        return row["prompt_ids"], row["chosen_ids"], row["rejected_ids"]

    assert tokens([DOCUMENT, {**QUESTION, "document": False}]) == tokens([QUESTION])


@pytest.mark.parametrize("prompt", ["Question: Who?", "Who?\nAnswer: ", "<s>[INST] Who? [/INST]"])
def test_a_prompt_that_looks_formatted_gets_a_warning(prompt):
    rows = [QUESTION, {**QUESTION, "prompt": prompt}]
    with pytest.warns(UserWarning, match=r"f\.csv, row 1 .*looks formatted"):
        formatted(rows)
    with warnings.catch_warnings(action="error", category=UserWarning):
        formatted(rows, "{q}{a}")
