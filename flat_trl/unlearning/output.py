"""The output folder. An earlier model stays in it until the new one is whole."""

import re
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from ..outputs import LOGS_FOLDER, MODEL_FILES, check_output_folder, holds_a_model
from ..publishing.companions import may_replace
from ..publishing.files import is_loaded
from ..publishing.folder import write_card
from ..publishing.record import Record
from ..report.certificate import CERTIFICATE


class Output:
    """The places in an output folder."""

    def __init__(self, folder: str) -> None:
        self.folder = Path(folder)
        self.staging = self.folder / "_saving"
        self.results = self.folder / LOGS_FOLDER / "unlearning.json"
        self.certificate = self.folder / LOGS_FOLDER / CERTIFICATE
        self.template_progress = self.folder / LOGS_FOLDER / "templates.progress.jsonl"

    def check(self, overwrite: bool, resuming: bool) -> None:
        """Refuse a folder that cannot be written to, or in which this run would replace another's work unasked."""
        protected = () if overwrite else MODEL_FILES
        check_output_folder(self.folder, protected, "a model", "add --overwrite_output_dir to replace it")
        if self.checkpoints() and not (overwrite or resuming):
            raise InputError(
                f"{self.folder} holds checkpoints. Choose another --output_dir, or add --overwrite_output_dir to "
                "delete them, or --resume_from_checkpoint true to continue."
            )

    def refuse_overwriting(self, models: Iterable[str | None]) -> None:
        """Refuse, whatever the flags, to write over the model that is being unlearned."""
        written = [path.resolve() for path in (self.staging, *self.checkpoints())]
        for model in (Path(name).expanduser().resolve() for name in models if name):
            if model.exists() and (model == self.folder.resolve() or any(map(model.is_relative_to, written))):
                raise InputError(f"The run would replace its own input, {model}. Choose another --output_dir.")

    def delete_checkpoints(self) -> None:
        """Delete an earlier run's checkpoints, which a later resume would mistake for this run's."""
        for checkpoint in self.checkpoints():
            shutil.rmtree(checkpoint)

    def install(self, saved: Path) -> None:
        """Move the model in `saved` into the folder, in place of an earlier one, and clear the staging folder."""
        record = Record.load(saved)
        if holds_a_model(self.folder):
            listed = getattr(Record.find(self.folder), "files", [])
            for path in [*self.folder.iterdir(), *self.folder.glob("additional_chat_templates/*")]:
                name = path.relative_to(self.folder).as_posix()
                if path.is_file() and (is_loaded(name) or name in listed):
                    path.unlink()
        for stale in (self.results, self.certificate):
            stale.unlink(missing_ok=True)
        record.files = [name for name in record.files if may_replace(self.folder / name, saved / name)]
        for name in record.files:
            (self.folder / name).parent.mkdir(exist_ok=True)
            (saved / name).replace(self.folder / name)
        write_card(self.folder, replace(record, readme_sha256=None))
        shutil.rmtree(self.staging)  # with a merged model's adapter, which would let anyone undo the merge

    def checkpoints(self) -> list[Path]:
        found = self.folder.glob("checkpoint-*")
        return [path for path in found if re.fullmatch(r"checkpoint-\d+", path.name) and path.is_dir()]
