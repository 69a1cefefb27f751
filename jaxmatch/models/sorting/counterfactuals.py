"""Willingness to pay in shares of rent, in money, in present values and against a cost (Caetano 2016, section 6)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.identifiers import as_labels, label_index, locate
from jaxmatch.inference import Estimates, Linearization
from jaxmatch.limits import check_size

_SCHOOLS = {"elementary": range(6), "middle": range(6, 9), "high": range(9, 13)}
_MOST_YEARS = 100


def combinations(fit: Any, grades: pd.Index, rows: Mapping[str, np.ndarray], constants: Any = 0.0) -> Estimates:
    """Return weighted sums over grades of willingness to pay, plus any constants."""
    labels = [f"willingness_to_pay[{grade}]" for grade in grades]
    if not (isinstance(fit, Estimates) and [x for x in fit.labels if x.startswith("willingness_to_pay[")] == labels):
        raise InputError(f"Pass a fit of this model, with willingness to pay for the grades {listing(grades, 15)}.")
    jacobian = np.array(list(rows.values())) @ (np.array(labels)[:, None] == np.array(fit.labels)[None])
    values = jacobian @ fit.vector + constants
    return fit.derive(Linearization.of(values, jacobian, list(rows)))


def as_table(
    fit: Any, grades: pd.Index, rows: Mapping[Any, np.ndarray], names: Sequence[str], level: float
) -> pd.DataFrame:
    """Return `combinations` as a table with intervals, whose index has the keys of `rows` and these `names`."""
    table = combinations(fit, grades, {str(key): row for key, row in rows.items()}).tidy(level)
    return table.drop(columns="z").set_axis(pd.MultiIndex.from_tuples(list(rows), names=names))


def _positions(grades: pd.Index, chosen: Any) -> np.ndarray:
    chosen = [chosen] if np.isscalar(chosen) else list(chosen)
    found = locate(grades, chosen)
    if not len(found) or found.min() < 0:
        raise InputError(f"The grades are {listing(grades, 15)}, not {listing(chosen, 15) or 'none'}.")
    return found


def band_means(grades: pd.Index, bands: Mapping[str, Any] | None) -> dict[Any, np.ndarray]:
    """Return, for each band of grades, the weights that average over its grades."""
    if bands is None:
        bands = _SCHOOLS if list(grades) == list(range(13)) else {grade: [grade] for grade in grades}
    return {name: np.eye(len(grades))[_positions(grades, own)].mean(axis=0) for name, own in bands.items()}


def lengths(children: pd.DataFrame, years: Mapping[Any, int] | None) -> pd.Series:
    """The years spent in each grade, in the order in which a child meets them."""
    grades = children.columns
    if years is None:
        is_pooled = children.to_numpy().max() > 1.2  # more than twins can explain
        is_yearly = grades.dtype.kind in "iuf" and bool(np.all(np.diff(grades) == 1))
        is_yearly |= np.array_equal(locate(grades, range(13)), np.arange(len(grades)))  # labelled, with codes 0 to 12
        if is_pooled or not is_yearly:
            raise InputError(
                f"The grades ({listing(grades, 15)}) may not be one year each, in order. Say what they are, as in "
                'years={"elementary": 6, "middle": 3, "high": 4}.'
            )
        return pd.Series(1, grades)
    years = dict(years)
    _positions(grades, years)
    for count in years.values():
        check_size("Each of years", count, _MOST_YEARS)
    return pd.Series(list(years.values()), label_index(as_labels(grades, list(years))))


def discounted_spans(
    grades: pd.Index, years: pd.Series, firsts: Any, lasts: Any, wait: float, discount: float
) -> dict[Any, np.ndarray]:
    """Return, for each first and last grade, the discounted years that a child spends in each grade.

    The child begins the first grade in `wait` years.
    """
    order, every = list(years.index), 3 if years.max() == 1 and len(years) > 3 else 1
    firsts = order[: len(order) - every + 1 : every] if firsts is None else firsts
    lasts = [*order[every - 1 : -every : every], order[-1]] if lasts is None else lasts
    pairs = [(a, b) for a in _positions(years.index, firsts) for b in _positions(years.index, lasts) if a <= b]
    if not (pairs and wait >= 0):
        raise InputError("Some last grade must be at or after a first grade, and wait must be zero or more.")
    found = {}
    for a, b in pairs:
        passed = np.repeat(_positions(grades, order[a : b + 1]), years.iloc[a : b + 1])
        found[order[a], order[b]] = np.bincount(passed, discount ** (wait + np.arange(len(passed))), len(grades))
    return found


def _by_grade(option: str, given: Any, grades: pd.Index) -> np.ndarray:
    """Return a number for each grade, from a dict, a Series, a list or one number for all."""
    given = pd.Series(given) if isinstance(given, Mapping) else given
    given = by_label(option, given, grades, of="grades") if isinstance(given, pd.Series) else given
    try:
        found = np.broadcast_to(np.asarray(given, dtype=float), len(grades))
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if not (np.isfinite(found).all() and found.min() >= 0 and found.any()):
        raise InputError(f"{option} needs a positive number, or a number for each of the grades {listing(grades, 15)}.")
    return found


def cost_benefit(fit: Any, grades: pd.Index, enrollment: Any, cost: Any, yearly: float, level: float) -> pd.DataFrame:
    """Return the yearly totals of a rise in quality, where `yearly` is that rise times the payments in a year."""
    students = _by_grade("enrollment", enrollment, grades)
    total, benefit = students @ _by_grade("cost", cost, grades), yearly * students
    if not total:
        raise InputError("No grade has both students and a cost. Correct enrollment or cost.")
    rows = {"benefit": benefit, "cost": 0 * benefit, "net benefit": benefit, "benefit over cost": benefit / total}
    rows["benefit per student"] = benefit / students.sum()
    table = combinations(fit, grades, rows, np.array([0, total, -total, 0, 0])).tidy(level)
    return table.drop(columns=["z", "p_value"])
