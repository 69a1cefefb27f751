"""From parameters to the equilibria of all markets, and to the likelihood of the households seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, equilibrium, log_couples

Params = Mapping[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarriageData:
    """The arrays of a `Marriage` model. A household kind is a cell's couples or a type's singles, in one market."""

    design: Float[Array, "cells K"]
    design_row: Int[Array, "M R I J"]  # one past the last row where a match is ruled out
    group: Int[Array, "#M #R #I #J"]  # which of a relationship's exponents a cell has
    fixed_exponent: Float[Array, ""]  # used where the parameters have none
    men: Float[Array, "M I"]
    women: Float[Array, "M J"]
    seen: Int[Array, " kinds"]  # the kinds with a positive count, in the order of `by_kind`
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, in the data that users get


def fitted_gains(coefficients: Array, data: MarriageData) -> Float[Array, "M R I J"]:
    return jnp.append(data.design @ coefficients, -jnp.inf)[data.design_row]


def exponents(params: Params, data: MarriageData) -> tuple[Array, Array]:
    """alpha and beta with four axes, of length one where they do not vary."""
    if "alpha" not in params:
        return (jnp.reshape(data.fixed_exponent, (1, 1, 1, 1)),) * 2
    count = data.design_row.shape[1]
    relationship = jnp.arange(count).reshape(1, count, 1, 1)
    alpha, beta = (jnp.reshape(params[name], (count, -1))[relationship, data.group] for name in ("alpha", "beta"))
    return alpha, beta


@jax.jit
def solve_markets(gamma: Array, alpha: Array, beta: Array, men: Array, women: Array) -> Equilibrium:
    """`equilibrium` with a leading axis of markets. The method that compiles fastest is used up to a moderate size."""
    alpha, beta = (jnp.broadcast_to(power, (len(gamma), *power.shape[1:])) for power in (alpha, beta))
    method = "newton" if min(gamma.shape[2:]) <= 100 else "auto"
    return jax.vmap(lambda *market: equilibrium(*market, method=method))(gamma, alpha, beta, men, women)


def by_kind(couples: Any, single_men: Any, single_women: Any, join: Any = jnp.concatenate) -> Any:
    """(markets, kinds): each market's cells, then its single men, then its single women."""
    return join([couples.reshape(len(couples), -1), single_men, single_women], axis=1)


def _predict(params: Params, data: MarriageData) -> tuple[Array, Equilibrium]:
    gamma, (alpha, beta) = fitted_gains(params["gains"], data), exponents(params, data)
    solved = solve_markets(gamma, alpha, beta, data.men, data.women)
    # An absent type's cells are ruled out already, and its -inf would spoil the derivatives in the exponents.
    men, women = (jnp.where(jnp.isneginf(x), 0.0, x) for x in (solved.log_single_men, solved.log_single_women))
    return log_couples(gamma, alpha, beta, men, women), solved


@jax.jit
def household_loglik(params: Params, data: MarriageData) -> tuple[Float[Array, " kinds"], Array]:
    """`log(predicted count / predicted households of the market)` for each kind seen, and each market's flag."""
    cells, solved = _predict(params, data)
    households = solved.couples.sum((1, 2, 3)) + solved.single_men.sum(1) + solved.single_women.sum(1)
    shares = by_kind(cells, solved.log_single_men, solved.log_single_women) - jnp.log(households)[:, None]
    return shares.ravel()[data.seen], solved.converged


@jax.jit
def individual_loglik(params: Params, data: MarriageData) -> tuple[Float[Array, " kinds"], Array]:
    """For each kind seen, the log probability of its members' choices given their types, and each market's flag.

    Under Choo-Siow exponents the first-order conditions say that predicted and observed couples have the same sum of
    each column of the design (Galichon and Salanié 2022). A household's score is its whole influence on those
    conditions, through the supplies too.
    """
    cells, solved = _predict(params, data)
    men, women = (jnp.log(jnp.where(supply > 0, supply, 1.0)) for supply in (data.men, data.women))
    both = 2 * cells - men[:, None, :, None] - women[:, None, None, :]
    choices = by_kind(both, solved.log_single_men - men, solved.log_single_women - women)
    return choices.ravel()[data.seen], solved.converged


@jax.jit
def poisson_loglik(params: Params, data: tuple[MarriageData, Array]) -> Float[Array, " kinds"]:
    """The same conditions with no equilibrium to solve, as the Poisson regression of Galichon and Salanié (2022).

    The log singles of the types present are parameters too, and their first-order conditions are the supplies. Couples
    count twice. `data` adds each market's households, over which its predicted total is spread.
    """
    arrays, households = data
    present = jnp.concatenate([arrays.men, arrays.women], axis=1) > 0
    singles = jnp.where(present, params["log_singles"], 0.0)
    men, women = jnp.split(singles, [arrays.men.shape[1]], axis=1)
    half = arrays.fixed_exponent
    cells = log_couples(fitted_gains(params["gains"], arrays), half, half, men, women)
    people = 2 * jnp.exp(cells).sum((1, 2, 3)) + jnp.sum(present * jnp.exp(singles), axis=1)
    return (by_kind(2 * cells, men, women) - (people / households)[:, None]).ravel()[arrays.seen]
