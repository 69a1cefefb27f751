"""Files to tables."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import struct
from collections import Counter
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.checks import name_rows, warn_of_lookalikes, widened

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"]
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = " '\u00a0\u202f\u2019"  # thousands separators that are never a decimal mark

Row = tuple[int, list[str]]  # a line number and its cells


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read delimited text, Excel (`.xlsx`, first sheet), Parquet or Stata (`.dta`).

    In text and Excel files the delimiter, a title above the header, blank rows and columns, padding, thousands
    separators and the decimal mark are recognised. Codes with leading zeros stay text. The index holds each row's
    line in the file, so that errors point there.

    Args:
        path: The file.
        encoding: Of a text file that is neither UTF-8 nor marked as UTF-16 or UTF-32, such as `"cp1252"`.
        decimal: `"."` or `","`. Needed only where the file leaves it open, as when its only mark is in `1,234`.
    """
    path = Path(path)
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    suffix = path.suffix.lower()
    try:
        if suffix in (".parquet", ".pq"):
            return widened(pd.read_parquet(path))
        if suffix == ".dta":
            return widened(pd.read_stata(path))
        if suffix in (".xlsx", ".xlsm"):
            sheet = pd.read_excel(path, header=None, dtype=str, keep_default_na=False)
            return _table(list(enumerate(sheet.to_numpy().tolist(), 1)), path, decimal, ".")
        delimiter, rows = _split(_decode(path, encoding))
        return _table(rows, path, decimal, None if delimiter == ";" else ".")
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror or error}. Check the path.") from None
    except (ValueError, KeyError, BadZipFile, csv.Error, struct.error) as error:
        raise InputError(f"{path} cannot be read as a {suffix or 'text'} table: {error}. Export it again.") from None


def as_table(table: Any) -> pd.DataFrame:
    """A DataFrame as it is, or the file at a path."""
    if isinstance(table, str | os.PathLike):
        return read_table(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The table must be a pandas DataFrame or the path of a file, not a {type(table).__name__}.")
    return table


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    remedy = 'Save it as UTF-8, or give its encoding: encoding="cp1252" in Python, --encoding cp1252 in a command.'
    try:
        text = content.decode(encoding or marked)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. {remedy}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not {encoding or marked} text. {remedy}") from None
    if "\0" in text:
        raise InputError(f"{path} is not text, or is UTF-16 without a byte-order mark. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str) -> tuple[str, list[Row]]:
    """Choose the delimiter that gives the most lines one width, and split with it."""

    def rows(source: str, delimiter: str) -> list[Row]:
        reader = csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True)
        return [(reader.line_num, cells) for cells in reader]

    def regularity(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(cells) for _, cells in rows(text[:100_000], delimiter) if len(cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    delimiter = max(",\t;|", key=regularity)
    return delimiter, rows(text, delimiter)


def _table(rows: list[Row], path: Path, decimal: str | None, usual: str | None) -> pd.DataFrame:
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if any(cells)]
    filled = [sum(map(bool, cells)) for _, cells in rows[:50]]
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data. It needs a header and a row for each observation.")
    top = next(i for i, count in enumerate(filled) if count > max(filled) / 2)  # a title fills fewer cells
    header, body = rows[top][1], rows[top + 1 :]
    width = max(i for i, name in enumerate(header) if name) + 1
    for line, cells in body:
        if len(cells) < width or any(cells[width:]) or cells == header:
            fault = "repeats the header" if cells == header else f"has {len(cells)} fields, but the header has {width}"
            raise InputError(f"Line {line} of {path} {fault}. Remove it, or quote any value that holds the delimiter.")
    index = pd.Index([line for line, _ in body], name="line")
    texts = {}
    for position, name in enumerate(header[:width]):
        column = pd.Series([cells[position] for _, cells in body], index=index, dtype=object)
        if name in texts:
            raise InputError(f"{path} has two columns named {name!r}. Rename one.")
        if name or (column != "").any():
            texts[name or f"column {position + 1}"] = column.mask(column.isin(_MISSING))
    readings = {name: {mark: _as_numbers(column, mark) for mark in ".,"} for name, column in texts.items()}
    decimal = decimal or _decimal_mark(texts, readings, path, usual)
    for name in (name for name, by in readings.items() if by[decimal] is None):
        warn_of_lookalikes(texts[name].rename(name))
    return pd.DataFrame(
        {name: texts[name].infer_objects() if by[decimal] is None else by[decimal] for name, by in readings.items()}
    )


def _as_numbers(column: pd.Series, decimal: str) -> pd.Series | None:
    """The column as numbers under one decimal mark, or None if any value is something else."""
    grouping = re.escape(_SPACES + ("," if decimal == "." else "."))
    point = re.escape(decimal)
    whole = rf"(?:0|[1-9]\d{{0,14}}|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)"
    number = re.compile(rf"[-+\u2212]?(?:{whole}(?:{point}\d*)?|{point}\d+|\d+{point}\d+|inf)(?:[eE][-+]?\d+)?")
    distinct = column.dropna().unique()
    if not all(number.fullmatch(text) for text in distinct):
        return None
    plain = {text: re.sub(f"[{grouping}]", "", text).replace(decimal, ".").replace("\u2212", "-") for text in distinct}
    values = column.map({text: float(digits) for text, digits in plain.items()}).astype(float)
    is_whole = values.notna().all() and all(digits.lstrip("+-").isdigit() for digits in plain.values())
    return values.astype(np.int64) if is_whole and values.abs().max() < 2**53 else values


def _decimal_mark(texts: dict[str, pd.Series], readings: dict[str, dict], path: Path, usual: str | None) -> str:
    """The mark that the file's numbers prove. Failing proof, only `1.234` is taken at face value, where usual."""
    proved = {
        mark: name
        for name, by in readings.items()
        for mark, other in (".,", ",.")
        if by[mark] is not None and by[other] is None
    }
    remedy = 'Give the decimal mark: decimal="." or "," in Python, --decimal in a command.'
    if len(proved) == 2:
        raise InputError(f"In {path}, {proved['.']!r} has decimal points and {proved[',']!r} decimal commas. {remedy}")
    if "." in proved:
        return "."
    if proved and usual is None:
        return ","
    # Where points are usual, one column of codes such as "1,2" must not turn another's 1.234 into thousands.
    doubtful = "[.,]" if usual is None else r"\." if proved else ","
    for name, by in readings.items():
        if by["."] is not None:
            open_to_doubt = texts[name].str.contains(doubtful, na=False) if by["."].notna().any() else []
            if np.any(open_to_doubt):
                raise InputError(
                    f"In {path}, column {name!r} has {texts[name][open_to_doubt].iloc[0]!r} in "
                    f"{name_rows(texts[name].index, open_to_doubt)}: its mark may mean thousands or decimals. {remedy}"
                )
    return "," if proved else "."
