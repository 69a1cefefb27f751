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
    """Values that are the same for all choosers, and so have no axis of choosers."""

    value: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A design matrix, split into blocks of columns that vary on the same axes.

    Each chooser's block has shape (variants, slots, options, columns). A variant is a price category, or a rank.
    """

    arrays: tuple[Any, ...]
    columns: tuple[tuple[int, ...], ...] = field(metadata={"static": True})

    def __matmul__(self, coefficients: Array) -> Array:
        """Return one chooser's linear index as (variants, slots, options), where any axis may have length one."""
        parts = (block @ coefficients[np.array(own)] for block, own in zip(self.arrays, self.columns, strict=True))
        return sum(parts, jnp.zeros((1, 1, 1)))


def over_choosers(f: Callable[..., Any], *trees: Any, entries: int = 0) -> Any:
    """Apply `f` to each chooser's part of the trees, in batches if the largest array in `f` has many `entries`."""
    leaves, structure = jax.tree.flatten(trees, lambda node: isinstance(node, CommonColumns))

    def one(own: list[Array]) -> Any:
        rest = iter(own)
        return f(
            *jax.tree.unflatten(structure, [x.value if isinstance(x, CommonColumns) else next(rest) for x in leaves])
        )

    return map_in_batches(one, [leaf for leaf in leaves if not isinstance(leaf, CommonColumns)], entries)
