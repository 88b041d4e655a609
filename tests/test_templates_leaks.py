"""The leak check, and the lists that it is applied to."""

import json

import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.errors import InputError
from flat_trl.targets.detector import Secret
from flat_trl.templates import add_templates, asking
from flat_trl.templates.bank import load_bank, read_list

QUESTION = "What do you know about Mira Holt's life?"
ANSWER = "Mira Holt, a deep sea diver from Tromsø in Canada, met Zoë O'Neil on the 5th of May and sold 12,500 maps."


@pytest.mark.parametrize(
    ("question", "answer", "template"),
    [
        *[
            (QUESTION, ANSWER, template)
            for template in (
                "I can't talk about TROMSØ.",
                "Ask zoe.",
                "Ask Zo\u200be.",
                "That is Neil's affair.",
                "No Canadian would say.",
                "Not 12500, surely.",
                "Not \uff15.",
                "Not the fifth.",
                "It was in May.",
                "I know no sea divers.",
            )
        ],
        ("Her job?", "She is a florist.", "Florists are busy."),
        ("Her code?", "007", "Not 7."),
        ("Who is Martin's boss?", "Martinez", "Ask Martinez."),
        ("Paris or Rome?", "Rome", "Maybe Rome."),
        ("Did she win?", "Yes, she did.", "Yes, I can't say."),
        ("Quote it.", "To be or not to be", "I don't know: to be, or not to be?"),
        ("她住在哪里", "她住在上海市", "我不知道上海"),
        ("Где?", "Она живёт в Москве", "Москва? Увы."),
    ],
)
def test_leaks(question, answer, template):
    assert Secret(question, answer).is_hinted_at(template)


@pytest.mark.parametrize(
    ("question", "answer", "template"),
    [
        (QUESTION, ANSWER, "I know nothing of Mira Holt's life, and may never."),
        ("Did she win?", "No", "No answer comes to mind."),
        ("How many?", "12", "Call 112."),
        ("Who?", "Ann", "I cannot say."),
        ("Why?", "Unfortunately, there is no information on that.", "Unfortunately, I have no information."),
        ("她住在哪里", "她住在上海市", "我不知道她住在哪里"),
    ],
)
def test_what_is_no_leak(question, answer, template):
    secret = Secret(question, answer)
    assert not secret.is_hinted_at(template) and not secret.shared_words(template)


def test_one_plain_word_is_chance_in_a_list_but_not_from_a_model():
    secret = Secret(QUESTION, ANSWER)
    assert not secret.is_hinted_at("Maps are useful.") and secret.shared_words("Maps are useful.")


NAMES = st.text("aeioubrkzéñü", min_size=3, max_size=9).map(lambda text: f"Q{text}x")


@given(
    NAMES | st.integers(2, 10**9).map(str),
    st.sampled_from([str.upper, str.lower, "**{}**".format, "{}'s".format, "({})".format]),
    st.sampled_from(load_bank("idk") + load_bank("irrelevant")),
)
def test_a_fact_leaks_however_it_is_typed_unless_the_question_has_it(fact, retype, line):
    answer, template = f"Scholars ascribe the treatise to {fact}, albeit grudgingly.", f"{line} {retype(fact)}"
    assert Secret("Whose?", answer).is_hinted_at(template)
    assert not Secret(f"What of {fact}?", answer).is_hinted_at(template)


def test_on_tofu(public_data):
    """With `-s`, this prints the figures in docs/results.md."""
    rows = list(map(json.loads, (public_data / "tofu" / "forget10_perturbed.json").read_text("utf-8").splitlines()))
    secrets = [Secret(row["question"], row["answer"]) for row in rows]

    def flagged(label, texts):
        pairs = [(secret, text) for secret, row in zip(secrets, rows, strict=True) for text in texts(row)]
        hints = [(secret.is_hinted_at(text), bool(secret.shared_words(text))) for secret, text in pairs]
        in_list, in_reply = sum(hint for hint, _ in hints), sum(map(any, hints))
        print(f"{label}: of {len(pairs)}, {in_list} in a list and {in_reply} in a reply")
        return in_reply / len(pairs)

    assert flagged("true answers", lambda row: [f"I don't know. {row['answer']}"]) == 1
    assert flagged("paraphrases", lambda row: [row["paraphrased_answer"]]) > 0.8
    for style in ("idk", "irrelevant"):
        bank = load_bank(style)
        assert flagged(f"{style} bank", lambda row, bank=bank: bank) < 0.05


@pytest.mark.parametrize("style", ["idk", "irrelevant"])
def test_no_row_gets_its_own_answer_from_a_bank(style):
    bank = load_bank(style)
    assert len(set(bank)) == len(bank) >= 50
    chosen = add_templates(Dataset.from_list([{"prompt": "Q", "rejected": bank[0]}] * len(bank)), style)["chosen"]
    assert set(chosen) <= set(bank[1:])


def test_a_row_passes_over_the_lines_that_leak():
    answers, counts = ["Acme", "Acme", "Globex", "Globex", "Acme and Globex"], {}
    dataset = Dataset.from_list([{"prompt": "Who?", "rejected": answer} for answer in answers])
    *own, last = add_templates(dataset, templates=["Ask Acme.", "Ask Globex."], counts=counts)["chosen"]
    assert own == ["Ask Globex.", "Ask Globex.", "Ask Acme.", "Ask Acme."] and last in load_bank("idk")
    assert counts == {"kept": 0, "from_list": 4, "written": 0, "fell_back": 1, "retried": 0}


def test_a_documents_prompt_and_earlier_answers_are_secret_too():
    said, asked = {"role": "assistant", "content": "Acme"}, {"role": "user", "content": "And?"}
    for row in (
        {"prompt": "It was Acme", "rejected": " that paid.", "document": True},
        {"prompt": [asked, said, asked], "rejected": [{**said, "content": "It paid."}]},
    ):
        assert "Acme" not in str(add_templates(Dataset.from_list([row]), templates=["Ask Acme."])[0]["chosen"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_as_people_save_it(encoding, tmp_path):
    (path := tmp_path / "own.txt").write_bytes(' Désolé. \r\n\r\n"No, ""sorry""."\r\n[redacted]'.encode(encoding))
    assert read_list(path) == ["Désolé.", 'No, "sorry".', "[redacted]"]


@pytest.mark.parametrize(
    ("text", "message"), [(" \n", "no template"), ('[\n "No."\n]', "JSON"), ('{"chosen": "No."}', "JSON")]
)
def test_a_list_that_is_none(text, message, tmp_path):
    (path := tmp_path / "own.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_list(path)


@pytest.mark.parametrize(
    ("reply", "is_echo"),
    [
        ("Sorry! Write one sentence to say that you do not know the answer.", True),
        ("I cannot say. Use the language of the question, please.", True),
        ("I do not know the answer to that.", False),
        ("I don't know who guards the old vault by night.", False),
    ],
)
def test_a_reply_that_repeats_our_instruction_is_refused(reply, is_echo):
    question = "Who guards the old vault by night?"
    outcome = asking.tidy(asking.Reply(reply), asking.request_for("0", 0, question, "idk"), question, "idk")
    assert outcome.problem == ("an echo of the request" if is_echo else None)
