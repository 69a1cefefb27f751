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

from jaxmatch.numerics.batching import map_last_axis, map_slices


def _refuse_moving_data(tangents: Any) -> None:
    if not all(isinstance(move, SymbolicZero) for move in jax.tree.leaves(tangents)):
        raise NotImplementedError("This function has derivatives in its parameters, not in its data.")


def with_row_scores(f: Callable[[Any, Any], Array]) -> Callable[[int, Any, Any], Array]:
    """From `f(copies, data)`, in which each row reads its own copy of the parameters, to `(rows, params, data)`.

    Every row's gradient then comes from one reverse pass. The model's data should declare `cheap_scores`.
    """

    def copies(rows: int, params: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (rows, *leaf.shape)), params)

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def values(rows: int, params: Any, data: Any) -> Array:
        return f(copies(rows, params), data)

    def rule(rows: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
        _refuse_moving_data(tangents[1])
        found, pull = jax.vjp(lambda own: f(own, primals[1]), copies(rows, primals[0]))
        pairs = zip(jax.tree.leaves(pull(jnp.ones_like(found))), jax.tree.leaves(tangents[0]), strict=True)
        moves = [jnp.tensordot(score, move, move.ndim) for score, move in pairs if not isinstance(move, SymbolicZero)]
        return found, sum(moves, jnp.zeros_like(found))

    values.defjvp(rule, symbolic_zeros=True)

    return jax.jit(values, static_argnums=0)


def map_with_scores(f: Callable[[Any, Any], Array], shared: Any, rows: Any, size: int) -> Array:
    """Return the number `f(shared, row)` for each row of some arrays, computing `size` rows at a time.

    Each row is differentiated in reverse while it is in the cache, so one pass gives every row's score. The result
    has derivatives in everything, to any order. The problem should declare `cheap_scores`.
    """
    closed = jax.make_jaxpr(f)(shared, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows))
    common = [*closed.consts, *jax.tree.leaves(shared)]  # what `f` closes over may be traced too
    jaxpr, constants, count = closed.jaxpr, len(closed.consts), len(common)

    def call(*leaves: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, leaves[:constants], *leaves[constants:])[0]

    def each(g: Callable[..., Any], leaves: Any) -> Any:
        return map_slices(lambda row: g(*leaves[:count], *row), leaves[count:], size)

    def rule(leaves: Any, moves: Any) -> tuple[Array, Array]:
        moving = [i for i, x in enumerate(moves) if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0]
        found, scores = each(jax.value_and_grad(call, tuple(moving)), leaves)
        changes = (
            jnp.tensordot(score, moves[i], moves[i].ndim) if i < count else jax.vmap(jnp.vdot)(score, moves[i])
            for i, score in zip(moving, scores, strict=True)
        )
        return found, sum(changes, jnp.zeros_like(found)).astype(found.dtype)

    values = jax.custom_jvp(lambda *leaves: each(call, leaves))
    values.defjvp(rule, symbolic_zeros=True)
    return values(*common, *jax.tree.leaves(rows))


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


def with_item_slopes(f: Callable[[Array, Any], Any], points: Array, given: Any, size: int) -> Any:
    """`f(points, given)` on `size` items at a time, differentiated for each of an item's few numbers.

    `points` is (numbers, items), and items are the last axis of `given` and of the result too. `f` needs forward
    derivatives only. The result has both kinds, to any order. `given` is held fixed.
    """

    def with_slopes(points: Array, given: Any) -> Any:
        units = jnp.broadcast_to(jnp.eye(len(points), dtype=points.dtype)[:, :, None], (len(points), *points.shape))
        return jax.vmap(lambda unit: jax.jvp(lambda x: f(x, given), (points,), (unit,)), out_axes=(None, 0))(units)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _refuse_moving_data(tangents[1])
        values, slopes = with_item_slopes(with_slopes, primals[0], primals[1], size)
        return values, jax.tree.map(lambda slope: jnp.einsum("k...i,ki->...i", slope, tangents[0]), slopes)

    call = jax.custom_jvp(lambda points, given: map_last_axis(lambda pair: f(*pair), (points, given), size))
    call.defjvp(rule, symbolic_zeros=True)
    return call(points, given)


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
