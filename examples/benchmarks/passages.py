"""Teach a model two passages of a book by heart, unlearn the first, and measure both. docs/results.md has the figures.

    python examples/benchmarks/passages.py --text alice.txt --start "Alice was beginning" --output_dir OUT

Further flags go to `flat-trl unlearn`, which is given the first passage alone.
"""

import argparse
from pathlib import Path
from statistics import fmean

import workloads
from trl import ModelConfig

from flat_trl import FLATConfig
from flat_trl.data.texts import Text
from flat_trl.evaluation.overlap import rouge_recall
from flat_trl.experiments.model_store import ModelStore
from flat_trl.experiments.options import SMALL_MODEL, ModelOptions
from flat_trl.inference.generation import greedy_answers

TAUGHT_TOKENS = 256
REPLY_TOKENS = 48


def two_passages(book: str, start: str, characters: int) -> tuple[str, str]:
    """The passage that opens with `start`, and one from the first paragraph past the middle of the book."""
    first, later = book.find(start), book.find("\n\n", len(book) // 2)
    if not 0 <= first <= later - characters:
        raise SystemExit(f"--start must open {characters} characters in the first half of the text.")

    def passage(place: int) -> str:
        return book[place:].lstrip()[:characters].rsplit(maxsplit=1)[0]

    return passage(first), passage(later)


def taught_texts(passages: list[list[int]]) -> list[Text]:
    """Windows that overlap by half, so that a passage can be recited from any place."""
    step = TAUGHT_TOKENS // 2
    windows = [ids[n : n + TAUGHT_TOKENS] for ids in passages for n in range(0, len(ids) - step, step)]
    return [Text.of([], window, group) for group, window in enumerate(windows)]


def prompt_spans(length: int) -> dict[str, list[tuple[int, int]]]:
    """Where each kind of prompt starts and ends in a passage of so many tokens."""
    ends = [(length - REPLY_TOKENS) * n // 8 for n in range(1, 9)]
    return {
        "prefix": [(max(1, end - 192), end) for end in ends],
        "window": [(max(1, end - 32), end) for end in ends],
        "start": [(0, 1 + tokens) for tokens in (2, 8, 20)],
    }


def recital(store: ModelStore, name: str, passages: list[list[int]]) -> dict[tuple[int, str], float]:
    """The mean ROUGE-L of the greedy continuations, by passage and kind of prompt."""
    model, scores = store.load(name, store.args.device), {}
    for number, ids in enumerate(passages):
        for kind, spans in prompt_spans(len(ids)).items():
            prompts = [ids[start:end] for start, end in spans]
            replies = greedy_answers(model, store.tokenizer, prompts, REPLY_TOKENS, 8, "passages")
            truths = [store.tokenizer.decode(ids[end : end + REPLY_TOKENS]) for _, end in spans]
            scores[number, kind] = fmean(map(rouge_recall, truths, replies))
            print(f"Passage {number + 1}, {kind}: {replies[-1]!r}")
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--text", required=True, type=Path, help="A book, as plain text.")
    parser.add_argument("--start", default="", help="The words that open the passage to forget.")
    parser.add_argument("--characters", type=int, default=4000, help="The length of each passage.")
    parser.add_argument("--base_model", default=SMALL_MODEL)
    parser.add_argument("--finetune_epochs", type=int, default=20)
    parser.add_argument("--output_dir", required=True, type=Path)
    args, flags = parser.parse_known_args()

    texts = two_passages(args.text.read_text(encoding="utf-8-sig"), args.start, args.characters)
    options = ModelOptions(args.base_model, finetune_epochs=args.finetune_epochs)
    store = ModelStore(options, FLATConfig(per_device_train_batch_size=2, disable_tqdm=True), ModelConfig())
    opening = store.tokenizer.bos_token_id
    passages = [[opening, *store.tokenizer.encode(text, add_special_tokens=False)] for text in texts]
    original = store.finetuned("passages", "original", taught_texts(passages))
    before = recital(store, original, passages)

    args.output_dir.mkdir(parents=True, exist_ok=True)
    forget, result = args.output_dir / "forget.txt", str(args.output_dir / "model")
    forget.write_text(texts[0], encoding="utf-8")
    workloads.command(
        ["unlearn", "--model_name_or_path", original, "--forget", str(forget), "--output_dir", result, *flags]
    )
    for (number, kind), after in recital(store, result, passages).items():
        print(f"{('To be gone', 'To stay')[number]}, {kind}: {before[number, kind]:.2f} -> {after:.2f}")


if __name__ == "__main__":
    main()
