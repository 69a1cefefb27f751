"""A fit for an estimator that has solved its own equations, as one with a closed form does."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.frames import sampling
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.inputs import CovarianceInputs
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.parameters.layout import flatten, take_apart
from jaxmatch.inference.results.diagnostics import Diagnostics
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.hypotheses import ChiSquaredTest


def fit_from_scores(
    params: Any,
    scores: np.ndarray,
    loading: np.ndarray,
    rows: Rows,
    *,
    method: str,
    objective: float = np.nan,
    j_test: ChiSquaredTest | None = None,
    condition_number: float = 1.0,
    dropped: Mapping[str, int] | None = None,
    correction: str = "clusters",
) -> Fit:
    """Return a fit with robust standard errors for estimates that you have computed yourself, as by a closed form.

    To first order, the estimates' sampling error must be `loading @ (the weighted sum of the rows'
    scores)`. The covariance is then the sandwich `loading @ V @ loading.T`, where V is the variance of that sum.

    Args:
        params: The estimates, as any pytree. Series and DataFrames give them labels.
        scores: Each row's contribution to the estimating equations, with shape (rows used, equations).
        loading: The derivatives of the estimates with respect to the summed scores, with shape (estimates, equations).
        rows: The rows' weights and clusters.
        method: The estimator's name.
        objective: The value that the estimator minimised, if any.
        j_test: The test of the overidentifying restrictions, if any.
        condition_number: The condition number of the equations that were solved.
        dropped: The number of rows left out, by reason.
        correction: The small-sample convention, as for `jm.mle`.

    Returns:
        A `jm.Fit`. Call its `finalize` after any changes of your own.

    Examples:
        The error in a mean of four rows is a quarter of the sum of their deviations.

        >>> from jaxmatch.inference import Rows, fit_from_scores
        >>> y = np.array([1.0, 2.0, 3.0, 6.0])
        >>> fit = fit_from_scores({"mean": 3.0}, y[:, None] - 3, np.eye(1) / 4, Rows(4), method="mean")
        >>> round(float(fit.std_errors["mean"]), 4)
        0.9354
    """
    (layout, _, labels), values = take_apart(params), flatten(params)
    size = len(values)
    if scores.ndim != 2 or len(scores) != rows.used or loading.shape != (size, scores.shape[1]):
        raise InputError(
            f"scores must have {rows.used} rows, and loading {size} rows and as many columns as scores. They have "
            f"shapes {scores.shape} and {loading.shape}."
        )
    sampling.check_clusters(rows, size)
    basis = CovarianceInputs(scores, loading, {}, Variance((), size), size)
    return Fit(
        converged=True,
        method=method,
        objective=objective,
        j_test=j_test,
        diagnostics=Diagnostics(condition_number=condition_number, dropped=dict(dropped or {})),
        _layout=layout,
        _labels=tuple(labels),
        _values=values,
        _variance=basis.variance(rows, "robust", correction),
        _fixed=np.zeros(size, dtype=bool),
        _flat=np.zeros((size, 0)),
        _unknown=np.zeros(size, dtype=bool),
        _rows=rows,
        _basis=basis,
        _title=method,
    )
