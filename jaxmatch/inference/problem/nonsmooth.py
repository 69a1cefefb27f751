"""Functions with many small jumps, as when each of thousands of games may switch between its equilibria.

The jumps blur the optimum, so it is found to a fraction of a standard error. Second derivatives are unbounded beside a
jump, so only first derivatives are used. A problem declares itself so with `smoothness="small_jumps"`.

The search remembers each coordinate's `largest` curvature, to tell one that is on a plateau from one in small units.
"""

from __future__ import annotations

from typing import Any

from jaxmatch.numerics.control_flow import array_module

NOISE = 0.25  # a change in the objective that jumps may cause, in log-likelihood units
# Remaining steps, in standard errors over all parameters together. A search stops at once when it is CLOSE, and when it
# is NEAR and gets no nearer. It also stops after PATIENCE steps without a gain, and has then converged within BLURRED.
CLOSE, NEAR, BLURRED = 0.1, 0.5, 2.0
PATIENCE = 8
_REACH = 3.0


def larger_curvature(largest: Any, curvature: Any) -> Any:
    """Return the larger of two curvatures for each coordinate, ignoring any that is not finite."""
    xp = array_module(largest, curvature)
    return xp.maximum(largest, xp.where(xp.isfinite(curvature), curvature, 0.0))


def least_curvature(raw: Any, largest: Any, logarithmic: Any) -> Any:
    """Return a floor for each coordinate's curvature.

    On a plateau, products of first derivatives vanish faster than the slope, and without a floor they would promise a
    gain for ever.
    """
    xp = array_module(raw)
    linear = xp.minimum(1 / (_REACH * xp.maximum(abs(raw), 1.0)) ** 2, 1e-2 * largest)
    return xp.where(logarithmic, 1 / _REACH**2, linear)


def is_too_flat(raw: Any, curvature: Any, largest: Any, logarithmic: Any) -> Any:
    """Return the mask of the coordinates that are too flat to move at all."""
    return curvature <= 1e-4 * least_curvature(raw, larger_curvature(largest, curvature), logarithmic)


def longest_steps(raw: Any, largest: Any, logarithmic: Any) -> Any:
    """Return steps too short to leap onto a plateau, from which first derivatives would show no way back."""
    xp = array_module(raw)
    error = 1 / xp.sqrt(xp.where(largest > 0, largest, 1.0))
    return xp.where(logarithmic, 0.7, xp.maximum(xp.maximum(abs(raw) / 4, 0.7), error / 10))
