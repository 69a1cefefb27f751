"""Finding every value of one coordinate that a test accepts, where the statistic is a vector's squared length."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby, pairwise

import numpy as np

_FINE = 0.25  # a change in the vector, whose entries are in standard errors, that is too small to look into
_HALVINGS = 14
_MOST_ADDED = 200  # points from halving, after which no further round begins


class Inversion:
    """The search along one coordinate for where `|vector(x)| ** 2` is at most a critical value.

    Attributes:
        vectors: The vector at each point tried. It has NaN where the statistic cannot be computed.
    """

    def __init__(
        self, vector: Callable[[float], np.ndarray], critical: float, vectors: dict[float, np.ndarray]
    ) -> None:
        """`vectors` holds the values on a grid, to which the search adds points between the two ends."""
        self._vector, self._radius, self.vectors = vector, np.sqrt(critical), vectors
        self._most_points = len(vectors) + _MOST_ADDED

    def excess(self, at: float) -> float:
        """Return a number that is positive where the test rejects, and NaN where it cannot be computed."""
        if at not in self.vectors:
            self.vectors[at] = self._vector(at)
        return float(np.linalg.norm(self.vectors[at]) - self._radius)

    def computed(self) -> list[float]:
        """Return, in rising order, the points so far at which the statistic is a number."""
        return sorted(at for at in self.vectors if not np.isnan(self.excess(at)))

    def intervals(self) -> list[tuple[float, float]]:
        """Return the accepted intervals. One that reaches the first or last point computed is given an infinite end."""
        self._halve_wide_steps()
        self._follow_turns()
        points, found = self.computed(), []
        for is_accepted, run in groupby(range(len(points)), lambda i: self.excess(points[i]) <= 0):
            own = list(run)
            first, last = own[0], own[-1]
            if is_accepted:
                low = self._crossing(points[first - 1], points[first]) if first else -np.inf
                found.append((low, self._crossing(points[last], points[last + 1]) if points[last + 1 :] else np.inf))
        return found

    def _may_hide_crossing(self, left: float, right: float) -> bool:
        """Return whether the statistic may cross the critical value unseen between two neighbouring points.

        Across a narrow piece or gap of the set, the vector changes direction even if its length is alike at both
        points.
        """
        ends = np.array([self.excess(left), self.excess(right)])
        if np.isnan(ends).any():
            return bool(np.any(ends <= 0))
        change = np.linalg.norm(self.vectors[left] - self.vectors[right])
        return bool(change > max(_FINE, np.abs(ends).sum() / 2))

    def _halve_wide_steps(self) -> None:
        for _ in range(_HALVINGS):
            if len(self.vectors) > self._most_points:
                return
            for left, right in pairwise(sorted(self.vectors)):
                if self._may_hide_crossing(left, right):
                    self.excess((left + right) / 2)

    def _follow_turns(self) -> None:
        """Find the extreme wherever the statistic nears the critical value and turns back, since it may cross."""
        from scipy.optimize import minimize_scalar

        points = self.computed()
        for left, middle, right in zip(points, points[1:], points[2:], strict=False):
            side = np.sign(self.excess(middle))
            here, *neighbours = (side * self.excess(at) for at in (middle, left, right))
            if min(neighbours) >= here and here < min(1.0, 10 * (max(neighbours) - here)):

                def distance(share: float, side: float = side, ends: tuple[float, float] = (left, right)) -> float:
                    return np.nan_to_num(side * self.excess(ends[0] + share * (ends[1] - ends[0])), nan=self._radius)

                minimize_scalar(distance, bounds=(0, 1), method="bounded", options={"xatol": 1e-4})

    def _crossing(self, left: float, right: float) -> float:
        """Return the point between two others at which the test's verdict changes.

        A point where the statistic cannot be computed counts as not rejected.
        """
        from scipy.optimize import brentq

        return float(
            brentq(lambda at: np.nan_to_num(self.excess(at), nan=-1.0), left, right, xtol=1e-8 * (right - left))
        )
