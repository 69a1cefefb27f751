"""What is left to do for formats that have types of their own: Stata, SPSS and Parquet."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from jaxmatch.frames.checks import widened
from jaxmatch.frames.dates import is_date, read_dates
from jaxmatch.frames.reading.options import ReadOptions
from jaxmatch.frames.value_labels import label_codes


def tidied(table: pd.DataFrame, path: Path, options: ReadOptions) -> pd.DataFrame:
    """Return a table with 64-bit numbers, no spaces around names and labels, and its missing values marked."""
    table = widened(table)
    names = [name.strip() if isinstance(name, str) else name for name in table.columns]
    table = table.set_axis(names, axis=1) if len(set(names)) == len(names) else table.copy(deep=False)
    for name in table.columns:
        column, missing = table[name], ["", *options.missing_texts(name)]
        if label_codes(column) is not None:
            continue
        if not pd.api.types.is_string_dtype(column.dropna()):
            if column.dtype.kind in "ifO" and (declared := options.missing_numbers(name)):
                table[name] = _without_numbers(column, declared)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            labels, texts = column.cat.categories.str.strip(), column.str.strip()
            categories = labels[~labels.isin(missing)].unique()
            table[name] = pd.Categorical(texts.mask(texts.isin(missing)), categories, column.cat.ordered)
        elif column.notna().any():
            column = column.str.strip()
            table[name] = column = column.mask(column.isin(missing))
            if column.notna().any() and not options.is_text(name) and is_date(column.dropna().iloc[0]):
                codes, labels = pd.factorize(column)
                dates = read_dates(pd.Series(labels), codes, table.index, name, path, options.dates)
                table[name] = column if dates is None else dates
    return table


def _without_numbers(column: pd.Series, declared: list[float]) -> pd.Series:
    is_missing = column.isin(declared)
    if not is_missing.any():
        return column
    is_long = column.dtype.kind == "i" and column.abs().max() >= 2**53
    return (column.astype("Int64") if is_long else column).mask(is_missing)
