"""Square roots and inverses of covariance matrices, and least squares, whatever the units of the columns."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.numerics.control_flow import array_module, is_traced

DOUBTFUL = 3e-7  # a singular value below this, squared, is lost in the rounding of a formed covariance


class Factored(NamedTuple):
    """The matrix `root.T @ root`, which may be too ill conditioned to form."""

    root: np.ndarray


def _spectrum(matrix: Any, tolerance: float) -> tuple[Any, Any, Any, Any]:
    """Return standard deviations, the correlations' eigenvalues and eigenvectors, and which values exceed rounding."""
    xp = array_module(matrix)
    scale = xp.sqrt(xp.maximum(xp.diag(matrix), 0))
    divisor = xp.where(scale > 0, scale, 1.0)
    values, vectors = xp.linalg.eigh(matrix / xp.outer(divisor, divisor))
    return scale, values, vectors, values > tolerance * values.max(initial=0)


def inverse_root(matrix: Array) -> Array:
    """Return a square R with `R.T @ R` a covariance's generalised inverse. Rows beyond its rank are zero."""
    scale, values, vectors, kept = _spectrum(matrix, 1e-13)
    lengths = kept / jnp.sqrt(jnp.where(kept, values, 1.0))
    return lengths[:, None] * vectors.T / jnp.where(scale > 0, scale, 1.0)[None]


def is_positive_definite(matrix: Any) -> Any:
    if is_traced(matrix):
        return jnp.isfinite(jnp.linalg.cholesky(matrix)).all()
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.False_
    return np.True_


def generalized_inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with `R.T @ R` a covariance's generalised inverse, and rows that span its null space. Units do not matter.

    It is for well-conditioned matrices. Where a factor is at hand, `inverse_factor` keeps twice the digits.
    """
    if not np.isfinite(matrix).all():
        return np.zeros((0, len(matrix))), np.eye(len(matrix))
    scale, values, vectors, kept = _spectrum(matrix, 1e-13)
    scale = np.where(scale > 0, scale, 1.0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / scale, vectors[:, ~kept].T / scale


def square_root(matrix: np.ndarray) -> np.ndarray:
    """F with `F @ F.T` equal, up to its own rounding, to a covariance that comes without a factor."""
    if not np.isfinite(matrix).all():
        return np.full((len(matrix), 1), np.nan)
    scale, values, vectors, kept = _spectrum(matrix, 1e-15)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def signed_roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P and N with `P @ P.T - N @ N.T` equal to a symmetric matrix. For a covariance, N has no column."""
    if not np.isfinite(matrix).all():
        return np.full((len(matrix), 1), np.nan), matrix[:, :0]
    scale = np.sqrt(np.where(matrix.diagonal() == 0, 1.0, np.abs(matrix.diagonal()))) * matrix.any(axis=1)
    divisor = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(divisor, divisor))
    roots, largest = scale[:, None] * vectors * np.sqrt(np.abs(values)), np.abs(values).max(initial=0)
    return roots[:, values > 1e-15 * largest], roots[:, values < -1e-12 * largest]


def is_well_conditioned(matrix: np.ndarray) -> bool:
    """Return whether a formed covariance has ten good digits in every direction, whatever its units."""
    return bool(is_positive_definite(matrix - 1e-6 * np.diag(np.diag(matrix))))


def factor_of_rows(blocks: Callable[[], Iterable[np.ndarray]]) -> np.ndarray:
    """Return F with `F @ F.T` equal to `X.T @ X`, where `blocks()` yields the rows of X a few at a time.

    Cholesky's factor of the product is much the faster. If the product has lost digits, X is read again for its QR.
    """
    product = np.asarray(sum(block.T @ block for block in blocks()))
    if not np.isfinite(product).all():
        return np.full((len(product), 1), np.nan)
    if is_well_conditioned(product):
        return np.linalg.cholesky(product)
    triangle = np.zeros((0, len(product)))
    for block in blocks():
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    return triangle.T


def singular_directions(factor: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return R, s and V with `R @ factor = V`, whose rows are orthonormal.

    s holds the singular values above `tolerance`, as shares of the largest, once the factor's rows have one length.
    """
    if not np.isfinite(factor).all():
        factor = np.zeros_like(factor)
    lengths = np.linalg.norm(factor, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    left, singular, right = np.linalg.svd(factor / lengths[:, None], full_matrices=False)
    kept = singular > tolerance * singular.max(initial=0)
    return (left[:, kept] / singular[kept]).T / lengths, singular[kept] / singular.max(initial=0), right[kept]


def inverse_factor(factor: np.ndarray) -> np.ndarray:
    """Return R with `R.T @ R` the generalised inverse of `factor @ factor.T`. It has as many rows as that has rank."""
    return singular_directions(factor, 1e-11)[0]


def least_squares(regressors: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Coefficients for each column of outcomes, whatever the regressors' units."""
    lengths = np.linalg.norm(regressors, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    return np.linalg.lstsq(regressors / lengths, outcomes, rcond=1e-13)[0] / lengths[:, None]


def gram(columns: Any, weights: Any) -> Any:
    """Return `columns' diag(weights) columns`, without making a weighted copy of all the rows."""
    if is_traced(columns, weights):
        return (columns.T * weights[None]) @ columns
    total = np.zeros((columns.shape[1],) * 2)
    for first in range(0, len(columns), 4096):
        block, own = columns[first : first + 4096], weights[first : first + 4096]
        total += (block.T if (own == 1).all() else block.T * own[None]) @ block
    return total
