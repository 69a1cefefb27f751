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
    """Draw truthful or strategic lists from given utilities and chances of an offer.

    Each slot has its own logit shocks, and an outside option of utility zero ends the list. Strategic choosers solve
    their problem exactly, by backward induction. A Series is matched by label to the rows of a DataFrame of utilities.

    Args:
        utility: Each chooser's utility of each option, with shape (choosers, options).
        acceptance: The probability of an offer, with shape (choosers, slots, options). Truthful choosers ignore it.
        cost: A strategic chooser's cost of each slot: one number, or one for each chooser.
        scale: The scale of the shocks: one number, or one for each chooser.
        strategic: Whether the choosers are strategic: one value, or one for each chooser.
        seed: The seed of the shocks.

    Returns:
        An array of shape (choosers, slots) with the options listed, numbered from 0. It has -1 after the end of a list.

    Examples:
        Both choosers like option 0 best, but an offer from it is unlikely. The strategic chooser lists option 1
        instead.

        >>> from jaxmatch.models import ranking
        >>> utility, acceptance = [[3.0, 2.0]] * 2, [[[0.1, 0.9]]] * 2  # one slot
        >>> ranking.simulate_lists(utility, acceptance, cost=0.0, scale=0.01, strategic=[False, True]).tolist()
        [[0], [1]]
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
