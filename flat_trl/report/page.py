"""Fills a page's template. Every value is escaped, and the page may neither run a script nor fetch anything."""

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .. import __version__
from ..display import number
from ..outputs import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_page(path: Path, template: str, **values: Any) -> None:
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    pages.filters["number"] = number
    write_text(path, pages.get_template(template).render(version=__version__, **values), errors="replace")


def image(figure: "Figure") -> str:
    """A matplotlib figure as the `src` of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
