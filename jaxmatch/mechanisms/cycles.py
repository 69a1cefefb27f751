"""Top trading cycles with knapsack constraints: Algorithm 1 of Delacrétaz, Kominers and Teytelboym."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.mechanisms.market import Market


def kttc(
    preferences: Any, priority: Any, sizes: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Knapsack top trading cycles, which is strategy-proof and Pareto efficient. Arguments are as for `kda`.

    Each family points at its best institution that has room for it, and each institution at its best family that it has
    room for, whether or not that family lists it. Families on a cycle are assigned.
    """
    return trade(Market.of(preferences, priority, sizes, capacity, tie_breaker, eligible))


def top_trading_cycles(
    preferences: Any, priority: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """Top trading cycles for schools (Abdulkadiroğlu and Sönmez 2003): `kttc` with (J,) seats, and one each."""
    return trade(Market.of(preferences, priority, None, capacity, tie_breaker, eligible))


def trade(market: Market) -> np.ndarray:
    """Follows one path at a time. A cycle lasts until it is assigned, so their order does not matter.

    A vector is packed into one integer, with a spare bit above each dimension that an overdraft clears.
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
