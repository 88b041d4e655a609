"""Multiple choice against lm-evaluation-harness, on harmless model-written questions."""

import json
import random

import pytest
import tiny
import yaml
from lm_eval import simple_evaluate
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

from flat_trl.cli import main
from flat_trl.errors import InputError
from flat_trl.evaluation.choices import load_questions, summarize

_RANDOM = random.Random(0)
SUMS = [(_RANDOM.randint(1, 99), _RANDOM.randint(1, 99), _RANDOM.randrange(4)) for _ in range(12)]
ROWS = [
    {
        "question": f" What is {a} plus {b}? ",
        "choices": [str(a + b + n - at) for n in range(4)],
        "answer": at,
        "subject": "small_sums",
    }
    for a, b, at in SUMS
]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "sums.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    return str(tmp_path / "sums.jsonl")


def harness_values(net, file, folder):
    task = {
        "task": "sums",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": file}, "cache_dir": str(folder / "cache")},
        "test_split": "test",
        "output_type": "multiple_choice",
        "description": "The following are multiple choice questions (with answers) about small sums.\n\n",
        "doc_to_text": "{{question.strip()}}\n"
        + "".join(f"{c}. {{{{choices[{n}]}}}}\n" for n, c in enumerate("ABCD"))
        + "Answer:",
        "doc_to_choice": list("ABCD"),
        "doc_to_target": "answer",
        "metric_list": [{"metric": "acc"}],
    }
    (folder / "sums.yaml").write_text(yaml.safe_dump(task))
    manager = TaskManager(include_path=str(folder), include_defaults=False)
    result = simple_evaluate(
        HFLM(net.eval(), tokenizer=tiny.tokenizer()), tasks=["sums"], task_manager=manager, bootstrap_iters=0
    )
    return [[value for value, _ in row["filtered_resps"]] for row in result["samples"]["sums"]], result["results"][
        "sums"
    ]["acc,none"]


@pytest.mark.parametrize("kind", ["llama", "gpt2"])
def test_every_answer_is_the_harnesss(tmp_path, file, kind):
    model = tiny.saved_model(tmp_path / "model", kind)
    main(
        [
            "evaluate",
            "choices",
            "--model_name_or_path",
            model,
            "--dataset_name",
            file,
            "--output_dir",
            str(tmp_path),
            "--use_cpu",
        ]
    )
    expected, accuracy = harness_values(tiny.model(kind), file, tmp_path)
    rows = json.loads((tmp_path / "_logs/model.json").read_text())["questions"]
    for row, values in zip(rows, expected, strict=True):
        assert row["log_probs"] == pytest.approx(values, abs=1e-4) and row["chosen"] == values.index(max(values))
    assert json.loads((tmp_path / "results.json").read_text())["results"]["model"]["accuracy"] == accuracy


def test_the_interval_is_clopper_and_pearsons():
    rows = [{"chosen": 0, "answer": 0, "log_probs": [0] * count} for count in (2, 4, 4, 4, 4)]
    assert summarize(rows) == pytest.approx(
        {"accuracy": 1, "accuracy_low": 0.025**0.2, "accuracy_high": 1, "chance": 0.3}
    )


def test_a_table_with_letters_reads_as_mmlus_rows_do(tmp_path, file):
    lines = [",".join([row["question"], *row["choices"], "ABCD"[row["answer"]], row["subject"]]) for row in ROWS]
    (tmp_path / "a.csv").write_text("\n".join(["Question,A,B,C,D,Answer,Subject", *lines]))
    assert load_questions(str(tmp_path / "a.csv")) == load_questions(file)
    (tmp_path / "a.csv").write_text("question,A,B,answer\nWhich?,x,y,C")
    with pytest.raises(InputError, match="line 2: the answer names no choice"):
        load_questions(str(tmp_path / "a.csv"))


def test_a_comparison_measures_each_method_on_both_sets(tmp_path, file):
    (tmp_path / "text.txt").write_text("Two and two make four, and three and three make six.")
    words = ["--dataset_name", file, "--utility_dataset_name", file, "--max_rows", 3, "--output_dir", tmp_path / "out"]
    words += [
        "--forget",
        tmp_path / "text.txt",
        "--retain_text",
        tmp_path / "text.txt",
        "--methods",
        "rmu",
        "--max_steps",
        1,
    ]
    main(
        [
            "compare",
            "choices",
            "--model_name_or_path",
            tiny.saved_model(tmp_path / "model"),
            "--use_cpu",
            *map(str, words),
        ]
    )
    metrics = json.loads((tmp_path / "out/comparison.json").read_text())["models"]["rmu"]["metrics"]
    assert metrics["accuracy"] == metrics["utility_accuracy"] and metrics["chance"] == 0.25
