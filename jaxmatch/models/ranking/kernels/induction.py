"""The strategic chooser's problem, by backward induction over the set of options already listed."""

from __future__ import annotations

from functools import lru_cache
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxmatch.errors import InputError
from jaxmatch.models.ranking.kernels import choices
from jaxmatch.models.ranking.kernels.choices import IMPOSSIBLE, List
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.logit import log_total

_MOST_WORK = 20_000_000


def work(options: int, slots: int) -> int:
    """Return the number of array entries that backward induction needs for one chooser."""
    deepest = min(slots - 1, options)
    return sum(comb(options, size) * options for size in range(deepest)) + comb(options, deepest) * (deepest + 1)


def check_work(options: int, slots: int, remedy: str = "Use choice probabilities.") -> None:
    """Refuse a market that is too large to solve by backward induction."""
    if work(options, slots) > _MOST_WORK:
        raise InputError(f"{options} options in {slots} slots are too many to solve exactly. {remedy}")


class _Sets(NamedTuple):
    """Sets of each size, numbered as in the combinatorial number system."""

    larger: list[np.ndarray]  # (sets, J): the number of each set with one more option, or -1 if it has that one
    gaps: np.ndarray  # for the largest sets, the runs of options that they lack, as `first * (J + 1) + end`


@lru_cache(maxsize=8)
def _sets(options: int, slots: int) -> _Sets:
    check_work(options, slots)
    members, larger = np.zeros((1, 0), int), []
    for size in range(1, min(slots - 1, options) + 1):
        joined = np.empty((len(members), options, size), int)
        joined[:, :, :-1], joined[:, :, -1] = members[:, None], np.arange(options)
        joined.sort(axis=2)
        is_new = np.all(np.diff(joined, axis=2) > 0, axis=2)
        binomials = np.array([[comb(n, k + 1) for k in range(size)] for n in range(options)])
        larger.append(np.where(is_new, binomials[joined, np.arange(size)].sum(axis=2), -1).astype(np.int32))
        members = np.empty((comb(options, size), size), int)
        members[larger[-1][is_new]] = joined[is_new]
    ends = np.pad(members, [(0, 0), (1, 1)], constant_values=(-1, options))
    return _Sets(larger, ((ends[:, :-1] + 1) * (options + 1) + ends[:, 1:]).astype(np.int32))


def solve(
    utility: Float[Array, " J"], acceptance: Float[Array, "R J"], available: Bool[Array, " J"], cost: Array
) -> list[Array]:
    """Return the expected value of the next slot after each set of listed options, in an array for each size of set."""
    options, (larger, gaps) = len(utility), _sets(len(utility), len(acceptance))
    if not larger:
        return []
    last = jnp.where(available, acceptance[len(larger)] * (utility + cost) - cost, IMPOSSIBLE)
    runs = jnp.where(np.arange(options)[None] >= np.arange(options + 1)[:, None], last[None], IMPOSSIBLE)
    runs = lax.cumlogsumexp(jnp.pad(runs, [(0, 0), (1, 0)], constant_values=IMPOSSIBLE), 1).ravel()
    found = [log_total(runs[gaps], jnp.ones((), bool), 0.0) - cost]
    for size in range(len(larger) - 1, 0, -1):
        later = found[0][larger[size]]
        values = later + acceptance[size][None] * (utility[None] - later)
        found.insert(0, log_total(values, available[None] & (larger[size] >= 0), 0.0) - cost)
    return found


def later_values(solved: list[Array], chosen: Int[Array, " R"], options: int, cost: Array) -> Float[Array, "R J"]:
    """Return the value of the next slot, for each slot of a list and each option that might be listed in it.

    A slot's row depends only on the choices before that slot.
    """
    at, rows = jnp.zeros((), np.int32), []
    for slot, (values, larger) in enumerate(zip(solved, _sets(options, len(chosen)).larger, strict=True)):
        following = jnp.asarray(larger)[at]
        at = following[chosen[slot]]
        rows.append(values[following])
    return jnp.stack(rows + [jnp.full(options, -cost)] * (len(chosen) - len(rows)))


def later_along(
    utility: Float[Array, "info J"], acceptance: Float[Array, "info R J"], cost: Array, own: List
) -> Float[Array, "R J"]:
    """Return `later_values` along one chooser's list. In each slot the chooser expects the attributes not to change."""
    info, (slots, options) = max(len(utility), len(acceptance), len(own.available)), own.is_open.shape

    def one(utility: Array, acceptance: Array, available: Array) -> Array:
        return later_values(solve(utility, acceptance, available, cost), own.chosen, options, cost)

    given = (jnp.broadcast_to(x, (info, *x.shape[1:-1], options)) for x in (utility, acceptance, own.available))
    return jax.vmap(one)(*given)[np.minimum(np.arange(slots), info - 1), np.arange(slots)]


@matching_labels(utility="j", acceptance="rj", ranking="l", stop_probability="sj")
def strategic_log_probability(
    utility: ArrayLike,
    acceptance: ArrayLike,
    ranking: ArrayLike,
    cost: ArrayLike,
    scale: ArrayLike,
    *,
    stop_probability: ArrayLike | None = None,
) -> Array:
    """Return the log probability of one strategic chooser's list, in the model of De Groote and Rho (2024).

    Listing an option is worth `acceptance * utility - cost + (1 - acceptance) * the next slot's value`, and the outside
    option is worth `-cost`. Each value gets a logit shock of mean zero. This is a JAX function. Invalid values raise an
    error, or give NaN under `jit` or `vmap`. The columns of a DataFrame are matched to a Series of utilities by label.

    Args:
        utility: The utility of each of the J options.
        acceptance: The probability of an offer from each option in each slot, with shape (slots, J).
        ranking: The options in the order listed, numbered from 0. A -1 is the outside option, and ends the list.
            Nothing is assumed about the slots after a shorter ranking.
        cost: The cost of each slot.
        scale: The scale of the shocks.
        stop_probability: For each slot but the last, and each option that might be listed there after the ranking's
            earlier options, the probability p0 of stopping in the next slot. Its shape is (slots - 1, J). If given, the
            next slot's value is `-cost - scale * log(p0)`. By default that value comes from backward induction.

    Returns:
        The log probability, as a scalar array.

    Examples:
        With one slot and no cost, the two options are worth 0.5 * 2 and 1 * 1, and the outside option 0. The
        probability of listing option 0 is therefore e / (1 + 2e).

        >>> from jaxmatch.models import ranking
        >>> utility, acceptance = np.array([2.0, 1.0]), np.array([[0.5, 1.0]])
        >>> log_p = ranking.strategic_log_probability(utility, acceptance, [0], cost=0.0, scale=1.0)
        >>> round(float(np.exp(log_p)), 3)
        0.422
    """
    utility, acceptance, cost, scale = (jnp.asarray(x, dtype=float) for x in (utility, acceptance, cost, scale))
    ranking, stop = jnp.asarray(ranking), None if stop_probability is None else jnp.asarray(stop_probability, float)
    if not (acceptance.ndim == 2 and acceptance.size and acceptance.shape[1:] == utility.shape and ranking.ndim == 1):
        raise InputError(
            f"utility, acceptance and ranking must have shapes (J,), (slots, J) and (length,), not {utility.shape}, "
            f"{acceptance.shape} and {ranking.shape}. For several choosers use jax.vmap."
        )
    if len(ranking) > len(acceptance) or cost.shape or scale.shape:
        raise InputError(f"The ranking must fit in the {len(acceptance)} slots, and cost and scale be single numbers.")
    if stop is not None and stop.shape != (len(acceptance) - 1, len(utility)):
        raise InputError(f"stop_probability must have shape {(len(acceptance) - 1, len(utility))}, not {stop.shape}.")
    faults = _faults(acceptance, ranking, scale)
    for message, fault in faults.items():
        if is_known(fault) and fault:
            raise InputError(message)
    found = _log_probability(utility / scale, acceptance, ranking.astype(int), cost / scale, stop)
    return jnp.where(sum(faults.values()) > 0, jnp.nan, found)


def _faults(acceptance: Array, ranking: Array, scale: Array) -> dict[str, Any]:
    counts = (ranking[:, None] == jnp.arange(acceptance.shape[1])[None]).sum(axis=0)
    return {
        "The ranking lists an option twice. Keep one.": (counts > 1).any(),
        "The ranking has an unknown option. Number them from 0.": counts.sum() + (ranking == -1).sum() < len(ranking),
        "The ranking goes on after -1, which ends it.": ((ranking[:-1] == -1) & (ranking[1:] != -1)).any(),
        "acceptance must hold probabilities, from 0 to 1.": ~((acceptance >= 0) & (acceptance <= 1)).all(),
        "scale must be positive.": ~(scale > 0),
    }


@jax.jit
def _log_probability(utility: Array, acceptance: Array, ranking: Array, cost: Array, stop: Array | None) -> Array:
    slots, options = acceptance.shape
    chosen = jnp.pad(ranking, (0, slots - len(ranking)), constant_values=-1)
    active = (jnp.arange(slots) < len(ranking)) & jnp.append(True, chosen[:-1] >= 0)
    listed_at = jnp.where(chosen[:, None] == jnp.arange(options)[None], jnp.arange(slots)[:, None], slots).min(axis=0)
    own = List(~jnp.isneginf(utility)[None], listed_at, chosen, active)
    utility = jnp.where(own.available, utility[None], 0.0)
    if stop is None:
        later = later_along(utility, acceptance[None], cost, own)
    else:
        later = choices.later_values(jnp.log(jnp.where((own.is_open & active[:, None])[:-1], stop, 1.0)), cost)
    found = choices.log_probability(choices.strategic_values(utility, acceptance[None], later), own, True)
    return jnp.where((~own.available[0] & (listed_at < slots)).any(), -jnp.inf, found)
