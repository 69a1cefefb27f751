"""The weight matrix that a user gives to `gmm`: matched to the moments, checked and factored."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames.alignment import by_label, is_reordering, is_unlabelled
from jaxmatch.numerics.control_flow import array_module, is_traced


def by_moment(weight_matrix: Any, names: list[str], are_named: bool) -> Any:
    """Return a labelled weight matrix in the order of the moments, or else with its columns in its rows' order."""
    if not isinstance(weight_matrix, pd.Series | pd.DataFrame):
        return weight_matrix
    axes = [list(map(str, axis)) for axis in weight_matrix.axes]
    if set(axes[0]) & set(names) or (are_named and not all(map(is_unlabelled, weight_matrix.axes))):
        if any(sorted(axis) != sorted(names) for axis in axes):
            raise InputError(f"weight_matrix is labelled, so it needs each moment once: {listing(names, 30)}.")
        return weight_matrix.to_numpy()[np.ix_(*([axis.index(name) for name in names] for axis in axes))]
    if weight_matrix.ndim == 2 and is_reordering(*weight_matrix.axes):
        return by_label("weight_matrix", weight_matrix, None, weight_matrix.index)
    return weight_matrix


def given_root(weight_matrix: Any, count: int) -> Any:
    """Return R with `R'R = W`, or None if no weight matrix is given."""
    if weight_matrix is None:
        return None
    if isinstance(weight_matrix, str):
        check_choice("weight_matrix", weight_matrix, ("identity",))
        return np.eye(count)
    xp = array_module(weight_matrix)
    matrix = xp.asarray(weight_matrix, dtype=float)
    matrix = xp.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (count, count) or not (is_traced(matrix) or np.isfinite(matrix).all()):
        raise InputError(f"weight_matrix must be finite with shape {(count, count)}, not {np.shape(weight_matrix)}.")
    if is_traced(matrix):  # its values cannot be checked, so a tiny ridge stands in for a test of its rank
        return xp.linalg.cholesky(matrix + xp.diag(1e-14 * matrix.diagonal() + 1e-300)).T
    scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1.0))
    scaled = matrix / np.outer(scale, scale)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if not np.allclose(scaled, scaled.T, atol=1e-6) or values[0] < -1e-10 or values[-1] <= 0:
        raise InputError("weight_matrix must be symmetric and positive semidefinite.")
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale
