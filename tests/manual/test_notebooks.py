"""Each notebook is committed with the output that its code gives today. `tests.manual.refresh` renews that."""

import pytest

from tests.manual import notebooks, outputs

LONGEST = ("family", "placement")


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_was_run_after_its_last_edit_and_is_small(path):
    notebook = notebooks.read(path)
    assert notebook.metadata.get("jaxmatch") == {"code": notebooks.digest(notebook)}
    assert "simulated" in notebook.cells[0].source
    shown = notebooks.as_text(notebook)
    assert "[a figure]" in shown and "NOT CONVERGED" not in shown
    assert "[a warning]" not in shown  # which would name a folder on the author's machine
    assert path.stat().st_size < 200_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [pytest.param(x, id=x.stem, marks=[pytest.mark.optimised] * (x.stem in LONGEST)) for x in notebooks.NOTEBOOKS],
)
def test_the_notebook_gives_its_committed_output(path):
    committed = notebooks.read(path)
    reduced = notebooks.has_reduced_size(committed)
    shown = notebooks.reduced_record(path).read_text() if reduced else notebooks.as_text(committed)
    fresh = notebooks.run(path, reduced)
    assert "ConvergenceWarning" not in str(fresh.cells)
    printed = notebooks.as_text(fresh)
    assert outputs.is_same(shown, printed), outputs.difference(shown, printed)
