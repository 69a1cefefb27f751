"""Reading PyBLP's numbered columns, and formulas, from the tables of products and agents."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import complete_rows, has_column, numbers
from jaxmatch.frames.formulas import Design

KEEP_ALL = "Fill it in, or remove those rows: a product left out becomes part of the outside good."


def numbered(table: pd.DataFrame, stem: str) -> list[str]:
    """Return the names of a table's numbered columns `stem0`, `stem1` and so on, or else `stem` alone if present."""
    found = {int(name[len(stem) :]): name for name in map(str, table.columns) if re.fullmatch(stem + r"\d+", name)}
    if sorted(found) != list(range(len(found))):
        gap = min(set(range(len(found))) - set(found))
        raise InputError(
            f"There is a column {found[max(found)]!r} but no {stem}{gap}. Number them from 0, without gaps."
        )
    has_column(table, f"{stem}{len(found)}")
    return [found[i] for i in sorted(found)] or [stem] * has_column(table, stem)


def matrix_of(table: pd.DataFrame, columns: list[str], remedy: str = KEEP_ALL) -> np.ndarray:
    """Return some columns as a matrix of numbers. A missing value is an error that suggests `remedy`."""
    complete_rows(table, columns, "raise", remedy)
    return np.array([numbers(table, column) for column in columns]).reshape(len(columns), len(table)).T


def design_of(formula: str | None, table: pd.DataFrame, constant: bool = False, remedy: str = KEEP_ALL) -> Design:
    """Evaluate a formula on a table, with its columns in the order written. `constant` adds an intercept."""
    terms = formulas.parse(formula or "0", as_written=True)
    if constant and "1" not in terms:  # absorbed effects span a constant, so categories are coded against a base level
        terms = formulas.parse("1") + terms
    complete_rows(table, formulas.columns_used(terms, table), "raise", remedy)
    return formulas.from_terms(terms, table)


def read_by(design: Design, table: pd.DataFrame) -> list[str]:
    """Return the names of the table's columns that a formula reads."""
    return formulas.columns_used(design._terms(), table)


def for_each_product(table: pd.DataFrame, stem: str, sizes: np.ndarray) -> np.ndarray | None:
    """Return numbered columns such as `ownership0` as a matrix, or None if the table lacks them.

    Column k refers to the k-th product of a row's market, whose size is in `sizes`. Entries beyond that size are zero.
    """
    if f"{stem}0" not in table:
        return None
    columns = numbered(table, stem)
    if len(columns) < sizes.max():
        raise InputError(
            f"There are {len(columns)} columns of {stem}, but a market has {sizes.max()} products. Give one for each, "
            "in the order of the market's rows."
        )
    found = np.zeros((len(table), sizes.max()))
    for place, name in enumerate(columns[: sizes.max()]):
        found[sizes > place, place] = matrix_of(table.loc[sizes > place, [name]], [name], "Fill it in.")[:, 0]
    return found
