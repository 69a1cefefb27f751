"""Every notebook runs at its reduced size, converges, and draws something."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
LONGEST = ("family", "placement")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [pytest.param(x, id=x.stem, marks=[pytest.mark.optimised] * (x.stem in LONGEST)) for x in NOTEBOOKS]
)
def test_the_notebook_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert "simulated" in notebook.cells[0].source
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"} | {"JAXMATCH_QUICK": "1"}
    NotebookClient(notebook, timeout=900).execute(cwd=tmp_path, env=environment)
    nbformat.write(notebook, tmp_path / path.name)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert "NOT CONVERGED" not in str(outputs) and "ConvergenceWarning" not in str(outputs)
