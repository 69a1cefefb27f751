"""A marriage table with its formula and matching function: what every estimator starts from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import groupings, require_columns, widened
from jaxmatch.inference import NamedColumns, labels_of
from jaxmatch.limits import MOST_PARAMETERS, check_entries, check_size
from jaxmatch.models.marriage import restrictions
from jaxmatch.models.marriage.data import Markets, grouped_by, read_markets, with_joined_keys
from jaxmatch.models.marriage.interactions import Interactions
from jaxmatch.models.marriage.kernels.likelihood import MarriageData, by_kind
from jaxmatch.models.marriage.kernels.matching_functions import Balanced
from jaxmatch.models.marriage.tastes import Tastes, columns_read, nests_of, scales_of


@dataclass(frozen=True, eq=False)
class Specification:
    """A checked table, with the design of its gains and the choice of matching function."""

    markets: Markets
    exponents: str
    cells: np.ndarray  # the positions of the cells whose gains the formula gives, in increasing order
    covariates: pd.DataFrame  # a row for each of those cells
    design: formulas.Design | Interactions
    group: np.ndarray  # each of those cells' group, if the exponents vary by group
    groups: pd.Index | None
    without_gains: int  # zero cells that have no row and whose covariates are unknown
    gap: str  # the error message to raise if their gains are needed, or empty if there are no such cells
    missing: str
    tastes: Tastes | None

    @property
    def estimates_exponents(self) -> bool:
        return self.exponents in restrictions.ESTIMATED

    @property
    def has_regression(self) -> bool:
        """Whether the matching function is linear in log singles, with exponents that do not depend on tastes."""
        return self.tastes is None and self.markets.has_singles

    @property
    def fixed_exponent(self) -> float:
        """The value of exponents that are not estimated. Models of tastes start from Choo and Siow's."""
        return restrictions.FIXED.get(self.exponents, 0.5)

    @property
    def exponent_shape(self) -> tuple[int, ...]:
        return self.markets.shape[1:2] + (() if self.groups is None else (len(self.groups),))

    @cached_property
    def counts(self) -> np.ndarray:
        """The households by market and kind. The kinds are the cells' couples, the single men and the single women."""
        return by_kind(self.markets.couples, *self.markets.singles, join=np.concatenate)

    @cached_property
    def data(self) -> MarriageData:
        with jax.ensure_compile_time_eval():  # the first use may be inside a user's jit
            return jax.device_put(self.arrays)

    @cached_property
    def arrays(self) -> MarriageData:
        """The arrays of the likelihood, as NumPy arrays that are not yet on a device."""
        shape = self.markets.shape
        design_row, group = (
            np.full(shape, len(self.cells)),
            np.zeros((1, 1, 1, 1) if self.groups is None else shape, int),
        )
        design_row.flat[self.cells] = np.arange(len(self.cells))
        if self.groups is not None:
            group.flat[self.cells] = self.group
        arrays: tuple[Any, ...] = (
            self.design.matrix,
            design_row,
            group,
            np.float64(self.fixed_exponent),
            *self.markets.supplies,
            np.flatnonzero(self.counts),
            self.tastes and self.tastes.arrays if self.markets.has_singles else Balanced(),
        )
        return MarriageData(*arrays)

    @property
    def title(self) -> str:
        return f"Marriage matching ({self.exponents})"

    def with_constants(self, columns: Any) -> np.ndarray:
        """Return a matrix with a constant for each relationship, followed by the chosen columns of the design."""
        relationship = np.unravel_index(self.cells, self.markets.shape)[1]
        return np.hstack([relationship[:, None] == np.unique(relationship), self.design.matrix[:, columns]])

    @cached_property
    def varying(self) -> np.ndarray:
        """The mask of the gains' columns that remain when fixed effects are absorbed.

        The effects include a constant per relationship. If several columns add up to such constants, the first is left
        out, as a category's base level is.
        """
        kept = np.ones(len(self.design.names), dtype=bool)
        while True:
            matrix = self.with_constants(kept)
            found = np.array(formulas.dependent_columns(matrix), dtype=int) - (matrix.shape[1] - kept.sum())
            if not np.any(found < 0):
                return kept
            kept[np.flatnonzero(kept)[found[found >= 0][0]]] = False

    def require_all_gains(self) -> None:
        if self.gap:
            raise InputError(self.gap)

    def labelled(
        self, gains: np.ndarray, exponents: Mapping[str, np.ndarray], columns: Any = slice(None)
    ) -> dict[str, Any]:
        """Return the parameters as pandas objects, from which a fit takes its labels."""
        named: dict[str, Any] = {"gains": pd.Series(gains, np.array(self.design.names, dtype=object)[columns], float)}
        relationships = self.markets.labels[1]
        for key, value in exponents.items():
            if np.shape(value) != self.exponent_shape:
                named[key] = value if self.groups is None else pd.Series(value, self.groups)
            elif self.groups is not None:
                named[key] = pd.DataFrame(value, relationships, self.groups)
            else:
                named[key] = pd.Series(value, relationships if "relationship" in self.markets.columns else None)
        return named

    def reported(self, columns: Any = slice(None)) -> dict[str, Any]:
        """Return labelled values in the shape of `fit.params`: zeros, and any tastes as in Choo and Siow's model."""
        free = dict.fromkeys(("alpha", "beta") * self.estimates_exponents, np.zeros(self.exponent_shape))
        found = self.labelled(np.zeros(len(self.design.names))[columns], free, columns)
        return found | ({} if self.tastes is None else self.tastes.neutral)

    def labels(self, columns: Any = slice(None)) -> list[str]:
        return labels_of(self.reported(columns))

    def by_exponent(self, name: str, values: np.ndarray, rows: np.ndarray) -> NamedColumns:
        """Return a column for each exponent, with `values` in that exponent's cells. `rows` indexes `self.cells`."""
        relationship = np.unravel_index(self.cells[rows], self.markets.shape)[1]
        names = labels_of(self.labelled(np.zeros(0), {name: np.zeros(self.exponent_shape)}, slice(0)))
        matrix = np.zeros((len(values), len(names)))
        matrix[np.arange(len(values)), relationship * (len(names) // self.markets.shape[1]) + self.group[rows]] = values
        return NamedColumns(matrix, names)

    def logs_at(self, sides: tuple[np.ndarray, np.ndarray], rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs of a count of men and a count of women by type, in the cells that `rows` indexes."""
        market, _, man, woman = np.unravel_index(self.cells[rows], self.markets.shape)
        return np.log(sides[0][market, man]), np.log(sides[1][market, woman])


def specify(
    table: pd.DataFrame,
    gains: str | None,
    exponents: str,
    exponents_by: Any,
    columns: Mapping[str, Any],
    absent: str,
    missing: str,
    *,
    singles: bool,
    scales: str | None,
    nests: Any,
) -> Specification:
    check_choice("exponents", exponents, restrictions.NAMES)
    if not singles:
        if exponents not in ("free", "choo_siow") or exponents_by is not None:
            raise InputError("Without singles, only Choo and Siow's model is identified. Leave out the exponents.")
        exponents = restrictions.NO_SINGLES
    check_choice("absent", absent, ("zero", "impossible"))
    by = [name for term in groupings("exponents_by", exponents_by) for name in term]
    if by and exponents in restrictions.TASTES:
        raise InputError(f"exponents_by does not apply to {exponents!r} tastes. Use scales= or nests=.")
    if by and exponents in restrictions.FIXED:
        raise InputError(f"The exponents of {exponents!r} are fixed, so they cannot vary. Remove exponents_by.")
    table, columns = with_joined_keys(widened(table).copy(), columns)
    require_columns(table, by)
    relationship = columns["relationship"] or "relationship"
    default = f"0 + C(`{relationship}`)".replace("`", "" if relationship.isidentifier() else "`")
    terms = formulas.parse(gains if gains is not None else default if relationship in table.columns else "1")
    of_tastes = columns_read(exponents, scales, nests, table)
    needed = list(dict.fromkeys([*formulas.columns_used(terms, table), *by, *of_tastes]))
    markets = read_markets(table, columns, needed, missing, singles)

    possible = markets.possible()
    cells = np.flatnonzero(possible) if absent == "zero" else np.sort(markets.cell[possible[markets.cell]])
    covariates, unknown = markets.rows_for(cells, needed)
    lacking, gap = np.any([np.zeros(len(cells), dtype=bool), *unknown.values()], axis=0), ""
    if unknown:
        gap = (
            f"{lacking.sum():,} cells have no row, such as {markets.describe(cells[lacking][0])}. They are zero cells, "
            f"but their {listing(unknown)} cannot be told from other rows, so their gains are unknown. Add those rows "
            'with zero couples, or pass absent="impossible" if such matches cannot occur.'
        )
        cells, covariates = cells[~lacking], covariates[~lacking]
    group, groups = np.zeros(len(cells), dtype=int), None
    if by:
        grouped = grouped_by(covariates, by)
        group, groups = grouped.ngroup().to_numpy(), grouped.size().index
        count = 2 * markets.shape[1] * len(groups)
        check_size(f"The number of exponents by {listing(by)}", count, MOST_PARAMETERS)
        check_entries({"cells": len(cells), "exponents": count}, "Use fewer groups in exponents_by.")
    whole, tastes = formulas.from_terms(terms, covariates), None
    design = whole if singles else Interactions.of(whole, cells, markets.shape)
    if exponents in restrictions.TASTES:
        read, given = (nests_of, nests) if exponents == "nested" else (scales_of, scales)
        tastes = read(given, covariates, cells, markets.shape)
    return Specification(
        markets, exponents, cells, covariates, design, group, groups, int(lacking.sum()), gap, missing, tastes
    )
