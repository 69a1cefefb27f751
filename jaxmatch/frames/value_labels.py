"""Stata's and SPSS's labelled numbers, which serve both as categories and as numbers.

A variable such as `employed`, coded 0 "no" and 1 "yes", is read as a pandas Categorical of its labels. Each label
remembers its code, so the column still gives 0 and 1 wherever a number is needed, however the table was sorted,
merged or renamed meanwhile.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


class ValueLabel(str):
    """A value label. It is ordinary text, with the number that it stands for in `code`."""

    code: float

    def __new__(cls, text: str, code: float = np.nan) -> ValueLabel:
        label = super().__new__(cls, text)
        label.code = code
        return label


def labelled_categorical(values: Any, labels: Mapping[Any, str], ordered: bool = True) -> pd.Categorical:
    """Return numbers as a Categorical of their labels, in the order of the codes. The labels must be distinct."""
    codes = sorted(labels)
    categories = pd.Index([ValueLabel(labels[code], code) for code in codes], dtype=object)
    return pd.Categorical.from_codes(
        pd.Index(codes).get_indexer(values), dtype=pd.CategoricalDtype(categories, ordered)
    )


def label_codes(column: Any) -> dict[str, float] | None:
    """Return the code of each of a column's value labels, or None if the column is not a labelled number."""
    dtype = getattr(column, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype) or dtype.categories.dtype != object or dtype.categories.empty:
        return None
    labels = dtype.categories.tolist()
    return {label: label.code for label in labels} if all(isinstance(x, ValueLabel) for x in labels) else None


def without_value_labels(column: pd.Series) -> pd.Series:
    """Return a labelled number's codes. Any other column is returned as it is."""
    codes = label_codes(column)
    if codes is None:
        return column
    positions = column.cat.codes.to_numpy()
    values = np.array(list(codes.values()))[positions]
    values = np.where(positions < 0, np.nan, values) if (positions < 0).any() else values
    return pd.Series(values, column.index, name=column.name)
