"""The denominator of a conditional logit, which every model of choices among options shares."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.numerics.guarded import IMPOSSIBLE


def log_total(values: Array, where: Array, floor: float | None = None, axis: int = -1) -> Array:
    """Return `log(sum(exp(values)))` along an axis, over the entries `where` they count, and over `floor` if given.

    The log probability of an option is its value less this total. `floor` is the value of an outside option. A total
    of no entries is hugely negative but finite, so that its derivatives are too.
    """
    values = jnp.where(jnp.broadcast_to(where, jnp.broadcast_shapes(where.shape, values.shape)), values, IMPOSSIBLE)
    peak = lax.stop_gradient(values.max(axis) if floor is None else jnp.maximum(values.max(axis), floor))
    total = jnp.exp(values - jnp.expand_dims(peak, axis)).sum(axis)
    return jnp.log(total if floor is None else total + jnp.exp(floor - peak)) + peak
