"""Says exactly which model is meant. The hashes of files are those that `sha256sum` gives."""

import hashlib
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from .loaded import Loaded, Source

_LIBRARIES = ("torch", "transformers", "trl", "peft")


def model_record(source: Source) -> dict[str, Any]:
    """The hash of each file of weights. An adapter has those of its base model too."""
    if isinstance(source, Loaded):
        return {"name": None, "sha256": {"weights in memory": _hash_of_weights(source.model)}}
    own, *base = ({file.name: _hash(file) for file in files} for files in source.weight_files())
    name = None if Path(source.name).exists() else source.name  # a folder may be named after the request
    return {"name": name, "sha256": own, **({"base_sha256": base[0]} if base else {})}


def versions() -> dict[str, str]:
    return {name: version(name) for name in _LIBRARIES}


def _hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash_of_weights(model: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for _, weight in sorted(model.named_parameters()):
        digest.update(weight.detach().flatten().cpu().view(torch.uint8).numpy().data)
    return digest.hexdigest()
