"""Data cut into parts of one shape. Each device holds its own parts, and takes them one at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxmatch.parallel.resources import AXIS


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shards:
    parts: Any  # every array has a first axis of parts
    order: Array | None  # where each row stands among the parts' padded rows; None if they come first
    count: int = field(metadata={"static": True})  # of those rows
    mesh: Mesh | None = field(metadata={"static": True})

    def map(self, f: Callable[..., Any], common: Any, *others: Any) -> Any:
        """`f(common, part, *others' parts)`, stacked. A reverse pass computes each again, to keep only one part's."""
        leaves, structure = jax.tree.flatten(common)

        def on_device(arrays: dict[int, Array], items: tuple[Any, ...]) -> Any:
            own = partial(f, jax.tree.unflatten(structure, [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]))
            if len(jax.tree.leaves(items)[0]) > 1:
                return lax.map(jax.checkpoint(lambda item: own(*item)), items)
            return jax.tree.map(lambda x: x[None], own(*jax.tree.map(lambda x: x[0], items)))

        def over_shards(*arguments: Any) -> Any:
            if self.mesh is None:
                return on_device(*arguments)
            specs = PartitionSpec(), PartitionSpec(AXIS)  # unchecked, since the solvers' loops start from constants
            run = jax.shard_map(on_device, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
            return run(*arguments)

        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        return jax.jit(over_shards)(arrays, (self.parts, *others))

    def rows(self, stacked: Array) -> Array:
        """Return the rows of the undivided data, from an array with shape (parts, padded rows, ...)."""
        flat = stacked.reshape(-1, *stacked.shape[2:])
        return flat[: self.count] if self.order is None else flat[self.order]


def padded(array: Any, *sizes: int, value: Any = 0) -> np.ndarray:
    """An array with its first axes lengthened. A `value` of None repeats the last entry."""
    array = np.asarray(array)
    widths = [(0, size - now) for size, now in zip((*sizes, *array.shape[len(sizes) :]), array.shape, strict=True)]
    return np.pad(array, widths, "edge") if value is None else np.pad(array, widths, constant_values=value)
