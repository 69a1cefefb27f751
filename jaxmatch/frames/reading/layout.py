"""Where the table lies among a file's rows: below any title, and above any notes."""

from __future__ import annotations

import re
from collections import Counter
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
    r"(?:(?:data )?sources?|(?:foot)?notes?|quellen?|fuente|fonte|bron|notas?|anmerkung\w*)\s*[:.]|[*#†]+\s*\w+ \w"
    r"|©|```|\(\d+ rows?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[$€£%]|\(\D+\)|\[\D+\]")
_RULE = re.compile("[-=\u2013\u2014]+")  # no unit, or a line drawn under the header
_HEADER_REMEDY = "give the line of the column names: header= in Python, --header in a command."


class Header(NamedTuple):
    """A table's column names, and the place where its rows start."""

    names: list[str]  # up to the last that is not empty
    cells: list[str]  # as they stand in the file
    last_line: int  # the body starts after this line


def is_number(cell: str) -> bool:
    """Return whether a cell looks like a number in some style. This is for finding the table, not for reading it."""
    return bool(_NUMBER.fullmatch(cell))


def is_note(text: str) -> bool:
    """Return whether a line or a cell starts like a note, as `Source: ...` does."""
    return bool(_NOTE.match(text))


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
    above = _cells_at(names, _numeric_columns(body))
    if line is None and all(map(is_number, above)) and any(re.search(r"[.,]\d", name) for name in above):
        doubts[
            f"Line {last_line} of {path} was read as the column names, but holds numbers such as {above[0]}. If it is "
            f"data, add a line of names above it. If not, {_HEADER_REMEDY}"
        ] = None
    if len(body) > 2 and len(names) > 1 and body[0][1] != cells and _holds_units(body, declared_missing):
        last_line = body[0][0]
        doubts[
            f"Line {last_line} of {path} has no number above the columns of numbers, and was left out as a row of "
            "units. If its words mean missing values, list them in na_values=. If they are the names, "
            f"{_HEADER_REMEDY}"
        ] = None
    return Header(names, cells, last_line)


def _holds_units(body: list[Row], declared_missing: Collection[str]) -> bool:
    """Return whether the first row below the header gives units, such as `kg`, `(years)` or `-`, and no data."""
    cells, numeric = body[0][1], _numeric_columns(body[1:])
    above = [cell for cell in _cells_at(cells, numeric) if cell and cell not in declared_missing]
    if not above or any(cell[0].isdigit() or is_number(cell) for cell in _cells_at(cells, numeric) if cell):
        return False
    words = [cell for cell in above if not _MISSING.fullmatch(cell)]
    has_labels = any(
        x and not (_UNIT.fullmatch(x) or _RULE.fullmatch(x)) for i, x in enumerate(cells) if i not in numeric
    )
    if not words:
        return not has_labels and all(map(_RULE.fullmatch, above))
    below = [cell for _, row in body[1:] for cell in _cells_at(row, numeric) if not _MISSING.fullmatch(cell)]
    if not all(map(is_number, below[: 9 * len(numeric)])):
        return False  # the columns hold words further down too
    return not has_labels or len(words) > max(1, len(numeric) / 2) or all(map(_UNIT.fullmatch, words))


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
    lengths = Counter(len(cells) for _, cells in rows)  # a length that occurs once is a title's or a note's
    most = max(
        (count for count, row in zip(counts, rows, strict=True) if lengths[len(row[1])] > 1), default=max(counts)
    )
    top = next(i for i, count in enumerate(counts) if count > most / 2)
    if top and len(rows[top - 1][1]) == 1 and raw_lines.get(rows[top - 1][0], "").startswith('"'):
        is_one_column = _has_row_names(rows[top - 1][1], rows[top:]) and is_number(rows[top][1][-1])
        top -= is_one_column  # with its row names, as R writes it
    for later in range(top + 1, min(top + 12, len(rows) - 1)):
        (title_line, title), (line, names) = rows[top], rows[later]
        between = [cells for _, cells in rows[top + 1 : later] if any(map(is_number, cells))]
        if any(_extent(cells) >= _extent(names) for cells in between):
            break  # the data have begun
        spaced = [", " in re.sub('"[^"]*"', "", raw_lines.get(x, "")) for x in (title_line, line)]
        is_prose = delimiter == "," and spaced == [True, False]  # only a sentence has spaces after its commas
        if _count(names) > 1 and _names_numbers(names, rows[later + 1 :]):
            is_title = (
                is_prose
                or (_count(title) < _count(names) and title[1:].count("") > 0)
                or _extent(title) < _extent(names)
                or line - title_line > later - top  # a blank line lies between them
                or len(set(filter(None, title))) < _count(title)
                or title[0].startswith("#")
                or len(title) > len(names) == len(rows[later + 1][1])
                or (sum(map(is_number, title)) == 1 and _count(names) == len(title) > 2)  # such as its year
            )
        else:  # a table of text, or one whose columns are named after years
            is_names = all(not is_number(x) or re.fullmatch(r"(19|20)\d\d", x) for x in names)
            is_title = is_names and is_prose and len(title) != len(names) == len(rows[-1][1]) > 1
        if is_title and title != names and len(set(filter(None, names))) == _count(names):
            top = later
            if between:
                doubts[f"{path} was read from line {line}. If the lines above are data, {_HEADER_REMEDY}"] = None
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
    rows = [cells for _, cells in body if not is_note(cells[0]) and len(cells) > 1]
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
        (line, cells), (line_above, _) = rows[position], rows[position - 1]
        column, first = next((i, cell) for i, cell in enumerate(cells) if cell)
        is_ragged, is_apart = len(cells) < width or any(cells[width:]), line > line_above + 1
        is_labelled = is_note(first) and (width > 1 or is_apart)
        earlier = [x for _, row in rows[:position] if not _MISSING.fullmatch(x := _cells_at(row, [column])[0])]
        is_below_number = bool(earlier) and all(map(is_number, earlier)) and not first[0].isdigit()
        is_words = not any(map(is_number, cells))
        if not (
            is_ragged or _count(cells) == 1 or (is_labelled and (is_apart or is_words or is_below_number))
        ) or is_number(first):
            break
        is_set_off = is_apart and (is_ragged or all(_count(row) > 1 for _, row in rows[:position]))
        is_prose = width > 1 and (" " in first or ":" in first) and bool(re.search(r"[^\W\d]{2}", first))
        is_closing_word = len(cells) == 1 < width and is_below_number and first.isalpha()
        if is_labelled or is_closing_word or (is_prose and (is_set_off or is_below_number or (is_ragged and is_words))):
            found, is_certain = position, is_labelled or (is_apart and is_ragged and is_words)
    if not is_certain:
        line, cells = rows[found]
        doubts[
            f"{path} was read up to line {line}, where {next(filter(None, cells))!r} seems to begin a footer. If that "
            "line is data, fill in its other cells."
        ] = None
    return found
