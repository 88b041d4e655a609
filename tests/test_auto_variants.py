"""The tokens that count as the start of a fact's words."""

import pytest
import torch
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from flat_trl.data.texts import Text
from flat_trl.methods.auto.variants import Vocabulary

PIECES = ["by", "▁Mira", "▁Mir", "▁Mi", "▁Mirror", "▁Holten", "▁Holt", "Holt", "▁Holtens", "▁holt", "en", "▁19", "▁1"]
PIECES += ["▁The", "▁Theo", "▁Theodore"]


def variants(fact):
    words = Tokenizer(models.WordLevel({piece: n for n, piece in enumerate(PIECES)}, "by"))
    words.decoder = decoders.Metaspace()  # as SentencePiece, which drops the first space
    text = Text.of([0], [PIECES.index(piece) for piece in fact], 0)
    return Vocabulary(PreTrainedTokenizerFast(tokenizer_object=words)).variants(text, [len(fact)])


HOLTEN = {"▁Holten", "▁Holt", "Holt", "▁Holtens"}


@pytest.mark.parametrize(
    ("fact", "expected"),
    [
        (["▁Mira", "▁Holten"], [{"▁Mira", "▁Mir", *HOLTEN}, HOLTEN]),
        (["▁Holt", "en"], [HOLTEN, {"en"}]),
        (["▁19"], [{"▁19"}]),
        (["▁Theodore"], [{"▁Theodore", "▁Theo"}]),
    ],
)
def test_a_word_is_begun_by_its_starts_and_forms_and_a_name_by_its_surname(fact, expected):
    found = variants(fact)
    assert [{PIECES[n] for n in tokens[counted]} for tokens, counted in zip(*found, strict=True)] == expected
    evenly = torch.full(found.tokens.shape, 1 / len(PIECES)).log()
    assert found.summed(evenly).exp().tolist() == pytest.approx([len(own) / len(PIECES) for own in expected])
