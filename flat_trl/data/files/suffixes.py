"""The endings of the file names that are read."""

from pathlib import Path

JSON = (".json", ".jsonl", ".ndjson")
DELIMITED = (".csv", ".tsv", ".tab")
PARQUET = (".parquet", ".pq")
TEXT = (".txt", ".text", ".md", ".markdown", ".rst")
PDF = (".pdf",)
WORD = (".docx",)
HTML = (".html", ".htm", ".xhtml")
MAIL = (".eml", ".mbox")
EXTRACTED = (*PDF, *WORD, *HTML, *MAIL)
DOCUMENTS = (*TEXT, *EXTRACTED)
ROWS = (*JSON, *DELIMITED, *PARQUET, ".arrow", ".xlsx", ".xlsm")

_COMPRESSED = (".gz", ".bz2", ".xz")


def suffix_of(path: Path) -> str:
    """In lower case, and for a compressed file that of its content."""
    return (Path(path.stem) if path.suffix.lower() in _COMPRESSED else path).suffix.lower()
