"""Simulates one scenario through the enrolment periods."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmatch import mechanisms
from jaxmatch.models.ranking.counterfactuals.scenarios import Scenario


class Children(NamedTuple):
    group: np.ndarray
    days: np.ndarray  # (children, D)
    period: np.ndarray  # in which they enrol
    leaves: np.ndarray  # the first period in which they are gone


class Applicants(NamedTuple):
    """The families who apply, and then the other children who hold seats."""

    children: Children
    seated: np.ndarray  # the nursery of each of the other children
    capacity: np.ndarray  # (J, D)
    income_based: np.ndarray


class DrawnPreferences(NamedTuple):
    """One draw of the families under one scenario. Arrays are (N, J)."""

    utility: np.ndarray  # with nobody enrolled anywhere, and -inf where a nursery is not available
    shocks: np.ndarray  # minus the outside option's shock
    slopes: list[np.ndarray]  # utility's derivatives in a nursery's enrolment, and in the group's share of it
    priority: np.ndarray  # (N, ranks, J), by the rank at which a nursery is listed
    tie_breaker: np.ndarray
    lottery: np.ndarray  # (N,)


class Allocation(NamedTuple):
    match: np.ndarray
    rank: np.ndarray
    envy: np.ndarray
    utility: np.ndarray  # of the match, without its shock


def at_match(values: np.ndarray, match: np.ndarray) -> np.ndarray:
    return np.where(match >= 0, values[np.arange(len(match)), match], 0.0)


def _dense(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _composition(match: np.ndarray, group: np.ndarray, places: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each nursery's number of the children given, and the group's share of that number."""
    counts = np.bincount(match, minlength=places)
    return counts, np.bincount(match, group, places) / np.maximum(counts, 1)


def play(town: Applicants, wishes: DrawnPreferences, scenario: Scenario) -> Allocation:
    """Run the scenario's mechanism in each period in turn, on the seats that are free in that period."""
    children, (count, places) = town.children, wishes.utility.shape
    match, (rank, envy, worth) = np.r_[np.full(count, -1), town.seated], np.zeros((3, count))
    capacity = np.rint(town.capacity * (1 + scenario.more_capacity * town.income_based)[:, None])
    for period in np.unique(children.period[:count]):
        before, now = ((match >= 0) & (children.period <= t) & (children.leaves > t) for t in (period - 1, period))
        enrolled, share = _composition(match[before], children.group[before], places)
        counted = before if scenario.quota_on == "enrolled" else before & (children.period == period - 1)
        is_below = _composition(match[counted], children.group[counted], places)[1] < scenario.quota
        taken = np.column_stack([np.bincount(match[now], day, places) for day in children.days[now].T])

        own = np.flatnonzero(children.period[:count] == period)
        utility = wishes.utility[own] + wishes.slopes[0][own] * enrolled + wishes.slopes[1][own] * share
        values = utility + wishes.shocks[own]
        order = np.argsort(-values, axis=1)
        lists = np.where(np.take_along_axis(values, order, axis=1) > 0, order, -1)
        listed_at = np.minimum(np.argsort(order, axis=1), wishes.priority.shape[1] - 1)
        priority = np.take_along_axis(wishes.priority[own], listed_at[:, None], axis=1)[:, 0].T
        is_favoured = np.outer(town.income_based & is_below, children.group[own])
        breaker = wishes.tie_breaker[own].T
        match[own] = getattr(mechanisms, scenario.mechanism)(
            lists,
            _dense(priority) + is_favoured * priority.size,
            children.days[own],
            np.maximum(capacity - taken, 0),
            tie_breaker=_dense(breaker) * count + wishes.lottery[own],
        )
        rank[own], worth[own] = mechanisms.ranks(match[own], lists), at_match(utility, match[own])
        envy[own] = mechanisms.justified_envy(match[own], lists, priority, tie_breaker=breaker)
    return Allocation(match[:count], rank, envy, worth)
