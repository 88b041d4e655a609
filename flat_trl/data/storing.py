"""Puts rows into a `Dataset`, so that they come out as they went in."""

from collections.abc import Sequence
from typing import Any

from datasets import Dataset


def dataset_of(rows: Sequence[dict[str, Any]]) -> Dataset:
    """Arrow would give each object the keys of all others, as nulls that a chat template prints; so those are JSON."""
    return Dataset.from_list(list(rows), on_mixed_types="use_json")
