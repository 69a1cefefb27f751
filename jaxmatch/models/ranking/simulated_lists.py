"""Lists drawn from given utilities and chances of an offer."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import InputError
from jaxmatch.models.ranking.kernels import induction
from jaxmatch.numerics.axes import matching_labels


@jax.jit
def _strategic_lists(utility: Array, acceptance: Array, cost: Array, shocks: Array) -> Array:
    def one(item: tuple[Array, ...]) -> Array:
        utility, acceptance, cost, shocks = item
        (slots, options), chosen = acceptance.shape, jnp.full(len(acceptance), -1)
        solved = induction.solve(utility, acceptance, jnp.ones(options, bool), cost)
        for slot in range(slots):
            later = induction.later_values(solved, chosen, options, cost)[slot]
            is_listed = (chosen[:, None] == jnp.arange(options)[None]).any(axis=0)
            values = jnp.where(is_listed, -jnp.inf, later + acceptance[slot] * (utility - later))
            best = jnp.argmax(jnp.append(0.0, values) + shocks[slot]) - 1
            chosen = chosen.at[slot].set(best if slot == 0 else jnp.where(chosen[slot - 1] < 0, -1, best))
        return chosen

    return lax.map(one, (utility, acceptance, cost, shocks))


@matching_labels(utility="NJ", acceptance="RJ", cost="N", scale="N", strategic="N")
def simulate_lists(
    utility: Any, acceptance: Any, cost: Any, scale: Any = 1.0, *, strategic: Any = True, seed: int = 0
) -> np.ndarray:
    """(choosers, slots): the options listed, and -1 from the outside option on. The strategic solve exactly.

    A Series is matched by label to the rows of a DataFrame of utilities.

    Args:
        utility: (choosers, J).
        acceptance: (choosers, slots, J).
        cost: One number or one for each chooser, like the next two.
        scale: Of the shocks.
        strategic: Whether a chooser is.
        seed: For the shocks.
    """
    utility, acceptance = np.asarray(utility, dtype=float), np.asarray(acceptance, dtype=float)
    if (
        acceptance.ndim != 3
        or acceptance.shape[::2] != utility.shape
        or not np.all((acceptance >= 0) & (acceptance <= 1))
    ):
        raise InputError(
            "utility must be (choosers, J), and acceptance hold probabilities of shape (choosers, slots, J)."
        )
    count, slots, options = acceptance.shape
    if any(np.shape(x) not in ((), (1,), (count,)) for x in (cost, scale, strategic)):
        raise InputError(f"cost, scale and strategic must each be one value, or one for each of {count:,} choosers.")
    cost, scale, strategic = (np.broadcast_to(x, count) for x in (cost, scale, strategic))
    shocks, chosen = np.random.default_rng(seed).gumbel(size=(count, slots, options + 1)), np.full((count, slots), -1)
    values, at = np.pad(utility / scale[:, None], [(0, 0), (1, 0)]), np.flatnonzero(strategic)
    if at.size:
        found = _strategic_lists(values[at, 1:], acceptance[at], (cost / scale)[at], shocks[at])
    for slot in range(slots):
        best = np.argmax(values + shocks[:, slot], axis=1)
        chosen[:, slot] = best - 1
        values[best > 0, best[best > 0]], values[best == 0, 1:] = -np.inf, -np.inf
    if at.size:
        chosen[at] = found
    return chosen
