"""Files and other libraries' frames as pandas tables."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import require_columns
from jaxmatch.frames.conversion import to_pandas, without_decimals
from jaxmatch.frames.headers import with_other_spellings
from jaxmatch.frames.reading.options import ReadOptions


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    text: str | Iterable[str] = (),
    na_values: str | float | Iterable[str | float] | Mapping[str, Any] | None = None,
    header: int | None = None,
    value_labels: bool = True,
) -> pd.DataFrame:
    """Read a table from delimited text, Excel (`.xlsx`), Parquet, Stata (`.dta`) or SPSS (`.sav`), compressed or not.

    In text and Excel files the delimiter, a title, a footer and rows of totals are recognised. `1,234.5`, `$1.00` and
    `(300)` are numbers, and `12%` is 0.12. `TRUE` and `FALSE` are Booleans. Codes with leading zeros stay text.
    Whatever could be read in two ways gets a warning or an error that names the option to settle it.

    Args:
        path: The file, or a folder of Parquet files. It may start with `~`, and end in `.gz`, `.zip`, `.bz2` or `.xz`.
        encoding: The encoding of a file that is not Unicode. Without it, such a text file is read as `"cp1252"`, with
            a warning.
        decimal: The decimal mark, `"."` or `","`. It is needed only if a column could be read with either, as one that
            holds only `1,234` could.
        dates: `"day_first"` or `"month_first"`, to return columns such as `03/04/2011` as dates. Without it they stay
            text until a model needs them, and a column that could be read both ways gets a warning.
        sheet: The name of a workbook's sheet. The default is the first that is visible.
        text: Columns to keep as text, such as codes in which `1.10` is not `1.1`, or `NA` is Namibia.
        na_values: Further values that mean missing: a list such as `[-9, "Refused"]` for every column, or a dict
            such as `{"age": [98, 99]}`. An empty list keeps `NA` and the other usual markers as labels.
        header: The line of a text file, or the row of a sheet, that holds the column names, counted from 1.
        value_labels: Whether a Stata or SPSS variable with a word for every value becomes a Categorical of those
            words. With False, every variable keeps its numeric codes.

    Returns:
        A pandas DataFrame. For a text or Excel file its index is each row's line in the file, so errors point there.

    Examples:
        Here `NA` is Namibia's code, and an age of 99 means that the age is missing.

        >>> survey = pd.DataFrame({"country": ["NA", "ZA"], "vacant": ["12%", "5%"], "age": [99, 41]})
        >>> survey.to_csv("survey.csv", index=False)
        >>> jm.read_table("survey.csv", text="country", na_values={"age": 99}).to_dict("list")
        {'country': ['NA', 'ZA'], 'vacant': [0.12, 0.05], 'age': [nan, 41.0]}
    """
    options = ReadOptions(encoding, decimal, dates, sheet, text, na_values, header, value_labels)
    table = read_with(path, options)
    present = {str(name).lower() for name in table.columns}
    require_columns(table, [name for name in options.named_columns() if name.lower() not in present])
    return table


def read_with(path: str | os.PathLike[str], options: ReadOptions) -> pd.DataFrame:
    """Read a file with options that serve several files, and so may name columns that this one lacks."""
    from jaxmatch.frames.reading.formats import read_file

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be text or a Path, not a {type(path).__name__}.")
    return read_file(Path(os.path.expanduser(path)), options)


def as_table(table: Any, *mentions: Any) -> pd.DataFrame:
    """Return a pandas, polars or Arrow frame, or the file at a path, as a pandas DataFrame.

    `mentions` are the options and formulas that name its columns, whose spelling may differ in case and spacing.
    """
    found = read_table(table) if isinstance(table, str | os.PathLike) else to_pandas(table)
    if not isinstance(found, pd.DataFrame):
        raise InputError(
            "The table must be a pandas DataFrame, a polars or Arrow frame, or the path of a file, not a "
            f"{type(table).__name__}."
        )
    found = without_decimals(found)
    return with_other_spellings(found, mentions) if mentions else found


def as_tables(tables: Iterable[Any], keys: Iterable[str], *mentions: Any) -> list[pd.DataFrame]:
    """Return several tables whose columns are used together, and which have only the `keys` in common."""
    found = [as_table(table) for table in tables]
    taken = {name for table in found for name in table} - set(keys)
    return [with_other_spellings(table, mentions, taken) for table in found]
