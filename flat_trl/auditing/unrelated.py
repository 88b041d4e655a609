"""How well a model predicts text that has nothing to do with what it forgot."""

from importlib.resources import files

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ..data.text_files import read_text
from ..data.texts import Text
from ..errors import InputError
from ..evaluation import privacy
from ..inference.likelihoods import score_tokens

_MAX_CHARACTERS, _PIECE = 40_000, 1000


def unrelated_texts(tokenizer: PreTrainedTokenizerBase, file: str | None) -> list[Text]:
    """The start of `file` in pieces, or the built-in passages (model-written), which nothing else in flat-trl reads."""
    if file is None:
        pieces = files(__package__).joinpath("unrelated.txt").read_text(encoding="utf-8").splitlines()
    else:
        text = read_text(file).strip()[:_MAX_CHARACTERS]
        pieces = [text[start : start + _PIECE] for start in range(0, len(text), _PIECE)]
    if not (pieces := [piece for piece in pieces if len(piece.split()) > 1 or len(piece.strip()) > 20]):
        raise InputError(f"{file} has too little text. Give a few pages as --unrelated, or leave that out.")
    return privacy.encode(tokenizer, pieces, file or "The unrelated text")


def mean_loss(model: PreTrainedModel, texts: list[Text], batch_size: int) -> float:
    """In nats for each token."""
    scored = score_tokens(model, texts, batch_size, "unrelated text")
    return -sum(float(row.log_probs.sum()) for row in scored) / sum(len(row.log_probs) for row in scored)
