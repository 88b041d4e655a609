"""Uploads while training goes on."""

import os
import shutil
import tempfile
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from huggingface_hub import CommitInfo

from .hub import Destination, Files

_QUEUE = ThreadPoolExecutor(max_workers=1)  # one at a time, or an earlier model could land on top of a later one


def start_upload(
    destination: Destination, files: Files, message: str, output_dir: Path, advice: str, also_in: str | None = None
) -> Future[CommitInfo]:
    """Queue a commit. If it fails, a warning gives the cause and `advice`, since few callers ask the future."""
    # The checkpoint may be renamed or rotated away meanwhile. Links keep its files, and cost no space.
    held = Path(tempfile.mkdtemp(prefix="_upload-", dir=output_dir))
    kept = {name: _hold(file, held / name) if isinstance(file, Path) else file for name, file in files.items()}

    def upload() -> CommitInfo:
        try:
            return destination.commit(kept, message, also_in)
        except Exception as error:
            warnings.warn(f"The upload {message!r} failed: {error}\n{advice}", stacklevel=1)
            raise
        finally:
            shutil.rmtree(held, ignore_errors=True)

    return _QUEUE.submit(upload)


def _hold(file: Path, link: Path) -> Path:
    link.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(file, link)
    except OSError:  # a file system without links
        shutil.copyfile(file, link)
    return link
