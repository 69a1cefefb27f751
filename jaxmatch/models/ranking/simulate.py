"""Simulated day care at the size and estimates of De Groote and Rho (2024)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.ranking import simulated_city
from jaxmatch.models.ranking.acceptance import Acceptance
from jaxmatch.models.ranking.kernels import induction
from jaxmatch.models.ranking.paper_estimates import ESTIMATES, SHAPE, nursery_effects, with_indices
from jaxmatch.models.ranking.prices import MissingPrices
from jaxmatch.models.ranking.simulated_city import STAY, WEEKDAYS
from jaxmatch.models.ranking.simulated_lists import simulate_lists

GROUPS = ("advantaged", "disadvantaged")
_ATTRIBUTES = ("travel", "bus", "enrolled", "share_disadvantaged", "sibling", "employer", "fee", "weeks", "trait_taste")
_ACCEPTING = ("spare", "travel", "sibling", "employer", "no_dutch", "share_disadvantaged", "openness")
_FEES = (5.0, 16.0, 23.0)
_MOST_PERIODS = 100_000

SIMULATED_FORMULA = " + ".join(["C(option)", *_ATTRIBUTES, "travel:no_dutch", "travel:low_income"])
SIMULATED_OPTIONS: Mapping[str, Any] = MappingProxyType(
    {
        "outside": True,
        "slots": 5,
        "types": 2,
        "varying": "travel + type_taste",
        "price": "I(income_based * (fee - 0.45 * np.minimum(fee, 11.2)))",  # after the tax credit
        "missing_prices": MissingPrices(
            "fee",
            _FEES,
            "low_income + no_dutch",
            selection="low_income + no_dutch",
            unreported="unreported",
            first_choice="travel + unreported",
        ),
        "strategic": "weeks",
        "acceptance": Acceptance(" + ".join(["C(rank)", *_ACCEPTING]), time="waited", horizon="weeks"),
    }
)

# Values that the paper does not report. They are set to match its statistics of ranked nurseries and of matches
# (its Tables 5 and 6), and the segregation in its data.
_STRATEGIC_SLOPE, _FIRST_CHOICE = -0.02, (-0.3, 0.0)
_PRICES: dict[str, Any] = {"beta": [-1.5, -0.3], "cuts": None, "selection": [0.9, 0.2, 0.0, -2.6], "correlation": 0.3}
_QUALITY = {"size": 0.5, "common": 0.3, "by_group": 0.25}  # in units of the shocks' scale
_INCOME_BASED = 22.0  # what an income-based nursery is worth, in euros a day


@dataclass(frozen=True, eq=False)
class _Group:
    """One group's families. Arrays have a row per family and a column per nursery."""

    table: pd.DataFrame
    x: dict[str, np.ndarray]  # the table's columns, with no fee missing
    is_seen: np.ndarray  # whether each family's fee is observed
    effects: np.ndarray  # the nurseries' fixed effects
    own: dict[str, np.ndarray]  # the paper's estimates

    @classmethod
    def of(cls, rng: np.random.Generator, table: pd.DataFrame, g: int, quality: np.ndarray) -> _Group:
        own, table = {name: np.array(values[g]) for name, values in ESTIMATES.items()}, with_indices(table, g)
        x = {name: column.to_numpy(float).reshape(-1, len(quality)) for name, column in table.items()}
        traits = np.column_stack([x["low_income"][:, 0], x["no_dutch"][:, 0]])
        errors, weights = rng.normal(size=(2, len(traits))), np.exp(_FIRST_CHOICE[0] * x["travel"])
        unreported = np.sum(weights * x["unreported"], axis=1) / weights.sum(axis=1)
        rho, regressors = _PRICES["correlation"], np.column_stack([np.ones(len(traits)), traits, unreported])
        is_seen = regressors @ _PRICES["selection"] + rho * errors[0] + np.sqrt(1 - rho**2) * errors[1] > 0
        fee = np.array(_FEES)[np.searchsorted(own["cuts"], traits @ _PRICES["beta"] + errors[0])]
        effects = own["scale"] * (quality + _QUALITY["by_group"] * rng.normal(size=len(quality)))
        effects += nursery_effects(table.head(len(quality)), g) + _INCOME_BASED * x["income_based"][0]
        return cls(table, x | {"fee": fee[:, None] + 0 * weights}, is_seen, effects, own)

    def with_shares(self, shares: np.ndarray) -> _Group:
        """Return the group with each nursery's share of the disadvantaged set to `shares`, plus each period's shock."""
        return replace(self, x=self.x | {"share_disadvantaged": (shares + self.x["share_shock"]).clip(0, 1)})

    def utility(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each type's utilities, and their intercepts, which are set so that most lists are full."""
        x, scale = self.x, self.own["scale"]
        columns = [*(x[name] for name in _ATTRIBUTES), x["travel"] * x["no_dutch"], x["travel"] * x["low_income"]]
        price = x["income_based"] * (x["fee"] - 0.45 * np.minimum(x["fee"], 11.2))
        first = np.tensordot(self.own["beta"], columns, 1) + self.effects - price
        found = np.stack([first, first + np.tensordot(self.own["shift"], [x["travel"], x["type_taste"]], 1)])
        levels = scale * (
            self.own["log_odds_of_listing"] - np.median(np.logaddexp.reduce(found / scale, axis=2), axis=1)
        )
        return found + levels[:, None, None], levels

    def rates(self) -> np.ndarray:
        """Return the hazard of an offer, with an axis of ranks before that of nurseries."""
        beta = self.own["acceptance"]
        index = beta[0] + np.tensordot(beta[5:], [self.x[name] for name in _ACCEPTING], 1)
        return np.exp(index[:, None] + np.r_[0, beta[1:5]][:, None])

    def chances(self) -> np.ndarray:
        return -np.expm1(-self.rates() * self.x["weeks"][:, None] ** SHAPE)

    def expected_offers(self) -> np.ndarray:
        """Return how many families each nursery can expect both to rank it first and to get its offer."""
        odds = np.exp(self.utility()[0] / self.own["scale"])
        first = np.tensordot(self.own["type_share"], odds / (1 + odds.sum(axis=2, keepdims=True)), 1)
        return np.sum(first * self.chances()[:, 0], axis=0)

    def listed(self, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the table with lists and offers, and the true parameters."""
        own, weeks, (utility, levels) = self.own, self.x["weeks"][:, 0], self.utility()
        utility = np.where(rng.random((len(weeks), 1)) < own["type_share"][0], *utility)
        level = np.log(own["strategic"] / (1 - own["strategic"])) - _STRATEGIC_SLOPE * weeks.mean()
        is_strategic = rng.logistic(size=len(weeks)) < level + _STRATEGIC_SLOPE * weeks
        drawn: dict[str, Any] = {"strategic": is_strategic, "seed": int(rng.integers(2**31))}
        chosen = simulate_lists(utility, self.chances(), own["cost"], own["scale"], **drawn)
        (who, slot), outcomes = np.nonzero(chosen >= 0), np.full((3, *utility.shape), np.nan)
        wait = (rng.exponential(size=len(who)) / self.rates()[who, slot, chosen[who, slot]]) ** (1 / SHAPE)
        outcomes[:, who, chosen[who, slot]] = slot + 1, np.minimum(wait, weeks[who]), wait < weeks[who]
        table = self.table.drop(columns="share_shock").assign(
            share_disadvantaged=self.x["share_disadvantaged"].ravel(),
            fee=np.where(self.is_seen[:, None], self.x["fee"], np.nan).ravel(),
            **dict(zip(("rank", "waited", "offered"), outcomes.reshape(3, -1), strict=True)),
        )
        return table, {
            "beta": np.r_[levels[0] + self.effects[0], self.effects[1:] - self.effects[0], own["beta"]],
            "shift": np.r_[levels[1] - levels[0], own["shift"]][:, None],
            **{name: own[name] for name in ("type_share", "scale", "cost")},
            "strategic": np.array([level, level, _STRATEGIC_SLOPE]),
            "acceptance": {"beta": own["acceptance"], "shape": np.array(SHAPE)},
            "first_choice": {"beta": np.array(_FIRST_CHOICE)},
            "prices": {name: np.array(own["cuts"] if x is None else x) for name, x in _PRICES.items()},
        }


def _with_settled_shares(groups: list[_Group]) -> tuple[list[_Group], np.ndarray]:
    """Return the groups, and nurseries' shares of the disadvantaged that the groups' own choices roughly reproduce."""
    shares = np.full(len(groups[0].effects), 0.2)
    for _ in range(3):
        others, own = (group.with_shares(shares).expected_offers() for group in groups)
        shares = own / (own + others)
    return [group.with_shares(shares) for group in groups], shares


def simulate(
    seed: int = 0, *, families: int = 4922, nurseries: int = 45, periods: int = 20
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, dict[str, Any]]]:
    """Simulate a city's day-care applications, at the estimates of De Groote and Rho (2024) and by default their size.

    As in the paper, advantaged and disadvantaged families each have their own parameters. The true model of a group is
    `RankedChoice(the group's rows, SIMULATED_FORMULA, **SIMULATED_OPTIONS)`. Its intercepts are set so that most lists
    are full.

    Tastes for a nursery's opening hours, its five distances and its cluster are the paper's. A small city could not
    identify so many coefficients, so the table also has three indices in which they are already summed: `trait_taste`,
    `type_taste` and, for offers, `openness`. The formulas read those indices, whose true coefficients are one.

    Args:
        seed: The seed of the random draws.
        families: The number of families who apply.
        nurseries: The number of nurseries.
        periods: The number of enrolment periods over which the families are spread. A year has six.

    Returns:
        A table with a row per family and nursery; a table of the children enrolled at the start, for `City`; and the
        true parameters, in a dict with the keys `"advantaged"` and `"disadvantaged"`.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> print(table[["chooser", "option", "rank", "travel"]].head(6).round(1).to_string(index=False))
         chooser  option  rank  travel
               0       0   NaN    15.6
               0       1   2.0    10.4
               0       2   NaN    12.8
               0       3   NaN    14.3
               0       4   NaN    11.8
               0       5   1.0     9.5
        >>> float(truth["advantaged"]["scale"])
        12.731
    """
    check_size("families", families, MOST_ROWS, 8)
    check_size("nurseries", nurseries, MOST_ROWS, 5)
    check_size("periods", periods, _MOST_PERIODS)
    check_size("families times nurseries", int(families) * int(nurseries), MOST_ROWS)
    induction.check_work(nurseries, SIMULATED_OPTIONS["slots"], "Simulate fewer nurseries.")
    rng = np.random.default_rng(seed)
    places = simulated_city.nurseries(rng, nurseries, families * 20 // periods)
    table = simulated_city.pairs(rng, simulated_city.families(rng, families, periods), places, periods)
    quality = _QUALITY["size"] * np.log(places["capacity"].to_numpy()) + _QUALITY["common"] * rng.normal(size=nurseries)
    groups, shares = _with_settled_shares(
        [_Group.of(rng, table[table["disadvantaged"] == g], g, quality) for g in (0, 1)]
    )
    parts, seats = [group.listed(rng) for group in groups], np.repeat(np.arange(nurseries), places["capacity"])
    earlier = simulated_city.families(rng, len(seats), 1)[["disadvantaged", *WEEKDAYS]]
    is_disadvantaged = rng.random(len(seats)) < shares[seats]
    earlier = earlier.assign(
        disadvantaged=1 * is_disadvantaged, option=seats, leaves=rng.integers(STAY, size=len(seats))
    )
    return (
        pd.concat([part for part, _ in parts]).sort_index(),
        earlier,
        dict(zip(GROUPS, (truth for _, truth in parts), strict=True)),
    )
