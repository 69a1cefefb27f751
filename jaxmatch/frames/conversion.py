"""polars and Arrow frames to pandas, and columns to the types in which arithmetic is exact."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def to_pandas(table: Any) -> Any:
    """Return a polars, Arrow or other library's frame or column as pandas. Anything else is returned as it is."""
    if type(table).__module__.partition(".")[0] in ("builtins", "pandas", "numpy", "jax", "jaxlib", "jaxmatch"):
        return table
    import narwhals

    found = narwhals.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.Series):
        return _column(found.to_arrow()).rename(found.name).to_numpy()  # it has no labels to be matched by
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    return from_arrow(found.to_arrow()) if isinstance(found, narwhals.DataFrame) else table


def from_arrow(table: Any) -> pd.DataFrame:
    """Return an Arrow table as pandas, with decimals as floats, dates as dates, and long whole numbers unrounded."""
    frame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in frame.columns and table.column_names.count(name) == 1 and _needs_care(column):
            frame[name] = _column(column).array
    return frame


def _needs_care(column: Any) -> bool:
    from pyarrow import types

    is_whole = types.is_integer(column.type) or types.is_boolean(column.type)
    return types.is_decimal(column.type) or (is_whole and column.null_count > 0)


def _column(column: Any) -> pd.Series:
    from pyarrow import types

    if not _needs_care(column):
        return column.to_pandas(date_as_object=False)
    return exact_numbers(column.to_pandas(**{"integer_object_nulls": True} if types.is_integer(column.type) else {}))


def exact_numbers(column: pd.Series) -> pd.Series:
    """Return a column of Python numbers, decimals or Booleans as floats, unless that would round a long identifier.

    A float holds whole numbers exactly only up to 2**53. A column with longer ones becomes pandas' nullable integers,
    or text if it is too long for those too. A column of any other kind is returned as it is.
    """
    kinds = ("decimal", "integer", "boolean", "floating", "mixed-integer-float")
    if column.dtype != object or pd.api.types.infer_dtype(column, skipna=True) not in kinds:
        return column
    is_present = column.notna().to_numpy()
    floats = np.full(len(column), np.nan)
    floats[is_present] = column.to_numpy()[is_present].astype(float)
    if np.any(np.abs(floats) >= 2**53) and not np.isinf(floats).any():
        whole = [int(x) for x in column[is_present]]
        if all(x == y and not isinstance(y, float) for x, y in zip(whole, column[is_present], strict=True)):
            fits = max(map(abs, whole)) < 2**63
            exact = pd.Series(None, column.index, dtype="Int64" if fits else object, name=column.name)
            exact[is_present] = whole if fits else list(map(str, whole))
            return exact
    return pd.Series(floats, column.index, name=column.name)
