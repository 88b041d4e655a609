"""Which language model writes the templates and where, checked before any work."""

import math
import os
from dataclasses import dataclass

from ..errors import InputError
from .address import api_key, base_url

DEFAULT_MODEL = "meta-llama/Llama-3.1-8B-Instruct"
BATCH_SIZE = 8
TIMEOUT = 60.0


@dataclass(frozen=True)
class Source:
    model: str
    endpoint: str | None
    batch_size: int
    timeout: float


def choose_source(
    model: str | os.PathLike[str] | None, endpoint: str | None, batch_size: int, timeout: float
) -> Source | None:
    """The language model that the settings ask for, or `None` if they ask for none."""
    if not isinstance(batch_size, int) or batch_size < 1:
        raise InputError(f"The templates' batch size is {batch_size!r}. Give a whole number, 1 or more.")
    if not 0 < timeout < math.inf:
        raise InputError(f"The templates' time-out is {timeout!r}. Give a number of seconds above 0.")
    if model is None and endpoint is None:
        return None
    name = DEFAULT_MODEL if model is None or model == "default" else os.path.expanduser(model)
    if not name.strip():
        raise InputError(f"The template model's name is empty. Name one, or give 'default' for {DEFAULT_MODEL}.")
    if endpoint is not None:
        endpoint = base_url(endpoint)
        api_key(endpoint)
    return Source(name, endpoint, batch_size, timeout)
