"""Stores rows in a `Dataset`, so that they come out as they went in."""

import json

from datasets import Dataset, Features, Json, List, Value

from .records import tell
from .rows import Row

CONTENT = ("prompt", "rejected", "chosen")

_TEXT = Value("string")
# Arrow would give each object the keys of all others, as nulls that a chat template prints; so objects are JSON.
_EXTRAS = {
    "tools": List(Json()),
    "chat_template_kwargs": Json(),
    "forget_name": _TEXT,
    "field": _TEXT,
    "private_question": Value("bool"),
}


def build_dataset(rows: list[Row], source: str) -> Dataset:
    """A data set in memory, with the columns that any row has."""
    present = {name for row in rows for name in row}
    data = {name: [row.get(name) for row in rows] for name in (*CONTENT, *_EXTRAS) if name in present}
    kinds = dict.fromkeys(CONTENT, _TEXT) | _EXTRAS
    objects = [value for value in data.get("chat_template_kwargs", ()) if value]
    if isinstance(rows[0]["prompt"], list):
        special = [message for row in rows for name in CONTENT for message in row.get(name) or () if len(message) > 2]
        kinds |= dict.fromkeys(CONTENT, List(Json() if special else {"role": _TEXT, "content": _TEXT}))
        objects += special
    if not all(map(_survives, data.get("tools", ()))):
        # TRL also takes tools as JSON text, which is exact.
        data["tools"] = [None if t is None else json.dumps(t) for t in data["tools"]]
        kinds["tools"] = _TEXT
    if not all(map(_survives, objects)):
        tell([source], "`datasets` rounds a decimal number in a tool call or a template variable; quote it to keep it")
    if any(row.get("document") for row in rows):
        data["document"] = [row.get("document", False) for row in rows]
        kinds["document"] = Value("bool")
    return Dataset.from_dict(data, features=Features({name: kinds[name] for name in data}))


def _survives(value: object) -> bool:
    """The JSON reader of `datasets` gives 0.7 back as 0.7000000000000001."""
    return value is None or Json().decode_example(Json().encode_example(value)) == value
