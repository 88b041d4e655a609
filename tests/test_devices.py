"""One global batch gives one update however it is split, and a killed run ends where an unbroken one does."""

import json
import os
import signal
import socket
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import devices_worker as worker
import pytest
import tiny
import torch
from accelerate.commands.config import load_config_from_file
from safetensors.torch import load_file

from flat_trl.errors import InputError

CONFIGS = Path(__file__).parents[1] / "examples" / "accelerate"
SHARED = [
    "ddp",
    "fsdp",
    pytest.param("zero3", marks=pytest.mark.skipif(not find_spec("deepspeed"), reason="needs deepspeed")),
]


def saved(folder):
    (file,) = Path(folder).glob("*.safetensors")
    return load_file(file)


def assert_same_weights(folder, expected):
    ours, theirs = saved(folder), saved(expected)
    assert ours.keys() >= theirs.keys()  # FSDP also saves a tied head
    rounding = 5e-5 if Path(expected).name == "auto" else 5e-6  # there a weight moves by up to 0.6
    torch.testing.assert_close({name: ours[name] for name in theirs}, theirs, atol=rounding, rtol=0)


def launch(config, root, *modes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    two = f"--num_processes 2 --mixed_precision no --main_process_ip 127.0.0.1 --main_process_port {port}".split()
    launcher = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", CONFIGS / f"{config}.yaml", *two]
    subprocess.run([*launcher, worker.__file__, root, *modes], check=True, timeout=900)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Every case as 1 x 8 and as 1 x 2 x 4 here, and as 2 x 4 under DDP, FSDP2 and ZeRO-3."""
    root = tmp_path_factory.mktemp("devices")
    tiny.saved_model(root / "base", chat_template=None)
    (root / "forget.jsonl").write_text("\n".join(map(json.dumps, worker.ROWS)))
    launch("ddp", root, "ddp", "fsdp")
    if find_spec("deepspeed"):
        launch("zero3", root, "zero3")
    for name, case in worker.CASES.items():
        for mode, split in (("one", (8, 1)), ("accumulated", (2, 4))):
            folder = root / mode / name
            torch.save(worker.finish(worker.build(folder, *split, **case)), folder / "values.pt")
    worker.command(root, root / "one" / "command", 8)
    return root


@pytest.mark.parametrize("mode", ["accumulated", *SHARED])
@pytest.mark.parametrize("case", worker.CASES)
@pytest.mark.slow
def test_any_split_gives_the_same_weights_logs_and_evaluation(runs, mode, case):
    assert_same_weights(runs / mode / case, runs / "one" / case)
    values, expected = (torch.load(runs / name / case / "values.pt") for name in (mode, "one"))
    assert values == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("mode", SHARED)
@pytest.mark.parametrize("case", worker.RESUMED)
@pytest.mark.slow
def test_several_processes_resume(runs, mode, case):
    assert_same_weights(runs / mode / f"{case} resumed", runs / "one" / case)


@pytest.mark.parametrize("mode", SHARED[1:])
@pytest.mark.slow
def test_a_sharded_run_is_merged_and_measured(runs, mode):
    assert_same_weights(runs / mode / "command", runs / "one" / "command")
    ours, theirs = (json.loads((runs / name / "command/_logs/unlearning.json").read_text()) for name in (mode, "one"))
    assert ours["after"] == pytest.approx(theirs["after"], rel=1e-4) and ours["after"] != ours["before"]


@pytest.mark.parametrize("file", sorted(CONFIGS.iterdir()), ids=lambda file: file.name)
def test_accelerate_reads_the_launch_configs(file):
    config = load_config_from_file(str(file))
    assert config.num_machines == 1 + file.stem.endswith("_nodes") and config.num_processes == 8 * config.num_machines


def test_the_short_last_batch_is_the_mean_of_its_own_rows(tmp_path):
    trainer = worker.build(
        tmp_path, 2, 4, train_sampling_strategy="sequential", max_grad_norm=0, lr_scheduler_type="constant"
    )
    rows, net = list(trainer.train_dataset), tiny.model()
    for batch in (rows[:8], rows[8:]):
        stepped = tiny.weights(net) - 0.1 * tiny.gradients(net, tiny.plain_loss(net, batch))
        torch.nn.utils.vector_to_parameters(stepped, net.parameters())
    trainer.train()
    torch.testing.assert_close(tiny.weights(trainer.model), tiny.weights(net), atol=1e-6, rtol=0)


KILLED = {
    "optim": "adamw_torch",
    "learning_rate": 1e-2,
    "num_train_epochs": 2,
    "disable_dropout": False,
    "kind": "gpt2",
}
SAVING = {"save_strategy": "steps", "save_steps": 2, "save_total_limit": 1}
# The file whose writing the kill interrupts, in which checkpoint, and the step that the run must go on from.
MOMENTS = [("optimizer.pt", 2, 0), ("optimizer.pt", 4, 2), ("trainer_state.json", 4, 2), ("rng_state.pth", 6, 4)]


def train_until_killed(folder, lora, file, step):
    """Runs in a forked child, which dies by SIGKILL with `file` half written."""
    trainer = worker.build(folder, 4, lora=lora, **KILLED, **SAVING)
    target = Path(folder, f"checkpoint-{step}", file)

    def die_once_written(frame, event, argument):
        if event == "return" and frame.f_code.co_name in ("save", "save_to_json") and target.exists():
            os.truncate(target, target.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(die_once_written)
    trainer.train()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_run_killed_in_a_save_ends_with_the_same_weights(tmp_path, recwarn):
    subprocess.run([sys.executable, __file__, tmp_path], check=True, timeout=600)
    for lora in (False, True):
        worker.finish(worker.build(tmp_path / f"whole {lora}", 4, lora=lora, **KILLED))
        for number, (_, step, last_whole) in enumerate(MOMENTS):
            folder = tmp_path / f"{lora} {number}"
            trainer = worker.build(folder, 4, lora=lora, **KILLED, **SAVING)
            with pytest.raises(InputError, match="not a whole checkpoint"):
                trainer.train(str(folder / f"checkpoint-{step}"))
            worker.finish(trainer, resume=True)
            assert trainer._initial_global_step == last_whole
            torch.testing.assert_close(saved(folder), saved(tmp_path / f"whole {lora}"), atol=0, rtol=0)
            assert [path.name for path in folder.glob("*checkpoint*")] == ["checkpoint-6"]
    assert any("starts from the beginning" in str(warning.message) for warning in recwarn)


if __name__ == "__main__":  # a fresh process, so that forking it is safe and the imports are paid for once
    for lora in (False, True):
        for number, (file, step, _) in enumerate(MOMENTS):
            if (child := os.fork()) == 0:
                train_until_killed(Path(sys.argv[1], f"{lora} {number}"), lora, file, step)
                os._exit(0)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
