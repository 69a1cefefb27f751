"""Two-stage least squares with coefficients that are a nonlinear function of fewer parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jaxmatch.inference.estimators.linear_equation import Regression
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.two_stage import on_all_rows, r_squared
from jaxmatch.inference.results.fit import Fit


@dataclass(frozen=True)
class _Moments:
    coefficients: Callable[[Any], Array]

    def __call__(self, params: Any, data: tuple[Array, Array, Array]) -> Array:
        outcome, regressors, instruments = data
        return instruments * (outcome - regressors @ self.coefficients(params))[:, None]


def fit_restricted_regression(original: Regression, free: Fit, coefficients: Callable[[Any], Array], start: Any) -> Fit:
    """Estimate a linear equation whose coefficients are a nonlinear function of other parameters.

    The estimates minimise the criterion of two-stage least squares. With nothing instrumented, this is nonlinear least
    squares.

    Args:
        original: The equation, with its fixed effects not yet removed.
        free: The unrestricted fit of that equation by `fit_regression`, whose first stage the result reports.
        coefficients: A JAX function from the parameters to the vector of coefficients: first those of the exogenous
            regressors, and then those of the endogenous ones.
        start: The parameters' starting values, as for `jm.gmm`.

    Returns:
        A `jm.Fit` of the parameters, with robust or clustered standard errors.

    Examples:
        The unrestricted slope is 2.8. Written as `exp(g)`, it gives `g = log(2.8)`.

        >>> from jaxmatch.inference import NamedColumns, Regression, Rows
        >>> y, x = np.array([1.0, 3.0, 10.0, 16.0]), NamedColumns(np.array([[0.0], [1.0], [2.0], [4.0]]), ["x"])
        >>> none = NamedColumns(np.empty((4, 0)), [])
        >>> equation = Regression(y, x, none, none, Rows(4), {"town": np.array([0, 0, 1, 1])})
        >>> fit = jm.inference.fit_regression(equation, "robust", "full", {})
        >>> restricted = jm.inference.fit_restricted_regression(equation, fit, jnp.exp, np.zeros(1))
        >>> round(float(restricted.params[0]), 3)
        1.03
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
