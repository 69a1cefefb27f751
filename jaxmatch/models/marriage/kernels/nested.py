"""The equilibrium when tastes for partners are correlated within nests (Galichon and Salanié 2022).

The unknowns are the logs of the singles of each type, and of each type's couples in each of its nests.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxmatch.errors import InputError
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, as_market
from jaxmatch.numerics import direct, implicit, iterations
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import IMPOSSIBLE


class NestedSide(NamedTuple):
    """One sex's nests in one market. Each of its types has a group of cells for each nest."""

    group: Int[Array, "R I J"]  # the type's number times the number of nests, plus the cell's nest
    nesting: Float[Array, " nests"]
    supply: Float[Array, " types"]

    @classmethod
    def of(cls, axis: int, nests: Array, nesting: Array, supply: Array, shape: tuple[int, ...]) -> NestedSide:
        """`axis` is that of the sex's own types among the cells' three."""
        return cls(
            lax.broadcasted_iota(int, shape, axis) * len(nesting) + jnp.broadcast_to(nests, shape), nesting, supply
        )

    @property
    def size(self) -> int:
        return len(self.supply) * len(self.nesting)

    @property
    def cell_nesting(self) -> Array:
        return self.nesting[self.group % len(self.nesting)]

    def log_totals(self, cells: Array) -> Array:
        """Return the log of each group's couples from the log of each cell's. It is `IMPOSSIBLE` for an empty group."""
        cells, group = jnp.maximum(cells, IMPOSSIBLE).ravel(), self.group.ravel()
        peak = jnp.maximum(jax.ops.segment_max(lax.stop_gradient(cells), group, self.size), IMPOSSIBLE)
        sums = jax.ops.segment_sum(jnp.exp(cells - peak[group]), group, self.size)
        return peak + jnp.log(jnp.where(sums > 0, sums, 1.0))

    def offer(self, log_singles: Array, log_totals: Array) -> Array:
        """Return the side's term in the equation for log couples."""
        return log_singles[self.group // len(self.nesting)] - (1 - self.cell_nesting) * log_totals[self.group]

    def excess(self, cells: Array, log_singles: Array, log_totals: Array) -> Array:
        """Return log demand less log supply for each type, and then each group's log total less that of its cells."""
        found = self.log_totals(cells)
        choices = jnp.column_stack([log_singles, found.reshape(len(self.supply), -1)])
        totals = log_totals - jnp.where(found > IMPOSSIBLE / 2, found, self.ceiling[len(self.supply) :])
        return jnp.concatenate([jax.nn.logsumexp(choices, axis=1) - self.ceiling[: len(self.supply)], totals])

    @property
    def ceiling(self) -> Array:
        """The log supply of each unknown's type. A type with no supply stands as one person who can match nobody."""
        logs = jnp.log(jnp.where(self.supply == 0, 1.0, self.supply))
        return jnp.concatenate([logs, jnp.repeat(logs, len(self.nesting))])


class _Market(NamedTuple):
    gains: Array
    men: NestedSide
    women: NestedSide

    def split(self, unknowns: Array) -> list[list[Array]]:
        sides = jnp.split(unknowns, [len(self.men.supply) + self.men.size])
        return [jnp.split(own, [len(side.supply)]) for own, side in zip(sides, self[1:], strict=True)]

    def log_couples(self, unknowns: Array) -> Array:
        (men, women), is_ruled_out = self.split(unknowns), jnp.isneginf(self.gains)
        total = 2 * jnp.where(is_ruled_out, 0.0, self.gains) + self.men.offer(*men) + self.women.offer(*women)
        return jnp.where(is_ruled_out, -jnp.inf, total / (self.men.cell_nesting + self.women.cell_nesting))

    def excess(self, unknowns: Array) -> Array:
        cells, (men, women) = self.log_couples(unknowns), self.split(unknowns)
        return jnp.concatenate([self.men.excess(cells, *men), self.women.excess(cells, *women)])

    def solve(self, unknowns: Array, shift: ArrayLike, rhs: Array) -> Array:
        return direct.solve(jax.jacfwd(self.excess)(unknowns) + shift * jnp.eye(len(rhs)), rhs)


def _checked(option: str, nests: ArrayLike, shape: tuple[int, ...]) -> Array:
    nests = jnp.asarray(nests)
    fits = nests.ndim in (0, 3) and all(n in (1, full) for n, full in zip(nests.shape, shape, strict=False))
    if not (fits and jnp.issubdtype(nests.dtype, jnp.integer)):
        raise InputError(
            f"{option} must be whole numbers with three axes that broadcast to {shape}, not shape {nests.shape}. For a "
            "nest for each of the women's types pass nests[None, None, :], and for the men's nests[None, :, None]."
        )
    return nests


@matching_labels(gains="RIJ", men="I", women="J")
@partial(jax.jit, static_argnames=("tolerance", "max_steps"))
def nested_equilibrium(
    gains: Float[ArrayLike, "R I J"],
    men: Float[ArrayLike, " I"],
    women: Float[ArrayLike, " J"],
    *,
    men_nests: ArrayLike = 0,
    men_nesting: ArrayLike = 1.0,
    women_nests: ArrayLike = 0,
    women_nesting: ArrayLike = 1.0,
    tolerance: float | None = None,
    max_steps: int = 1_000,
) -> Equilibrium:
    """Solve one marriage market in which each sex has nested logit tastes for partners.

    A person's options are grouped into nests, within which tastes are correlated. Staying single is a nest by itself.
    A cell is a relationship and a pair of types. Twice its gains equal the sum, over the man's and the woman's type, of

        log(couples in the nest / singles) + nesting * log(couples in the cell / couples in the nest)

    A nesting parameter of one means independent tastes, as in Choo and Siow's model. A lower one means more
    correlation.

    Args:
        gains: Half of each couple's surplus, of shape (relationships, men's types, women's types). `-inf` rules a match
            out.
        men: The supply of each type of man. Zero is allowed.
        women: The supply of each type of woman. Zero is allowed.
        men_nests: For each cell, the number of its nest among the man's options, from zero. It broadcasts to `gains`.
        men_nesting: A positive nesting parameter for each of the men's nests.
        women_nests: For each cell, the number of its nest among the woman's options. It broadcasts to `gains`.
        women_nesting: A positive nesting parameter for each of the women's nests.
        tolerance: The largest relative error allowed in any supply. The default is 1e-11 in 64 bits.
        max_steps: The most steps that the solver may take.

    Returns:
        The equilibrium. Its `converged` is false if a nest has no parameter, or a parameter that is not positive.

    Examples:
        One type of man has both types of women in one nest. With independent tastes there would be 58.58 couples.

        >>> from jaxmatch.models import marriage
        >>> solved = marriage.nested_equilibrium(np.zeros((1, 1, 2)), [100], [50, 50], men_nesting=0.5)
        >>> round(float(solved.couples.sum()), 2)
        54.32
    """
    gains, men, women = as_market(gains, men, women)
    limit = iterations.reachable_tolerance(1e-11, gains.dtype) if tolerance is None else tolerance
    sides, is_valid = [], jnp.array(True)
    for axis, name, given, values, supply in (
        (1, "men_nests", men_nests, men_nesting, men),
        (2, "women_nests", women_nests, women_nesting, women),
    ):
        nests, nesting = _checked(name, given, gains.shape), jnp.ravel(jnp.asarray(values, dtype=float))
        is_valid &= (nests.min() >= 0) & (nests.max() < len(nesting)) & (nesting.min() > 0)
        sides.append(NestedSide.of(axis, nests, nesting, supply, gains.shape))
    market = _Market(gains, *sides)

    frozen = lax.stop_gradient(market)
    ceiling = jnp.concatenate([side.ceiling for side in frozen[1:]])
    end = iterations.relaxed_newton(
        lambda x: (frozen.excess(x), x), frozen.solve, ceiling - 1, ceiling, limit, max_steps * is_valid
    )
    converged = (end.residual <= limit) & is_valid
    solution = implicit.differentiable_root(market.excess, end.value, converged, implicit.dense(frozen.excess))
    log_men, log_women = [
        jnp.where(x == 0, -jnp.inf, own[0]) for x, own in zip((men, women), market.split(solution), strict=True)
    ]
    couples = jnp.exp(market.log_couples(solution))
    return Equilibrium(
        couples, jnp.exp(log_men), jnp.exp(log_women), log_men, log_women, converged, end.steps, end.residual
    )
