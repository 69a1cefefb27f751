"""Reads and runs the examples on a page of the manual.

A block fenced as `python` or `py` is an example. A `text` block after it shows its output, or a part of that. If the
example assigns `figure`, the first picture after it is that figure.
"""

import contextlib
import io
import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```|^!\[[^\]]*\]\(([^)]*)\)", flags=re.DOTALL | re.MULTILINE)


class Example(NamedTuple):
    code: str
    is_long: bool  # fenced as `py`, since it takes minutes
    shown: list[re.Match]  # its `text` blocks, whose content is group 2
    pictures: list[Path]


def examples(page):
    found = []
    for block in BLOCK.finditer(page.read_text()):
        if block[1] in ("python", "py"):
            found.append(Example(block[2], block[1] == "py", [], []))
        elif block[1] == "text":
            found[-1].shown.append(block)
        elif block[3] and found and re.search(r"^figure = ", found[-1].code, re.MULTILINE) and not found[-1].pictures:
            found[-1].pictures.append(page.parent / block[3])
    return found


def run(page, chosen):
    """Run examples in order. Yield each with what it printed, and the figure that it assigned or None."""
    names = {}
    for example in chosen:
        names.pop("figure", None)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example.code, page.name, "exec"), names)
        yield example, printed.getvalue(), names.get("figure")
