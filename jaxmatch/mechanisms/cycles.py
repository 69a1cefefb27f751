"""Top trading cycles, with one seat per family or with knapsack constraints."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.mechanisms.market import Market


def kttc(
    preferences: Any, priority: Any, sizes: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Assign families by knapsack top trading cycles (KTTC), in which families trade their priorities.

    Each family points at its favourite institution that has room for it. Each institution points at the family of
    highest priority that it has room for, whether or not that family lists it. The families on a cycle get the
    institutions that they point at, and the step repeats (Delacrétaz, Kominers and Teytelboym 2023). No family gains by
    misreporting, and the result is Pareto efficient.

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
        One nursery has one seat on each of two days. Family 0 takes Monday, so family 1, which needs both days, does
        not fit. Family 2 takes Tuesday.

        >>> from jaxmatch import mechanisms
        >>> preferences, priority = [[0], [0], [0]], [[3, 2, 1]]
        >>> sizes, capacity = [[1, 0], [1, 1], [0, 1]], [[1, 1]]  # Monday and Tuesday
        >>> mechanisms.kttc(preferences, priority, sizes, capacity).tolist()
        [0, -1, 0]
    """
    return trade(Market.of(preferences, priority, sizes, capacity, tie_breaker, eligible))


def top_trading_cycles(
    preferences: Any, priority: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Assign one seat to each family by top trading cycles, in which families trade their priorities.

    Each family points at its favourite school with a free seat, and each school at its family of highest priority. The
    families on a cycle get the schools that they point at, and the step repeats (Abdulkadiroğlu and Sönmez 2003). No
    family gains by misreporting, and the result is Pareto efficient, but it need not be stable.

    Args:
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better.
        capacity: Each institution's number of seats, with shape (J,).
        tie_breaker: Numbers that break ties in priority, with shape (N,) or (J, N). Higher is better. Without a
            tie-breaker, tied priorities are an error.
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.

    Returns:
        An array with each family's institution, or -1 if the family is unmatched, in the order of `preferences`.

    Examples:
        Families 0 and 1 each have the top priority at the other's favourite school, so they trade.

        >>> from jaxmatch import mechanisms
        >>> preferences = [[1, 0, 2], [0, 1, 2], [0, 1, 2]]
        >>> priority = [[3, 1, 2], [2, 3, 1], [2, 3, 1]]  # a row per school
        >>> mechanisms.top_trading_cycles(preferences, priority, [1, 1, 1]).tolist()
        [1, 0, 2]
    """
    return trade(Market.of(preferences, priority, None, capacity, tie_breaker, eligible))


def trade(market: Market) -> np.ndarray:
    """Return each family's institution under top trading cycles, or -1.

    We follow the pointers from one family at a time until they close a cycle. A cycle stays until its families are
    assigned, so the order in which cycles are found does not matter.

    For speed, a vector of sizes or of free capacity is packed into one integer. Each dimension of the free capacity has
    a spare bit above it. Subtracting a size that does not fit clears that bit, so one subtraction tests every
    dimension.
    """
    width = int(max(market.capacity.max(), market.sizes.max(initial=0))).bit_length() + 1
    units = np.array([2 ** (width * d) for d in range(market.sizes.shape[1])], dtype=object)
    spare = sum(units) << (width - 1)
    sizes, room = (
        (market.sizes.astype(object) @ units).tolist(),
        (market.capacity.astype(object) @ units + spare).tolist(),
    )
    orders, lists = [order.data for order in market.orders()], [[*own, -1] for own in market.lists.tolist()]
    slot, best, match = [0] * len(lists), [0] * len(room), np.full(len(lists), -1)
    is_gone, depth = [False] * len(lists), [-1] * len(lists)
    for first in range(len(lists)):
        path, depth[first] = [first] * (not is_gone[first]), 0
        while path:
            family = path[-1]
            while (j := lists[family][slot[family]]) >= 0 and (room[j] - sizes[family]) & spare != spare:
                slot[family] += 1
            if j < 0:
                is_gone[path.pop()] = True
                continue
            while is_gone[other := orders[j][best[j]]] or (room[j] - sizes[other]) & spare != spare:
                best[j] += 1
            if depth[other] < 0:
                depth[other] = len(path)
                path.append(other)
                continue
            while len(path) > depth[other]:
                family = path.pop()
                match[family] = j = lists[family][slot[family]]
                room[j], is_gone[family] = room[j] - sizes[family], True
    return match
