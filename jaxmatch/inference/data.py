"""A user's data as the arrays that their function gets, and the gaps in those."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.inference import calls, sampling


def as_arrays(data: Any, function: Any = None) -> Any:
    """A DataFrame becomes a dict of its numeric columns. Inside a pytree, it becomes a matrix, and text is left out."""
    if hasattr(function, "_as_arrays"):
        return function._as_arrays(data)
    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            raise InputError(f"The table has several columns named {data.columns[data.columns.duplicated()][0]!r}.")
        columns = {name: _numeric(data[name]) for name in data.columns}
        return {name: values for name, values in columns.items() if values is not None}
    return jax.tree.map(lambda leaf: _numeric(leaf) if hasattr(leaf, "__array__") else leaf, data)


def _numeric(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.generic):
        return leaf
    values = np.asarray(leaf)
    if values.dtype.kind in "biuf":  # in 64 bits, since the square of a narrow integer would silently wrap around
        return values.astype({"b": bool, "f": np.float64}.get(values.dtype.kind, np.int64), copy=False)
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=True) if values.dtype == object else "text"
    is_number = kind in ("floating", "integer", "boolean", "mixed-integer-float", "decimal")
    if is_number or (isinstance(leaf, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, leaf.dtypes))):
        return np.where(pd.isna(values), np.nan, values).astype(float)
    return None


def without_dropped(data: Any, kept: np.ndarray | None) -> Any:
    if kept is None:
        return data
    return jax.tree.map(lambda leaf: leaf[kept] if np.shape(leaf)[:1] == kept.shape else leaf, data)


def columns_with_gaps(function: Any, data: Any, trace: calls.Trace) -> sampling.Columns:
    """The arrays that the function reads and that hold NaN, by name."""
    leaves = [pair for pair in jax.tree.leaves_with_path((function, data), calls._is_warm) if calls.is_array(pair[1])]
    gaps = [isinstance(leaf, float) or jax.dtypes.issubdtype(leaf.dtype, np.floating) for _, leaf in leaves]
    gaps = [
        gap and np.size(leaf) > 0 and np.isnan(np.min(np.asarray(leaf)))
        for gap, (_, leaf) in zip(gaps, leaves, strict=True)
    ]
    columns: sampling.Columns = {}
    for (path, leaf), gap, used in zip(leaves, gaps, trace.arrays_used() if any(gaps) else gaps, strict=True):
        if not (gap and used):
            continue
        name, values = f"data{jax.tree_util.keystr(path[1:])}", np.asarray(leaf)
        if values.shape[:1] != trace.shape[:1]:
            raise InputError(
                f"{name} has no value at position {np.argwhere(np.isnan(values))[0].tolist()}. Fill it in, or pass "
                'missing="allow" if the function handles NaN itself.'
            )
        if values.ndim == 2:
            columns |= {f"Column {j} of {name}": values[:, j] for j in np.flatnonzero(np.isnan(values).any(axis=0))}
        else:
            columns[name] = values
    return columns
