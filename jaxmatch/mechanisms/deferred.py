"""Deferred acceptance with knapsack constraints (Delacrétaz, Kominers and Teytelboym 2023)."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.mechanisms.market import Market


def kda(
    preferences: Any, priority: Any, sizes: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Assign families by knapsack deferred acceptance (KDA), which respects priorities when families differ in size.

    Each family proposes to its favourite institution that has not refused it. An institution refuses a family that does
    not fit, in a dimension that the family uses, beside all the families of higher priority that have ever proposed
    there (Delacrétaz, Kominers and Teytelboym 2023). Every family gets its best match among the matchings without
    `interference`. Seats can be wasted, and a family may gain by misreporting.

    Any Series and DataFrames among the arguments are matched to one another by label.

    Args:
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
        An array with each family's institution, or -1 if the family is unmatched, in the order of `preferences`.

    Examples:
        One nursery has one seat on each of two days. Family 0 takes Monday, so family 1, which needs both days, is
        refused. Family 2 is refused too, since family 1 has a better claim to Tuesday.

        >>> from jaxmatch import mechanisms
        >>> preferences, priority = [[0], [0], [0]], [[3, 2, 1]]
        >>> sizes, capacity = [[1, 0], [1, 1], [0, 1]], [[1, 1]]  # Monday and Tuesday
        >>> mechanisms.kda(preferences, priority, sizes, capacity).tolist()
        [0, -1, -1]
    """
    return by_cutoffs(Market.of(preferences, priority, sizes, capacity, tie_breaker, eligible))


def by_cutoffs(market: Market) -> np.ndarray:
    """Return each family's institution under knapsack deferred acceptance, or -1.

    Applications are numbered by institution and then by priority. In each dimension, an institution's cutoff is the
    number of the first proposal so far that exceeds its capacity. Cutoffs only tighten, so a refused family can skip
    every institution that would refuse it at the current cutoffs.
    """
    (family, slot, institution), (count, length) = market.applications(), market.lists.shape
    end, places, uses = len(family), len(market.capacity), market.sizes > 0
    position = np.full((count, length + 1), end)  # among the applications; the end stands for being unmatched
    position[family, slot] = np.arange(end)
    institution, cutoffs = np.append(institution, [places]), np.full((places + 1, uses.shape[1]), end + 1)
    borders, reached = np.searchsorted(institution, np.arange(places + 1)), np.zeros(count, int)
    held, pool = position[:, 0].copy(), np.zeros(0, int)
    new = held
    while new.size:
        pool = np.concatenate([pool, new[new < end]])
        pool = np.sort(pool[pool <= cutoffs.max(axis=1)[institution[pool]]])
        first, padded = np.searchsorted(pool, borders), np.append(pool, [end])
        for d, sizes in enumerate(market.sizes[family[pool]].T):
            totals = np.concatenate([[0], np.cumsum(sizes)])
            over = np.searchsorted(totals, totals[first[:-1]] + market.capacity[:, d], "right") - 1
            cutoffs[:-1, d] = np.where(over < first[1:], padded[over], end + 1)
        refused = np.flatnonzero((uses & (held[:, None] >= cutoffs[institution[held]])).any(axis=1))
        own = position[refused]
        after = (uses[refused, None] & (own[:, :, None] >= cutoffs[institution[own]])).any(axis=2).argmin(axis=1)
        new = own[(np.arange(length + 1) > reached[refused, None]) & (np.arange(length + 1) <= after[:, None])]
        reached[refused], held[refused] = after, position[refused, after]
    return np.where(held < end, institution[held], -1).astype(int)


def tkda(
    preferences: Any, priority: Any, sizes: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Assign families by threshold knapsack deferred acceptance (TKDA), a variant of `kda` in which truth is best.

    An institution gives each family a threshold, and refuses the family if at least that many proposers have a higher
    priority. The thresholds allow for every family of higher priority that might propose, whether or not it does
    (Delacrétaz, Kominers and Teytelboym 2023). No family gains by misreporting, and the result has no `interference`,
    but no family does better than under `kda`. The time taken grows with N times J.

    Args:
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
        An array with each family's institution, or -1 if the family is unmatched, in the order of `preferences`.

    Examples:
        Family 0 has the top priority and would need both seats, but does not apply. `kda` admits the two other
        families, whereas `tkda` admits only one.

        >>> from jaxmatch import mechanisms
        >>> market = [[], [0], [0]], [[3, 2, 1]], [[2], [1], [1]], [[2]]  # preferences, priority, sizes, capacity
        >>> mechanisms.kda(*market).tolist(), mechanisms.tkda(*market).tolist()
        ([-1, 0, 0], [-1, 0, -1])
    """
    market = Market.of(preferences, priority, sizes, capacity, tie_breaker, eligible)
    orders, lists = market.orders(), np.pad(market.lists, [(0, 0), (0, 1)], constant_values=-1)
    columns = [(np.ascontiguousarray(x), np.unique(x[x > 0])[::-1]) for x in market.sizes.T]
    reached, match = np.zeros(len(lists), int), lists[:, 0].astype(int)
    changed = np.unique(match)
    while np.any(changed >= 0):
        refused = np.concatenate(
            [_refused(orders[j], match == j, columns, market.capacity[j]) for j in changed[changed >= 0]]
        )
        reached[refused] += 1
        before, match[refused] = match[refused], lists[refused, reached[refused]]
        changed = np.union1d(before, match[refused])
    return match


def _refused(order: np.ndarray, proposes: np.ndarray, columns: list[Any], capacity: np.ndarray) -> np.ndarray:
    """Return the proposing families that one institution refuses under TKDA.

    A family's raw threshold is the size of the smallest set of higher families, containing all the higher proposers,
    beside which it does not fit. Its threshold is the least raw threshold among itself and the families above it,
    unless its own is infinite. Among families that have the same size in a dimension and the same proposers above them,
    the lowest in priority has the least raw threshold. So for each proposer and size, only that one family's is
    computed.
    """
    at = np.flatnonzero(proposes[order])
    if not at.size:
        return at
    order, least, is_finite = order[: at[-1] + 1], np.full(len(at), np.inf), np.zeros(len(at), bool)
    for (sizes, values), limit in zip(columns, capacity, strict=True):
        sizes = sizes[order]
        everyone = [np.flatnonzero(sizes == value) for value in values]
        proposers = [at[sizes[at] == value] for value in values]
        for size, members in zip(values, everyone, strict=True):
            latest = np.searchsorted(members, at, "right") - 1
            last = members[latest[latest >= 0]]
            above = [np.searchsorted(x, last) for x in proposers]
            room, raw = limit - size - values @ np.array(above), np.searchsorted(at, last)
            for value, others, taken in zip(values, everyone, above, strict=True):
                added = np.clip(room // value + 1, 0, np.searchsorted(others, last) - taken)
                raw = np.where((room < 0) & (value == values[0]), 0, raw + added)
                room = room - added * value
            least[latest >= 0] = np.minimum(least[latest >= 0], np.where(room < 0, raw, np.inf))
            is_finite[latest >= 0] |= (room < 0) & (last == at[latest >= 0])
    return order[at[is_finite & (np.arange(1, len(at) + 1) > np.minimum.accumulate(least))]]
