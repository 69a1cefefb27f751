"""`City`, which checks the families and nurseries of a policy simulation (De Groote and Rho 2024) and runs it."""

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
    """A city's day-care market, in which `simulate` compares mechanisms, quotas, capacities and prices.

    Families apply in successive enrolment periods. Seats are freed as children leave, and each nursery's enrolment in
    the previous period can enter utility. The arguments from `group` to `timing` name columns of the models' tables.

    Args:
        models: A `RankedChoice` with an outside option, or a dict of them for separate groups of families. Several
            models must have the same nurseries in the same order.
        others: A table of the children who hold seats but are not in the models. It needs the models' column of
            options, and the columns `group`, `days` and `leaves`. The children are there from the start, or from their
            `period` if the table has that column.
        burn_in: How many periods at the start are simulated but not reported.
        group: Whether a family is in the group that quotas favour.
        period: The period in which the child would enrol, as a whole number.
        leaves: The first period in which the child would no longer attend.
        days: A column for each day of the week, which says whether the child needs a seat on that day.
        days_of_care: The number of days in the child's whole stay, by which daily benefits and costs are multiplied.
        capacity: A nursery's seats on every day, or a column for each of `days`.
        income_based: Whether a nursery's price depends on income. Only those nurseries are subject to policy.
        points: A family's priority at a nursery, where higher is better.
        enrolled: The number of children at a nursery, which a simulation replaces by its own count. Pass None if
            utility does not depend on that number.
        share: The group's share of the children at a nursery, which a simulation also replaces. Pass None if utility
            does not depend on that share.
        timing: The columns that depend on when a family applied, which `priority="frictionless"` sets to their means.
        daily_cost: The cost of a day at an income-based nursery. The government pays the part that the price does not.
        daily_subsidy: What the government pays for a day at any other nursery.
        compliance: Under `mechanism="decentralized"`, the share of families with an offer who take one.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
        >>> ranking.City(model, enrolled, enrolled=None, share=None)
        City(600 families, 6 nurseries)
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
        heading = f"column {group}" if group in ("all", "others") else group  # the results use both labels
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
        """Simulate each scenario, on the same random draws of types, missing prices, shocks and lotteries.

        Args:
            params: The model's fit, or a dict of fits under the models' names, which are taken as independent. With
                `fit.params` in place of each fit there are no intervals, and the simulation takes under half as long.
            scenarios: A dict of `Scenario`s by name. Changes are measured from the first.
            replicates: How many times to draw the families' unobservables.
            seed: The seed of the draws.
            level: The confidence level of the intervals.

        Returns:
            The `Outcomes`, with each scenario's means over the replicates.

        Examples:
            A quota moves seats to the disadvantaged from the other families.

            >>> from jaxmatch.models import ranking
            >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
            >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
            >>> fit = model.fit()
            >>> city = ranking.City(model, enrolled, enrolled=None, share=None)
            >>> scenarios = {"base": ranking.Scenario(), "quota": ranking.Scenario(quota=0.4)}
            >>> print(city.simulate(fit.params, scenarios, replicates=3).table.loc["unmatched"].round(2))
            scenario       base  quota
            group
            all            0.38   0.37
            others         0.40   0.44
            disadvantaged  0.32   0.19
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
    """Return the nurseries' columns, after checking that every model has the same nurseries in the same order."""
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
