"""Expected welfare at the child's birth (Brown and Flinn 2007, section 7.1), as a function of family law."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.models.family import chain
from jaxmatch.models.family.expectations import FamilyData, Params, expect
from jaxmatch.models.family.game import Play

AGENTS = ("father", "mother", "child")
OUTCOMES = (*AGENTS, "quality", "divorced")
LEVERS = ("support", "custody")


def _at_birth(found: Play, start: Array, discount_rate: Array) -> Array:
    apart = found.divorced_value[:, 0, :, None]
    parents = (start[None] * (apart + found.events.stay[:1] * (found.married_value[:, 0] - apart))).sum(axis=(1, 2))
    final = chain.at_independence(found.events, chain.at_birth(found.events, start))
    quality, chances = 1.0 + np.arange(len(start)), final.sum(axis=1)
    return jnp.stack([*parents, np.log(quality) @ chances / discount_rate, quality @ chances, final[:, 1].sum(axis=0)])


@jax.jit
def welfare(params: Params, data: FamilyData, policy: Array, is_set: Array, weights: Array) -> Array:
    """The mean of each of `OUTCOMES`. Where `is_set`, the entry of `policy` replaces each family's own lever."""
    levers: dict[str, Any] = {
        name: jnp.where(is_set[i], policy[i], getattr(data, name)) for i, name in enumerate(LEVERS)
    }
    data = replace(data, **levers)
    rates = jnp.broadcast_to(data.settings.discount_rate, weights.shape)
    found, _ = expect(_at_birth, dict(params), data, rates, in_policy=True)
    return weights @ jnp.where(weights[:, None] > 0, found, 0.0) / weights.sum()


@jax.jit
def with_slopes(
    params: Params, data: FamilyData, policy: Array, is_set: Array, weights: Array
) -> tuple[Array, Params, Array]:
    """`welfare`, and its derivatives in the parameters and in the policy."""
    slopes, value = jax.jacfwd(lambda *at: (welfare(at[0], data, at[1], is_set, weights),) * 2, (0, 1), True)(
        params, policy
    )
    return value, *slopes
