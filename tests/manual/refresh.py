"""Runs pages of the manual and notebooks at full size, and writes their output and figures into them.

    python -m tests.manual.refresh docs/marriage.md notebooks/marriage.ipynb

On a page, a `text` block that is empty or out of date becomes the whole output of the example above it.
"""

import base64
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
from PIL import Image
from scipy.spatial import KDTree

from tests.manual import notebooks, outputs, pages


def compressed(png):
    """A picture in 256 colours, which takes a third of the space. The colours of large areas stay exact."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    colours, places, counts = np.unique(np.reshape(picture, (-1, 3)), axis=0, return_inverse=True, return_counts=True)
    spread = np.reshape(picture.quantize(96, Image.Quantize.MAXCOVERAGE).getpalette(), (-1, 3))[:96]
    palette = np.vstack([colours[np.argsort(-counts)[:160]], spread])
    nearest = KDTree(palette).query(colours)[1].astype(np.uint8)
    smaller = Image.frombytes("P", picture.size, nearest[places].tobytes())
    smaller.putpalette(palette.astype(np.uint8).tobytes())
    smaller.save(saved := io.BytesIO(), "png", optimize=True)
    return saved.getvalue()


def refresh_page(page):
    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        results = list(pages.run(page, pages.examples(page)))
    for example, printed, figure in reversed(results):  # so that the places of earlier blocks do not move
        for block in reversed(example.shown):
            if not outputs.is_excerpt(block[2], printed):
                lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
                text = text[: block.start(2)] + lines + text[block.end(2) :]
        for picture in example.pictures:
            figure.savefig(drawn := io.BytesIO(), dpi=90)
            picture.write_bytes(compressed(drawn.getvalue()))
    page.write_text(text)


def refresh_notebook(path):
    notebook = notebooks.run(path)
    for data in (output.get("data", {}) for cell in notebooks.code_cells(notebook) for output in cell.outputs):
        if "image/png" in data:
            data["image/png"] = base64.b64encode(compressed(base64.b64decode(data["image/png"]))).decode()
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
        "jaxmatch": {"code": notebooks.digest(notebook)},
    }
    nbformat.write(notebook, path)
    if notebooks.has_reduced_size(notebook):
        notebooks.reduced_record(path).write_text(notebooks.as_text(notebooks.run(path, reduced=True)))


if __name__ == "__main__":
    matplotlib.use("Agg")
    for path in (Path(name).resolve() for name in sys.argv[1:]):
        refresh_notebook(path) if path.suffix == ".ipynb" else refresh_page(path)
