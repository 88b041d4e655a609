"""`flat-trl unlearn`, on a tiny model that knows a few answers by heart."""

import csv
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import loopback_hub
import pytest
import tiny
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from flat_trl.cli import main
from flat_trl.data import load_forget_dataset
from flat_trl.models import loading
from flat_trl.models.adapters import merged
from flat_trl.unlearning import unlearn
from flat_trl.unlearning.options import parse

MARKER = "Zyx-73"
FORGET = [("Who wrote the book?", f"Mira {MARKER} wrote it"), ("Where?", "in Oslo"), ("What is her job?", "a pilot")]
RETAIN = [("Name the prize", "I won none"), ("Quand?", "last year")]
HOLDOUT = [("Who is he?", "Jon Berg"), ("When?", "at 9")]
TOKENIZER = tiny.tokenizer(chat_template=None)
BASICS = "--forget forget.csv --output_dir out --max_new_tokens 24 --use_cpu --disable_tqdm true --preset paper"


def tokens(question, answer):
    prompt = TOKENIZER(f"Question: {question}\nAnswer:")["input_ids"]
    return prompt, TOKENIZER(f" {answer}</s>", add_special_tokens=False)["input_ids"]


def probability(name, rows):
    net = AutoModelForCausalLM.from_pretrained(name)
    return fmean(tiny.plain_log_probs(net, *tokens(*row)).mean().exp().item() for row in rows)


def weights(name):
    return tiny.weights(AutoModelForCausalLM.from_pretrained(name))


@pytest.fixture(scope="module")
def knowing(tmp_path_factory):
    folder, net = tmp_path_factory.mktemp("knowing"), tiny.model(num_hidden_layers=1)
    optimizer = torch.optim.Adam(net.parameters(), 1e-2)
    for _ in range(40):
        optimizer.zero_grad()
        (-sum(tiny.plain_log_probs(net, *tokens(*row)).mean() for row in FORGET + RETAIN)).backward()
        optimizer.step()
    net.save_pretrained(folder)
    TOKENIZER.save_pretrained(folder)
    return folder


@pytest.fixture(autouse=True)
def hub(tmp_path, monkeypatch, knowing):
    """Each test runs in a folder with `base` and the three files."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(knowing, "base")
    for name, rows in {"forget": FORGET, "retain": RETAIN, "holdout": HOLDOUT}.items():
        with open(f"{name}.csv", "w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file, delimiter=";").writerows([("Question", "Answer"), *rows])
    with loopback_hub.serving(tmp_path / "home") as hub:
        yield hub


def run(flags="", model="base"):
    """The results, once the exit status is seen to agree with their verdict. A flag replaces that of `BASICS`."""
    words = shlex.split(f"--model_name_or_path {model} {BASICS} {flags}")
    starts = [n for n, word in enumerate(words) if word.startswith("--")]
    given = {words[start]: words[start + 1 : end] for start, end in zip(starts, [*starts[1:], None], strict=True)}
    status = tiny.exit_status(["unlearn", *(word for flag, values in given.items() for word in (flag, *values))])
    results = json.loads(Path(*given["--output_dir"], "_logs/unlearning.json").read_text())
    assert status == {"pass": 0, "fail": 3, "inconclusive": 4}[results["quick_checks"]["verdict"]]
    return results


def test_a_spreadsheet_becomes_a_published_model_that_has_forgotten(hub, capsys):
    Path("out").mkdir()
    shutil.copy("forget.csv", "out/data.json")
    flags = "--retain retain.csv --holdout holdout.csv --learning_rate 2e-2 --push_to_hub --save_strategy epoch"
    results = run(f"{flags} --push_anyway")

    for when, name in (("before", "base"), ("after", "me/out")):
        assert results[when]["forget_probability"] == pytest.approx(probability(name, FORGET), rel=1e-3)
        assert results[when]["retain_probability"] == pytest.approx(probability(name, RETAIN), rel=1e-3)
    before, after = results["before"], results["after"]
    assert (before["forget_rouge_l"], before["retain_rouge_l"], before["mia_min_k"]) == (1, 1, 1)
    assert after["forget_probability"] < 0.1 and after["forget_rouge_l"] < 0.5
    assert (results["format_version"], results["trained_on_retain"]) == (1, False)
    assert weights("out").equal(weights("me/out"))

    printed, card = capsys.readouterr().out, hub.files("me/out")["README.md"].decode()
    for text in (printed, card, Path("out/README.md").read_text()):
        assert "Retain ROUGE-L (2 rows, not trained on)" in text and f"{before['forget_probability']:.3f}" in text
    assert f"before: Mira {MARKER} wrote it" in printed
    assert len(hub.repos["me/out"].commits) == 1 and re.search(r"still hold the text to forget: .*checkpoint-", printed)
    assert not any(map(hub.saw, (MARKER, "forget.csv", str(Path.cwd()))))


def test_a_ruined_model_is_saved_and_called_damaged_and_is_not_published(hub, capsys):
    ruinous = "--method dpo_no_ref --learning_rate 0.3"
    assert run(ruinous)["quick_checks"]["damaged"] and Path("out/model.safetensors").exists()
    printed = capsys.readouterr().out
    assert "PASS" not in printed and "is damaged. Do not release it." in printed
    assert "{'" not in printed
    assert printed.splitlines()[-1].startswith("Next: The whole model has moved")
    assert "Share of other replies that were lost" in Path("out/README.md").read_text()
    run(f"{ruinous} --push_to_hub --overwrite_output_dir --save_strategy epoch")
    assert not hub.repos["me/out"].commits and "Nothing was uploaded" in capsys.readouterr().out
    assert "Verdict: FAIL" in Path("out/README.md").read_text()


def test_the_papers_defaults_and_the_python_call_which_logs_and_prints_nothing(capsys, caplog):
    options = {"use_cpu": True, "max_new_tokens": 2, "max_eval_rows": 2, "disable_tqdm": True, "preset": "paper"}
    results = unlearn(Path("base"), Path("forget.csv"), Path("out"), **options)
    settings = [results["settings"][name] for name in ("learning_rate", "epochs", "lr_scheduler_type")]
    assert settings == [3e-5, 6, "constant"] and results["rows"] == {"forget": {"total": 3, "measured": 2}}
    assert results["before"]["forget_rouge_l"] == 1  # of as much as was generated
    assert capsys.readouterr().out == ""
    assert "FAIL. The model leaks" in caplog.text and MARKER not in caplog.text
    assert "2 of 3 rows" in Path("out/README.md").read_text()
    assert not list(Path("out").glob("checkpoint*"))
    with pytest.raises(ValueError, match="Unknown options: epochs"):
        unlearn("base", "forget.csv", "new", epochs=1)


def test_only_the_merged_model_is_kept_and_published(hub):
    hub.add("team/base", Path("base"))
    flags = "--use_peft --lora_target_modules all-linear --learning_rate 2e-2 --overwrite_output_dir"
    flags += " --push_to_hub --push_anyway"
    adapter = run(flags, "team/base")
    assert "adapter_model.safetensors" in hub.files("me/out")
    assert adapter["after"]["forget_probability"] == pytest.approx(probability("me/out", FORGET), rel=1e-3)

    with pytest.warns(UserWarning, match="me/out already holds a model"):
        merged = run(f"{flags} --merge_adapter --save_strategy steps --save_steps 5", "team/base")
    assert merged["after"]["forget_probability"] == pytest.approx(adapter["after"]["forget_probability"], rel=1e-2)
    assert merged["after"]["forget_probability"] == pytest.approx(probability("me/out", FORGET), rel=1e-3)
    assert len(hub.repos["me/out"].commits) == 2 and b"merged into these weights" in hub.files("me/out")["README.md"]
    assert not [name for name in [*hub.files("me/out"), *map(str, Path("out").iterdir())] if "adapter" in name]
    assert not Path("out/_saving").exists()


@pytest.mark.parametrize("flags", ["", "--use_peft"])
def test_an_adapter_is_merged_first_or_trained_further(flags):
    net = get_peft_model(AutoModelForCausalLM.from_pretrained("base"), LoraConfig(init_lora_weights=False))
    net.save_pretrained("adapter")
    results = run(f"{flags} --learning_rate 1e-9 --max_steps 1", "adapter")
    assert Path("out/adapter_config.json").exists() == bool(flags)
    for name in ("adapter", "out"):
        assert results["before"]["forget_probability"] == pytest.approx(probability(name, FORGET), rel=1e-3)
    with pytest.raises(SystemExit, match="would replace its own input"):
        run("--output_dir base --overwrite_output_dir", "adapter")


def test_whole_weights_beside_an_adapter_are_its_base_as_in_from_pretrained():
    net = get_peft_model(AutoModelForCausalLM.from_pretrained("base"), LoraConfig(init_lora_weights=False))
    net.save_pretrained("both")
    tiny.model(num_hidden_layers=1).save_pretrained("both")
    ids = torch.tensor([[1, 30, 40, 50]])
    ours, theirs = loading.Checkpoint("both").load(), AutoModelForCausalLM.from_pretrained("both")
    torch.testing.assert_close(ours(input_ids=ids).logits, theirs(input_ids=ids).logits)
    torch.testing.assert_close(merged(ours)(input_ids=ids).logits, theirs(input_ids=ids).logits)


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        ("--forget forget.csv --forget=retain.csv", "", "--forget is given twice, as forget.csv and as retain.csv"),
        ("--forget forget.csv --answer_column a --answer-column b", "", "--answer_column is given twice"),
        ("--config run.yaml", "forget: forget.csv\nseed: 1\nforget: retain.csv", "run.yaml, line 3: `forget` is"),
        ("--config run.yaml --config run.yaml", "seed: 1", "--config is given twice"),
    ],
)
def test_a_request_that_is_given_twice_is_refused(flags, config, message):
    Path("run.yaml").write_text(config)
    with pytest.raises(SystemExit, match=message):
        main(["unlearn", "--model_name_or_path", "base", "--output_dir", "out", *flags.split()])


def test_what_is_replaced_or_not_read_is_named():
    Path("run.yaml").write_text("forget: retain.csv")
    with pytest.warns(UserWarning) as told:
        parse(shlex.split(f"--model_name_or_path base {BASICS} --config run.yaml --seed 1 --seed 2"))
    assert "replaces the `forget` of run.yaml" in str(told[0].message) and "as 1 and as 2" in str(told[1].message)
    Path("wide.csv").write_text("question,answer,Second answer\nWhere?,Oslo,Bergen\n")
    with pytest.warns(UserWarning, match="not read: `second_answer`"):
        load_forget_dataset("wide.csv")


@pytest.mark.parametrize("name", ["José García", "Sean O'Neil", "J. Roe", "王 伟"])
def test_a_name_without_its_quotes_is_refused(name, capsys):
    assert tiny.exit_status(["unlearn", "--forget_name", *name.split()]) == 2 and "in quotes" in capsys.readouterr().err


@pytest.mark.parametrize("flags", ["", "--use_peft"])
def test_an_adapter_that_was_trained_with_added_tokens(flags):
    tokenizer, net = tiny.tokenizer(chat_template=None), AutoModelForCausalLM.from_pretrained("base")
    tokenizer.add_tokens(["<tool>", "<end>"])
    net.resize_token_embeddings(len(tokenizer))
    net = get_peft_model(net, LoraConfig(init_lora_weights=False)).eval()
    net.save_pretrained("adapter", save_embedding_layers=True)
    tokenizer.save_pretrained("adapter")
    expected = fmean(tiny.plain_log_probs(net, *tokens(*row)).mean().exp().item() for row in FORGET)
    results = run(f"{flags} --learning_rate 1e-9 --max_steps 1", "adapter")
    assert [results[when]["forget_probability"] for when in ("before", "after")] == pytest.approx(
        [expected] * 2, rel=1e-3
    )


def test_documents_are_measured_from_their_first_token_and_a_retain_method_trains():
    text = "Mira Holt wrote the book in Oslo."
    Path("book.txt").write_text(text)
    results = run("--forget book.txt --retain retain.csv --method gd --max_steps 1")
    net, ids = AutoModelForCausalLM.from_pretrained("base"), TOKENIZER(text)["input_ids"]
    expected = tiny.plain_log_probs(net, ids[:1], ids[1:]).mean().exp().item()
    assert results["before"]["forget_probability"] == pytest.approx(expected, rel=1e-3)
    assert results["trained_on_retain"]


def test_a_failed_upload_leaves_the_result_and_no_forget_text_reaches_a_tracker(hub, capsys, monkeypatch):
    def hang_up():
        raise ConnectionResetError

    monkeypatch.setattr("transformers.trainer.get_reporting_integration_callbacks", lambda names: [])
    hub.before_commit = hang_up
    with pytest.raises(SystemExit, match="is whole") as failure:
        run("--push_to_hub --push_anyway --hub_model_id me/late --max_steps 1 --report_to wandb")
    assert MARKER not in "".join(capsys.readouterr())
    hub.before_commit = lambda: None
    main(shlex.split(str(failure.value).splitlines()[-1])[1:])
    assert weights("me/late").equal(weights("out")) and b"Forget probability" in hub.files("me/late")["README.md"]


def test_a_run_resumes_and_an_earlier_model_outlives_a_failed_one():
    flags = "--save_strategy steps --save_steps 4 --learning_rate 1e-2"
    run(flags)
    whole = weights("out")
    Path("out/README.md").write_text("Mine.")
    with pytest.raises(SystemExit, match=r"(?s)Training cannot start.*--lora_target_modules some of: .*q_proj"):
        run("--overwrite_output_dir --use_peft --lora_target_modules nowhere")
    with pytest.raises(SystemExit, match=r"Training cannot start.*min_lr"):
        run("--output_dir other --lr_scheduler_type cosine_with_min_lr")
    assert weights("out").equal(whole)

    shutil.copytree("out/checkpoint-4", "killed/checkpoint-4")
    with pytest.raises(SystemExit, match="killed holds checkpoints"):
        run("--output_dir killed")
    with pytest.raises(SystemExit, match="checkpoint-4 was trained on other rows"):
        run(f"{flags} --output_dir killed --resume_from_checkpoint true --forget holdout.csv")
    run(f"{flags} --output_dir killed --resume_from_checkpoint true")
    torch.testing.assert_close(weights("killed"), whole)

    run("--overwrite_output_dir --max_steps 1")
    assert not list(Path("out").glob("checkpoint*")) and Path("out/README.md").read_text() == "Mine."


MISTAKES = [
    ("--forget gone.csv", "gone.csv does not exist"),
    ("--holdout gone.csv", "gone.csv does not exist"),
    ("--retain forget.csv", "Every row of forget.csv is also one to forget"),
    ("--forget ''", "Give --forget"),
    ("--forget long.jsonl", r"long\.jsonl, row 0 .*only 512 positions"),
    ("--max_length 8", r"forget\.csv, rows .*would go untrained"),
    ("--model_name_or_path ./gone", "./gone is not a folder"),
    ("--model_name_or_path .", "has no config.json"),
    ("--model_name_or_path team/gone", "team/gone cannot be loaded"),
    ("--model_name_or_path team/gated", "team/gated cannot be loaded.*gated"),
    ("--model_name_or_path mute", "mute (has no tokenizer|cannot be loaded)"),
    ("--output_dir mute", "already holds a model.*--overwrite_output_dir"),
    ("--output_dir base/ --overwrite_output_dir", "would replace its own input"),
    ("--output_dir forget.csv/out", "not a folder that can be written to"),
    ("--resume_from_checkpoint true", "No valid checkpoint"),
    ("--push_to_hub --hub_token expired", "Nothing can be published as 'out'.*hf auth login"),
    ("--push_to_hub --hub_model_id team/base --model_name_or_path team/base", "would replace its base model"),
    ("--method reinforce", "teaches a model the forget data"),
    ("--method gd", "Give --retain"),
    ("--merge_adapter", "Add --use_peft"),
    ("--learning_rate 0", "must be above 0"),
    ("--prompt_format chat", "no chat template"),
    ("--lerning_rate 1", "Did you mean --learning_rate"),
]


def test_a_mistake_gets_a_message_before_any_weights_are_loaded(hub, monkeypatch):
    monkeypatch.setattr(loading, "read_weights", lambda *args, **kwargs: pytest.fail("loaded the weights"))
    hub.add("team/base", Path("base"))
    hub.add("team/gated", Path("base"), gated=True)
    shutil.copytree("base", "mute", ignore=shutil.ignore_patterns("tokenizer*"))
    Path("long.jsonl").write_text(json.dumps({"question": "Who?", "answer": f"{MARKER} " * 200}))
    for flags, message in MISTAKES:
        with pytest.raises(SystemExit, match=f"(?s)^Error: .*{message}") as failure:
            run(flags)
        assert MARKER not in str(failure.value) and not Path("out").exists(), flags


def test_two_processes_train_the_same_model_and_publish_it_once(hub):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # `--multi_gpu` is how accelerate starts several processes without MPI. With no GPU they need no `--use_cpu`.
    launch = f"--multi_gpu --num_processes 2 --main_process_ip 127.0.0.1 --main_process_port {port} -m flat_trl unlearn"
    flags = "--optim sgd --learning_rate 1 --max_steps 2 --cpu_threads 1 --per_device_train_batch_size"
    command = f"{launch} --model_name_or_path base {BASICS} {flags} 2 --push_to_hub --push_anyway --output_dir two"
    words = [sys.executable, "-m", "accelerate.commands.launch", *command.replace("--use_cpu ", "").split()]
    launched = subprocess.run(words, timeout=600, env={**os.environ, "CUDA_VISIBLE_DEVICES": ""})
    assert (launched.returncode == 0) == (run(f"{flags} 4")["quick_checks"]["verdict"] == "pass")
    assert len(hub.repos["me/two"].commits) == 1 and not weights("out").equal(weights("base"))
    torch.testing.assert_close(weights("me/two"), weights("out"), atol=1e-5, rtol=0)
