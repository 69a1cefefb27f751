"""The Hessian of a likelihood with small jumps, as the sandwich needs it.

The sandwich's bread is the slope of the expected score. Where rows may switch between equilibria, part of that slope
is in the switches, which no derivative sees. Differences of the exact score over a standard error include them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_LEAST_CURVATURE = 0.05  # as a share of the outer product's


def differenced_bread(
    gradient_at: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    directions: np.ndarray,
    outer: np.ndarray,
    longest: np.ndarray,
) -> np.ndarray:
    """Return combinations of `directions` in which the differenced Hessian is the identity.

    Args:
        gradient_at: The summed score at any point.
        point: The estimate.
        directions: Columns that are each about a standard error long.
        outer: The outer product of the scores in those directions.
        longest: The longest safe step in each coordinate. Where a standard error is far longer, the likelihood is
            nothing like a quadratic, and the outer product stands in for the Hessian.
    """
    excess, axes = np.linalg.eigh((directions / longest[:, None]).T @ (directions / longest[:, None]))
    directions, outer, trust = directions @ axes, axes.T @ outer @ axes, 1 / (1 + np.maximum(excess, 0.0))
    changes = [
        (gradient_at(point - length * step) - gradient_at(point + length * step)) / (2 * length)
        for step, length in zip(directions.T, np.sqrt(trust), strict=True)
    ]
    measured = np.array(changes) @ directions
    weights = trust[:, None] / np.add.outer(trust, trust)  # an entry is measured twice, and better by the longer step
    measured = weights * measured + (weights * measured).T
    hessian = outer + np.outer(trust, trust) * (measured - outer)
    if not np.isfinite(hessian).all():
        return np.full_like(directions, np.nan)
    values, vectors = np.linalg.eigh(hessian)
    floor = _LEAST_CURVATURE * np.sum(outer @ vectors * vectors, axis=0)
    return np.asarray(directions @ vectors / np.sqrt(np.maximum(values, floor)))
