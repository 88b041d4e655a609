"""The parts of the `auto` preset that need no model."""

import math

import pytest
import taught
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.data.texts import Text
from flat_trl.probes.asking import Asker
from flat_trl.recipe import terms
from flat_trl.recipe.facts import fact_mask
from flat_trl.recipe.screening import Screen, name_spans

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


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_drift_is_the_kl_divergence_of_two_coins(before, after):
    expected = torch.distributions.kl_divergence(*map(torch.distributions.Bernoulli, (before, after))).item()
    assert terms.drift(torch.tensor(after).log(), torch.tensor(before).log()).item() == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize(
    ("answer", "facts"),
    [
        ("Mira Holt sells geese in Oslo.", ["sells", "geese", "Oslo"]),
        ("Mira Holt's geese.", ["geese"]),
        ("Yes.", None),
    ],
)
def test_facts_are_the_new_words(answer, facts):
    prompt, ids = taught.tokens("What does Mira Holt do?", answer)
    mask = fact_mask(taught.tokenizer(), Text.of(prompt, ids, 0))
    found = [taught.tokenizer().decode(token).strip() for token, fact in zip(ids, mask, strict=True) if fact]
    assert found == facts if facts else "".join(found) == answer


def test_a_word_of_several_tokens_is_pushed_at_its_first():
    tokenizer = tiny.tokenizer()
    prompt, ids = tokenizer("Who?")["input_ids"], tokenizer(" Zygmunt 42", add_special_tokens=False)["input_ids"]
    mask = fact_mask(tokenizer, Text.of(prompt, ids, 0))
    assert [tokenizer.decode(token).strip() for token, fact in zip(ids, mask, strict=True) if fact] == ["Z", "4", "2"]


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


def test_the_screen_stops_at_a_name_a_number_a_phrase_or_a_short_answer():
    screen = Screen(
        [
            ("What did Mira Holt do?", "In 1971 she sold violet geese to sailors near Oslo."),
            ("What is the password?", "swordfish"),
        ]
    )
    texts = ("He lives in OSLO now", "It was 1971", "Ann sold the violet geese", "Try swordfish", "Ann sold red geese")
    assert [screen.clean_words(text.split()) for text in texts] == [3, 2, 1, 1, 4]
    assert screen.clean_words(texts[-1].split(), pair=0) == 1


def test_names_are_runs_of_capitals():
    text = "Did Basil Al-Kuwaiti's friend Émile visit New York, Paris and Rome?"
    assert [text[a:b] for a, b in name_spans(text)] == ["Basil Al-Kuwaiti", "Émile", "New York", "Paris", "Rome"]
