"""Actions that end the problem, written as moves to an added absorbing state that is worth nothing."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxmatch.errors import InputError
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition, expectation


def ending_mask(ending: Any, actions: int) -> np.ndarray | None:
    """Return which actions end the problem, from the position of one or of several."""
    if ending is None or np.size(ending) == 0:
        return None
    positions = np.ravel(ending)
    if positions.dtype.kind not in "iu" or not np.isin(positions, np.arange(actions)).all():
        raise InputError(f"ending must be an action from 0 to {actions - 1}, or a list of them, not {ending!r}.")
    return np.isin(np.arange(actions), positions)


def with_last_row(by_action: Float[Array, "... S A"], first: float, others: float) -> Float[Array, "... S+1 A"]:
    """Add a row for the absorbing state, which holds `first` for the first action and `others` for the rest."""
    padded = jnp.pad(by_action, [(0, 0)] * (by_action.ndim - 2) + [(0, 1), (0, 0)], constant_values=others)
    return padded.at[..., -1, 0].set(first)


def with_last_state(transition: Any, ending: Bool[Array, " A"], shape: tuple[int, ...]) -> Any:
    """Return the transition with the absorbing state added, in the form in which the transition was given."""
    states = shape[0]
    stops = jnp.pad(jnp.broadcast_to(ending, shape), [(0, 1), (0, 0)], constant_values=True)
    if isinstance(transition, SparseTransition):
        reached = jnp.asarray(transition.next_state, dtype=int)
        reached = jnp.where(reached < states, reached, -1)  # an invalid state must not become the absorbing one
        pair = reached, jnp.broadcast_to(transition.probability, reached.shape)
        reached, chances = (jnp.pad(x, [(0, 1), (0, 0), (0, 0)]) for x in pair)
        certain = jnp.arange(reached.shape[2])[None, None] == 0
        return SparseTransition(
            jnp.where(stops[..., None], states, reached), jnp.where(stops[..., None], certain, chances)
        )
    if callable(transition):
        return lambda value: jnp.where(
            stops, value[-1], jnp.pad(expectation(transition, value[:-1], shape), [(0, 1), (0, 0)])
        )
    padded = jnp.pad(transition, [(0, 0)] * (transition.ndim - 2) + [(0, 1), (0, 1)])
    last = jnp.broadcast_to(jnp.arange(states + 1) == states, padded.shape)
    return jnp.where(jnp.broadcast_to(stops.T[..., None], padded.shape), last, padded)
