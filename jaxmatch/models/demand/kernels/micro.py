"""Expected sums over a market's consumers of what a survey records about them and their choices."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmatch.models.demand.kernels.shares import ChoiceRule
from jaxmatch.models.demand.kernels.sums import Utility, expectations


class Parts(NamedTuple):
    """The factors of P survey means. Each mean multiplies a value for the consumer and one for each of two choices.

    On the axis of products, the outside good comes first.
    """

    agents: Float[Array, "*T P I"]
    first: Float[Array, "*T P J+1"]
    second: Float[Array, "*T P J+1"] | None


def _with_outside(rule: ChoiceRule, utility: Array) -> Float[Array, "J+1 I"]:
    """Return each consumer's choice probabilities, with the outside good's in the first row."""
    choices = rule.choices(utility)
    outside = jnp.exp(-choices.log_totals) if rule.outside_good else 0 * choices.log_totals
    return jnp.vstack([outside[None], choices.probabilities])


def expected_sums(parts: Parts, rule: ChoiceRule, given: Utility, weights: Array) -> Float[Array, " P"]:
    """Return each part's expected product of factors, summed over one market's weighted consumers.

    In any random-utility model, the probability of choosing j first and k second equals the rise in k's probability
    when j is removed.
    """
    utility, first, second = given.matrix, parts.first, parts.second
    if second is None and rule.nests is None:
        outside = first[:, :1] * rule.outside_good
        return (parts.agents * (outside + expectations(given, rule, first[:, 1:] - outside))) @ weights
    chances = _with_outside(rule, utility)
    if second is None:
        return (parts.agents * (first @ chances)) @ weights
    if rule.nests is None:  # in a logit, that rise is k's probability times the odds of j
        others = jnp.vstack([chances[1:].sum(axis=0)[None], 1 - chances[1:]])
        odds = chances / jnp.where(others > 0, others, jnp.inf)
        by_consumer = (first[:, 1:] @ odds[1:]) * (second @ chances) - (first * second)[:, 1:] @ (odds * chances)[1:]
        by_consumer += first[:, :1] * odds[:1] * (second[:, 1:] @ chances[1:])
    else:
        is_other = ~jnp.eye(len(chances), dtype=bool)
        without = jax.vmap(lambda kept: _with_outside(replace(rule, present=rule.present & kept), utility))
        no_outside = _with_outside(replace(rule, outside_good=False), utility)
        gains = (jnp.concatenate([no_outside[None], without(is_other[1:, 1:])]) - chances[None]) * is_other[:, :, None]
        by_consumer = jnp.einsum("pj,pk,jki->pi", first, second, gains)
    return (parts.agents * by_consumer) @ weights
