"""The ellipsis with which a reply breaks off, as in "It was painted by... I don't know." A fact can hide behind it."""

from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import torch
from transformers import PreTrainedTokenizerBase

from ..data.spelling import token_texts
from ..data.texts import common_length
from ..data.words import ELLIPSIS


def has_ellipsis(text: str) -> bool:
    return ".." in text or "\u2026" in text


def ellipsis_token(tokenizer: PreTrainedTokenizerBase) -> int | None:
    """The one that follows a word. A small vocabulary may have none."""
    alone, followed = (tokenizer.encode(text, add_special_tokens=False) for text in ("a", f"a{ELLIPSIS}"))
    added: list[int] = followed[common_length([alone, followed]) :]
    return added[0] if added and added[0] in _ellipsis_tokens(tokenizer) else None


@lru_cache(maxsize=1)
def _ellipsis_tokens(tokenizer: PreTrainedTokenizerBase) -> list[int]:
    return [n for n, text in enumerate(token_texts(tokenizer)) if has_ellipsis(text)]


def without_ellipsis(model: Any, tokenizer: PreTrainedTokenizerBase) -> AbstractContextManager[object]:
    """Inside, the model generates its next best token instead."""
    banned = torch.tensor(_ellipsis_tokens(tokenizer), dtype=torch.long)
    return model.get_output_embeddings().register_forward_hook(
        lambda _, __, logits: logits.index_fill(-1, banned[banned < logits.size(-1)].to(logits.device), -torch.inf)
    )
