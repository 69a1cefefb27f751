"""Rows of text cells in each output format. Every cell is escaped here, so that a label is never read as markup."""

from __future__ import annotations

import re
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # a row that starts with [ or * would be read as an option of the line break before it
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"(-?)(\d[\d,.]*(?:e[-+]\d+)?)(\**)")
_CONTROL = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\ud800-\\udfff\\ufffe\\uffff]")


@dataclass(frozen=True)
class Grid:
    """A header, and sections of rows with a rule between them. The first column holds labels."""

    header: list[str]
    sections: list[list[list[str]]]

    @property
    def rows(self) -> list[list[str]]:
        return [row for section in self.sections for row in section]


def number(value: float, digits: int) -> str:
    """Fixed decimals, or scientific notation where those would show zero or very many digits. NaN is blank."""
    if np.isnan(value):
        return ""
    return f"{value:.{digits}f}" if value == 0 or 10.0**-digits <= abs(value) < 1e10 else f"{value:.2e}"


def printable(text: str) -> str:
    r"""Return text on one line, with tabs and line ends as spaces and other control characters spelt out, as `\x1b`."""
    return _CONTROL.sub(lambda found: " " if found[0] in "\t\r\n" else ascii(found[0])[1:-1], text)


def escape_html(text: str) -> str:
    return escape(printable(text))


def escape_excel(text: str) -> str:
    """Write control characters, which XML cannot hold, in the form `_x000B_` that Excel turns back into them."""
    text = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
    return _CONTROL.sub(lambda found: found[0] if found[0] in "\t\n" else f"_x{ord(found[0]):04X}_", text)


def as_text(grid: Grid) -> str:
    grid = Grid([*map(printable, grid.header)], [[[*map(printable, row)] for row in rows] for rows in grid.sections])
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
    """A table of numbers, with whole numbers for counts and large values."""

    def cell(value: float, column: str) -> str:
        if column == "p_value":
            return "" if np.isnan(value) else f"{value:.4f}"
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 1e3 else number(value, 4)

    rows = [[_label(label), *map(cell, values, frame.columns)] for label, *values in frame.itertuples()]
    return as_text(Grid(["", *map(str, frame.columns)], [rows]))


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", escape(printable(text), quote=False))


def as_markdown(grid: Grid) -> str:
    header, *rows = ("| " + " | ".join(map(escape_markdown, row)) + " |" for row in [grid.header, *grid.rows])
    return "\n".join([header, "|:--|" + "--:|" * (len(grid.header) - 1), *rows])


def as_html(grid: Grid) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = "".join(f'<{tag} style="text-align:right">{escape_html(cell)}</{tag}>' for cell in row[1:])
        return f'<tr><th style="text-align:left">{escape_html(row[0])}</th>{cells}</tr>'

    bodies = ["<tbody>\n" + "\n".join(line(row, "td") for row in section) + "\n</tbody>" for section in grid.sections]
    return "\n".join(["<table>", f"<thead>{line(grid.header, 'th')}</thead>", *bodies, "</table>"])


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in printable(text))


def as_latex(grid: Grid, notes: list[str]) -> str:
    """A `tabular` with the rules of the booktabs package."""

    def value(cell: str) -> str:
        match = _NUMBER.fullmatch(cell)
        if not match:
            return escape_latex(cell)
        sign, digits, stars = match.groups()
        return ("$-$" if sign else "") + digits + (f"$^{{{stars}}}$" if stars else "")

    def line(row: list[str]) -> str:
        return " & ".join([escape_latex(row[0]), *map(value, row[1:])]) + r" \\"

    width = len(grid.header)
    blocks = "\n\\midrule\n".join(
        "\n".join(map(line, section)) for section in [[grid.header], *grid.sections] if section
    )
    footer = [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {escape_latex(note)}}} \\" for note in notes]
    opening = rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}"
    return "\n".join([opening, r"\toprule", blocks, r"\bottomrule", *footer, r"\end{tabular}"])
