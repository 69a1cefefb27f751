"""Properties of an allocation. A `match` holds each family's institution, or -1; other arguments are as for `kda`."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.mechanisms.labels import matched
from jaxmatch.mechanisms.market import Market, as_eligible, as_keys, as_knapsacks, as_lists, as_numbers


def as_match(match: Any, families: int | None = None, institutions: float = np.inf) -> np.ndarray:
    match = as_numbers("match", match)
    if match.ndim != 1 or families not in (None, len(match)):
        raise InputError(f"match has shape {match.shape}. It needs one entry for each family.")
    bad = (match < -1) | (match >= institutions) | (match != np.round(match))
    if bad.any():
        raise InputError(
            f"Families {listing(np.flatnonzero(bad))} are matched to an unknown institution. Use -1 for none."
        )
    return match.astype(int)


def _room(match: Any, sizes: Any, capacity: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sizes, and the capacity left."""
    sizes, room = as_knapsacks(sizes, capacity, np.size(match))
    match = as_match(match, institutions=len(room))
    np.subtract.at(room, match[match >= 0], sizes[match >= 0])
    return sizes, room


def _slots(match: Any, lists: np.ndarray) -> np.ndarray:
    """Where each match stands in its list. Being unmatched comes after all of it."""
    match = as_match(match, len(lists))
    is_it = np.pad(lists, [(0, 0), (0, 1)], constant_values=-1) == match[:, None]
    if not is_it.any(axis=1).all():
        strays = np.flatnonzero(~is_it.any(axis=1))
        raise InputError(f"Families {listing(strays)} are matched to an institution that they did not list. Add it.")
    return is_it.argmax(axis=1)


def _preferred(match: Any, preferences: Any, eligible: Any, institutions: int) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a family and an institution that it likes more than its match, and that may take it."""
    lists = as_lists(preferences, institutions)
    is_preferred = np.arange(lists.shape[1]) < _slots(match, lists)[:, None]
    if eligible is not None:
        is_preferred &= as_eligible(eligible, len(lists), institutions)[lists, np.arange(len(lists))[:, None]]
    family, slot = np.nonzero(is_preferred)
    return family, lists[family, slot]


def is_feasible(match: Any, sizes: Any, capacity: Any) -> bool:
    """Whether every institution is within its capacity in every dimension."""
    match, sizes, capacity = matched(match=match, sizes=sizes, capacity=capacity)
    return bool(np.all(_room(match, sizes, capacity)[1] >= 0))


def ranks(match: Any, preferences: Any) -> np.ndarray:
    """(N,): 1 for a family that has its first choice, 2 for its second, and 0 if it is unmatched."""
    match, preferences = matched(match=match, preferences=preferences)
    return (_slots(match, as_lists(preferences, None)) + 1) * (as_match(match) >= 0)


def rank_distribution(match: Any, preferences: Any) -> np.ndarray:
    """The share of families at each value of `ranks`, from 0 to the length of the lists."""
    match, preferences = matched(match=match, preferences=preferences)
    lists = as_lists(preferences, None)
    return np.bincount(ranks(match, lists), minlength=lists.shape[1] + 1) / max(len(lists), 1)


def waste(match: Any, preferences: Any, sizes: Any, capacity: Any, *, eligible: Any = None) -> np.ndarray:
    """(N,): whether a family prefers an institution that still has room for it."""
    match, preferences, sizes, capacity, eligible = matched(
        match=match, preferences=preferences, sizes=sizes, capacity=capacity, eligible=eligible
    )
    sizes, room = _room(match, sizes, capacity)
    family, institution = _preferred(match, preferences, eligible, len(room))
    return np.isin(np.arange(len(sizes)), family[np.all(sizes[family] <= room[institution], axis=1)])


def justified_envy(
    match: Any, preferences: Any, priority: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """(N,): whether a family prefers an institution that took some family of lower priority, whatever their sizes."""
    match, preferences, priority, tie_breaker, eligible = matched(
        match=match, preferences=preferences, priority=priority, tie_breaker=tie_breaker, eligible=eligible
    )
    keys = as_keys(priority, tie_breaker, np.size(match), None)
    match = as_match(match, institutions=len(keys[0]))
    family, institution = _preferred(match, preferences, eligible, len(keys[0]))
    taken = np.flatnonzero(match >= 0)
    taken = taken[np.lexsort([key[match[taken], taken] for key in keys[::-1]])]
    filled, first = np.unique(match[taken], return_index=True)
    lowest = np.full(len(keys[0]), -1)
    lowest[filled] = taken[first]
    is_above = np.zeros(len(family), bool)
    for key in keys[::-1]:
        own, other = key[institution, family], key[institution, lowest[institution]]
        is_above = (own > other) | ((own == other) & is_above)
    return np.isin(np.arange(len(match)), family[is_above & (lowest[institution] >= 0)])


def interference(
    match: Any,
    preferences: Any,
    priority: Any,
    sizes: Any,
    capacity: Any,
    *,
    tie_breaker: Any = None,
    eligible: Any = None,
) -> np.ndarray:
    """(N,): whether a matched family fails to fit, in a dimension it uses, beside the families with a better claim.

    Those have a higher priority at its institution, and like it at least as much as their own match.
    """
    given = {"preferences": preferences, "priority": priority, "sizes": sizes, "capacity": capacity}
    match, *others = matched(match=match, **given, tie_breaker=tie_breaker, eligible=eligible)
    market = Market.of(*others)
    (family, slot, institution), own = market.applications(), _slots(match, market.lists)
    claims = market.sizes[family] * (slot <= own[family])[:, None]
    totals = np.cumsum(claims, axis=0)
    totals -= (totals - claims)[np.searchsorted(institution, institution)]
    overflows = ((claims > 0) & (totals > market.capacity[institution])).any(axis=1)
    return np.isin(np.arange(len(own)), family[overflows & (slot == own[family])])
