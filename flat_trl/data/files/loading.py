"""From a user's file to a data set of what to forget."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from datasets import Dataset

from ...errors import InputError
from .columns import Columns
from .conversations import Message
from .dataset import CONTENT, build_dataset
from .documents import ANSWER_TOKENS, PROMPT_TOKENS, Cutter
from .held import HeldRows
from .records import NoRecordsError, Record, RowError, check_size, tell
from .rows import Row, RowMaker, as_chat
from .sources import Reader

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_PROBLEMS_LISTED = 10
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
    columns = Columns(prompt_column, answer_column, template_column, text_column, subject_column)
    maker = RowMaker(Cutter(tokenizer, prompt_tokens, answer_tokens))
    rows = _rows(Reader(columns, split, config_name, sheet, encoding, delimiter)(source), maker, source)
    if template_column and not any("chosen" in row or row.get("document") for row in rows):
        raise InputError(f"{source} has no column `{template_column}` (`template_column`). Check its spelling.")
    if subject_column and not any("field" in row for row in rows):
        raise NoRecordsError(f"{source} has no column `{subject_column}` (`subject_column`). Check its spelling.")
    if unread := ", ".join(f"`{name}`" for name in columns.unread if name):
        tell([source], f"these columns are not read: {unread}. To forget every cell of a table, use --subject_column")
    for note, places in maker.notes.items():
        tell(places, note)
    if all(row.get("document") for row in rows):
        _warn_unless_prose("\n".join(row["rejected"] for row in rows[:_INSPECTED]), source)
    return build_dataset(rows, source)


def _warn_unless_prose(text: str, source: str) -> None:
    lines = [line.strip(" ") for line in text.splitlines() if line.strip()][:_INSPECTED]
    if all(_is_name(line.split()) for line in lines):
        tell([source], "this looks like a list of names, but is read as text. For names, use --forget_name")
    elif len(lines) > 2 and all("\t" in line.strip() for line in lines[:3]):
        tell([source], "this looks like a table, but is read as text. For records, use --subject_column")


def _is_name(words: list[str]) -> bool:
    return 1 < len(words) <= 4 and words[0].istitle() and words[-1].istitle() and words[-1][-1].isalpha()


def _rows(records: Iterable[Record], maker: RowMaker, source: str) -> list[Row]:
    """Make all rows, or report the first few faults together."""
    rows: list[Row] = []
    problems, characters = [], 0
    for record in records:
        try:
            for row in maker(record):
                if rows and type(row["prompt"]) is not type(rows[0]["prompt"]) and not maker.has_context:
                    raise RowError("rows of text and rows of chat messages are mixed. Use one form in a file.")
                rows.append(row)
                characters += sum(_length(row.get(name)) for name in CONTENT)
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
    return list(map(as_chat, rows)) if maker.has_context else rows


def _length(content: str | list[Message] | None) -> int:
    return sum(len(message["content"]) + 16 for message in content) if isinstance(content, list) else len(content or "")
