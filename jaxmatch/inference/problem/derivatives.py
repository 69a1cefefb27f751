"""The program that a device runs at each step: batches of rows, a block of derivatives, and their sums."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.inference.problem.calls import Call, WarmStart
from jaxmatch.parallel.resources import replicated

Reduce = Callable[[Array, Any], Array]  # (the call's output, further arrays) -> the sums to differentiate


class Plan(NamedTuple):
    """What is compiled in."""

    reduce: Reduce | None  # None for a log-likelihood, whose rows are differentiated before they are summed
    order: int
    block: int  # columns of derivatives
    batch: tuple[int, int] | None  # rows in all, and at a time
    size: int  # of the point


def summed(moments: Array, weights: Array) -> Array:
    return weights @ moments


def possible(output: Array) -> Array:
    """In a mixture's M step, a type that cannot have produced a row has no weight."""
    return jnp.where(jnp.isneginf(output), 0.0, output) if output.ndim == 2 else output


def _resumed(call: Call, drift: tuple[Array, ...], step: Array) -> Call:
    moved = [start.value + (own @ step).astype(own.dtype) for start, own in zip(call.warm, drift, strict=True)]
    pairs = zip(call.warm, moved, strict=True)
    return replace(call, warm=tuple(WarmStart(jnp.where(jnp.isfinite(x).all(), x, old.value)) for old, x in pairs))


def _in_batch(weights: Array, rows: Any, size: int) -> Array:
    """The last batch overlaps the one before, whose rows get no weight in it."""
    is_new = jnp.expand_dims(rows[0] + jnp.arange(size) >= rows[1], range(1, weights.ndim))
    return lax.dynamic_slice_in_dim(weights, rows[0], size) * is_new


def run(plan: Plan, call: Call, drift: Any, numbers: Array, rows: Any, weights: Any, extra: Any, cotangent: Any) -> Any:
    """Returns what the host needs, as one vector; the rows and their scores; and the warm starts with their drift.

    `numbers` has the point, the block's first column, and the step since the warm starts were found. `rows` has each
    batch's first row and its first new one, and the rows and scores then have a first axis of batches.
    """
    if plan.batch is None:
        return _one(plan, call, drift, numbers, None, weights, extra, cotangent)
    small, large = lax.map(lambda own: _one(plan, call, drift, numbers, own, weights, extra, cotangent)[:2], rows)
    return small.sum(axis=0), large, ((), None)


def _one(
    plan: Plan, call: Call, drift: Any, numbers: Array, rows: Any, weights: Any, extra: Any, cotangent: Any
) -> Any:
    x, column, step = numbers[: plan.size], numbers[plan.size], numbers[plan.size + 1 :]
    call = _resumed(call, drift, step)
    if plan.batch is not None:
        call = call.on_rows(plan.batch[0], rows[0], plan.batch[1])
        extra = weights = _in_batch(weights, rows, plan.batch[1])
    if plan.reduce is None:
        cotangent = weights = weights.ravel()

    def vector(x: Array) -> tuple[Array, Any]:
        aside = call.with_warm_starts(x)
        return possible(aside[0]).ravel() if plan.reduce is None else plan.reduce(aside[0], extra), aside

    def both(x: Array) -> tuple[tuple[Any, ...], Any]:
        if plan.order < 2:
            value, aside = vector(x)
            return (aside[2], value), aside
        value, pull, aside = jax.vjp(vector, x, has_aux=True)
        return (aside[2], value, pull(cotangent)[0]), aside

    if plan.order == 0:
        values, aside = both(x)
        slopes: Any = None, jnp.zeros((0, len(values[1])))
    else:
        tangents = jnp.arange(plan.size)[None] == column + jnp.arange(plan.block)[:, None]
        axes = (-1, 0, 0)[: plan.order + 1]  # the vector's slopes are computed column by column, and stay so
        along = jax.vmap(lambda tangent: jax.jvp(both, (x,), (tangent,), has_aux=True), out_axes=(None, axes, None))
        values, slopes, aside = along(tangents.astype(x.dtype))
    (output, failures, warm), value, scores = aside, values[1], slopes[1]

    sums: list[Any]
    if plan.reduce is None:
        outer = (scores * weights[None]) @ scores.T if plan.order == 1 else scores**2 @ weights
        sums = [jnp.sum(weights * value, where=weights > 0), scores @ weights]
        sums += [weights @ value**2, weights @ jnp.abs(value), outer]
        output = value
    else:
        sums, scores = [value, scores, jnp.zeros(0) if weights is None else weights @ output**2], None
    small = jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in (failures, *sums, *slopes[2:])])
    if len(warm) == len(call.warm):
        warm = tuple(WarmStart(new.value.astype(old.value.dtype)) for old, new in zip(call.warm, warm, strict=True))
    state = warm, None if slopes[0] is None else tuple(start.value for start in slopes[0])
    if call.program.mesh is not None:
        small, state = lax.with_sharding_constraint((small, state), replicated(call.program.mesh))
    return small, (output, scores), state


@jax.jit(static_argnums=0)
def outer_product(size: int | None, blocks: list[Array], rows: Any, weights: Array) -> Array:
    """Of the scores in several blocks."""
    scores = jnp.concatenate(blocks, axis=-2)
    if size is None:
        return (scores * weights.ravel()[None]) @ scores.T
    return jnp.einsum(
        "bin,bn,bjn->ij", scores, jax.vmap(lambda own: _in_batch(weights, own, size).ravel())(rows), scores
    )


@jax.jit
def products(output: Array, rows: Any) -> Array:
    """Of the output's columns, unweighted."""
    if rows is not None:
        is_new = rows[:, :1] + jnp.arange(output.shape[1])[None] >= rows[:, 1:]
        output = jnp.where(is_new[:, :, None], output, 0.0).reshape(-1, output.shape[-1])
    return output.T @ output
