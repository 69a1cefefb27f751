"""Expected welfare at the child's birth (Brown and Flinn 2007, section 7.1), as a function of family law."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.models.family.kernels import chain
from jaxmatch.models.family.kernels.expectations import FamilyData, Params, expect_in, game_at
from jaxmatch.models.family.kernels.game import Selection, Strategies, select

AGENTS = ("father", "mother", "child")
OUTCOMES = (*AGENTS, "quality", "divorced")
LEVERS = ("support", "custody")


def _at_birth(found: Strategies, start: Array, discount_rate: Array) -> Array:
    apart = found.divorced_value[:, 0, :, None]
    parents = (start[None] * (apart + found.events.stay[:1] * (found.married_value[:, 0] - apart))).sum(axis=(1, 2))
    final = chain.at_independence(found.events, chain.at_birth(found.events, start))
    quality, chances = 1.0 + np.arange(len(start)), final.sum(axis=1)
    return jnp.stack([*parents, np.log(quality) @ chances / discount_rate, quality @ chances, final[:, 1].sum(axis=0)])


@jax.jit
def _with_levers(data: FamilyData, policy: Array, is_set: Array) -> FamilyData:
    levers: dict[str, Any] = {
        name: jnp.where(is_set[i], policy[i], getattr(data, name)) for i, name in enumerate(LEVERS)
    }
    return replace(data, **levers)


@jax.jit
def _means(selection: Selection, params: Params, data: FamilyData, weights: Array) -> Array:
    rates = jnp.broadcast_to(data.settings.discount_rate, weights.shape)
    found, _ = expect_in(selection, _at_birth, params, data, rates, in_policy=True)
    return weights @ jnp.where(weights[:, None] > 0, found, 0.0) / weights.sum()


def welfare(params: Params, data: FamilyData, policy: Any, is_set: Any, weights: Any) -> Array:
    """Return the weighted mean of each of `OUTCOMES` over the families.

    `policy` holds a support and a custody. Each replaces the families' own value where `is_set` is true.
    """
    data = _with_levers(data, policy, is_set)
    return _means(select(game_at(params, data)), params, data, weights)


@jax.jit
def _slopes(
    selection: Selection, params: Params, data: FamilyData, policy: Array, is_set: Array, weights: Array
) -> Any:
    def means(params: Params, policy: Array) -> tuple[Array, Array]:
        return (_means(selection, params, _with_levers(data, policy, is_set), weights),) * 2

    return jax.jacfwd(means, (0, 1), has_aux=True)(params, policy)


def with_slopes(
    params: Params, data: FamilyData, policy: Any, is_set: Any, weights: Any
) -> tuple[Array, Params, Array]:
    """Return the result of `welfare`, and its derivatives with respect to the parameters and the policy."""
    selection = select(game_at(params, _with_levers(data, policy, is_set)))
    slopes, value = _slopes(selection, params, data, policy, is_set, weights)
    return value, *slopes
