"""Where the table lies among a file's rows: below any title, and above any notes."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxmatch.errors import InputError
from jaxmatch.frames.reading.cells import MISSING_AMONG_NUMBERS, PERHAPS_MISSING, Batch, Row

HEAD_ROWS = 50  # the rows in which the header is looked for
MOST_FOOTER_ROWS = 20
_BATCH_CELLS = 200_000
_NUMBER = re.compile(r"[-+\u2212($€£]*[.,]?\d[\d.,' \u00a0\u202f]*(?:[eE][-+]?\d+)?[%)€]?")
_MISSING = re.compile(f"{MISSING_AMONG_NUMBERS}|{PERHAPS_MISSING}")
_NOTE = re.compile(
    r"(?:(?:data )?sources?|(?:foot)?notes?|quellen?|fuente|fonte|bron|notas?|anmerkung\w*)\s*[:.]|[*#†]+\s*[^\W\d]"
    r"|©|```|\(\d+ rows?",
    re.IGNORECASE,
)
_HEADER_REMEDY = "give the line of the column names: header= in Python, --header in a command."


class Header(NamedTuple):
    """A table's column names, and the place where its rows start."""

    names: list[str]  # up to the last that is not empty
    cells: list[str]  # as they stand in the file
    last_line: int  # the body starts after this line


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in some style. This is for finding the table, not for reading it."""
    return bool(_NUMBER.fullmatch(cell))


def filled_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that are not blank, without the spaces around their cells."""
    for line, cells in rows:
        if any(stripped := list(map(str.strip, cells))):
            yield line, stripped


def find_header(
    rows: list[Row],
    path: Path,
    doubts: dict[str, None],
    line: int | None = None,
    declared_missing: Collection[str] = (),
    delimiter: str | None = None,
    raw_lines: dict[int, str] | None = None,
) -> Header:
    """Return the header among a file's first filled rows.

    Args:
        rows: The first `HEAD_ROWS` rows that are not blank, from `line` on if that is given.
        path: The file, for messages.
        doubts: Where warnings are added.
        line: The line of the column names, if the user gave it.
        declared_missing: The words that the user declared to be missing values.
        delimiter: That of a text file.
        raw_lines: The lines of a text file by their number, in which quotes and spaces can still be seen.
    """
    if len(rows) < 2:
        below = "" if line is None else f" below line {line}"
        raise InputError(f"{path} has no rows of data{below}. It needs a header and a row for each observation.")
    raw_lines = raw_lines or {}
    top = 0 if line is not None else _below_title(rows, path, doubts, delimiter, raw_lines)
    (last_line, cells), body = rows[top], rows[top + 1 :]
    names = cells[: _extent(cells)]
    if _has_row_names(cells, body):
        names = ["", *names]
        if not _row_names_are_certain(body, delimiter, raw_lines):
            doubts[
                f"The header of {path} has one field fewer than its rows, so each row's first field was read as its "
                "name, as R writes it. If another column lacks a name, add it to the header."
            ] = None
    numeric = _numeric_columns(body[1:])
    if len(numeric) > 1 and len(body) > 2 and body[0][1] != cells:
        words = [x for x in _cells_at(body[0][1], numeric) if not _MISSING.fullmatch(x) and x not in declared_missing]
        if len(words) > max(1, len(numeric) / 2) and not any(x[0].isdigit() or is_number(x) for x in words):
            last_line = body[0][0]
            doubts[
                f"Line {last_line} of {path} has words such as {words[0]!r} above columns of numbers, and was left "
                f"out as a row of units. If they mean missing values, list them in na_values=. If they are the names, "
                f"{_HEADER_REMEDY}"
            ] = None
    return Header(names, cells, last_line)


def _extent(cells: list[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell) + 1


def _count(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _cells_at(cells: list[str], positions: Iterable[int]) -> list[str]:
    return [cells[i] if i < len(cells) else "" for i in positions]


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Return the positions of the columns in which most of the next few rows have a number."""
    sample = [cells for _, cells in rows[:9]]
    columns = ([x[i] for x in sample if i < len(x) and x[i]] for i in range(max(map(len, sample), default=0)))
    return [i for i, column in enumerate(columns) if sum(map(is_number, column)) > len(column) / 2]


def _below_title(
    rows: list[Row], path: Path, doubts: dict[str, None], delimiter: str | None, raw_lines: dict[int, str]
) -> int:
    """Return the header's position. A title fills few cells, or else a better row of names follows it."""
    counts = [_count(cells) for _, cells in rows]
    top = next(i for i, count in enumerate(counts) if count > max(counts) / 2)
    if top and len(rows[top - 1][1]) == 1 and raw_lines.get(rows[top - 1][0], "").startswith('"'):
        is_one_column = _has_row_names(rows[top - 1][1], rows[top:]) and is_number(rows[top][1][-1])
        top -= is_one_column  # with its row names, as R writes it
    for later in range(top + 1, min(top + 12, len(rows) - 1)):
        (title_line, title), (line, names) = rows[top], rows[later]
        between = [cells for _, cells in rows[top + 1 : later] if any(map(is_number, cells))]
        if any(_extent(cells) >= _extent(names) for cells in between):
            break  # the data have begun
        is_prose = delimiter == "," and ", " in raw_lines.get(title_line, "") and ", " not in raw_lines.get(line, "")
        if _names_numbers(names, rows[later + 1 :]):
            is_title = (
                is_prose
                or (_count(title) < _count(names) and title[1:].count("") > 0)
                or _extent(title) < _extent(names)
                or line - title_line > later - top  # a blank line lies between them
                or len(set(filter(None, title))) < _count(title)
                or title[0].startswith("#")
            )
        else:  # a table of text, or one whose columns are named after years
            is_names = all(not is_number(x) or re.fullmatch(r"(19|20)\d\d", x) for x in names)
            is_title = is_names and is_prose and len(title) != len(names) == len(rows[later + 1][1])
        if is_title and title != names and len(set(filter(None, names))) == _count(names):
            top = later
            if between:
                doubts[f"The lines of {path} above line {line} were left out. If they are data, {_HEADER_REMEDY}"] = (
                    None
                )
    return top


def _names_numbers(cells: list[str], below: list[Row]) -> bool:
    """Return whether a row has a word above each column of numbers, of which the first may be R's row names."""
    if any(map(is_number, cells)):
        return False
    numeric = _numeric_columns(below)
    shift = _has_row_names(cells, below)
    above = _cells_at([""] * shift + cells, numeric)
    above = above[1:] if numeric[:1] == [0] and not above[0] else above
    return bool(above) and not any(map(_MISSING.fullmatch, above))


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """Return whether each row starts with a name of its own, for which the header has no field."""
    rows = [cells for _, cells in body if not _NOTE.match(cells[0]) and len(cells) > 1]
    return (
        bool(header[-1])
        and all(len(cells) == len(header) + 1 and cells[0] for cells in rows)
        and any(cells[-1] for cells in rows)
        and len({cells[0] for cells in rows}) == len(rows)
    )


def _row_names_are_certain(body: list[Row], delimiter: str | None, raw_lines: dict[int, str]) -> bool:
    """Return whether the first fields are quoted or count the rows, and no decimal comma can explain the last."""
    rows = [cells for _, cells in body if len(cells) == len(body[0][1])]
    if raw_lines.get(body[0][0], "").startswith('"'):
        return True
    is_count = any(all(cells[0] == str(i) for i, cells in enumerate(rows, first)) for first in (0, 1))
    return is_count and not (delimiter == "," and all(cells[-1].isdigit() for cells in rows))


def body_batches(rows: Iterator[Row], header: Header, path: Path, doubts: dict[str, None]) -> Iterator[Batch]:
    """Yield the filled rows below a header as columns, without a footer. A row of the wrong width is refused."""
    size, held = max(_BATCH_CELLS // len(header.names), 1), list[Row]()
    while more := list(islice(rows, size)):
        held += more
        if len(held) > MOST_FOOTER_ROWS + 1:
            yield _as_batch(held[: -MOST_FOOTER_ROWS - 1], header, path)
            held = held[-MOST_FOOTER_ROWS - 1 :]
    if held:
        yield _as_batch(held[: _footer_start(held, len(header.names), path, doubts)], header, path)


def _as_batch(rows: list[Row], header: Header, path: Path) -> Batch:
    width = len(header.names)
    for line, cells in rows:
        if cells == header.cells:
            raise InputError(f"Line {line} of {path} repeats the header. Remove it.")
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise InputError(
                f"Line {line} of {path} has {len(cells)} fields, but the header has {width}. Remove it, or quote any "
                f"value that holds the delimiter. If the header is not {header.cells[:3]}, {_HEADER_REMEDY}"
            )
    columns = islice(zip(*(cells for _, cells in rows), strict=False), width)
    return Batch(np.array([line for line, _ in rows]), [pa.array(column, pa.string()) for column in columns])


def _footer_start(rows: list[Row], width: int, path: Path, doubts: dict[str, None]) -> int:
    """Return the position among a table's last rows at which notes begin, or their number if there are none."""
    found, is_certain = len(rows), True
    for position in range(len(rows) - 1, 0, -1):
        (line, cells), (line_above, above) = rows[position], rows[position - 1]
        column, first = next((i, cell) for i, cell in enumerate(cells) if cell)
        is_ragged, is_apart = len(cells) < width or any(cells[width:]), line > line_above + 1
        is_labelled = bool(_NOTE.match(first)) and (width > 1 or is_apart)
        is_words = not any(map(is_number, cells))
        if not (is_ragged or _count(cells) == 1 or (is_labelled and (is_apart or is_words))) or is_number(first):
            break
        is_prose = width > 1 and (" " in first or ":" in first) and bool(re.search(r"[^\W\d]{2}", first))
        is_below_number = is_number(_cells_at(above, [column])[0])
        if is_labelled or (is_prose and (is_apart or is_below_number or (is_ragged and is_words))):
            found, is_certain = position, is_labelled or (is_apart and is_ragged and is_words)
    if not is_certain:
        line, cells = rows[found]
        doubts[
            f"{path} was read up to line {line}, where {next(filter(None, cells))!r} seems to begin a footer. If that "
            "line is data, fill in its other cells."
        ] = None
    return found
