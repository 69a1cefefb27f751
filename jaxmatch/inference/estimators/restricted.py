"""Two-stage least squares with coefficients that are a nonlinear function of fewer parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.two_stage import Regression, on_all_rows, r_squared
from jaxmatch.inference.results.fit import Fit


@dataclass(frozen=True)
class _Moments:
    coefficients: Callable[[Any], Array]

    def __call__(self, params: Any, data: tuple[Array, Array, Array]) -> Array:
        outcome, regressors, instruments = data
        return instruments * (outcome - regressors @ self.coefficients(params))[:, None]


def fit_restricted_regression(original: Regression, free: Fit, coefficients: Callable[[Any], Array], start: Any) -> Fit:
    """Minimise the 2SLS criterion over `coefficients(params)`. `free` is the unrestricted fit of the same equation.

    With nothing instrumented this is nonlinear least squares. The result has robust or clustered errors.
    """
    equation, _ = original.within()
    rows, regressors = equation.rows, (equation.exogenous + equation.endogenous).matrix
    instruments = (equation.exogenous + equation.instruments).matrix
    triangle = np.asarray(np.linalg.qr(np.sqrt(rows.multipliers)[:, None] * instruments, mode="r"))
    data = equation.outcome, regressors, np.linalg.solve(triangle.T, instruments.T).T  # identity weights give 2SLS
    fit = gmm(
        _Moments(coefficients),
        start,
        data,
        steps=1,
        weights=rows,
    )
    residuals = equation.outcome - regressors @ np.asarray(coefficients(fit.params))
    squares = float(rows.multipliers @ residuals**2)
    estimated = fit._basis.estimated + equation.count_effects()
    basis = replace(fit._basis, estimated=estimated, absorbed=free._basis.absorbed)
    return replace(
        fit,
        objective=squares,
        absorbed=free.absorbed,
        r_squared=r_squared(original, squares),
        residuals=on_all_rows(residuals, rows),
        first_stage=free.first_stage,
        moments=None,
        weight_matrix=None,
        diagnostics=replace(fit.diagnostics, dropped=free.diagnostics.dropped),
        _rows=rows,
        _basis=basis,
        _variance=basis.variance(rows, "robust", "full"),
    )
