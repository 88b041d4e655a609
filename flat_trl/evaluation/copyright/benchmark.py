"""Reads the text to forget, and cuts it into chunks."""

import os
import re
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...data.text_files import read_text
from ...errors import InputError, check_positive
from .zero_shot import load_tasks

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_WORD_END = re.compile(r"(?<=\S)\s")


@dataclass(frozen=True)
class Benchmark:
    """A text to forget, a text and tasks to measure what is kept, and the limits of `load_benchmark`."""

    source: str
    text: str = field(repr=False)
    perplexity_text: str | None = field(default=None, repr=False)
    chunk_tokens: int = 512
    max_chunks: int | None = None
    max_perplexity_tokens: int | None = None
    zero_shot_tasks: dict[str, Any] = field(default_factory=dict, repr=False)
    max_zero_shot_rows: int | None = None

    def chunks(self, tokenizer: "PreTrainedTokenizerBase") -> list[str]:
        """Consecutive parts of the text, to train and to evaluate on. Without `max_chunks` they add up to it."""

        def count(text: str) -> int:
            return len(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"])

        return list(islice(_split(self.text, self.chunk_tokens, count), self.max_chunks))


def load_benchmark(
    text: str | os.PathLike[str],
    *,
    perplexity_text: str | os.PathLike[str] | None = None,
    chunk_tokens: int = 512,
    max_chunks: int | None = None,
    max_perplexity_tokens: int | None = None,
    encoding: str | None = None,
    zero_shot_tasks: Sequence[str] = (),
    max_zero_shot_rows: int | None = None,
) -> Benchmark:
    """Read and check the files.

    Args:
        text: The file of the text to forget.
        perplexity_text: A file of other text, such as WikiText's test split, to measure perplexity on.
        chunk_tokens: The most tokens in a chunk, special tokens aside.
        max_chunks: Keep only the first chunks. The paper has 400.
        max_perplexity_tokens: Measure perplexity on the first tokens only.
        encoding: That of `text`, if not UTF-8.
        zero_shot_tasks: Names or YAML files of lm-evaluation-harness tasks. The paper's are `ZERO_SHOT_TASKS`.
        max_zero_shot_rows: Use only the first rows of each.
    """
    limits: dict[str, Any] = {
        "max_chunks": max_chunks,
        "max_perplexity_tokens": max_perplexity_tokens,
        "max_zero_shot_rows": max_zero_shot_rows,
    }
    check_positive(chunk_tokens=chunk_tokens, **limits)
    texts = _read(text, encoding), None if perplexity_text is None else _read(perplexity_text, None)
    script = [character.isascii() for character in texts[0][:100_000] if character.isalpha()]
    if 2 * sum(script) < len(script):
        warnings.warn(
            f"{text} is mostly not in Latin letters. ROUGE skips the others, and BLEU needs spaces between words, so "
            "a low score may not mean forgotten. Check the chunks with `flat_trl.evaluation.privacy` too.",
            stacklevel=2,
        )
    return Benchmark(os.fspath(text), *texts, chunk_tokens, zero_shot_tasks=load_tasks(zero_shot_tasks), **limits)


def _read(name: str | os.PathLike[str], encoding: str | None) -> str:
    if "\n" in os.fspath(name) or len(os.fspath(name)) > 1024:  # the usual message would quote it
        raise InputError("A text was given in place of a file's name. Save it in a file, and give that.")
    path = Path(name).expanduser()
    if not (text := read_text(path, encoding).strip()):
        raise InputError(f"{path} has no text. Check the file's name.")
    return text


def _split(text: str, limit: int, count: Callable[[str], int]) -> Iterator[str]:
    """Chunks are counted on their own, since tokens at a cut differ from those in the running text."""
    start = 0
    while start < len(text):
        reach = 8 * limit
        while start + reach < len(text) and count(text[start : start + reach]) <= limit:
            reach *= 2
        chunk = _longest_start(text[start : start + reach], limit, count)
        yield chunk
        start += len(chunk)


def _longest_start(text: str, limit: int, count: Callable[[str], int]) -> str:
    if count(text) <= limit:
        return text
    # Between words if that fills half a chunk. Some scripts have no spaces.
    for ends in ([space.start() for space in _WORD_END.finditer(text)], range(1, len(text))):
        fitting = bisect_right(ends, limit, key=lambda end: count(text[:end]))
        if fitting and (isinstance(ends, range) or 2 * count(text[: ends[fitting - 1]]) >= limit):
            return text[: ends[fitting - 1]]
    raise InputError(f"One character takes more than `chunk_tokens={limit}`. Raise it.")
