"""Logit probabilities, with nests, random coefficients or latent classes (Train 2009, chapters 3, 4 and 6).

A situation has J places for options, with K attributes each. Utilities have a last axis of R sets of tastes, which are
draws or classes. R is one if everyone has the same tastes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmatch.models.choice.kernels.tastes import Params, Tastes, with_root
from jaxmatch.numerics.guarded import logsumexp
from jaxmatch.numerics.logit import log_total, summed_log_totals
from jaxmatch.numerics.scores import map_with_scores
from jaxmatch.parallel.resources import batch_entries


class ChoiceSets(NamedTuple):
    """The options of some situations. Where tastes vary, the first two axes are people and their situations."""

    x: Any  # (*situations, J, K) attributes; in a likelihood, less the chosen option's
    present: Any  # (*situations, J): whether each place holds an option
    nest: Any = None  # (*situations, J): each option's nest, or the number of nests if it is in none
    is_chosen: Any = None  # (*situations, J), needed only with nests


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogitData:
    """The arrays of a logit. Each has a first axis of situations, or of people if tastes vary."""

    sets: ChoiceSets
    traits: Any  # (rows, columns) on which class membership depends, or None
    draws: Any  # a `jm.Draws` of normals, or None
    tastes: Tastes = field(metadata={"static": True})
    nests: int = field(default=0, metadata={"static": True})
    labels: Any = field(default=None, metadata={"static": True})


def log_probabilities(
    params: Params, coefficients: Float[Array, "K R"], sets: ChoiceSets, nests: int
) -> tuple[Float[Array, "*situations J R"], Float[Array, "*situations R"]]:
    """Return each option's log probability, and the log-sum, which is the expected maximum of utility."""
    utility = jnp.tensordot(sets.x, coefficients, 1)
    if sets.nest is None:
        log_sum = log_total(utility, sets.present[..., None], axis=-2)
        return utility - log_sum[..., None, :], log_sum
    nesting = jnp.append(jnp.broadcast_to(params["nesting"], nests), 1.0)
    is_member = jnp.moveaxis(jax.nn.one_hot(sets.nest, nests + 1, dtype=bool) & sets.present[..., None], -1, -2)
    is_open, own = is_member.any(axis=-1, keepdims=True), nesting[sets.nest][..., None]
    inclusive = jnp.where(is_open, log_total((utility / own)[..., None, :, :], is_member[..., None], axis=-2), 0.0)
    log_sum = log_total(jnp.einsum("g,...gr->...gr", nesting, inclusive), is_open, axis=-2)
    of_own_nest = jnp.einsum("...gj,...gr->...jr", is_member.astype(float), inclusive)
    return utility / own + (own - 1) * of_own_nest - log_sum[..., None, :], log_sum


def _log_chosen(params: Params, coefficients: Array, sets: ChoiceSets, data: LogitData) -> Array:
    """Return the log probability of each situation's choice, with shape (*situations, R)."""
    logs, log_sum = log_probabilities(params, data.tastes.in_utility(coefficients), sets, data.nests)
    if sets.is_chosen is None:
        return -log_sum  # since the chosen option's utility is zero
    return jnp.where(sets.is_chosen[..., None], logs, 0.0).sum(axis=-2)


def _log_sequence(data: LogitData, params: Params, sets: ChoiceSets, normal: Array) -> Array:
    """Return the log probability of all of one person's choices, under each draw of their tastes."""
    coefficients = data.tastes.drawn(params, normal)
    if sets.nest is None:
        return -summed_log_totals(sets.x, data.tastes.in_utility(coefficients), sets.present)
    return _log_chosen(params, coefficients, sets, data).sum(axis=0)


def log_class_shares(params: Params, traits: Array) -> Float[Array, "rows classes"]:
    """Return the log probability of each class before any choice is seen. The first class is the base."""
    return jax.nn.log_softmax(jnp.pad(traits @ params["membership"], [(0, 0), (1, 0)]))


@jax.jit
def log_joint(params: Params, data: LogitData) -> Float[Array, "people classes"]:
    """Return the log probability of being in each class and making the person's choices."""
    return log_class_shares(params, data.traits) + _log_chosen(params, params["beta"], data.sets, data).sum(axis=1)


@jax.jit
def loglik(params: Params, data: LogitData) -> Float[Array, " rows"]:
    """Return each situation's log-likelihood, or each person's if tastes vary."""
    if data.draws is not None:
        return data.draws.log_mean(partial(_log_sequence, data), with_root(params), data.sets)
    if data.traits is not None:
        return logsumexp(log_joint(params, data), axis=1)
    size = max(1, batch_entries() // (4 * math.prod(data.sets.x.shape[1:])))  # with room for a Hessian in the cache
    return map_with_scores(lambda p, own: _log_chosen(p, p["beta"][:, None], own, data)[0], params, data.sets, size)


@jax.jit
def posterior_tastes(params: Params, data: LogitData) -> Float[Array, "people K"]:
    """Return the mean of each person's coefficients, given their choices (Train 2009, chapter 11)."""
    if data.draws is None:
        return jax.nn.softmax(log_joint(params, data)) @ params["beta"].T

    def weighted(params: Params, row: tuple[ChoiceSets, Array], normal: Array) -> Array:
        return data.tastes.drawn(params, normal) * jnp.exp(_log_sequence(data, params, row[0], normal) - row[1])[None]

    return data.draws.mean(weighted, with_root(params), (data.sets, loglik(params, data)))


def _mean_over_tastes(f: Callable[[Params, Array, ChoiceSets], Array], params: Params, data: LogitData) -> Array:
    """Return each situation's mean of `f(params, marginal utilities, sets)` over the population's tastes."""
    tastes = data.tastes
    if data.draws is not None:
        return data.draws.mean(
            lambda p, sets, normal: f(p, tastes.in_utility(tastes.drawn(p, normal)), sets),
            with_root(params),
            data.sets,
        )
    if data.traits is None:
        return f(params, tastes.in_utility(params["beta"][:, None]), data.sets)[..., 0]
    shares = jnp.exp(log_class_shares(params, data.traits))
    return jnp.einsum("s...c,sc->s...", f(params, tastes.in_utility(params["beta"]), data.sets), shares)


@jax.jit
def probabilities(params: Params, data: LogitData) -> Float[Array, "situations J"]:
    """Return the probability of each option, not conditional on anyone's choices. `data` has a row per situation."""

    def given_tastes(params: Params, coefficients: Array, sets: ChoiceSets) -> Array:
        logs = log_probabilities(params, coefficients, sets, data.nests)[0]
        return jnp.exp(jnp.where(sets.present[..., None], logs, -jnp.inf))

    return _mean_over_tastes(given_tastes, params, data)


@partial(jax.jit, static_argnames="price")
def surplus(params: Params, data: LogitData, price: int) -> Float[Array, " situations"]:
    """Return the log-sum divided by the marginal utility of money, averaged over tastes. Its level is arbitrary."""

    def given_tastes(params: Params, coefficients: Array, sets: ChoiceSets) -> Array:
        log_sum = log_probabilities(params, coefficients, sets, data.nests)[1]
        return -log_sum / jnp.broadcast_to(coefficients[price], log_sum.shape)

    return _mean_over_tastes(given_tastes, params, data)
