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
    """Return the checked market in which each family needs one seat, and its reserves if it has any."""
    *market, eligible, groups, reserves = matched(**given)
    preferences, priority, capacity, tie_breaker = market
    found = Market.of(preferences, priority, None, capacity, tie_breaker, eligible)
    return found, Reserves.of(groups, reserves, precedence, as_numbers("capacity", capacity), len(found.lists))


def _in_strict_order(market: Market) -> Applications:
    """Return the applications with a different level of priority for each applicant to an institution."""
    (family, slot, institution), levels = market.applications(), np.zeros(market.lists.shape, np.int64)
    levels[family, slot] = np.arange(len(family)) - np.searchsorted(institution, institution)
    return Applications.of(market, levels)


def _with_ties(market: Market) -> Applications:
    """Return the applications with ties kept. A level counts the distinct higher priorities at the institution."""
    (family, slot), levels = np.nonzero(market.lists >= 0), np.zeros(market.lists.shape, np.int64)
    institution = market.lists[family, slot].astype(np.int64)
    values, codes = np.unique(market.keys[0][institution, family], return_inverse=True)
    distinct, at = np.unique((institution + 1) * len(values) - 1 - codes, return_inverse=True)
    levels[family, slot] = at - np.searchsorted(distinct, institution * len(values))
    return Applications.of(market, levels)


def _institutions(given: Applications, positions: np.ndarray) -> np.ndarray:
    """Return the institutions at the given positions in the families' lists, with -1 for being unmatched."""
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
    """Assign one seat to each family by deferred acceptance, with or without seats reserved for groups.

    Each family proposes to its favourite school that has not refused it. Each school holds its best proposers so far,
    up to its capacity, and refuses the rest. The result is the stable matching that is best for families (Gale and
    Shapley 1962), and no family gains by misreporting.

    A reserve favours a group but wastes no seats, since those that the group does not fill go to others by priority.

    Args:
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better.
        capacity: Each institution's number of seats, with shape (J,).
        tie_breaker: Numbers that break ties in priority, with shape (N,) or (J, N). Higher is better. Without a
            tie-breaker, tied priorities are an error.
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.
        groups: Each family's group for reserves, numbered from 0, or -1 for no group.
        reserves: The seats that each institution holds for each of G groups, with shape (J, G). They are part of
            `capacity`.
        precedence: `"reserved_first"` counts a group's best applicants against its reserve (Hafalir, Yenmez and
            Yildirim 2013). `"open_first"` fills the open seats first, which helps the group more (Dur, Kominers,
            Pathak and Sönmez 2018).

    Returns:
        An array with each family's institution, or -1 if the family is unmatched, in the order of `preferences`.

    Examples:
        >>> from jaxmatch import mechanisms
        >>> preferences = [[1, 0, 2], [0, 1, 2], [0, 1, 2]]
        >>> priority = [[3, 1, 2], [2, 3, 1], [2, 3, 1]]  # a row per school
        >>> mechanisms.deferred_acceptance(preferences, priority, [1, 1, 1]).tolist()
        [0, 1, 2]

        A school holds one of its two seats for group 0, whose only family has the lowest priority:

        >>> held = {"groups": [-1, -1, 0], "reserves": [[1]]}
        >>> mechanisms.deferred_acceptance([[0], [0], [0]], [[3, 2, 1]], [2], **held).tolist()
        [0, -1, 0]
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
    """Assign one seat to each family by immediate acceptance, which is also called the Boston mechanism.

    In round k, each school gives its free seats, by priority and for good, to the unmatched families that rank it k-th.
    Many families get their first choice, but the result need not be stable, and a family may gain by misreporting.

    Args:
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better.
        capacity: Each institution's number of seats, with shape (J,).
        tie_breaker: Numbers that break ties in priority, with shape (N,) or (J, N). Higher is better. Without a
            tie-breaker, tied priorities are an error.
        eligible: Whether each institution may take each family, with shape (J, N). An institution that may not is
            removed from the family's list, so the later choices move up a round.

    Returns:
        An array with each family's institution, or -1 if the family is unmatched, in the order of `preferences`.

    Examples:
        Family 1 loses school 0 in the first round. By the second round school 1 is full, so family 1's top priority
        there is of no use.

        >>> from jaxmatch import mechanisms
        >>> preferences = [[1, 0, 2], [0, 1, 2], [0, 1, 2]]
        >>> priority = [[3, 1, 2], [2, 3, 1], [2, 3, 1]]  # a row per school
        >>> mechanisms.immediate_acceptance(preferences, priority, [1, 1, 1]).tolist()
        [1, 2, 0]
    """
    applications = _in_strict_order(Market.of(preferences, priority, None, capacity, tie_breaker, eligible))
    return _institutions(applications, one_seat.immediate(applications)[0])


def _matches(
    market: Market, held: Reserves | None, mechanism: str, count: int, per_institution: bool, seed: int
) -> Iterator[np.ndarray]:
    """Yield the matches under `count` lotteries in batches, each of which has a row per lottery."""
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
    """Return each family's chance of a seat at each institution, when lotteries break the ties in priority.

    Among families with the same chances, the lottery alone decides who gets a seat. Evaluations of schools therefore
    use the chances as a propensity score. A chance p has a simulation error of `sqrt(p * (1 - p) / lotteries)`.

    Args:
        preferences: For each of the N families, the institutions that it would accept, best first. Institutions are
            numbered from 0. Give a list of lists, or an array padded with -1.
        priority: Each family's priority at each of the J institutions, with shape (J, N). Higher is better, and ties
            are allowed.
        capacity: Each institution's number of seats, with shape (J,).
        mechanism: `"deferred_acceptance"`, `"immediate_acceptance"` (Boston) or `"top_trading_cycles"`.
        lotteries: How many lotteries to draw.
        per_institution: Whether each institution draws its own lottery. By default one lottery serves them all.
        seed: The seed of the lotteries.
        eligible: Whether each institution may take each family, with shape (J, N). By default all may.
        groups: Each family's group for reserves, numbered from 0, or -1 for no group.
        reserves: The seats that each institution holds for each of G groups, with shape (J, G). They are part of
            `capacity`.
        precedence: `"reserved_first"` or `"open_first"`: which seats an institution fills first. Reserves need
            deferred acceptance.

    Returns:
        An array of probabilities with shape (N, J). One minus the sum of a row is that family's chance of no seat.

    Examples:
        A school has two seats. Family 0 has priority, and the other two families draw lots for the second seat.

        >>> from jaxmatch import mechanisms
        >>> mechanisms.seat_chances([[0], [0], [0]], [[1, 0, 0]], [2]).round(1).tolist()
        [[1.0], [0.5], [0.5]]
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
