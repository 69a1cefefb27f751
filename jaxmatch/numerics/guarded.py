"""Arithmetic whose derivatives stay right at zeros and infinities."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmatch.numerics.axes import matching_labels

IMPOSSIBLE = -1e30  # a log weight that, unlike -inf, keeps every derivative finite


def rounding() -> float:
    """The relative error of the floats in use."""
    return 2.0**-52 if jax.config.jax_enable_x64 else 2.0**-23  # type: ignore[attr-defined]


def is_known(*trees: object) -> bool:
    """Whether every array has a value that Python can see, as it has outside `jit`, `vmap` and `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def safe_log(x: ArrayLike) -> Array:
    """`log(x)`, which at zero is `-inf` with derivative zero."""
    zero = jnp.asarray(x) == 0
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, x)))


@matching_labels(values="RC", weights="RC", where="RC")
def logsumexp(
    values: ArrayLike,
    axis: int | tuple[int, ...] | None = None,
    *,
    weights: ArrayLike | None = None,
    where: ArrayLike | None = None,
    keepdims: bool = False,
) -> Array:
    """Return `log(sum(weights * exp(values)))` without overflow, and with derivatives that stay finite.

    A sum with no terms, or only terms of `-inf`, is `-inf` with derivatives of zero and not NaN. So the function is
    safe for padded choice sets.

    Args:
        values: The exponents, such as utilities.
        axis: The axis or axes to sum over. The default is all of them.
        weights: A multiplier for each term, which may be zero but not negative. The derivative with respect to a
            weight is correct at zero too.
        where: True for each entry to include. The other entries may hold anything, NaN included.
        keepdims: Whether the summed axes stay in the result, with length one.

    Returns:
        An array shaped like `values`, without the summed axes.

    Examples:
        >>> utilities, is_offered = jnp.array([1000.0, 1000.0, jnp.nan]), jnp.array([True, True, False])
        >>> round(float(jm.logsumexp(utilities, where=is_offered)), 3)  # 1000 + log(2)
        1000.693
    """
    values = jnp.asarray(values, dtype=float)
    if where is not None:
        values = jnp.where(where, values, -jnp.inf)
    counted = values
    if weights is not None:
        values, weights = jnp.broadcast_arrays(values, weights if where is None else jnp.where(where, weights, 0.0))
        counted = jnp.where(weights == 0, -jnp.inf, values)
    peak = lax.stop_gradient(jnp.max(counted, axis, keepdims=True, initial=-jnp.inf))
    peak = jnp.where(jnp.isfinite(peak), peak, 0.0)
    if weights is None:
        terms = jnp.exp(values - peak)
    else:  # a term of zero weight may lie far above the peak
        overflow = jnp.log(jnp.finfo(values.dtype).max) - 1
        terms = weights * jnp.exp(jnp.where(weights == 0, jnp.minimum(values - peak, overflow), values - peak))
    total = safe_log(jnp.sum(terms, axis, keepdims=True)) + peak
    return total if keepdims else jnp.squeeze(total, axis)
