"""Confidence sets that come from inverting a test, and so need not be one bounded interval."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A confidence set: the values of one quantity that a test does not reject.

    When the data say little, the set may be two rays or the whole line. When they contradict the model, it may be
    empty. `value in result` says whether a value belongs to it.

    Attributes:
        name: The quantity, such as a parameter's label.
        method: The test that was inverted.
        level: The confidence level, such as 0.95.
        intervals: The pieces of the set, as pairs `(low, high)` in rising order. An end may be infinite.

    Examples:
        >>> rays = jm.ConfidenceSet("ratio", "Fieller", 0.95, ((-np.inf, -2.0), (1.0, np.inf)))
        >>> rays
        95% Fieller set for ratio: (-inf, -2] and [1, inf)
        >>> 0.0 in rays, rays.is_bounded
        (False, False)
    """

    name: str
    method: str
    level: float
    intervals: tuple[tuple[float, float], ...]

    @property
    def is_bounded(self) -> bool:
        """Whether the set is bounded, so that no piece of it runs to infinity."""
        return all(math.isfinite(end) for interval in self.intervals for end in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = [
            f"{'[' if math.isfinite(low) else '('}{low:.6g}, {high:.6g}{']' if math.isfinite(high) else ')'}"
            for low, high in self.intervals
        ]
        return f"{100 * self.level:g}% {self.method} set for {self.name}: {' and '.join(pieces) or 'empty'}"


def where_not_positive(a: float, b: float, c: float) -> tuple[tuple[float, float], ...]:
    """Return the intervals on which `a x**2 + b x + c <= 0`."""
    whole_line = ((-math.inf, math.inf),)
    if a == 0:
        if b == 0:
            return whole_line if c <= 0 else ()
        return ((-math.inf, -c / b),) if b > 0 else ((-c / b, math.inf),)
    discriminant = b * b - 4 * a * c
    if discriminant < 0 or (discriminant == 0 and a < 0):
        return () if a > 0 else whole_line
    q = -(b + math.copysign(math.sqrt(discriminant), b)) / 2  # so that neither root comes from a cancellation
    low, high = sorted((float(q / a), float(c / q) if q else 0.0))
    return ((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf))
