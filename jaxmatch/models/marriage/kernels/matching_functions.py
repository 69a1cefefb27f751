"""The three kinds of matching function, at given parameters. Every array has a first axis of markets, or of length one.

Each can `solve` the markets for given gains and supplies, and can find the `implied_gains` that reproduce given counts.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.marriage.kernels.balanced import balanced_equilibrium
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, equilibrium, log_couples
from jaxmatch.models.marriage.kernels.nested import NestedSide, nested_equilibrium
from jaxmatch.numerics.guarded import safe_log

Params = Mapping[str, Any]


@jax.jit
def solve_markets(gamma: Array, alpha: Array, beta: Array, men: Array, women: Array) -> Equilibrium:
    """Apply `equilibrium` along a first axis of markets. Up to 100 types it uses Newton, which compiles fastest."""
    alpha, beta = (jnp.broadcast_to(power, (len(gamma), *power.shape[1:])) for power in (alpha, beta))
    method = "newton" if min(gamma.shape[2:]) <= 100 else "auto"
    return jax.vmap(lambda *market: equilibrium(*market, method=method))(gamma, alpha, beta, men, women)


def _times(factor: Array | None, gains: Array) -> Array:
    """Multiply gains that may be `-inf`, keeping the derivatives finite."""
    is_ruled_out = jnp.isneginf(gains)
    return gains if factor is None else jnp.where(is_ruled_out, -jnp.inf, factor * jnp.where(is_ruled_out, 0.0, gains))


class CobbDouglas(NamedTuple):
    """Log couples are `gains / scale + alpha * log single men + beta * log single women`. All have four axes."""

    alpha: Array
    beta: Array
    scale: Array | None = None  # the mean of the two partners' scales of tastes, where those are estimated

    def _gamma(self, gains: Array) -> Array:
        return _times(None if self.scale is None else 1 / self.scale, gains)

    def solve(self, gains: Array, men: Array, women: Array) -> Equilibrium:
        return solve_markets(self._gamma(gains), self.alpha, self.beta, men, women)

    def log_couples(self, gains: Array, solved: Equilibrium) -> Array:
        # An absent type's cells are ruled out already, and its -inf would spoil the derivatives in the exponents.
        men, women = (jnp.where(jnp.isneginf(x), 0.0, x) for x in (solved.log_single_men, solved.log_single_women))
        return log_couples(self._gamma(gains), self.alpha, self.beta, men, women)

    def implied_gains(self, cells: Array, log_men: Array, log_women: Array) -> Array:
        return _times(self.scale, log_couples(cells, -self.alpha, -self.beta, log_men, log_women))


class NestedLogit(NamedTuple):
    """The matching function under nested tastes. Its fields are the keywords of `nested_equilibrium`."""

    men_nests: Array
    men_nesting: Array
    women_nests: Array
    women_nesting: Array

    def solve(self, gains: Array, men: Array, women: Array) -> Equilibrium:
        return jax.vmap(nested_equilibrium)(gains, men, women, **self._asdict())

    def log_couples(self, gains: Array, solved: Equilibrium) -> Array:
        return safe_log(solved.couples)

    def implied_gains(self, cells: Array, log_men: Array, log_women: Array) -> Array:
        def share(axis: int, nests: Array, nesting: Array, cells: Array, singles: Array) -> Array:
            side, is_empty = NestedSide.of(axis, nests, nesting, singles, cells.shape), jnp.isneginf(cells)
            found = _times(side.cell_nesting, cells) - side.offer(singles, side.log_totals(cells))
            return jnp.where(is_empty, -jnp.inf, found)

        of_men = jax.vmap(lambda *market: share(1, *market))(*self[:2], cells, log_men)
        return (of_men + jax.vmap(lambda *market: share(2, *market))(*self[2:], cells, log_women)) / 2


class Balanced(NamedTuple):
    """Everyone is matched. The women's supplies are scaled to the men's total, so that only their shares matter."""

    def solve(self, gains: Array, men: Array, women: Array) -> Equilibrium:
        total = women.sum(1, keepdims=True)
        women = women * men.sum(1, keepdims=True) / jnp.where(total > 0, total, 1.0)
        return jax.vmap(balanced_equilibrium)(gains, men, women)

    def log_couples(self, gains: Array, solved: Equilibrium) -> Array:
        return safe_log(solved.couples)

    def implied_gains(self, cells: Array, log_men: Array, log_women: Array) -> Array:
        return cells

    def at(self, params: Params) -> Balanced:
        return self


MatchingFunction = CobbDouglas | NestedLogit | Balanced


class Scales(NamedTuple):
    """The regressors of each type's scale of tastes. A man's scale is one where all his regressors are zero."""

    men: Float[Array, "M I K"]
    women: Float[Array, "M J L"]

    def of_types(self, params: Params) -> tuple[Any, Any]:
        men = 1 + (self.men @ params["men_scale"] if self.men.shape[2] else self.men.sum(axis=2))
        return men, self.women @ params["women_scale"]

    def at(self, params: Params) -> CobbDouglas:
        men, women = (jnp.where(x > 0, x, jnp.nan) for x in self.of_types(params))
        men, women = men[:, None, :, None], women[:, None, None, :]
        return CobbDouglas(men / (men + women), women / (men + women), (men + women) / 2)


class Nests(NamedTuple):
    """The nest in which each sex sees each cell. Nests whose parameter is one are merged into a last one."""

    men: Int[Array, "M R I J"]
    women: Int[Array, "M R I J"]
    men_ones: Float[Array, "M last"]  # a column of ones if there is such a last nest, and otherwise no column
    women_ones: Float[Array, "M last"]

    def at(self, params: Params) -> NestedLogit:
        def nesting(name: str, ones: Array) -> Array:
            own = jnp.asarray(params.get(name, ()), dtype=ones.dtype)
            return jnp.hstack([jnp.broadcast_to(own, (len(ones), len(own))), ones])

        men, women = nesting("men_nesting", self.men_ones), nesting("women_nesting", self.women_ones)
        return NestedLogit(self.men, men, self.women, women)
