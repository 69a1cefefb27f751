"""The equilibrium of a market in which everyone is matched, which is entropic optimal transport.

The unknowns are an effect for each type, men first. The equations say that each type's couples equal its supply.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, as_market
from jaxmatch.numerics import direct, implicit, iterations
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.iterations import Outcome, largest

_FEW_TYPES = 100  # up to here Newton's method alone is quick, and one loop compiles faster than two
_MOST_SWEEPS = 500


class _Market(NamedTuple):
    """One market. A type with no supply is solved as one person who stays single, to keep the Jacobian invertible."""

    gamma: Array  # (R, I, J)
    supply: Array  # (I + J,)
    is_absent: Array

    def split(self, both: Array) -> tuple[Array, Array]:
        return both[: self.gamma.shape[1]], both[self.gamma.shape[1] :]

    def couples(self, effects: Array) -> Array:
        men, women = self.split(effects)
        return jnp.exp(self.gamma + men[None, :, None] + women[None, None, :])

    @property
    def women_shares(self) -> Array:
        present = self.split(jnp.where(self.is_absent, 0.0, self.supply))[1]
        return lax.stop_gradient(present / jnp.where(present.any(), present.sum(), 1.0))

    def centred(self, men: Array, women: Array) -> Array:
        """Only the sum of a man's and a woman's effects matters, so the women's are given a mean of zero."""
        mean = self.women_shares @ women
        return jnp.where(self.is_absent, 0.0, jnp.concatenate([men + mean, women - mean]))

    def excess(self, effects: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return log demand less log supply, and the counts behind it.

        The women's mean effect is added to their equations, which pins that mean to zero.
        """
        couples, (men, women) = self.couples(effects).sum(0), self.split(effects)
        alone = self.is_absent * jnp.exp(effects * self.is_absent)
        demand = alone + jnp.concatenate([couples.sum(1), couples.sum(0)])
        mean = jnp.concatenate([jnp.zeros_like(men), (self.women_shares > 0) * (self.women_shares @ women)])
        return jnp.log(demand / self.supply) + mean, (couples, demand)

    def solve(self, counts: tuple[Array, Array], shift: ArrayLike, rhs: Array) -> Array:
        """Apply the inverse of the Jacobian of `excess`, plus `shift` on its diagonal, by its Schur complement.

        A further tiny shift keeps it regular where the types fall into groups that never marry one another.
        """
        (couples, demand), (for_men, for_women) = counts, self.split(rhs)
        own, (men, women) = 1 + shift + 100 * jnp.finfo(rhs.dtype).eps, self.split(demand)
        wives, husbands = couples / men[:, None] / own, couples.T / women[:, None]
        mean = jnp.outer(self.women_shares > 0, self.women_shares)
        kept = direct.solve(own * jnp.eye(len(women)) + mean - husbands @ wives, for_women - husbands @ for_men / own)
        return jnp.concatenate([for_men / own - wives @ kept, kept])


def _newton(market: _Market, tolerance: float, max_steps: ArrayLike) -> Outcome:
    """Solve by Newton's method, from one round of Sinkhorn's algorithm in logs, after which nothing overflows."""
    (men, women), gamma = market.split(jnp.log(market.supply)), jnp.maximum(market.gamma, -1e30)
    men = jnp.where(market.split(market.is_absent)[0], 0.0, men - jax.nn.logsumexp(gamma, (0, 2)))
    start = market.centred(men, women - jax.nn.logsumexp(gamma + men[None, :, None], (0, 1)))
    return iterations.relaxed_newton(market.excess, market.solve, start, jnp.array(jnp.inf), tolerance, max_steps)


def _sinkhorn(market: _Market, tolerance: float, max_steps: int) -> Outcome:
    """Scale rows and columns in turn, with Anderson's acceleration. Newton's method takes over if that fails."""
    (men, women), (no_men, no_women) = market.split(market.supply), market.split(market.is_absent)
    peak = jnp.where(no_men, 0.0, market.gamma.max((0, 2)))
    kernel = sum(jnp.exp(gamma - peak[:, None]) for gamma in market.gamma)

    def men_factors(effects: Array) -> Array:
        return men / jnp.where(no_men, 1.0, kernel @ jnp.exp(effects))

    def change(effects: Array) -> Array:
        return jnp.where(no_women, 0.0, jnp.log(women / (men_factors(effects) @ kernel)) - effects)

    limit = min(max_steps, _MOST_SWEEPS)
    first = iterations.anderson(change, jnp.log(women), lambda _, gap: largest(gap), tolerance, limit, memory=8)
    is_solved = first.residual <= tolerance

    def rescue() -> Outcome:  # under vmap this runs for solved markets too, so it allows them no steps
        end = _newton(market, tolerance, jnp.where(is_solved, 0, max_steps - first.steps))
        return end._replace(steps=end.steps + first.steps)

    effects = market.centred(jnp.log(men_factors(first.value)) - peak, first.value)
    return lax.cond(is_solved, lambda: first._replace(value=effects), rescue)


@matching_labels(gamma="RIJ", men="I", women="J")
@partial(jax.jit, static_argnames=("tolerance", "max_steps"))
def balanced_equilibrium(
    gamma: Float[ArrayLike, "R I J"],
    men: Float[ArrayLike, " I"],
    women: Float[ArrayLike, " J"],
    *,
    tolerance: float | None = None,
    max_steps: int = 2_000,
) -> Equilibrium:
    """Solve one marriage market in which nobody stays single.

        log couples[r, i, j] = gamma[r, i, j] + men's effect[i] + women's effect[j]

    Here r is one of R relationships, i one of I types of men, and j one of J types of women. The effects are those at
    which each type's couples add up to its supply. With logit tastes, gamma is half of a couple's surplus.

    Args:
        gamma: The gains, of shape (R, I, J). `-inf` rules a match out.
        men: The supply of each type of man, of shape (I,). Zero is allowed.
        women: The supply of each type of woman, of shape (J,), with the same total as the men's. Derivatives keep the
            two totals equal by scaling the women.
        tolerance: The largest relative error allowed in any supply. The default is 1e-12 in 64 bits.
        max_steps: The most steps that the solver may take.

    Returns:
        The equilibrium, whose singles are zero. Its `converged` is false if the two totals differ.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> solved = marriage.balanced_equilibrium(np.log([[[3.0, 1.0], [1.0, 3.0]]]), [40, 40], [40, 40])
        >>> np.asarray(solved.couples).round(3).tolist()
        [[[30.0, 10.0], [10.0, 30.0]]]
    """
    gamma, men, women = as_market(gamma, men, women)
    limit = iterations.reachable_tolerance(1e-12, gamma.dtype) if tolerance is None else tolerance
    ratio = jnp.where(women.any(), men.sum() / jnp.where(women.any(), women.sum(), 1.0), 1.0 - men.any())
    supply = jnp.concatenate([men, women * lax.stop_gradient(ratio)])  # which removes any gap from rounding
    market = _Market(gamma, jnp.where(supply == 0, 1.0, supply), supply == 0)

    frozen = lax.stop_gradient(market)
    end = (_newton if len(women) <= _FEW_TYPES else _sinkhorn)(frozen, limit, max_steps)
    residual = jnp.maximum(end.residual, jnp.abs(lax.stop_gradient(ratio) - 1))
    converged = residual <= limit
    invert = implicit.supplied(lambda x, rhs: frozen.solve(frozen.excess(x)[1], 0.0, rhs))
    effects = implicit.differentiable_root(lambda x: market.excess(x)[0], end.value, converged, invert)
    singles = jnp.zeros_like(men), jnp.zeros_like(women)
    return Equilibrium(
        market.couples(effects), *singles, singles[0] - jnp.inf, singles[1] - jnp.inf, converged, end.steps, residual
    )
