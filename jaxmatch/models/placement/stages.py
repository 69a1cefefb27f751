"""The searches behind one fit: a pilot search for testing the variances that may be zero, and then the full search."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.inference import (
    BoundaryTest,
    Fit,
    Fixed,
    Likelihood,
    Maximizer,
    auxiliary_fits,
    boundary_score_test,
    fit_problem,
)
from jaxmatch.models.placement import frailty_rank, tastes
from jaxmatch.models.placement.arrays import Layout
from jaxmatch.models.placement.checks import MarketChecks
from jaxmatch.models.placement.kernels import likelihood
from jaxmatch.models.placement.packing import BLOCK, ROUGH_SHARE
from jaxmatch.models.placement.search import Learnt, WatchedTrustRegion
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards
from jaxmatch.parallel.shards import Shards

_FRESH_SCRAMBLES = 2
_PILOT_STEPS, _PILOT_TOLERANCE = 200, 0.3  # in standard errors. The score tests allow for a first-order miss.


def moved_to(first: Mapping[str, Fixed], params: Mapping[str, Any]) -> dict[str, Fixed]:
    """Return starting values at some parameters, with the same entries held."""
    return {name: Fixed(0 * x.labelled + np.asarray(params[name]), x.where) for name, x in first.items()}


def _with_fewer_draws(data: Any) -> Any:
    if isinstance(data, Shards):
        return replace(data, parts=_with_fewer_draws(data.parts))
    return replace(data, share=data.share * ROUGH_SHARE)


class Tests(NamedTuple):
    """The score tests that were asked for."""

    tastes: BoundaryTest | None
    rank: BoundaryTest | None


class Pilot(NamedTuple):
    """Where a search ended that held the tested variances at zero."""

    params: Any
    steps: int
    test: Callable[[np.ndarray], BoundaryTest] | None  # tests scores there; None if the search failed
    fit: Fit | None = None  # set only if the search was a full fit


@dataclass(frozen=True, eq=False)
class Stage:
    """The likelihood on one set of draws. Freeing the tastes, or adding draws, takes a new stage."""

    spec: Specification
    owners: DataOwners
    has_tastes: bool
    options: dict[str, Any]  # of `jm.mle`
    learnt: Learnt = field(default_factory=Learnt)

    def _uses(self, optimizer: str) -> bool:
        return isinstance(self.options["optimizer"], str) and self.options["optimizer"] == optimizer

    @cached_property
    def _layout(self) -> Layout:
        return self.spec.layout(self.owners, Layout.partition(self.spec.tables, self.owners))

    def _scrambled(self, scramble: int) -> Any:
        """Return the likelihood's arrays with one of several independent sets of draws."""
        # Newton's method needs a Hessian at every step, which repays compiling the exact one.
        return self._layout.data(self.has_tastes, scramble, costly_hessian=not self._uses("trust_region"))

    @cached_property
    def data(self) -> Any:
        return self._scrambled(0)

    def _problem(self, first: dict[str, Fixed]) -> Likelihood:
        function = OverShards(likelihood.loglik) if isinstance(self.data, Shards) else likelihood.loglik
        return Likelihood(function, first, smoothness="smooth")

    def _checks(self, params: Any) -> MarketChecks:
        """Return the markets' checks at some parameters.

        A stage without tastes always computes their scores, so that one compiled program serves before and after its
        fit.
        """
        homes, children = (len(self.spec.tables.types(side)[0]) * (not self.has_tastes) for side in ("home", "child"))
        return MarketChecks.of(params, self.data, (homes, children))

    def effective_draws(self, fit: Fit) -> np.ndarray | None:
        """Return each market's effective draws at the estimates, or None if the fit did not converge."""
        return self._checks(fit.params).effective_draws if fit.converged else None

    @property
    def has_one_start(self) -> bool:
        return isinstance(self.options["starts"], Integral) and self.options["starts"] == 1

    def _rough_search(self, first: dict[str, Fixed]) -> Pilot | None:
        """Search to a loose tolerance, and return None if that fails.

        No Hessian is computed, since it takes a third of a fit's time and would be wasted if a test rejects.
        """
        problem, method = self._problem(first), WatchedTrustRegion.secant(first, self.spec.smoothing)[0]
        steps, params = 0, dict[str, Any]()
        for data in [_with_fewer_draws(self.data)] * (self.spec.draws > BLOCK) + [self.data]:
            search = Maximizer(problem, data, self.options["weights"])
            params, loglik, taken = search.maximize(params or search.start, _PILOT_TOLERANCE, _PILOT_STEPS, method)
            steps += taken
        if not np.isfinite(loglik) or taken >= _PILOT_STEPS or method.may_run_off(params):
            return None
        return Pilot(params, steps, partial(search.boundary_score_test, params))

    def pilot(self, first: dict[str, Fixed], check_draws: bool) -> Pilot:
        """Maximise the likelihood with the tested variances at zero, so that their score tests can be made.

        A rough search is usually enough. If that fails, or if the user set the search's options, a full fit is made.
        """
        is_steered = self.options["max_steps"] is not None or self.options["checkpoint"] is not None
        if self._uses("secant") and self.has_one_start and not is_steered and (rough := self._rough_search(first)):
            return rough
        fit = self.fit(first, check_draws, starts_near=False)
        return Pilot(
            fit.params, fit.diagnostics.steps, partial(boundary_score_test, fit) if fit.converged else None, fit
        )

    def tests(self, pilot: Pilot, tested_tastes: Mapping[str, Fixed] | None, tests_rank: bool) -> Tests:
        """Test the free entries of `tested_tastes`, and the frailties' rank if asked."""
        if pilot.test is None:
            return Tests(None, None)
        markets, of_tastes, of_rank = self._checks(pilot.params), None, None
        if tested_tastes:
            of_tastes = pilot.test(tastes.scores_to_test(markets.taste_scores, tested_tastes))
        if tests_rank:
            of_rank = pilot.test(frailty_rank.scores(lambda x: self._checks(x).loglik, pilot.params, markets.loglik))
        return Tests(of_tastes, of_rank)

    def continued(self, name: str, learnt: Learnt | None = None, **changes: Any) -> Stage:
        """Return the stage that follows this one, with a single start and a checkpoint file of its own."""
        checkpoint = self.options["checkpoint"] and f"{self.options['checkpoint']}.{name}"
        options = self.options | {"checkpoint": checkpoint, "starts": 1}
        return replace(self, options=options, learnt=learnt or Learnt(), **changes)

    def fit(self, first: dict[str, Fixed], check_draws: bool, starts_near: bool) -> Fit:
        """Return the fit. A search that `starts_near` the maximum does not begin on fewer draws."""
        options = self.options
        if self._uses("secant"):
            learnt = self.learnt if self.has_one_start else None
            options = options | {"optimizer": WatchedTrustRegion.secant(first, self.spec.smoothing, learnt)}
        is_rough_first = self.spec.draws > BLOCK and not starts_near
        with auxiliary_fits(quiet=True):
            return fit_problem(
                self._problem(first),
                self.data,
                missing="allow",
                fewer_draws=_with_fewer_draws(self.data) if is_rough_first else None,
                fresh_draws=map(self._scrambled, range(1, 1 + _FRESH_SCRAMBLES)) if check_draws else None,
                add_noise=check_draws,
                **options,
            )
