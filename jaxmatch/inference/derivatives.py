"""Values, Jacobians and Hessians of a call, in pieces of bounded size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.inference.calls import Call, Trace, compiled, trace

Reduce = Callable[[Array, Any], Array]  # (the call's output, further arrays) -> the vector to differentiate

_BLOCK_ENTRIES = 2**24  # in the largest intermediate array, over all columns of a block: 128 MB
_BATCH_ENTRIES = 2**20  # the same for a batch of rows, small enough to stay in cache


def by_row(output: Array, _: Any) -> Array:
    return output.ravel()


def _pass(
    reduce: Reduce,
    order: int,
    batch: tuple[int, int] | None,
    call: Call,
    x: Array,
    first: Any,
    extra: Any,
    *rest: Array,
) -> Any:
    """The vector and the call's results; then, along tangents, its warm starts, vector, and gradient of a cotangent."""
    if batch is not None:
        call = call.on_rows(batch[0], first, batch[1])

    def vector(x: Array) -> tuple[Array, Any]:
        aside = call.with_warm_starts(x)
        return reduce(aside[0], extra), aside

    if order == 0:
        return *vector(x), None

    def both(x: Array) -> tuple[tuple[Any, ...], Any]:
        if order == 1:
            value, aside = vector(x)
            return (aside[2], value), aside
        value, pull, aside = jax.vjp(vector, x, has_aux=True)
        return (aside[2], value, pull(rest[1])[0]), aside

    axes = (-1, 0, -1)[: order + 1]  # the vector's slopes are computed column by column, and stay so
    along = jax.vmap(lambda tangent: jax.jvp(both, (x,), (tangent,), has_aux=True), out_axes=(None, axes, None))
    values, derivatives, aside = along(rest[0])
    return values[1], aside, *derivatives


@dataclass(frozen=True, eq=False)
class Evaluation:
    vector: np.ndarray
    output: np.ndarray
    failures: int
    jacobian: np.ndarray  # (vector, columns), which may be read-only
    hessian: np.ndarray  # (free, columns), of the cotangent times the vector


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Evaluates a call at free coordinates, holding the estimates of earlier fits."""

    trace: Trace
    free: int
    inputs: np.ndarray
    reduce: Reduce = by_row
    extra: Any = None
    batch: int | None = None  # rows at a time, only where rows have been seen not to depend on one another

    def block(self, order: int) -> int:
        """Columns at a time, in blocks of equal size so that one compilation serves all."""
        width = self.trace.width if order == 2 else self.trace.first_width
        width = width * (self.batch or self.trace.shape[0]) // self.trace.shape[0]
        columns = max(self.free, 1)
        blocks = -(-columns // max(1, _BLOCK_ENTRIES // max(width, 1)))
        return -(-columns // blocks)

    def is_one_pass(self, order: int) -> bool:
        return self.batch is None and self.block(order) >= self.free

    def evaluate(self, raw: np.ndarray, order: int, cotangent: Any = None, *, in_inputs: bool = False) -> Evaluation:
        """Differentiate `order` times, in the free coordinates or else in the inputs."""
        x = self._joined(raw)
        count, block = self.trace.shape[0], self.block(order)
        columns = range(self.free, len(x)) if in_inputs else range(self.free if order else 0)
        run = compiled(self.trace.call.program, _pass, self.reduce, order, self.batch and (count, self.batch))
        vectors, outputs, failures = [], [], 0
        jacobian, hessian = None, np.zeros((self.free, len(columns)))
        for done in range(0, count, self.batch or count):
            # The last batch overlaps the one before, whose rows it then ignores.
            first = min(done, count - (self.batch or count))
            new = slice(done - first, None)
            weights = cotangent
            if self.batch and order == 2:
                weights = cotangent[first : first + self.batch] * (np.arange(first, first + self.batch) >= done)
            for column in range(0, len(columns) or 1, block):
                size = min(block, len(columns) - column)
                rest = [np.eye(block, len(x), columns.start + column), weights][:order]
                vector, (output, failed, warm), drift, *slopes = run(self.trace.resumed(x), x, first, self.extra, *rest)
                vector, output, failed, *slopes = map(np.asarray, (vector, output, failed, *slopes))
                if not (failed or self.batch):
                    self.trace.remember(x, warm, drift, rest[0] if order else x[:0])
                if jacobian is None:
                    jacobian = np.empty((count if self.batch else len(vector), len(columns)), order="F")
                if order and slopes[0].T.shape == jacobian.shape and slopes[0].dtype == float:
                    jacobian = slopes[0].T
                elif order:
                    jacobian[done : done + len(vector[new]), column : column + size] = slopes[0].T[new, :size]
                if order == 2:
                    hessian[:, column : column + size] += slopes[1][: self.free, :size]
            vectors.append(vector[new])
            outputs.append(output[new])
            failures += int(failed)
        assert jacobian is not None
        return Evaluation(np.concatenate(vectors, dtype=float), np.concatenate(outputs), failures, jacobian, hessian)

    def concentrated(self, raw: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The point with any coordinates that enter linearly set to minimise the length of `root @ vector`."""
        return raw

    def batched(self, raw: np.ndarray) -> Derivatives:
        """Work in batches of rows if the problem is large, a batch is smaller, and it gives the same values."""
        count, entries = self.trace.shape[0], self.trace.first_width * self.free
        size = 2 ** int(np.log2(max(256, _BATCH_ENTRIES * count // entries)))
        if entries <= 4 * _BATCH_ENTRIES or count < 2 * size:
            return self
        candidate = replace(self, batch=size)
        nearby = raw + 1e-3 * np.maximum(np.abs(raw), 1e-3) * np.cos(1 + np.arange(len(raw)))
        try:
            part = trace(jax.eval_shape(lambda call: call.on_rows(count, 0, size), self.trace.call), self._joined(raw))
        except Exception:  # the user's function may refuse a part of the rows in any way
            return self
        shrinks = part.width <= 2 * self.trace.width * size / count  # not if one equilibrium serves all rows
        return candidate if part.shape == (size,) and shrinks and candidate.batches_agree(nearby) else self

    def _joined(self, raw: np.ndarray) -> np.ndarray:
        return np.concatenate([raw, self.inputs])

    def batches_agree(self, raw: np.ndarray) -> bool:
        if self.batch is None:
            return True
        parts, whole = self.evaluate(raw, 0).vector, replace(self, batch=None).evaluate(raw, 0).vector
        return bool(
            np.isfinite(whole).all() and np.allclose(parts, whole, rtol=1e-11, atol=1e-13 * np.abs(whole).max())
        )
