"""Matching a Series or DataFrame to a model's rows, markets or parameters by its labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn

Labelled = dict[str, Any]  # a Series, a DataFrame or a NumPy number for each parameter


def by_label(option: str, values: Any, *axes: Sequence[Any] | pd.Index | None, of: str = "rows") -> Any:
    """Return a Series or DataFrame in the order of the given labels. Anything else is returned as it is.

    Labels beyond those wanted are left out. pandas' default labels 0, 1, 2, ... count as no labels, unless they
    include every label wanted, so `pd.Series(array)` is taken in order.

    Args:
        option: The argument's name, for errors.
        values: What the user passed.
        axes: The labels wanted along the index and then the columns. None leaves that axis alone.
        of: What the labels name, in the plural, for errors.

    Raises:
        InputError: If a label is absent, or if repeated labels leave the order in doubt.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    for axis, (given, wanted) in enumerate(zip(values.axes, axes, strict=False)):
        if wanted is not None:
            order = _order(option, given, wanted if isinstance(wanted, pd.Index) else pd.Index(list(wanted)), of)
            values = values if order is None else values.take(order, axis=axis)
    return values


def is_unlabelled(index: pd.Index) -> bool:
    """Whether an index is pandas' default: 0, 1, 2, ... with no name."""
    return index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def is_reordering(first: pd.Index, second: pd.Index) -> bool:
    """Whether two indexes have the same labels, each as often, in different orders."""
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    codes = first.append(second).factorize(use_na_sentinel=False)[0]
    return np.array_equal(np.sort(codes[: len(first)]), np.sort(codes[len(first) :]))


def _order(option: str, given: pd.Index, wanted: pd.Index, of: str) -> np.ndarray | None:
    """Return the position in `given` of each label wanted, or None if the order needs no change."""
    if given.equals(wanted):
        return None
    remedy = "Give it those labels, or pass .to_numpy() if it is already in their order."
    if not given.is_unique or not wanted.is_unique:
        if is_unlabelled(given) and len(given) == len(wanted):
            return None
        raise InputError(
            f"{option} has another index than the {of}, and labels repeat, so they cannot be matched. {remedy}"
        )
    order = given.get_indexer(wanted) if given.nlevels == wanted.nlevels else np.full(len(wanted), -1)
    if (order >= 0).all():
        _check_numbering(option, given, wanted, of)
        return order
    if is_unlabelled(given):
        return None
    raise InputError(
        f"{option} is matched to the {of} by its index, which lacks {listing(map(repr, wanted[order < 0].tolist()))}. "
        f"It has {listing(map(repr, given[:7].tolist()), 3)}. {remedy}"
    )


def _check_numbering(option: str, given: pd.Index, wanted: pd.Index, of: str) -> None:
    """Refuse, or warn of, whole numbers that may be found among another index's only because both count rows."""
    if given.name == wanted.name or given.dtype.kind not in "iu":
        return
    if "line" in (given.name, wanted.name) and len(given) != len(wanted):
        raise InputError(
            f"{option} cannot be matched to the {of}: one is indexed by the lines of a file, as jm.read_table does, "
            "and the other is not. Take both from one table, or pass an array with one value for each."
        )
    if wanted.name is not None and is_unlabelled(given) and not wanted.equals(given[: len(wanted)]):
        warn(
            f"{option} has pandas' default index 0, 1, 2, ..., which was taken for the {wanted.name!r} of the {of}. "
            f"If that is right, name its index {wanted.name!r}. If it is in their order, pass .to_numpy()."
        )


def relabelled(like: Any, values: Any) -> Any:
    """Return the values, with any labels that `like` has."""
    is_labelled = isinstance(like, pd.Series | pd.DataFrame)
    return type(like)(np.asarray(values), *like.axes) if is_labelled else np.asarray(values)
