"""School choice, in which each family needs one seat: deferred acceptance with reserves, Boston, and lotteries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, check_choice
from jaxmatch.limits import MOST_REPLICATES, check_size
from jaxmatch.mechanisms import cycles, deferred, one_seat
from jaxmatch.mechanisms.labels import matched
from jaxmatch.mechanisms.market import Market, as_numbers, lottery
from jaxmatch.mechanisms.one_seat import Applications
from jaxmatch.mechanisms.reserves import Reserves
from jaxmatch.report.progress import Progress

ONE_SEAT = ("deferred_acceptance", "immediate_acceptance", "top_trading_cycles")
_AT_ONCE = 60_000  # families times lotteries, which keeps the arrays in the processor's cache


def _with_reserves(precedence: str, **given: Any) -> tuple[Market, Reserves | None]:
    *market, eligible, groups, reserves = matched(**given)
    preferences, priority, capacity, tie_breaker = market
    found = Market.of(preferences, priority, None, capacity, tie_breaker, eligible)
    return found, Reserves.of(groups, reserves, precedence, as_numbers("capacity", capacity), len(found.lists))


def _in_strict_order(market: Market) -> Applications:
    (family, slot, institution), levels = market.applications(), np.zeros(market.lists.shape, np.int64)
    levels[family, slot] = np.arange(len(family)) - np.searchsorted(institution, institution)
    return Applications.of(market, levels)


def _with_ties(market: Market) -> Applications:
    """Return the applications with levels that count, at each institution, the priorities above them."""
    (family, slot), levels = np.nonzero(market.lists >= 0), np.zeros(market.lists.shape, np.int64)
    institution = market.lists[family, slot].astype(np.int64)
    values, codes = np.unique(market.keys[0][institution, family], return_inverse=True)
    distinct, at = np.unique((institution + 1) * len(values) - 1 - codes, return_inverse=True)
    levels[family, slot] = at - np.searchsorted(distinct, institution * len(values))
    return Applications.of(market, levels)


def _institutions(given: Applications, positions: np.ndarray) -> np.ndarray:
    found = given.lists[np.arange(len(given.lists)), positions]
    return np.where(found < len(given.capacity) - 1, found, -1)


def deferred_acceptance(
    preferences: Any,
    priority: Any,
    capacity: Any,
    *,
    tie_breaker: Any = None,
    eligible: Any = None,
    groups: Any = None,
    reserves: Any = None,
    precedence: str = "reserved_first",
) -> np.ndarray:
    """The stable matching that is best for families (Gale and Shapley 1962). No family gains by misreporting.

    Each family needs one seat. A reserve favours a group but wastes nothing, since seats that the group does not fill
    go to others by priority.

    Args:
        preferences: For each of N families, its acceptable institutions, best first: lists, or an array padded with -1.
        priority: (J, N), where higher is better.
        capacity: (J,): each institution's seats, with any reserves among them.
        tie_breaker: (N,) or (J, N), where higher is better. Without one, tied priorities are an error.
        eligible: (J, N): false where an institution may not take a family.
        groups: (N,): each family's group, from 0, or -1 for none.
        reserves: (J, G): the seats that each institution holds for each group.
        precedence: `"reserved_first"` counts a group's best applicants against its reserve (Hafalir, Yenmez and
            Yildirim 2013). `"open_first"` fills the open seats first, which helps the group more (Dur, Kominers,
            Pathak and Sönmez 2018).

    Returns:
        (N,): each family's institution, or -1.
    """
    given = {"preferences": preferences, "priority": priority, "capacity": capacity, "tie_breaker": tie_breaker}
    market, held = _with_reserves(precedence, **given, eligible=eligible, groups=groups, reserves=reserves)
    if held is None:
        return deferred.by_cutoffs(market)
    applications = _in_strict_order(market)
    return _institutions(applications, one_seat.deferred(applications, held)[0])


def immediate_acceptance(
    preferences: Any, priority: Any, capacity: Any, *, tie_breaker: Any = None, eligible: Any = None
) -> np.ndarray:
    """The Boston mechanism: round k gives the free seats, for good and by priority, to those who rank them k-th.

    Many get their first choice, but the result is not stable, and a family may gain by misreporting. An institution
    that may not take a family is first struck from its list. The arguments are those of `deferred_acceptance`.
    """
    applications = _in_strict_order(Market.of(preferences, priority, None, capacity, tie_breaker, eligible))
    return _institutions(applications, one_seat.immediate(applications)[0])


def _matches(
    market: Market, held: Reserves | None, mechanism: str, count: int, per_institution: bool, seed: int
) -> Iterator[np.ndarray]:
    """Yield the matches under `count` lotteries, some rows at a time."""
    rng, (places, families) = np.random.default_rng(seed), market.keys[0].shape
    if mechanism == "top_trading_cycles":
        for own in rng.integers(2**62, size=count):
            draws = lottery(families, places if per_institution else None, seed=own)
            yield cycles.trade(replace(market, keys=(market.keys[0], np.broadcast_to(draws, (places, families)))))[None]
        return
    plain, size = _with_ties(market), max(_AT_ONCE // max(families, places), 1)
    for first in range(0, count, size):
        given = plain.with_lotteries(min(size, count - first), per_institution, rng)
        is_deferred = mechanism == "deferred_acceptance"
        yield _institutions(given, one_seat.deferred(given, held) if is_deferred else one_seat.immediate(given))


def seat_chances(
    preferences: Any,
    priority: Any,
    capacity: Any,
    *,
    mechanism: str = "deferred_acceptance",
    lotteries: int = 1000,
    per_institution: bool = False,
    seed: int = 0,
    eligible: Any = None,
    groups: Any = None,
    reserves: Any = None,
    precedence: str = "reserved_first",
) -> np.ndarray:
    """Each family's chance of each institution, when lotteries break the ties in priority.

    Among families with the same chances, the lottery alone decides who gets a seat. Evaluations of schools therefore
    use the chances as a propensity score. A chance p has a simulation error of `sqrt(p * (1 - p) / lotteries)`.

    Args:
        preferences: As for `deferred_acceptance`, like `capacity`, `eligible` and the three arguments for reserves.
        priority: (J, N), where higher is better. It may have ties.
        mechanism: `"deferred_acceptance"`, `"immediate_acceptance"` or `"top_trading_cycles"`.
        lotteries: How many to draw.
        per_institution: Whether each institution draws its own lottery. By default one serves them all.
        seed: For the lotteries.

    Returns:
        (N, J). What a row lacks of one is the family's chance of no seat.
    """
    check_choice("mechanism", mechanism, ONE_SEAT)
    check_size("lotteries", lotteries, MOST_REPLICATES)
    given = {"preferences": preferences, "priority": priority, "capacity": capacity, "tie_breaker": None}
    market, held = _with_reserves(precedence, **given, eligible=eligible, groups=groups, reserves=reserves)
    if held is not None and mechanism != "deferred_acceptance":
        raise InputError(f'Reserves need mechanism="deferred_acceptance", not {mechanism!r}.')
    places, families = market.keys[0].shape
    counts = np.zeros((families, places + 1))  # the last column is for no seat
    with Progress("Drawing lotteries", unit="lottery") as progress:
        for matches in _matches(market, held, mechanism, lotteries, per_institution, seed):
            np.add.at(counts.ravel(), (np.arange(families) * (places + 1) + matches % (places + 1)).ravel(), 1.0)
            progress.advance(len(matches))
    return counts[:, :-1] / lotteries
