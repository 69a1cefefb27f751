"""Splitting the data into batches is valid only if each row's value depends on that row alone. This tests it."""

from __future__ import annotations

import numpy as np
from jax import Array, lax

from jaxmatch.inference.problem.calls import Call, output_at, run_compiled
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.numerics.guarded import rounding


def nearby(raw: np.ndarray, by: float = 1e-3) -> np.ndarray:
    """Return a point near this one with no special values, such as zeros, that could hide a dependence between rows."""
    return raw + by * np.maximum(np.abs(raw), by) * np.cos(1 + np.arange(len(raw)))


def same_rows(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or not np.isfinite(second).all():
        return False
    limit = max(1e-11, 100 * rounding())
    return bool(np.allclose(first, second, rtol=limit, atol=max(1e-13, 10 * rounding()) * np.abs(second).max(axis=0)))


def _on_groups(count: int, call: Call, x: Array, groups: Array) -> Array:
    return lax.map(lambda rows: call.on_part(count, lambda array: array[rows])(x)[0], groups)


def rows_together(trace: Trace, x: np.ndarray, allowed: int) -> np.ndarray:
    """The output from all rows at once, or if they do not fit, from as many as do.

    Those are drawn at random, so that they include rows from far apart. Values alone leave room for larger arrays.
    """
    count = trace.shape[0]
    size = max(16, 8 * allowed * count // trace.first_width)
    if size >= count:
        return np.asarray(output_at(trace.call, x), dtype=float)
    order = np.random.default_rng(0).permutation(count)
    groups = np.resize(order, (-(-count // size), size))
    output = np.asarray(run_compiled(trace.call, _on_groups, (count,), x, groups), dtype=float)
    return output.reshape(-1, *trace.shape[1:])[np.argsort(order)]
