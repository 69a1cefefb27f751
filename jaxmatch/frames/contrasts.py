"""The changes in a table's columns whose effects a model reports."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.formulas import Design
from jaxmatch.frames.identifiers import as_labels


class Contrast(NamedTuple):
    """A column's values before and after a change."""

    column: str
    before: Any
    after: Any
    is_amount: bool = False  # and not a dummy, a category or a date


def _filled(like: pd.Series, value: Any) -> Any:
    """Return a column with one value in every row, stored as `like` is."""
    return pd.Series(bool(value) if like.dtype.kind == "b" else value, like.index, like.dtype).array


def coded_columns(design: Design) -> set[str]:
    """Return the columns that a formula wraps in `C()`."""
    factors = (factor.expr for term in design._terms() for factor in term.factors)
    return {found[1] for factor in factors if (found := re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor))}


def contrasts(table: pd.DataFrame, coded: set[str], base: Mapping[str, Any]) -> dict[str, Contrast]:
    """Return a change for each column, or for each level of a category, by its label.

    An amount rises by one and a date by a day. A dummy goes from zero to one. A category goes from its first level, or
    the one in `base`, to each other. The formula takes the `coded` columns as categories.
    """
    found = {}
    for column, values in table.items():
        is_plain = column not in coded and column not in base
        if is_plain and values.dtype.kind in "mM":
            found[column] = Contrast(column, values.array, values.array + pd.Timedelta(days=1))
        elif is_plain and pd.api.types.is_numeric_dtype(values):
            if np.isin(amounts := numbers(table, column), (0, 1)).all():
                found[column] = Contrast(column, _filled(values, 0), _filled(values, 1))
            else:
                found[column] = Contrast(column, amounts, amounts + 1, is_amount=True)
        else:
            levels = list(pd.Categorical(values).remove_unused_categories().categories)
            (first,) = as_labels(levels, [base.get(column, levels[0])])
            if first not in levels:
                raise InputError(f"Column {column!r} has no level {first!r}. Choose the base from {listing(levels)}.")
            found |= {
                f"{column}: {level} vs {first}": Contrast(column, _filled(values, first), _filled(values, level))
                for level in levels
                if level != first
            }
    return found
