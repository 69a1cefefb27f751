"""Willingness to pay in shares of rent, in money and in present values (Caetano 2016, Tables 4 to 6)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.inference.estimates import Estimates
from jaxmatch.inference.layout import take_apart
from jaxmatch.inference.linearization import Linear

_SCHOOLS = {"elementary": range(6), "middle": range(6, 9), "high": range(9, 13)}


def combinations(fit: Any, grades: pd.Index, rows: Mapping[str, np.ndarray]) -> Estimates:
    """Weighted sums over grades of willingness to pay."""
    labels = [f"willingness_to_pay[{grade}]" for grade in grades]
    if not (isinstance(fit, Estimates) and [x for x in fit._labels if x.startswith("willingness_to_pay[")] == labels):
        raise InputError(f"Pass a fit of this model, with willingness to pay for the grades {listing(grades, 15)}.")
    jacobian = np.array(list(rows.values())) @ (np.array(labels)[:, None] == np.array(fit._labels)[None])
    values = jacobian @ fit._values
    return fit._derived(Linear(take_apart(values)[0], list(rows), values, jacobian))


def as_table(
    fit: Any, grades: pd.Index, rows: Mapping[Any, np.ndarray], names: Sequence[str], level: float
) -> pd.DataFrame:
    table = combinations(fit, grades, {str(key): row for key, row in rows.items()}).tidy(level)
    return table.drop(columns="z").set_axis(pd.MultiIndex.from_tuples(list(rows), names=names))


def _positions(grades: pd.Index, chosen: Any) -> np.ndarray:
    found = grades.get_indexer(list(chosen))
    if not len(found) or found.min() < 0:
        raise InputError(f"The grades are {listing(grades, 15)}, not {listing(chosen, 15) or 'none'}.")
    return found


def band_means(grades: pd.Index, bands: Mapping[str, Any] | None) -> dict[Any, np.ndarray]:
    if bands is None:
        bands = _SCHOOLS if list(grades) == list(range(13)) else {grade: [grade] for grade in grades}
    return {name: np.eye(len(grades))[_positions(grades, own)].mean(axis=0) for name, own in bands.items()}


def discounted_spans(grades: pd.Index, firsts: Any, lasts: Any, wait: float, discount: float) -> dict[Any, np.ndarray]:
    """The discount on each grade's year, for a child who starts in `wait` years."""
    if grades.dtype.kind in "iuf" and np.any(np.diff(grades) != 1):
        raise InputError(f"Present values need a grade for each year, but the grades are {listing(grades, 15)}.")
    year = np.arange(len(grades))
    pairs = [(a, b) for a in _positions(grades, firsts) for b in _positions(grades, lasts) if a <= b]
    if not (pairs and wait >= 0):
        raise InputError("Some last grade must be at or after a first grade, and wait must be zero or more.")
    return {
        (grades[a], grades[b]): discount ** np.maximum(wait + year - a, 0) * ((a <= year) & (year <= b))
        for a, b in pairs
    }
