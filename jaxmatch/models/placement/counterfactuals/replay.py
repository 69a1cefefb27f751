"""One scenario played through time, with the exact assignment in every market, for many runs at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import numbers
from jaxmatch.models.placement.counterfactuals.arrivals import Arrivals
from jaxmatch.models.placement.counterfactuals.averaging import AveragedProspects
from jaxmatch.models.placement.effects import OUTCOMES
from jaxmatch.models.placement.kernels import posterior
from jaxmatch.models.placement.kernels.payoffs import prospects
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.packing import ROUGH_SHARE

FRAILTIES = ("selected", "random", "unseen")

_POOL = 2**20
_MOST_PAIRS = 10_000_000  # in one round of matching


class Run(NamedTuple):
    """One replay's parameters and shocks. Runs with the same `number` have the same shocks, in every scenario."""

    params: dict[str, np.ndarray]
    number: int
    averaged: AveragedProspects  # at those parameters


class Shocks:
    """Normal shocks that depend only on whose they are, so that a pair has the same shocks in every scenario.

    A hash of the owner's numbers chooses entries from one pool of normals.
    """

    def __init__(self, seed: int, numbers: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self._pool, self._offsets, self.seed = rng.normal(size=_POOL), rng.integers(_POOL, size=numbers), seed

    @staticmethod
    def keys(first: np.ndarray, second: Any) -> np.ndarray:
        """Return a position in the pool for each pair of integers, by hashing."""
        x = (first.astype(np.uint64) << np.uint64(32)) + np.asarray(second, dtype=np.uint64)
        for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
            x = x * np.uint64(multiplier)
            x ^= x >> np.uint64(32)
        return (x % np.uint64(_POOL)).astype(int)

    def normal(self, keys: np.ndarray, run: Run, name: str) -> np.ndarray:
        """Return a row of normals for each key, whose covariance has the run's parameter `name` as its root."""
        root = run.params[name]
        return self._pool[(keys[:, None] + self._offsets[run.number] + np.arange(len(root))) % _POOL] @ root.T


class _Homes(NamedTuple):
    """The homes' stays, and then any agency homes made from them."""

    stay: np.ndarray
    identity: np.ndarray  # for the shocks, which a converted home keeps
    kind: np.ndarray
    is_open: np.ndarray  # (runs, homes)


@dataclass(frozen=True, eq=False)
class Replay:
    """Plays scenarios on the data's arrivals, for all runs together."""

    arrivals: Arrivals
    runs: Sequence[Run]
    shocks: Shocks
    frailties: str  # one of `FRAILTIES`

    @property
    def outcomes(self) -> tuple[str, ...]:
        totals = "placements", "unplaced_children", "total_payoff"
        later = "waiting_days", "placements_per_child", *totals
        averages = (f"column {name}" if name in OUTCOMES + later else name for name in self.arrivals.averages)
        return *OUTCOMES, *averages, *later

    def _prospects(
        self, run: Run, log_k: np.ndarray, log_horizon: np.ndarray, keys: np.ndarray, with_outcomes: bool = True
    ) -> np.ndarray:
        """(pairs, 7): the payoff, each reason's probability, and that times the mean log duration."""
        if self.frailties != "unseen":
            found = prospects(run.params, log_k + self.shocks.normal(keys, run, "frailty_root"), log_horizon)
            return np.column_stack([found[:, :4], found[:, 1:4] * found[:, 4:]])
        outcomes = run.averaged.outcomes(log_k, log_horizon) if with_outcomes else np.zeros((len(keys), 6))
        return np.column_stack([run.averaged.payoffs(log_k, log_horizon), outcomes.reshape(-1, 6)])

    def _chosen(self, log_weights: np.ndarray, count: int, what: str) -> np.ndarray:
        """Draw `count` positions for each run without replacement, so that a larger count extends a smaller one's."""
        if count > len(log_weights):
            raise InputError(
                f"{count:,} more {what} are more than the {len(log_weights):,} other homes. Ask for fewer."
            )
        noise = [
            np.random.default_rng([self.shocks.seed, 1, run.number]).gumbel(size=len(log_weights)) for run in self.runs
        ]
        return np.argsort(-(log_weights + noise), axis=1)[:, :count]

    def _homes(self, more_agency: float, is_intensive: bool) -> _Homes:
        """Return the homes on offer in each run, after any have been converted or copied to agency homes."""
        arrivals, tables = self.arrivals, self.arrivals.spec.tables
        stays, column = np.arange(len(arrivals.homes.row)), tables.names.home_type
        kind = np.zeros(len(stays)) if column is None else tables.homes[column].to_numpy(object)[arrivals.homes.row]
        is_open = np.ones((len(self.runs), len(stays)), dtype=bool)
        if not more_agency:
            return _Homes(stays, stays, kind, is_open)
        filled = arrivals.homes.of_row[tables.home[arrivals.with_others]]
        others = filled[kind[filled] != arrivals.agency]
        if len(others) == len(filled):
            raise InputError(f"No placement is in a home of type {arrivals.agency!r}. Name that type with agency=.")
        chosen = self._chosen(np.zeros(len(others)), _whole(more_agency * (len(filled) - len(others))), "agency homes")
        is_made = np.zeros((len(self.runs), len(others)), dtype=bool)
        np.put_along_axis(is_made, chosen, True, axis=1)
        is_open[:, others] = ~(is_made & is_intensive)
        identity = np.r_[stays, others + (0 if is_intensive else len(stays))]
        kind = np.r_[kind, np.full(len(others), arrivals.agency, dtype=object)]
        return _Homes(np.r_[stays, others], identity, kind, np.hstack([is_open, is_made]))

    def _with_relatives(self, more: float, is_intensive: bool, is_waiting: np.ndarray, homes: _Homes) -> np.ndarray:
        """Return each run's sums over the placements with relatives, including those that the scenario adds.

        Children who gain a relative are marked as not waiting. On the intensive margin, their homes are closed too.
        """
        arrivals, tables = self.arrivals, self.arrivals.spec.tables
        count, pairs = len(arrivals.with_relatives), np.r_[arrivals.with_relatives, arrivals.with_others]
        if more and not count:
            raise InputError("No placement is with a relative, so there is no number to increase.")
        if not count:
            return np.zeros((len(self.runs), 9 + len(arrivals.averages)))
        weights = arrivals.log_chance_of_relative if more else np.zeros(0)
        design, averaged = arrivals.described(tables.joined(arrivals.columns).iloc[pairs], arrivals.relative)
        log_horizon, keys = np.log(tables.horizon[tables.child[pairs]]), Shocks.keys(pairs, 2**31)
        sums = []
        for i, (run, chosen) in enumerate(
            zip(self.runs, self._chosen(weights, _whole(more * count), "relatives"), strict=True)
        ):
            is_waiting[i, arrivals.children.of_row[tables.child[pairs[count + chosen]]]] = False
            homes.is_open[i, arrivals.homes.of_row[tables.home[pairs[count + chosen]]]] &= not is_intensive
            at = np.r_[:count, count + chosen]
            found = self._prospects(run, design[at] @ run.params["beta"], log_horizon[at], keys[at])
            sums.append(_sums(found, averaged[at], np.zeros(len(at))))
        return np.array(sums)

    def _round(self, markets: list[Any], day: float, is_waiting: np.ndarray, homes: _Homes) -> np.ndarray:
        """Match the children still waiting to the homes still open in each market, and return each run's sums."""
        arrivals, tables, shocks = self.arrivals, self.arrivals.spec.tables, self.shocks
        sizes = [len(children) * len(offered) for children, offered in markets]
        if sum(sizes) > _MOST_PAIRS:
            raise InputError(f"The scenario matches {sum(sizes):,} pairs at once, which is too many. Match more often.")
        child, home = np.hstack([[np.repeat(c, len(h)), np.tile(h, len(c))] for c, h in markets])
        market, rows = np.repeat(np.arange(len(markets)), sizes), arrivals.children.rows_on(child, day)
        design, averaged = arrivals.described(arrivals.pairs(child, homes.stay[home], day), homes.kind[home])
        log_horizon, keys = np.log(tables.horizon[rows]), Shocks.keys(child, homes.identity[home])
        tastes = {
            "child_taste_root": (Shocks.keys(child, 2**31 + 1), tables.types("home")[0].get_indexer(homes.kind)[home]),
            "home_taste_root": (Shocks.keys(homes.identity[home], 2**31 + 2), tables.types("child")[1][rows]),
        }
        sums = []
        for i, run in enumerate(self.runs):
            at = np.flatnonzero(is_waiting[i, child] & homes.is_open[i, home])
            log_k = (design @ run.params["beta"])[at]
            found = self._prospects(run, log_k, log_horizon[at], keys[at], with_outcomes=False)
            for name, (whose, kind) in tastes.items():
                if np.any(run.params.get(name, 0)):  # a type seen only in singleton markets has no taste shock
                    found[:, 0] += shocks.normal(whose[at], run, name)[np.arange(len(at)), kind[at]] * (kind[at] >= 0)
            ends, best = np.searchsorted(market[at], np.arange(len(markets) + 1)), [at[:0]]
            for first, last, (_, offered) in zip(ends, ends[1:], markets, strict=False):
                if last > first:
                    width = np.count_nonzero(homes.is_open[i, offered])
                    row, column = linear_sum_assignment(found[first:last, 0].reshape(-1, width), maximize=True)
                    best.append(first + row * width + column)
            chosen = np.concatenate(best)
            placed = at[chosen]
            if self.frailties != "selected":
                fresh = Shocks.keys(child[placed], 2**31 + 3)
                found[chosen, 1:] = self._prospects(run, log_k[chosen], log_horizon[placed], fresh)[:, 1:]
            is_waiting[i, child[placed]], homes.is_open[i, home[placed]] = False, False
            sums.append(_sums(found[chosen], averaged[placed], day - arrivals.children.first_day[child[placed]]))
        return np.array(sums)

    def play(self, scenario: Any) -> np.ndarray:
        """Play a scenario from the first day to the last. Return a row per run and a column for each of `outcomes`."""
        children, stays, is_intensive = self.arrivals.children, self.arrivals.homes, scenario.margin == "intensive"
        homes = self._homes(scenario.more_agency, is_intensive)
        is_waiting = np.ones((len(self.runs), len(children.row)), dtype=bool)
        sums = self._with_relatives(scenario.more_relatives, is_intensive, is_waiting, homes)
        days = max(children.first_day.max(), stays.last_day.max()) + 1
        for begin in np.arange(0, days, min(scenario.every, days)):
            day = min(begin + scenario.every, days) - 1
            here = [(side.first_day <= day) & (side.last_day >= begin) for side in (children, stays)]
            waiting = np.flatnonzero(here[0] & is_waiting.any(axis=0))
            offered = np.flatnonzero(here[1][homes.stay] & homes.is_open.any(axis=0))
            sides = (children, waiting), (stays, homes.stay[offered])
            where = [side.region[side.rows_on(which, day)] * (not scenario.pool_regions) for side, which in sides]
            markets = [(waiting[where[0] == region], offered[where[1] == region]) for region in np.intersect1d(*where)]
            if markets:
                sums += self._round(markets, day, is_waiting, homes)
        return _outcomes(sums, is_waiting.sum(axis=1))

    def observed(self) -> np.ndarray:
        """Return what `play` does, for the placements that were made. With tastes, their total payoff is NaN."""
        arrivals, spec, children = self.arrivals, self.arrivals.spec, self.arrivals.children
        rows, day = spec.tables.child[spec.tables.placed], np.zeros(len(children.of_row))
        day[children.rows] = children.days - children.first_day[children.of_row[children.rows]]
        table, log_horizon = (
            spec.tables.joined(arrivals.averages).iloc[spec.tables.placed],
            np.log(spec.tables.horizon[rows]),
        )
        averaged = np.array([numbers(table, column) for column in arrivals.averages]).reshape(-1, len(rows)).T
        sums: dict[int, np.ndarray] = {}
        for run in (run for run in self.runs if id(run.params) not in sums):
            params, log_k = run.params, spec.design.matrix[spec.tables.placed] @ run.params["beta"]
            if self.frailties == "unseen":
                seen = run.averaged.outcomes(log_k, log_horizon)
            else:  # few draws are plenty for a mean over all placements
                data = replace(spec.data, share=spec.data.share * ROUGH_SHARE)
                seen = np.asarray(posterior.predicted_outcomes(params, data, log_horizon))
            found = run.averaged.outcomes(log_k, log_horizon) if self.frailties == "random" else seen
            payoff = (
                seen[:, 0] @ params["mu"] + seen[:, 1] @ params["phi"] + seen[:, 0] @ params["phi_bar"] * log_horizon
            )
            payoff += np.nan if any(np.any(params.get(name, 0)) for name in TASTES) else 0.0
            sums[id(params)] = _sums(np.column_stack([payoff, found.reshape(-1, 6)]), averaged, day[rows])
        unplaced = np.full(len(self.runs), len(children.row) - len(arrivals.with_others))
        return _outcomes(np.array([sums[id(run.params)] for run in self.runs]), unplaced)


def _outcomes(sums: np.ndarray, unplaced: np.ndarray) -> np.ndarray:
    """Turn each run's sums over placements into the means and totals that `Replay.outcomes` names."""
    count, payoff, chance, product, rest = np.hsplit(sums, [1, 2, 5, 8])
    means = chance / count, product[:, :2] / chance[:, :2], product.sum(axis=1, keepdims=True) / count, rest / count
    return np.column_stack([*means, count / (count - chance[:, :1]), count, unplaced, payoff])


def _whole(number: float) -> int:
    """Round down to an integer, allowing for floating-point error."""
    return int(min(number, 1e18) + 1e-9)


def _sums(found: np.ndarray, averaged: np.ndarray, waiting: np.ndarray) -> np.ndarray:
    """Return the number of placements, followed by the sums of the columns of each argument."""
    parts = np.ones(len(found)), found, averaged, waiting
    return np.column_stack(parts).sum(axis=0)
