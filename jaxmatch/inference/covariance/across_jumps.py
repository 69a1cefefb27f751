"""The Hessian of a likelihood with small jumps, as the sandwich needs it.

The sandwich's bread is the slope of the expected score. Where rows may switch between equilibria, part of that slope
is in the switches, which no derivative sees. Differences of the exact score over a standard error include them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_LEAST_CURVATURE = 0.05  # the floor on the Hessian, as a share of the scores' outer product
_UNEVEN = 3.0  # the ratio of the score's slopes on the two sides, beyond which a step is too long


def differenced_bread(
    change_after: Callable[[np.ndarray], np.ndarray],
    directions: np.ndarray,
    outer: np.ndarray,
    longest: np.ndarray,
    logarithmic: np.ndarray,
) -> np.ndarray:
    """Return combinations of `directions` in which the differenced Hessian is the identity.

    Where the likelihood is nothing like a quadratic over a standard error, the step is shortened, and the outer product
    stands in for the Hessian in proportion.

    Args:
        change_after: The change in the summed score after a step from the estimate.
        directions: Columns that are each about a standard error long.
        outer: The outer product of the scores in those directions.
        longest: A safe step in each coordinate.
        logarithmic: The mask of the coordinates that have no units. Steps in these never exceed `longest`.
    """
    axes = np.linalg.eigh((directions / longest[:, None]).T @ (directions / longest[:, None]))[1]
    directions, outer = directions @ axes, axes.T @ outer @ axes

    def column(k: int) -> np.ndarray:
        """Return the square of the step's length, and then the Hessian's column."""
        direction = directions[:, k]
        excess = (direction / longest) ** 2
        full, safe = 1 / (1 + excess @ logarithmic), 1 / (1 + excess.sum())
        for square in (full, safe):
            sides = np.array(
                [-change_after(x * direction) @ directions / x for x in np.sqrt(square) * np.array([1, -1])]
            )
            if safe > full / 2 or sides[:, k].max() < _UNEVEN * sides[:, k].min():
                break
        return np.r_[square, sides.mean(axis=0)]

    found = np.array([column(k) for k in range(len(outer))])
    trust, measured = found[:, 0], found[:, 1:]
    measured = measured * trust[:, None] / np.add.outer(trust, trust)  # each entry twice, and better by the longer step
    hessian = outer + np.outer(trust, trust) * (measured + measured.T - outer)
    if not np.isfinite(hessian).all():
        return np.full_like(directions, np.nan)
    values, vectors = np.linalg.eigh(hessian)
    floor = _LEAST_CURVATURE * np.sum(outer @ vectors * vectors, axis=0)
    return np.asarray(directions @ vectors / np.sqrt(np.maximum(values, floor)))
