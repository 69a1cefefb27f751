"""Two-stage least squares on arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError, NotIdentified, check_choice, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.periods import NeweyWest
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.estimators.instrument_tests import InstrumentTests
from jaxmatch.inference.estimators.linear_equation import FactoredEquation, NamedColumns, Regression
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.fit import Fit
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel.threads import threads_for


class TwoStageSolution(NamedTuple):
    estimates: np.ndarray
    residual: np.ndarray  # the combination of the equation's columns that is the residual
    fitted: np.ndarray  # the combinations that are an orthonormal basis of the first stage's fitted values
    loading: np.ndarray  # from sums over that basis to the coefficients
    condition: float


def solve(factored: FactoredEquation) -> TwoStageSolution:
    """Return the 2SLS coefficients of an equation whose columns have passed `check_identified`."""
    triangle, regressors, endogenous = factored.triangle, factored.regressors, factored.equation.endogenous.names
    count = factored.excluded.stop
    lengths = np.linalg.norm(triangle[:, regressors], axis=0)
    left, singular, right = np.linalg.svd(triangle[:count, regressors] / lengths, full_matrices=False)
    if endogenous and singular[-1] < 1e-10 * max(singular[0], 1e-3):
        raise NotIdentified(
            f"The instruments do not move {listing(endogenous)} separately from one another and from "
            "the other regressors. Find other instruments."
        )
    loading = right.T / singular / lengths[:, None]
    estimates = loading @ (left.T @ triangle[:count, -1])
    residual = np.zeros(triangle.shape[1])
    residual[regressors], residual[-1] = -estimates, 1.0
    condition = float(singular[0] / singular[-1]) ** 2
    return TwoStageSolution(estimates, residual, factored.orthonormal @ left, loading, condition)


def factorize(equation: Regression) -> FactoredEquation:
    """Remove an equation's effects, and refuse it if its columns do not identify the coefficients."""
    if not equation.endogenous.names:  # least squares has no use for instruments
        equation = replace(equation, instruments=NamedColumns(equation.instruments.matrix[:, :0], ()))
        if not equation.exogenous.names:
            raise InputError("There is nothing to estimate. Put at least one regressor in the formula.")
    factored = FactoredEquation.of(equation)
    factored.check_identified()
    return factored


def fit_regression(
    original: Regression,
    cov: str | NeweyWest,
    correction: str,
    dropped: dict[str, int],
    *,
    distribution: str = "normal",
) -> Fit:
    """Estimate an equation given as arrays by two-stage least squares, or by least squares if nothing is endogenous.

    Args:
        original: The equation, with its fixed effects not yet removed. Its `rows` hold any weights and clusters.
        cov: `"unadjusted"` or `"robust"`. Clusters or Newey-West lags in the equation's rows make it robust.
        correction: The small-sample correction of the covariance: `"none"`; `"clusters"`, for the number of clusters;
            or `"full"`, for the number of coefficients too.
        dropped: How many rows were left out for each reason, such as `{"rows with missing values": 3}`. The summary
            reports them.
        distribution: `"normal"` or `"t"`, for p-values and intervals.

    Returns:
        A `jm.Fit` whose `params` is a dict by regressor. Call its `finalize()` to give any warnings.

    Examples:
        >>> from jaxmatch.inference import NamedColumns, Regression, Rows
        >>> y, x = np.array([1.0, 3.0, 10.0, 16.0]), NamedColumns(np.array([[0.0], [1.0], [2.0], [4.0]]), ["x"])
        >>> none = NamedColumns(np.empty((4, 0)), [])
        >>> equation = Regression(y, x, none, none, Rows(4), {"town": np.array([0, 0, 1, 1])})
        >>> fit = jm.inference.fit_regression(equation, "robust", "full", {})
        >>> round(float(fit.params["x"]), 3)
        2.8
    """
    check_choice("distribution", distribution, ("normal", "t"))
    width = sum(len(block.names) for block in (original.exogenous, original.endogenous, original.instruments))
    with threads_for(original.rows.used * width**2):
        fit = _fit(original, cov, correction, dropped, distribution)
        _ = fit._matrix
    return fit.with_cov(distribution="t") if distribution == "t" else fit


def _fit(
    original: Regression, cov: str | NeweyWest, correction: str, dropped: dict[str, int], distribution: str
) -> Fit:
    factored, rows = factorize(original), original.rows
    names = [*original.exogenous.names, *original.endogenous.names]
    count, effects, n_obs = len(names), original.count_effects(), rows.n_obs
    if n_obs <= count + effects:
        raise NotIdentified(
            f"{n_obs:,.0f} observations are too few for {count} coefficients and {effects} absorbed effects. "
            "Use more data or fewer regressors."
        )
    sampling.check_clusters(rows, count)
    solution = solve(factored)
    residuals = factored.on_rows(solution.residual)
    squares = float(rows.multipliers @ residuals**2)
    # Scores are kept for orthonormal combinations of the regressors, which stays accurate when those are collinear.
    scores = factored.columns @ solution.fitted
    scores *= residuals[:, None]
    rules = {"unadjusted": squares / n_obs * np.eye(count)}
    absorbed = tuple(original.effects.values())
    basis = CovarianceInputs(scores, solution.loading, rules, Variance((), count), count + effects, absorbed=absorbed)
    variance = basis.variance(rows, cov, correction)

    is_iv, first_stage, j_test, remarks = bool(original.endogenous.names), None, None, list[str]()
    if is_iv:
        tests = InstrumentTests(factored, effects, cov, correction, distribution)
        first_stage, j_test, remarks = tests.first_stage(), tests.overidentification(solution.residual), tests.remarks
    failure = "the effects could not be projected out. Put the smaller ones in the formula." * (not factored.converged)
    return Fit(
        method="iv" if is_iv else "ols",
        converged=factored.converged,
        objective=squares,
        diagnostics=Diagnostics(
            failure=failure, condition_number=solution.condition, dropped=dropped, remarks=tuple(remarks)
        ),
        absorbed=tuple(original.effects),
        r_squared=r_squared(original, squares),
        residuals=on_all_rows(residuals, rows),
        first_stage=first_stage,
        j_test=j_test,
        _layout=Layout("dict", tuple(names), (Layout("array"),) * count),
        _labels=tuple(names),
        _values=solution.estimates,
        _variance=variance,
        _fixed=np.zeros(count, dtype=bool),
        _flat=np.zeros((count, 0)),
        _unknown=np.zeros(count, dtype=bool),
        _title="Two-stage least squares" if is_iv else "Least squares",
        _rows=rows,
        _basis=basis,
    )


def on_all_rows(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Return a value for every row of the table, given those of the rows used. Dropped rows get NaN."""
    if rows.kept is None:
        return values
    spread = np.full(rows.count, np.nan)
    spread[rows.kept] = values
    return spread


def _spans_a_constant(columns: np.ndarray, weights: np.ndarray) -> bool:
    if columns.shape[1] and (columns[:, 0] == 1).all():
        return True
    root = np.sqrt(weights)[:, None]
    return bool(np.sum((root - root * columns @ least_squares(root * columns, root)) ** 2) < 1e-12)


def r_squared(equation: Regression, squares: float) -> float:
    """Return R-squared: about the outcome's mean if the regressors span a constant, and otherwise about zero."""
    weights, outcome = equation.rows.multipliers, equation.outcome
    if equation.effects or _spans_a_constant(equation.exogenous.matrix, weights):
        outcome = outcome - np.average(outcome, weights=weights)
    total = float(weights @ outcome**2)
    return 1 - squares / total if total > 0 else np.nan
