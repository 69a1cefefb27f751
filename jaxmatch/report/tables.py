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
    """A table of estimates, as `jm.compare` returns it. It prints as text, and a notebook shows it as HTML.

    Examples:
        >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
        >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
        >>> isinstance(table, jm.Table)
        True
        >>> table
        -------------
                Women
        -------------
        wage    2.500
              (0.100)
        -------------
        Standard errors in parentheses.
    """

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
        """Return the table as plain text with aligned columns, which is what `print` shows.

        Returns:
            The caption, the table and the notes, as one string.

        Examples:
            >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
            >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
            >>> print(table.to_text())
            -------------
                    Women
            -------------
            wage    2.500
                  (0.100)
            -------------
            Standard errors in parentheses.
        """
        above, below = (map(grids.one_line, texts) for texts in (self._title, self._notes))
        return "\n".join([*above, grids.as_text(self._grid), *below])

    def to_markdown(self) -> str:
        """Return the table as Markdown.

        Returns:
            The caption, a pipe table and the notes, as one string with blank lines between them.

        Examples:
            >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
            >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
            >>> print(table.to_markdown())
            |  | Women |
            |:--|--:|
            | wage | 2.500 |
            |  | (0.100) |
            <BLANKLINE>
            Standard errors in parentheses.
        """
        title = [f"**{grids.escape_markdown(text).strip()}**" for text in self._title]
        return "\n\n".join([*title, grids.as_markdown(self._grid), *map(grids.escape_markdown, self._notes)])

    def to_html(self) -> str:
        """Return the table as a fragment of HTML, to place in a page.

        Returns:
            A `<table>` element followed by a paragraph for each note, as one string.

        Examples:
            >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
            >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
            >>> print(table.to_html())
            <table>
            ...
            </table>
            <p>Standard errors in parentheses.</p>
        """
        notes = [f"<p>{grids.escape_html(note)}</p>" for note in self._notes]
        return "\n".join([grids.as_html(self._grid, self._caption), *notes])

    def to_latex(self) -> str:
        r"""Return the table as LaTeX, for a document that loads the booktabs package.

        Returns:
            A `tabular` with its notes, as one string. If the table has a caption, they are inside a `table`
            environment.

        Examples:
            >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
            >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
            >>> print(*table.to_latex().splitlines()[1:9], sep="\n")
            \begin{tabular}{lc}
            \toprule
             & Women \\
            \midrule
            wage & 2.500 \\
             & (0.100) \\[0.4ex]
            \bottomrule
            \end{tabular}}%
        """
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
        """Write the table to a file, in the format that the file's suffix names.

        Args:
            path: The file, whose suffix is `.txt`, `.md`, `.html`, `.tex` or `.xlsx`. An existing file is replaced.

        Examples:
            >>> from pathlib import Path
            >>> wage = jm.published({"wage": 2.5}, std_errors={"wage": 0.1})
            >>> table = jm.compare({"Women": wage}, stars=False, rows={"Covariance": None})
            >>> table.save("wages.md")
            >>> Path("wages.md").read_text().splitlines()[2]
            '| wage | 2.500 |'
        """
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
