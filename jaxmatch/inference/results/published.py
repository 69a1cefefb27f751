"""Estimates that come from elsewhere, such as the targets of minimum distance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.alignment import is_unlabelled
from jaxmatch.inference.covariance.variance import given_factor
from jaxmatch.inference.parameters.layout import flatten, take_apart
from jaxmatch.inference.results.estimates import Estimates


def published(values: Any, *, cov: Any = None, std_errors: Any = None, sample: str = "published") -> Estimates:
    """Return estimates that you know only as numbers with their covariance, such as a table in a paper.

    Pass the result as `inputs` to `jm.gmm` for minimum distance, or to any estimator that uses a calibrated value. Its
    uncertainty then enters the standard errors.

    Args:
        values: The estimates, as a dict, a Series, an array or any other pytree of numbers. They become `params`.
        cov: Their covariance matrix. A DataFrame is matched by label, and an array is in the order of `values`.
        std_errors: Their standard errors, to give in place of `cov` if the values are uncorrelated. A dict or a Series
            is matched by label.
        sample: The name of the data behind the values. Estimates with another `sample` are independent of these.

    Returns:
        Estimates with `params`, `tidy`, `derive` and `wald`.

    Examples:
        >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"women": 0.04, "men": 0.03})
        >>> round(float(wages.derive(lambda p: p["men"] - p["women"]).std_errors), 6)
        0.05
    """
    if (cov is None) == (std_errors is None):
        raise InputError("Give either `cov`, the values' covariance matrix, or `std_errors` if they are uncorrelated.")
    layout, _, labels = take_apart(values)
    numbers = _numbers("values", values, labels)
    if not labels or len(set(labels)) < len(labels):
        raise InputError("values must hold at least one number, and no label twice. Give each its own label.")
    if cov is None:
        own = take_apart(std_errors)[2]
        errors = _numbers("std_errors", std_errors, own)[_order("std_errors", own, _has_labels(std_errors), labels)]
        if np.any(errors < 0):
            raise InputError(f"std_errors is negative for {listing(np.array(labels)[errors < 0])}. Correct it.")
        factor, name = np.diag(errors), "published, taken as uncorrelated"
    else:
        factor, name = _factor(_matrix(cov, labels), labels), "published"
    return Estimates(
        converged=True,
        _layout=layout,
        _labels=tuple(labels),
        _values=numbers,
        _variance=given_factor(factor, name, [str(sample)]),
        _fixed=np.count_nonzero(factor, axis=1) == 0,
        _flat=np.zeros((len(labels), 0)),
        _unknown=np.zeros(len(labels), dtype=bool),
        _title="Published estimates",
    )


def _has_labels(item: Any) -> bool:
    return not is_unlabelled(item.index) if isinstance(item, pd.Series) else isinstance(item, dict | pd.DataFrame)


def _numbers(option: str, tree: Any, labels: list[str]) -> np.ndarray:
    try:
        numbers = flatten(tree)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold numbers. Remove any text, such as stars or parentheses.") from None
    if not np.isfinite(numbers).all():
        missing = np.array(labels)[~np.isfinite(numbers)]
        raise InputError(f"{option} has no finite number for {listing(missing)}. Fill it in, or leave that value out.")
    return numbers


def _order(option: str, own: list[str], is_labelled: bool, labels: list[str]) -> np.ndarray:
    """Return the position among `own` of each of the values' labels."""
    if sorted(own) == sorted(labels):
        return pd.Index(own).get_indexer(labels)
    if is_labelled:
        raise InputError(f"{option} is labelled {listing(own, 30)}, but it needs each once of {listing(labels, 30)}.")
    if len(own) != len(labels):
        raise InputError(f"{option} has {len(own)} entries, but there are {len(labels)} values. Give one for each.")
    return np.arange(len(labels))


def _matrix(cov: Any, labels: list[str]) -> np.ndarray:
    try:
        matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    except (TypeError, ValueError):
        raise InputError("cov must be a matrix of numbers, as an array or a DataFrame.") from None
    if isinstance(cov, pd.DataFrame):
        axes = [(take_apart(pd.Series(0.0, axis))[2], not is_unlabelled(axis)) for axis in cov.axes]
        rows, columns = (_order("cov", *axis, labels) for axis in axes)
        if axes[0][1] != axes[1][1]:  # as from a file with a header, whose rows are in the order of its columns
            rows = columns = rows if axes[0][1] else columns
        matrix = matrix[np.ix_(rows, columns)]
    if matrix.shape != (len(labels),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"cov must have shape {(len(labels),) * 2} and no missing entry, and has shape {np.shape(cov)}. Give both "
            "triangles, or pass std_errors."
        )
    return matrix


def _factor(matrix: np.ndarray, labels: list[str]) -> np.ndarray:
    """Return a factor of a covariance that may have been rounded for print."""
    variances = np.diag(matrix)
    if np.any(bad := (variances <= 0) & (matrix.any(axis=0) | matrix.any(axis=1))):
        raise InputError(f"cov gives no positive variance to {listing(np.array(labels)[bad])}. Give it more digits.")
    scale = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = matrix / np.outer(scale, scale)
    values, vectors = np.linalg.eigh((correlations + correlations.T) / 2)
    if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-3) or values[0] < -0.01 * len(matrix) ** 0.5:
        raise InputError("cov must be symmetric and positive semidefinite. Check its entries, and give both triangles.")
    if values[0] < -1e-10:
        warn(
            "cov is slightly negative in some direction, as rounding can make it, and is given no variance there. Use "
            "more digits, or leave out a value that the others determine."
        )
    kept = values > 1e-15 * len(matrix) * values[-1]
    return np.sqrt(variances)[:, None] * vectors[:, kept] * np.sqrt(values[kept])
