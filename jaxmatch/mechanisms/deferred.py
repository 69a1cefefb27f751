"""Deferred acceptance with knapsack constraints: Algorithms 3 to 5 of Delacrétaz, Kominers and Teytelboym."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.mechanisms.market import Market


def kda(
    preferences: Any, priority: Any, sizes: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Knapsack deferred acceptance, which gives every family its best interference-free matching.

    An institution refuses a family that does not fit, in a dimension it uses, beside all of higher priority that have
    ever proposed there. That can waste seats, and a family may gain by misreporting.

    Series and DataFrames are matched to one another by label, and the result is in the order of `preferences`.

    Args:
        preferences: For each of N families, its acceptable institutions, best first: lists, or an array padded with -1.
        priority: (J, N), where higher is better.
        sizes: (N, D) whole numbers, such as one for each weekday needed.
        capacity: (J, D).
        tie_breaker: (N,) or (J, N), where higher is better. Without one, tied priorities are an error.
        eligible: (J, N): false where an institution may not take a family.

    Returns:
        (N,): each family's institution, or -1.
    """
    return by_cutoffs(Market.of(preferences, priority, sizes, capacity, tie_breaker, eligible))


def by_cutoffs(market: Market) -> np.ndarray:
    """In each dimension, an institution's cutoff is the first of the proposals so far that overflows it.

    Cutoffs only tighten, so a refused family passes at once over every institution that would refuse it now.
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
    """Threshold knapsack deferred acceptance, strategy-proof and interference-free. Arguments are as for `kda`.

    No family does better than under `kda`. Thresholds count every family, so time grows with N times J.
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
    """The proposers beyond their thresholds, at one institution.

    Among families of one size in a dimension that have the same proposers above them, the last has the least raw
    threshold there. So only the last of each size down to each proposer needs one.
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
