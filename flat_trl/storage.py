"""Where a run keeps things: a cache keyed by content, and an output folder that is never overwritten."""

import hashlib
import json
import os
from itertools import count
from pathlib import Path
from typing import Any

from .errors import InputError

LOGS_FOLDER = "_logs"  # in an output folder; it may hold the text to forget, and is never uploaded
CACHE_VERSION = 1  # part of every key: raise it when the same settings would give another model or other logs


def cache_root(chosen: str | None) -> Path:
    if chosen:
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flat-trl"


def cache_key(*settings: Any) -> str:
    """A short name for everything that a cached result depends on."""
    return hashlib.sha256(json.dumps([CACHE_VERSION, *settings], sort_keys=True, default=repr).encode()).hexdigest()[
        :16
    ]


def model_identity(name: str) -> Any:
    """A Hub name as it is, or a folder's files with their sizes and times, so that a changed model is not mistaken."""
    if not os.path.isdir(name):
        return name
    stats = {path.name: path.stat() for path in Path(name).iterdir() if path.is_file()}
    return os.path.realpath(name), {file: (stat.st_size, stat.st_mtime_ns) for file, stat in stats.items()}


def unused_folder(stem: str) -> str:
    """The first of `stem-1`, `stem-2`, ... that does not exist."""
    return next(name for number in count(1) if not os.path.exists(name := f"{stem}-{number}"))


def check_writable(folder: Path, option: str) -> None:
    """Refuse, before any long work, a folder that cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another {option}.")


def holds_a_model(folder: Path) -> bool:
    """Whether a model or an adapter, or what is left of one, is saved in `folder` itself."""
    names = ("config.json", "adapter_model.*", "adapter_config.json", "model*.safetensors", "pytorch_model*.bin")
    return any(any(folder.glob(name)) for name in names)


def check_output_folder(folder: Path, resuming: bool) -> None:
    """Refuse a folder that cannot be written to, or that holds a model."""
    check_writable(folder, "--output_dir")
    if not resuming and holds_a_model(folder):
        raise InputError(f"{folder} already holds a model. Choose another --output_dir, or delete that one.")
