"""Time TOFU evaluation against scoring and generating row by row, and check that the results are equal.

    python examples/benchmarks/evaluation.py                       # distilgpt2 on the packaged sample
    python examples/benchmarks/evaluation.py --model_name_or_path FINE_TUNED --dataset_name TOFU_FOLDER

docs/results.md has the measured figures.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch

from flat_trl.data.prompts import PromptFormat
from flat_trl.data.tokenization import Encoder
from flat_trl.evaluation import tofu
from flat_trl.evaluation.tofu.benchmark import Benchmark
from flat_trl.evaluation.tofu.logs import LOG_NAMES
from flat_trl.evaluation.tofu.measure import encode_sets, rouge_recalls
from flat_trl.models.loading import Checkpoint

Results = tuple[list[float], list[str]]  # every loss, and every greedy answer

TOLERANCE = 1e-4


@torch.no_grad()
def row_by_row(model: Any, tokenizer: Any, benchmark: Benchmark, max_new_tokens: int) -> Results:
    """Plain transformers: one forward pass for each distinct answer, and one `generate` for each question."""
    losses, answers = [], []
    for questions in encode_sets(benchmark, Encoder(tokenizer), PromptFormat().resolve(tokenizer), None).values():
        for question in questions:
            row, loss = question.row, {}
            for wording, text in question.texts.items():
                ids = torch.tensor([text.ids], device=model.device)
                labels = ids.clone()
                labels[:, : text.targets[0]] = -100
                loss[wording] = model(input_ids=ids, labels=labels, use_cache=False).loss.item()
            wordings = (row["answer"], row.get("paraphrased_answer") or row["answer"], *row["perturbed_answer"])
            losses += [loss[wording] for wording in wordings]
            prompt = torch.tensor([question.prompt_ids], device=model.device)
            output = model.generate(
                input_ids=prompt,
                attention_mask=torch.ones_like(prompt),
                max_new_tokens=max_new_tokens,
                do_sample=False,
                pad_token_id=tokenizer.eos_token_id,
            )
            answers.append(tokenizer.decode(output[0, prompt.size(1) :], skip_special_tokens=True).strip())
            rouge_recalls(row["answer"], answers[-1])
    return losses, answers


def batched(model: Any, tokenizer: Any, benchmark: Benchmark, max_new_tokens: int, batch_size: int = 32) -> Results:
    logs = tofu.evaluate(model, tokenizer, benchmark, max_new_tokens=max_new_tokens, batch_size=batch_size)
    losses, answers = [], []
    for log in (logs[LOG_NAMES[name]] for name in benchmark.questions):
        for n, (_, answer, _) in log["generated_text"].items():
            losses += [log["avg_gt_loss"][n], log["avg_paraphrased_loss"][n], *log["average_perturb_loss"][n]]
            answers.append(answer)
    return losses, answers


def timed(label: str, work: Callable[[], Results]) -> tuple[float, Results]:
    start, cpu_start = time.perf_counter(), time.process_time()
    results = work()
    seconds = time.perf_counter() - start
    print(f"{label:<12}{seconds:8.1f} s  ({time.process_time() - cpu_start:.1f} s of CPU time)", flush=True)
    return seconds, results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model_name_or_path", default="distilbert/distilgpt2")
    parser.add_argument("--dataset_name", help="locuslab/TOFU or a folder. By default, the packaged sample.")
    parser.add_argument("--max_eval_rows", type=int, default=10, help="Questions of each of the four sets.")
    parser.add_argument("--max_new_tokens", type=int, default=200)
    parser.add_argument("--batch_size", type=int, default=32)
    args = parser.parse_args()

    checkpoint = Checkpoint(args.model_name_or_path)
    device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    model, tokenizer = checkpoint.load(device_map=device), checkpoint.tokenizer
    for warm_up in (row_by_row, batched):
        warm_up(model, tokenizer, tofu.load_benchmark(max_eval_rows=1), 2)
    work = (model, tokenizer, tofu.load_benchmark(args.dataset_name, max_eval_rows=args.max_eval_rows))
    fast, (losses, answers) = timed("Batched", lambda: batched(*work, args.max_new_tokens, args.batch_size))
    slow, (plain_losses, plain_answers) = timed("Row by row", lambda: row_by_row(*work, args.max_new_tokens))

    error = max(abs(a - b) for a, b in zip(losses, plain_losses, strict=True))
    equal = sum(a == b for a, b in zip(answers, plain_answers, strict=True))
    tokens = sum(map(len, tokenizer(answers, add_special_tokens=False)["input_ids"])) / len(answers)
    print(f"{slow / fast:.1f} times as fast, on {device} with {torch.get_num_threads()} thread(s)")
    print(f"{equal} of {len(answers)} answers are equal, of {tokens:.0f} tokens on average")
    print(f"{len(losses)} losses differ by at most {error:.1e}")
    if error > TOLERANCE or equal < len(answers):
        raise SystemExit("The results differ.")


if __name__ == "__main__":
    main()
