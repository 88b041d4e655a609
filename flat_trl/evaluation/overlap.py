"""How much of a true text a generated one repeats."""

from functools import cache
from typing import Any

from ..errors import needing_extra


@cache
def _rouge_scorer(kind: str, stemmed: bool) -> Any:
    from rouge_score.rouge_scorer import RougeScorer
    from rouge_score.tokenizers import DefaultTokenizer

    # Given a tokenizer, the scorer does not log, which would set up the root logger of the caller's program.
    return RougeScorer([kind], tokenizer=DefaultTokenizer(use_stemmer=stemmed))


def rouge_recall(truth: str, generation: str, kind: str = "rougeL") -> float:
    """Stemmed recall from 0 to 1, as TOFU and the copyright task use it."""
    return float(_rouge_scorer(kind, True).score(truth, generation)[kind].recall)


def rouge_l_f1(truth: str, generation: str) -> float:
    """Unstemmed F1 from 0 to 1, as MUSE uses it."""
    return float(_rouge_scorer("rougeL", False).score(truth, generation)["rougeL"].fmeasure)


def bleu(truth: str, generation: str) -> float:
    """sacrebleu's score of one text, from 0 to 100."""
    with needing_extra("copyright", "BLEU"):
        from sacrebleu import sentence_bleu

    return float(sentence_bleu(generation, [truth]).score)
