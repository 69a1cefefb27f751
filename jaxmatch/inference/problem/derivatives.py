"""The program that a device runs at each step: the rows, a block of their derivatives, and the sums of both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.inference.problem.calls import Call
from jaxmatch.numerics.outputs import WarmStart
from jaxmatch.parallel import resources

Reduce = Callable[[Array, Any], Array]  # (the call's output, further arrays) -> the sums to differentiate


class Plan(NamedTuple):
    """The choices that are compiled into the program."""

    reduce: Reduce | None  # None for a log-likelihood, whose rows are differentiated before they are summed
    order: int
    block: int  # columns of derivatives
    batch: tuple[int, int] | None  # rows in all, and at a time


class InnerSolutions(NamedTuple):
    """The last good solutions of a function's inner solvers, kept on the device for the next ones to start from."""

    values: tuple[Array, ...]
    slopes: tuple[Array, ...]  # in some consecutive coordinates, along their last axis
    found_at: Array  # the point, and then the first of those coordinates

    @classmethod
    def first(cls, call: Call, size: int, columns: int) -> InnerSolutions:
        """Return the warm starts that the data hold, for points of `size` numbers."""
        values = tuple(start.value for start in call.warm)
        slopes = tuple(np.zeros((*value.shape, columns), value.dtype) for value in values)
        return cls(values, *resources.put((slopes, np.zeros(size + 1))))

    def moved_to(self, x: Array) -> tuple[WarmStart, ...]:
        """Return the solutions, moved along their slopes to another point."""
        columns = self.slopes[0].shape[-1]
        step = lax.dynamic_slice_in_dim(
            jnp.pad(x - self.found_at[:-1], (0, columns)), self.found_at[-1].astype(int), columns
        )
        moved = [
            value + (slope @ step).astype(value.dtype) for value, slope in zip(self.values, self.slopes, strict=True)
        ]
        pairs = zip(self.values, moved, strict=True)
        return tuple(WarmStart(jnp.where(jnp.isfinite(new).all(), new, old)) for old, new in pairs)

    def updated(self, found_at: Array, solutions: Any, slopes: Any, is_good: Array) -> InnerSolutions:
        """Return an evaluation's solutions if all its solvers converged, and otherwise these."""
        if len(solutions) != len(self.values):
            return self
        has_slopes = slopes is not None and slopes[0].value.shape == self.slopes[0].shape
        slopes = tuple(own.value for own in slopes) if has_slopes else tuple(map(jnp.zeros_like, self.slopes))
        new = InnerSolutions(tuple(own.value for own in solutions), slopes, found_at)
        return lax.stop_gradient(jax.tree.map(lambda a, b: jnp.where(is_good, a.astype(b.dtype), b), new, self))


def summed(moments: Array, weights: Array) -> Array:
    return weights @ moments


def possible(output: Array) -> Array:
    """Return log-likelihoods with zero in place of minus infinity where a mixture's type cannot have produced a row."""
    return jnp.where(jnp.isneginf(output), 0.0, output) if output.ndim == 2 else output


def _in_batch(weights: Array, rows: Any, size: int) -> Array:
    """Return the weights of one batch of rows.

    The last batch overlaps the one before, and the repeated rows get no weight in it.
    """
    is_new = jnp.expand_dims(rows[0] + jnp.arange(size) >= rows[1], range(1, weights.ndim))
    return lax.dynamic_slice_in_dim(weights, rows[0], size) * is_new


def run(plan: Plan, call: Call, numbers: Array, inner: Any, rows: Any, weights: Any, extra: Any, cotangent: Any) -> Any:
    """Return the sums that an optimiser needs, as one vector; the rows and their scores; and the inner solutions.

    `numbers` has the point, and then the block's first column. `rows` has each batch's first row and its first new one,
    and the rows and scores then have a first axis of batches.
    """
    if plan.batch is None:
        return _one(plan, call, numbers, inner, None, weights, extra, cotangent)
    small, large = lax.map(lambda own: _one(plan, call, numbers, None, own, weights, extra, cotangent)[:2], rows)
    return small.sum(axis=0), large, inner


def _jvp_by_reverse_mode(
    f: Callable[[Array], Any], primals: tuple[Array], tangents: tuple[Array], has_aux: bool
) -> Any:
    """Return what `jax.jvp` would. A reverse derivative is linear, so its own reverse derivative is the forward one."""
    values, pull, aside = jax.vjp(f, *primals, has_aux=True)
    return values, jax.vjp(pull, values)[1](tangents)[0], aside


def _one(
    plan: Plan, call: Call, numbers: Array, inner: Any, rows: Any, weights: Any, extra: Any, cotangent: Any
) -> Any:
    x, column = numbers[:-1], numbers[-1]
    call = call if inner is None else replace(call, warm=inner.moved_to(x))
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
        tangents = jnp.arange(len(x))[None] == column + jnp.arange(plan.block)[:, None]
        axes = (-1, 0, 0)[: plan.order + 1]  # the vector's slopes are computed column by column, and stay so
        jvp: Any = _jvp_by_reverse_mode if call.signature.is_reverse_only else jax.jvp
        along = jax.vmap(lambda tangent: jvp(both, (x,), (tangent,), has_aux=True), out_axes=(None, axes, None))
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
    inner = None if inner is None else inner.updated(numbers, warm, slopes[0], failures == 0)
    if call.signature.mesh is not None:
        small, inner = lax.with_sharding_constraint((small, inner), resources.replicated(call.signature.mesh))
    return small, (output, scores), inner


@jax.jit(static_argnums=0)
def outer_product(size: int | None, blocks: list[Array], rows: Any, weights: Array) -> Array:
    """Return the weighted outer product of scores that were computed in several blocks."""
    scores = jnp.concatenate(blocks, axis=-2)
    if size is None:
        return (scores * weights.ravel()[None]) @ scores.T
    return jnp.einsum(
        "bin,bn,bjn->ij", scores, jax.vmap(lambda own: _in_batch(weights, own, size).ravel())(rows), scores
    )


@jax.jit
def products(output: Array, rows: Any) -> Array:
    """Return the unweighted cross products of the output's columns."""
    if rows is not None:
        is_new = rows[:, :1] + jnp.arange(output.shape[1])[None] >= rows[:, 1:]
        output = jnp.where(is_new[:, :, None], output, 0.0).reshape(-1, output.shape[-1])
    return output.T @ output
