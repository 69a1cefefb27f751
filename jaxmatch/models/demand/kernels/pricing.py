"""One market's demand as a function of prices, and Bertrand competition on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.demand.kernels.shares import ChoiceRule, Choices
from jaxmatch.numerics import direct
from jaxmatch.numerics.solvers import Solution, fixed_point


class Owners(NamedTuple):
    """The weight that the firm which prices product j puts on the profits from product k."""

    given: Float[Array, "*T J J"] | None
    members: Float[Array, "*T J F"] | None = None  # in place of that, which firm owns each product

    @property
    def matrix(self) -> Float[Array, "J J"]:
        return self.given if self.members is None else self.members @ self.members.T  # type: ignore[return-value]


@dataclass(frozen=True)
class Demand:
    """Consumers who face prices, or any one characteristic. A product's utility depends on its own price alone."""

    utility: Callable[[Array], Float[Array, "J I"]]
    weights: Float[Array, " I"]
    rule: ChoiceRule

    def _choices(self, prices: Array) -> tuple[Choices, Array]:
        """Each consumer's choices, and marginal utilities of price."""
        utility, slopes = jax.jvp(self.utility, (prices,), (jnp.ones_like(prices),))
        return self.rule.choices(utility), slopes

    def shares(self, prices: Array) -> Float[Array, " J"]:
        return self._choices(prices)[0].probabilities @ self.weights

    def _slopes(self, prices: Array) -> tuple[Array, Array, Array]:
        """Shares, `own` and `cross`, where share j moves with price k by `own[j] * (j == k) - cross[j, k]`."""
        choices, slopes = self._choices(prices)
        weighted = slopes * self.weights[None]
        sums = choices.probabilities @ self.weights, (choices.probabilities * weighted).sum(axis=1) / self.rule.scale
        shares, own = (jnp.where(self.rule.present, x, 1.0) for x in sums)
        return shares, own, self.rule.cross(choices, weighted)

    def _jacobian(self, prices: Array) -> tuple[Array, Array]:
        shares, own, cross = self._slopes(prices)
        return shares, jnp.diag(own) - cross

    def _between_present(self, matrix: Array, others: Any = 0.0) -> Array:
        return jnp.where(self.rule.present[:, None] & self.rule.present[None], matrix, others)

    def _weights_on_profits(self, owners: Owners) -> Array:
        return self._between_present(owners.matrix, jnp.eye(len(self.rule.present)))

    def elasticities(self, prices: Array) -> Float[Array, "J J"]:
        shares, jacobian = self._jacobian(prices)
        return self._between_present(jacobian * prices[None] / shares[:, None])

    def diversion_ratios(self, prices: Array) -> Float[Array, "J J"]:
        moves = self._jacobian(prices)[1].T
        ratios = -moves / jnp.diag(moves)[:, None]
        return self._between_present(jnp.fill_diagonal(ratios, -ratios.sum(axis=1), inplace=False))

    def consumer_surplus(self, prices: Array) -> Array:
        """Utility must be linear in price, with one slope for each consumer."""
        choices, slopes = self._choices(prices)
        return self.weights @ (choices.log_totals / -jnp.where(self.weights == 0, 1.0, slopes[0]))

    def costs(self, prices: Array, owners: Owners) -> Float[Array, " J"]:
        """The marginal costs at which these prices meet every firm's first-order conditions."""
        shares, jacobian = self._jacobian(prices)
        matrix, members = self._weights_on_profits(owners) * jacobian.T, owners.members
        if members is None or self.rule.nests is not None:
            return prices + direct.solve(matrix, shares)
        choices, slopes = self._choices(prices)
        moved = choices.probabilities * slopes * self.weights[None]

        def times(margins: Array) -> Array:
            """`matrix @ margins` through each firm's profits, so that no derivative needs a (J, J) product."""
            profits = (members * margins[:, None]).T @ choices.probabilities
            found = (moved * (margins[:, None] - members @ profits)).sum(axis=1)
            return jnp.where(self.rule.present, found, margins)

        inverse, transposed = direct.lu_solvers(lax.stop_gradient(matrix))
        return prices + lax.custom_linear_solve(times, shares, lambda _, b: inverse(b), lambda _, b: transposed(b))

    def pass_through(self, prices: Array, owners: Owners) -> Float[Array, "J J"]:
        """How price j moves with cost k. That is the inverse of how the costs implied by prices move with them."""
        slopes = jax.jacfwd(self.costs)(prices, owners)
        return self._between_present(jnp.linalg.inv(self._between_present(slopes, jnp.eye(len(prices)))))

    def equilibrium(self, costs: Array, owners: Owners, start: Array) -> Solution:
        """Bertrand-Nash prices, by Morrow and Skerlos's (2011) iteration on margins."""
        unit, weights = lax.stop_gradient(jnp.max(jnp.abs(start))), self._weights_on_profits(owners)

        def respond(scaled: Array, _: Any) -> Array:
            shares, own, cross = self._slopes(unit * scaled)
            margins = ((weights * cross.T) @ (unit * scaled - costs) - shares) / (jnp.diag(weights) * own)
            return jnp.where(self.rule.present, costs + margins, start) / unit

        found = fixed_point(respond, start / unit, method="iterate", max_steps=10_000)
        return Solution(unit * found.value, found.converged, found.steps, found.residual)
