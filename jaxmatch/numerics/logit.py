"""The denominator of a conditional logit, which every model of choices among options shares."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxmatch.numerics.guarded import IMPOSSIBLE


def _terms(values: Array, where: Array, floor: float | None, axis: int) -> tuple[Array, Array]:
    """Return the largest value along an axis, and the exponential of each value less that, which cannot overflow."""
    values = jnp.where(jnp.broadcast_to(where, jnp.broadcast_shapes(where.shape, values.shape)), values, IMPOSSIBLE)
    peak = lax.stop_gradient(values.max(axis) if floor is None else jnp.maximum(values.max(axis), floor))
    return peak, jnp.exp(values - jnp.expand_dims(peak, axis))


def log_total(values: Array, where: Array, floor: float | None = None, axis: int = -1) -> Array:
    """Return `log(sum(exp(values)))` along an axis, over the entries `where` they count, and over `floor` if given.

    The log probability of an option is its value less this total. `floor` is the value of an outside option. A total
    of no entries is hugely negative but finite, so that its derivatives are too.
    """
    peak, terms = _terms(values, where, floor, axis)
    return jnp.log(terms.sum(axis) if floor is None else terms.sum(axis) + jnp.exp(floor - peak)) + peak


def _summed_and_shares(x: Array, coefficients: Array, where: Array) -> tuple[Array, Array]:
    peak, terms = _terms(jnp.tensordot(x, coefficients, 1), where[:, :, None], None, 1)
    totals = terms.sum(axis=1)  # each is from 1 to J, so one log of their product serves unless that may overflow
    may_overflow = len(x) * math.log2(x.shape[1]) >= jnp.finfo(totals.dtype).maxexp / 4
    logs = jnp.log(totals).sum(axis=0) if may_overflow else jnp.log(totals.prod(axis=0))
    return logs + peak.sum(axis=0), terms / totals[:, None]


@jax.custom_jvp
def summed_log_totals(
    x: Float[Array, "T J K"], coefficients: Float[Array, "K R"], where: Bool[Array, "T J"]
) -> Float[Array, " R"]:
    """Return the `log_total` of `x @ coefficients` over J options, summed over T choices, for R sets of coefficients.

    This is the inner loop of a mixed logit. With the derivative below, it takes a third less time than `log_total`.
    """
    return _summed_and_shares(x, coefficients, where)[0]


def _by_shares(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The derivative of a log total in an option's value is that option's probability."""
    (x, coefficients, _), (found, shares) = primals, _summed_and_shares(*primals)
    change = jnp.zeros_like(found)
    if not isinstance(tangents[0], SymbolicZero):
        change += jnp.sum(shares * jnp.tensordot(tangents[0], coefficients, 1), axis=(0, 1))
    if not isinstance(tangents[1], SymbolicZero):
        change += jnp.sum((x.reshape(-1, x.shape[2]).T @ shares.reshape(-1, shares.shape[2])) * tangents[1], axis=0)
    return found, change


summed_log_totals.defjvp(_by_shares, symbolic_zeros=True)
