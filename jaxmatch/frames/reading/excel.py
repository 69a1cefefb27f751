"""A worksheet, split into cells."""

from __future__ import annotations

import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import ZipFile

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.reading import layout
from jaxmatch.frames.reading.archives import check_unpacked_size
from jaxmatch.frames.reading.cells import Cells, Row
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.limits import check_entries

_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_ERRORS = frozenset(("#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A"))
# An empty result is a real one only in a cell of the type "str", as for =IF(A1, "", 1).
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?:[^>]*><f[^>]*>[^<]*</f>|(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f><v(?: ?/|></v)>)</c>'
)
_CONTROL = re.compile("_x(00[01][0-9A-F])_")  # as Excel stores a carriage return and the like


class Range(NamedTuple):
    """A block of merged cells. Its columns and rows are counted from 1."""

    left: int
    top: int
    right: int
    bottom: int


def read_excel(file: Path, path: Path, options: ReadOptions) -> Cells:
    """Return the cells of a sheet of the workbook in `file`, which messages call `path`."""
    with ZipFile(file) as archive:  # zipfile reads no more of a part than the size that is declared here
        check_unpacked_size(path, sum(part.file_size for part in archive.infolist()))
    values, merged = _sheet_values(file, path, options.sheet)
    values = {line: row for line, row in values.items() if line >= (options.header or 1)}
    width = max(map(len, values.values()), default=0)
    check_entries({"rows": len(values), "columns": width}, f"Delete the cells of {path} that lie far from the table.")
    padded = ((line, [*map(_as_text, row), *[""] * (width - len(row))]) for line, row in values.items())
    rows = list(layout.filled_rows(padded))
    doubts: dict[str, None] = {}
    declared = [marker for markers in options.na_values.values() for marker in markers]
    if (gap := _gap_before_notes(rows)) is not None:
        table, aside = [(line, x[:gap]) for line, x in rows if any(x[:gap])], [x for x in rows if any(x[1][gap:])]
        names = layout.find_header(table[: layout.HEAD_ROWS], path, {}, options.header, declared).cells
        if all(cells[:gap] != names for _, cells in aside):  # otherwise they are columns with names of their own
            rows, (line, cells) = table, aside[0]
            doubts[
                f"In {path}, the cells to the right of the table were left out, such as "
                f"{next(filter(None, cells[gap:]))!r} in row {line}. If they are data, give their columns names."
            ] = None
    header = layout.find_header(rows[: layout.HEAD_ROWS], path, doubts, options.header, declared)
    header = _with_lower_rows(header, rows[: layout.HEAD_ROWS], merged)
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


def _gap_before_notes(rows: list[Row]) -> int | None:
    """Return the position of a blank column that has a table on its left, and cells in only a few rows on its right."""
    is_filled = [any(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    for gap in range(1, len(is_filled) - 1):
        if is_filled[gap - 1] and not is_filled[gap]:
            left, right = sum(any(x[:gap]) for _, x in rows), sum(any(x[gap:]) for _, x in rows)
            if 0 < right < left / 2:
                return gap
    return None


def _with_lower_rows(header: layout.Header, rows: list[Row], merged: list[Range]) -> layout.Header:
    """Return a header whose cells are merged downwards, with names such as `income 2019` made from all its rows."""
    top = header.last_line
    tall = [x for x in merged if x.top == top and x.left <= len(header.names) and header.names[x.left - 1]]
    tall = [x for x in tall if any(cells[x.left - 1] for line, cells in rows if line > x.bottom)]  # and not a side note
    bottom = max((x.bottom for x in tall), default=top)
    lower = [cells for line, cells in rows if top < line <= bottom]
    if not lower or dict(rows)[top] != header.cells:
        return header
    upper = list(header.cells)
    for x in (x for x in merged if x.top == top and x.right <= len(upper)):
        upper[x.left - 1 : x.right] = [upper[x.left - 1]] * (x.right - x.left + 1)
    names = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(upper, *lower, strict=True)]
    while not names[-1]:
        names.pop()
    return layout.Header(names, header.cells, bottom)


def _as_text(value: Any) -> str:
    if isinstance(value, str) and "_x00" in value:
        return _CONTROL.sub(lambda found: chr(int(found[1], 16)), value)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e21:
        return str(int(value))
    return "" if value is None or value in _ERRORS else str(value)


def _sheet_values(file: Path, path: Path, name: str | None) -> tuple[dict[int, list[Any]], list[Range]]:
    """Return the filled rows by their number, and the merged ranges. Cells merged down a column share their value."""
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
        ranges, uncomputed = _scan(sheets[name])
    if uncomputed:
        warn(
            f"In {path}, formulas such as that in cell {uncomputed} have no saved result, and were read as missing. "
            "Open the workbook in a spreadsheet program, and save it again."
        )
    merged = [Range(*openpyxl.utils.range_boundaries(text)) for text in ranges]
    last_line = max(rows, default=0)
    for column, top, _, bottom in merged:
        if column <= len(rows.get(top, ())):
            for line in (line for line in range(top + 1, min(bottom, last_line) + 1) if line in rows):
                rows[line] += [None] * (column - len(rows[line]))
                rows[line][column - 1] = rows[top][column - 1]
    return rows, merged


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


def _scan(sheet: Any) -> tuple[set[str], str]:
    """Return the merged ranges, such as `A2:A9`, and the first cell whose formula has no result, if there is one.

    openpyxl tells these only after loading every cell as an object.
    """
    found, uncomputed, end = set(), "", b""
    with sheet._get_source() as source:
        while piece := source.read(2**20):
            found.update(_MERGED.findall(end + piece))
            if not uncomputed and b"</f>" in piece and (formula := _UNCOMPUTED.search(end + piece)):
                uncomputed = formula[1].decode()
            end = piece[-1000:]
    return {text.decode() for text in found}, uncomputed
