"""Which files of a folder are the model, and their content without this machine's paths."""

import json
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..hub_names import looks_like_a_path
from .record import RECORD_FILE, Record

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase, ProcessorMixin

ADAPTER_CONFIG = "adapter_config.json"

_WEIGHTS = re.compile(r"(adapter_|pytorch_)?model(-\d{5}-of-\d{5})?\.(safetensors|bin)(\.index\.json)?")
_SETTINGS = re.compile(
    r"((adapter|generation|tokenizer|processor|preprocessor|video_preprocessor)_)?config\.json"
    r"|(tokenizer|special_tokens_map|added_tokens|chat_template)\.json|chat_template\.jinja"
    r"|additional_chat_templates/[^/]+\.jinja"
)
_NAMES_A_PLACE = re.compile(r"(^|_)(path|file|dir|folder)$")


def is_weights(name: str) -> bool:
    """Whether this is the name of a file of weights, or of their index."""
    return bool(_WEIGHTS.fullmatch(name))


def is_loaded(name: str) -> bool:
    """Whether `from_pretrained` reads a file of this name, so that an old one would mix with a new model."""
    return is_weights(name) or bool(_SETTINGS.fullmatch(name))


def saved_files(
    folder: Path, processing_class: "PreTrainedTokenizerBase | ProcessorMixin", adapters: Iterable[str]
) -> list[str]:
    """Name the files of the model that was just saved to `folder`: its `adapters` if it has any, else its weights."""
    names = [
        ("" if adapter == "default" else f"{adapter}/") + name
        for adapter in adapters
        for name in (ADAPTER_CONFIG, "adapter_model.safetensors")
    ] or ["config.json", "generation_config.json", *_weights(folder), *_code(folder)]
    # Only the tokenizer knows its files. A `vocab.txt` beside them may as well be the user's.
    with tempfile.TemporaryDirectory() as empty:
        processing_class.save_pretrained(empty)
        names += [path.relative_to(empty).as_posix() for path in Path(empty).rglob("*")]
    return sorted({name for name in names if (folder / name).is_file()})


def _weights(folder: Path) -> list[str]:
    single, index = folder / "model.safetensors", folder / "model.safetensors.index.json"
    if not index.exists() or (single.exists() and single.stat().st_mtime_ns > index.stat().st_mtime_ns):
        return [single.name]
    return [index.name, *json.loads(index.read_bytes())["weight_map"].values()]


def _code(folder: Path) -> Iterator[str]:
    """The modules of a model that brings its own code."""
    from transformers.dynamic_module_utils import get_relative_import_files

    config = folder / "config.json"
    classes = (json.loads(config.read_bytes()).get("auto_map") or {}).values() if config.exists() else ()
    for name in classes:
        if isinstance(name, str) and (module := folder / f"{name.rpartition('.')[0]}.py").is_file():
            yield from (
                Path(path).relative_to(folder).as_posix() for path in (module, *get_relative_import_files(module))
            )


def contents(folder: Path, record: Record) -> dict[str, Path | bytes]:
    """What to upload under each of the model's names."""
    if outside := [name for name in record.files if Path(name).anchor or ".." in Path(name).parts]:
        raise InputError(f"{folder / RECORD_FILE} names {outside[0]}, outside its folder. Save the model again.")
    missing = [name for name in record.files if not (folder / name).is_file()]
    if missing or not any(is_weights(Path(name).name) for name in record.files):
        raise InputError(
            f"The model in {folder} lacks {', '.join(missing) or 'its weights'}. Save it again; with FSDP, as a "
            "FULL_STATE_DICT."
        )
    return {
        name: _public_config(folder / name, record) if name.endswith("config.json") else folder / name
        for name in record.files
    }


def _public_config(path: Path, record: Record) -> bytes:
    try:
        config = json.loads(path.read_bytes(), object_hook=_without_paths)
    except ValueError:
        raise InputError(f"{path} is not valid JSON. Restore it, or save the model again.") from None
    if path.name == ADAPTER_CONFIG:
        # The record decides, since from another working folder `models/base` looks like a Hub name.
        config["base_model_name_or_path"] = record.base_model
    return json.dumps(config, indent=2).encode() + b"\n"


def _without_paths(values: dict[str, Any]) -> dict[str, Any]:
    def is_path(key: str, value: object) -> bool:
        if not (isinstance(value, str) and _NAMES_A_PLACE.search(key)):
            return False
        return key.endswith("name_or_path") or looks_like_a_path(value)

    return {key: value for key, value in values.items() if not is_path(key, value)}
