"""The policies of De Groote and Rho (2024), section 7."""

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
    """A way of allocating seats. Quotas, capacity and prices change only at income-based nurseries.

    Attributes:
        mechanism: `"kttc"`, `"kda"` or `"tkda"`, on true and complete lists. `"decentralized"` draws lists and offers
            as estimated, and `"demand"` gives every family its first choice. Those two ignore capacity and feedback.
        priority: `"points"`; `"acceptance"`, the probability of an offer at the rank listed; or `"frictionless"`, that
            at the first rank and the mean time of applying.
        tie_breaker: A column in which higher is better, or lower after a minus sign, such as `"-travel"`. A lottery
            breaks the ties that remain.
        quota: The group comes first wherever its share was below this in the period before.
        quota_on: Whose share that is: of all the children `"enrolled"` in that period, or of those `"admitted"` in it.
            A nursery with no such children is below any quota.
        more_capacity: A proportional rise, such as 0.09.
        prices: One price for all, such as 0; or a function from the families' prices to new ones.
        averaged: For `"demand"`: columns whose part of each nursery's utility is replaced by its mean over families.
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
    """Low prices become zero, and high ones rise by their mean. The defaults are 10 and 20 euros, after tax."""

    def rule(prices: np.ndarray) -> np.ndarray:
        is_free = prices < free_below
        return np.where(
            is_free, 0.0, prices + (prices > dearer_above) * np.sum(prices[is_free]) / max(is_free.sum(), 1)
        )

    return rule
