"""Files to tables."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import struct
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames.checks import name_rows, require_columns, warn_of_lookalikes, widened
from jaxmatch.frames.dates import ORDERS, as_dates, doubt, looks_like_dates
from jaxmatch.frames.headers import with_other_spellings

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"]
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LARGEST_TEXT, _LARGEST_BINARY = 2 * 10**9, 32 * 10**9  # bytes, uncompressed
_SPACES = " '\u00a0\u202f\u2019"  # thousands separators that are never a decimal mark

Row = tuple[int, list[str]]  # a line number and its cells


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, Excel (`.xlsx`), Parquet or Stata (`.dta`).

    In text and Excel files the delimiter, a title above the header, blank rows and columns, padding, thousands
    separators and the decimal mark are recognised. Codes with leading zeros stay text. The index holds each row's
    line in the file, so that errors point there.

    Args:
        path: The file.
        encoding: Of a text file that is not Unicode. Without it, such a file is read as `"cp1252"`, with a warning.
        decimal: `"."` or `","`. Needed only where the file leaves it open, as when its only mark is in `1,234`.
        dates: `"day_first"` or `"month_first"`, to turn columns such as `03/04/2011` into dates. Otherwise they stay
            text, with a warning if they could be read both ways.
        sheet: The name of a workbook's sheet. The default is the first.
        text: Columns of a text or Excel file to keep as text, such as codes in which `1.10` is not `1.1`.
    """
    wanted = {text} if isinstance(text, str) else set(text)
    table = read_any(Path(path), encoding, decimal, dates, sheet, wanted)
    require_columns(table, [name for name in wanted if name.lower() not in (str(x).lower() for x in table.columns)])
    return table


def read_any(
    path: Path, encoding: str | None, decimal: str | None, dates: str | None, sheet: str | None, text: set[str]
) -> pd.DataFrame:
    """Likewise, where the columns of `text` may be another file's."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if dates is not None:
        check_choice("dates", dates, ORDERS)
    try:
        table = _read(path, encoding, decimal, sheet, text)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror or error}. Check the path.") from None
    except (ValueError, KeyError, SyntaxError, BadZipFile, csv.Error, struct.error) as error:
        raise InputError(
            f"{path} cannot be read as a {path.suffix or 'text'} table: {error}. Export it again."
        ) from None
    for name in (name for name in table.columns if pd.api.types.is_string_dtype(table[name].dropna())):
        if dates and looks_like_dates(table[name]):
            table[name] = as_dates(table[name], dates)
        elif reason := doubt(table[name]):
            warn(f"{path}: {reason} For now it stays text.")
    return table


def _read(path: Path, encoding: str | None, decimal: str | None, sheet: str | None, text: set[str]) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".sav", ".rds", ".sas7bdat"):
        raise InputError(f"{path} is in a format that is not read. Save it as .csv, .xlsx, .parquet or .dta.")
    if suffix in (".parquet", ".pq"):
        from pyarrow.dataset import dataset

        files = dataset(path, partitioning="hive")
        _check_size(path, 8 * files.count_rows() * len(files.schema), _LARGEST_BINARY)
        return _tidied(pd.read_parquet(path))
    if suffix == ".dta":
        _check_size(path, path.stat().st_size, _LARGEST_BINARY)
        return _tidied(pd.read_stata(path))
    if suffix in (".xlsx", ".xlsm"):
        with ZipFile(path) as archive:
            _check_size(path, sum(part.file_size for part in archive.infolist()), _LARGEST_TEXT)
        with pd.ExcelFile(path) as book:
            if sheet is not None:
                check_choice("sheet", sheet, book.sheet_names)
            cells = (
                pd.read_excel(book, sheet or 0, header=None, dtype=object, keep_default_na=False).to_numpy().tolist()
            )
        rows = [(line, [_cell(value, decimal) for value in row]) for line, row in enumerate(cells, 1)]
        return _table(rows, path, text, decimal, ".")
    _check_size(path, path.stat().st_size, _LARGEST_TEXT)
    delimiter, rows = _split(_decode(path, encoding), path)
    return _table(rows, path, text, decimal, None if delimiter == ";" else ".", is_sure=delimiter == ",")


def _check_size(path: Path, size: int, largest: int) -> None:
    if size > largest:
        raise InputError(
            f"{path} holds {size / 1e9:.1f} GB, and the limit for its format is {largest / 1e9:.0f} GB. Read the "
            "columns that you need with pandas, and pass the DataFrame."
        )


def _cell(value: Any, decimal: str | None) -> str:
    """A workbook's own fractions get the mark in use, and a zero more where `1.234` could be taken for thousands."""
    if not isinstance(value, float):
        return str(value)
    return re.sub(r"(\.\d{3})$", r"\g<1>0", str(value)).replace(".", decimal or ".")


def _tidied(table: pd.DataFrame) -> pd.DataFrame:
    """For formats that have types of their own: no spaces around names and labels, and an empty label is missing."""
    table = widened(table)
    names = [name.strip() if isinstance(name, str) else name for name in table.columns]
    table = table.set_axis(names, axis=1) if len(set(names)) == len(names) else table
    for name in (name for name in table.columns if pd.api.types.is_string_dtype(table[name].dropna())):
        if isinstance(table[name].dtype, pd.CategoricalDtype):
            labels = table[name].cat.categories.str.strip()
            table[name] = pd.Categorical(
                table[name].str.strip().mask(lambda text: text == ""),
                labels[labels != ""].unique(),
                table[name].cat.ordered,
            )
        elif table[name].notna().any():
            table[name] = table[name].str.strip().mask(lambda text: text == "")
    return table


def as_table(table: Any, *mentions: Any) -> pd.DataFrame:
    """A DataFrame, or the file at a path. `mentions` are the options and formulas that name its columns."""
    if isinstance(table, str | os.PathLike):
        table = read_table(table)
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The table must be a pandas DataFrame or the path of a file, not a {type(table).__name__}.")
    return with_other_spellings(table, mentions) if mentions else table


def as_tables(tables: Iterable[Any], keys: Iterable[str], *mentions: Any) -> list[pd.DataFrame]:
    """Likewise, for several whose columns are used together, and which have only the `keys` in common."""
    found = [as_table(table) for table in tables]
    taken = {name for table in found for name in table} - set(keys)
    return [with_other_spellings(table, mentions, taken) for table in found]


def _decode(path: Path, encoding: str | None) -> str:
    content = path.read_bytes()
    found = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    zeros = [content[first:2000:2].count(0) for first in (0, 1)]
    if found is None and max(zeros) > max(min(len(content), 2000) / 4, 9 * min(zeros)):  # UTF-16 with no mark
        found = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    option = 'encoding="cp1250" in Python, --encoding cp1250 in a command'
    remedy = f"Save it as UTF-8, or give its encoding, such as {option}."
    try:
        text = content.decode(encoding or found or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not known. {remedy}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        text = content.decode("cp1252", "replace")
        is_partly_utf8 = not content.decode("utf-8", "ignore").isascii()
        if encoding or found or is_partly_utf8 or "\ufffd" in text:
            raise InputError(f"Line {line} of {path} is not {encoding or found or 'utf-8'} text. {remedy}") from None
        if "\0" not in text:
            shown = text[max(error.start - 12, 0) : error.start + 12]
            warn(
                f"{path} is not Unicode, and was read as cp1252. If {shown!r} in line {line} is wrong, give another, "
                f"such as {option}."
            )
    if "\0" in text:
        raise InputError(f"{path} is not text. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str, path: Path) -> tuple[str, list[Row]]:
    """Choose the delimiter that gives the most lines one width, and split with it."""

    def rows(source: str, delimiter: str) -> list[Row]:
        reader = csv.reader(io.StringIO(source, newline=""), delimiter=delimiter, skipinitialspace=True)
        return [(reader.line_num, cells) for cells in reader]

    def regularity(delimiter: str) -> tuple[int, int]:
        widths = Counter(len(cells) for _, cells in rows(text[:100_000], delimiter) if len(cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    delimiter = max("\t;|,", key=regularity)
    found = rows(text, delimiter)
    for line, cells in found if len(found) < text.count("\n") or "\r" in text else ():
        for lines in (cell.splitlines() for cell in cells if "\n" in cell or "\r" in cell):
            if len(cells) > 1 and any(later.count(delimiter) == len(cells) - 1 for later in lines[1:]):
                warn(
                    f"In {path}, one cell runs from line {line - len(lines) + 1} to {line}, and seems to hold whole "
                    "rows. Check for a stray quote there."
                )
    return delimiter, found


def _table(
    rows: list[Row], path: Path, text: set[str], decimal: str | None, usual: str | None, is_sure: bool = True
) -> pd.DataFrame:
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
    kept = {name for name in texts if name.lower() in map(str.lower, text)}
    readings = {
        name: {mark: None if name in kept else _as_numbers(texts[name], mark) for mark in ".,"} for name in texts
    }
    decimal = decimal or _decimal_mark(texts, readings, path, usual, is_sure)
    for name, by in readings.items():
        if by[decimal] is None:
            warn_of_lookalikes(texts[name].rename(name))
        else:
            _warn_of_merged_codes(texts[name].rename(name), decimal, path)
    return pd.DataFrame(
        {name: texts[name].infer_objects() if by[decimal] is None else by[decimal] for name, by in readings.items()}
    )


def _warn_of_merged_codes(column: pd.Series, decimal: str, path: Path) -> None:
    """Numbers are seldom written both as 1.1 and as 1.10, but codes with two parts are."""
    distinct = set(column.dropna().unique())
    for short in sorted(x for x in distinct if x[-2:-1] == decimal and x[-1] != "0" and f"{x}0" in distinct)[:1]:
        warn(
            f"In {path}, column {column.name!r} has both {short} and {short}0, which are read as one number. If they "
            f"are codes, pass text={column.name!r} to jm.read_table, or --text in a command."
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


def _decimal_mark(
    texts: dict[str, pd.Series], readings: dict[str, dict], path: Path, usual: str | None, is_sure: bool
) -> str:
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
    for name in () if is_sure or proved else (name for name, by in readings.items() if by["."] is not None):
        if (dotted := texts[name].astype(str).str.contains(r"\d\.\d", na=False)).any():
            warn(
                f"In {path}, column {name!r} has {texts[name][dotted].iloc[0]!r}, read as a decimal. It may mean "
                f"thousands. {remedy}"
            )
            break
    return "," if proved else "."
