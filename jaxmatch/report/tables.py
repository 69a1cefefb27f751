"""A finished table, in the formats that papers are written in."""

from __future__ import annotations

import io
import os
from dataclasses import dataclass
from pathlib import Path

from jaxmatch.errors import check_choice
from jaxmatch.report import grids
from jaxmatch.report.writing import replacing


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """What `jm.compare` returns. It prints as text, and a notebook shows it as HTML."""

    _grid: grids.Grid
    _notes: list[str]

    def to_text(self) -> str:
        """Aligned plain text."""
        return "\n".join([grids.as_text(self._grid), *map(grids.printable, self._notes)])

    def to_markdown(self) -> str:
        """A pipe table."""
        return "\n\n".join([grids.as_markdown(self._grid), *map(grids.escape_markdown, self._notes)])

    def to_html(self) -> str:
        """An HTML fragment."""
        return "\n".join([grids.as_html(self._grid), *(f"<p>{grids.escape_html(note)}</p>" for note in self._notes)])

    def to_latex(self) -> str:
        """A `tabular`, which needs the booktabs package."""
        return grids.as_latex(self._grid, self._notes)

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
        for i, row in enumerate([self._grid.header, *self._grid.rows, *([note] for note in self._notes)], 1):
            for j, text in enumerate(row, 1):
                cell = record.active.cell(i, j, grids.escape_excel(text))
                cell.data_type = "s"  # or a label that starts with = would become a formula
        record.save(content)
        return content.getvalue()
