"""The equation behind a fit of `jm.iv`, rebuilt from its table for a test that needs more than the fit holds."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_level, listing, suggestion, warn
from jaxmatch.frames.files import as_table
from jaxmatch.inference.estimators.linear_equation import FactoredEquation
from jaxmatch.inference.estimators.regression_formula import RegressionFormula
from jaxmatch.inference.estimators.two_stage import TwoStageSolution, factorize, solve
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.fitted_rows import fitted_order

_REMEDY = "Pass the table that was given to jm.iv, unchanged."


def check_regression(fit: Any, caller: str) -> None:
    """Refuse anything but a fit of `jm.iv` that still knows its rows."""
    if not isinstance(fit, Fit) or "formula" not in fit._specification:
        raise InputError(
            f"{caller} takes a fit of jm.iv as its first argument, and this is none, or was saved by a version that "
            "did not record the formula. Fit the regression with jm.iv."
        )
    if fit.residuals is None:
        raise InputError(f"This fit was saved with scores=False, so {caller} cannot know its rows. Refit it.")


def check_hypothesis(fit: Fit, name: Any, value: Any, level: float | None) -> None:
    """Refuse an unknown coefficient, a value that is not a finite number, or an impossible level."""
    if not isinstance(name, str) or name not in fit._labels:
        raise InputError(
            f"The fit has no coefficient {name!r}.{suggestion(name, fit._labels)} It has {listing(fit._labels, 20)}."
        )
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"value must be one finite number, the coefficient under the null hypothesis, not {value!r}.")
    if level is not None:
        check_level(level)


def fitted_equation(fit: Fit, table: Any) -> tuple[FactoredEquation, TwoStageSolution]:
    """Return the fit's equation and its solution. A table that does not give the fit's numbers is refused."""
    formula, absorb = fit._specification["formula"], [tuple(effect) for effect in fit._specification["absorb"]]
    table = _in_fitted_order(fit, as_table(table, formula, absorb))
    try:
        factored = factorize(RegressionFormula.parse(formula, absorb).equation(table, fit._rows))
        solution = solve(factored)
    except InputError as error:
        raise InputError(f"This table does not reproduce the fit. {error} {_REMEDY}") from None
    names = (*factored.equation.exogenous.names, *factored.equation.endogenous.names)
    if names != fit._labels:
        raise InputError(
            f"This table gives the coefficients {listing(names)}, but the fit has {listing(fit._labels)}. {_REMEDY} "
            "The fit must be as jm.iv returned it, not reparameterized."
        )
    if not _reproduces(fit, factored, solution):
        raise InputError(f"This table does not reproduce the fit's estimates and residuals. {_REMEDY}")
    if not fit.converged:
        warn("This test rests on a fit that did not converge.", ConvergenceWarning)
    return factored, solution


def _in_fitted_order(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that the fit used, from a table that has those alone or all that the fit was given."""
    rows, order = fit._rows, fitted_order(fit, table.index)
    if order is not None and len(np.unique(order)) == len(order):
        position = np.full(rows.count, -1)
        position[order] = np.arange(len(order))
        if (position := position[rows.positions]).min() >= 0:
            return table if np.array_equal(position, np.arange(len(table))) else table.iloc[position]
    if len(table) not in (rows.count, rows.used):
        raise InputError(f"The table has {len(table):,} rows, but the fit was given {rows.count:,}. {_REMEDY}")
    return table if len(table) == rows.used else table.iloc[rows.positions]


def _reproduces(fit: Fit, factored: FactoredEquation, solution: TwoStageSolution) -> bool:
    """Return whether the rebuilt equation gives the fit's numbers.

    The comparison is row by row, since the same rows in another order would be paired with the wrong clusters.
    """
    weights, lengths = fit._rows.multipliers, np.linalg.norm(factored.triangle, axis=0)
    gap = factored.on_rows(solution.residual) - np.asarray(fit.residuals)[fit._rows.positions]
    allowed = 1e-7 * np.sqrt(fit.objective) + 1e-11 * lengths @ np.abs(solution.residual)  # for another machine's BLAS
    moved = np.abs(solution.estimates - fit._values) / np.linalg.norm(solution.loading, axis=1)
    return bool(np.sqrt(weights @ gap**2) <= allowed and moved.max() <= allowed)
