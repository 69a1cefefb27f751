"""Many markets as one padded array, and a function mapped over them with bounded memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def places(codes: np.ndarray, groups: int) -> np.ndarray:
    """For each row, how many earlier rows are in its group."""
    sizes, place = np.bincount(codes, minlength=groups), np.empty(len(codes), dtype=int)
    place[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place


def map_within_limit(f: Callable[[Any], Any], items: Any, entries: int, limit: int) -> Any:
    """Return `vmap(f)(items)`, computed in batches whose largest array has about `limit` entries.

    `entries` is the size of the largest array that `f` makes for one item. The last batch is filled up with copies of
    the last item, so that `f` is compiled once.
    """
    count = len(jax.tree.leaves(items)[0])
    batches = min(count, -(-count * entries // limit))
    if batches <= 1:
        return jax.vmap(f)(items)
    size = -(-count // batches)
    batches = -(-count // size)

    def split(leaf: Any) -> Any:
        filler = jnp.broadcast_to(leaf[-1:], (batches * size - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(batches, size, *leaf.shape[1:])

    results = lax.map(jax.vmap(f), jax.tree.map(split, items))
    return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:count], results)


def sum_within_limit(f: Callable[[Any], Any], rows: Any, weights: Any, entries: int, limit: int) -> Any:
    """Return the weighted sum of `f(row)` over an array's rows. Memory is bounded in the derivatives too.

    `entries` and `limit` are as for `map_within_limit`. The last batch overlaps the one before.
    """
    count = len(weights)
    size = min(count, max(1, limit // entries))

    @jax.checkpoint
    def batch(done: Any) -> Any:
        first = jnp.minimum(done, count - size)
        own, weight = (lax.dynamic_slice_in_dim(x, first, size) for x in (rows, weights))
        return jnp.tensordot(weight * (first + jnp.arange(size) >= done), jax.vmap(f)(own), 1)

    zeros = jnp.zeros_like(jax.eval_shape(batch, 0))
    return lax.scan(lambda total, done: (total + batch(done), None), zeros, np.arange(0, count, size))[0]


def map_slices(f: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Return `vmap(f)(rows)`, `size` rows at a time and with no copy of them. The last batch overlaps the one before.

    A reverse pass computes each batch again, so that it keeps only one's intermediate arrays.
    """
    count, f = len(jax.tree.leaves(rows)[0]), jax.checkpoint(f, prevent_cse=False)
    if size >= count or size == 1:
        return jax.vmap(f)(rows) if size >= count else lax.map(f, rows)
    firsts = np.minimum(np.arange(0, count, size), count - size)
    found = lax.map(lambda at: jax.vmap(f)(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, at, size), rows)), firsts)
    repeated = len(firsts) * size - count
    return jax.tree.map(lambda x: jnp.concatenate([x[:-1].reshape(-1, *x.shape[2:]), x[-1, repeated:]]), found)


def map_last_axis(f: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`f(items)`, at most `size` at a time, for a function whose arrays all have the items on their last axis."""
    count = jax.tree.leaves(items)[0].shape[-1]
    if count <= size:
        return f(items)
    batches = -(-count // size)
    size = min(size, 8 * -(-count // (8 * batches)))

    def split(leaf: Any) -> Any:
        filled = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, batches * size - count)], mode="edge")
        return jnp.moveaxis(filled.reshape(*leaf.shape[:-1], batches, size), -2, 0)

    results = lax.map(f, jax.tree.map(split, items))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], batches * size)[..., :count], results)
