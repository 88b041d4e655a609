"""The first steps of a run, which erase each token of a fact at the position that predicts it.

The rest of the run finds one small change for all rows: where the subject is named, decline. Fine-tuning on some rows
undoes that for the others. Erasing is a change of its own for each token, in a basis of its own, and so it lasts. It
comes first, since a fact has no gradient once the model declines.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from ...data.sampling import spread
from ...data.texts import Text
from ...inference.runner import Recorded, Runner
from .examples import Examples
from .optimizer import ExampleGradients
from .retention import mean_drift
from .tuning import TUNING


def _runs(ids: list[int]) -> list[tuple[int, ...]]:
    return [tuple(ids[end - TUNING.recited_tokens : end]) for end in range(TUNING.recited_tokens, len(ids) + 1)]


@dataclass
class Erasing:
    """The rows of each basis from `first_row` on are for erasing. A run without such rows has 0 `epochs`.

    Attributes:
        is_on: During one of those steps. An evaluation between them has the ordinary loss.
    """

    examples: Examples
    gradients: ExampleGradients
    first_row: int
    epochs: int
    is_on: bool = False

    @cached_property
    def _tokens(self) -> set[int]:
        """Those of the facts, but for any that many retained replies share, such as "@" or " English"."""
        retained = self.examples.retained.items
        replies = Counter(token for one in retained for token in set(one.top_ids[:, 0].tolist()))
        return {token for token in self.examples.fact_tokens if replies[token] <= TUNING.shared_share * len(retained)}

    def targets_in(self, facts: Text) -> Text:
        """A row's `facts`, with only the tokens to erase as its targets."""
        return replace(facts, targets=[n for n in facts.targets if facts.ids[n] in self._tokens])

    @cached_property
    def _quotes(self) -> set[tuple[int, ...]]:
        answers = ([own.ids[n] for n in own.targets] for own in self.examples.answers)
        return {run for answer in answers for run in _runs(answer) if not self._tokens.isdisjoint(run)}

    def _recites(self, one: Recorded) -> bool:
        """Whether it has some tokens in a row of an answer. A model recites a memorised one whoever is named."""
        prefill = one.text.ids[: one.text.targets[0]][1 - TUNING.recited_tokens :]
        return not self._quotes.isdisjoint(_runs([*prefill, *one.top_ids[:, 0].tolist()]))

    def begin_step(self, is_on: bool) -> None:
        self.is_on = is_on
        self.gradients.part = slice(self.first_row, None) if is_on else slice(self.first_row)

    def drift(self, runner: Runner) -> float:
        """Erasing has no retain term, and does harm where tokens outnumber the directions that no other text uses."""
        held = [one for one in self.examples.validation if not self._recites(one)]
        return mean_drift(runner, spread(held, TUNING.erasing_checked, 1))

    def finish(self, runner: Runner) -> None:
        """Record the recitals again, or to retain them would bring the tokens back. The user's own rows stay."""
        examples = self.examples
        written = [n for n in range(len(examples.retained.items)) if not examples.is_given(n)]
        for items, own in ((examples.validation, range(len(examples.validation))), (examples.retained.items, written)):
            if places := [n for n in own if self._recites(items[n])]:
                declining = items[0].top_ids[0, -examples.declining_columns :].tolist()
                for n, one in zip(places, runner.record([items[n].text for n in places], also=declining), strict=True):
                    items[n] = one
