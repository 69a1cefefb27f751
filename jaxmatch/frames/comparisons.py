"""Comparisons in a formula, in which text, numbers, labelled numbers and dates may meet."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import dates
from jaxmatch.frames.arithmetic import kind_of
from jaxmatch.frames.checks import as_truth
from jaxmatch.frames.identifiers import as_labels
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.frames.variables import as_number, is_text

# The functions and methods of pandas, NumPy and Python whose result depends on which values are equal, or are larger.
_MATCHING = frozenset(("isin", "eq", "ne", "equal", "not_equal"))
_BOUNDING = frozenset(("lt", "le", "gt", "ge", "between", "clip", "minimum", "maximum", "fmin", "fmax"))
_ORDERING = frozenset(
    ("min", "max", "amin", "amax", "cummin", "cummax", "argmin", "argmax", "idxmin", "idxmax", "rank", "groupby")
) | {"sort", "sorted", "sort_values", "argsort"}


def compare(apply: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Apply `==`, `<` or the like. A labelled number meets text with its labels, and numbers with its codes."""
    codes, others, is_equality = label_codes(left), label_codes(right), apply in (operator.eq, operator.ne)
    if codes and others and any(others.get(label, code) != code for label, code in codes.items()):
        return apply(left.astype(object), right.astype(object)) if is_equality else apply(left, right)
    left = _column_for(left, right, is_equality)
    right = _column_for(right, left, is_equality)
    if is_equality and all(isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) for x in (left, right)):
        left, right = left.astype(object), right.astype(object)  # pandas refuses if one lacks a level of the other
    return apply(_constant_for(left, right), _constant_for(right, left))


def comparable_arguments(function: str, arguments: list[Any]) -> list[Any]:
    """Return the arguments of a call such as `day.max()` or `code.isin([1, 2])`, read as `<` and `==` read them.

    The column whose method is called counts as the first argument.
    """
    if not arguments or not isinstance(column := arguments[0], pd.Series):
        return arguments
    if function in _ORDERING:
        return [_in_dates(column, is_needed=function != "groupby"), *arguments[1:]]
    if function not in _MATCHING | _BOUNDING:
        return arguments
    is_equality = function in _MATCHING

    def read(value: Any) -> Any:
        if isinstance(value, list | tuple | set):
            return list(map(read, value))
        return _constant_for(_column_for(value, column, is_equality), column)

    other = arguments[1] if len(arguments) > 1 else None
    first = next(iter(other), None) if isinstance(other, list | tuple | set) else other
    column = _column_for(column, first, is_equality)
    return [column, *map(read, arguments[1:3]), *arguments[3:]]


def with_value_labels(option: Any, column: Any) -> Any:
    """Return the levels or the contrasts of `C()` with a labelled number's codes as its labels, like Stata's `ib2.`."""
    if not label_codes(column):
        return option
    if isinstance(option, list | tuple):
        return as_labels(column.cat.categories, option)
    if isinstance(getattr(option, "base", None), int | float):
        return replace(option, base=as_labels(column.cat.categories, [option.base])[0])
    return option


def _is_loose_text(value: Any) -> bool:
    return isinstance(value, pd.Series) and not isinstance(value.dtype, pd.CategoricalDtype) and is_text(value)


def _in_dates(column: pd.Series, is_needed: bool) -> pd.Series:
    """Return dates that are written as text as dates, whose order is not alphabetical. Other columns are kept."""
    if _is_loose_text(column) and dates.looks_like_dates(column):
        with suppress(*(() if is_needed else (InputError,))):
            return dates.as_dates(column)
    return column


def _column_for(value: Any, other: Any, is_equality: bool) -> Any:
    """Return a column in the form in which it can be compared with another value."""
    if label_codes(value):
        return value if is_text(other) else as_number(value)
    if not _is_loose_text(value):
        return value
    if kind_of(other) in "biufM" or isinstance(other, pd.Timestamp):
        return as_number(value)
    if not is_equality:
        return _in_dates(value, is_needed=True)
    if isinstance(other, str):
        return _in_dates(value, is_needed=False) if dates.is_date(other) else value
    is_other_dates = _is_loose_text(other) and kind_of(_in_dates(other, is_needed=False)) == "M"
    return _in_dates(value, is_needed=False) if is_other_dates else value


def _constant_for(value: Any, column: Any) -> Any:
    """Return a constant as the kind of value that a column holds. A number never equals text, so that is refused."""
    if not isinstance(column, pd.Series):
        return value
    if isinstance(value, str) and kind_of(column) == "M":
        return dates.date_among(value, column)
    if isinstance(value, str) and kind_of(column) in "biuf":
        if kind_of(column) == "b" and (truth := as_truth(pd.Series([value]))) is not None:
            return truth[0]
        raise InputError(
            f"The formula compares {column.name!r}, which holds numbers, with the text {value!r}. Use a number."
        )
    is_number = kind_of(value) in "iuf" and np.ndim(value) == 0 and not np.isnan(value)
    if is_number and label_codes(column):  # in a list that also has labels
        return as_labels(column.cat.categories, [value])[0]
    if is_number and is_text(column) and all(isinstance(x, str) for x in column.unique()):
        raise InputError(
            f"The formula compares {column.name!r}, which holds text such as {column.iloc[0]!r}, with the number "
            f"{value}. Put the value in quotes, as the column spells it, or make the column numeric."
        )
    return value
