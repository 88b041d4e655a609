"""The package as it is installed."""

import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import tiny

ROOT = Path(__file__).parents[1]


def test_the_unexported_trl_names_are_still_there():
    """If this fails, TRL moved a name: update flat_trl/_trl.py."""
    module = importlib.import_module("flat_trl._trl")
    assert all(callable(getattr(module, name)) for name in module.__all__)


def test_light_imports_leave_torch_alone():
    code = "import sys, flat_trl.templates, flat_trl.evaluation.tofu; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_wheel_unlearns_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "flat_trl", tmp_path / "source" / "flat_trl")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path / "source")
    subprocess.run([sys.executable, "-m", "build", "-nw", "-o", tmp_path, tmp_path / "source"], check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site" / "flat_trl" / "py.typed").exists()

    code = (
        "import flat_trl, runpy; assert '/site/' in flat_trl.__file__.replace(chr(92), '/'), flat_trl.__file__; "
        f"runpy.run_path({str(ROOT / 'examples' / 'tofu.py')!r}, run_name='__main__')"
    )
    flags = ["--model_name_or_path", tiny.saved_model(tmp_path / "model"), "--max_eval_rows=1", "--run_checks=false"]
    flags += ["--max_steps=2", "--anchor_samples=8"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", code, *flags], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "outputs" / "tofu" / "model.safetensors").exists()
