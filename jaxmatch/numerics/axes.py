"""Kernels take arrays. Given labelled vectors and matrices instead, they first put the shared axes in one order.

A pandas Series or DataFrame is known here only by its `axes`, so that kernels need not import pandas.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from jaxmatch.errors import InputError, listing

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def matching_labels(**axes: str) -> Callable[[Kernel], Kernel]:
    """Decorate a kernel so that its arguments pass through `matched`, as in `@matching_labels(x="JI", weights="I")`."""

    def decorate(kernel: Kernel) -> Kernel:
        signature = inspect.signature(kernel)

        @functools.wraps(kernel)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            if not any(map(holds_table, (*args, *kwargs.values()))):
                return kernel(*args, **kwargs)
            call = signature.bind(*args, **kwargs)
            call.arguments.update(matched({name: call.arguments.get(name) for name in axes}, axes))
            return kernel(*call.args, **call.kwargs)

        return cast(Kernel, wrapper)

    return decorate


def holds_table(value: Any) -> bool:
    """Whether a value is a column or a frame, or a list of such."""
    return any(map(holds_table, value)) if isinstance(value, list | tuple) else hasattr(value, "to_numpy")


def matched(values: Mapping[str, Any], axes: Mapping[str, str]) -> dict[str, Any]:
    """Return the values that are columns or frames as floats, each axis in the order of the first value to have it.

    Args:
        values: The arguments, by name.
        axes: For each argument, a letter for each axis. As in broadcasting, a value with fewer axes has the last ones.
            An axis with a small letter is numbered from 0, so labels that are those numbers are put in rising order.

    Raises:
        InputError: If two values have different labels, or have them in different orders beside a plain array, which
            could follow either.
    """
    parts = [part for name, value in values.items() for part in _parts(name, value, axes[name])]
    orders = {letter: _common_order(letter, parts) for letter in set("".join(axes.values()))}

    def array(name: str, value: Any, letters: str) -> Any:
        if isinstance(value, list | tuple):
            return [array(name, item, letters) for item in value]
        if not hasattr(value, "to_numpy"):
            return value
        result = as_floats(name, value)
        for axis, (letter, labels) in enumerate(_own_axes(value, letters), max(result.ndim - len(letters), 0)):
            order = orders.get(letter)
            if order is not None and labels is not None and _has_same_labels(labels, order):
                result = result.take(labels.get_indexer(order), axis)
        return result

    return {name: array(name, value, axes[name]) for name, value in values.items() if holds_table(value)}


def as_floats(name: str, table: Any) -> np.ndarray:
    """Return a column's or a frame's numbers. A value label gives its code."""
    values = np.asarray(table.to_numpy())
    try:
        if values.dtype == object:
            values = np.frompyfunc(lambda x: getattr(x, "code", x), 1, 1)(values)
        return values.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold only numbers. Move any labels to its index, and fill any gaps.") from None


def _own_axes(value: Any, letters: str) -> list[tuple[str, Any]]:
    """The letter and the labels of each axis. The labels are None for a plain array, and for an axis of length one."""
    shape = np.shape(value)
    labels = getattr(value, "axes", [None] * len(shape))
    found = zip(letters[::-1], shape[::-1], labels[::-1], strict=False)
    return [(letter if size > 1 else " ", own if size > 1 else None) for letter, size, own in found][::-1]


def _parts(name: str, value: Any, letters: str) -> list[tuple[str, str, Any]]:
    """The argument, the letter and the labels of every axis in a value."""
    if isinstance(value, list | tuple) and value:
        items = value if holds_table(value) else value[:1]
        inner = [part for item in items for part in _parts(name, item, letters)]
        return [*inner, (name, letters[::-1][_rank(value) - 1 :][:1] if len(value) > 1 else " ", None)]
    return [(name, letter, labels) for letter, labels in _own_axes(value, letters)]


def _rank(value: Any) -> int:
    return 1 + _rank(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _has_same_labels(labels: Any, others: Any) -> bool:
    is_comparable = len(labels) == len(others) and labels.nlevels == others.nlevels
    return is_comparable and labels.is_unique and others.is_unique and bool((labels.get_indexer(others) >= 0).all())


def _counts_up(labels: Any) -> bool:
    return labels.dtype.kind in "iuf" and np.array_equal(labels, np.arange(len(labels)))


def _common_order(letter: str, parts: list[tuple[str, str, Any]]) -> Any:
    """The labels that one axis is to follow, or None if nothing need move."""
    along = [(name, labels) for name, own, labels in parts if own == letter]
    named = [(name, labels) for name, labels in along if labels is not None and not _counts_up(labels)]
    if not named:
        return None
    first, order = named[0]
    for name, labels in named[1:]:
        if not (labels.equals(order) or _has_same_labels(labels, order)):
            raise InputError(
                f"{name} has the labels {listing(labels, 4)} where {first} has {listing(order, 4)}. Give both the same "
                "labels, each once, or pass .to_numpy() if they are already in one order."
            )
    if letter.islower() and order.dtype.kind in "iuf" and _counts_up(order.sort_values()):
        return order.sort_values()
    labelled = [(name, x) for name, x in along if x is not None and (x.equals(order) or _has_same_labels(x, order))]
    (first, order), plain = labelled[0], [name for name, _ in along if name not in dict(labelled)]
    moved = [name for name, labels in labelled if not labels.equals(order)]
    if moved and plain:
        raise InputError(
            f"{first} and {moved[0]} have their labels in different orders, and {plain[0]} has none, so it could "
            f"follow either. Label {plain[0]} too, or put the others in one order."
        )
    return order
