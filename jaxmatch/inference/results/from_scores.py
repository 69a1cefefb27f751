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
    """Return a fit with robust errors for estimates whose error is `loading @ (the weighted sum of the scores)`.

    Call `finalize` on it when your own changes are made.

    Args:
        params: The estimates, as any pytree. Series and DataFrames give them labels.
        scores: A row for each of the rows used.
        loading: A row for each estimate, and a column for each score.
        rows: The rows' weights and clusters.
        method: The estimator's name.
        objective: What the estimator minimised.
        j_test: Any test of overidentifying restrictions.
        condition_number: Of the equations that were solved.
        dropped: How many rows were left out, by reason.
        correction: The small-sample convention, as for `jm.mle`.

    Example:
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
