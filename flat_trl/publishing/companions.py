"""The original's files that transformers does not save again: its licence, and the vocabulary that llama.cpp reads."""

import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from huggingface_hub import ModelCard, snapshot_download

from ..hub_names import is_hub_name

_VOCABULARIES = ("tokenizer.model", "tokenizer.model.v3", "tokenizer.model.v7")
_LICENCES = tuple(
    name + suffix
    for name in ("LICENSE", "LICENCE", "LICENSE-MODEL", "NOTICE", "Notice", "USE_POLICY")
    for suffix in ("", ".txt", ".md")
)
_LICENCE_KEYS = ("license", "license_name", "license_link")


def is_companion(name: str) -> bool:
    return name in (*_VOCABULARIES, *_LICENCES)


class Companions:
    """Those of the `model` and of the `tokenizer`, each a folder or a Hub name.

    Attributes:
        licence: What the metadata of the model's card say of it.
    """

    def __init__(self, model: str, tokenizer: str, revision: str | None) -> None:
        found = _files(model, (*_LICENCES, "README.md"), revision)
        self.licence: dict[str, str] = {}
        with suppress(KeyError, ValueError, TypeError):  # it has no card, or one that is not well formed
            data = ModelCard(found.pop("README.md").read_text(encoding="utf-8"), ignore_metadata_errors=True).data
            self.licence = {key: value for key in _LICENCE_KEYS if isinstance(value := data.get(key), str)}
        self._files = found | _files(tokenizer, _VOCABULARIES, revision if tokenizer == model else None)

    def copy_to(self, folder: Path) -> list[str]:
        """Return the names of those that are there now."""
        names = [name for name, path in self._files.items() if may_replace(folder / name, path)]
        for name in names:
            with suppress(shutil.SameFileError):
                shutil.copyfile(self._files[name], folder / name)
        return names


def may_replace(old: Path, new: Path) -> bool:
    """Another licence in that place is the user's, and stays with a warning."""
    if is_users := old.name in _LICENCES and old.exists() and old.read_bytes() != new.read_bytes():
        warnings.warn(f"{old} is not the original model's. It stays, and is no part of the model.", stacklevel=2)
    return not is_users


def _files(place: str, names: tuple[str, ...], revision: str | None) -> dict[str, Path]:
    if is_hub_name(place) and not Path(place).is_dir():
        with suppress(Exception):  # no trouble with the Hub may keep a model from being saved
            patterns = [*names, "*config.json"]  # it warns if no file matches
            place = snapshot_download(place, revision=revision, allow_patterns=patterns)
    paths = Path(place).iterdir() if place and Path(place).is_dir() else ()
    return {path.name: path for path in paths if path.name in names and path.is_file()}
