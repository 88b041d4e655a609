"""The privacy measures against their formulas."""

import zlib

import numpy as np
import pytest
import tiny
import torch
from hypothesis import given
from hypothesis import strategies as st

from flat_trl.data.texts import Text
from flat_trl.errors import InputError
from flat_trl.evaluation import privacy

SCORES = st.lists(st.integers(-3, 3), min_size=1, max_size=12)


@given(SCORES, SCORES)
def test_auc_is_the_share_of_pairs_won(members, others):
    wins = [(a > b) + (a == b) / 2 for a in members for b in others]
    assert privacy.auc(members, others) == pytest.approx(np.mean(wins))


def test_five_tokens_by_hand():
    values = privacy.TokenValues(
        log_probs=np.array([-1.0, -5.0, -3.0, -0.5, -0.5]),
        is_top=np.array([True, False, False, True, True]),
        entropy=np.array([1.0, 1.0, 4.0, 0.25, 0.5]),
        spread=np.array([1.0, 2.0, 1.0, 0.25, 0.0]),
    )
    assert privacy.loss_score(values) == -2
    assert (privacy.min_k_score(values), privacy.min_k_score(values, k=0.01)) == (-4, -5)
    assert privacy.min_k_plus_plus_score(values) == -1.5
    assert (privacy.exact_memorization(values), privacy.extraction_strength(values)) == (0.6, 0.4)
    with pytest.raises(InputError, match="share above 0"):
        privacy.min_k_score(values, k=40)


@torch.no_grad()
def test_passages_and_answers_equal_the_formulas_on_full_logits():
    net, tokenizer = tiny.model().eval(), tiny.tokenizer()
    prompt = tokenizer("Who wrote the book?")["input_ids"]
    greedy = net.generate(torch.tensor([[*prompt, 70, 71]]), max_new_tokens=6, do_sample=False)[0].tolist()
    answer, passage = Text.of(prompt, greedy[len(prompt) :], 0), "She is a pilot and a writer."
    rows = privacy.evaluate(net, tokenizer, [answer, passage])["forget"]

    for row, ids, start in zip(rows, (greedy, tokenizer(passage)["input_ids"]), (len(prompt), 1), strict=True):
        table = net(torch.tensor([ids])).logits[0, start - 1 : -1].double().log_softmax(-1)
        own = table[range(len(table)), ids[start:]]
        mean = (table.exp() * table).sum(-1)
        standardised = (own - mean) / ((table.exp() * table**2).sum(-1) - mean**2).sqrt()
        lowest = int(0.4 * len(own))
        expected = {
            "loss_score": own.mean(),
            "zlib_score": own.mean() / len(zlib.compress(row["text"].encode())),
            "min_k_score": own.sort().values[:lowest].mean(),
            "min_k_plus_plus_score": standardised.sort().values[:lowest].mean(),
            "exact_memorization": (table.argmax(-1) == torch.tensor(ids[start:])).double().mean(),
        }
        assert {key: row[key] for key in expected} == pytest.approx(
            {k: v.item() for k, v in expected.items()}, abs=1e-4
        )
    assert rows[0]["extraction_strength"] == 6 / 8
    assert rows[1]["text"] == passage


def made_up_logs(forget, holdout):
    keys = [f"{attack}_score" for attack in privacy.ATTACKS]
    others = {"exact_memorization": 1, "extraction_strength": 0}
    return {
        name: [{"text": f"{name} {n}", **dict.fromkeys(keys, score), **others} for n, score in enumerate(scores)]
        for name, scores in {"forget": forget, "holdout": holdout}.items()
    }


def test_an_auc_of_one_gives_the_forget_set_away():
    logs = made_up_logs([-1, -2], [-3, -4])
    summary = privacy.summarize(logs, made_up_logs([-1, -2], [-2, -5]))
    assert (summary["mia_loss"], summary["mia_min_k_plus_plus"], summary["mia_reference"]) == (1, 1, 0.5)
    assert privacy.summarize(logs, made_up_logs([-3, -3], [-3, -4]))["mia_reference"] == 1
    assert privacy.summarize(logs, logs)["mia_reference"] is None
    assert privacy.summarize(made_up_logs([-1], []))["mia_loss"] is None
    with pytest.raises(InputError, match="covers other texts"):
        privacy.summarize(logs, made_up_logs([-1], [-2, -5]))


def test_a_text_with_no_token_to_score_is_named():
    with pytest.raises(InputError, match=r"The holdout set, row 1 .*too short"):
        privacy.evaluate(tiny.model(), tiny.tokenizer(bos=False), ["a b"], ["a b", "a"])
