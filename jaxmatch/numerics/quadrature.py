"""Gaussian quadrature rules. They are not cached, since JAX remembers the precision at which it first saw an array."""

from __future__ import annotations

import itertools
import math

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.limits import MOST_DRAWS, MOST_NODES, check_size

_MOST_LEGENDRE_NODES = 5_000  # finding them takes a square matrix


def unit_interval(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on (0, 1)."""
    check_size("nodes", count, _MOST_LEGENDRE_NODES)
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def standard_normal(count: int, dimensions: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (count**dimensions, dimensions) and weights of the Gauss-Hermite product rule.

    Raises:
        InputError: Beyond `MOST_NODES` in one dimension, where the weights underflow, or `MOST_DRAWS` in all.
    """
    check_size("nodes", count, MOST_NODES)
    if int(count) ** int(dimensions) > MOST_DRAWS:
        raise InputError(
            f"{count} nodes in each of {dimensions} dimensions make more than the limit of {MOST_DRAWS:,} points. "
            "Use fewer nodes."
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    at = np.indices((count,) * dimensions).reshape(dimensions, -1).T
    return nodes[at], np.prod(weights[at] / weights.sum(), axis=1)


def sparse_standard_normal(level: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of Smolyak's grid of Gauss-Hermite rules (Heiss and Winschel 2008). Some weights are negative.

    It is exact for polynomials of total degree `2 * level - 1`.
    """
    check_size("order", level, MOST_NODES)
    check_size("The number of nodes in the sparse grid", math.comb(2 * dimensions + level - 1, level - 1), MOST_DRAWS)
    rules = [standard_normal(count + 1) for count in range(level)]
    nodes: list[tuple[float, ...]] = []
    weights: list[float] = []
    for total in range(max(0, level - dimensions), level):
        factor = (-1) ** (level - 1 - total) * math.comb(dimensions - 1, level - 1 - total)
        for raised in itertools.combinations_with_replacement(range(dimensions), total):
            own = [rules[raised.count(axis)] for axis in range(dimensions)]
            nodes += itertools.product(*(points[:, 0] for points, _ in own))
            weights += [factor * math.prod(each) for each in itertools.product(*(masses for _, masses in own))]
    _, first, at = np.unique(np.array(nodes).round(12) + 0.0, axis=0, return_index=True, return_inverse=True)
    return np.array(nodes)[first], np.bincount(at.ravel(), weights)
