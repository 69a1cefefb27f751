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
    """The point at which a search by `Maximizer` stopped.

    Attributes:
        params: The parameters there, shaped like the problem's starting values.
        loglik: The log-likelihood there.
        steps: How many steps the search took, or how many rounds for `Maximizer.alternate`.

    Examples:
        >>> candidates = [jm.inference.Maximum({"mean": 0.0}, -20.5, 0), jm.inference.Maximum({"mean": 3.0}, -7.0, 4)]
        >>> max(candidates, key=lambda found: found.loglik).params
        {'mean': 3.0}
    """

    params: Any
    loglik: float
    steps: int


class Maximizer:
    """Quick searches on one problem, without the checks, Hessian and standard errors of a fit.

    A model uses these to find good starting values before its real fit. The methods take and return parameters as
    pytrees shaped like the problem's starting values. For moments, the search is one GMM step under the problem's
    weight matrix, and minus half the GMM criterion takes the place of the log-likelihood.

    Args:
        problem: A `jm.Likelihood` or a `jm.Moments`.
        data: The data that the problem's function takes. It is not checked for missing values.
        weights: A frequency weight for each row, or a `Rows`.
        inputs: An earlier fit, or a dict of fits, whose parameters the function gets as a third argument.

    Examples:
        >>> problem = jm.Likelihood(lambda params, y: -((y - params["mean"]) ** 2) / 2, {"mean": 0.0})
        >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 6.0]))
        >>> round(float(search.maximize(search.start, tolerance=1e-4, max_steps=50).params["mean"]), 2)
        3.0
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
        """Return the objective, and the name of a curvature that avoids computing its Hessian."""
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
        """The problem's starting values, as plain arrays without their constraints."""
        return self._params(self._space.start)

    def value(self, params: Any) -> float:
        """Return the log-likelihood at given parameters.

        Args:
            params: The parameters, shaped like the problem's starting values.

        Returns:
            The weighted sum of the rows' log-likelihoods.

        Examples:
            >>> problem = jm.Likelihood(lambda params, y: -((y - params["mean"]) ** 2) / 2, {"mean": 0.0})
            >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 6.0]))
            >>> float(search.value({"mean": 3.0}))  # -(4 + 1 + 9) / 2
            -7.0
        """
        objective, curvature = self._objective(self._problem)
        return -objective.value(self._coordinates(params), curvature)

    def value_and_distance(self, params: Any) -> tuple[float, float]:
        """Return the log-likelihood at given parameters, and roughly how far they are from the maximum.

        Args:
            params: The parameters, shaped like the problem's starting values.

        Returns:
            The log-likelihood, and the length of the next Newton step in standard errors. The step approximates the
            Hessian from first derivatives, which for a likelihood is the outer product of the scores.

        Examples:
            At a mean of 2 the scores are -1, 0 and 4, so the distance is `3 / sqrt(17)`.

            >>> problem = jm.Likelihood(lambda params, y: -((y - params["mean"]) ** 2) / 2, {"mean": 0.0})
            >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 6.0]))
            >>> np.round(search.value_and_distance({"mean": 2.0}), 3).tolist()
            [-8.5, 0.728]
        """
        objective, curvature = self._objective(self._problem)
        model = objective.quadratic(self._coordinates(params), curvature)
        return -model.value, model.remaining

    def profile_step(self, params: Any, label: str) -> tuple[float, float, Any]:
        """Take one step towards the maximum over all parameters but one, at the cost of a single evaluation.

        Args:
            params: The parameters to step from, shaped like the problem's starting values.
            label: The parameter that keeps its value. It may not be fixed, or an entry of a `Simplex` or `Covariance`.

        Returns:
            The log-likelihood at `params`, the gain that a Newton step in the other parameters promises, and the
            parameters after a cautious step. The log-likelihood has not been evaluated at those.

        Examples:
            >>> def loglik(params, y):
            ...     return -jnp.log(params["sd"]) - ((y - params["mean"]) / params["sd"]) ** 2 / 2
            >>> problem = jm.Likelihood(loglik, {"mean": 2.0, "sd": jm.Positive(1.0)})
            >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 6.0]))
            >>> value, gain, moved = search.profile_step(search.start, "sd")
            >>> print(f"{value:.2f}, gain {gain:.2f}, mean {moved['mean']:.2f}, sd {moved['sd']:.2f}")
            -8.50, gain 0.26, mean 2.18, sd 1.00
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
        """Test that some further parameters, such as variances, are all zero, without making a fit first.

        This is the test of `jaxmatch.inference.boundary_score_test`.

        Args:
            params: Parameters within about a standard error of the maximum of the likelihood.
            scores: Each row's derivative of its log-likelihood with respect to the further parameters, at zero, with
                shape (rows, further parameters).

        Returns:
            A `BoundaryTest`, with the `statistic` and its `p_value`.

        Examples:
            The model gives y a variance of 1 + v. At v = 0, the score of v is `((y - mean)**2 - 1) / 2`.

            >>> y = np.random.default_rng(0).normal(0, 2, 200)  # simulated, with v = 3
            >>> problem = jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)
            >>> test = jm.inference.Maximizer(problem, y).boundary_score_test(y.mean(), ((y - y.mean()) ** 2 - 1) / 2)
            >>> bool(test.p_value < 0.001)
            True
        """
        if self._root is not None:
            raise InputError("The score test needs a likelihood, not moments.")
        own = self._objective(self._problem)[0].evaluate(self._coordinates(params), 1).scores
        return from_scores(self._problem.rows, own, scores)

    def maximize(
        self, params: Any, tolerance: float, max_steps: int, method: TrustRegion | None = None, hold: Sequence[str] = ()
    ) -> Maximum:
        """Search for the maximum of the log-likelihood from given parameters.

        Args:
            params: The parameters to start from, shaped like the problem's starting values.
            tolerance: The search stops when the next Newton step is shorter than this many standard errors.
            max_steps: The most steps to take.
            method: A trust region to use in place of the default, which is the secant method where that applies.
            hold: The names of parameters that keep their values. Unlike `jm.Fixed`, this compiles nothing new.

        Returns:
            A `Maximum`, with the parameters and the log-likelihood at which the search stopped.

        Examples:
            >>> problem = jm.Likelihood(lambda params, y: -((y - params["mean"]) ** 2) / 2, {"mean": 0.0})
            >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 6.0]))
            >>> found = search.maximize({"mean": 10.0}, tolerance=1e-4, max_steps=50)
            >>> print(f"{found.params['mean']:.2f}, log-likelihood {found.loglik:.2f}")
            3.00, log-likelihood -7.00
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
        """Alternate between rebuilding the data and improving the parameters, as the EM algorithm does.

        Each round builds the data from the current parameters, and takes a few steps on the likelihood of those data.
        The steps approximate the Hessian by the outer product of the scores.

        Args:
            params: The parameters to start from, shaped like the problem's starting values.
            renewed: A function from the parameters to the data for the next round, in the shapes of the original data.
            tolerance: The search stops when a new round's Newton step is shorter than this many standard errors.
            max_rounds: The most rounds to take.
            added_curvature: Numbers to add to the diagonal of the approximate Hessian, such as a penalty's second
                derivative, by the labels of unconstrained parameters. Larger numbers give shorter steps, and the
                solution stays the same.

        Returns:
            A `Maximum`, whose `steps` counts the rounds.

        Examples:
            The third observation is missing, and each round replaces it with the current mean.

            >>> problem = jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)
            >>> search = jm.inference.Maximizer(problem, np.array([1.0, 2.0, 0.0]))
            >>> found = search.alternate(0.0, lambda mean: np.array([1.0, 2.0, mean]), tolerance=1e-4, max_rounds=50)
            >>> round(float(found.params), 2)
            1.5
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
