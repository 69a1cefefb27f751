"""One market's demand as a function of prices, and Bertrand competition on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.demand.kernels import sums
from jaxmatch.models.demand.kernels.shares import ChoiceRule, Choices, Factored
from jaxmatch.models.demand.kernels.sums import Utility
from jaxmatch.numerics import direct
from jaxmatch.numerics.solvers import Solution, fixed_point


class Owners(NamedTuple):
    """The weight that the firm which prices product j puts on the profits from product k."""

    given: Float[Array, "*T J J"] | None
    members: Float[Array, "*T J F"] | None = None  # in place of `given`, a dummy for each product's firm

    @property
    def matrix(self) -> Float[Array, "J J"]:
        return self.given if self.members is None else self.members @ self.members.T  # type: ignore[return-value]


def _share_slopes(utility: Utility, slopes: Utility, weights: Array, rule: ChoiceRule) -> tuple[Array, Array, Array]:
    """Return the shares, `own` and `cross`. Share j's derivative in price k is `own[j] * (j == k) - cross[j, k]`."""
    choices, weighted = rule.choices(utility.matrix), slopes.matrix * weights[None]
    totals = choices.probabilities @ weights, (choices.probabilities * weighted).sum(axis=1) / rule.scale
    shares, own = (jnp.where(rule.present, x, 1.0) for x in totals)
    return shares, own, rule.cross(choices, weighted)


def _weights_on_profits(owners: Owners, present: Array) -> Array:
    return jnp.where(present[:, None] & present[None], owners.matrix, jnp.eye(len(present)))


def implied_markups(utility: Utility, slopes: Utility, weights: Array, rule: ChoiceRule, owners: Owners) -> Array:
    """Return the prices less marginal costs at which every firm's first-order conditions hold."""
    shares, own, cross = _share_slopes(utility, slopes, weights, rule)
    matrix, members = _weights_on_profits(owners, rule.present) * (jnp.diag(own) - cross).T, owners.members
    if members is None or rule.nests is not None:
        return -direct.solve(matrix, shares)

    def times(margins: Array) -> Array:
        """Return `matrix @ margins` by way of each firm's profits, so that no derivative needs a (J, J) product."""
        profits = sums.expectations(utility, rule, members.T * margins[None])
        found = sums.marginal_profits(utility, rule, slopes, weights, margins, members, profits)
        return jnp.where(rule.present, found, margins)

    shares = jnp.where(rule.present, sums.shares(utility, rule, weights), 1.0)
    inverse, transposed = direct.lu_solvers(lax.stop_gradient(matrix))
    return -lax.custom_linear_solve(times, shares, lambda _, b: inverse(b), lambda _, b: transposed(b))


@dataclass(frozen=True)
class Demand:
    """One market's demand as a function of prices, or of any one characteristic in their place.

    A product's utility depends on its own price alone.
    """

    products: Callable[[Array], tuple[Array, Array]]  # from prices to mean utilities and nonlinear characteristics
    tastes: Float[Array, "K I"]
    weights: Float[Array, " I"]
    rule: ChoiceRule

    def _utilities(self, prices: Array) -> tuple[Utility, Utility]:
        """Return the consumers' utilities, and their marginal utilities of price."""
        pairs = jax.jvp(self.products, (prices,), (jnp.ones_like(prices),))
        utility, slopes = (Utility(mean, Factored(own, self.tastes)) for mean, own in pairs)
        return utility, slopes

    def _choices(self, prices: Array) -> tuple[Choices, Array]:
        utility, slopes = self._utilities(prices)
        return self.rule.choices(utility.matrix), slopes.matrix

    def shares(self, prices: Array) -> Float[Array, " J"]:
        return self._choices(prices)[0].probabilities @ self.weights

    def _slopes(self, prices: Array) -> tuple[Array, Array, Array]:
        return _share_slopes(*self._utilities(prices), self.weights, self.rule)

    def _jacobian(self, prices: Array) -> tuple[Array, Array]:
        shares, own, cross = self._slopes(prices)
        return shares, jnp.diag(own) - cross

    def _between_present(self, matrix: Array, others: Any = 0.0) -> Array:
        """Keep the entries for pairs of real products, and put `others` in the padding."""
        return jnp.where(self.rule.present[:, None] & self.rule.present[None], matrix, others)

    def elasticities(self, prices: Array) -> Float[Array, "J J"]:
        shares, jacobian = self._jacobian(prices)
        return self._between_present(jacobian * prices[None] / shares[:, None])

    def diversion_ratios(self, prices: Array) -> Float[Array, "J J"]:
        moves = self._jacobian(prices)[1].T
        ratios = -moves / jnp.diag(moves)[:, None]
        return self._between_present(jnp.fill_diagonal(ratios, -ratios.sum(axis=1), inplace=False))

    def consumer_surplus(self, prices: Array) -> Array:
        """Return the surplus summed over weighted consumers. Each consumer's utility must be linear in price."""
        choices, slopes = self._choices(prices)
        return self.weights @ (choices.log_totals / -jnp.where(self.weights == 0, 1.0, slopes[0]))

    def costs(self, prices: Array, owners: Owners) -> Float[Array, " J"]:
        """Return the marginal costs at which these prices meet every firm's first-order conditions."""
        return prices - implied_markups(*self._utilities(prices), self.weights, self.rule, owners)

    def pass_through(self, prices: Array, owners: Owners) -> Float[Array, "J J"]:
        """Return the derivatives of prices in costs, by inverting the derivatives of the implied costs in prices."""
        slopes = jax.jacfwd(self.costs)(prices, owners)
        return self._between_present(jnp.linalg.inv(self._between_present(slopes, jnp.eye(len(prices)))))

    def equilibrium(self, costs: Array, owners: Owners, start: Array) -> Solution:
        """Solve for Bertrand-Nash prices, by Morrow and Skerlos's (2011) iteration on margins."""
        unit, weights = lax.stop_gradient(jnp.max(jnp.abs(start))), _weights_on_profits(owners, self.rule.present)

        def respond(scaled: Array, _: Any) -> Array:
            shares, own, cross = self._slopes(unit * scaled)
            margins = ((weights * cross.T) @ (unit * scaled - costs) - shares) / (jnp.diag(weights) * own)
            return jnp.where(self.rule.present, costs + margins, start) / unit

        found = fixed_point(respond, start / unit, method="iterate", max_steps=10_000)
        return Solution(unit * found.value, found.converged, found.steps, found.residual)
