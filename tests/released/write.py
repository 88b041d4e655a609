"""Wrote the files in this folder, but for the `auto_*` checkpoints. Run it in a checkout of commit 03a3365:

PYTHONPATH=.:tests python write.py FOLDER
"""

import contextlib
import importlib
import inspect
import io
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import loopback_hub
import tiny
from peft import LoraConfig

from flat_trl.cli import main

RUNS = {"paper": {}, "npo": {"method": "npo"}, "lora": {}}
TOFU = "tofu --model_name_or_path team/base --dataset_name sample --max_eval_rows 2 --max_new_tokens 3 --use_cpu"
COMPARE = f"compare {TOFU} --max_forget_rows 2 --max_retain_rows 2 --num_train_epochs 1 --output_dir comparison"
COMMANDS = ["unlearn", "audit", "templates", "push"]
COMMANDS += [f"{command} {task}" for command in ("evaluate", "compare") for task in ("tofu", "muse", "copyright")]
PUBLIC = {
    "flat_trl": "FLATTrainer",
    "flat_trl.config": "FLATConfig",
    "flat_trl.unlearning": "unlearn",
    "flat_trl.auditing": "audit",
    "flat_trl.data": "load_forget_dataset",
    "flat_trl.templates": "add_templates",
    "flat_trl.publishing": "push",
    "flat_trl.reinforced": "subtract_task_vector WhoIsHarryPotter",
    "flat_trl.evaluation.tofu": "load_benchmark evaluate summarize load_logs save_logs",
    "flat_trl.evaluation.muse": "load_benchmark evaluate summarize",
    "flat_trl.evaluation.copyright": "load_benchmark evaluate summarize",
    "flat_trl.evaluation.privacy": "evaluate summarize auc",
    "flat_trl.evaluation.modules": "path",
}


def trainer(name, folder, base, **settings):
    adapter = {"peft_config": LoraConfig(r=2, target_modules=["q_proj"])} if name == "lora" else {}
    settings = {"max_steps": 4, "per_device_train_batch_size": 2, "learning_rate": 1e-2, **RUNS[name], **settings}
    return tiny.trainer(folder, str(base), settings=settings, **adapter)


def flags(command, switch):
    with contextlib.redirect_stdout(io.StringIO()) as page, contextlib.suppress(SystemExit):
        main([*command.split(), switch])
    lines = (line for line in page.getvalue().splitlines() if line.startswith("  -"))
    return sorted({flag for line in lines for flag in re.findall(r"(?:^  |, )(--\w+)(?![\w-])", line)})


def write():
    tiny.saved_model("base", chat_template=None, hidden_size=8, num_hidden_layers=1, intermediate_size=8)
    for name in RUNS:
        own = trainer(name, name, "base", save_strategy="steps", save_steps=2)
        own.train()
        (final,) = Path(name, "checkpoint-4").glob("*.safetensors")
        final.rename(Path(name, "final.safetensors"))
        shutil.rmtree(Path(name, "checkpoint-4"))
        for pattern in ("README.md", "training_args.bin", "tokenizer*", "chat_template*"):
            for path in Path(name).rglob(pattern):
                path.unlink()
    with tempfile.TemporaryDirectory() as home, loopback_hub.serving(Path(home)) as hub:
        hub.add("team/base", Path("base"))
        main([*COMPARE.split(), "--methods", "flat", "--keep_models", "false"])
        main(f"evaluate {TOFU} --output_dir evaluation".split())
    Path("comparison/report.html").unlink()
    Path("forget.csv").write_text("question,answer\nWhere?,Oslo.\nWho wrote the book?,Mira Holt\n")
    main(["templates", "forget.csv", "templates.jsonl"])
    listed = {command: " ".join(flags(command, "--help")) for command in COMMANDS}
    Path("flags.json").write_text(json.dumps(listed, indent=1) + "\n")
    names = {
        f"{module}.{name}": " ".join(inspect.signature(getattr(importlib.import_module(module), name)).parameters)
        for module, own in PUBLIC.items()
        for name in own.split()
    }
    Path("names.json").write_text(json.dumps(names, indent=1) + "\n")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write()
