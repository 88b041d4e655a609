"""Which checkpoint a run may resume: one that is whole, and that was trained on the same request."""

import hashlib
import json
import os
import re
import warnings
from pathlib import Path

from datasets import Dataset

from ..errors import InputError
from ..outputs import read_versioned, write_versioned

_REQUEST_FILE, _REQUEST_VERSION = "request.json", 1


def marker(checkpoint: Path) -> Path:
    """The file that exists from before a checkpoint's first byte is written until after its last."""
    return checkpoint.with_name(f".{checkpoint.name}.incomplete")


def is_whole(checkpoint: Path) -> bool:
    try:
        json.loads((checkpoint / "trainer_state.json").read_bytes())
    except (OSError, ValueError):
        return False
    return not marker(checkpoint).exists()


def to_resume(choice: str | os.PathLike[str] | bool | None, output_dir: str) -> Path | None:
    """The checkpoint that `resume_from_checkpoint=choice` means, or `None` to start from the beginning."""
    if isinstance(choice, str) and choice.lower() in ("true", "false") and not os.path.isdir(choice):
        choice = choice.lower() == "true"  # as a command line gives it
    if not choice:
        return None
    if choice is not True:
        if not is_whole(Path(choice)):
            raise InputError(
                f"{choice} is not a whole checkpoint. Check the path, or set `resume_from_checkpoint` to true for the "
                "last whole one."
            )
        return Path(choice)

    folder = Path(output_dir)
    found = [path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)]
    whole = [path for path in found if is_whole(path)]
    if whole:
        return max(whole, key=lambda path: int(path.name.split("-")[1]))
    if not found and not any(folder.glob(marker(Path("checkpoint-*")).name)):
        raise InputError(f"No valid checkpoint found in {folder}. Leave out `resume_from_checkpoint` to start anew.")
    warnings.warn(f"No checkpoint in {folder} is whole, so training starts from the beginning.", stacklevel=3)
    return None


def save_request(checkpoint: Path, rows: Dataset) -> None:
    """Store a hash of the tokenized forget `rows`."""
    write_versioned(checkpoint / _REQUEST_FILE, _REQUEST_VERSION, {"sha256": _digest(rows)})


def check_request(checkpoint: Path, rows: Dataset) -> None:
    """Refuse other rows than the checkpoint's: its steps would count for rows that it never trained on."""
    path = checkpoint / _REQUEST_FILE  # a stream's checkpoint has none, and nor has an earlier release's
    if path.exists() and read_versioned(path, _REQUEST_VERSION, "Start anew.").get("sha256") != _digest(rows):
        raise InputError(
            f"{checkpoint} was trained on other rows to forget, or in another prompt format. Resume it with its own "
            "request, or leave out `resume_from_checkpoint` to start anew."
        )


def _digest(rows: Dataset) -> str:
    digest = hashlib.sha256()
    for row in rows:
        digest.update(json.dumps([list(row["prompt_ids"]), list(row["rejected_ids"])]).encode())
    return digest.hexdigest()
