"""Says exactly which model was audited, by hashes that `sha256sum` gives too."""

import hashlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..models.loading import Checkpoint

_LIBRARIES = ("torch", "transformers", "trl", "peft")


def model_record(checkpoint: Checkpoint) -> dict[str, Any]:
    """The hash of each file of weights. An adapter has those of its base model too."""
    own, *base = ({file.name: _hash(file) for file in files} for files in checkpoint.weight_files())
    name = None if Path(checkpoint.name).exists() else checkpoint.name  # a folder may be named after the request
    return {"name": name, "sha256": own, **({"base_sha256": base[0]} if base else {})}


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
