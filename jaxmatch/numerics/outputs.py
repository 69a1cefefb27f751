"""What a likelihood or a moment function returns besides its rows: flags and warm starts for its inner solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmStart:
    """An array from which an inner solver starts.

    Put one in the data, and return one among the function's flags, as in `loglik, (solved.converged, WarmStart(x))`.
    Each evaluation then gets the last good solution in place of the data's own.
    """

    value: Any


def is_warm_start(node: Any) -> bool:
    return isinstance(node, WarmStart)


def split_flags(result: Any) -> tuple[Array, list[Array]]:
    """Separate what a user's function returns into its array and any flags that say inner solves converged."""
    output, flags = result if isinstance(result, tuple) and len(result) == 2 else (result, [])
    flags = [jnp.asarray(flag) for flag in jax.tree.leaves(flags, is_warm_start) if not is_warm_start(flag)]
    if not isinstance(output, jax.Array | np.ndarray) or any(flag.dtype != bool for flag in flags):
        raise InputError(
            "The function must return one array with a row per observation, or that array and boolean flags such as "
            "solution.converged. Join several columns with jnp.column_stack."
        )
    return jnp.asarray(output, dtype=float), flags
