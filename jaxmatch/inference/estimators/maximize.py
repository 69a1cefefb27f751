"""Searches that stop short of a fit: for starting values, and in rounds between which part of the data is renewed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError, held_warnings
from jaxmatch.inference.estimators.maximum_likelihood import likelihood_objective
from jaxmatch.inference.estimators.moment_system import MomentSystem
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import PreparedProblem
from jaxmatch.inference.optimize import secant, trial_steps
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.layout import flatten
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.problems import Likelihood, Moments
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.inference.problem.weight_matrix import given_root
from jaxmatch.inference.results.boundary_test import BoundaryTest, from_scores
from jaxmatch.numerics.factors import generalized_inverse
from jaxmatch.report.progress import Progress

_STEPS_IN_A_ROUND = 5
_PATIENCE = 25  # rounds, after which extrapolation is tried at any distance, since plain rounds may cycle
_NEAR, _MEMORY = 1.0, 40  # within so many standard errors, rounds are extrapolated from so many earlier ones


class Maximum(NamedTuple):
    """Where a `Maximizer` stopped: its `params`, its `loglik`, and the `steps` or rounds that it took."""

    params: Any
    loglik: float
    steps: int


class Maximizer:
    """Rough searches on one problem, without the checks, Hessian and standard errors of a fit.

    Points are pytrees shaped like the problem's starting values. Moments take one step under the problem's weight
    matrix, and minus half their criterion plays the part of the log-likelihood.

    Args:
        problem: A `jm.Likelihood` or a `jm.Moments`.
        data: What the problem's function takes. It is not checked for missing values.
        weights: Frequency weights, or the `Rows` of a model.
        inputs: Earlier fits, as for `jm.mle`.
    """

    def __init__(self, problem: Likelihood | Moments, data: Any, weights: Any = None, inputs: Any = None) -> None:
        self._space, self._root = problem._space, None
        options: dict[str, Any] = {"weight_kind": "frequency", "cluster": None, "missing": "allow", "sample": "main"}
        with held_warnings():  # the fit that follows gives them
            self._problem = prepare(
                problem, self._space, data, axes=problem._axes, inputs=inputs, weights=weights, **options
            )
        if isinstance(problem, Moments):
            given = "identity" if problem.weight_matrix is None else problem.weight_matrix
            self._root = given_root(given, self._problem.trace.shape[1]) / np.sqrt(self._problem.multipliers.sum())

    def _objective(self, problem: PreparedProblem) -> tuple[Objective, str | None]:
        """Return the objective, and the curvature that spares its Hessian."""
        root = self._root
        objective = likelihood_objective(problem) if root is None else MomentSystem(problem, False, 0.0).objective(root)
        return objective, "secant" if "secant" in objective.curvatures else None

    def _coordinates(self, params: Any) -> np.ndarray:
        layout = self._space.layout
        return self._space.coordinates(
            flatten([params[key] for key in layout.keys] if layout.kind == "dict" else params)
        )

    def _params(self, raw: np.ndarray) -> Any:
        return self._space.layout.unflatten(self._space.natural(raw)[0])

    @property
    def start(self) -> Any:
        """The problem's starting values, as a point."""
        return self._params(self._space.start)

    def value(self, params: Any) -> float:
        """Return the log-likelihood at a point."""
        objective, curvature = self._objective(self._problem)
        return -objective.value(self._coordinates(params), curvature)

    def value_and_distance(self, params: Any) -> tuple[float, float]:
        """Return the log-likelihood at a point, and the length of Newton's step from there in standard errors."""
        objective, curvature = self._objective(self._problem)
        model = objective.quadratic(self._coordinates(params), curvature)
        return -model.value, model.remaining

    def profile_step(self, params: Any, label: str) -> tuple[float, float, Any]:
        """Evaluate a point on a profile in one parameter, which keeps its value while the others move.

        Returns:
            The log-likelihood at the point, the gain that Newton's step in the others promises, and the point after a
            cautious such step. It costs one evaluation, so that point has not been tried.
        """
        space, raw = self._space, self._coordinates(params)
        which = space.coordinate_of(space.labels.index(label)) if label in space.labels else None
        if which is None:
            raise InputError(f"{label!r} must label a free parameter that is not tied to others.")
        objective, curvature = self._objective(self._problem)
        with self._problem.threads():
            model = replace(objective, held=np.arange(len(raw)) == which).quadratic(raw, curvature)
        if not model.is_finite:
            return -np.inf, 0.0, params
        longest = nonsmooth.longest_steps(raw, model.matrix.diagonal(), space.logarithmic)
        step = trial_steps.propose(model, np.linalg.norm(model.newton * model.scale), longest)[0]
        return -model.value, -model.gradient @ model.newton / 2, self._params(raw + step)

    def boundary_score_test(self, params: Any, scores: Any) -> BoundaryTest:
        """Return `boundary_score_test` at a point within about a standard error of the maximum, without a fit."""
        if self._root is not None:
            raise InputError("The score test needs a likelihood, not moments.")
        own = self._objective(self._problem)[0].evaluate(self._coordinates(params), 1).scores
        return from_scores(self._problem.rows, own, scores)

    def maximize(
        self, params: Any, tolerance: float, max_steps: int, method: TrustRegion | None = None, hold: Sequence[str] = ()
    ) -> Maximum:
        """Search from a point until the remaining step is `tolerance` standard errors.

        `method` replaces the default trust region, which uses the secant method for a likelihood. The parameters
        named in `hold` keep their values. Unlike `jm.Fixed`, that needs no program of its own to be compiled.
        """
        objective, curvature = self._objective(self._problem)
        if hold:
            objective = replace(objective, held=self._space.coordinates_of_keys(hold))
        optimizer = replace(method or TrustRegion(curvature=curvature), tolerance=tolerance, max_steps=max_steps)
        with self._problem.threads():
            found = minimize(objective, self._coordinates(params), [optimizer])
            return Maximum(self._params(found.point), -objective.value(found.point, curvature), found.steps)

    def alternate(
        self,
        params: Any,
        renewed: Callable[[Any], Any],
        tolerance: float,
        max_rounds: int,
        added_curvature: Mapping[str, float] | None = None,
    ) -> Maximum:
        """Take a few steps on the data `renewed(params)`, and renew it, until none are needed. EM is such a search.

        The steps approximate the Hessian by the outer product of the scores. `added_curvature` maps the labels of
        unconstrained parameters to numbers that are added to its diagonal, such as the second derivative of a penalty.
        Larger numbers give shorter steps, and the solution stays the same.
        """
        if self._root is not None:
            raise InputError("Only a likelihood can be searched in rounds. Use maximize for moments.")
        raw, rounds = self._coordinates(params), 0
        correction = known = np.zeros((len(raw), len(raw)))
        for label, curvature in (added_curvature or {}).items():
            if (which := self._space.coordinate_of(self._space.labels.index(label))) is not None:
                known[which, which] = curvature
        near, recent, before, reach = _NEAR, list[Quadratic](), np.inf, 1.0
        with self._problem.threads(), Progress("Alternating", unit="round") as progress:
            while True:
                objective = likelihood_objective(self._problem.with_data(renewed(self._params(raw))))
                here, objective = objective.quadratic(raw, "bhhh"), replace(objective, correction=correction)
                here = secant.corrected(here, known) if added_curvature else here
                best = min(recent, key=lambda model: model.remaining, default=here)
                if recent and not (here.is_finite and here.remaining < 10 * best.remaining):
                    raw, near, recent = best.point, best.remaining / 2, []
                    continue
                if rounds == max_rounds or not (here.is_finite and here.remaining > tolerance):
                    return Maximum(self._params(raw), -here.value, rounds)
                if recent or here.remaining < near or rounds == _PATIENCE:
                    recent = [*recent[-_MEMORY:], here]
                    raw = _extrapolated(recent)
                else:
                    steps = TrustRegion(curvature="secant", tolerance=here.remaining / 5, max_steps=_STEPS_IN_A_ROUND)
                    found = minimize(objective, raw, [steps])
                    # Rounds may overshoot by turns. Once one has come no nearer, each goes only half of the way.
                    reach, before = 0.5 if here.remaining > before else reach, here.remaining
                    raw, correction = raw + reach * (found.point - raw), found.correction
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
