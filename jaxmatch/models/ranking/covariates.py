"""Formulas on the long table, and which of their columns a list can identify."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.models.ranking.data import Lists

_GLANCE = 20_000  # rows, which usually show that the columns are independent


def read(formula: str | None, table: pd.DataFrame) -> list[str]:
    return [] if formula is None else formulas.columns_used(formulas.parse(formula), table)


@dataclass(frozen=True, eq=False)
class Covariates:
    """Some of a design's columns."""

    design: formulas.Design
    kept: list[int]

    @property
    def names(self) -> list[str]:
        return [self.design.names[k] for k in self.kept]

    def _of(self, matrix: np.ndarray) -> np.ndarray:
        is_run = self.kept == list(range(matrix.shape[1] - len(self.kept), matrix.shape[1]))
        return matrix[:, matrix.shape[1] - len(self.kept) :] if is_run else matrix[:, self.kept]

    @property
    def matrix(self) -> np.ndarray:
        return self._of(self.design.matrix)

    def on(self, tables: list[pd.DataFrame] | None) -> Iterator[np.ndarray]:
        """The matrix for each table, or for the one that it was made from."""
        return iter([self.matrix]) if tables is None else (self._of(self.design.apply(table)) for table in tables)

    def reading(self, columns: Any, table: pd.DataFrame) -> np.ndarray:
        """Which of the matrix's columns read any of the table's."""
        terms = self.design._terms()
        return np.array([bool(set(formulas.columns_used([terms[k]], table)) & set(columns)) for k in self.kept], bool)


def without_intercept(formula: str, table: pd.DataFrame) -> Covariates:
    """For an equation that has constants of its own."""
    terms = [*formulas.parse("1"), *(term for term in formulas.parse(formula) if term.degree)]
    design = formulas.independent(formulas.from_terms(terms, table))
    return Covariates(design, list(range(1, len(design.names))))


def identified(formula: str, table: pd.DataFrame, lists: Lists, outside: bool) -> Covariates:
    """Without an outside option, only differences between a chooser's options matter.

    The intercept then goes, as do a chooser's traits that also enter interactions, and the first of a term's columns if
    together they are such a trait.
    """
    design = formulas.from_terms(formulas.parse(formula), table)
    matrix, terms, kept = design.matrix, design._terms(), list(range(len(design.names)))
    if outside:
        return Covariates(formulas.independent(design), kept)
    first = lists.first_of_chooser[lists.chooser]
    for k in [k for k in kept if not lists.varies_by_option(matrix[:, k])]:
        if terms[k].degree and not any(set(terms[k].factors) < set(term.factors) for term in terms):
            raise InputError(
                f"{design.names[k]} is the same for all of a chooser's options, so no list depends on it. Interact it "
                "with something that differs between them, or give the model an outside option."
            )
        kept.remove(k)

    def dependent(part: slice) -> list[int]:
        return [kept[i] for i in formulas.dependent_columns((matrix[part] - matrix[first[part]])[:, kept])]

    while dependent(slice(_GLANCE)) and (found := dependent(slice(None))):
        names = [design.names[k] for k in found]
        if len({str(terms[k]) for k in found}) > 1:
            raise InputError(formulas.describe_collinear(names, " and something common to a chooser's options"))
        kept.remove(found[0])
    if not kept:
        raise InputError(f"The formula {formula!r} has nothing that differs between options. Add their attributes.")
    return Covariates(design, kept)
