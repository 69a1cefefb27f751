"""A function of the parameters, to first order."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference.parameters.layout import Layout, take_apart
from jaxmatch.inference.problem.jumps import may_jump

_BLOCK_ENTRIES = 2**22


class Linear(NamedTuple):
    """A pytree of outputs, flat, with its Jacobian in the flat parameters."""

    layout: Layout
    labels: list[str]
    values: np.ndarray
    jacobian: np.ndarray
    evaluate: Callable[[np.ndarray], np.ndarray] | None = None  # at many points, for a function that may jump

    def part(self, key: Any) -> Linear:
        """One entry of a dict of outputs."""
        position = self.layout.keys.index(key)
        first = sum(child.size for child in self.layout.children[:position])
        rows = slice(first, first + self.layout.children[position].size)
        return Linear(self.layout.children[position], self.labels[rows], self.values[rows], self.jacobian[rows])


def _joined(leaves: list[Any], rows: int) -> np.ndarray:
    return np.hstack([np.asarray(leaf, dtype=float).reshape(rows, leaf.size // rows) for leaf in leaves])


def linearize(fn: Callable[[Any], Any], layout: Layout, point: np.ndarray) -> Linear:
    """Differentiate in forward mode, or in reverse mode if there are far fewer outputs than parameters.

    Nothing here is compiled, so a kernel that `fn` calls is compiled once, and its data is not compiled in.
    """
    seen = []

    def on_leaves(leaves: list[Any]) -> list[Any]:
        shape, outputs, labels = take_apart(fn(layout.build(iter(leaves))))
        seen.append((shape, labels))
        return [jnp.asarray(output, dtype=float) for output in outputs]

    leaves = jax.device_put(layout.split(point))
    jaxpr = jax.make_jaxpr(on_leaves)(leaves).jaxpr
    shape, labels = seen[0]
    if not labels:
        raise InputError("The function returns no numbers. Return a number, an array or a dict of them.")
    in_reverse = 8 * len(labels) < len(point)
    size, width = len(labels if in_reverse else point), max(1, _BLOCK_ENTRIES // max(len(labels), len(point)))
    if in_reverse:
        values, pull = jax.vjp(on_leaves, leaves)
    push = jax.vmap(lambda tangents: jax.jvp(on_leaves, (leaves,), (tangents,)), out_axes=(None, 0))
    blocks = []
    for first in range(0, size, width):
        units = np.eye(min(width, size - first), size, first)
        if in_reverse:
            (slopes,) = jax.vmap(pull)(jax.device_put(shape.split(units)))
        else:
            values, slopes = push(jax.device_put(layout.split(units)))
        blocks.append(_joined(slopes, len(units)))

    def evaluate(points: np.ndarray) -> np.ndarray:
        return _joined(jax.lax.map(on_leaves, layout.split(points)), len(points))

    jacobian = np.vstack(blocks) if in_reverse else np.vstack(blocks).T
    is_suspect = may_jump(jaxpr, len(leaves), len(jaxpr.outvars))
    return Linear(shape, labels, _joined(values, 1)[0], jacobian, evaluate if is_suspect else None)
