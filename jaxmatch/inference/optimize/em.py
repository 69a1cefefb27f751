"""The EM algorithm, for finite mixtures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.numerics.control_flow import select


class EMState(NamedTuple):
    point: Any
    value: Any
    steps: Any
    done: Any


@dataclass(frozen=True, kw_only=True)
class EM(Optimizer):
    """Expectation-maximisation, for a `jm.Mixture`. Each M step is a few trust-region steps, so needs no formula.

    EM climbs steadily from a poor start but ends slowly. `optimizer="em"` therefore finishes with the trust region.

    Attributes:
        max_steps: A limit on the rounds.
        tolerance: Stop when a round gains less log-likelihood than half the square of this.
    """

    max_steps: int = 200
    tolerance: float = 1e-2

    def init(self, objective: Objective, point: Any) -> EMState:
        """Return the state at a starting point."""
        if getattr(objective, "components", None) is None:
            raise InputError("EM needs the components of the likelihood. Pass jm.Mixture(log_joint) to jm.mle.")
        return EMState(point, objective.value(point), 0, np.False_)

    def step(self, objective: Any, state: EMState) -> EMState:
        """Take one round: compute the types' posterior probabilities, and climb the likelihood that they weight."""
        trial = minimize(
            objective.expected(state.point), state.point, [TrustRegion(max_steps=10, tolerance=1e-3)]
        ).point
        gain = state.value - objective.value(trial)
        better = state._replace(point=trial, value=state.value - gain, steps=state.steps + 1)
        return select(gain > 0, better, state)._replace(done=~(gain > self.tolerance**2 / 2))
