"""Names cached models and logs by everything that they depend on."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

CACHE_VERSION = 1  # part of every key: raise it when the same settings would give another model or other logs


def cache_root(chosen: str | None) -> Path:
    if chosen:
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flat-trl"


def cache_key(*settings: Any) -> str:
    """A short name for everything that a cached result depends on."""
    text = json.dumps([CACHE_VERSION, *settings], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def model_identity(name: str) -> Any:
    """A Hub name as it is, or a folder's files with their sizes and times, so that a changed model is not mistaken."""
    if not os.path.isdir(name):
        return name
    stats = {path.name: path.stat() for path in Path(name).iterdir() if path.is_file()}
    return os.path.realpath(name), {file: (stat.st_size, stat.st_mtime_ns) for file, stat in stats.items()}
