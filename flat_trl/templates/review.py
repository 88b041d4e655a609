"""Writes a file of templates for a person to read and edit, in TRL's preference format."""

from pathlib import Path

from ..data.file_options import FileOptions
from ..data.preview import preview
from ..outputs import check_rows_file, write_rows
from .options import TemplateOptions

_MARKS = ("document", "forget_name", "private_question")
_COLUMNS = ("prompt", "chosen", "rejected", *_MARKS, "tools", "chat_template_kwargs")


def write_for_review(
    source: str, out: str, reading: FileOptions, options: TemplateOptions, seed: int, overwrite: bool
) -> Path:
    """Write the rows of `source` with their templates to `out`, which appears whole or not at all."""
    path = Path(out).expanduser()
    inputs = [source, options.template_file]
    check_rows_file(path, inputs, overwrite)
    uses_model = options.template_model is not None or options.template_endpoint is not None
    progress = path.with_name(f"{path.name}.progress") if uses_model else None
    raw = reading.load(source)
    preview(raw)
    rows = options.apply(raw, seed, progress).to_list()
    check_rows_file(path, inputs, overwrite)  # hours may have passed
    write_rows(path, ({name: row[name] for name in _COLUMNS if row.get(name) is not None} for row in rows))
    if progress:
        progress.unlink(missing_ok=True)
    return path
