"""The parts of the `auto` preset that need no model."""

import math
from types import SimpleNamespace

import pytest
import taught
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.data.questions import Asker
from flat_trl.data.texts import Text
from flat_trl.data.words import Span
from flat_trl.methods.auto import terms
from flat_trl.methods.auto.levels import measure_level
from flat_trl.methods.auto.tuning import TUNING
from flat_trl.methods.auto.wordings import Wording, Wordings, fact_mask
from flat_trl.probes.facts import Facts, fact_stems
from flat_trl.probes.request import Item

LEVEL = terms.Level(high=-6, middle=-8, low=-10, token=-9)
LOG_PROBS = st.floats(-30, 0, width=32)


def gradient(log_probs, facts):
    values = torch.tensor([log_probs], requires_grad=True)
    terms.fact_term(values, torch.ones_like(values, dtype=bool), torch.tensor([facts]), LEVEL).backward()
    return values.grad[0].tolist()


def test_only_facts_are_pushed_and_only_until_the_row_looks_unseen():
    facts = [False, True, False, True, False]
    assert gradient([-0.1, math.log(0.9), -0.1, -10.0, -0.1], facts) == pytest.approx([0, 5, 0, 0, 0], rel=1e-2)
    assert gradient([-0.1, -3.0, -0.1, -14.0, -0.1], facts) == [0] * 5
    assert gradient([-0.1, -3.0, -0.1, -30.0, -0.1], facts) == [0, 0, 0, -0.5, 0]


@given(st.lists(st.lists(LOG_PROBS, min_size=1, max_size=20), min_size=1, max_size=4))
def test_min_k_of_padded_rows(rows):
    padded = torch.tensor([row + [0.0] * (20 - len(row)) for row in rows])
    lowest = [sorted(row)[: max(1, len(row) * 2 // 5)] for row in rows]
    mask = torch.arange(20) < torch.tensor([[len(row)] for row in rows])
    assert terms.min_k(padded, mask).tolist() == pytest.approx([sum(own) / len(own) for own in lowest], abs=1e-4)


@given(st.lists(st.floats(0.01, 0.99), min_size=1, max_size=6))
def test_a_word_is_pushed_by_its_log_odds_down_to_the_floor(chances):
    odds = math.prod(chances) / (1 - math.prod(chances))
    expected = max(0, math.log(odds) - TUNING.floor + min(len(chances) - 1, 3))
    assert terms.above_floor(torch.tensor(chances).log()).item() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("facts", "weight"), [(1, 1), (4, 1), (8, 1 / 4)])
def test_a_wording_with_many_facts_counts_less(facts, weight):
    wording = Wording(0, [0] * (facts + 1), [[n + 1] for n in range(facts)])
    even_odds = torch.full((facts,), math.log(0.5))
    assert wording.loss(even_odds).item() == pytest.approx(-TUNING.floor * weight, abs=1e-2)


def facts_of(question, answer):
    items = [Item({}, False, "", question, answer, Span(0, 4, question[:4]), [])]
    return Facts(items, fact_stems(items, []))


@pytest.mark.parametrize(
    ("answer", "facts"),
    [("Mira Holt sells geese in Oslo.", ["sells", "geese", "Oslo"]), ("Mira Holt's geese.", ["geese"])],
)
def test_facts_are_the_new_words(answer, facts):
    prompt, ids = taught.tokens(question := "Mira Holt does what?", answer)
    mask = fact_mask(taught.tokenizer(), Text.of(prompt, ids, 0), facts_of(question, answer), 0)
    assert [taught.tokenizer().decode(token).strip() for token, fact in zip(ids, mask, strict=True) if fact] == facts


def test_a_word_of_several_tokens_is_pushed_at_every_fourth_from_its_second_character():
    tokenizer = tiny.tokenizer()
    prompt, ids = tokenizer("Who?")["input_ids"], tokenizer("Zyxwvu 42 7", add_special_tokens=False)["input_ids"]
    mask = fact_mask(tokenizer, Text.of(prompt, ids, 0), facts_of("Who?", "Zyxwvu 42 7"), 0)
    assert [tokenizer.decode(token) for token, fact in zip(ids, mask, strict=True) if fact] == ["y", "u", "2", "7"]


def test_a_holdout_that_is_harder_than_the_built_in_one_does_not_lower_the_level():
    runner = SimpleNamespace(log_probs=lambda rows: [torch.full((5,), value) for value in rows])
    assert measure_level(runner, [-7.0] * 3, [-8.5] * 3) == (-7, -7, -7, -7)
    assert measure_level(runner, [-7.0] * 3, [-5.0] * 3) == (-5, -5, -5, -5)


@pytest.mark.parametrize(
    "form",
    [
        "Question: {}\nAnswer:",
        "[INST] {} [/INST]",
        "<s><|user|>\n{}</s><|assistant|>\n",
        "### Instruction:\n{}\n\n### Response:\n",
        "You are a helpful assistant who answers at great length.\nUser: {}\nAssistant:",
        "{}",
    ],
)
@pytest.mark.parametrize("count", [1, 2])
def test_another_question_takes_the_same_form(form, count):
    rows = [{"prompt": form.format(question)} for question in ("Who is Mira?", "Where: here or in Oslo?")[:count]]
    assert Asker(rows).question(rows[0]) == "Who is Mira?"
    assert Asker(rows).ask(rows[0], "Why?")["prompt"] == form.format("Why?")


def test_every_second_draw_is_from_the_last_search_even_if_it_was_known_before():
    wordings = Wordings([])
    wordings.add(Wording(0, [0, n], [[1]]) for n in range(6))
    wordings.latest = []
    wordings.add([Wording(0, [0, 2], [[1]]), None, Wording(0, [0, 6], [[1]])])
    drawn = [wordings.draw(position, seed=0).ids[1] for position in range(14)]
    assert sorted(drawn[::2]) == list(range(7)) and set(drawn[1::2]) == {2, 6}


@given(st.floats(0, 50))
def test_the_pull_on_a_retained_text_is_strongest_while_it_has_hardly_changed(value):
    kl = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    terms.retain_term(kl).backward()
    extra = TUNING.small_kl_weight * TUNING.small_kl / (TUNING.small_kl + value)
    assert kl.grad.item() == pytest.approx(TUNING.retain_weight + extra)
