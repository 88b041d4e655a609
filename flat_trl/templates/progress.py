"""Keeps each reply's outcome on disk as it comes, so that a run that was killed can continue."""

import json
from collections import defaultdict
from pathlib import Path

from ..errors import InputError
from .asking import Reply

FORMAT_VERSION = 1
_FORMAT = "flat-trl template progress"
_HEADER = json.dumps({"format": _FORMAT, "format_version": FORMAT_VERSION}).encode() + b"\n"


class Progress:
    """JSON Lines that only grow: a header, then a row's key with its template or with what was wrong with a reply."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.replies: dict[str, list[Reply]] = defaultdict(list)
        if path is None:
            return
        try:
            data = path.read_bytes() if path.exists() else b""
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Choose another progress file.") from None
        if _HEADER.startswith(data):  # new, or cut short at its very start
            self._append(_HEADER[len(data) :])
            return
        header, *lines = map(_parse, data.splitlines())
        if header.get("format") != _FORMAT:
            raise InputError(f"{path} is not a progress file of flat-trl. Move it away, or choose another name.")
        if header.get("format_version") != FORMAT_VERSION:
            raise InputError(f"{path} is from another version of flat-trl. Upgrade, or delete it to start again.")
        for line in lines:
            key, template, problem = (line.get(name) for name in ("key", "template", "problem"))
            if isinstance(key, str) and isinstance(template or problem, str):
                self.replies[key].append(Reply(template) if template else Reply(problem=problem))
        self._append(b"" if data.endswith(b"\n") else b"\n")  # leaves a half-written line on its own

    def add(self, key: str, reply: Reply) -> None:
        self.replies[key].append(reply)
        outcome = {"problem": reply.problem} if reply.problem else {"template": reply.text}
        self._append(json.dumps({"key": key, **outcome}, ensure_ascii=False).encode() + b"\n")

    def _append(self, data: bytes) -> None:
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("ab") as file:
                file.write(data)
        except OSError as error:
            raise InputError(f"{self.path} cannot be written: {error.strerror}. Mend that, and run again.") from None


def _parse(line: bytes) -> dict:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}
