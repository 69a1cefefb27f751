"""`Scenario`, the rules under which a city gives out seats, with the policies of De Groote and Rho (2024)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from jaxmatch.errors import InputError, check_choice

UNCONSTRAINED = ("decentralized", "demand")
PriceRule = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """One set of rules for giving out seats, which `City.simulate` compares with others.

    Quotas, extra capacity and new prices apply only at income-based nurseries. "The group" is the families marked in
    the city's `group` column, such as the disadvantaged.

    Attributes:
        mechanism: `"kttc"`, `"kda"` or `"tkda"` runs that function of `jaxmatch.mechanisms` on true and complete lists.
            `"decentralized"` draws lists and offers as estimated, and `"demand"` gives every family its first choice.
            Those last two ignore capacity, and leave enrolment in utility as it is in the data.
        priority: How nurseries rank families. `"points"` uses the city's column of points. `"acceptance"` uses the
            probability of an offer at the rank listed. `"frictionless"` uses that probability as if every family ranked
            the nursery first and applied at the average time.
        tie_breaker: A column that breaks ties in priority. Higher is better, or lower after a minus sign, as in
            `"-travel"`. A lottery breaks the ties that remain.
        quota: The group comes first at a nursery if the group's share there was below this in the previous period.
        quota_on: Whether that share is of all the children `"enrolled"` in the previous period, or of those
            `"admitted"` in it. A nursery with no such children is below any quota.
        more_capacity: A proportional rise in the number of seats, such as 0.09.
        prices: One price for all, such as 0; or a function from an array of current prices to new ones.
        averaged: For `"demand"`, columns whose contribution to each nursery's utility is replaced by its mean over
            families. The fall in segregation shows how much those columns cause.

    Examples:
        More seats leave fewer families unmatched.

        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
        >>> fit = model.fit()
        >>> city = ranking.City(model, enrolled, enrolled=None, share=None)
        >>> scenarios = {"base": ranking.Scenario(), "more seats": ranking.Scenario(more_capacity=0.5)}
        >>> city.simulate(fit.params, scenarios, replicates=2).table.loc["unmatched", "all"].round(2).to_dict()
        {'base': 0.38, 'more seats': 0.23}
    """

    mechanism: str = "kttc"
    priority: str = "points"
    tie_breaker: str | None = None
    quota: float = 0.0
    quota_on: str = "enrolled"
    more_capacity: float = 0.0
    prices: float | PriceRule | None = None
    averaged: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_choice("mechanism", self.mechanism, ("kttc", "kda", "tkda", *UNCONSTRAINED))
        check_choice("priority", self.priority, ("points", "acceptance", "frictionless"))
        check_choice("quota_on", self.quota_on, ("enrolled", "admitted"))
        object.__setattr__(
            self, "averaged", (self.averaged,) if isinstance(self.averaged, str) else tuple(self.averaged)
        )
        if not (0 <= self.quota <= 1 and -1 <= self.more_capacity < math.inf):
            raise InputError("quota and more_capacity must be proportions, such as 0.3.")
        if not (self.prices is None or callable(self.prices) or isinstance(self.prices, Real)):
            raise InputError("prices must be a number, or a function such as ranking.progressive_prices().")
        is_ruled = self.quota or self.more_capacity or self.tie_breaker or self.priority != "points"
        if self.mechanism in UNCONSTRAINED and is_ruled:
            raise InputError(f"mechanism={self.mechanism!r} has no priorities, quotas or capacities. Leave them out.")
        if self.mechanism == "decentralized" and self.prices is not None:
            raise InputError(
                "The chances of an offer were estimated at today's prices. Change prices under a mechanism."
            )
        if self.averaged and (self.mechanism != "demand" or self.prices is not None):
            raise InputError('averaged is for mechanism="demand" at today\'s prices.')


def progressive_prices(free_below: float = 5.5, dearer_above: float = 14.96) -> PriceRule:
    """Return a rule for `Scenario(prices=...)` that makes low prices free and raises high ones.

    Each high price rises by the mean of the low prices that were abolished. The defaults are daily fees of 10 and 20
    euros, less the tax credit in De Groote and Rho (2024).

    Args:
        free_below: Prices below this become zero.
        dearer_above: Prices above this rise.

    Returns:
        A function from an array of prices to an array of new prices.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> rule = ranking.progressive_prices(free_below=5, dearer_above=15)
        >>> rule(np.array([2.0, 4.0, 10.0, 20.0])).tolist()
        [0.0, 0.0, 10.0, 23.0]
    """

    def rule(prices: np.ndarray) -> np.ndarray:
        is_free = prices < free_below
        return np.where(
            is_free, 0.0, prices + (prices > dearer_above) * np.sum(prices[is_free]) / max(is_free.sum(), 1)
        )

    return rule
