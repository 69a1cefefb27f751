"""Functions with many small jumps, as when each of thousands of games may switch between its equilibria.

The jumps blur the optimum, so it is found to a fraction of a standard error. Second derivatives are unbounded beside a
jump, so only first derivatives are used. A function declares itself by `scores.as_rough`.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

NOISE = 0.25  # a change in the objective that jumps may cause, in log-likelihood units
# Remaining steps, in standard errors over all parameters together. A search stops at once when it is CLOSE, and when it
# is NEAR and gets no nearer. It also stops after PATIENCE steps without a gain, and has then converged within BLURRED.
CLOSE, NEAR, BLURRED = 0.1, 0.5, 2.0
PATIENCE = 8
_REACH = 3.0


class Roughness:
    """Remembers each coordinate's largest curvature, to tell one that is on a plateau from one in small units."""

    def __init__(self) -> None:
        self._largest = np.zeros(())

    def absorb(self, others: Iterable[Roughness]) -> None:
        for other in others:
            self._largest = np.fmax(self._largest, other._largest)

    def floor(self, raw: np.ndarray, curvature: np.ndarray, logarithmic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to add to each coordinate's curvature, and a mask of those too flat to move at all.

        On a plateau, products of first derivatives vanish faster than the slope, and so promise a gain for ever.
        """
        self._largest = np.fmax(self._largest, np.where(np.isfinite(curvature), curvature, 0.0))
        linear = np.minimum(1 / (_REACH * np.maximum(np.abs(raw), 1.0)) ** 2, 1e-2 * self._largest)
        least = np.where(logarithmic, 1 / _REACH**2, linear)
        return np.maximum(least - curvature, 0.0), curvature <= 1e-4 * least

    def longest_steps(self, raw: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
        """Short enough not to leap onto a plateau, from which first derivatives show no way back."""
        error = 1 / np.sqrt(np.where(self._largest > 0, self._largest, 1.0))
        return np.where(logarithmic, 0.7, np.maximum(np.maximum(np.abs(raw) / 4, 0.7), error / 10))
