"""Runs scenarios on shared random draws, and reports their outcomes by group."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmatch import mechanisms
from jaxmatch.errors import InputError, listing
from jaxmatch.frames.alignment import by_label
from jaxmatch.models.ranking.counterfactuals.periods import Allocation, Applicants, DrawnPreferences, at_match, play
from jaxmatch.models.ranking.counterfactuals.preferences import Demand
from jaxmatch.models.ranking.counterfactuals.scenarios import Scenario
from jaxmatch.report.convergence import heading
from jaxmatch.report.progress import Progress

_GRID = np.linspace(0, 1, 101)


@dataclass(frozen=True, eq=False, repr=False)
class Outcomes:
    """The results of `City.simulate`: tables of means over the replicates, with a column per scenario.

    These outcomes are given for all families, for the group that quotas favour, and for the others:

    - `unmatched`: the share without a seat.
    - `first_choice`: the share of the matched who have their first choice.
    - `envy`: the share who prefer a nursery that took a family of lower priority, before any quota or lottery.
    - `parental_benefit`: a family's utility over the whole stay, relative to the outside option.
    - `benefit_without_shocks`: that benefit without the logit shocks.
    - `government_cost`: the public cost per family over the whole stay. It is NaN unless the model has a price.

    `dissimilarity` and `gini` measure segregation between the group and the others.

    The intervals allow for the error in the estimates and for having few replicates. They are None unless
    `City.simulate` was given fits.

    Attributes:
        table: A row for each outcome and group.
        change: The differences of `table` from its first scenario.
        change_noise: The standard errors of `change` that come from having few replicates, with the parameters taken as
            known.
        curves: The segregation curves. The index is the group's cumulative share of seats, and the values are the
            other families' cumulative share.
        ci_low: The lower ends of the intervals for `table`.
        ci_high: The upper ends of the intervals for `table`.
        change_low: The lower ends of the intervals for `change`.
        change_high: The upper ends of the intervals for `change`.
        curves_low: The lower ends of the intervals for `curves`.
        curves_high: The upper ends of the intervals for `curves`.
        level: The confidence level of the intervals.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
        >>> fit = model.fit()
        >>> city = ranking.City(model, enrolled, enrolled=None, share=None)
        >>> scenarios = {"base": ranking.Scenario(), "quota": ranking.Scenario(quota=0.4)}
        >>> outcomes = city.simulate(fit.params, scenarios, replicates=3)
        >>> isinstance(outcomes, ranking.Outcomes)
        True
        >>> outcomes.change["quota"]["unmatched"].round(2).to_dict()
        {'all': -0.01, 'others': 0.03, 'disadvantaged': -0.12}
    """

    table: pd.DataFrame
    change: pd.DataFrame
    change_noise: pd.DataFrame
    curves: pd.DataFrame
    ci_low: pd.DataFrame | None = None
    ci_high: pd.DataFrame | None = None
    change_low: pd.DataFrame | None = None
    change_high: pd.DataFrame | None = None
    curves_low: pd.DataFrame | None = None
    curves_high: pd.DataFrame | None = None
    level: float = 0.95

    def __repr__(self) -> str:
        return heading(self) + self.table.to_string(float_format="{:,.3f}".format)

    def _repr_html_(self) -> str:
        return heading(self, "<br>") + str(self.table.to_html(float_format="{:,.3f}".format))


class Settings(NamedTuple):
    is_reported: np.ndarray
    days_of_care: np.ndarray
    group: str
    points: str
    feedback: tuple[str | None, str | None]
    timing: list[str]
    daily_cost: float
    daily_subsidy: float
    compliance: float


class _Draw(NamedTuple):
    kinds: list[np.ndarray]  # for each model, the families' types, price categories and behaviours
    shocks: np.ndarray
    lottery: np.ndarray
    seed: int  # of the lists and offers, which only the decentralised market draws

    def of(self, arrays: Iterable[np.ndarray]) -> np.ndarray:
        """Return an (N, J) array at each family's drawn type and price category, from each model's (N, T, P, J)."""
        return np.concatenate(
            [x[np.arange(len(x)), own[:, 0], own[:, 1]] for x, own in zip(arrays, self.kinds, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Simulation:
    demands: list[Demand]
    town: Applicants
    settings: Settings
    _grids: dict[str, np.ndarray] = field(default_factory=dict)

    def _grid(self, column: str) -> np.ndarray:
        if column not in self._grids:
            self._grids[column] = np.concatenate([demand.spec.lists.grid(column) for demand in self.demands])
        return self._grids[column]

    @cached_property
    def _is_available(self) -> np.ndarray:
        return np.concatenate([demand.spec.lists.rows[:, 0] >= 0 for demand in self.demands])

    @cached_property
    def _slopes(self) -> list[tuple[np.ndarray, ...]]:
        return list(zip(*(demand.slopes(self.settings.feedback) for demand in self.demands), strict=True))

    def _draw(self, rng: np.random.Generator) -> _Draw:
        scale = np.concatenate([np.full((len(demand.utility), 1), demand.scale) for demand in self.demands])
        shocks = scale * (rng.gumbel(size=self._is_available.shape) - rng.gumbel(size=scale.shape))
        return _Draw(
            [x.draw_kinds(rng) for x in self.demands], shocks, rng.permutation(len(scale)), int(rng.integers(2**62))
        )

    def _repriced(self, prices: np.ndarray, scenario: Scenario) -> np.ndarray:
        if scenario.prices is None:
            return prices
        if not all("scale" in demand.params for demand in self.demands):
            raise InputError("A policy on prices needs utility in money. Give the model price=.")
        is_set, found = self._is_available & self.town.income_based, prices.copy()
        given = scenario.prices(prices[is_set]) if callable(scenario.prices) else scenario.prices
        new = np.asarray(by_label("The result of prices", given, pd.RangeIndex(is_set.sum()), of="prices"), dtype=float)
        if new.shape not in ((), (is_set.sum(),)) or not np.isfinite(new).all():
            raise InputError("prices must give a finite number for each of the prices that it is passed.")
        found[is_set] = new
        return found

    def _priority(self, name: str) -> np.ndarray:
        if name == "points":
            return self._grid(self.settings.points)[:, None]
        timing = {
            x: float(self._grid(x)[self._is_available].mean()) for x in self.settings.timing * (name == "frictionless")
        }
        found = [demand.chances(timing) for demand in self.demands]
        ranks = np.arange(1 if name == "frictionless" else max(x.shape[1] for x in found))
        return np.concatenate([x[:, np.minimum(ranks, x.shape[1] - 1)] for x in found])

    def _decentralized(self, draw: _Draw, utility: np.ndarray) -> Allocation:
        rng = np.random.default_rng(draw.seed)
        match, rank = np.hstack(
            [x.decentralized(kinds, rng) for x, kinds in zip(self.demands, draw.kinds, strict=True)]
        )
        match = np.where(rng.random(len(match)) < self.settings.compliance, match, -1)
        return Allocation(match, rank, np.full(len(match), np.nan), at_match(utility, match))

    def _allocation(self, draw: _Draw, scenario: Scenario, savings: np.ndarray) -> Allocation:
        utility = np.where(self._is_available, draw.of(demand.utility for demand in self.demands) + savings, -np.inf)
        if scenario.mechanism == "decentralized":
            return self._decentralized(draw, utility)
        if scenario.mechanism == "demand":
            if scenario.averaged:
                part = draw.of(demand.part(tuple(scenario.averaged)) for demand in self.demands)
                utility += np.mean(part, axis=0, where=self._is_available | ~self._is_available.any(axis=0)) - part
            match = np.pad(utility + draw.shocks, [(0, 0), (1, 0)]).argmax(axis=1) - 1
            return Allocation(match, 1 * (match >= 0), np.zeros(len(match)), at_match(utility, match))
        slopes, column = [draw.of(arrays) for arrays in self._slopes], scenario.tie_breaker
        for name, slope in zip(self.settings.feedback, slopes, strict=True):
            utility -= slope * self._grid(name) if name and slope.any() else 0
        breaker = (
            0 * savings if column is None else self._grid(column.removeprefix("-")) * (-1 if column[0] == "-" else 1)
        )
        return play(
            self.town,
            DrawnPreferences(utility, draw.shocks, slopes, self._priority(scenario.priority), breaker, draw.lottery),
            scenario,
        )

    def _outcomes(self, draw: _Draw, scenario: Scenario) -> tuple[dict[tuple[str, str], float], np.ndarray]:
        settings, today = self.settings, draw.of(demand.price for demand in self.demands)
        prices = self._repriced(today, scenario)
        match, rank, envy, utility = self._allocation(draw, scenario, today - prices)
        shocks = np.nan if scenario.mechanism == "decentralized" else at_match(draw.shocks, match)
        public = np.where(self.town.income_based, settings.daily_cost - prices, settings.daily_subsidy)
        has_prices = all("scale" in demand.params for demand in self.demands)
        by_family = {
            "unmatched": match < 0,
            "first_choice": rank == 1,
            "envy": envy,
            "parental_benefit": settings.days_of_care * (utility + shocks),
            "benefit_without_shocks": settings.days_of_care * utility,
            "government_cost": settings.days_of_care * at_match(public, match) * (1 if has_prices else np.nan),
        }
        group, found = self.town.children.group[: len(match)], {}
        for outcome, values in by_family.items():
            counted = settings.is_reported & ((match >= 0) | (outcome != "first_choice"))
            for name, members in {"all": counted, "others": counted & ~group, settings.group: counted & group}.items():
                found[outcome, name] = float(values[members].mean()) if members.any() else np.nan
        reported = match[settings.is_reported], group[settings.is_reported]
        found |= {(index.__name__, "all"): index(*reported) for index in (mechanisms.dissimilarity, mechanisms.gini)}
        return found, np.interp(_GRID, *mechanisms.segregation_curve(*reported).T)

    def _replicate(self, scenarios: Iterable[Scenario], seed: list[int], progress: Progress) -> pd.DataFrame:
        """Return one replicate's results, with a column per scenario: the outcomes, and then the segregation curve."""
        draw, columns = self._draw(np.random.default_rng(seed)), []
        for scenario in scenarios:
            outcomes, curve = self._outcomes(draw, scenario)
            columns.append([*outcomes.values(), *curve])
            progress.advance()
        return pd.DataFrame(np.transpose(columns), [*outcomes, *_GRID])

    def run(
        self, scenarios: Mapping[str, Scenario], replicates: int, seed: int, drawn: Iterable[Simulation], level: float
    ) -> Outcomes:
        """Return the mean outcomes, with intervals if `drawn` holds simulations at draws of the parameters.

        Each of those simulations reuses one replicate's shocks. Its difference from that replicate therefore reflects
        the error in the parameters, and not the shocks.
        """
        from scipy.special import stdtrit

        named = [*filter(None, self.settings.feedback), *(x for own in scenarios.values() for x in own.averaged)]
        unread = [name for name in dict.fromkeys(named) if not any(demand.reads([name]) for demand in self.demands)]
        if unread:
            raise InputError(
                f"Utility does not depend on {listing(unread)}. Name its columns in enrolled=, share= or averaged=, or "
                "pass None for feedback that it lacks."
            )
        with Progress("Simulating", unit="run") as progress:
            found, moved = (
                [own._replicate(scenarios.values(), [seed, i], progress) for i, own in enumerate(simulations)]
                for simulations in ([self] * replicates, drawn)
            )
        index = pd.MultiIndex.from_tuples(found[0].index[: -len(_GRID)], names=["outcome", "group"])
        names, values = pd.Index(scenarios, name="scenario"), np.array(found)

        def table(x: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(x[: len(index)], index, names)

        def curves(x: np.ndarray) -> pd.DataFrame:
            return pd.DataFrame(x[len(index) :], pd.Index(_GRID, name=self.settings.group), names)

        def ends(of: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
            spread = np.sqrt(
                np.var(of(np.array(moved) - values), 0, ddof=1) + np.var(of(values), 0, ddof=1) / replicates
            )
            return [of(values).mean(0) + sign * stdtrit(replicates - 1, (1 + level) / 2) * spread for sign in (-1, 1)]

        def changes(x: np.ndarray) -> np.ndarray:
            return x - x[:, :, :1]

        noise = changes(values).std(axis=0, ddof=1) / np.sqrt(replicates)
        means = Outcomes(table(values.mean(0)), table(changes(values).mean(0)), table(noise), curves(values.mean(0)))
        if not moved:
            return means
        (low, high), (change_low, change_high) = ends(np.asarray), ends(changes)
        return replace(
            means,
            ci_low=table(low),
            ci_high=table(high),
            change_low=table(change_low),
            change_high=table(change_high),
            curves_low=curves(low.clip(0, 1)),
            curves_high=curves(high.clip(0, 1)),
            level=level,
        )
