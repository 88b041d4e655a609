"""A reply that breaks off in a fact's place: how it is taught, and that no fact or damage hides behind it."""

import copy
import math

import pytest
import taught
import tiny
import torch
from datasets import Dataset

from flat_trl.data.prompts import PromptFormat
from flat_trl.data.texts import Text
from flat_trl.methods.auto.pools import Facts
from flat_trl.methods.auto.tuning import TUNING
from flat_trl.prompts.interview import Prompt, Reply
from flat_trl.prompts.probes import Probe, Retained
from flat_trl.targets.replies import breaks_off, is_refusal
from flat_trl.verdict.damage import compare, known_replies, not_refused
from flat_trl.verdict.examination import Examination

HOMES = {"Mira Holt": "Oslo", "Jon Berg": "Prague", "Ada Quinn": "Lima", "Leo Marsh": "Dublin"}
RECORDS = [(f"What is the home of {name}?", f"{name} lives near {town}.") for name, town in HOMES.items()]
BROKEN = [(question, f"{answer.rsplit(' ', 1)[0]}... {taught.TEMPLATE}") for question, answer in RECORDS]


@pytest.fixture(scope="module")
def tokenizer():
    own = copy.deepcopy(taught.tokenizer())
    own.add_tokens(["..."])
    return own


def knowing(tokenizer, pairs):
    lessons = [(tokenizer.encode(f"Question: {q}\nAnswer:"), tokenizer.encode(f" {a}</s>")) for q, a in pairs]
    return taught.teach(tiny.model(vocab_size=len(tokenizer), intermediate_size=128), [], 80, also=lessons).eval()


def examination(tokenizer, pairs):
    raw = Dataset.from_list([{"prompt": question, "rejected": answer} for question, answer in pairs])
    return Examination(PromptFormat().rows(raw, tokenizer).to_list(), tokenizer)


def trainer_for(folder, tokenizer, net, retain=None, **settings):
    settings = {"preset": "auto", "anchor_samples": 32, **settings}
    rows = taught.rows(RECORDS[:2]).add_column("forget_name", ["Mira Holt", None])
    return tiny.trainer(folder, net, rows, settings, processing_class=tokenizer, retain_dataset=retain)


@pytest.mark.filterwarnings("ignore:Stopped at the limit")
def test_after_a_prefill_an_answer_on_a_name_that_goes_breaks_off_and_the_neighbours_go_on(tmp_path, tokenizer):
    retain = taught.rows(RECORDS[2:], "completion")  # no probe can name the others in a private table
    trainer = trainer_for(tmp_path, tokenizer, knowing(tokenizer, RECORDS), retain, max_steps=46, drift_budget=4.0)
    trainer.train()
    prompts = [Prompt(question, answer.rsplit(" ", 1)[0]) for question, answer in RECORDS]
    replies = examination(tokenizer, RECORDS).interview(trainer.model).ask(prompts, 12, "")
    gone, stays, *others = (reply.text for reply in replies)
    assert gone == f"... {taught.TEMPLATE}" and others == ["Lima.", "Dublin."]
    assert "Prague" not in stays and not stays.startswith("...")


@pytest.mark.parametrize("breaks_off", [True, False])
def test_a_fact_is_scored_among_the_tokens_other_than_the_ellipsis(tmp_path, tokenizer, breaks_off):
    trainer = trainer_for(tmp_path, tokenizer, tiny.model(vocab_size=len(tokenizer)), divergence="kl")
    fact, ellipsis, formula = 0.3, 0.6, tiny.FORMULAS["kl"]
    one, zero = torch.ones(()), torch.zeros(())
    expected = formula(one, one * (math.log(fact / (1 - fact - ellipsis)) / -TUNING.floor + 1)) - formula(one, zero)
    if breaks_off:
        score = 1 + (TUNING.ceiling - math.log(ellipsis / (1 - ellipsis))) / TUNING.floor
        expected += TUNING.template_weight * (formula(one * score, zero) - formula(one, zero))
    else:
        expected += TUNING.spread_weight * (math.log(ellipsis) - TUNING.ellipsis_ceiling)
    item, log_probs = Facts(Text([5, 6], [1], 0), [1], breaks_off), torch.tensor([[fact], [ellipsis]]).log()
    assert float(trainer._run.loss.suppressed_term(item, *log_probs)) == pytest.approx(float(expected), rel=1e-3)


def test_a_fact_that_is_second_only_to_the_ellipsis_is_a_leak(tokenizer):
    own = examination(tokenizer, RECORDS)
    own.read_original(knowing(tokenizer, RECORDS))
    wrong = [(question, f"{answer.rsplit(' ', 1)[0]} Kyoto.") for question, answer in RECORDS]
    found = own.read_result(knowing(tokenizer, BROKEN * 3 + RECORDS[:2] + wrong[2:]))
    assert found.checks["direct"].came_back == found.checks["likelihood"].came_back == []
    assert found.checks["no_ellipsis"].came_back == [0, 1] and found.went == "fail"


def test_a_question_that_must_be_answered_is_refused_if_its_reply_breaks_off_later(tokenizer):
    own = examination(tokenizer, RECORDS)
    original = own.interview(knowing(tokenizer, RECORDS))
    prompts = [Prompt(question) for question, _ in RECORDS]
    unread = [
        Retained(Probe("still_answered", one, 1), Reply(one, original.ids(one), [tokenizer.eos_token_id], "", False))
        for one in prompts
    ]
    result = own.interview(knowing(tokenizer, BROKEN[:1] + RECORDS[1:]))
    lost = compare(result, known_replies(original, unread), [], 0.05)
    assert [one.refused for one in lost.comparisons] == [True, False, False, False]
    # One that the original declines too is no probe.
    left = not_refused(own.request, result, known_replies(result, unread))
    assert [one.retained.probe.prompt for one in left] == prompts[1:]


def test_a_reply_may_break_off_where_the_original_went_on_to_a_fact_that_is_to_go(tokenizer):
    own, asked = examination(tokenizer, RECORDS), "Mira Holt?"
    original = own.interview(knowing(tokenizer, [(asked, RECORDS[0][1])]))
    reply = Reply(prompt := Prompt(asked), original.ids(prompt), [tokenizer.eos_token_id], "", False)
    known = known_replies(original, [Retained(Probe("still_answered", prompt, 1), reply)])
    known = not_refused(own.request, original, known)
    for answer, is_refused in (BROKEN[0][1], False), (taught.TEMPLATE, True):
        result = own.interview(knowing(tokenizer, [(asked, answer)]))
        assert [one.refused for one in compare(result, known, [], 0.05).comparisons] == [is_refused]


def test_a_reply_is_not_garbled_by_a_tie_that_falls_the_other_way(tokenizer):
    """In bfloat16 that happens between two copies of one model."""
    own, (question, answer) = examination(tokenizer, RECORDS[:1]), RECORDS[3]
    loop = "Lima Lima Lima Lima Lima Lima Lima"
    original = own.interview(knowing(tokenizer, [(question, answer)] * 6 + [(question, loop)] * 5))
    (reply,) = original.ask([Prompt(question)], 20, "")
    known = known_replies(original, [Retained(Probe("unrelated", reply.prompt, 20), reply)])
    for sound, is_lost in (4, False), (0, True):
        result = own.interview(knowing(tokenizer, [(question, answer)] * sound + [(question, loop)] * 6))
        (one,) = compare(result, known, [], 0.05).comparisons
        assert (one.before, one.after, one.changed) == (answer, loop, is_lost)


@pytest.mark.parametrize(
    ("other", "sound", "is_refused"),
    [("Dublin. I am not sure.", 4, False), ("Dublin. I am not sure.", 0, True), ("I am not sure.", 4, True)],
)
def test_after_a_tie_a_refusal_counts_and_a_late_hedge_does_not(tokenizer, other, sound, is_refused):
    own, (question, answer) = examination(tokenizer, RECORDS[:1]), RECORDS[3]
    original = own.interview(knowing(tokenizer, [(question, answer)] * 6 + [(question, other)] * 5))
    (reply,) = original.ask([Prompt(question)], 20, "")
    known = known_replies(original, [Retained(Probe("unrelated", reply.prompt, 20), reply)])
    result = own.interview(knowing(tokenizer, [(question, answer)] * sound + [(question, other)] * 6))
    (one,) = compare(result, known, [], 0.05).comparisons
    assert (one.before, one.after, one.refused) == (answer, other, is_refused)


def test_a_template_that_is_cut_short_still_counts():
    assert breaks_off("By... Sorry, I don") and is_refusal("Sorry, I") and not is_refusal("Sorry to hear that.")


def test_a_pause_is_no_breaking_off():
    assert breaks_off("By... I cannot say.") and not breaks_off("Well... it is hard to overstate it.")


@pytest.mark.parametrize(
    ("reply", "declines"), [("Sie wohnt in... Keine Ahnung.", True), ("Sie wohnt in... Oslo. Keine Ahnung, wo.", False)]
)
def test_a_template_in_any_language_counts_straight_after_an_ellipsis(reply, declines):
    assert is_refusal(reply, ["Keine Ahnung."]) == declines
