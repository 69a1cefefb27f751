"""Tables of families and of their tests, checked and turned into arrays."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, has_column, numbers, refuse_rows
from jaxmatch.frames.identifiers import locate
from jaxmatch.limits import check_entries
from jaxmatch.models.family.kernels.equilibrium import LAWS, describe_range, out_of_range
from jaxmatch.numerics.batching import places

_OLDEST = 30  # years, beyond which an age is surely in other units


def incomes(families: pd.DataFrame, columns: tuple[str, str], unit: float, floor: float | None) -> np.ndarray:
    """Return each family's two incomes in the model's units, raised to any floor, with shape (families, 2)."""
    for option, value in {"income_unit": unit, "income_floor": 1 if floor is None else floor}.items():
        if not (isinstance(value, Real) and 0 < float(value) < np.inf):
            raise InputError(f"{option} must be a positive number in the table's currency, not {value!r}.")
    found = np.column_stack([numbers(families, column) for column in columns])
    for column, values in zip(columns, found.T, strict=True) if floor is None else ():
        remedy = "Utility is the log of consumption, so pass income_floor= or remove those families."
        refuse_rows(families, values <= 0, f"Column {column!r} is zero or negative", remedy)
    return np.maximum(found, floor or 0.0) / unit


def policy_column(families: pd.DataFrame, option: str, value: Any) -> str | None:
    """Return the name of the column that the option `support` or `custody` reads, or None if it reads none."""
    return value if isinstance(value, str) else option if value is None and has_column(families, option) else None


def policy(families: pd.DataFrame, option: str, value: Any) -> np.ndarray:
    """Return each family's support or custody, from a column's name or from one number."""
    remedy = f"It is a share, in {describe_range(option)}."
    if isinstance(value, str):
        values = numbers(families, value)
        refuse_rows(families, out_of_range(option, values), f"Column {value!r} is out of range", remedy)
        return values
    if not isinstance(value, Real) or out_of_range(option, np.float64(float(value))):
        raise InputError(f"{option} must be a number or a column's name, not {value!r}. {remedy}")
    return np.full(len(families), float(value))


def is_bilateral(families: pd.DataFrame, law: str) -> np.ndarray:
    if law in LAWS:
        return np.full(len(families), law == "bilateral")
    refuse_rows(families, ~families[law].isin(LAWS), f"Column {law!r} holds another law", f"Use {listing(LAWS)}.")
    return (families[law] == "bilateral").to_numpy(dtype=bool)


def owners(families: pd.DataFrame, tests: pd.DataFrame, key: str) -> np.ndarray:
    """Return the position of each test's family in the table of families, or -1 if the test has no label."""
    labels = families[key]
    refuse_rows(
        families, labels.duplicated(keep=False) & labels.notna(), f"A {key!r} repeats", "Give each family one row."
    )
    named = np.flatnonzero(labels.notna())
    found = np.append(named, [-1])[locate(labels.iloc[named], tests[key])]
    remedy = "Add that family, or remove its tests. Both tables must hold the labels as text, or both as numbers."
    refuse_rows(tests, (found < 0) & tests[key].notna(), f"The tests have a {key!r} that the families lack", remedy)
    return found


def outcomes(tests: pd.DataFrame, owner: np.ndarray, columns: Mapping[str, str], levels: int) -> tuple[np.ndarray, ...]:
    """Return the years since the birth or the previous test, and each test's outcome, `2 * level + divorced`.

    Both have the shape (families, tests). Every family must have at least one test.
    """
    age, score, divorced = (numbers(tests, columns[name]) for name in ("age", "score", "divorced"))
    refuse_rows(
        tests, (age < 0) | (age > _OLDEST), f"Column {columns['age']!r} is outside 0 to {_OLDEST}", "Give years."
    )
    remedy = "Give percentiles, and remove tests that have a code for a missing score."
    refuse_rows(tests, (score < 0) | (score > 100), f"Column {columns['score']!r} is outside 0 to 100", remedy)
    if score.max() <= 1 < len(score):
        raise InputError(f"Column {columns['score']!r} is never above 1. Give percentiles, from 0 to 100.")
    refuse_rows(tests, ~np.isin(divorced, (0, 1)), f"Column {columns['divorced']!r} is not 0 or 1", "Recode it.")

    count = owner.max() + 1
    place, taken = places(owner, count), np.bincount(owner)
    check_entries({"families": count, "tests of one family": taken.max()}, f"Check column {columns['family']!r}.")
    rows = np.zeros((count, taken.max()), dtype=int)
    rows[owner, place] = np.arange(len(tests))
    before = rows[owner, np.maximum(place - 1, 0)]
    remedy = "Sort each family's tests by age, with no two at one age."
    refuse_rows(tests, (place > 0) & (age <= age[before]), "A test's age is not above that of the one before", remedy)
    remedy = "Divorce is final in this model: code the child's own parents as divorced from then on."
    refuse_rows(tests, divorced < divorced[before], "Parents are married after a divorce", remedy)

    rows = np.take_along_axis(rows, np.minimum(np.arange(rows.shape[1])[None], taken[:, None] - 1), axis=1)
    level = np.clip(np.ceil(score * levels / 100 - 1e-9) - 1, 0, levels - 1)
    return np.diff(age[rows], prepend=0.0), (2 * level + divorced).astype(int)[rows]


def usable(
    families: pd.DataFrame, tests: pd.DataFrame, needed: tuple[list[str], ...], missing: str
) -> tuple[np.ndarray, ...]:
    """Return masks of the families and the tests to use, and the position of each used test's family among those used.

    `needed` lists the columns that each table must have a value in. Each list starts with the column of family labels.
    """
    kept, taken = (complete_rows(table, own, missing) for table, own in zip((families, tests), needed, strict=True))
    owner = owners(families, tests, needed[0][0])
    taken &= kept[owner]
    is_tested = np.bincount(owner[taken], minlength=len(families)) > 0
    if missing == "raise" or not is_tested.any():
        refuse_rows(families, ~is_tested, "A family has no test", 'Add its tests, or pass missing="drop".')
    return is_tested, taken, (np.cumsum(is_tested) - 1)[owner[taken]]
