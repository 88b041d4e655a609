"""Where results go: folders that are checked before long work, files that appear whole, and versioned JSON."""

import json
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from .data.json_files import read_values
from .errors import InputError

LOGS_FOLDER = "_logs"  # in an output folder; it may hold the text to forget, and is never uploaded
MODEL_FILES = ("config.json", "adapter_model.*", "adapter_config.json", "model*.safetensors", "pytorch_model*.bin")


def unused_folder(stem: str) -> str:
    """The first of `stem-1`, `stem-2`, ... that does not exist."""
    return next(name for number in count(1) if not os.path.exists(name := f"{stem}-{number}"))


def check_writable(folder: Path, option: str) -> None:
    """Refuse a folder that cannot be made or written to. `option` is the flag that named it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another {option}.")


def check_output_folder(folder: Path, patterns: Iterable[str], content: str, hint: str = "delete that") -> None:
    """Refuse an `--output_dir` that cannot be written to, or that has a file which matches one of the `patterns`.

    Args:
        content: What such a file is part of, such as "a model".
        hint: What the user can do in place of choosing another folder.
    """
    check_writable(folder, "--output_dir")
    if _holds(folder, patterns):
        raise InputError(f"{folder} already holds {content}. Choose another --output_dir, or {hint}.")


def check_rows_file(path: Path, inputs: Iterable[str | None], overwrite: bool, flag: str = "--overwrite") -> None:
    """Refuse a place for JSON Lines that a person is to edit. With `flag`, the user allows a file to be replaced."""
    if os.path.isdir(path) or path.suffix.lower() not in (".jsonl", ".json"):
        raise InputError(f"{path} is a folder, or does not end in .jsonl. Name the JSON Lines file to write.")
    if os.path.exists(path):
        if any(os.path.exists(name) and path.samefile(name) for name in map(os.path.expanduser, filter(None, inputs))):
            raise InputError(f"{path} is also an input. Choose another name for the output.")
        if not overwrite:
            raise InputError(f"{path} exists, and may have been edited. Choose another name, or pass {flag}.")
    check_writable(path.parent, "place for the output")


def holds_a_model(folder: Path) -> bool:
    """Whether a model or an adapter, or what is left of one, is saved in `folder` itself."""
    return _holds(folder, MODEL_FILES)


def _holds(folder: Path, patterns: Iterable[str]) -> bool:
    return any(any(folder.glob(pattern)) for pattern in patterns)


def write_text(path: Path, text: str, errors: str = "strict", mode: int = 0o666) -> None:
    """Write `text` as UTF-8, so that `path` is never left half written. `errors` and `mode` are `open`'s."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode)
        with open(descriptor, "w", encoding="utf-8", errors=errors, newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_json(path: Path, value: object) -> None:
    write_text(path, json.dumps(value, indent=1) + "\n")


def write_rows(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write JSON Lines for a person to read and edit."""
    try:
        write_text(path, "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows))
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Mend that, and run again.") from None


def write_versioned(path: Path, version: int, content: Mapping[str, Any]) -> dict[str, Any]:
    """Write a file in a format of our own, and return what it holds."""
    stored = {"format_version": version, **content}
    write_json(path, stored)
    return stored


def read_versioned(path: Path, latest: int, hint: str) -> dict[str, Any]:
    """Read such a file, of any version up to `latest`. `hint` says what to do if it is something else."""
    (_, content), *others = read_values(path)
    if others or not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{path} is damaged, or not the file that flat-trl wrote. {hint}")
    if content["format_version"] > latest:
        raise InputError(f"{path} was written by a later flat-trl. Upgrade flat-trl.")
    return content


def read_checkpoint_state(path: Path, latest: int) -> dict[str, Any]:
    """Read a versioned file that a method adds to each checkpoint."""
    if not path.exists():
        raise InputError(
            f"{path.parent} has no {path.name}, so another method or preset wrote it. Resume with that one, such as "
            "`preset='paper'`, or give the checkpoint as the model and start a new run."
        )
    return read_versioned(path, latest, "Resume from another checkpoint.")
