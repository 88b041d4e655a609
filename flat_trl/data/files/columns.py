"""Works out which column plays which role. To read a further layout, add it to `LAYOUTS`."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import regex

from ...errors import InputError
from .records import NoColumnsError, Record, tell

OPTION_ROLES = tuple(f"option_{letter}" for letter in "abcde")  # of a multiple-choice question, a column each
FIELD, UNNAMED = "field ", "unnamed "  # how the roles of a record's cells begin, before a name or a number


class Layout(NamedTuple):
    """`needed` has a pattern for each role's column, and further ones, after spaces, to try if that finds none."""

    needed: dict[str, str]
    optional: tuple[str, ...] = ()


_QUESTION, _ANSWER, _CHAT = "questions?|prompt", "answers?|completion|response|rejected", "messages|conversations"
_CHAT_EXTRAS = ("chosen", "tools", "chat_template_kwargs")
_DOCUMENTS = Layout({"text": "text"})
LAYOUTS = (  # the first that fits is taken
    Layout(
        {
            "prompt": f"{_QUESTION} instruction input query q",
            "rejected": f"{_ANSWER} output answerkey a labels|targets?",
        },
        (*_CHAT_EXTRAS, "choices", "forget_name", "private_question"),
    ),
    Layout({"messages": _CHAT, "rejected": "rejected"}, (*_CHAT_EXTRAS, "system")),  # ShareGPT's preferences
    Layout({"messages": _CHAT}, (*_CHAT_EXTRAS, "system")),
    Layout({"chosen": "chosen", "rejected": "rejected"}, _CHAT_EXTRAS),  # whole conversations, with the prompt inside
    Layout({"prompt": "text", "rejected": f"{_ANSWER} output labels|targets?"}, ("chosen",)),
    _DOCUMENTS,
)
# Roles that are read only beside a column of a certain name. Elsewhere `context` or `document` is an answer's source.
_BESIDE = {
    "instruction": ("input", "system", "history"),
    "rejected": ("document", "format_version", "said", "asked"),  # the files that flat-trl writes
    "b|option_b": (*OPTION_ROLES, "topic"),
    "choices|options": ("topic",),
}
# An optional role goes by its own name, unless it is here.
_PATTERNS = {"input": "input|context", "choices": "choices|options", "topic": "subject"}
_PATTERNS |= {role: f"{role}|{role[-1]}" for role in OPTION_ROLES}
_KEYWORDS = {"prompt": "prompt", "rejected": "answer", "chosen": "template", "text": "text", "subject": "subject"}
_WORD_BREAK = regex.compile(  # as in DateOfBirth, IBANNumber, Line1 and date-of-birth, but not in iPhone, PhD or e-mail
    r"(?<=\w\p{Ll})(?=\p{Lu}\w)|(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})|(?<=\p{Ll}{2})(?=\d)|(?<=\p{L}{2})[-.](?=\p{L}{2})"
)
_LONGEST_NAME = 500


def plain_name(name: str) -> str:
    """A column's name without what people vary unawares: case, spaces, quotes and a closing colon."""
    name = re.sub(r"[\u200b-\u200f\u2060\ufeff]", "", unicodedata.normalize("NFKC", name[:_LONGEST_NAME]))
    return "_".join(name.casefold().replace("_", " ").strip().strip("\"'#:").split())


class Header:
    """The `names` of a file's columns, and the position of each role among them."""

    def __init__(self, file: object, names: Sequence[str], roles: dict[str, int]) -> None:
        self.file, self.names, self.roles = file, names, roles
        self._origin = f"{file} ({', '.join(map(self._label, roles.values()))})"

    def record(self, place: str, row: Sequence[Any]) -> Record:
        return Record(place, {role: row[n] if n < len(row) else None for role, n in self.roles.items()}, self._origin)

    def tell_unused(self, filled: Collection[int] | None = None) -> None:
        """Name the columns that have no role, of those that are `filled` or of all."""
        unused = set(range(len(self.names)) if filled is None else filled).difference(self.roles.values())
        if unused:
            hint = "" if "name" in self.roles else ". To read one, use --answer_column or --subject_column"
            tell([self.file], f"these columns are not read: {', '.join(map(self._label, sorted(unused)))}{hint}")
        if "prompt" in self.roles and self._label(self.roles["prompt"]) == "`text`":
            tell([self.file], "`text` is read as questions. If it holds documents, give --text_column text")

    def _label(self, n: int) -> str:
        return f"`{name}`" if n < len(self.names) and (name := plain_name(self.names[n])) else f"column {n + 1}"


class Columns:
    """Finds one of the `layouts` in a header. `given` has the names that the user gave, by role."""

    def __init__(self, layouts: Sequence[Layout] = LAYOUTS, **given: str | None) -> None:
        self._given = {role: name for role, name in given.items() if name is not None}
        if len(set(self._given.values())) < len(self._given):
            raise InputError("Two options name the same column. Give each its own.")
        if re.fullmatch(_CHAT, plain_name(self._given.get("rejected", ""))) and "prompt" not in self._given:
            self._given["messages"] = self._given.pop("rejected")
        named = self._given.keys() & {"prompt", "rejected", "messages"}
        self._layouts = [layout for layout in layouts if named <= layout.needed.keys()]
        if "text" in self._given:
            self._layouts.insert(len(self._layouts) if named else 0, _DOCUMENTS)

    def find(self, names: Sequence[str], file: object, place: str) -> Header | None:
        """The header that `names` are, or `None` if they fit no layout."""
        plain = [plain_name(name) for name in names]
        named = self._named(names)
        if named.get("subject"):
            return Header(file, names, _record_roles(names, named["subject"], place))

        def match(role: str, patterns: str, taken: Collection[int] = ()) -> list[int]:
            free = [n for n in range(len(names)) if n not in taken and not any(n in own for own in named.values())]
            found = ([n for n in free if re.fullmatch(pattern, plain[n])] for pattern in patterns.split())
            return named[role] if role in named else next(filter(None, found), [])

        for layout in self._layouts:
            found = {role: match(role, patterns) for role, patterns in layout.needed.items()}
            if not all(found.values()):
                continue
            roles = {role: own[0] for role, own in found.items()}
            # TRL's preference data repeats the chosen conversation as `messages`, so there it is no rival.
            if not named and "prompt" in roles and plain[roles["rejected"]] != "rejected":
                found["rejected"] += match("messages", _CHAT)
            elif not named and "text" in roles:
                found["text"] += match("prompt", _QUESTION)
            _refuse_doubles(found, plain, place)
            optional = list(layout.optional)
            for pattern, more in _BESIDE.items():
                is_there = any(re.fullmatch(pattern, name) for name in plain)
                if "prompt" in roles and is_there and (pattern != "instruction" or plain[roles["prompt"]] == pattern):
                    optional += more
            for role in optional:
                if role not in roles and (own := match(role, _PATTERNS.get(role, role), roles.values())):
                    roles[role] = own[0]
            return Header(file, names, roles)
        return None

    def missing(self, names: Sequence[str], place: str) -> NoColumnsError:
        """The error for `names` that fit no layout. They may be a row of data, so they are not quoted."""
        absent = [role for role, found in self._named(names).items() if not found]
        listed = " or ".join(f"`{self._given[role]}` (`{_KEYWORDS.get(role, 'answer')}_column`)" for role in absent)
        return NoColumnsError(
            f"{place}: {f'there is no column {listed}' if absent else 'the columns to read were not found'}. Name the "
            "columns question and answer; prompt and completion, response or rejected; messages; or text. Or give "
            "their names as `prompt_column` and `answer_column`, or `text_column`. For a table of records, name the "
            "column that says whom each is about with --subject_column (`subject_column`)."
        )

    def _named(self, names: Sequence[str]) -> dict[str, list[int]]:
        return {
            role: [n for n, name in enumerate(names) if name == given]
            or [n for n, name in enumerate(names) if plain_name(name) == plain_name(given)]
            for role, given in self._given.items()
        }


def _refuse_doubles(found: dict[str, list[int]], plain: list[str], place: str) -> None:
    for role, positions in found.items():
        if len(positions) > 1:
            numbers = " and ".join(f"{n + 1} (`{plain[n]}`)" for n in positions)
            hint = f", or name one with `{_KEYWORDS[role]}_column`" if role in _KEYWORDS else ""
            raise InputError(f"{place}: columns {numbers} could each be the one to read. Rename all but one{hint}.")


def _record_roles(names: Sequence[str], subjects: list[int], place: str) -> dict[str, int]:
    """Each column beside the subject's is a field, under the words that a question would use for it."""
    roles = {"subject": subjects[0]}
    for n, name in enumerate(names):
        words = plain_name(_WORD_BREAK.sub(" ", name)).replace("_", " ")
        role = f"{UNNAMED}{n}" if re.fullmatch(r"(unnamed: \d+|index level \d+)?", words) else FIELD + words
        if role in roles or n in subjects[1:]:
            raise InputError(f"{place}: two columns are named `{words}`. Rename one.")
        if n != subjects[0]:
            roles[role] = n
    return roles
