"""The released name of `tokenization`."""

from .tokenization import Encoded, Encoder, tokenizer_of

__all__ = ["Encoded", "Encoder", "tokenizer_of"]
