"""Works out which column plays which role."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...errors import InputError

OPTION_ROLES = tuple(f"option_{letter}" for letter in "abcde")  # of a multiple-choice question, a column each
FIELD, UNNAMED = "field ", "unnamed "  # how the roles of a record's cells begin, before a name or a number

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
    "forget_name": ("forget_name",),
    "private_question": ("private_question",),
    "system": ("system",),
    "history": ("history",),
    "input": ("input", "context"),
    "choices": ("choices", "options"),
    "topic": ("subject",),  # of a multiple-choice question
    **{role: (role[-1], role) for role in OPTION_ROLES},
}
# Names that mean a question and its answer only together, and where the usual ones are missing. The first wins.
_OTHER_NAMES = {"prompt": ("instruction", "input", "q"), "rejected": ("output", "answerkey", "a")}
_OPTIONS = {
    "prompt": "prompt_column",
    "rejected": "answer_column",
    "chosen": "template_column",
    "text": "text_column",
    "subject": "subject_column",
}
_CHAT_EXTRAS = ("tools", "chat_template_kwargs")
_INVISIBLE = re.compile(r"[\u200b-\u200f\u2060\ufeff]")
_LONGEST_NAME = 500


def plain_name(name: str) -> str:
    """A name without what people vary unawares: case, spaces, quotes, a closing colon."""
    name = _INVISIBLE.sub("", unicodedata.normalize("NFKC", name[:_LONGEST_NAME])).casefold()
    return "_".join(name.replace("_", " ").strip().strip("\"'#:").split())


@dataclass(frozen=True)
class Columns:
    """The names that the user gave, by role. A role that has none goes by its usual names.

    Attributes:
        unread: The columns that had no role in any header that `find` accepted.
    """

    prompt: str | None = None
    rejected: str | None = None
    chosen: str | None = None
    text: str | None = None
    subject: str | None = None
    unread: dict[str, None] = field(default_factory=dict, init=False, compare=False)

    @property
    def _given(self) -> dict[str, str]:
        return {role: name for role in _OPTIONS if (name := getattr(self, role)) is not None}

    def __post_init__(self) -> None:
        if len(set(self._given.values())) < len(self._given):
            raise InputError("Two options name the same column. Give each its own.")

    def find(self, names: Sequence[str], place: str) -> dict[str, int] | None:
        """Return the position of each role among `names`, or `None` if they are not the header of any layout."""
        found = self._positions(names)
        if found.get("subject"):
            return _record_roles(names, found["subject"], place)
        roles = self._layout(found, names, place)
        if roles is None:
            return None
        for role in roles:
            if len(found[role]) > 1 and role not in ("choices", "topic", *OPTION_ROLES):
                numbers = " and ".join(f"{n + 1} (`{plain_name(names[n])}`)" for n in found[role])
                hint = f", or name one with `{_OPTIONS[role]}`" if role in _OPTIONS else ""
                raise InputError(f"{place}: columns {numbers} could each be the one to read. Rename all but one{hint}.")
        positions = {role: found[role][0] for role in roles if found[role]}
        self.unread.update(dict.fromkeys(plain_name(own) for n, own in enumerate(names) if n not in positions.values()))
        return positions

    def missing(self, names: Sequence[str], place: str) -> InputError:
        """The error for `names` that fit no layout. They may be a row of data, so only known ones are repeated."""
        found = self._positions(names)
        known = [f"`{plain_name(names[n])}`" for role in found if role not in OPTION_ROLES for n in found[role]]
        absent = [f"`{name}` (`{_OPTIONS[role]}`)" for role, name in self._given.items() if name and not found[role]]
        cause = f"there is no column {' or '.join(absent)}" if absent else "the columns to read were not found"
        return InputError(
            f"{place}: {cause}. Of {len(names)} here, these names are known: {', '.join(known) or 'none'}. Name the "
            "columns question and answer; prompt and completion, response or rejected; messages; or text. Or give "
            "their names as `prompt_column` and `answer_column`, or `text_column`. For a table of records, name the "
            "column that says whom each is about with --subject_column (`subject_column`)."
        )

    @property
    def _answers_are_messages(self) -> bool:
        return plain_name(self.rejected or "") in _NAMES["messages"] and not self.prompt

    def _positions(self, names: Sequence[str]) -> dict[str, list[int]]:
        plain = [plain_name(name) for name in names]
        named = {
            role: [n for n, name in enumerate(names) if name == given]
            or [n for n, name in enumerate(plain) if name == plain_name(given)]
            for role, given in self._given.items()
        }
        taken = {n for positions in named.values() for n in positions}
        found = {
            role: [n for n, name in enumerate(plain) if name in usual and n not in taken]
            for role, usual in _NAMES.items()
        } | named
        if self._answers_are_messages:
            found["messages"], found["rejected"] = found["rejected"], []
        pair = {role: found[role] for role in _OTHER_NAMES}
        for role in (role for role in pair if not found[role] and role not in named):
            matches = (
                [n for n, name in enumerate(plain) if name == own and n not in taken] for own in _OTHER_NAMES[role]
            )
            pair[role] = next(filter(None, matches), [])
        if all(pair.values()) and not (found["messages"] or self.text):
            found |= pair
        used = {n for role in ("prompt", "rejected", "chosen") for n in found[role]}
        return found | {role: [n for n in found[role] if n not in used] for role in ("input", *OPTION_ROLES)}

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
            # An instruction goes on in its input. Beside a question, a context is where the answer stands.
            alpaca = ("input", "system", "history") if usual[0] == "instruction" else ()
            options = OPTION_ROLES if found["option_a"] and found["option_b"] else ()
            options += ("topic",) if options or found["choices"] else ()
            marks = ("forget_name", "private_question")
            return ("prompt", "rejected", "chosen", *_CHAT_EXTRAS, *ours, *alpaca, "choices", *options, *marks)
        if found["messages"] and usual[-1:] == ["rejected"] and not self.prompt:
            return ("messages", "rejected", "chosen", "system", *_CHAT_EXTRAS)  # ShareGPT's preferences
        if found["messages"] and not self.prompt and (not self.rejected or self._answers_are_messages):
            return ("messages", "chosen", "system", *_CHAT_EXTRAS)
        if usual == ["chosen", "rejected"] and not self.prompt:
            return ("rejected", "chosen", *_CHAT_EXTRAS)  # whole conversations, with the prompt inside
        if found["text"] and not (found["prompt"] or found["rejected"] or self.prompt or self.rejected):
            return ("text",)
        return None


def _record_roles(names: Sequence[str], subjects: list[int], place: str) -> dict[str, int]:
    roles = {"subject": subjects[0]}
    for n, name in enumerate(map(plain_name, names)):
        role = f"{UNNAMED}{n}" if re.fullmatch(r"(unnamed:_\d+|index_level_\d+)?", name) else FIELD + name
        if role in roles or n in subjects[1:]:
            raise InputError(f"{place}: two columns are named `{name}`. Rename one.")
        if n != subjects[0]:
            roles[role] = n
    return roles
