"""The continuously updated GMM objective along one coordinate, minimised over all the others."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxmatch.inference.estimators.moment_system import MomentSystem
from jaxmatch.numerics.factors import generalized_inverse
from jaxmatch.report.progress import Progress


class _Minimum(NamedTuple):
    point: np.ndarray
    vector: np.ndarray  # the summed moments, whitened by their variance at the point
    converged: bool

    @property
    def value(self) -> float:
        return float(np.nan_to_num(self.vector @ self.vector, nan=np.inf))


class ConcentratedMoments:
    """The whitened moments at each value of one coordinate, with the others chosen to make them shortest.

    A local minimum would reject a value wrongly. So where the statistic is above `critical`, the search is repeated
    from the estimate, and from the solutions on both sides.
    """

    def __init__(
        self,
        system: MomentSystem,
        root: np.ndarray,
        estimate: np.ndarray,
        which: int,
        critical: float,
        progress: Progress,
    ) -> None:
        """`root` whitens the moments at the estimate, and `which` is the coordinate's position."""
        self._objective, self._root = system.continuous_objective(root), root
        self._estimate, self._which, self._weights = estimate, which, np.sqrt(system.problem.multipliers)
        self._critical, self._progress = critical, progress
        self._others = np.arange(len(estimate)) != which
        self._found: dict[float, _Minimum] = {}

    def __call__(self, at: float) -> np.ndarray:
        """Return the vector at one value, with NaN if the moments or their variance cannot be computed there."""
        solved = [x for x, found in self._found.items() if found.value < np.inf]
        sides = [sorted((x for x in solved if sign * (x - at) > 0), key=lambda x: abs(x - at)) for sign in (-1, 1)]
        nearest = sorted(sides[0][:2] + sides[1][:2], key=lambda x: abs(x - at))[:2]
        starts = [self._found[side[0]].point for side in sides if side]
        if len(nearest) == 2:  # the line through the two nearest solutions replaces the nearer one as a start
            (a, b), (first, second) = nearest, (self._found[x].point for x in nearest)
            starts = [first + (second - first) * (at - a) / (b - a), *(x for x in starts if x is not first)]
        for start in [*starts, self._estimate]:
            self._try(at, start)
        self._progress.advance()
        return self._found[at].vector

    def on_grid(self, grid: np.ndarray) -> dict[float, np.ndarray]:
        """Return the vectors on a rising grid, solved outwards from the estimate and then again on the way back."""
        centre = self._estimate[self._which]
        for outwards in (grid[grid >= centre].tolist(), grid[grid < centre][::-1].tolist()):
            for at in outwards:
                self(at)
            for at, outer in zip(outwards[-2::-1], outwards[::-1], strict=False):
                self._try(at, self._found[outer].point)
        return {at: found.vector for at, found in self._found.items()}

    def overturned(self) -> dict[float, np.ndarray]:
        """Search again at each rejected value beside an accepted one, from there. Return those now accepted."""
        changed, points = {}, sorted(self._found)
        for neighbour, at in [*pairwise(points), *pairwise(points[::-1])]:
            if self._found[neighbour].value <= self._critical < self._found[at].value:
                self._try(at, self._found[neighbour].point)
                if self._found[at].value <= self._critical:
                    changed[at] = self._found[at].vector
        return changed

    def is_in_doubt(self) -> bool:
        """Return whether any value was rejected by a search that had not converged."""
        return any(self._critical < found.value < np.inf and not found.converged for found in self._found.values())

    def _try(self, at: float, start: np.ndarray) -> None:
        """Search from one more start, unless the value is accepted already."""
        old = self._found.get(at)
        if old is not None and (old.value <= self._critical or not self._others.any()):
            return
        new = self._minimum(np.where(self._others, start, at), 1e-4)
        if self._critical / 2 < new.value < min(2 * self._critical, np.inf if old is None else 1.05 * old.value):
            new = self._minimum(new.point, 1e-9)  # only near the critical value do further digits matter
        if old is None or new.value < old.value * (1 - 1e-9):
            self._found[at] = new

    def _vector(self, point: np.ndarray) -> np.ndarray:
        evaluation = self._objective.evaluate(point, 1)
        is_sound = np.isfinite(evaluation.vector).all() and not evaluation.failures
        is_sound = is_sound and np.isfinite(evaluation.jacobian[:, self._others]).all()
        if is_sound and self._has_full_rank(evaluation.output):
            return np.array(evaluation.vector)
        return np.full(len(self._root), np.nan)

    def _has_full_rank(self, rows: np.ndarray) -> bool:
        """Return whether the moments' variance has full rank, so that the statistic can be trusted.

        Where a few rows dwarf the others, as in an exponential far from the estimate, the statistic is rounding.
        """
        whitened = self._weights[:, None] * (rows @ self._root.T)
        return len(generalized_inverse(whitened.T @ whitened)[0]) == len(self._root)

    @np.errstate(all="ignore")
    def _minimum(self, start: np.ndarray, tolerance: float) -> _Minimum:
        """Minimise the statistic over the other coordinates, by SciPy's least squares.

        The unknowns are the moves from the start, each scaled to about a standard error.
        """
        from scipy.optimize import least_squares

        vector = self._vector(start)
        if not self._others.any() or np.isnan(vector).any():
            return _Minimum(start, vector, True)
        lengths = np.linalg.norm(self._objective.evaluate(start, 1).jacobian, axis=0)
        longest = np.where(self._objective.space.logarithmic | (lengths == 0), 1.0, 1e100)
        steps = np.diag(np.minimum(1 / lengths, longest))[:, self._others]
        found = least_squares(
            lambda x: self._vector(start + steps @ x),
            np.zeros(steps.shape[1]),
            lambda x: self._objective.evaluate(start + steps @ x, 1).jacobian[:, self._others] @ steps[self._others],
            ftol=tolerance,
            xtol=tolerance / 100,
            gtol=1e-7,
            max_nfev=200,
        )
        return _Minimum(start + steps @ found.x, found.fun, bool(found.success))
