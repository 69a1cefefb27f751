"""Operators and functions on a table's columns, with the results that real numbers would give.

NumPy's whole numbers wrap around beyond 9e18, and its Booleans add as "or". Here whole numbers stay whole while they
fit, so that `C(age // 10)` has the levels 2 and 3, and otherwise become floats.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.dates import date_among
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.frames.variables import as_number, is_text, share_of_numbers

_FITS = 2.0**62  # safely within a 64-bit integer


def kind_of(value: Any) -> str:
    """Return NumPy's letter for a value's type: b for Boolean, i or u for whole, f for float, O for most others."""
    plain = {bool: "b", int: "i", float: "f"}.get(type(value), "O")
    return getattr(getattr(value, "dtype", None), "kind", plain)


def real(value: Any) -> Any:
    """Return numbers and Booleans as 64-bit floats, and anything else as it is."""
    if kind_of(value) not in "biuf":
        return value
    return value.astype(float) if hasattr(value, "astype") else float(value)


def _whole(value: Any) -> Any:
    """Return Booleans and narrow whole numbers, such as the 32-bit `date.dt.year`, as 64-bit integers."""
    is_narrow = hasattr(value, "astype") and kind_of(value) in "bi" and value.dtype.itemsize < 8
    return value.astype(np.int64) if is_narrow else value


def binary(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Apply one of `+ - * / // % **`."""
    if apply is operator.add and is_text(left) and is_text(right):
        if all(isinstance(x, pd.Series) and share_of_numbers(x) > 0.5 for x in (left, right)):
            warn(
                f"{left.name!r} and {right.name!r} hold numbers as text, which + joins. To add them, make them numeric."
            )
        return left + right
    left, right = as_number(left), as_number(right)
    for text in (x for x in (left, right) if isinstance(x, pd.Series) and is_text(x)):
        raise InputError(
            f"The formula does arithmetic on {text.name!r}, which holds text such as {text.iloc[0]!r}. Make the column "
            "numeric, or compare it with a value, as in I(region == 'south')."
        )
    kinds = kind_of(left) + kind_of(right)
    if isinstance(left, pd.Series) and kinds == "MO" and isinstance(right, str):
        right = date_among(right, left)
    if "O" in kinds or (kinds == "bb" and apply is operator.mul):
        return apply(left, right)
    result = apply(real(left), real(right))
    if not set(kinds) <= set("biu") or apply is operator.truediv or not np.all(np.isfinite(result)):
        return result
    cannot_grow = apply in (operator.floordiv, operator.mod)
    fits = "u" not in kinds and np.all(abs(result) < _FITS) and not (apply is operator.pow and np.any(right < 0))
    return apply(_whole(left), _whole(right)) if cannot_grow or fits else result


def logical(apply: Callable[..., Any], *operands: Any) -> Any:
    """Apply `&`, `|` or `~`. A column of zeros and ones counts as false and true."""
    values = [as_number(x) for x in operands]
    if all(kind_of(x) == "b" for x in values):
        return apply(*values)
    if not all(kind_of(x) == "b" or (np.ndim(x) > 0 and np.all((x == 0) | (x == 1))) for x in values):
        warn(
            "In a formula, &, | and ~ act on the binary digits of numbers other than 0 and 1. To join conditions, put "
            "each in parentheses, as in I((age > 30) & (male == 1))."
        )
        return apply(*values)
    result = apply(*(x != 0 for x in values))
    return result if any(kind_of(x) == "b" for x in values) else _whole(result)


def _inside(values: Any) -> Iterator[Any]:
    """Yield each value, and the items of any list and the keys of any dict among them."""
    for value in values:
        yield from _inside(value) if isinstance(value, list | tuple | set | dict) else [value]


def _mapped(change: Callable[[Any], Any], value: Any) -> Any:
    return type(value)(_mapped(change, x) for x in value) if type(value) in (list, tuple) else change(value)


def call(function: Callable[..., Any], arguments: list[Any], options: dict[str, Any]) -> Any:
    """Call a function, and again with floats for whole numbers, in case its first result has wrapped around."""

    def with_each(change: Callable[[Any], Any]) -> Any:
        return function(*_mapped(change, arguments), **{name: _mapped(change, x) for name, x in options.items()})

    if not any(x is str or isinstance(x, str) for x in _inside([*arguments, *options.values()])):
        arguments = _mapped(lambda x: as_number(x) if label_codes(x) else x, arguments)

    def is_whole(value: Any) -> bool:  # a plain whole number is usually a count, such as the 2 in x.round(2)
        return kind_of(value) in "biu" and (hasattr(value, "dtype") or isinstance(function, np.ufunc))

    def as_real(value: Any) -> Any:
        return real(value) if is_whole(value) else value

    try:
        exact = function(*arguments, **options)
    except (TypeError, ValueError):  # as for a negative power of whole numbers, or the log of a Categorical of numbers
        return with_each(lambda x: as_real(as_number(x)))
    whole = list(filter(is_whole, _inside([*arguments, *options.values()])))
    if not whole or kind_of(exact) not in "biuf":
        return exact
    try:
        result = with_each(as_real)
        is_same = np.allclose(real(exact), real(result), rtol=1e-12, atol=0, equal_nan=True)
    except (TypeError, ValueError, IndexError):  # the function needs whole numbers or Booleans
        return exact
    floats_would_round = any(np.any(abs(real(x)) > 2.0**53) for x in whole)
    return exact if is_same or (floats_would_round and np.all(abs(real(result)) < _FITS)) else result
