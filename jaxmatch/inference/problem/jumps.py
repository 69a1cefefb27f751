"""Finding functions that jump as parameters move. Their automatic derivatives miss the jumps, and so would the errors.

The function is evaluated about a standard error from the estimate. If its derivatives account for the change, it is
smooth. If not, it is evaluated along whole lines, since curvature alone may be the cause.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmatch.numerics.guarded import rounding

REMEDY = (
    "Automatic derivatives miss jumps. Smooth them, as with jax.nn.sigmoid(index / bandwidth) for index > 0, or "
    "integrate them out"
)


def lines_to_test(root: np.ndarray) -> np.ndarray:
    """Return up to three moves, as rows, each of about a standard error in every parameter.

    `root @ root.T` is the covariance. Correlated parameters move together. The signs and sizes are irregular, so that
    the parameters' effects are unlikely to cancel, and each line has another pattern of signs.
    """
    errors, count = np.linalg.norm(root, axis=1), len(root)
    left, _, right = np.linalg.svd(root / np.where(errors > 0, errors, 1.0)[:, None], full_matrices=False)
    waves = np.cos(1 + np.array([[2.4], [5.2], [1.7]]) * np.arange(count))[: root.shape[1]]
    return (np.sign(waves) + 0.3 * waves) @ left @ right @ root.T


def above_rounding(errors: np.ndarray, slopes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return standard errors, raised where they are only rounding, as when a model fits the data exactly."""
    return np.maximum(errors, min(1e5 * rounding(), 1e-4) * np.abs(np.nan_to_num(slopes)) @ np.abs(point))


@np.errstate(all="ignore")
def may_jump(along: Callable[[float], Any], value: Any, slope: Any, unit: Any, curvature: Any = None) -> bool:
    """Return whether a function's differences along a line disagree with its derivatives, by a fiftieth of `unit`.

    `along(t)` is the function at `t` times the line's length from the point, with its slope there or else None. The
    other arguments are at the point. What a smooth function leaves unexplained is of third and fourth order.
    """

    def unexplained(t: float) -> tuple[np.ndarray, Any, Any]:
        (ahead, slope_ahead), (behind, slope_behind) = along(t), along(-t)
        even = 0 * value if curvature is None else (ahead + behind - t**2 * curvature) / 2 - value
        return np.stack([(ahead - behind) / 2 - t * slope, even]), slope_ahead, slope_behind

    allowed = unit / 50 + max(1e-9, 100 * rounding()) * np.abs(value)
    whole_line, ahead, behind = unexplained(1.0)
    if not np.any(np.abs(whole_line) > allowed):
        return False
    if ahead is not None:  # the slopes at the ends give those two orders, as in Simpson's rule
        fourth = 0 * value if curvature is None else (ahead - behind - 2 * curvature) / 8
        if np.all(np.abs(whole_line - np.stack([(ahead + behind - 2 * slope) / 6, fourth])) <= allowed):
            return False
    return bool(np.any(np.abs(whole_line - np.array([[8], [16]]) * unexplained(0.5)[0]) > 3 * allowed))


@np.errstate(all="ignore")
def find_jumps(
    evaluate: Callable[[np.ndarray], np.ndarray], point: np.ndarray, moves: np.ndarray, unit: Any
) -> np.ndarray:
    """Which outputs change, from `point - move` to `point + move`, by a fifth of `unit` more than their slopes allow.

    `evaluate` maps points (P, k) to outputs (P, m). Over a short step, a change must lie between those that the slopes
    at its two ends imply. Kinks and curvature pass that test. A sharp inflection fails it, but not on finer steps.
    """
    coarser: Any = np.inf
    for steps in (8, 64, 512):
        excess = _excess(evaluate, point, moves, steps)
        is_over = excess > 0.2 * unit
        if not np.any(is_over & (excess < coarser / 2)):
            break
        coarser = excess
    return is_over.any(axis=0)


def _excess(evaluate: Callable[[np.ndarray], np.ndarray], point: np.ndarray, moves: np.ndarray, steps: int) -> Any:
    """Return the change along each line that slopes and rounding do not explain, with shape (moves, outputs)."""
    grid, nudge = np.linspace(-1, 1, steps + 1) + 0.0137, max(1e-6, 5 * rounding() ** 0.5)
    points = point + np.stack([grid, grid + nudge])[:, :, None, None] * moves
    values, nudged = evaluate(points.reshape(-1, len(point))).reshape(*points.shape[:3], -1)
    implied, change = (nudged - values) / nudge * (grid[1] - grid[0]), np.diff(values, axis=0)
    allowed = np.clip(change, np.minimum(implied[1:], implied[:-1]), np.maximum(implied[1:], implied[:-1]))
    excess = np.abs(np.nansum(np.where(np.isinf(change), np.nan, change - allowed), axis=0))
    return excess - max(1e-8, 4 * rounding() / nudge) * np.abs(np.nan_to_num(values[steps // 2]))
