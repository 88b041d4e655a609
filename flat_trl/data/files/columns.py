"""Works out which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError

_NAMES = {
    "prompt": ("question", "questions", "prompt"),
    "rejected": ("answer", "answers", "completion", "response", "rejected"),
    "chosen": ("chosen",),
    "text": ("text",),
    "messages": ("messages", "conversations"),
    "tools": ("tools",),
    "chat_template_kwargs": ("chat_template_kwargs",),
    "document": ("document",),
    "format_version": ("format_version",),
}
_OPTIONS = {"prompt": "prompt_column", "rejected": "answer_column", "chosen": "template_column", "text": "text_column"}
_CHAT_EXTRAS = ("tools", "chat_template_kwargs")
_INVISIBLE = re.compile(r"[\u200b-\u200f\u2060\ufeff]")
_LONGEST_NAME = 500


def plain_name(name: str) -> str:
    """A name without what people vary unawares: case, spaces, quotes, a closing colon."""
    name = _INVISIBLE.sub("", unicodedata.normalize("NFKC", name[:_LONGEST_NAME])).casefold()
    return "_".join(name.replace("_", " ").strip().strip("\"'#:").split())


@dataclass(frozen=True)
class Columns:
    """The names that the user gave, by role. A role that has none goes by its usual names."""

    prompt: str | None = None
    rejected: str | None = None
    chosen: str | None = None
    text: str | None = None

    def __post_init__(self) -> None:
        given = [name for name in vars(self).values() if name is not None]
        if len(set(given)) < len(given):
            raise InputError("Two options name the same column. Give each its own.")

    def find(self, names: Sequence[str], place: str) -> dict[str, int] | None:
        """Return the position of each role among `names`, or `None` if they are not the header of any layout."""
        found = self._positions(names)
        roles = self._layout(found, names, place)
        if roles is None:
            return None
        for role in roles:
            if len(found[role]) > 1:
                numbers = " and ".join(f"{n + 1} (`{plain_name(names[n])}`)" for n in found[role])
                hint = f", or name one with `{_OPTIONS[role]}`" if role in _OPTIONS else ""
                raise InputError(f"{place}: columns {numbers} could each be the one to read. Rename all but one{hint}.")
        return {role: found[role][0] for role in roles if found[role]}

    def missing(self, names: Sequence[str], place: str) -> InputError:
        """The error for `names` that fit no layout. They may be a row of data, so only known ones are repeated."""
        found = self._positions(names)
        known = [f"`{plain_name(names[n])}`" for positions in found.values() for n in positions]
        absent = [f"`{name}` (`{_OPTIONS[role]}`)" for role, name in vars(self).items() if name and not found[role]]
        cause = f"there is no column {' or '.join(absent)}" if absent else "the columns to read were not found"
        return InputError(
            f"{place}: {cause}. Of {len(names)} here, these names are known: {', '.join(known) or 'none'}. Name the "
            "columns question and answer; prompt and completion, response or rejected; messages; or text. Or give "
            "their names as `prompt_column` and `answer_column`, or `text_column`."
        )

    @property
    def _answers_are_messages(self) -> bool:
        return plain_name(self.rejected or "") in _NAMES["messages"] and not self.prompt

    def _positions(self, names: Sequence[str]) -> dict[str, list[int]]:
        plain = [plain_name(name) for name in names]
        named = {
            role: [n for n, name in enumerate(names) if name == given]
            or [n for n, name in enumerate(plain) if name == plain_name(given)]
            for role, given in vars(self).items()
            if given is not None
        }
        taken = {n for positions in named.values() for n in positions}
        found = {
            role: [n for n, name in enumerate(plain) if name in usual and n not in taken]
            for role, usual in _NAMES.items()
        } | named
        if self._answers_are_messages:
            found["messages"], found["rejected"] = found["rejected"], []
        return found

    def _layout(self, found: dict[str, list[int]], names: Sequence[str], place: str) -> tuple[str, ...] | None:
        pair = bool(found["prompt"] and found["rejected"])
        if self.text and found["text"] and not (pair and (self.prompt or self.rejected)):
            return ("text",)
        usual = [plain_name(names[n]) for role in ("prompt", "chosen", "rejected") for n in found[role]]
        if pair:
            if found["messages"] and not (self.prompt or self.rejected or "rejected" in usual):
                raise InputError(
                    f"{place}: there are both messages and a column of answers. Name the one to forget with "
                    "`answer_column`."
                )
            # In other files these two names mean something else, such as the document that an answer comes from.
            ours = ("document", "format_version") if "rejected" in usual else ()
            return ("prompt", "rejected", "chosen", *_CHAT_EXTRAS, *ours)
        if found["messages"] and not self.prompt and (not self.rejected or self._answers_are_messages):
            return ("messages", "chosen", *_CHAT_EXTRAS)
        if usual == ["chosen", "rejected"] and not self.prompt:
            return ("rejected", "chosen", *_CHAT_EXTRAS)  # whole conversations, with the prompt inside
        if found["text"] and not (found["prompt"] or found["rejected"] or self.prompt or self.rejected):
            return ("text",)
        return None
