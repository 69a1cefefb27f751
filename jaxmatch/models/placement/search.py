"""The secant method, adapted to the placement model in two ways.

It stops when the preferences run off to infinity, as they do if they can explain every matching. It also allows for
gamma entering the likelihood through its square. Without that, a search takes dozens of steps when gamma's estimate is
zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmatch.errors import listing
from jaxmatch.inference import Fixed, TrustRegion, labels_of
from jaxmatch.models.placement.kernels.payoffs import PREFERENCES
from jaxmatch.models.placement.kernels.sampler import TASTES

_LARGE = 400  # preferences are watched above this multiple of the smoothing. The paper's largest is 53 times it.
_FACTORS = 2, 64  # the multiples of the preferences at which the likelihood is tried


@dataclass(frozen=True)
class _WithSquares:
    """An objective whose approximate Hessian allows for the coordinates that enter through their squares.

    The second derivative of `f(x**2)` is `4 x**2 f'' + 2 f'`. The outer product of scores approximates only the first
    term. The second term, which is the gradient divided by x, is added here.
    """

    objective: Any
    are_squared: np.ndarray

    def __getattr__(self, name: str) -> Any:
        return getattr(self.objective, name)

    def near(self, model: Any) -> _WithSquares:
        return _WithSquares(self.objective.near(model), self.are_squared)

    def quadratic(self, point: np.ndarray, curvature: str) -> Any:
        model = self.objective.quadratic(point, curvature)
        added = np.maximum(model.gradient / np.where(self.are_squared & (point != 0), point, np.inf), 0.0)
        return model._replace(matrix=model.matrix + np.diag(added), scale=np.sqrt(model.scale**2 + added)).solved()


@dataclass
class Learnt:
    """The Hessian less the scores' outer product, kept from the end of one search to start a search on more draws."""

    correction: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class WatchedTrustRegion(TrustRegion):
    """A trust region that stops when the preferences run off to infinity.

    Each time that large preferences double, it evaluates the likelihood at multiples of them, and stops if the
    likelihood is no lower at any of those.
    """

    labels: tuple[str, ...]  # of the free parameters
    limit: float
    learnt: Learnt | None = None

    @classmethod
    def secant(
        cls, first: Mapping[str, Fixed], smoothing: float, learnt: Learnt | None = None
    ) -> list[WatchedTrustRegion]:
        """Return the two stages of the secant method, for a search from these starting values."""
        is_free = ~np.concatenate([leaf.where.ravel() for leaf in first.values()])
        labels = np.array(labels_of({name: leaf.labelled for name, leaf in first.items()}))[is_free]
        own: dict[str, Any] = {"labels": tuple(labels.tolist()), "limit": _LARGE * smoothing, "learnt": learnt}
        return [cls(curvature="secant", tolerance=2e-4, **own), cls(max_steps=20, tolerance=1e-3, **own)]

    @property
    def _are_payoffs(self) -> np.ndarray:
        """A mask of the free parameters that are preferences or tastes."""
        return np.array([label.partition("[")[0] in PREFERENCES + TASTES for label in self.labels], dtype=bool)

    def _with_squares(self, objective: Any) -> _WithSquares:
        return _WithSquares(objective, np.array([label.startswith("gamma[") for label in self.labels], dtype=bool))

    def _completed(self, objective: Any) -> Any:
        return self._with_squares(objective) if self.curvature == "secant" else objective

    def _size(self, point: np.ndarray) -> float:
        """Return the largest preference or taste, as a multiple of `limit`."""
        return float(np.abs(point[self._are_payoffs]).max(initial=0) / self.limit)

    def may_run_off(self, params: Mapping[str, Any]) -> bool:
        """Return whether any preference is above `limit`, so that it may be going to infinity."""
        return any(np.abs(params[name]).max() > self.limit for name in PREFERENCES)

    def _runs_off(self, objective: Any, point: np.ndarray) -> bool:
        """Return whether the preferences are large, and multiplying them does not lower the likelihood."""
        if not self._size(point) > 1:
            return False
        here = objective.probe(point).vector[0]
        further = (objective.probe(np.where(self._are_payoffs, times * point, point)).vector[0] for times in _FACTORS)
        return all(loglik >= here - 1e-12 * abs(here) for loglik in further)

    def init(self, objective: Any, point: Any) -> Any:
        """Return the first state, which is marked as done if the preferences have run off already."""
        if self._runs_off(objective, point):  # use the scores' outer product, to avoid computing a Hessian
            return TrustRegion(curvature="bhhh").init(objective, point)._replace(done=True)
        if self.learnt is not None and self.learnt.correction is not None:
            objective = replace(objective, correction=self.learnt.correction)
        state = super().init(self._completed(objective), point)
        if self.learnt is not None and self.curvature is None and state.model.is_finite:
            plain = self._with_squares(objective).quadratic(point, "secant")
            self.learnt.correction = state.model.matrix - plain.matrix
        return state

    def step(self, objective: Any, state: Any) -> Any:
        """Take the trust region's step. If the preferences have doubled, check whether they are running off."""
        new = super().step(self._completed(objective), state)
        has_doubled = np.frexp(self._size(new.point))[1] > np.frexp(self._size(state.point))[1]
        return new._replace(done=True) if has_doubled and self._runs_off(objective, new.point) else new

    def failure_at(self, objective: Any, point: np.ndarray) -> str:
        """Name the direction in which the preferences run off, if they do."""
        if not self._runs_off(objective, point):
            return ""
        direction = np.where(self._are_payoffs, point, 0.0) / (self._size(point) * self.limit)
        parts = (f"{label} {x:+.3g}" for label, x in zip(self.labels, direction, strict=True) if abs(x) >= 1e-3)
        return (
            f"the preferences run off to infinity along ({listing(parts, 12)}). The likelihood is no lower when they "
            f"are {_FACTORS[-1]} times as large, so the matchings show too little noise to set their scale. Hold one "
            "preference with fixed=, or use more markets."
        )
