"""Chi-squared tests, and the factorisations of a covariance behind them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ChiSquaredTest:
    """A statistic that is chi-squared with `df` degrees of freedom under the null hypothesis."""

    name: str
    statistic: float
    df: int

    @property
    def p_value(self) -> float:
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.statistic)) if self.df > 0 else float("nan")

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4f}, p = {self.p_value:.4f}"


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
