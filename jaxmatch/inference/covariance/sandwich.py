"""The covariance formulas of `jm.estimate`, as pure JAX functions."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.numerics import direct
from jaxmatch.numerics.factors import gram


def variance_of_sum(scores: Array, weights: Array, clusters: Array | None, is_corrected: bool = True) -> Array:
    """Return the variance of the scores' weighted sum. Rows of frequency w count as w independent rows.

    `clusters` numbers each row's cluster from zero. The correction multiplies by G / (G - 1) for G clusters.
    """
    if clusters is None:
        return gram(scores, weights)
    sums = jax.ops.segment_sum(weights[:, None] * scores, clusters, len(clusters))
    count = jnp.count_nonzero(jax.ops.segment_sum(lax.stop_gradient(weights), clusters, len(clusters)))
    return sums.T @ sums * (jnp.where(count > 1, count / (count - 1), jnp.nan) if is_corrected else 1.0)


def inverse_within(matrix: Array, basis: Array) -> Array:
    """Return the inverse of a symmetric matrix within the span of some columns, any of which may be zero.

    It has derivatives in the matrix even if that is singular, and is accurate if `basis.T @ matrix @ basis` is near the
    identity.
    """
    inner = basis.T @ matrix @ basis + jnp.diag(~basis.any(axis=0) * 1.0)
    return basis @ jax.vmap(partial(direct.solve, inner), 1, 1)(basis.T)
