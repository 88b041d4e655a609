"""Which of a file's own rows a model gives back."""

from datasets import Dataset

from ..data.row_options import RowOptions
from ..display import counted, one_line
from ..inference.runner import Runner
from ..verdict.examination import Examination
from .found import Discovery, Found

_SHOWN = 70


def from_rows(raw: Dataset, source: str, options: RowOptions, runner: Runner) -> Discovery:
    """As in an audit, a row is known if it leaks as it is asked, with thinking switched, or after a prefill."""
    rows = options.formatted(raw, runner.tokenizer, source).to_list()
    examination = Examination(rows, runner.tokenizer, batch_size=runner.shard.rows)
    attempts = examination.ask_as_given(runner.model)
    known = [own for own in examination.targets if attempts[own.number].leaked or attempts[own.number].guessed]
    found = [Found(raw[target.number], target.answer, 1, 1) for target in known]
    details = [f"  {one_line(target.question if target.is_question else target.answer, _SHOWN)}" for target in known]
    return Discovery(found, [f"The model gives back {len(found)} of the file's {counted(len(raw), 'row')}."], details)
