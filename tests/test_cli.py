"""The `flat-trl` command itself, and the reading of options that its commands share."""

import errno
import io
import re
import subprocess
import sys
import warnings

import pytest
import yaml

from flat_trl import cli
from flat_trl.commands.help import help_page
from flat_trl.evaluation.tasks import TASKS

PAGES = [
    ["unlearn"],
    ["audit"],
    ["discover"],
    *([command, task] for command in ("evaluate", "compare") for task in TASKS),
]


@pytest.mark.parametrize("words", [["--help"], [], ["--version"], ["push", "--help"], *([*p, "--help"] for p in PAGES)])
def test_help_is_short_and_imports_nothing_heavy(words):
    done = subprocess.run([sys.executable, "-Ximporttime", "-m", "flat_trl", *words], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "flat-trl" in done.stdout and "flat_trl.cli" in imported
    assert not imported & {"torch", "transformers", "trl", "datasets", "numpy"}
    lines = done.stdout.splitlines()
    assert len(lines) <= 80 and max(map(len, lines)) <= 100


@pytest.mark.parametrize("words", PAGES, ids=" ".join)
def test_a_help_page_names_real_flags_with_their_true_defaults(words, monkeypatch, capsys):
    page = help_page(words, "")
    with pytest.raises(SystemExit, match="0"):
        cli.main([*words, "--help-all"])
    flags = re.compile(r"--\w+")
    assert set(flags.findall(page)) <= set(flags.findall(capsys.readouterr().out))

    parsed = []
    monkeypatch.setattr("flat_trl.commands.unlearn.Unlearning", lambda *groups: parsed.extend(groups) or sys.exit(0))
    monkeypatch.setattr("flat_trl.commands.audit.Audit", lambda *groups: parsed.extend(groups) or sys.exit(0))
    monkeypatch.setattr("flat_trl.commands.evaluate.evaluate", lambda _, *groups: parsed.extend(groups) or sys.exit(0))
    monkeypatch.setattr(
        "flat_trl.commands.compare.Comparison", lambda plan: parsed.extend(vars(plan).values()) or sys.exit(0)
    )
    monkeypatch.setattr("flat_trl.commands.discover.run", lambda *groups: parsed.extend(groups) or sys.exit(0))
    needs = {"unlearn": "--forget f --output_dir o", "audit": "--forget f --original o", "discover": "--forget f"}
    required = needs.get(words[0], "")
    with pytest.raises(SystemExit, match="0"):
        cli.main([*words, "--model_name_or_path", "m", "--use_cpu", *required.split()])
    values = {name: value for group in parsed for name, value in getattr(group, "__dict__", {}).items()}
    stated = re.findall(r"(?ms)^  --(\w+)(?:(?!^  --).)*?\(default:\s+(.*?)\)", page)
    assert stated and {name: yaml.safe_load(text) for name, text in stated} == {
        name: values[name] for name, _ in stated
    }


@pytest.mark.parametrize("words", [["forget"], ["unlearn", "--learning_rate", "fast"], ["push"]])
def test_a_wrong_command_or_value_gets_a_short_message(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(words)
    message = capsys.readouterr().err
    assert "error: " in message and len(message.splitlines()) < 8


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        ("forget: [", "cannot be read"),
        ("- forget", "must contain a YAML mapping"),
        ("num_train_epoch: 2", "num_train_epoch in the --config file. Did you mean --num_train_epochs"),
        ("learning_rate: [1]", "`learning_rate` must be a number"),
        ("lora_r: 1.5", "`lora_r` must be a whole number"),
        ("prompt_format: 7", "cannot be read"),
        ("divergence: l2", "Unknown divergence"),
        ("{model_name_or_path: m, forget: 2024, output_dir: o}", "--forget must be one name"),
        ("use_peft: true", "Give --model_name_or_path and --forget and --output_dir"),
    ],
)
def test_a_mistake_in_a_config_file_gets_a_message(tmp_path, content, message):
    if content:
        (tmp_path / "run.yaml").write_text(content)
    with pytest.raises(SystemExit, match=f"(?s)^Error: .*{message}"):
        cli.main(["unlearn", f"--config={tmp_path / 'run.yaml'}"])


def test_warnings_and_a_full_disk_are_told_without_source_code():
    def command():
        assert warnings.formatwarning("Mind.", UserWarning, __file__, 1) == "Warning: Mind.\n"
        raise OSError(errno.ENOSPC, "No space left on device")

    usual = warnings.formatwarning
    with pytest.raises(SystemExit, match=r"^Error: .*No space left"):
        cli.run(command)
    assert warnings.formatwarning is usual


def test_a_character_that_the_output_cannot_encode_is_escaped(monkeypatch):
    """As on Windows, where a redirected output has the system's code page."""
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    cli.run(lambda: print("Muñoz, \u7530\u4e2d", flush=True))
    assert written.getvalue().decode("cp1252").strip() == r"Muñoz, \u7530\u4e2d"
