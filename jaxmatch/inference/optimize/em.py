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
    """The expectation-maximisation (EM) algorithm, for a `jm.Mixture`.

    Each round computes every row's posterior probability of each type (the E step), and then raises the likelihood
    that those probabilities weight (the M step). The M step is a few trust-region steps, so you supply no formula.

    EM climbs steadily from a poor start, but is slow near the optimum. `optimizer="em"` therefore finishes with the
    trust region.

    Attributes:
        max_steps: The most rounds to take.
        tolerance: The search stops when a round gains less log-likelihood than `tolerance**2 / 2`.

    Examples:
        >>> def log_joint(means, y):  # two types of equal shares, and normal errors
        ...     return jnp.log(0.5) - (y[:, None] - means[None]) ** 2 / 2
        >>> y, start = np.array([0.0, 2.0, 10.0, 12.0]), np.array([4.0, 6.0])
        >>> fit = jm.mle(jm.Mixture(log_joint), start, y, optimizer=[jm.EM(max_steps=20), jm.TrustRegion()])
        >>> fit.params.round(3).tolist()
        [1.0, 11.0]
    """

    max_steps: int = 200
    tolerance: float = 1e-2

    def init(self, objective: Objective, point: Any) -> EMState:
        """Return the state at a starting point, after checking that the likelihood is a `jm.Mixture`.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            point: The starting values, as a vector of unconstrained coordinates.

        Returns:
            The state, with the `point`, the objective's `value`, the count of `steps`, and whether it is `done`.

        Examples:
            >>> class Reporting(jm.EM):
            ...     def init(self, objective, point):
            ...         state = super().init(objective, point)
            ...         print(f"Starting from a log-likelihood of {-state.value:.1f}")
            ...         return state
            >>> def log_joint(means, y):  # two types of equal shares, and normal errors
            ...     return jnp.log(0.5) - (y[:, None] - means[None]) ** 2 / 2
            >>> y, start = np.array([0.0, 2.0, 10.0, 12.0]), np.array([4.0, 6.0])
            >>> fit = jm.mle(jm.Mixture(log_joint), start, y, optimizer=[Reporting(), "trust_region"])
            Starting from a log-likelihood of -38.8
        """
        if getattr(objective, "components", None) is None:
            raise InputError("EM needs the components of the likelihood. Pass jm.Mixture(log_joint) to jm.mle.")
        return EMState(point, objective.value(point), 0, np.False_)

    def step(self, objective: Any, state: EMState) -> EMState:
        """Take one round of EM: compute the types' posterior probabilities, and raise the likelihood that they weight.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            state: The state that `init` or the last step returned.

        Returns:
            The next state, which is `done` if the round gained little.

        Examples:
            >>> class Reporting(jm.EM):
            ...     def step(self, objective, state):
            ...         state = super().step(objective, state)
            ...         print(f"The means are {state.point[0]:.1f} and {state.point[1]:.1f}")
            ...         return state
            >>> def log_joint(means, y):  # two types of equal shares, and normal errors
            ...     return jnp.log(0.5) - (y[:, None] - means[None]) ** 2 / 2
            >>> y, start = np.array([0.0, 2.0, 10.0, 12.0]), np.array([4.0, 6.0])
            >>> fit = jm.mle(jm.Mixture(log_joint), start, y, optimizer=[Reporting(max_steps=1), "trust_region"])
            The means are 1.0 and 11.0
        """
        trial = minimize(
            objective.expected(state.point), state.point, [TrustRegion(max_steps=10, tolerance=1e-3)]
        ).point
        gain = state.value - objective.value(trial)
        better = state._replace(point=trial, value=state.value - gain, steps=state.steps + 1)
        return select(gain > 0, better, state)._replace(done=~(gain > self.tolerance**2 / 2))
