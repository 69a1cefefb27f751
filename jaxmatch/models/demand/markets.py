"""The markets as arrays, and from parameters to one market's tastes, mean utilities and demand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxmatch.frames.responses import Response
from jaxmatch.models.demand.kernels.inversion import logit_utilities, solve_market
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.kernels.shares import ChoiceRule, Factored
from jaxmatch.models.demand.kernels.sums import Utility
from jaxmatch.numerics.solvers import Solution

Params = Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Markets:
    """Padded arrays with a leading axis of markets, or without it for one market."""

    shares: Float[Array, "*T J"]
    present: Bool[Array, "*T J"]
    characteristics: Float[Array, "*T J K"]
    nodes: Float[Array, "*T I N"]
    demographics: Float[Array, "*T I D"]
    weights: Float[Array, "*T I"]
    log_availability: Float[Array, "*T J I"] | None
    nests: Int[Array, "*T J"] | None
    log_within: Float[Array, "*T J"] | None  # the log of each product's observed share within its nest
    nest_count: int = field(metadata={"static": True})
    lognormal: tuple[bool, ...] = field(metadata={"static": True})  # for each characteristic
    has_own_nodes: bool = field(metadata={"static": True})  # not the user's: one column for each characteristic
    outside_good: bool = field(metadata={"static": True})
    method: str = field(metadata={"static": True})
    tolerance: float = field(metadata={"static": True})
    max_steps: int = field(metadata={"static": True})

    @property
    def entries(self) -> int:
        """The size of the largest array that one market's equations need."""
        products = self.shares.shape[-1]
        return products * max(products, self.weights.shape[-1])

    def coefficients(self, params: Params, xp: Any = jnp) -> Float[Array, "*T K I"]:
        """Return each consumer's tastes less the mean: `sigma @ nodes + pi @ demographics`, or its exponential.

        If the user gave the nodes, a column of `sigma` that is all zero uses up no column of nodes, as in PyBLP.
        """
        count, nodes = self.characteristics.shape[-1], self.nodes.shape[-1]
        sigma = xp.asarray(params.get("sigma", xp.zeros(count)), dtype=float)
        sigma = xp.diag(sigma) if sigma.ndim == 1 else sigma
        pi = xp.asarray(params.get("pi", xp.zeros((count, 0))), dtype=float)
        used = (sigma != 0).any(axis=0) | self.has_own_nodes
        taken = used[:, None] & (xp.cumsum(used)[:, None] == xp.arange(1, nodes + 1)[None])
        loadings = xp.hstack([sigma @ xp.where(used.sum() <= nodes, taken, xp.nan), pi])
        found = loadings @ xp.concatenate([self.nodes, self.demographics], axis=-1).swapaxes(-1, -2)
        if not any(self.lognormal):
            return found
        is_lognormal = np.array(self.lognormal)[:, None]
        return xp.where(is_lognormal, xp.exp(xp.where(is_lognormal, found, 0.0)), found)

    def rule(self, params: Params) -> ChoiceRule:
        rho = None if self.nests is None else jnp.broadcast_to(jnp.asarray(params["rho"], float), (self.nest_count,))
        return ChoiceRule(self.present, self.outside_good, self.log_availability, self.nests, rho)

    def nesting_term(self, params: Params) -> Any:
        """Return `rho * log(share within nest)`, the gap between plain and nested logit mean utilities (Berry 1994)."""
        return 0.0 if self.log_within is None else (1 - self.rule(params).scale) * self.log_within

    def deviations(self, params: Params) -> Factored:
        return Factored(self.characteristics, self.coefficients(params))

    def invert(self, params: Params, start: Array | None = None, deviations: Factored | None = None) -> Solution:
        """Solve for one market's mean utilities.

        `start` is a guess at the mean utilities plus `nesting_term`, a sum that changes little with `rho`.
        """
        if self.nests is not None:
            plain = logit_utilities(self.shares, self.weights, self.present, self.outside_good)
            if not self.characteristics.shape[-1] and self.log_availability is None:
                exact = plain - self.nesting_term(params)
                level = 0.0 if self.outside_good else exact.sum() / self.present.sum()
                return Solution(self.present * (exact - level), jnp.array(True), jnp.int32(0), jnp.zeros(()))
            start = (plain if start is None else start) - self.nesting_term(params)
        arrays = self.shares, deviations or self.deviations(params), self.weights
        return solve_market(*arrays, self.rule(params), start, self.method, self.tolerance, self.max_steps)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Margin:
    """How utility responds to one column, usually the prices, while each product's unobserved quality stays put."""

    observed: Float[Array, "*T J"]
    linear: Response
    nonlinear: Response

    def mean_utility(self, params: Params, values: Array, xp: Any = jnp) -> Array:
        """Return `linear @ beta` at these values of the column. An absorbed constant gets a coefficient of zero."""
        return self.linear(values, xp) @ xp.pad(params["beta"], (len(self.linear.factors) - len(params["beta"]), 0))

    def slopes(self, params: Params, tastes: Array) -> Utility:
        """Return each consumer's marginal utility of the column, at its observed values."""
        parts = partial(self.mean_utility, params), self.nonlinear
        mean, own = (jax.jvp(part, (self.observed,), (jnp.ones_like(self.observed),))[1] for part in parts)
        return Utility(mean, Factored(own, tastes))

    def demand(self, market: Markets, params: Params, mean_utilities: Array) -> Demand:
        """Return one market's demand as a function of the column, with these mean utilities at the observed values."""
        tastes, rest = market.coefficients(params), mean_utilities - self.mean_utility(params, self.observed)

        def products(values: Array) -> tuple[Array, Array]:
            return rest + self.mean_utility(params, values), self.nonlinear(values)

        return Demand(products, tastes, market.weights, market.rule(params))
