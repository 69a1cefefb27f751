"""The search for a mixture's maximum: by EM under `method="ccp"`, and otherwise by maximising the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.inference import Fit, Likelihood, Maximizer, Maximum, labels_of
from jaxmatch.models.ranking import units
from jaxmatch.models.ranking.kernels import likelihood
from jaxmatch.models.ranking.kernels.likelihood import EStep, RankingData
from jaxmatch.models.ranking.specification import Specification
from jaxmatch.parallel import executors
from jaxmatch.report.checkpoints import PathLike, checkpointing
from jaxmatch.report.progress import Progress, without_progress

_SHORT, _FULL = (0.5, 75), (2e-5, 1500)  # a search's tolerance, and its most steps
MOST_ROUNDS = 300
_NOBODY = 0.01  # an expected number of strategic choosers below which a type has none
_OF_STRATEGY = ("cost", "strategic", "stopping")  # the parameters that only strategic lists need


def _loglik(known: dict[str, Any], params: Any, data: RankingData | tuple[RankingData, EStep]) -> Array:
    if isinstance(data, tuple):
        return likelihood.round_loglik(params, data, known)
    return likelihood.loglik(params, replace(data, labels=None), known)


def given_stages(stages: dict[str, Fit], start: dict[str, Any]) -> Likelihood:
    """Return the lists' likelihood with the earlier stages taken as known.

    If the data come with the result of an E step, the likelihood is the objective of that round of EM.
    """
    known = {name: fit.params for name, fit in stages.items()}
    return Likelihood(jax.tree_util.Partial(_loglik, known), start, smoothness="smooth")


@dataclass(frozen=True, eq=False)
class Search:
    """A search from one start or several. Its points are in money, even if it takes its steps in units of utility."""

    spec: Specification
    data: RankingData
    start: dict[str, Any]  # with its constraints
    stages: dict[str, Fit]
    weights: Any
    steps_in_utility: bool

    @property
    def _is_em(self) -> bool:
        return "stopping" in self.start

    def _for_steps(self, point: dict[str, Any]) -> dict[str, Any]:
        return units.in_utility(point) if self.steps_in_utility else point

    def _as_reported(self, point: dict[str, Any]) -> dict[str, Any]:
        return units.in_money(point) if self.steps_in_utility else point

    def _maximizer(self, point: dict[str, Any], data: Any) -> Maximizer:
        """Return a maximizer over the parameters that `point` has."""
        start = {name: self.start.get(name, value) for name, value in point.items()}
        return Maximizer(given_stages(self.stages, start), data, self.weights)

    def _with_e_step(self, params: Any) -> tuple[RankingData, EStep]:
        """Return the data together with a fresh E step at these parameters."""
        everything = params | {name: fit.params for name, fit in self.stages.items()}
        return self.data, likelihood.e_step(everything, self.data)

    def _total(self, rows: Any) -> np.ndarray:
        return np.sum(rows, axis=0) if self.weights is None else self.weights @ np.asarray(rows)

    def summary_of_em(self, params: Any) -> tuple[float, np.ndarray]:
        """Return the pseudo-log-likelihood, and for each latent type whether almost nobody in it is strategic."""
        given = self._with_e_step(self._for_steps(params))[1]
        return float(self._total(given.loglik)), np.sum(np.asarray(given.weights), axis=(0, 2)) < _NOBODY

    def _added_curvature(self, point: dict[str, Any]) -> dict[str, float]:
        """Return what EM adds to the diagonal of its approximate Hessian, by label.

        The logit of stopping gets its penalty's second derivative. The cost and the log odds of being strategic get a
        damping term, since a small strategic share makes their scores tiny and their Newton steps far too long.
        """
        like, types = self.spec.start(True), self.spec.options.types
        found = {"stopping": self._total(self.data.shrinkage), "cost": 0.1 / np.square(point.get("scale", 1.0))}
        if "strategic" in like:
            found["strategic"] = np.r_[np.ones(types), self.spec.traits["strategic"].matrix.var(axis=0)]
        labels = labels_of({name: like[name] for name in found})
        return dict(zip(labels, np.hstack(list(found.values())).tolist(), strict=True))

    def _full_search(self, maximizer: Maximizer, point: dict[str, Any]) -> Maximum:
        if self._is_em:
            found = maximizer.alternate(point, self._with_e_step, _FULL[0], MOST_ROUNDS, self._added_curvature(point))
        else:
            found = maximizer.maximize(point, *_FULL)
        return found._replace(params=self._as_reported(found.params))

    def _brief_search(self, maximizer: Maximizer, points: list[dict[str, Any]]) -> Callable[[int], Maximum]:
        """Return a function that searches briefly from one of the points, given its number.

        Under EM, the brief search takes all lists as truthful. That is far quicker, and separates the types equally
        well.
        """
        names = [name for name in points[0] if not (self._is_em and name in _OF_STRATEGY)]
        if self._is_em:
            truthful = replace(self.data, chances=None, strategic=None)
            maximizer = self._maximizer({name: points[0][name] for name in names}, truthful)

        def search(number: int) -> Maximum:
            found = maximizer.maximize({name: points[number][name] for name in names}, *_SHORT)
            return found._replace(params=self._as_reported(points[number] | found.params))

        return without_progress(search)

    def from_best(
        self, points: list[dict[str, Any]], checkpoint: PathLike | None, executor: Executor | None
    ) -> tuple[Maximum, np.ndarray]:
        """Search briefly from each point, if there are several, and then to convergence from the best of them.

        Return the maximum, and the log-likelihood that each brief search reached.
        """
        given, points = points, list(map(self._for_steps, points))
        maximizer = self._maximizer(points[0], self._with_e_step(points[0]) if self._is_em else self.data)
        identity = np.hstack([*jax.tree.leaves(jax.tree.map(np.ravel, given)), maximizer.value(points[0])])
        name, progress = f"lists with {list(self.start)}", Progress("Searching", unit="search")
        with checkpointing(checkpoint, name, identity, progress) as record:
            numbers = range(len(points) if points[1:] else 0)
            if wanted := [i for i in numbers if f"start {i}" not in record.stages]:
                for i, found in executors.each(self._brief_search(maximizer, points), wanted, executor):
                    record.save(f"start {i}", **found._asdict())
                    record.progress.advance()
            short = [Maximum(**record.stages[f"start {i}"]) for i in numbers]
            values = np.nan_to_num([found.loglik for found in short], nan=-np.inf, neginf=-np.inf)
            if "best" not in record.stages:
                best = self._for_steps(short[np.argmax(values)].params) if short else points[0]
                record.save("best", **self._full_search(maximizer, best)._asdict())
            found = Maximum(**record.stages["best"])
        units.check_dislike(found.params.get("scale", 1.0))
        return found, values
