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
    """A starting point for an inner solver, which the estimator keeps up to date as the search goes on.

    Put one in the data, and have your function return a new one beside its convergence flags. Each evaluation then
    gets the last good solution in place of the data's own, and so needs fewer steps.

    Attributes:
        value: The array from which the solver starts.

    Examples:
        The mean of y is the fixed point of `x = a + x / 2`, which is `2 * a`.

        >>> from jaxmatch.inference import WarmStart
        >>> def loglik(a, data):
        ...     solved = jm.fixed_point(lambda x, a: a + x / 2, data["guess"].value, a, method="iterate")
        ...     return -((data["y"] - solved.value[0]) ** 2) / 2, (solved.converged, WarmStart(solved.value))
        >>> fit = jm.mle(loglik, 0.0, {"y": np.array([1.0, 2.0, 6.0]), "guess": WarmStart(np.zeros(1))})
        >>> round(float(fit.params), 3)
        1.5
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
