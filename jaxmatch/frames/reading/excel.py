"""A worksheet, split into cells."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.reading import layout
from jaxmatch.frames.reading.archives import check_unpacked_size
from jaxmatch.frames.reading.cells import Cells
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.limits import check_entries

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ERRORS = frozenset(("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A"))


def read_excel(file: Path, path: Path, options: ReadOptions) -> Cells:
    """Return the cells of a sheet of the workbook in `file`, which messages call `path`."""
    with ZipFile(file) as archive:  # zipfile reads no more of a part than the size that is declared here
        check_unpacked_size(path, sum(part.file_size for part in archive.infolist()))
    values = {
        line: row for line, row in _sheet_values(file, path, options.sheet).items() if line >= (options.header or 1)
    }
    width = max(map(len, values.values()), default=0)
    check_entries({"rows": len(values), "columns": width}, f"Delete the cells of {path} that lie far from the table.")
    padded = ((line, [*map(_as_text, row), *[""] * (width - len(row))]) for line, row in values.items())
    rows = list(layout.filled_rows(padded))
    doubts: dict[str, None] = {}
    declared = [marker for markers in options.na_values.values() for marker in markers]
    header = layout.find_header(rows[: layout.HEAD_ROWS], path, doubts, options.header, declared)
    body = [row for row in rows if row[0] > header.last_line]
    stored, long = defaultdict(set), defaultdict(list)
    for line, cells in body:
        for position, value in enumerate(values[line][: len(header.names)]):
            if isinstance(value, float) and not cells[position].lstrip("-").isdigit():
                stored[position].add(cells[position])
            if isinstance(value, int | float):
                long[position].append(1e15 <= value < 1e21)
    for position in (position for position, is_long in long.items() if all(is_long)):
        doubts[
            f"In {path}, column {header.names[position]!r} has numbers of more than 15 digits, which Excel rounds. If "
            "they are identifiers, some may have merged: export them again as text."
        ] = None
    return Cells(header.names, lambda: layout.body_batches(iter(body), header, path, doubts), None, doubts, stored)


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e21:
        return str(int(value))
    return "" if value is None or value in _ERRORS else str(value)


def _sheet_values(file: Path, path: Path, name: str | None) -> dict[int, list[Any]]:
    """Return the rows that hold anything, by their number. Cells that are merged down a column share their value."""
    import openpyxl

    with file.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no data
        record = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in record.worksheets}
        if name is not None:
            check_choice("sheet", name, sheets)
        visible = (
            [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"] if name is None else [name]
        )
        if not visible:
            raise InputError(f"{path} has no visible sheet of cells. Choose one with sheet=: {listing(sheets)}.")
        name, rows = visible[0], _filled_values(sheets[visible[0]])
        for other in visible[1:] if _is_notes(rows) else ():
            if not _is_notes(found := _filled_values(sheets[other])):
                warn(
                    f"The sheet {name!r} of {path} holds no table, so {other!r} was read. Choose a sheet with sheet= "
                    "in Python, or --sheet in a command."
                )
                name, rows = other, found
                break
        merged = _merged_ranges(sheets[name])
    last_line = max(rows, default=0)
    for column, top, _, bottom in map(openpyxl.utils.range_boundaries, merged):
        if column <= len(rows.get(top, ())):
            for line in (line for line in range(top + 1, min(bottom, last_line) + 1) if line in rows):
                rows[line] += [None] * (column - len(rows[line]))
                rows[line][column - 1] = rows[top][column - 1]
    return rows


def _filled_values(sheet: Any) -> dict[int, list[Any]]:
    sheet.reset_dimensions()  # some programs declare them wrongly
    rows = {}
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        row = list(cells)
        while row and row[-1] is None:
            row.pop()
        if row:
            rows[line] = row
    return rows


def _is_notes(rows: dict[int, list[Any]]) -> bool:
    """Return whether a sheet is empty, or has only lines of text."""
    return all(row.count(None) == len(row) - 1 and isinstance(row[-1], str) for row in rows.values())


def _merged_ranges(sheet: Any) -> set[str]:
    """Return ranges such as `A2:A9`. openpyxl lists them only after loading every cell as an object."""
    found, end = set(), b""
    with sheet._get_source() as source:
        while piece := source.read(2**20):
            found.update(_MERGED.findall(end + piece))
            end = piece[-100:]
    return {text.decode() for text in found}
