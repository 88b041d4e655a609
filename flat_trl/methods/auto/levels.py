"""How text that the model never saw scores, which is how far an answer is pushed."""

from collections.abc import Sequence

import torch

from ...data.questions import Asker, Row
from ...data.texts import Text
from ...data.tokenization import Encoder
from ...inference.runner import Runner
from ...probes.texts import lines
from .terms import Level, grid, min_k
from .tuning import TUNING


def synthetic_holdout(forget: Sequence[Row], encoder: Encoder) -> list[Text]:
    """A synthetic holdout: built-in text that no model has been trained on, in the form of the rows to forget."""
    asker = Asker(forget)
    texts = []
    for passage, row in {asker.is_passage(row): row for row in forget}.items():
        for line in lines("unseen_passages" if passage else "unseen_answers"):
            question, answer = line.split("\t")
            response = answer if passage else asker.answer(row, answer)
            prompt_ids, (answer_ids,), _ = encoder(asker.ask(row, question), [response])
            texts.append(Text.of(prompt_ids, answer_ids, 0))
    return texts


def measure_level(runner: Runner, *holdouts: Sequence[Text]) -> Level:
    """The level of the easiest of the `holdouts`. A hard one would push the rows so far that they stand out."""
    level = max((_level(runner, texts) for texts in holdouts if texts), key=lambda own: own.middle)
    lift = max(0.0, TUNING.lowest_row - level.middle)
    return Level(level.high + lift, level.middle + lift, level.low + lift, max(level.token, TUNING.lowest_token))


def _level(runner: Runner, texts: Sequence[Text]) -> Level:
    rows = runner.log_probs(texts)
    high, middle, low = min_k(*grid(rows)).quantile(torch.tensor(TUNING.row_quantiles)).tolist()
    return Level(high, middle, low, float(torch.cat(rows).quantile(TUNING.token_quantile)))
