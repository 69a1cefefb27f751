"""Formulas on a long table of options, and which of their columns a choice can identify."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.frames.groups import varies_within

_GLANCE = 20_000  # rows, which usually show that the columns are independent


def read(formula: str | None, table: pd.DataFrame) -> list[str]:
    """Return the columns of the table that a formula reads."""
    return [] if formula is None else formulas.columns_used(formulas.parse(formula), table)


@dataclass(frozen=True, eq=False)
class Covariates:
    """Some of a design's columns."""

    design: formulas.Design
    kept: list[int]

    @property
    def names(self) -> list[str]:
        return [self.design.names[k] for k in self.kept]

    @property
    def coding(self) -> str:
        """A checksum of the means and other numbers that the formula took from its table, to six digits."""
        numbers = re.findall(r"-?\d+\.\d*(?:e[-+]?\d+)?", repr([x.memory for x in self.design._spec.factors]))
        return f"{zlib.crc32(repr([f'{float(x):.5e}' for x in numbers]).encode()):x}"

    def _of(self, matrix: np.ndarray) -> np.ndarray:
        is_run = self.kept == list(range(matrix.shape[1] - len(self.kept), matrix.shape[1]))
        return matrix[:, matrix.shape[1] - len(self.kept) :] if is_run else matrix[:, self.kept]

    @property
    def matrix(self) -> np.ndarray:
        return self._of(self.design.matrix)

    def on(self, tables: list[pd.DataFrame] | None) -> Iterator[np.ndarray]:
        """The matrix for each table, or for the one that it was made from."""
        return iter([self.matrix]) if tables is None else (self._of(self.design.apply(table)) for table in tables)

    def read_by(self, k: int, table: pd.DataFrame) -> list[str]:
        """Return the names of the table's columns from which column k of the matrix is computed."""
        return formulas.columns_used([self.design._terms()[self.kept[k]]], table)

    def reading(self, columns: Any, table: pd.DataFrame) -> np.ndarray:
        """Return a mask of the matrix's columns that are computed from any of the named columns of the table."""
        return np.array([bool(set(self.read_by(k, table)) & set(columns)) for k in range(len(self.kept))], bool)


def without_intercept(formula: str, table: pd.DataFrame) -> Covariates:
    """Return a formula's columns without the intercept, for an equation that has constants of its own."""
    terms = [*formulas.parse("1"), *(term for term in formulas.parse(formula) if term.degree)]
    design = formulas.independent(formulas.from_terms(terms, table))
    return Covariates(design, list(range(1, len(design.names))))


def in_differences(
    formula: str, table: pd.DataFrame, first: np.ndarray, codes: np.ndarray, group: str, remedy: str = ""
) -> Covariates:
    """Return the columns of a formula that are identified when only differences within a group of rows matter.

    The intercept is dropped. So is a trait of the group that also enters an interaction, and so is the first of a
    term's columns if together they add up to such a trait, as those of `income:C(option)` do.

    Args:
        formula: The terms.
        table: A row for each group and option.
        first: Each group's first row.
        codes: Each row's group.
        group: What errors call one group, such as "a chooser".
        remedy: Another way to identify a column that never varies, as a clause that starts with a comma.
    """
    design = formulas.from_terms(formulas.parse(formula), table)
    matrix, terms, kept = design.matrix, design._terms(), list(range(len(design.names)))
    for k in [k for k in kept if not varies_within(matrix[:, k], first, codes)]:
        if terms[k].degree and not any(set(terms[k].factors) < set(term.factors) for term in terms):
            raise InputError(
                f"{design.names[k]} is the same for all of {group}'s options, so no choice depends on it. Interact it "
                f"with something that differs between them{remedy}."
            )
        kept.remove(k)

    def dependent(part: slice) -> list[int]:
        return [kept[i] for i in formulas.dependent_columns((matrix[part] - matrix[first[codes[part]]])[:, kept])]

    while dependent(slice(_GLANCE)) and (found := dependent(slice(None))):
        names = [design.names[k] for k in found]
        if len({str(terms[k]) for k in found}) > 1:
            raise InputError(formulas.describe_collinear(names, f" and something common to {group}'s options"))
        kept.remove(found[0])
    if not kept:
        raise InputError(f"The formula {formula!r} has nothing that differs between options. Add their attributes.")
    return Covariates(design, kept)
