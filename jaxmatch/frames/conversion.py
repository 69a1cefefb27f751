"""polars and Arrow frames to pandas, and columns to the types in which arithmetic is exact."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def to_pandas(table: Any) -> Any:
    """Return a polars, Arrow or other library's frame or column as pandas. Anything else is returned as it is."""
    if type(table).__module__.partition(".")[0] in ("builtins", "pandas", "numpy", "jax", "jaxlib", "jaxmatch"):
        return table
    if isinstance(table, pd.DataFrame | pd.Series):  # a subclass from another library
        return table
    import narwhals
    import pyarrow as pa

    if isinstance(table, pa.RecordBatch | pa.RecordBatchReader):
        return from_arrow(pa.table(table))
    found = narwhals.from_native(table, pass_through=True, allow_series=True)
    if isinstance(found, narwhals.Series):
        return _column(found.to_arrow()).rename(found.name).to_numpy()  # it has no labels to be matched by
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    return from_arrow(found.to_arrow()) if isinstance(found, narwhals.DataFrame) else table


def from_arrow(table: Any) -> pd.DataFrame:
    """Return an Arrow table as pandas, with decimals as numbers, dates as dates, and long whole numbers unrounded."""
    from pyarrow import types

    for position, field in enumerate(table.schema):
        if types.is_decimal(field.type):
            table = table.set_column(position, field.name, _decimals_as_numbers(table.column(position)))
    frame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_whole = types.is_integer(column.type) or types.is_boolean(column.type)
        if is_whole and column.null_count and list(frame.columns).count(name) == 1 and frame[name].dtype.kind in "fO":
            frame[name] = _column(column).array
    return frame


def _decimals_as_numbers(column: Any) -> Any:
    """Return Arrow decimals as integers if their type has no fraction, and otherwise as floats.

    Whole numbers that neither can hold become text, so that identifiers stay distinct.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    floats = column.cast(pa.string()).cast(pa.float64())  # Arrow's direct cast is not the nearest float
    largest = pc.max(pc.abs(floats)).as_py() or 0
    if column.type.scale > 0 and largest < 2**53:
        return floats
    try:
        return column.cast(pa.int64()) if largest < 2**63 else column.cast(pa.decimal256(76, 0)).cast(pa.string())
    except pa.ArrowInvalid:  # there is a fraction after all
        return floats


def _column(column: Any) -> pd.Series:
    """Return an Arrow column as pandas, which by itself would round long integers if one is missing."""
    import pyarrow as pa

    column = _decimals_as_numbers(column) if pa.types.is_decimal(column.type) else column
    if column.null_count and pa.types.is_boolean(column.type):
        return column.cast(pa.float64()).to_pandas()
    found = column.to_pandas(date_as_object=False)
    if column.null_count and pa.types.is_integer(column.type) and found.abs().max() >= 2**53:
        return exact_numbers(column.to_pandas(integer_object_nulls=True))
    return found


def without_decimals(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which each column of `Decimal` objects, as databases give for money, is numbers."""
    found = table
    for position, dtype in enumerate(table.dtypes):
        if dtype == np.dtype(object) or (isinstance(dtype, pd.ArrowDtype) and dtype.type is Decimal):
            column = table.iloc[:, position].astype(object)
            if pd.api.types.infer_dtype(column, skipna=True) == "decimal":
                found = found.copy(deep=False) if found is table else found
                found.isetitem(position, exact_numbers(column).array)
    return found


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
            exact = np.full(len(column), None, object)
            exact[is_present] = np.array(whole if fits else list(map(str, whole)), object)
            return pd.Series(exact, column.index, dtype="Int64" if fits else object, name=column.name)
    return pd.Series(floats, column.index, name=column.name)
