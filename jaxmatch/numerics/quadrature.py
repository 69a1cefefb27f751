"""Gaussian quadrature rules. They are not cached, since JAX remembers the precision at which it first saw an array."""

from __future__ import annotations

import numpy as np


def unit_interval(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def standard_normal(count: int, dimensions: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (count**dimensions, dimensions) and weights of the Gauss-Hermite product rule."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    at = np.indices((count,) * dimensions).reshape(dimensions, -1).T
    return nodes[at], np.prod(weights[at] / weights.sum(), axis=1)
