"""The equilibrium of the Cobb-Douglas matching function of Mourifié and Siow (2014).

The unknowns are the log singles of each type, men first. The equations say that log demand, singles plus couples,
equals log supply.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError, check_choice
from jaxmatch.numerics import direct, implicit, iterations
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.iterations import Outcome, VectorMap, largest

AXES = {"gamma": "RIJ", "alpha": "RIJ", "beta": "RIJ", "men": "I", "women": "J"}
_FEW_TYPES = 32  # up to here Newton's factorisation is as quick as iterating, and one loop compiles faster than two
_MANY_TYPES = 150  # beyond this, Anderson's acceleration is worth its cost and beats Newton for any exponents


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Equilibrium:
    """The numbers of couples and singles at which a marriage market clears.

    In the shapes below, R counts the relationships, I the men's types and J the women's. The result of
    `Marriage.counterfactual` has a further first axis of markets.

    Attributes:
        couples: The couples by relationship, man's type and woman's type, of shape (R, I, J).
        single_men: The unmatched men of each type, of shape (I,).
        single_women: The unmatched women of each type, of shape (J,).
        log_single_men: The log of `single_men`, exact even where that underflows, and `-inf` for a type with no supply.
        log_single_women: The log of `single_women`, exact even where that underflows.
        converged: Whether every supply is met within the tolerance. If not, derivatives are NaN.
        steps: The number of steps that the solver took.
        residual: The largest relative error in any supply.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> solved = marriage.equilibrium(np.zeros((1, 1, 1)), 0.5, 0.5, np.array([100.0]), np.array([100.0]))
        >>> isinstance(solved, marriage.Equilibrium), bool(solved.converged), round(solved.single_men.item(), 3)
        (True, True, 50.0)
    """

    couples: Float[Array, "*markets R I J"]
    single_men: Float[Array, "*markets I"]
    single_women: Float[Array, "*markets J"]
    log_single_men: Float[Array, "*markets I"]
    log_single_women: Float[Array, "*markets J"]
    converged: Array
    steps: Array
    residual: Array


def log_couples(gamma: Array, alpha: Array, beta: Array, log_single_men: Array, log_single_women: Array) -> Array:
    """Return the log couples that the matching function gives at these singles. Any leading axes are markets."""
    return gamma + alpha * log_single_men[..., None, :, None] + beta * log_single_women[..., None, None, :]


class _Market(NamedTuple):
    gamma: Array  # (R, I, J)
    alpha: Array  # three axes, each of gamma's length or of length one
    beta: Array
    log_supply: Array  # (I + J,)

    def split(self, both: Array) -> tuple[Array, Array]:
        return both[: self.gamma.shape[1]], both[self.gamma.shape[1] :]

    def couples(self, log_singles: Array) -> Array:
        return jnp.exp(log_couples(self.gamma, self.alpha, self.beta, *self.split(log_singles)))

    def excess(self, log_singles: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """Return each type's log demand less its log supply, and the couples, singles and demand behind it."""
        couples, singles = self.couples(log_singles), jnp.exp(log_singles)
        demand = singles + jnp.concatenate([couples.sum((0, 2)), couples.sum((0, 1))])
        return jnp.log(demand) - self.log_supply, (couples, singles, demand)

    def solve(self, counts: tuple[Array, Array, Array], shift: ArrayLike, rhs: Array) -> Array:
        """Apply the inverse of the Jacobian of `excess`, plus `shift` on its diagonal.

        Each side's own block is diagonal, so only the Schur complement on the shorter side is factorised.
        """
        couples, singles, demand = counts
        via_men, via_women = (self.alpha * couples).sum(0), (self.beta * couples).sum(0)
        own = self.split(singles + jnp.concatenate([via_men.sum(1), via_women.sum(0)]) + shift * demand)
        target, size = self.split(rhs * demand), self.split(demand)
        cross = via_women, via_men.T
        long, short = (0, 1) if len(own[0]) >= len(own[1]) else (1, 0)
        weighted = cross[short] / own[long][None, :]
        schur = jnp.diag(own[short]) - weighted @ cross[long]
        kept = direct.solve(schur / size[short][:, None], (target[short] - weighted @ target[long]) / size[short])
        eliminated = (target[long] - cross[long] @ kept) / own[long]
        return jnp.concatenate([eliminated, kept] if long == 0 else [kept, eliminated])

    @property
    def same_exponents_for_all_types(self) -> bool:
        return self.alpha.shape[1:] == self.beta.shape[1:] == (1, 1)


def _newton(market: _Market, tolerance: float, max_steps: ArrayLike) -> Outcome:
    """Solve by Newton's method, from singles so few that no cell exceeds its supplies and nothing overflows."""
    men, women = market.split(market.log_supply)
    crowded = log_couples(market.gamma, market.alpha, market.beta, men, women)
    over = jnp.maximum(crowded - jnp.minimum(men[:, None], women[None, :])[None], 0.0) / (market.alpha + market.beta)
    start = market.log_supply - jnp.concatenate([over.max((0, 2)), over.max((0, 1))])
    return iterations.relaxed_newton(market.excess, market.solve, start, market.log_supply, tolerance, max_steps)


def _alternation(market: _Market) -> VectorMap:
    """Return the map in which the men, and then the women, take a Newton step on their own equations."""
    men, women = market.split(market.log_supply)
    kernel = jnp.exp(market.gamma)

    def adjust(own: Array, couples: Array, exponent: Array, axes: tuple[int, ...], log_supply: Array) -> Array:
        singles = jnp.exp(own)
        demand = singles + couples.sum(axes)
        return own - (jnp.log(demand) - log_supply) * demand / (singles + (exponent * couples).sum(axes))

    def by_cell(x: Array) -> Array:
        u, v = market.split(x)
        u = adjust(u, market.couples(x), market.alpha, (0, 2), men)
        v = adjust(v, market.couples(jnp.concatenate([u, v])), market.beta, (0, 1), women)
        return jnp.concatenate([u, v])

    def by_kernel(x: Array) -> Array:  # two matrix-vector products, and no exponential of a matrix
        u, v = market.split(x)
        alpha, beta = (jnp.broadcast_to(power[:, 0], (len(kernel), 1)) for power in (market.alpha, market.beta))
        offers = jnp.einsum("rij,rj->ri", kernel, jnp.exp(beta * v[None]))
        u = adjust(u, offers * jnp.exp(alpha * u[None]), alpha, (0,), men)
        offers = jnp.einsum("rij,ri->rj", kernel, jnp.exp(alpha * u[None]))
        return jnp.concatenate([u, adjust(v, offers * jnp.exp(beta * v[None]), beta, (0,), women)])

    return by_kernel if market.same_exponents_for_all_types else by_cell


def _accelerated(market: _Market, tolerance: float, max_steps: int) -> Outcome:
    """Update the two sexes in turn, with acceleration. If that does not converge soon, use Newton's method."""
    sweep, start = _alternation(market), market.log_supply
    # A sweep that moves by less than this leaves the supplies within the tolerance.
    close = tolerance / 2 / jnp.maximum(1.0, jnp.maximum(market.alpha.max(), market.beta.max()))
    if min(market.gamma.shape[1:]) <= _MANY_TYPES:
        first = iterations.secant(sweep, start, close, min(max_steps, 60))
    else:
        first = iterations.anderson(lambda x: sweep(x) - x, start, lambda _, r: largest(r), close, min(max_steps, 300))
    solved = first.residual <= close

    def rescue() -> Outcome:  # under vmap this runs for solved markets too, so it allows them no steps
        end = _newton(market, tolerance, jnp.where(solved, 0, max_steps - first.steps))
        return end._replace(steps=end.steps + first.steps)

    return lax.cond(solved, lambda: first, rescue)


def _find(market: _Market, method: str, tolerance: float, max_steps: int) -> Outcome:
    if method == "auto":
        few = _FEW_TYPES if market.same_exponents_for_all_types else _MANY_TYPES
        method = "newton" if min(market.gamma.shape[1:]) <= few else "accelerated"
    return (_newton if method == "newton" else _accelerated)(market, tolerance, max_steps)


def _as_exponent(name: str, exponent: ArrayLike, gamma: Array) -> Array:
    exponent = jnp.asarray(exponent, dtype=gamma.dtype)
    shape = (1,) * (3 - exponent.ndim) + exponent.shape
    # A vector could be meant by relationship, yet it would broadcast over the women's types.
    ambiguous = exponent.ndim == 1 and exponent.size == gamma.shape[0] > 1
    if ambiguous or len(shape) > 3 or any(n not in (1, full) for n, full in zip(shape, gamma.shape, strict=True)):
        raise InputError(
            f"{name} has shape {exponent.shape}, which does not broadcast unambiguously to gamma's {gamma.shape}. "
            f"For one exponent per relationship pass {name}[:, None, None]; per woman's type, {name}[None, None, :]."
        )
    return exponent.reshape(shape)


def as_market(gamma: ArrayLike, men: ArrayLike, women: ArrayLike) -> tuple[Array, Array, Array]:
    """Check one market's shapes, and rule out the matches of types with no supply."""
    gamma, men, women = (jnp.asarray(array, dtype=float) for array in (gamma, men, women))
    if gamma.ndim != 3 or men.shape + women.shape != gamma.shape[1:] or men.ndim != 1:
        raise InputError(
            f"gamma, men and women must have shapes (R, I, J), (I,) and (J,), not {gamma.shape}, {men.shape} and "
            f"{women.shape}. For one kind of relationship pass gamma[None]; for several markets use jax.vmap."
        )
    return jnp.where((men == 0)[None, :, None] | (women == 0)[None, None, :], -jnp.inf, gamma), men, women


@matching_labels(**AXES)
@partial(jax.jit, static_argnames=("method", "tolerance", "max_steps"))
def equilibrium(
    gamma: Float[ArrayLike, "R I J"],
    alpha: ArrayLike,
    beta: ArrayLike,
    men: Float[ArrayLike, " I"],
    women: Float[ArrayLike, " J"],
    *,
    method: str = "auto",
    tolerance: float | None = None,
    max_steps: int = 5_000,
) -> Equilibrium:
    """Solve one marriage market under the Cobb-Douglas matching function of Mourifié and Siow (2014).

        log couples[r, i, j] = gamma[r, i, j] + alpha * log single_men[i] + beta * log single_women[j]

    Here r is one of R relationships, i one of I types of men, and j one of J types of women. In equilibrium, each
    type's singles and couples add up to its supply. To solve many markets, use `jax.vmap`.

    Series, and a list of DataFrames for `gamma`, are matched to one another by their labels. The results are in the
    order of the first labelled argument.

    Args:
        gamma: The gains, of shape (R, I, J). `-inf` rules a match out.
        alpha: The positive exponents on single men: a number, or an array that broadcasts to `gamma`. One exponent per
            relationship has shape (R, 1, 1).
        beta: The positive exponents on single women: a number, or an array that broadcasts to `gamma`.
        men: The supply of each type of man, of shape (I,). Zero is allowed.
        women: The supply of each type of woman, of shape (J,). Zero is allowed.
        method: `"newton"` for Newton's method; `"accelerated"`, which updates the men and the women in turn, and hands
            over to Newton's method if that is slow; or `"auto"`, which chooses by the number of types.
        tolerance: The largest relative error allowed in any supply. The default is 1e-12 in 64 bits.
        max_steps: The most steps that the solver may take.

    Returns:
        The equilibrium. Its `converged` is false for NaN inputs, negative supplies or exponents that are not positive.

    Examples:
        With one type a side and no gains, the couples equal the singles of each sex, so half of the people marry.

        >>> from jaxmatch.models import marriage
        >>> solved = marriage.equilibrium(np.zeros((1, 1, 1)), 0.5, 0.5, np.array([100.0]), np.array([100.0]))
        >>> round(solved.couples.item(), 3)
        50.0
    """
    check_choice("method", method, ("auto", "newton", "accelerated"))
    gamma, men, women = as_market(gamma, men, women)
    alpha, beta = _as_exponent("alpha", alpha, gamma), _as_exponent("beta", beta, gamma)
    limit = iterations.reachable_tolerance(1e-12, gamma.dtype) if tolerance is None else tolerance

    # A type with no supply is solved as one person who can match nobody, and then removed.
    supply = jnp.concatenate([men, women])
    absent = supply == 0
    market = _Market(gamma, alpha, beta, jnp.log(jnp.where(absent, 1.0, supply)))

    frozen = lax.stop_gradient(market)
    end = _find(frozen, method, limit, max_steps)
    residual = largest(frozen.excess(end.value)[0])
    converged = (residual <= limit) & (jnp.minimum(frozen.alpha.min(), frozen.beta.min()) > 0)
    invert = implicit.supplied(lambda x, rhs: frozen.solve(frozen.excess(x)[1], 0.0, rhs))
    solution = implicit.differentiable_root(lambda x: market.excess(x)[0], end.value, converged, invert)

    log_men, log_women = market.split(jnp.where(absent, -jnp.inf, solution))
    couples = market.couples(solution)
    return Equilibrium(
        couples, jnp.exp(log_men), jnp.exp(log_women), log_men, log_women, converged, end.steps, residual
    )
