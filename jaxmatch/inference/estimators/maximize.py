"""Searches that stop short of a fit: for starting values, and in rounds between which part of the data is renewed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.inference.estimators.maximum_likelihood import likelihood_objective
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.layout import flatten, take_apart
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.factors import generalized_inverse
from jaxmatch.report.progress import Progress

_STEPS_IN_A_ROUND = 5
_NEAR, _MEMORY = 1.0, 40  # within so many standard errors, rounds are extrapolated from so many earlier ones


class Maximum(NamedTuple):
    params: Any
    loglik: float
    steps: int  # or rounds


class Maximizer:
    """A likelihood whose scores are cheap. Points are pytrees shaped like `start`, and no Hessian is ever computed."""

    def __init__(self, loglik: Callable[..., Any], start: Any, data: Any, weights: Any, inputs: Any = None) -> None:
        self._space = Space.of(start)
        options: dict[str, Any] = {"weight_kind": "frequency", "cluster": None, "missing": "allow", "sample": "main"}
        self._problem = prepare(loglik, self._space, data, axes=1, inputs=inputs, weights=weights, **options)

    def _coordinates(self, params: Any) -> np.ndarray:
        return self._space.coordinates(flatten(take_apart({key: params[key] for key in self._space.layout.keys})[1]))

    def _params(self, raw: np.ndarray) -> Any:
        return self._space.layout.unflatten(self._space.natural(raw)[0])

    def space_at(self, params: Any) -> Space:
        """The start of a fit that goes on from a point."""
        return self._space.starting_at(self._space.natural(self._coordinates(params))[0])

    def value(self, params: Any) -> float:
        """The log-likelihood."""
        return -likelihood_objective(self._problem).value(self._coordinates(params), "secant")

    def maximize(self, params: Any, tolerance: float, max_steps: int) -> Maximum:
        """Search until the remaining step is `tolerance` standard errors."""
        objective = likelihood_objective(self._problem)
        optimizer = TrustRegion(curvature="secant", tolerance=tolerance, max_steps=max_steps)
        with self._problem.threads():
            found = minimize(objective, self._coordinates(params), [optimizer])
            return Maximum(self._params(found.point), -objective.value(found.point, "secant"), found.steps)

    def alternate(self, params: Any, renewed: Callable[[Any], Any], tolerance: float, max_rounds: int) -> Maximum:
        """Take a few steps on the data `renewed(params)`, and renew it, until none are needed. EM is such a search."""
        raw, correction, rounds = self._coordinates(params), None, 0
        near, recent = _NEAR, list[Quadratic]()
        with self._problem.threads(), Progress("Alternating", unit="round") as progress:
            while True:
                objective = likelihood_objective(self._problem.with_data(renewed(self._params(raw))))
                here, objective = objective.quadratic(raw, "bhhh"), replace(objective, correction=correction)
                best = min(recent, key=lambda model: model.remaining, default=here)
                if recent and not (here.is_finite and here.remaining < 10 * best.remaining):
                    raw, near, recent = best.point, best.remaining / 2, []
                    continue
                if rounds == max_rounds or not (here.is_finite and here.remaining > tolerance):
                    return Maximum(self._params(raw), -here.value, rounds)
                if recent or here.remaining < near:
                    recent = [*recent[-_MEMORY:], here]
                    raw = _extrapolated(recent)
                else:
                    steps = TrustRegion(curvature="secant", tolerance=here.remaining / 5, max_steps=_STEPS_IN_A_ROUND)
                    found = minimize(objective, raw, [steps])
                    raw, correction = found.point, found.correction
                rounds += 1
                progress.advance(1, f"{here.remaining:.2g} standard errors away")


def _extrapolated(recent: list[Quadratic]) -> np.ndarray:
    """Anderson's acceleration: the BHHH step from the mix of recent points whose mix of scores is smallest."""
    here = recent[-1]
    root = generalized_inverse(here.matrix)[0]
    moves, changes = (
        np.array(x).T for x in zip(*((m.point - here.point, m.gradient - here.gradient) for m in recent), strict=True)
    )
    weights = np.linalg.lstsq(root @ changes, -root @ here.gradient, rcond=1e-8)[0]
    return here.point + moves @ weights - root.T @ root @ (here.gradient + changes @ weights)
