"""From parameters to the equilibria of all markets, and to the likelihood of the households seen."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium, log_couples
from jaxmatch.models.marriage.kernels.matching_functions import (
    Balanced,
    CobbDouglas,
    MatchingFunction,
    Nests,
    Params,
    Scales,
)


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
    form: Scales | Nests | Balanced | None = None  # the kind of matching function, or None for Cobb-Douglas
    labels: Any = field(default=None, metadata={"static": True})  # the parameters' labels, in `Marriage.data` only


def fitted_gains(coefficients: Array, data: MarriageData) -> Float[Array, "M R I J"]:
    return jnp.append(data.design @ coefficients, -jnp.inf)[data.design_row]


def matching_function(params: Params, data: MarriageData) -> MatchingFunction:
    if data.form is not None:
        return data.form.at(params)
    if "alpha" not in params:
        return CobbDouglas(power := jnp.reshape(data.fixed_exponent, (1, 1, 1, 1)), power)
    count = data.design_row.shape[1]
    relationship = jnp.arange(count).reshape(1, count, 1, 1)
    return CobbDouglas(*(jnp.reshape(params[x], (count, -1))[relationship, data.group] for x in ("alpha", "beta")))


def by_kind(couples: Any, single_men: Any, single_women: Any, join: Any = jnp.concatenate) -> Any:
    """Join the counts into a (markets, kinds) array: each market's cells, then its single men and single women."""
    return join([couples.reshape(len(couples), -1), single_men, single_women], axis=1)


def _predict(params: Params, data: MarriageData) -> tuple[Array, Equilibrium]:
    gains, function = fitted_gains(params["gains"], data), matching_function(params, data)
    solved = function.solve(gains, data.men, data.women)
    return function.log_couples(gains, solved), solved


@jax.jit
def household_loglik(params: Params, data: MarriageData) -> tuple[Float[Array, " kinds"], Array]:
    """Return the log share of each observed kind among its market's households, and whether each market converged."""
    cells, solved = _predict(params, data)
    households = solved.couples.sum((1, 2, 3)) + solved.single_men.sum(1) + solved.single_women.sum(1)
    shares = by_kind(cells, solved.log_single_men, solved.log_single_women) - jnp.log(households)[:, None]
    return shares.ravel()[data.seen], solved.converged


@jax.jit
def individual_loglik(params: Params, data: MarriageData) -> tuple[Float[Array, " kinds"], Array]:
    """Return the log probability of each observed kind's choices, given the types, and whether each market converged.

    Under Choo-Siow exponents the first-order conditions say that predicted and observed couples have the same sum of
    each column of the design (Galichon and Salanié 2022). A household's score is its whole influence on those
    conditions, including its influence through the supplies.
    """
    cells, solved = _predict(params, data)
    men, women = (jnp.log(jnp.where(supply > 0, supply, 1.0)) for supply in (data.men, data.women))
    both = 2 * cells - men[:, None, :, None] - women[:, None, None, :]
    choices = by_kind(both, solved.log_single_men - men, solved.log_single_women - women)
    return choices.ravel()[data.seen], solved.converged


@jax.jit
def poisson_loglik(params: Params, data: tuple[MarriageData, Array]) -> Float[Array, " kinds"]:
    """Return the objective of Galichon and Salanié's (2022) Poisson regression, which solves no equilibrium.

    Its maximum is that of `individual_loglik`. The log singles of the types present are parameters too, and their
    first-order conditions say that the supplies are met. Couples count twice. `data` also has each market's number of
    households, over which the market's predicted total is spread. Without singles, the further parameters are the
    types' effects, and the maximum is that of `household_loglik`.
    """
    arrays, households = data
    present = jnp.concatenate([arrays.men, arrays.women], axis=1) > 0
    singles = jnp.where(present, params["log_singles"], 0.0)
    men, women = jnp.split(singles, [arrays.men.shape[1]], axis=1)
    half = arrays.fixed_exponent
    cells = log_couples(fitted_gains(params["gains"], arrays), half, half, men, women)
    if isinstance(arrays.form, Balanced):
        total = jnp.where(households > 0, households, 1.0)
        surplus = jnp.log(total) + jnp.exp(cells).sum((1, 2, 3)) / total - 1
        return (by_kind(cells, men, women) - surplus[:, None]).ravel()[arrays.seen]
    people = 2 * jnp.exp(cells).sum((1, 2, 3)) + jnp.sum(present * jnp.exp(singles), axis=1)
    return (by_kind(2 * cells, men, women) - (people / households)[:, None]).ravel()[arrays.seen]


@jax.jit(static_argnums=0)
def score_slopes(loglik: Callable[..., Any], params: Params, data: MarriageData, counts: Array, copies: Array) -> Any:
    """Return the derivative of the summed score in each of the (markets, kinds) counts, through the supplies too."""
    shape = data.design_row.shape

    def total(params: Params, counts: Array) -> Array:
        couples, men, women = jnp.split(counts, [counts.shape[1] - sum(shape[2:]), counts.shape[1] - shape[3]], axis=1)
        couples = couples.reshape(shape)
        supplied = replace(data, men=men + couples.sum((1, 3)), women=women + couples.sum((1, 2)))
        return (counts * copies[:, None]).ravel()[data.seen] @ loglik(params, supplied)[0]

    return jax.jacfwd(jax.grad(total, 1))(params, counts)
