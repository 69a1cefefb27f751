"""A finished table, in the formats that papers are written in."""

from __future__ import annotations

import io
import os
import re
from dataclasses import dataclass
from pathlib import Path

from jaxmatch.errors import InputError, check_choice
from jaxmatch.report import grids
from jaxmatch.report.latex import escape_latex
from jaxmatch.report.writing import replacing


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `jm.compare` returns. It prints as text, and a notebook shows it as HTML."""

    _grid: grids.Grid
    _notes: list[str]
    _caption: str | None = None
    _label: str | None = None

    def __post_init__(self) -> None:
        if self._label is None:
            return
        if self._caption is None:
            raise InputError("label needs a caption, since LaTeX numbers only the tables that have one. Add caption=.")
        if not (isinstance(self._label, str) and re.fullmatch(r"[\w:./+ -]+", self._label)):
            raise InputError(f'label={self._label!r} cannot be a key in LaTeX. Use one such as "tab:wages".')

    @property
    def _title(self) -> list[str]:
        return [] if self._caption is None else [self._caption]

    def to_text(self) -> str:
        """Aligned plain text."""
        above, below = (map(grids.one_line, texts) for texts in (self._title, self._notes))
        return "\n".join([*above, grids.as_text(self._grid), *below])

    def to_markdown(self) -> str:
        """A pipe table."""
        title = [f"**{grids.escape_markdown(text).strip()}**" for text in self._title]
        return "\n\n".join([*title, grids.as_markdown(self._grid), *map(grids.escape_markdown, self._notes)])

    def to_html(self) -> str:
        """An HTML fragment."""
        notes = [f"<p>{grids.escape_html(note)}</p>" for note in self._notes]
        return "\n".join([grids.as_html(self._grid, self._caption), *notes])

    def to_latex(self) -> str:
        """A `tabular` with its notes, within a `table` if there is a caption. It needs the booktabs package."""
        body = grids.as_latex(self._grid, self._notes)
        if self._caption is None:
            return body
        caption = rf"\caption{{{escape_latex(self._caption)}}}"
        label = [] if self._label is None else [rf"\label{{{self._label}}}"]
        return "\n".join([r"\begin{table}[htbp]", r"\centering", caption, *label, r"\smallskip", body, r"\end{table}"])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the suffix names: `.txt`, `.md`, `.html`, `.tex` or `.xlsx`."""
        path = Path(path)
        texts = {".txt": self.to_text, ".md": self.to_markdown, ".html": self.to_html, ".tex": self.to_latex}
        suffix = path.suffix.lower()
        check_choice("The file's suffix", suffix, [*texts, ".xlsx"])
        with replacing(path) as stream:
            stream.write(f"{texts[suffix]()}\n".encode() if suffix in texts else self._workbook())

    def _workbook(self) -> bytes:
        from openpyxl import Workbook

        record, content = Workbook(), io.BytesIO()
        above, below = ([[text] for text in texts] for texts in (self._title, self._notes))
        for i, row in enumerate([*above, self._grid.header, *self._grid.rows, *below], 1):
            for j, text in enumerate(row, 1):
                cell = record.active.cell(i, j, grids.escape_excel(text))
                cell.data_type = "s"  # or a label that starts with = would become a formula
        record.save(content)
        return content.getvalue()
