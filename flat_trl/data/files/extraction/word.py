"""Reads a Word file: its body with tables and text boxes, then headers, footers, notes and comments."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import docx
from docx.oxml import parse_xml
from docx.oxml.ns import qn

from ....errors import InputError
from ...text_files import too_large
from ..records import tell

MAX_UNPACKED = 2**28

_BESIDE_THE_BODY = ("header", "footer", "footnotes", "endnotes", "comments")
_CHARACTERS = {qn("w:tab"): "\t", qn("w:br"): "\n", qn("w:cr"): "\n", qn("w:noBreakHyphen"): "-"}
_FALLBACK = "{http://schemas.openxmlformats.org/markup-compatibility/2006}Fallback"  # a text box, once more


def read(data: bytes, path: Path, encoding: str | None) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise too_large(path, MAX_UNPACKED)
        document = docx.Document(io.BytesIO(data))
        related = [(link.reltype.rpartition("/")[2], link) for link in document.part.rels.values()]
        others = [parse_xml(link.target_part.blob) for kind, link in related if kind in _BESIDE_THE_BODY]
    except InputError:
        raise
    except Exception:  # the archive, the package and the XML each raise their own
        raise InputError(f"{path} is no Word file, is damaged, or has a password. Save it again as .docx.") from None
    if any(kind in ("image", "oleObject", "package", "chart", "diagramData", "aFChunk") for kind, _ in related):
        tell([path], "pictures and embedded files are not read")
    if any(True for _ in document.element.iter(qn("w:delText"))):
        tell([path], "text that a tracked change deletes is not read. Reject that change to have it forgotten")
    blocks = [*_blocks(document.element), *dict.fromkeys(block for part in others for block in _blocks(part))]
    return "\n\n".join(blocks)


def _blocks(element: Any) -> Iterator[str]:
    """Each paragraph below `element`, and each table with a line for each row."""
    for child in element:
        if child.tag == qn("w:tbl"):
            rows = ("\t".join(" ".join(_blocks(cell)) for cell in _below(row, "w:tc")) for row in _below(child, "w:tr"))
            yield from filter(str.strip, ["\n".join(rows)])
        elif child.tag == qn("w:p"):
            yield from filter(None, ["".join(_characters(child)).strip()])
            yield from (block for box in _below(child, "w:txbxContent") for block in _blocks(box))
        else:
            yield from _blocks(child)


def _below(element: Any, tag: str) -> Iterator[Any]:
    """The outermost elements of that `tag`."""
    for child in element:
        if child.tag != _FALLBACK:
            yield from [child] if child.tag == qn(tag) else _below(child, tag)


def _characters(element: Any) -> Iterator[str]:
    for child in element:
        if child.tag in (qn("w:t"), qn("m:t")):
            yield child.text or ""
        elif child.tag in _CHARACTERS:
            yield _CHARACTERS[child.tag]
        elif child.tag not in (qn("w:pPr"), qn("w:txbxContent"), qn("w:moveFrom"), _FALLBACK):
            yield from _characters(child)
