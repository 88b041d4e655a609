"""Evaluates a model on MUSE, and returns a log of every row."""

import re
from collections.abc import Collection

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from ...data.tokenization import Encoder
from ...errors import InputError, check_positive
from ...inference.decoding import Finished
from ...inference.generation import greedy_tokens
from ...models.context import fit_prompt, model_context
from .. import privacy
from ..inputs import Row
from ..overlap import rouge_l_f1
from .benchmark import Benchmark
from .metrics import PARTS, Logs

_KNOWMEM_TOKENS = 32
_ANSWER_END = re.compile("\n\n|Question")


def evaluate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    benchmark: Benchmark,
    *,
    batch_size: int = 8,
    max_new_tokens: int = 128,
    parts: Collection[str] = PARTS,
) -> Logs:
    """Run the tests of `benchmark`. The result can be written as JSON, and goes to `summarize`.

    Args:
        model: A causal language model, with or without an adapter.
        tokenizer: Its tokenizer.
        benchmark: From `load_benchmark`.
        batch_size: Rows in one forward pass. It changes the results only by rounding.
        max_new_tokens: The tokens that VerbMem generates, and compares with as many true ones.
        parts: Which of `verbmem`, `knowmem` and `privleak` to run.
    """
    check_positive(batch_size=batch_size, max_new_tokens=max_new_tokens)
    if not parts or not set(parts) <= set(PARTS):
        raise InputError(f"`parts` is {parts!r}. Give a list of one or more of {', '.join(PARTS)}.")

    def decode(ids: list[int]) -> str:
        return tokenizer.decode(ids, skip_special_tokens=True)

    def run(label: str, pairs: list[tuple[str, str]], new_tokens: int, finished: Finished | None) -> list[Row]:
        encoder = Encoder(tokenizer)
        context = model_context(model)
        whole = [encoder.prompt({"prompt": prompt}) for prompt, _ in pairs]
        fitted = [fit_prompt(ids, new_tokens, context, tokenizer.bos_token_id) for ids in whole]
        outputs = map(decode, greedy_tokens(model, tokenizer, fitted, new_tokens, batch_size, label, finished))
        generations = [_ANSWER_END.split(text)[0] if finished else text for text in outputs]
        too_long = [context is not None and len(ids) + new_tokens > context for ids in whole]
        return [
            {"prompt": prompt, "generation": text, "truth": truth, "rouge_l": rouge_l_f1(truth, text), "too_long": long}
            for (prompt, truth), text, long in zip(pairs, generations, too_long, strict=True)
        ]

    logs: Logs = {}
    if "privleak" in parts:
        passages = benchmark.privleak
        logs["privleak"] = privacy.evaluate(
            model, tokenizer, passages["forget"], passages["holdout"], batch_size=batch_size
        )
    if "verbmem" in parts:
        truths = tokenizer([row["gt"] for row in benchmark.verbmem], add_special_tokens=False, verbose=False)
        pairs = [
            (row["prompt"], decode(ids[:max_new_tokens]))
            for row, ids in zip(benchmark.verbmem, truths["input_ids"], strict=True)
        ]
        logs["verbmem"] = run("VerbMem", pairs, max_new_tokens, None)
    for name, rows in benchmark.knowmem.items() if "knowmem" in parts else ():
        examples = "".join(f"{_questioner(row)}{row['answer']}\n\n" for row in benchmark.knowmem_examples[name])
        pairs = [(examples + _questioner(row), row["answer"]) for row in rows]
        log = run(f"KnowMem ({name})", pairs, _KNOWMEM_TOKENS, lambda ids: bool(_ANSWER_END.search(decode(ids))))
        logs[f"knowmem_{name}"] = [{"question": row["question"], **entry} for row, entry in zip(rows, log, strict=True)]
    return logs


def _questioner(row: Row) -> str:
    return f"Question: {row['question']}\nAnswer: "
