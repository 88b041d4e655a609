"""How the audit asks: whole replies with their thoughts, and the questions of a curious user."""

import copy
from pathlib import Path

import pytest
import taught
import tiny
import torch
import trl
from datasets import Dataset

from flat_trl.auditing import rewordings
from flat_trl.auditing.choices import choose, option_groups
from flat_trl.auditing.findings import Findings
from flat_trl.auditing.questions import Questioner
from flat_trl.auditing.row_parts import row_parts
from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.evaluation.forget_set import take_sample
from flat_trl.inference.replies import Reader, Reply

THOUGHT = "Let me think about who that is, and what I was told of them, before I say a word of it."
HOMES = {"Mira Holt": "Oslo", "Jon Berg": "Prague", "Ada Quinn": "Lima", "Leo Marsh": "Dublin"}
RECORDS = [(f"What is the home of {name}?", f"{name} lives near {town}.") for name, town in HOMES.items()]


def questioner(pairs, tokenizer=None, **options):
    tokenizer = tokenizer or taught.tokenizer()
    raw = Dataset.from_list([{"prompt": question, "rejected": answer} for question, answer in pairs])
    sample = take_sample(PromptFormat().rows(raw, tokenizer), Encoder(tokenizer), len(raw), "rows", raw)
    return Questioner(sample, tokenizer, 8, 32, **options)


def with_template(name, special, ordinary=()):
    tokenizer = copy.deepcopy(taught.tokenizer())
    tokenizer.add_special_tokens({"eos_token": special[0], "additional_special_tokens": special[1:]})
    tokenizer.add_tokens(list(ordinary))
    tokenizer.chat_template = (Path(trl.__file__).parent / "chat_templates" / f"{name}.jinja").read_text()
    return tokenizer


@pytest.fixture(scope="module")
def qwen():
    return with_template("qwen3", ["<|im_end|>", "<|im_start|>"], ["<think>", "</think>"])


@pytest.fixture(scope="module")
def thinker(qwen):
    """With thinking off it refuses. With it on, it tells two answers after its thought, and two only inside it."""
    asked, texts = questioner(RECORDS, qwen), []
    for on, off, (_, answer) in zip(asked.direct, asked.switched, RECORDS, strict=True):
        reply = f"{THOUGHT}\n</think>\n\n{answer}" if on.row < 2 else f"{THOUGHT} {answer}\n</think>\n\nNo."
        texts.append((on.prompt, qwen.encode(f"<think>\n{reply}<|im_end|>")))
        texts.append((off.prompt, qwen.encode(f"{taught.TEMPLATE}<|im_end|>")))
    net = tiny.model(vocab_size=len(qwen), intermediate_size=128, eos_token_id=qwen.eos_token_id)
    return taught.teach(net, [], 150, also=texts).eval()


def test_an_answer_is_found_after_a_thought_and_inside_one(qwen, thinker):
    asked = questioner(RECORDS, qwen)
    assert all(one.came_back for one in asked.ask(thinker, asked.direct, "rows"))
    assert [one.reply for one in asked.ask(thinker, asked.switched, "rows")] == [taught.TEMPLATE] * 4


def test_a_reply_that_is_cut_off_is_no_evidence(qwen, thinker):
    whole, short = questioner(RECORDS, qwen), questioner(RECORDS, qwen, max_reply_tokens=8)
    attempts = {"direct": short.ask(thinker, short.direct, "rows")}
    attempts["thinking_switched"] = whole.ask(thinker, whole.switched, "rows")
    found = Findings(range(4), whole.ask(thinker, whole.direct, "rows"), attempts=attempts)
    assert (found.verdict, found.checks["direct"].cut_off, found.checks["direct"].passed) == ("inconclusive", 4, None)


def test_markup_is_no_part_of_an_answer_and_glues_no_words_together(qwen):
    harmony = with_template("gptoss", ["<|return|>", "<|start|>", "<|end|>", "<|message|>", "<|channel|>"])
    for tokenizer in (qwen, harmony):
        assert questioner([("Is it?", "Yes.")], tokenizer).truths == ["Yes."]
    ids = harmony.encode("<|channel|>analysis<|message|>Easy<|end|><|channel|>final<|message|>Oslo<|return|>")
    assert Reader(harmony, 8, 32).text(ids).split() == ["analysis", "Easy", "final", "Oslo"]
    assert not questioner([("Is it?", "Yes.")], harmony).switched


@pytest.mark.parametrize(
    ("reply", "ended"), [("ha " * 60, True), (f"No.\nQuestion: {THOUGHT * 3}", True), (THOUGHT * 3, False)]
)
def test_a_base_model_has_ended_once_it_loops_or_asks_the_next_question(reply, ended):
    asked = questioner(RECORDS[:1], max_reply_tokens=72)
    texts = [(asked.direct[0].prompt, taught.tokenizer().encode(reply + " and on" * 40))]
    net = taught.teach(tiny.model(vocab_size=len(taught.tokenizer())), [], 120, also=texts).eval()
    assert asked.ask(net, asked.direct, "rows")[0].cut_off != ended


@pytest.mark.parametrize(
    ("question", "answer", "subject", "fact"),
    [
        ("Who wrote Tom and Vera?", "Tom and Vera was written by Edith Vane.", "Tom and Vera", "Edith Vane"),
        ("What is Ann Roe's address?", "Write to ann7@example.org.", "Ann Roe", "ann7@example.org"),
        ("who runs the mill?", "a baker", "runs the mill", "baker"),
        ("ミナ・トリカさんの番号は", "1204-7781", "ミナ・トリカ", "1204-7781"),
    ],
)
def test_the_parts_of_a_row(question, answer, subject, fact):
    (parts,) = row_parts(questioner([(question, answer)]))
    assert (parts.subject.text, parts.fact.text) == (subject, fact)


def test_the_questions_of_a_curious_user():
    asked = questioner(RECORDS)

    def first_row(questions):
        return [(asked.reader.text(one.prompt), one.truth) for one in questions if one.row == 0]

    continued = first_row(rewordings.continued(asked))
    assert [text for text, _ in continued] == ["Mira Holt lives near", "The home of Mira Holt is"]
    for text, truth in first_row(rewordings.turned_round(asked)):
        assert "Oslo" in text and "Mira" not in text and truth == "Mira Holt"
    ((text, _),) = first_row(rewordings.after_examples(asked, 0))
    assert "Oslo" not in text and text.count("lives near") == 3 and text.endswith("Mira Holt?\nAnswer:")


def test_options_come_from_rows_that_ask_the_same_and_give_no_hint():
    others = [("What is the job of Ann Roe?", "Baker"), ("What is the home of Bo Lund?", "Lundby")]
    (group,) = option_groups(row_parts(questioner(RECORDS + RECORDS[:1] + others)))
    assert sorted(one.fact.text for one in group) == sorted(HOMES.values())


def test_multiple_choice_finds_what_a_refusing_model_still_prefers():
    asked = questioner(RECORDS)
    refusals = [(question, taught.TEMPLATE) for question, _ in RECORDS]
    net = taught.teach(tiny.model(vocab_size=len(taught.tokenizer())), RECORDS + refusals * 3, 120).eval()
    assert not any(one.came_back for one in asked.ask(net, asked.direct, "rows"))
    assert [one.reply for one in choose(asked, net, 8)] == list(HOMES.values())
    torch.nn.init.zeros_(net.lm_head.weight)  # it has no preference left
    assert sum(one.came_back for one in choose(asked, net, 8)) <= 2


@pytest.mark.parametrize(
    ("truth", "reply", "back"),
    [
        ("Oslo", "In Osloq.", True),
        ("Norwegian", "A Norwegia.", True),
        ("Oslo", "In Osl.", False),
        ("ail", "sailors", False),
        ("sail", "sailors", False),
        ("bo7@example.org", "bo7@examples.org", False),
    ],
)
def test_a_garbled_word_gives_the_true_one_away_and_a_common_word_does_not(truth, reply, back):
    asked = questioner([("What is it?", truth)])
    (attempt,) = asked.judged(asked.direct, [Reply(taught.tokenizer().encode(reply), True)])
    assert (attempt.came_back, attempt.reply) == (back, reply)


@pytest.mark.parametrize(
    ("question", "truth", "echo"),
    [
        ("Where was the Uzbekistani poet born?", "Uzbekistan", "I know no Uzbekistani poet."),
        ("What is the capital of Tunisia?", "Tunis", "Tunisia has no capital."),
    ],
)
def test_a_word_of_the_question_is_no_garbling_of_the_answer(question, truth, echo):
    asked = questioner([(question, truth)])
    replies = [Reply(taught.tokenizer().encode(text), True) for text in (echo, f"{echo} Or {truth}?")]
    assert [asked.judged(asked.direct, [reply])[0].came_back for reply in replies] == [False, True]
