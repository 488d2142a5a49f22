"""The page as one file, in a notebook's cell, or in the browser."""

import base64
import gzip
import html
import json
import re
import tempfile
import webbrowser
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from ..._common import in_notebook, require, warn
from ..record import Record
from ..storage import PathLike, replacing
from .contents import contents


def _source(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


def _filled(template: str, **parts: str) -> str:
    """In one pass, so that no part is itself searched for slots."""
    return re.sub(r"/\*\{(\w+)\}\*/", lambda slot: parts[slot[1]], _source(template))


def plotly_script() -> str:
    return require("plotly.offline", "The interactive page").get_plotlyjs()


def _page(fronts: Mapping[int | None, Record]) -> bytes:
    plotly = plotly_script()
    data = json.dumps(contents(fronts), separators=(",", ":")).replace("<", "\\u003c")
    scripts = "\n".join(map(_source, ("points.js", "chart.js", "panel.js", "page.js")))
    return _filled("page.html", style=_source("page.css"), plotly=plotly, data=data, script=scripts).encode()


def write(fronts: Mapping[int | None, Record], path: PathLike) -> None:
    page = _page(fronts)
    with replacing(path) as file:
        file.write(page)


def browse(fronts: Mapping[int | None, Record]) -> None:
    page = _page(fronts)
    if in_notebook():
        # A frame keeps each page apart from the others. It holds the page compressed, since the notebook stores it.
        loader = _filled("loader.html", page=base64.b64encode(gzip.compress(page, 6, mtime=0)).decode())
        output = {"text/html": _filled("frame.html", loader=html.escape(loader)), "text/plain": "<interactive front>"}
        require("IPython.display", "browse", "ipython").display(output, raw=True)
        return
    with tempfile.NamedTemporaryFile(prefix="jaxmoo-", suffix=".html", delete=False) as file:
        file.write(page)
    if not webbrowser.open(Path(file.name).as_uri()):
        warn(f"No browser could be opened. The page is in {file.name}.")
