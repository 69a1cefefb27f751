"""The forms in which a law of motion can be given, and the checks on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxmatch.errors import InputError, check_count, listing, warn
from jaxmatch.limits import check_entries
from jaxmatch.numerics.axes import as_floats, holds_table, matched
from jaxmatch.numerics.batching import places
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.iterations import reachable_tolerance

_FEWER_STATES = "Use fewer states, or a SparseTransition."


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseTransition:
    """A law of motion in which each of S states, under each of A actions, leads to at most K states.

    Its memory grows with S, where that of a full transition matrix grows with the square of S. Called with next
    period's values, it returns their expectation for each state and action.

    Attributes:
        next_state: The numbers of the states that can follow, with shape (S, A, K). A state may be listed twice.
        probability: The probability of each entry of `next_state`, in any shape that broadcasts to (S, A, K). The
            solution is differentiable in these probabilities.

    Examples:
        With one action, each of three states stays as it is with probability 0.75, and otherwise rises by one.

        >>> from jaxmatch.models import dynamic
        >>> moves = dynamic.SparseTransition(np.array([[[0, 1]], [[1, 2]], [[2, 2]]]), np.array([0.75, 0.25]))
        >>> moves(jnp.array([0.0, 4.0, 8.0])).tolist()
        [[1.0], [5.0], [8.0]]
    """

    next_state: Int[ArrayLike, "S A K"]
    probability: Float[ArrayLike, "..."]

    def __call__(self, value: Float[Array, " S"]) -> Float[Array, "S A"]:
        """Return the expectation of next period's `value`, for each state and action."""
        reached = jnp.asarray(value).at[self.next_state].get(mode="fill", wrap_negative_indices=False)
        return jnp.sum(reached * jnp.broadcast_to(self.probability, reached.shape), axis=-1)


def is_function(transition: Any) -> bool:
    """Return whether a transition is a plain function, which cannot be an argument of a compiled program."""
    return callable(transition) and not isinstance(transition, SparseTransition)


def by_rise(increments: Any, states: int) -> Any:
    """Return a Series of probabilities as an array over the rises 0, 1, 2 and so on. Anything else is left as it is."""
    if not (hasattr(increments, "to_numpy") and np.ndim(increments) == 1):
        return increments
    values = as_floats("increments", increments)
    if not hasattr(increments, "axes"):
        return values
    rises = np.array([getattr(label, "code", label) for label in increments.index])
    if rises.dtype.kind not in "iufb" or rises.ndim > 1:
        warn(f"increments is labelled {listing(increments.index, 3)}, not by rises, so it is taken in order from 0.")
        return values
    if not (np.all((rises >= 0) & (rises < 2**53) & (rises == np.floor(rises))) and increments.index.is_unique):
        raise InputError("The index of increments must hold each rise once, as a whole number, zero or more.")
    longest = max(states, len(rises)) - 1  # any greater rise ends at the last state too
    return np.bincount(np.minimum(rises.astype(int), longest), values)


def renewal_transition(increments: ArrayLike, states: int) -> Float[Array, "2 S S"]:
    """Return Rust's (1987) law of motion for a machine that wears out until it is replaced.

    Under action 0 the machine is kept, and its state rises by k with probability `increments[k]`. Under action 1 it is
    replaced, and the rise starts from state 0. The state never rises beyond the last one.

    Args:
        increments: The probabilities of a rise of 0, 1, 2 and so on. A Series is read by its index of rises, so you can
            pass `panel["usage"].value_counts(normalize=True)`.
        states: The number of states.

    Returns:
        An array of shape (2, states, states). Entry [a, s, t] is the probability of moving from s to t under action a.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> keep, replace = dynamic.renewal_transition([0.25, 0.75], 3)
        >>> keep.tolist()
        [[0.25, 0.75, 0.0], [0.0, 0.25, 0.75], [0.0, 0.0, 1.0]]
        >>> replace[2].tolist()
        [0.25, 0.75, 0.0]
    """
    check_count("states", states)
    check_entries({"actions": 2, "states": states, "next states": states}, _FEWER_STATES)
    increments = jnp.asarray(by_rise(increments, states), dtype=float)
    if increments.ndim != 1:
        raise InputError(f"increments must be a vector of probabilities, not of shape {increments.shape}.")
    sizes = {"actions": 2, "states": states, "next states": states, "increments": len(increments)}
    check_entries(sizes, _FEWER_STATES)
    origin = jnp.arange(2)[::-1, None] * jnp.arange(states)[None]
    reached = jnp.minimum(origin[..., None] + jnp.arange(len(increments))[None, None], states - 1)
    return jax.nn.one_hot(reached, states, axis=-2, dtype=increments.dtype) @ increments


def _from_matrices(matrices: list[Any]) -> SparseTransition:
    from scipy import sparse

    parts = [sparse.coo_array(matrix) for matrix in matrices]
    count = parts[0].shape[0]
    if any(part.shape != (count, count) for part in parts):
        raise InputError(f"Each action needs a square matrix of one size, not {[part.shape for part in parts]}.")
    at = [places(part.row, count) for part in parts]
    shape = count, len(parts), max(int(place.max(initial=0)) for place in at) + 1
    check_entries(dict(zip(("states", "actions", "successors"), shape, strict=True)), "Give a function instead.")
    next_state, probability = np.zeros(shape, dtype=int), np.zeros(shape)
    for action, (part, place) in enumerate(zip(parts, at, strict=True)):
        next_state[part.row, action, place], probability[part.row, action, place] = part.col, part.data
    return SparseTransition(next_state, probability)


def as_transition(transition: Any) -> Any:
    """Return a transition as an array, a `SparseTransition` or a function, whichever form it was given in."""
    if isinstance(transition, list | tuple) and any(hasattr(matrix, "tocoo") for matrix in transition):
        transition = _from_matrices(list(transition))
    if isinstance(transition, SparseTransition):
        given = transition.probability
        if holds_table(given):  # labels that number the actions or the successors
            given = matched({"probability": given}, {"probability": "sak"})["probability"]
        next_state, probability = jnp.asarray(transition.next_state), jnp.asarray(given, dtype=float)
        fits = all(a in (1, b) for a, b in zip(probability.shape[::-1], next_state.shape[::-1], strict=False))
        if next_state.ndim != 3 or next_state.dtype.kind not in "iu" or probability.ndim > 3 or not fits:
            raise InputError(
                "A SparseTransition needs whole next states of shape (S, A, K), and probabilities that broadcast to "
                f"it, not {next_state.dtype} of shape {next_state.shape} and shape {probability.shape}."
            )
        return SparseTransition(next_state, probability)
    if hasattr(transition, "tocoo"):
        raise InputError("Give a list of sparse matrices, one for each action.")
    return transition if callable(transition) else jnp.asarray(transition, dtype=float)


def expectation(transition: Any, value: Float[Array, " S"], shape: tuple[int, ...]) -> Float[Array, "S A"]:
    """Return the expectation of next period's `value` for each state and action, under any form of transition."""
    if not callable(transition):
        return (transition @ value).T
    found = jnp.asarray(transition(value))
    if found.shape != shape:
        raise InputError(
            f"The transition gives expectations of shape {found.shape}. They must be (states, actions) like the "
            f"utility, which is {shape}."
        )
    return found


def totals(transition: Any, shape: tuple[int, ...]) -> Float[Array, "... S A"]:
    """Return the sum of each row of the transition, or NaN for a row that has a negative entry."""
    if not callable(transition):
        return jnp.swapaxes(jnp.where(transition < 0, jnp.nan, transition).sum(axis=-1), -1, -2)
    if isinstance(transition, SparseTransition):
        signed = jnp.asarray(transition.probability)
        transition = SparseTransition(transition.next_state, jnp.where(signed < 0, jnp.nan, signed))
    return expectation(transition, jnp.ones(shape[0]), shape)


def bad_rows(sums: Any, feasible: Any, library: Any = jnp) -> Any:
    """Return the mask of the rows that do not sum to one. An action that is ruled out may have any finite row."""
    close = library.abs(sums - 1) <= reachable_tolerance(1e-10, sums.dtype)
    return ~close & (feasible | ~library.isfinite(sums))


def check_rows(transition: Any, shape: tuple[int, ...], feasible: Any) -> None:
    """Refuse rows that are not probabilities. Without `feasible`, a row of zeros is taken to be ruled out."""
    if not is_known(transition, feasible):
        return
    sums: Any
    if callable(transition):
        sums = totals(transition, shape)
        if not is_known(sums):
            return
    else:
        matrix = np.asarray(transition)
        sums = np.swapaxes(np.where(matrix < 0, np.nan, matrix).sum(axis=-1), -1, -2)
    sums = np.asarray(sums)
    bad = bad_rows(sums, sums != 0 if feasible is None else np.asarray(feasible), np)
    if bad.any():
        where = listing(f"(state {at[-2]}, action {at[-1]})" for at in np.argwhere(bad)[:1000])
        first = np.broadcast_to(sums, bad.shape)[bad][0]
        fault = f"the first sums to {first:.12g}"
        if not np.isfinite(first):
            fault = "the first has a negative or missing probability, or leads to no known state"
        raise InputError(
            f"The transition's rows do not sum to one at {where}: {fault}. Entry [a, s, t] is the probability of "
            "moving from s to t under action a. Divide each row by its sum, and "
            "name an action that ends the problem in ending=."
        )
