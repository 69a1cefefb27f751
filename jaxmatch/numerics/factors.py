"""Square roots and inverses of covariance matrices, and least squares, whatever the units of the columns."""

from __future__ import annotations

import numpy as np


def _spectrum(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Standard deviations, the correlations' eigenvalues and eigenvectors, and which eigenvalues exceed rounding."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(divisor, divisor))
    return scale, values, vectors, values > tolerance * values.max(initial=0)


def generalized_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with `R.T @ R` a covariance's generalised inverse, and rows that span its null space. Units do not matter."""
    if not np.isfinite(matrix).all():
        return np.zeros((0, len(matrix))), np.eye(len(matrix))
    scale, values, vectors, kept = _spectrum(matrix, 1e-13)
    scale = np.where(scale > 0, scale, 1.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale, vectors[:, ~kept].T / scale


def square_root(matrix: np.ndarray) -> np.ndarray:
    """F with `F @ F.T` equal to a covariance."""
    if not np.isfinite(matrix).all():
        return np.full((len(matrix), 1), np.nan)
    scale, values, vectors, kept = _spectrum(matrix, 1e-15)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def least_squares(regressors: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Coefficients for each column of outcomes, whatever the regressors' units."""
    lengths = np.linalg.norm(regressors, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return np.linalg.lstsq(regressors / lengths, outcomes, rcond=1e-13)[0] / lengths[:, None]


def gram(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`columns' diag(weights) columns`, without a weighted copy of all the rows."""
    total = np.zeros((columns.shape[1],) * 2)
    for first in range(0, len(columns), 65_536):
        part = slice(first, first + 65_536)
        total += (columns[part].T * weights[part]) @ columns[part]
    return total
