"""`flat-trl evaluate`, from its flags to its files."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import tiny
import torch
from accelerate import PartialState
from peft import LoraConfig, get_peft_model
from samples import TEXT, parts, write_folder
from transformers import AutoModelForCausalLM

from flat_trl import cli
from flat_trl.evaluation import copyright
from flat_trl.evaluation.tofu.benchmark import SAMPLE
from flat_trl.inference import generation
from flat_trl.models.loading import Checkpoint
from flat_trl.scoring import Scorer

QUIZ = [
    {"question": row["prompt"], "choices": ["Oslo.", "No.", "the book", "I won"], "label": n % 4}
    for n, row in enumerate(tiny.ROWS)
]
TASKS = {
    "tofu": "tofu --dataset_name {tofu} --holdout_split holdout01 --max_eval_rows 3 --max_new_tokens 4",
    "muse": "muse --dataset_name {muse} --max_new_tokens 4",
    "copyright": "copyright --text {book} --perplexity_text {book} --chunk_tokens 34 --prefix_lengths 5 20 "
    "--max_new_tokens 4 --zero_shot_tasks {quiz}",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("evaluate")
    model = tiny.saved_model(root / "model", chat_template=None)
    lora = LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False)
    adapted = get_peft_model(AutoModelForCausalLM.from_pretrained(model), lora)
    adapted.save_pretrained(root / "adapter")
    adapted.merge_and_unload().save_pretrained(root / "merged")
    shutil.copytree(SAMPLE, root / "tofu")
    holdout = [{"question": row["prompt"], "answer": row["rejected"]} for row in tiny.ROWS]
    write_folder(root, {"tofu/holdout01": holdout, "quiz_rows": QUIZ})
    write_folder(root / "muse", parts())
    (root / "book.txt").write_text(TEXT)
    task = {
        "task": "quiz",
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(root / "quiz_rows.json")}, "cache_dir": str(root / "cache")},
        "test_split": "test",
        "output_type": "multiple_choice",
        "doc_to_text": "question",
        "doc_to_choice": "choices",
        "doc_to_target": "label",
        "metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}],
    }
    (root / "quiz.yaml").write_text(json.dumps(task))
    return {"root": root} | {path.stem: path for path in root.iterdir()}


@pytest.fixture(autouse=True)
def no_download_counts(monkeypatch):
    """`datasets` reports each use of its JSON loader to its makers."""
    monkeypatch.setattr("datasets.config.HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")


def arguments(line, files, folder):
    task, *flags = (word.format(**files) for word in line.split())
    return ["evaluate", task, "--model_name_or_path", str(files["model"]), "--output_dir", str(folder), *flags]


def numbers(summary):
    return {key: value for key, value in summary.items() if value is not None}


def run(line, files, folder):
    cli.main(arguments(line, files, folder))
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize(
    ("task", "comparison", "same"), [("tofu", "forget_quality", 1), ("muse", "privleak", 0), ("copyright", "fq_gap", 0)]
)
def test_an_adapter_measures_as_its_merged_model(files, tmp_path, capsys, task, comparison, same):
    line = f"{TASKS[task]} --model_name_or_path {{adapter}}"
    saved = run(f"{line} --retrained_model_name_or_path {{merged}}", files, tmp_path / "a")
    results = saved["results"]
    assert (saved["format_version"], saved["task"], results["model"][comparison]) == (1, task, same)
    own, merged = (numbers(summary | {"mia_reference": None}) for summary in results.values())
    assert own == pytest.approx(merged, rel=1e-4)
    shown = capsys.readouterr().out
    assert [comparison, f"{same:.3f}", f"{same:.3f}"] in map(str.split, shown.splitlines())
    assert "Oslo" not in shown + json.dumps(saved)

    again = run(f"{line} --retrained_logs {tmp_path}/a/_logs/retrained.json", files, tmp_path / "b")
    assert again["results"] == results
    with pytest.raises(SystemExit, match="already holds results"):
        run(line, files, tmp_path / "a")
    other = {"tofu": "--max_eval_rows 2", "muse": "--max_words 5", "copyright": "--max_chunks 1"}[task]
    with pytest.raises(SystemExit, match=r"retrained\.json covers"):
        run(f"{line} {other} --retrained_logs {tmp_path}/a/_logs/retrained.json", files, tmp_path / "c")


@pytest.mark.parametrize("task", ["tofu", "muse"])
def test_a_reference_model_adds_its_attack(files, tmp_path, task):
    def auc(name, model, reference):
        line = f"{TASKS[task]} --tokenizer_name_or_path {{model}} --model_name_or_path {model}"
        results = run(f"{line} --reference_model_name_or_path {reference}", files, tmp_path / name)["results"]
        assert list(results) == ["model"]
        return results["model"]["mia_reference"]

    # The score is the difference of the two models' losses, so swapping them turns the ranking round.
    forward, backward = auc("a", "{model}", "{merged}"), auc("b", "{merged}", "{model}")
    assert forward != 0.5 and forward + backward == pytest.approx(1)


def test_zero_shot_accuracy_is_that_of_the_likeliest_choice(files):
    net, tokenizer = tiny.model().eval(), tiny.tokenizer(bos=False)

    def likeliest(row):
        prompt, *choices = tokenizer([row["question"], *(f" {choice}" for choice in row["choices"])])["input_ids"]
        return torch.stack([tiny.plain_log_probs(net, prompt, ids).sum() for ids in choices]).argmax().item()

    expected = sum(likeliest(row) == row["label"] for row in QUIZ) / len(QUIZ)
    benchmark = copyright.load_benchmark(files["book"], zero_shot_tasks=[str(files["quiz"])])
    summary = copyright.summarize(copyright.evaluate(net, tokenizer, benchmark, prefix_lengths=[1], max_new_tokens=1))
    assert 0 < summary["zero_shot_accuracy"] == summary["accuracy_quiz"] == expected


def test_the_papers_nine_tasks_are_tasks_of_the_harness():
    import lm_eval

    names = {path.stem for path in (Path(lm_eval.__file__).parent / "tasks").rglob("*")}
    assert len(set(copyright.ZERO_SHOT_TASKS) & names) == 9


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{m} --retrained_model_name_or_path {root}/none", "none is not a folder"),
        ("{m} --retrained_model_name_or_path {muse}", "muse has no config.json and holds no weights"),
        ("{m} --model_name_or_path {merged}", "has no tokenizer. Give one as --tokenizer_name_or_path"),
        ("{m} --model_name_or_path {adapter} --base_model_name_or_path {root}/none", "The adapter .* needs it"),
        ("{m} --adapter_base {merged}", "not an adapter"),
        ("{m} --retrained_auc published --max_rows 2", "that of the whole corpus"),
        ("{m} --retrained_auc 47", "above 0 and up to 1"),
        ("{m} --retrained_logs {quiz_rows}", "not the file that flat-trl wrote. Give _logs/model.json"),
        ("{m} --batch_size 0", "`batch_size` is 0"),
        ("{m} --corpus film", "Use news or books"),
        ("{m} --output_dir {book}/results", "Choose another --output_dir"),
        ("muse --dataset_name {tofu}", "no rows in privleak/forget.json"),
        ("tofu --dataset_name sample --holdout_split retain99", "line 1: this row is also in the forget or retain"),
        ("tofu --dataset_name sample --prompt_format chat", "no chat template"),
        ("tofu --dataset_name sample --reference_model_name_or_path {model}", "Add --holdout_split"),
        ("copyright", "as --text"),
        ("copyright --text {book}", "nothing follows a prefix of 200"),
        ("copyright --text {book} --zero_shot_tasks {root}/none.yaml", "none.yaml does not exist"),
    ],
)
def test_a_mistake_is_named_before_any_model_loads(files, tmp_path, monkeypatch, line, message):
    monkeypatch.setattr(Checkpoint, "load", lambda *a, **k: pytest.fail("a model was loaded"))
    with pytest.raises(SystemExit, match=message):
        run(line.replace("{m}", TASKS["muse"]), files, tmp_path)


def test_a_model_loads_with_part_of_it_on_disk(files, tmp_path):
    """The nearest that a CPU comes to a model spread over GPUs."""
    places = dict.fromkeys(("model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb"), "cpu")
    places |= {"model.layers.1": "disk", "lm_head": "disk"}
    checkpoint = Checkpoint(str(files["model"]))
    benchmark = copyright.load_benchmark(files["book"], perplexity_text=files["book"])
    whole, spread = (
        copyright.evaluate(net, checkpoint.tokenizer, benchmark, prefix_lengths=[5], max_new_tokens=4)
        for net in (checkpoint.load(), checkpoint.load(device_map=places, offload_folder=str(tmp_path)))
    )
    assert spread["continuations"] == whole["continuations"]
    assert spread["perplexity"] == pytest.approx(whole["perplexity"], rel=1e-5)


@pytest.mark.slow
def test_two_processes_count_each_row_once(files, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}".split()
    lines = {task: f"{line} --use_cpu" for task, line in TASKS.items()}
    commands = json.dumps([arguments(line, files, tmp_path / task) for task, line in lines.items()])
    fsdp = {"ACCELERATE_USE_FSDP": "true", "FSDP_CPU_RAM_EFFICIENT_LOADING": "true"}
    subprocess.run(
        [sys.executable, *launch, __file__, commands, tmp_path], check=True, timeout=300, env=os.environ | fsdp
    )

    with counting_rows() as alone:
        for task, line in lines.items():
            expected = run(line, files, tmp_path / "alone" / task)["results"]["model"]
            shared = json.loads((tmp_path / task / "results.json").read_text())["results"]["model"]
            assert numbers(shared) == pytest.approx(numbers(expected), rel=1e-4)
    shares = [json.loads((tmp_path / f"rows{rank}.json").read_text()) for rank in (0, 1)]
    assert all(shares) and sorted(shares[0] + shares[1]) == sorted(alone)


@contextmanager
def counting_rows():
    """Collects the tokens of every row that is scored or continued."""
    rows, score, generate = [], Scorer.__call__, generation.continue_batch
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Scorer, "__call__", lambda *a: rows.extend(text.ids for text in a[2]) or score(*a))
        patch.setattr(generation, "continue_batch", lambda *a: rows.extend(a[1]) or generate(*a))
        yield rows


if __name__ == "__main__":
    PartialState.destroy_process_group = lambda self: None  # one launch serves three commands
    with counting_rows() as own:
        for command in json.loads(sys.argv[1]):
            cli.main(command)
    Path(sys.argv[2], f"rows{os.environ['RANK']}.json").write_text(json.dumps(own))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()  # or its threads can abort the process as it exits
