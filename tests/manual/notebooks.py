"""Runs a notebook, and describes its output as text that two runs can be compared by."""

import hashlib
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def read(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def has_reduced_size(notebook):
    return any("JAXMATCH_QUICK" in cell.source for cell in code_cells(notebook))


def reduced_record(path):
    """The file with a long notebook's output at the reduced size, at which CI runs it."""
    return Path(__file__).parent / "reduced" / f"{path.stem}.txt"


def digest(notebook):
    """Changes when the code does, so that a cell which was edited and not run again is found."""
    return hashlib.sha256("\n\n".join(cell.source for cell in code_cells(notebook)).encode()).hexdigest()[:16]


def run(path, reduced=False):
    """The notebook with fresh output. Progress bars are dropped, since they hold times."""
    notebook = read(path)
    environment = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "JAXMATCH_QUICK")}
    environment |= {"JAXMATCH_QUICK": "1"} if reduced else {}
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=3600, record_timing=False, coalesce_streams=True)
        client.execute(cwd=folder, env=environment)
    for cell in code_cells(notebook):
        cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr" or "Warning" in x.text]
    return notebook


def as_text(notebook):
    outputs = (output for cell in code_cells(notebook) for output in cell.outputs)
    return "".join(f"{_text(output).rstrip()}\n\n" for output in outputs)


def _text(output):
    if output.get("name") == "stderr":
        return "[a warning]"
    if "image/png" in output.get("data", ()):
        return "[a figure]"
    return output.text if "text" in output else output.data["text/plain"]
