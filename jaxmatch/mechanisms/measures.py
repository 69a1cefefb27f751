"""Properties of an allocation: feasibility, ranks, waste, justified envy and interference."""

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
    """Return the families' sizes, and the capacity that each institution has left after the match."""
    sizes, room = as_knapsacks(sizes, capacity, np.size(match))
    match = as_match(match, institutions=len(room))
    np.subtract.at(room, match[match >= 0], sizes[match >= 0])
    return sizes, room


def _slots(match: Any, lists: np.ndarray) -> np.ndarray:
    """Return the position of each family's match in its list, from 0. Being unmatched comes after the whole list."""
    match = as_match(match, len(lists))
    is_it = np.pad(lists, [(0, 0), (0, 1)], constant_values=-1) == match[:, None]
    if not is_it.any(axis=1).all():
        strays = np.flatnonzero(~is_it.any(axis=1))
        raise InputError(f"Families {listing(strays)} are matched to an institution that they did not list. Add it.")
    return is_it.argmax(axis=1)


def _preferred(match: Any, preferences: Any, eligible: Any, institutions: int) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair of a family and an institution that the family prefers to its match and is eligible for."""
    lists = as_lists(preferences, institutions)
    is_preferred = np.arange(lists.shape[1]) < _slots(match, lists)[:, None]
    if eligible is not None:
        is_preferred &= as_eligible(eligible, len(lists), institutions)[lists, np.arange(len(lists))[:, None]]
    family, slot = np.nonzero(is_preferred)
    return family, lists[family, slot]


def is_feasible(match: Any, sizes: Any, capacity: Any) -> bool:
    """Return whether every institution is within its capacity in every dimension.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        sizes: What each family needs in each of D dimensions, as whole numbers with shape (N, D). In day care, a
            family's row has a 1 for each weekday needed.
        capacity: What each institution has in each dimension, with shape (J, D).

    Returns:
        True if no capacity is exceeded.

    Examples:
        >>> from jaxmatch import mechanisms
        >>> sizes, capacity = [[1, 0], [1, 1], [0, 1]], [[1, 1]]  # Monday and Tuesday
        >>> mechanisms.is_feasible([0, -1, 0], sizes, capacity)
        True
        >>> mechanisms.is_feasible([0, 0, -1], sizes, capacity)  # two children on Monday
        False
    """
    match, sizes, capacity = matched(match=match, sizes=sizes, capacity=capacity)
    return bool(np.all(_room(match, sizes, capacity)[1] >= 0))


def ranks(match: Any, preferences: Any) -> np.ndarray:
    """Return the place of each family's institution in that family's own list.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.

    Returns:
        An array with 1 for a family that has its first choice, 2 for its second, and so on, and 0 if it is unmatched.

    Examples:
        >>> from jaxmatch import mechanisms
        >>> mechanisms.ranks([1, 0, -1], [[1, 0], [1, 0], [0]]).tolist()
        [1, 2, 0]
    """
    match, preferences = matched(match=match, preferences=preferences)
    return (_slots(match, as_lists(preferences, None)) + 1) * (as_match(match) >= 0)


def rank_distribution(match: Any, preferences: Any) -> np.ndarray:
    """Return the shares of families who are unmatched, who have their first choice, their second, and so on.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.

    Returns:
        An array that sums to one. Entry 0 is the share unmatched, and entry k the share with their k-th choice.

    Examples:
        >>> from jaxmatch import mechanisms
        >>> mechanisms.rank_distribution([1, 0, 0, -1], [[1, 0], [1, 0], [0], [0]]).tolist()
        [0.25, 0.5, 0.25]
    """
    match, preferences = matched(match=match, preferences=preferences)
    lists = as_lists(preferences, None)
    return np.bincount(ranks(match, lists), minlength=lists.shape[1] + 1) / max(len(lists), 1)


def waste(match: Any, preferences: Any, sizes: Any, capacity: Any, *, eligible: Any = None) -> np.ndarray:
    """Return whether each family prefers, to its own match, an institution that still has room for it.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        sizes: What each family needs in each of D dimensions, as whole numbers with shape (N, D). In day care, a
            family's row has a 1 for each weekday needed.
        capacity: What each institution has in each dimension, with shape (J, D).
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.

    Returns:
        A boolean array with an entry for each family.

    Examples:
        Only family 0 is admitted, so the seat on Tuesday is empty although family 2 wants it.

        >>> from jaxmatch import mechanisms
        >>> sizes, capacity = [[1, 0], [1, 1], [0, 1]], [[1, 1]]  # Monday and Tuesday
        >>> mechanisms.waste([0, -1, -1], [[0], [0], [0]], sizes, capacity).tolist()
        [False, False, True]
    """
    match, preferences, sizes, capacity, eligible = matched(
        match=match, preferences=preferences, sizes=sizes, capacity=capacity, eligible=eligible
    )
    sizes, room = _room(match, sizes, capacity)
    family, institution = _preferred(match, preferences, eligible, len(room))
    return np.isin(np.arange(len(sizes)), family[np.all(sizes[family] <= room[institution], axis=1)])


def justified_envy(
    match: Any, preferences: Any, priority: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Return whether each family prefers, to its own match, an institution that took a family of lower priority.

    The families' sizes play no part. Priorities may be tied, and a tie gives no reason for envy.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better.
        tie_breaker: Numbers that break ties in priority, with shape (N,) or (J, N). Higher is better.
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.

    Returns:
        A boolean array with an entry for each family.

    Examples:
        Family 2 prefers school 0, which took family 1 although family 2 has a higher priority there.

        >>> from jaxmatch import mechanisms
        >>> preferences = [[1, 0, 2], [0, 1, 2], [0, 1, 2]]
        >>> priority = [[3, 1, 2], [2, 3, 1], [2, 3, 1]]  # a row per school
        >>> mechanisms.justified_envy([1, 0, 2], preferences, priority).tolist()
        [False, False, True]
    """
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
    """Return whether each matched family uses capacity to which other families have a better claim.

    A family has a better claim to an institution if it has a higher priority there, and likes that institution at least
    as much as its own match. A matched family interferes if it does not fit beside all the families with a better
    claim, in some dimension that it uses. `kda` and `tkda` give matchings in which no family interferes.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better.
        sizes: What each family needs in each of D dimensions, as whole numbers with shape (N, D). In day care, a
            family's row has a 1 for each weekday needed.
        capacity: What each institution has in each dimension, with shape (J, D).
        tie_breaker: Numbers that break ties in priority, with shape (N,) or (J, N). Higher is better. Without a
            tie-breaker, tied priorities are an error.
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.

    Returns:
        A boolean array with an entry for each family. It is false for the unmatched.

    Examples:
        Family 2 has the seat on Tuesday, which the unmatched family 1 also needs and has a higher priority for.

        >>> from jaxmatch import mechanisms
        >>> preferences, priority = [[0], [0], [0]], [[3, 2, 1]]
        >>> sizes, capacity = [[1, 0], [1, 1], [0, 1]], [[1, 1]]  # Monday and Tuesday
        >>> mechanisms.interference([0, -1, 0], preferences, priority, sizes, capacity).tolist()
        [False, False, True]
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
