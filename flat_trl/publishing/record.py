"""What a saved model's folder says about itself: which of its files are the model, and the facts for its card."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..outputs import read_versioned, write_versioned

RECORD_FILE = "_card.json"
FORMAT_VERSION = 2


@dataclass
class Record:
    """Everything that may be published about a model. It holds nothing of the data.

    Attributes:
        method: The key of the unlearning method.
        settings: Those of training.
        base_model: The original's Hub name. `None` if it came from a folder.
        kind: `"model"`, `"adapter"`, or `"merged"` for a model with the adapter merged in.
        model_name, dataset_name, tags: As the user passed them.
        unfinished_step: The step of a checkpoint, if training went on after it.
        pushed_checkpoints: Whether the run uploaded its checkpoints, as releases with format 1 could.
        verdict: That of the checks on these weights, or `None` if there were none.
        licence: The keys of the original's card that name its licence.
        results: A label, the value before and the value after, for each measure.
        files: The files that make up the model. No other is uploaded.
        readme_sha256: Tells the card that we wrote from a README of the user's.
        version: The flat-trl that trained the model.
    """

    method: str
    settings: dict[str, Any]
    base_model: str | None
    kind: str
    model_name: str | None = None
    dataset_name: str | None = None
    tags: list[str] = field(default_factory=list)
    unfinished_step: int | None = None
    pushed_checkpoints: bool = False
    verdict: str | None = None
    licence: dict[str, str] = field(default_factory=dict)
    results: list[tuple[str, float | None, float | None]] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    readme_sha256: str | None = None
    version: str = __version__

    def save(self, folder: Path) -> None:
        write_versioned(folder / RECORD_FILE, FORMAT_VERSION, asdict(self))

    @classmethod
    def load(cls, folder: Path) -> "Record":
        path = folder / RECORD_FILE
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give the --output_dir of a finished run.")
        if not path.is_file():
            raise InputError(
                f"{folder} has no {RECORD_FILE}, which names the files of a model that flat-trl saved. Give the "
                "--output_dir of a finished run."
            )
        hint = "Restore it, or save the model again."
        values = read_versioned(path, FORMAT_VERSION, hint)
        del values["format_version"]
        try:
            return cls(**values)
        except TypeError:
            raise InputError(f"{path} is damaged. {hint}") from None

    @classmethod
    def find(cls, folder: Path) -> "Record | None":
        """The folder's record, if it has one that can be read."""
        try:
            return cls.load(folder)
        except InputError:
            return None
