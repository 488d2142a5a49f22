"""Runs the notebooks. As a script, it also stores their new outputs."""

import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=600, kernel_name="python3", record_timing=False, coalesce_streams=True)
    return client.execute()


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_is_stored_with_its_pictures(path):
    if "import equinox" in path.read_text():
        pytest.importorskip("equinox")
    notebook = executed(path)
    assert pictures(notebook) == pictures(nbformat.read(path, as_version=4)) > 0
    assert not [output.text for output in outputs(notebook) if "Warning" in output.get("text", "")]


def worth_storing(outputs):
    """Progress bars are of no use once stored, and a page is megabytes."""
    for output in outputs:
        if "text" in output:
            output.text = output.text.rpartition("\r")[2]
        if output.get("text", "?").strip() and "<iframe" not in output.get("data", {}).get("text/html", ""):
            yield output


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else NOTEBOOKS:
        notebook = executed(path)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = list(worth_storing(cell.outputs))
        nbformat.write(notebook, path)
