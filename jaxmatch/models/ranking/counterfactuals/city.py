"""A city's families and nurseries, checked, for the policy simulations of De Groote and Rho (2024)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_count, check_level, listing, warn
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import locate
from jaxmatch.frames.variables import flags
from jaxmatch.inference import Estimates
from jaxmatch.limits import MOST_REPLICATES, check_size
from jaxmatch.models.ranking.counterfactuals.periods import Applicants, Children
from jaxmatch.models.ranking.counterfactuals.policy import Outcomes, Settings, Simulation
from jaxmatch.models.ranking.counterfactuals.preferences import Demand, drawn_params
from jaxmatch.models.ranking.counterfactuals.scenarios import Scenario
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.model import RankedChoice
from jaxmatch.models.ranking.simulated_city import WEEKDAYS
from jaxmatch.report.convergence import marks_unconverged


class City:
    """Families apply in enrolment periods. Seats free up as children leave, and enrolment feeds back into utility.

    Most arguments name columns of the models' tables.

    Args:
        models: A `RankedChoice` with an outside option, or a dict of them for separate families, such as two groups.
        others: A table of the children whom the models leave out, with their nursery and `group`, `days` and `leaves`.
            They are there from the start, or from their `period` if it has that column.
        burn_in: How many first periods are played but not reported.
        group: Whether a family is in the group that quotas favour.
        period: The whole number of the period in which the child would enrol.
        leaves: That of the first period in which it would be gone.
        days: For each day of the week, whether a seat is needed.
        days_of_care: The days in the whole stay, which turn daily sums into totals.
        capacity: A nursery's seats on every day, or a column for each of `days`.
        income_based: Whether a nursery's price depends on income, so that policy reaches it.
        points: A family's priority at a nursery.
        enrolled: The children at a nursery, which a simulation replaces by its own count; or None.
        share: Likewise, the group's share of them.
        timing: The columns that depend on when a family applied, for `priority="frictionless"`.
        daily_cost: Of a seat at an income-based nursery. The government pays what the price does not.
        daily_subsidy: What the government pays for a seat at any other.
        compliance: Under `"decentralized"`, the share of families with an offer who take one.
    """

    def __init__(
        self,
        models: RankedChoice | Mapping[str, RankedChoice],
        others: Any = None,
        *,
        burn_in: int = 8,
        group: str = "disadvantaged",
        period: str = "period",
        leaves: str = "leaves",
        days: Sequence[str] = WEEKDAYS,
        days_of_care: str = "days_of_care",
        capacity: str | Sequence[str] = "capacity",
        income_based: str = "income_based",
        points: str = "points",
        enrolled: str | None = "enrolled",
        share: str | None = "share_disadvantaged",
        timing: Sequence[str] = ("weeks",),
        daily_cost: float = 60.0,
        daily_subsidy: float = 8.44,
        compliance: float = 0.85,
    ) -> None:
        self._models: Mapping[Any, Any] = dict(models) if isinstance(models, Mapping) else {None: models}
        if not self._models or not all(
            isinstance(x, RankedChoice) and x._spec.data.outside for x in self._models.values()
        ):
            raise InputError("models must be a RankedChoice with an outside option, or a dict of them.")
        check_count("burn_in", burn_in, 0)
        if not 0 <= compliance <= 1:
            raise InputError(f"compliance must be a share, from 0 to 1, not {compliance!r}.")
        lists = [model._spec.lists for model in self._models.values()]
        for name, given in {"days": days, "capacity": capacity, "timing": timing}.items():
            if not isinstance(given, Iterable):
                raise InputError(
                    f"{name} must be a list of columns, not {given!r}. For one seat a child in one period, use "
                    "mechanisms.District."
                )
        days, seats, timing = ([x] if isinstance(x, str) else list(x) for x in (days, capacity, timing))
        if len(seats) not in (1, len(days)):
            raise InputError(f"capacity must be one column, or one for each of the {len(days)} days.")
        nurseries = _nurseries(lists, [*seats, income_based])
        families = pd.concat(
            [_as_numbers(own.per_chooser([group, period, leaves, days_of_care, *days])) for own in lists]
        )
        children, seated = _children(families, group, days, leaves, _whole(families, period)), np.zeros(0, int)
        refuse_rows(
            families, children.leaves <= children.period, f"Column {leaves!r} is not after {period!r}", "Correct it."
        )
        periods = np.unique(children.period)
        if burn_in >= len(periods):
            raise InputError(f"There are {len(periods)} periods, so burn_in={burn_in} leaves none. Lower it.")
        is_reported = children.period >= periods[burn_in]
        self._starts_cold = len(periods) == 1 or (burn_in == 0 and others is None)
        if others is not None:
            table, option = as_table(others, lists[0].names.option, group, period, leaves, days), lists[0].names.option
            complete_rows(table, [option], "raise", "Fill it in.")
            seated = locate(lists[0].options, table[option])
            refuse_rows(table, seated < 0, f"Column {option!r} has an unknown nursery", "Use the models' labels.")
            arrives = _whole(table, period) if period in table else np.full(len(table), periods[0] - 1)
            earlier = _children(table, group, days, leaves, arrives)
            children = Children(*map(np.concatenate, zip(children, earlier, strict=True)))
        limits = np.column_stack([_whole(nurseries, name, 0) for name in seats]) * np.ones(len(days))
        self._town = Applicants(children, seated, limits, flags(nurseries, income_based))
        heading = f"column {group}" if group in ("all", "others") else group  # which the table has already
        costs = daily_cost, daily_subsidy, compliance
        self._settings = Settings(
            is_reported, numbers(families, days_of_care), heading, points, (enrolled, share), timing, *costs
        )

    def __repr__(self) -> str:
        return f"City({len(self._settings.is_reported):,} families, {len(self._town.capacity):,} nurseries)"

    @marks_unconverged
    def simulate(
        self,
        params: Any,
        scenarios: Mapping[str, Scenario],
        *,
        replicates: int = 25,
        seed: int = 0,
        level: float = 0.95,
    ) -> Outcomes:
        """Play each scenario on the same draws of types, prices, shocks and lotteries.

        Args:
            params: The model's fit, or a dict of fits with the models' names, which are taken as independent. With
                `fit.params` in their place there are no intervals, and it takes under half as long.
            scenarios: By name. Changes are from the first.
            replicates: How many draws.
            seed: For the draws.
            level: Of the intervals.
        """
        check_level(level)
        check_size("replicates", replicates, MOST_REPLICATES, 2)
        if not (
            isinstance(scenarios, Mapping) and scenarios and all(isinstance(x, Scenario) for x in scenarios.values())
        ):
            raise InputError('scenarios must be a dict by name, such as {"base": ranking.Scenario()}.')
        params = {None: params} if None in self._models else params
        if not (isinstance(params, Mapping) and set(params) == set(self._models)):
            raise InputError(f"params must be a dict with the parameters of each model: {listing(self._models)}.")
        given = [params[name] for name in self._models]
        fits = [fit for fit in given if isinstance(fit, Estimates)]
        if 0 < len(fits) < len(given):
            raise InputError("Give a fit for every model, or parameters for every model.")

        specs = [(model._spec, dict[Any, Any]()) for model in self._models.values()]

        def at(values: Sequence[Any]) -> Simulation:
            demands = [Demand(spec, spec.checked(own), kept) for (spec, kept), own in zip(specs, values, strict=True)]
            return Simulation(demands, self._town, self._settings)

        centre = at(given)
        if self._starts_cold and any(scenario.quota for scenario in scenarios.values()):
            warn(
                "A quota looks only at the period before. Wherever the group was below it, as everywhere if nobody was "
                "enrolled, the group gets absolute priority for all of a period's seats, however small the quota is. "
                "To hold a share of one period's seats for a group, use reserves in mechanisms.District."
            )
        draws = zip(*(drawn_params(fit, replicates, [seed, k, 2]) for k, fit in enumerate(fits)), strict=True)
        return centre.run(scenarios, replicates, seed, map(at, draws), level)


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table as floats, so that models whose tables store a column in different ways can be joined."""
    complete_rows(table, table.columns, "raise", "Fill it in.")
    return pd.DataFrame({name: numbers(table, name) for name in table}, table.index)


def _whole(table: pd.DataFrame, column: str, least: float = -np.inf) -> np.ndarray:
    complete_rows(table, [column], "raise", "Fill it in.")
    values = numbers(table, column)
    refuse_rows(table, values != values.round(), f"Column {column!r} is not a whole number", "Correct it.")
    refuse_rows(table, values < least, f"Column {column!r} is negative", "Use zero or more.")
    return values.astype(int)


def _children(table: pd.DataFrame, group: str, days: list[str], leaves: str, period: np.ndarray) -> Children:
    needs = np.column_stack([_whole(table, day, 0) for day in days])
    return Children(flags(table, group), needs, period, _whole(table, leaves))


def _nurseries(lists: list[Lists], columns: list[str]) -> pd.DataFrame:
    options, first = lists[0].options, _as_numbers(lists[0].per_option(columns))
    for other in lists[1:]:
        at = locate(options, other.options)
        unshared = [*other.options[at < 0], *options[~np.isin(np.arange(len(options)), at)]]
        if not unshared and np.any(np.diff(at) < 0):
            raise InputError(
                f"The models order the nurseries differently: {listing(options, 4)}, and {listing(other.options, 4)}. "
                f"Give column {other.names.option!r} the same type, and any categories one order, in every table."
            )
        if unshared or not np.array_equal(first, _as_numbers(other.per_option(columns))):
            raise InputError(
                f"The models need the same nurseries, with the same {listing(columns)}. {listing(unshared)}".strip()
            )
    return first
