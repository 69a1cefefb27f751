"""Design matrices over choosers, variants, slots and options. A column is stored only on the axes it varies on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.parallel.resources import map_in_batches


class CommonColumns(NamedTuple):
    """What is the same for all choosers, and so has no axis for them."""

    value: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A variant is a category of price, or a rank. Each chooser's block is (variants, slots, options, its columns)."""

    arrays: tuple[Any, ...]
    columns: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    def __matmul__(self, coefficients: Array) -> Array:
        """One chooser's (variants, slots, options) index, where any axis may have length one."""
        parts = (block @ coefficients[np.array(own)] for block, own in zip(self.arrays, self.columns, strict=True))
        return sum(parts, jnp.zeros((1, 1, 1)))


def over_choosers(f: Callable[..., Any], *trees: Any, entries: int = 0) -> Any:
    """`f` on each chooser's part of the trees, in batches if its largest array has many `entries`."""
    leaves, structure = jax.tree.flatten(trees, lambda node: isinstance(node, CommonColumns))

    def one(own: list[Array]) -> Any:
        rest = iter(own)
        return f(
            *jax.tree.unflatten(structure, [x.value if isinstance(x, CommonColumns) else next(rest) for x in leaves])
        )

    return map_in_batches(one, [leaf for leaf in leaves if not isinstance(leaf, CommonColumns)], entries)
