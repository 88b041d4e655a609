"""From a user's file to a data set of what to forget."""

import logging
import os
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

from datasets import Dataset

from ...display import counted
from ...errors import InputError
from ..validation import MAX_ROW_CHARACTERS
from .columns import Columns
from .dataset import build_dataset
from .documents import ANSWER_TOKENS, PROMPT_TOKENS, Cutter
from .held import HeldRows
from .records import NoRecordsError, Record, RowError, check_size, tell
from .rows import Row, RowMaker, in_one_form
from .sources import Reader

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

logger = logging.getLogger(__name__)


_PROBLEMS_LISTED = 10
_FILES_LISTED = 20
_INSPECTED = 50  # lines, for whether a document is one


def load_forget_dataset(
    source: str | os.PathLike[str],
    *,
    prompt_column: str | None = None,
    answer_column: str | None = None,
    template_column: str | None = None,
    text_column: str | None = None,
    split: str | None = None,
    config_name: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    tokenizer: "PreTrainedTokenizerBase | None" = None,
    prompt_tokens: int = PROMPT_TOKENS,
    answer_tokens: int = ANSWER_TOKENS,
    subject_column: str | None = None,
) -> Dataset:
    """Read questions and answers, conversations or documents into memory, with the text as typed.

    It logs how many rows came from which files and columns, and warns of each file, column and row that it leaves out.

    Args:
        source: A file of rows, records or text, a PDF, a Word, HTML or e-mail file, a folder, a glob or a Hub name.
        prompt_column: The column of questions, if not `question` or `prompt`.
        answer_column: The column of answers, if not `answer`, `completion`, `response` or `rejected`.
        template_column: The column of what to say instead, if not `chosen`.
        text_column: The column of documents, if not `text`.
        split: The split of a Hub data set. By default `train`, or the only one.
        config_name: The configuration of a Hub data set.
        sheet: The sheet of a workbook. By default the one visible sheet that has the columns.
        encoding: The encoding of a text file that has no byte-order mark. By default UTF-8.
        delimiter: What separates the cells of a table. By default it is detected.
        tokenizer: Measures the pieces of documents. Without one, they are measured in words.
        prompt_tokens: The most tokens of a document that lead up to each piece.
        answer_tokens: The most tokens in each piece.
        subject_column: In a table of records, the column that says whom each is about. Each other cell gives a row.

    Returns:
        The columns `prompt` and `rejected`; `chosen`, `tools` and `chat_template_kwargs` if the source has them; and
        `document` if any row is a piece of one. A conversation gives a row for each assistant turn. A record's rows
        have their subject as `forget_name`, and their column as `field`.
    """
    if isinstance(source, HeldRows) and source.is_read:
        return source.dataset
    source = os.path.expanduser(source)
    columns = Columns(
        prompt=prompt_column, rejected=answer_column, chosen=template_column, text=text_column, subject=subject_column
    )
    maker = RowMaker(Cutter(tokenizer, prompt_tokens, answer_tokens))
    rows, origins = _rows(Reader(columns, split, config_name, sheet, encoding, delimiter)(source), maker, source)
    if template_column and not any("chosen" in row or row.get("document") for row in rows):
        raise InputError(f"{source} has no column `{template_column}` (`template_column`). Check its spelling.")
    if subject_column and not any("field" in row for row in rows):
        raise NoRecordsError(f"{source} has no column `{subject_column}` (`subject_column`). Check its spelling.")
    for note, places in maker.notes.items():
        tell(places, note)
    if all(row.get("document") for row in rows):
        _warn_unless_prose("\n".join(row["rejected"] for row in rows[:_INSPECTED]), source)
    for origin, count in list(origins.items())[:_FILES_LISTED]:
        logger.info("Read %s from %s", counted(count, "row"), origin)
    if len(origins) > 1:
        more = f", with {len(origins) - _FILES_LISTED} more files" if len(origins) > _FILES_LISTED else ""
        logger.info("Read %s in all from %s%s", counted(len(rows), "row"), source, more)
    return build_dataset(rows, source)


def _warn_unless_prose(text: str, source: str) -> None:
    lines = [line.strip(" ") for line in text.splitlines() if line.strip()][:_INSPECTED]
    if all(_is_name(line.split()) for line in lines):
        tell([source], "this looks like a list of names, but is read as text. For names, use --forget_name")
    elif len(lines) > 2 and all("\t" in line.strip() for line in lines[:3]):
        tell([source], "this looks like a table, but is read as text. For records, use --subject_column")


def _is_name(words: list[str]) -> bool:
    return 1 < len(words) <= 4 and words[0].istitle() and words[-1].istitle() and words[-1][-1].isalpha()


def _rows(records: Iterable[Record], maker: RowMaker, source: str) -> tuple[list[Row], Counter[str]]:
    """Make all rows and count them by origin, or report the first few faults together."""
    rows: list[Row] = []
    problems, characters, origins = [], 0, Counter[str]()
    for record in records:
        try:
            for row in maker(record):
                if (length := sum(len(str(cell)) for cell in row.values())) > MAX_ROW_CHARACTERS:
                    raise RowError(
                        f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters. Split it, or give a "
                        "long text as a document, which is cut into pieces."
                    )
                rows.append(row)
                origins[record.origin] += 1
                characters += length
                check_size(source, len(rows), characters)
        except RowError as error:
            problems.append(f"{record.place}: {error}")
            if len(problems) == _PROBLEMS_LISTED:
                problems.append("Later rows were not checked.")
                break
    if problems:
        raise InputError("\n".join(problems))
    if not rows:
        raise InputError(f"{source} has no rows and no text. Check that it is the right file.")
    if any(row.get("document") for row in rows) and any(isinstance(row["prompt"], list) for row in rows):
        raise InputError(f"{source} has documents and conversations mixed. Unlearn each kind in a run of its own.")
    return in_one_form(rows), origins
