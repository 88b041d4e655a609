"""Tells a name on the Hugging Face Hub from a path. A mistyped path may tell much, and is never sent there."""

import os
import re

_NAME = re.compile(r"(?P<owner>\w[\w.-]*/)?\w[\w.-]*", re.ASCII)


def looks_like_a_path(name: str) -> bool:
    """Whether `name` is a place on a disk, here or elsewhere."""
    return os.path.exists(name) or name.startswith(("/", ".", "~")) or "\\" in name or name.count("/") > 1


def is_hub_name(name: str, needs_owner: bool = False) -> bool:
    """Whether `name` can be that of a repository, and is no file or folder here."""
    found = _NAME.fullmatch(name)
    if found is None or looks_like_a_path(name):
        return False
    return bool(found["owner"]) or not needs_owner
