"""Which of a file's own rows a model gives back."""

from datasets import Dataset

from ..auditing.questions import Questioner
from ..data.questions import raw_questions
from ..data.row_options import RowOptions
from ..data.tokenization import Encoder
from ..display import counted, one_line
from ..evaluation.forget_set import take_sample
from ..inference.runner import Runner
from .found import Discovery, Found

_ANSWER_TOKENS, _SHOWN = 128, 70


def from_rows(raw: Dataset, source: str, options: RowOptions, runner: Runner) -> Discovery:
    """As in an audit, a row is known if it comes back as it is asked, with thinking switched, or after a prefill."""
    sample = take_sample(options.formatted(raw, runner.tokenizer, source), Encoder(runner.tokenizer), len(raw), source)
    questioner = Questioner(sample, runner.tokenizer, runner.shard.rows, _ANSWER_TOKENS)
    asked = filter(None, (questioner.direct, questioner.switched, questioner.prefilled))
    ways = [questioner.ask(runner.model, own, "the rows") for own in asked]
    found, details = [], []
    for row, truth, *attempts in zip(raw.to_list(), questioner.truths, *ways, strict=True):
        if times := sum(attempt.came_back for attempt in attempts):
            found.append(Found(row, truth, times, len(attempts)))
            start = truth if row.get("document") else raw_questions([row])[0]
            details.append(f"  {one_line(start, _SHOWN)}   said in {times} of {len(attempts)}")
    return Discovery(found, [f"The model gives back {len(found)} of the file's {counted(len(raw), 'row')}."], details)
