"""Rows of text cells in each output format. Every cell is escaped here, so that a label is never read as markup."""

from __future__ import annotations

import re
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from jaxmatch.report.characters import CONTROL, printable
from jaxmatch.report.latex import Latex, escape_latex, plain

_NUMBER = re.compile(r"(\(?)(-?)(\d[\d,.]*)(?:e([-+]\d+))?(\)?)(\**)")


@dataclass(frozen=True)
class Grid:
    """A header, and sections of rows with a rule between them. The first column holds labels."""

    header: list[str]
    sections: list[list[list[str]]]

    @property
    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section]


def number(value: float, digits: int) -> str:
    """Format a number with fixed decimals, or in scientific notation if it is tiny or huge. NaN becomes blank."""
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 10.0**-digits <= abs(value) < 1e10 else f"{value:.2e}"


def one_line(text: str) -> str:
    return printable(plain(text))


def escape_html(text: str) -> str:
    return escape(one_line(text))


def escape_excel(text: str) -> str:
    """Write control characters, which XML cannot hold, in the form `_x000B_` that Excel turns back into them."""
    text = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", plain(text))
    return CONTROL.sub(lambda found: found[0] if found[0] in "\t\n" else f"_x{ord(found[0]):04X}_", text)


def as_text(grid: Grid) -> str:
    grid = Grid([*map(one_line, grid.header)], [[[*map(one_line, row)] for row in rows] for rows in grid.sections])
    widths = [max(map(len, column)) for column in zip(grid.header, *grid.rows, strict=True)]

    def line(row: list[str]) -> str:
        cells = [row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))]
        return "  ".join(cells).rstrip()

    rule = "-" * (sum(widths) + 2 * len(widths) - 2)
    blocks = ["\n".join(map(line, section)) for section in [[grid.header], *grid.sections] if section]
    return f"{rule}\n" + f"\n{rule}\n".join(blocks) + f"\n{rule}"


def _label(label: object) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def frame_as_text(frame: pd.DataFrame) -> str:
    """Return a table of numbers as aligned text, with no decimals for counts and large values."""

    def cell(value: float, column: str) -> str:
        if column == "p_value":
            return "" if np.isnan(value) else f"{value:.4f}"
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1e3 else number(value, 4)

    rows = [[_label(label), *map(cell, values, frame.columns)] for label, *values in frame.itertuples()]
    return as_text(Grid(["", *map(str, frame.columns)], [rows]))


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", escape(one_line(text), quote=False))


def as_markdown(grid: Grid) -> str:
    header, *rows = ("| " + " | ".join(map(escape_markdown, row)) + " |" for row in [grid.header, *grid.rows])
    return "\n".join([header, "|:--|" + "--:|" * (len(grid.header) - 1), *rows])


def as_html(grid: Grid, caption: str | None = None) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = "".join(f'<{tag} style="text-align:right">{escape_html(cell)}</{tag}>' for cell in row[1:])
        return f'<tr><th style="text-align:left">{escape_html(row[0])}</th>{cells}</tr>'

    bodies = ["<tbody>\n" + "\n".join(line(row, "td") for row in section) + "\n</tbody>" for section in grid.sections]
    title = [] if caption is None else [f"<caption>{escape_html(caption)}</caption>"]
    return "\n".join(["<table>", *title, f"<thead>{line(grid.header, 'th')}</thead>", *bodies, "</table>"])


def _latex_cell(cell: str) -> str:
    """Give a number a true minus sign, a power of ten in place of `e-07`, and raised stars."""
    match = None if isinstance(cell, Latex) else _NUMBER.fullmatch(cell)
    if not match:
        return escape_latex(cell)
    opening, sign, digits, power, closing, stars = match.groups()
    digits += rf"${{}}\times10^{{{int(power)}}}$" if power else ""
    return opening + ("$-$" if sign else "") + digits + closing + (f"$^{{{stars}}}$" if stars else "")


def as_latex(grid: Grid, notes: list[str]) -> str:
    """Return a `tabular` with the rules of the booktabs package, and notes that wrap at its width.

    The `tabular` is measured in a box, so that a document needs no further package for the notes.
    """

    def line(row: list[str]) -> str:
        ending = r" \\" if row[0] or row is grid.header else r" \\[0.4ex]"  # a gap after each row of standard errors
        return " & ".join([escape_latex(row[0]), *map(_latex_cell, row[1:])]) + ending

    blocks = "\n\\midrule\n".join(
        "\n".join(map(line, section)) for section in [[grid.header], *grid.sections] if section
    )
    opening = rf"\begin{{tabular}}{{l{'c' * (len(grid.header) - 1)}}}"
    tabular = [opening, r"\toprule", blocks, r"\bottomrule", r"\end{tabular}}%"]
    below = [r"\usebox0\par\smallskip", r"\footnotesize\raggedright", *(escape_latex(x) + r"\par" for x in notes)]
    return "\n".join([r"{\sbox0{%", *tabular, r"\begin{minipage}{\wd0}", *below, r"\end{minipage}}"])
