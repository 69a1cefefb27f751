"""One market's demand as a function of prices, and Bertrand competition on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.demand.kernels.shares import logit
from jaxmatch.numerics import direct
from jaxmatch.numerics.solvers import Solution, fixed_point


@dataclass(frozen=True)
class Demand:
    """Consumers who face prices, or any one characteristic. A product's utility depends on its own price alone."""

    utility: Callable[[Array], Float[Array, "J I"]]
    weights: Float[Array, " I"]
    present: Array
    outside_good: bool

    def _choices(self, prices: Array) -> tuple[Array, Array, Array]:
        """Each consumer's probabilities, log denominator, and marginal utilities of price."""
        utility, slopes = jax.jvp(self.utility, (prices,), (jnp.ones_like(prices),))
        return *logit(jnp.where(self.present[:, None], utility, -jnp.inf), self.outside_good), slopes

    def shares(self, prices: Array) -> Float[Array, " J"]:
        return self._choices(prices)[0] @ self.weights

    def largest_slopes(self, prices: Array) -> Float[Array, " I"]:
        """Each consumer's highest marginal utility of any product's price."""
        return jnp.where(self.present[:, None], self._choices(prices)[2], -jnp.inf).max(axis=0)

    def _slopes(self, prices: Array) -> tuple[Array, Array, Array]:
        """Shares, `own` and `cross`, where share j moves with price k by `own[j] * (j == k) - cross[j, k]`."""
        probabilities, _, slopes = self._choices(prices)
        moved = probabilities * slopes * self.weights[None]
        shares, own = (jnp.where(self.present, x, 1.0) for x in (probabilities @ self.weights, moved.sum(axis=1)))
        return shares, own, probabilities @ moved.T

    def _jacobian(self, prices: Array) -> tuple[Array, Array]:
        shares, own, cross = self._slopes(prices)
        return shares, jnp.diag(own) - cross

    def _between_present(self, matrix: Array) -> Array:
        return jnp.where(self.present[:, None] & self.present[None], matrix, 0.0)

    def elasticities(self, prices: Array) -> Float[Array, "J J"]:
        shares, jacobian = self._jacobian(prices)
        return self._between_present(jacobian * prices[None] / shares[:, None])

    def diversion_ratios(self, prices: Array) -> Float[Array, "J J"]:
        moves = self._jacobian(prices)[1].T
        ratios = -moves / jnp.diag(moves)[:, None]
        return self._between_present(jnp.fill_diagonal(ratios, -ratios.sum(axis=1), inplace=False))

    def consumer_surplus(self, prices: Array) -> Array:
        """Utility must be linear in price, with one slope for each consumer."""
        _, log_totals, slopes = self._choices(prices)
        return self.weights @ (log_totals / -jnp.where(self.weights == 0, 1.0, slopes[0]))

    def costs(self, prices: Array, firms: Int[Array, " J"]) -> Float[Array, " J"]:
        """The marginal costs at which these prices meet every firm's first-order conditions."""
        shares, jacobian = self._jacobian(prices)
        return prices + direct.solve((firms[:, None] == firms[None]) * jacobian.T, shares)

    def equilibrium(self, costs: Array, firms: Int[Array, " J"], start: Array) -> Solution:
        """Bertrand-Nash prices, by Morrow and Skerlos's (2011) iteration on margins."""
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(start)))

        def respond(scaled: Array, _: Any) -> Array:
            shares, own, cross = self._slopes(unit * scaled)
            margins = (((firms[:, None] == firms[None]) * cross.T) @ (unit * scaled - costs) - shares) / own
            return jnp.where(self.present, costs + margins, start) / unit

        found = fixed_point(respond, start / unit, method="iterate", max_steps=10_000)
        return Solution(unit * found.value, found.converged, found.steps, found.residual)
