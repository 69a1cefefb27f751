"""A user's data as the arrays that their function gets, and the missing values in those arrays."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames import sampling
from jaxmatch.frames.checks import as_truth
from jaxmatch.frames.conversion import exact_numbers, to_pandas
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.numerics.outputs import is_array, is_warm_start


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class _NotNumbers:
    """Stands in a pytree of data for a column of text or dates. It may name clusters, but any use of it is an error."""

    name: str

    def tree_flatten(self) -> tuple[tuple[()], str]:
        return (), self.name

    @classmethod
    def tree_unflatten(cls, name: str, _: Any) -> _NotNumbers:
        return cls(name)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"The function uses {self.name}, which holds text or dates, and JAX takes only numbers. Give categories "
            "codes with pd.factorize or dummies with jm.design, and correct any stray word among numbers."
        )

    def __getattr__(self, name: str) -> Any:
        return object.__getattribute__(self, name) if name.startswith("_") else self._refuse()

    __array__ = __jax_array__ = __getitem__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __matmul__ = __neg__ = _refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = __rmatmul__ = _refuse
    __hash__ = object.__hash__


def with_pandas(data: Any) -> Any:
    """Return data with any polars or Arrow table in it as pandas, and any such column as an array."""
    leaves, structure = jax.tree.flatten(data)
    converted = list(map(to_pandas, leaves))
    return (
        data
        if all(a is b for a, b in zip(leaves, converted, strict=True))
        else jax.tree.unflatten(structure, converted)
    )


def as_arrays(data: Any, function: Any = None) -> Any:
    """A DataFrame becomes a dict of its numeric columns. Inside a pytree, it becomes a matrix."""
    if hasattr(function, "_as_arrays"):
        return function._as_arrays(data)
    if isinstance(data := with_pandas(data), pd.DataFrame):
        if data.columns.has_duplicates:
            raise InputError(f"The table has several columns named {data.columns[data.columns.duplicated()][0]!r}.")
        columns = {name: _numeric(column) for name, column in data.items()}
        return {name: values for name, values in columns.items() if values is not None}

    def converted(path: Any, leaf: Any) -> Any:
        values = _numeric(leaf) if hasattr(leaf, "__array__") else leaf
        return _NotNumbers(f"data{jax.tree_util.keystr(path)}") if values is None else values

    return jax.tree.map_with_path(converted, data)


def _numeric(leaf: Any) -> Any:
    """Return an array of 64-bit numbers or Booleans, or None for text and dates. A labelled number gives its codes."""
    if isinstance(leaf, jax.Array | np.generic):
        return leaf
    if isinstance(leaf, pd.DataFrame) and not all(isinstance(x, np.dtype) and x.kind in "iuf" for x in leaf.dtypes):
        columns = [_numeric(column) for _, column in leaf.items()]
        return None if any(column is None for column in columns) else np.column_stack(columns)
    values = np.asarray(without_value_labels(leaf) if isinstance(leaf, pd.Series) else leaf)
    if values.dtype.kind in "OU":
        column = pd.Series(values.ravel(), dtype=object)
        truth = as_truth(column)
        column = exact_numbers(column) if truth is None else truth
        if column.dtype.kind not in "biuf":
            return None
        values = (column.to_numpy(float, na_value=np.nan) if column.hasnans else np.asarray(column)).reshape(
            values.shape
        )
    if values.dtype.kind not in "biuf":
        return None
    if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
        return values
    return values.astype({"b": bool, "f": np.float64}.get(values.dtype.kind, np.int64), copy=False)


@contextmanager
def naming_columns(data: Any) -> Iterator[None]:
    """Turn the KeyError of a user's function into an error that says which columns there are."""
    if isinstance(data, str | os.PathLike):
        raise InputError(f"data is the text or path {str(data)!r}. Read the file first, with jm.read_table.")
    try:
        yield
    except AttributeError as error:
        if not (isinstance(error.obj, dict) and error.name in error.obj):
            raise
        raise InputError(f'The function gets a dict, so write ["{error.name}"] in place of .{error.name}.') from error
    except (TypeError, IndexError) as error:
        if "integer" in str(error) and "index" in str(error).lower():  # JAX's message names no column
            error.add_note(
                "If a column of the data serves as an index, it must hold integers. A missing value turns a column "
                "into floats, so drop such rows and then convert the column with .astype(int)."
            )
        raise
    except KeyError as error:
        key, tables = error.args[0] if error.args else None, list(_tables(data))
        for table in (table for table in tables if isinstance(table, pd.DataFrame) and key in table.columns):
            if _numeric(table[key]) is None:
                _NotNumbers(f"column {key!r}")._refuse()
        names = list(dict.fromkeys(name for table in tables for name in table))
        there = f"{suggestion(key, names)} The data has {listing(names, 20)}." if names else ""
        raise InputError(
            f"The function asks for {key!r}, which is not there. Check its spelling in the data and in start.{there}"
        ) from error


def _tables(data: Any) -> Iterator[Any]:
    if isinstance(data, pd.DataFrame | Mapping):
        yield data
    for part in data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else ():
        yield from _tables(part)


def without_dropped(data: Any, kept: np.ndarray | None) -> Any:
    if kept is None:
        return data
    return jax.tree.map(lambda leaf: leaf[kept] if np.shape(leaf)[:1] == kept.shape else leaf, data)


def columns_with_gaps(function: Any, data: Any, trace: Trace) -> sampling.Columns:
    """The arrays that the function reads and that hold NaN, by name."""
    leaves = [pair for pair in jax.tree.leaves_with_path((function, data), is_warm_start) if is_array(pair[1])]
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
