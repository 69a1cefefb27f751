"""Matches the Series and DataFrames among a mechanism's arguments to one another by label.

The models' kernels have their own way of doing this. It does not serve here, since a mechanism's arguments may hold
lists, and whole numbers that must not be rounded to floats.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.alignment import by_label, is_unlabelled
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.value_labels import without_value_labels

_AXES = {
    "preferences": ("families",),
    "match": ("families",),
    "priority": ("institutions", "families"),
    "sizes": ("families", "dimensions"),
    "capacity": ("institutions", "dimensions"),
    "tie_breaker": ("institutions", "families"),
    "eligible": ("institutions", "families"),
    "group": ("families",),
    "groups": ("families",),
    "reserves": ("institutions",),
}


def matched(**given: Any) -> list[Any]:
    """Return the arguments, with each Series and DataFrame converted to an array whose order agrees with the others.

    The order of the families, and that of the dimensions, is set by the first argument in `_AXES` that has that axis. A
    labelled `match` comes before all of them. The lists name institutions by position, so no argument sets the order of
    the institutions, and all must agree on it.
    """
    values = {name: to_pandas(given[name]) for name in _AXES if name in given}
    if _is_pandas(values.get("match")):
        values = {"match": values["match"]} | values
    axes = _AXES | ({"tie_breaker": ("families",)} if getattr(values.get("tie_breaker"), "ndim", 1) == 1 else {})
    for axis in ("families", "institutions", "dimensions") if any(map(_is_pandas, values.values())) else ():
        users = [(name, axes[name].index(axis)) for name in values if axis in axes[name]]
        users = [(name, at) for name, at in users if _has_axis(values[name], at)]
        labels = {(name, at): values[name].axes[at] for name, at in users if _is_pandas(values[name])}
        if all(len(index) < 2 for index in labels.values()):
            continue
        leader = users[0] if users[0] in labels and axis != "institutions" else _agreed_order(labels, axis)
        if leader is not None:
            for name, at in labels:
                values[name] = by_label(name, values[name], *[None] * at, labels[leader], of=f"{axis} of {leader[0]}")
    return [_as_array(name, values[name]) if _is_pandas(values[name]) else values[name] for name in given]


def _is_pandas(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def _has_axis(value: Any, position: int) -> bool:
    return position < getattr(value, "ndim", np.inf if isinstance(value, list | tuple) else 0)


def _agreed_order(labels: dict[tuple[str, int], pd.Index], axis: str) -> tuple[str, int] | None:
    """Return the argument whose labels are the positions 0, 1, 2, ..., if others hold those labels in another order.

    Return None if all can be taken in the order given, and raise if their labels leave the order in doubt.
    """
    plain = [user for user, index in labels.items() if is_unlabelled(index.set_names([None] * index.nlevels))]
    others = [(user[0], index) for user, index in labels.items() if user not in plain]
    for name, index in others:
        is_shuffled = index.dtype.kind in "iu" and index.sort_values().equals(pd.RangeIndex(len(index)))
        if is_shuffled and plain:
            return plain[0]
        if is_shuffled:
            raise InputError(
                f"{name} labels the {axis} {listing(index, 4)}, which is not the order of their numbers, and no "
                "other argument has labels to match it by. Sort it by its labels, or pass .to_numpy() if it is "
                "already in the order of the other arguments."
            )
        if not index.equals(others[0][1]):
            raise InputError(
                f"{others[0][0]} has the {axis} {listing(others[0][1], 4)}, but {name} has {listing(index, 4)}. Put "
                "both in the order that the other arguments follow, or pass .to_numpy() if they already are."
            )
    return None


def _as_array(name: str, values: pd.Series | pd.DataFrame) -> np.ndarray:
    """Return a Series or DataFrame as an array, with value labels replaced by their codes. A Series may hold lists."""
    if isinstance(values, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(values.dtypes)):
            array = values.to_numpy()
            return array.astype(float) if array.dtype == object else array
        return np.column_stack([_as_array(name, column) for _, column in values.items()])
    column = without_value_labels(values)
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
        column = column.astype(object).where(column.notna(), np.nan).infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy()
    if all(map(pd.api.types.is_list_like, column)):
        return column.to_numpy()
    try:
        return column.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, but has {listing(map(repr, column), 3)}.") from None
