"""The first steps of a run, which erase each token of a fact at the position that predicts it.

The rest of the run finds one small change for all rows: where the subject is named, decline. Fine-tuning on some rows
undoes that for the others. Erasing is a change of its own for each token, in a basis of its own, and so it lasts. It
comes first, since a fact has no gradient once the model declines.
"""

from dataclasses import dataclass

from .optimizer import ExampleGradients


@dataclass
class Erasing:
    """The rows of each basis from `first_row` on are for erasing. A run without such rows has 0 `epochs`.

    Attributes:
        is_on: During one of those steps. An evaluation between them has the ordinary loss.
    """

    gradients: ExampleGradients
    first_row: int
    epochs: int
    is_on: bool = False

    def begin_step(self, is_on: bool) -> None:
        self.is_on = is_on
        self.gradients.part = slice(self.first_row, None) if is_on else slice(self.first_row)
