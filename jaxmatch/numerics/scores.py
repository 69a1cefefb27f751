"""Derivative rules for functions that are too expensive to differentiate once for each parameter."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

MARK = "rows_with_scores"  # by this name in a trace, estimators know that first derivatives are cheap


def with_row_scores(f: Callable[[Any, Any], Array]) -> Callable[[int, Any, Any], Array]:
    """From `f(copies, data)`, in which each row reads its own copy of the parameters, to `(rows, params, data)`.

    Every row's gradient then comes from one reverse pass.
    """

    def copies(rows: int, params: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape)), params)

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def values(rows: int, params: Any, data: Any) -> Array:
        return f(copies(rows, params), data)

    def rule(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
        if not all(isinstance(move, SymbolicZero) for move in jax.tree.leaves(tangents[1])):
            raise NotImplementedError("This likelihood has derivatives in its parameters, not in its data.")
        found, pull = jax.vjp(lambda own: f(own, primals[1]), copies(rows, primals[0]))
        pairs = zip(jax.tree.leaves(pull(jnp.ones_like(found))), jax.tree.leaves(tangents[0]), strict=True)
        moves = [jnp.tensordot(score, move, move.ndim) for score, move in pairs if not isinstance(move, SymbolicZero)]
        return found, sum(moves, jnp.zeros_like(found))

    values.defjvp(rule, symbolic_zeros=True)

    def rows_with_scores(rows: int, params: Any, data: Any) -> Array:
        return values(rows, params, data)

    return jax.jit(rows_with_scores, static_argnums=0)


def with_local_jacobian(f: Callable[[Any, Any], Array], point: Any, given: Any) -> Array:
    """`f(point, given)`, differentiated for each of the point's few numbers, however many parameters lie behind them.

    `given` is held fixed.
    """
    flat, unravel = ravel_pytree(point)
    call = jax.custom_jvp(lambda x, given: f(unravel(x), given))

    @call.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        jacobian, value = jax.jacfwd(lambda x: (f(unravel(x), primals[1]),) * 2, has_aux=True)(primals[0])
        return value, jacobian @ tangents[0]

    return call(flat, given)


def with_own_slopes(
    f: Callable[[Any, Any], tuple[Array, Any]], summed: Callable[[Any, Any], Array], point: Any, given: Any
) -> Array:
    """The values from `f(point, given)`, which also returns their slopes, so that a reverse pass keeps only those.

    Each entry of the point moves one value, and `summed(entries, given)` adds up each value's. `given` is held fixed.
    """
    call = jax.custom_jvp(lambda point, given: f(point, given)[0])

    @call.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        values, slopes = f(*primals)
        return values, summed(jax.tree.map(jnp.multiply, slopes, tangents[0]), primals[1])

    return call(point, given)
