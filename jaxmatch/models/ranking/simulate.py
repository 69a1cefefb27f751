"""Simulated day care at the size and estimates of De Groote and Rho (2024)."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxmatch.errors import InputError
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.ranking.acceptance import Acceptance
from jaxmatch.models.ranking.kernels import induction
from jaxmatch.models.ranking.prices import MissingPrices
from jaxmatch.numerics.axes import matching_labels

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
GROUPS = ("advantaged", "disadvantaged")
_ATTRIBUTES = ("travel", "bus", "enrolled", "share_disadvantaged", "sibling", "employer", "fee", "weeks")
_ACCEPTING = ("spare", "travel", "sibling", "employer", "no_dutch", "share_disadvantaged")
_FEES = (5.0, 16.0, 23.0)
_MOST_PERIODS = 100_000

SIMULATED_FORMULA = " + ".join(["C(option)", *_ATTRIBUTES, "travel:no_dutch", "travel:low_income"])
SIMULATED_OPTIONS: Mapping[str, Any] = MappingProxyType(
    {
        "outside": True,
        "slots": 5,
        "types": 2,
        "varying": "travel + to_centre",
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

# By group, from Tables 2, 3, 7, A14, A19 and A20. Type 1 minds travel most. Coefficients follow the formulas' order.
_ESTIMATES: dict[str, Any] = {
    "traits": [[0.024, 0.144, 0.966, 0.135], [0.830, 0.507, 0.867, 0.059]],  # low income, no Dutch, at work, employer
    "beta": [
        [-6.788, -6.370, 0.033, 16.194, 34.341, 32.152, 2.131, 0.269, 0.300, 0.959],
        [-4.207, -5.437, 0.012, 18.864, 16.602, 19.491, 1.459, 0.225, 0.103, 0.674],
    ],
    "shift": [[4.185, -2.0], [2.697, -3.0]],  # the distance from the centre stands for the paper's five distances
    "type_share": [[0.585, 0.415], [0.487, 0.513]],
    "scale": [12.731, 7.580],
    "cost": [44.872, 26.406],
    "strategic": [0.069, 0.103],
    "acceptance": [
        [-2.75, -1.257, -1.562, -1.696, -1.811, 1.068, -0.022, 1.498, 0.929, -0.340, 0.824],
        [-3.00, -0.764, -1.025, -1.263, -1.143, 1.020, -0.020, 1.773, 1.027, -0.270, 0.298],
    ],
    "cuts": [[-1.1, 0.4], [-0.7, 0.6]],
}
_SHAPE, _ODDS_OF_LISTING, _STAY = float(np.exp(-0.270)), 3.2, 14  # a stay is in periods, of which a year has six


@jax.jit
def _strategic_lists(utility: Array, acceptance: Array, cost: Array, shocks: Array) -> Array:
    def one(item: tuple[Array, ...]) -> Array:
        utility, acceptance, cost, shocks = item
        (slots, options), chosen = acceptance.shape, jnp.full(len(acceptance), -1)
        solved = induction.solve(utility, acceptance, jnp.ones(options, bool), cost)
        for slot in range(slots):
            later = induction.later_values(solved, chosen, options, cost)[slot]
            is_listed = (chosen[:, None] == jnp.arange(options)[None]).any(axis=0)
            values = jnp.where(is_listed, -jnp.inf, later + acceptance[slot] * (utility - later))
            best = jnp.argmax(jnp.append(0.0, values) + shocks[slot]) - 1
            chosen = chosen.at[slot].set(best if slot == 0 else jnp.where(chosen[slot - 1] < 0, -1, best))
        return chosen

    return lax.map(one, (utility, acceptance, cost, shocks))


@matching_labels(utility="NJ", acceptance="RJ", cost="N", scale="N", strategic="N")
def simulate_lists(
    utility: Any, acceptance: Any, cost: Any, scale: Any = 1.0, *, strategic: Any = True, seed: int = 0
) -> np.ndarray:
    """(choosers, slots): the options listed, and -1 from the outside option on. The strategic solve exactly.

    A Series is matched by label to the rows of a DataFrame of utilities.

    Args:
        utility: (choosers, J).
        acceptance: (choosers, slots, J).
        cost: One number or one for each chooser, like the next two.
        scale: Of the shocks.
        strategic: Whether a chooser is.
        seed: For the shocks.
    """
    utility, acceptance = np.asarray(utility, dtype=float), np.asarray(acceptance, dtype=float)
    if (
        acceptance.ndim != 3
        or acceptance.shape[::2] != utility.shape
        or not np.all((acceptance >= 0) & (acceptance <= 1))
    ):
        raise InputError(
            "utility must be (choosers, J), and acceptance hold probabilities of shape (choosers, slots, J)."
        )
    count, slots, options = acceptance.shape
    if any(np.shape(x) not in ((), (1,), (count,)) for x in (cost, scale, strategic)):
        raise InputError(f"cost, scale and strategic must each be one value, or one for each of {count:,} choosers.")
    cost, scale, strategic = (np.broadcast_to(x, count) for x in (cost, scale, strategic))
    shocks, chosen = np.random.default_rng(seed).gumbel(size=(count, slots, options + 1)), np.full((count, slots), -1)
    values, at = np.pad(utility / scale[:, None], [(0, 0), (1, 0)]), np.flatnonzero(strategic)
    if at.size:
        found = _strategic_lists(values[at, 1:], acceptance[at], (cost / scale)[at], shocks[at])
    for slot in range(slots):
        best = np.argmax(values + shocks[:, slot], axis=1)
        chosen[:, slot] = best - 1
        values[best > 0, best[best > 0]], values[best == 0, 1:] = -np.inf, -np.inf
    if at.size:
        chosen[at] = found
    return chosen


def _nurseries(rng: np.random.Generator, count: int, families: int) -> pd.DataFrame:
    size, where = np.exp(0.6 * rng.normal(size=count)), 2.1 * (rng.normal(size=count) + 1j * rng.normal(size=count))
    by_size = np.argsort(np.argsort(size + 0.4 * rng.normal(size=count))) / count
    return pd.DataFrame(
        {
            "option": np.arange(count),
            "capacity": np.maximum(np.rint(size / size.sum() * 0.4 * families), 1).astype(int),
            "income_based": (by_size >= 0.22).astype(int),
            "unreported": rng.permutation(np.arange(count) % 2),
            "university": rng.permutation(np.arange(count) % 7 == 0).astype(int),
            "to_centre": np.abs(where),
            "where": where,
        }
    )


def _families(rng: np.random.Generator, count: int, periods: int) -> pd.DataFrame:
    group = rng.permutation(np.arange(count) < 0.266 * count).astype(int)
    traits = (rng.random((count, 4)) < np.array(_ESTIMATES["traits"])[group]).astype(int)
    table = pd.DataFrame(traits, columns=["low_income", "no_dutch", "at_work", "at_university"])
    weeks = np.where(
        rng.random(count) < np.array([0.25, 0.6])[group], rng.uniform(2, 36, count), rng.uniform(36, 56, count)
    )
    days = (rng.random((count, 5)) < [0.9, 0.92, 0.85, 0.9, 0.83]).astype(int)
    days[days.sum(axis=1) == 0] = 1
    period, stay = rng.integers(periods, size=count), rng.integers(_STAY - 4, _STAY + 5, count)
    where = (2.3 - 0.8 * group) * (rng.normal(size=count) + 1j * rng.normal(size=count)) - 0.8 * group
    columns = {
        "chooser": np.arange(count),
        "disadvantaged": group,
        "weeks": weeks,
        "period": period,
        "leaves": period + stay,
    }
    return table.assign(
        **columns, **dict(zip(WEEKDAYS, days.T, strict=True)), days_of_care=stay * 52 / 6 * days.sum(axis=1), home=where
    )


def _pairs(rng: np.random.Generator, families: pd.DataFrame, nurseries: pd.DataFrame, periods: int) -> pd.DataFrame:
    table = families.merge(nurseries, how="cross")
    count, (period, option) = len(table), table[["period", "option"]].to_numpy().T
    distance, by_period = (
        np.abs(table["home"] - table["where"]),
        rng.normal(size=(3, periods, len(nurseries)))[:, period, option],
    )
    closeness = np.exp(-distance.to_numpy().reshape(len(families), -1))
    elder = np.argmax(np.log(closeness) + rng.gumbel(size=closeness.shape), axis=1)
    district = [
        (np.abs(z) > 1.5) * (1 + np.floor(np.angle(z) / (np.pi / 2)) % 4) for z in (table["home"], table["where"])
    ]
    table = table.drop(columns=["home", "where"]).assign(
        travel=5 + 2.7 * distance,
        bus=np.maximum(2.4 + 0.5 * rng.normal(size=count), 1),
        enrolled=np.rint(table["capacity"] * (1.1 + 0.12 * by_period[0]).clip(0)),
        share_disadvantaged=(0.36 - 0.04 * table["to_centre"] + 0.08 * by_period[1]).clip(0, 1),
        spare=0.2 * by_period[2] + 0.003 * (table["weeks"] - 36) + 0.1 * rng.normal(size=count),
        sibling=1 * (option == np.where(rng.random(len(families)) < 0.1, elder, -1)[table["chooser"]]),
        employer=table["university"] * table["at_university"],
    )
    is_local = np.where(table["university"], table["employer"], district[0] == district[1])
    return table.assign(points=4 * table["sibling"] + table["at_work"] + is_local)


def _group(rng: np.random.Generator, table: pd.DataFrame, g: int, quality: np.ndarray) -> tuple[pd.DataFrame, Any]:
    """A group's fees, lists and offers, and its true parameters."""
    own = {name: np.array(values[g]) for name, values in _ESTIMATES.items()}
    shape, scale = (len(table) // len(quality), len(quality)), own["scale"]
    x = {name: column.to_numpy(float).reshape(shape) for name, column in table.items()}
    traits, errors = np.column_stack([x["low_income"][:, 0], x["no_dutch"][:, 0]]), rng.normal(size=(2, shape[0]))
    prices = {
        "beta": np.array([-1.5, -0.3]),
        "cuts": own["cuts"],
        "selection": np.array([0.9, 0.2, 0.0, -2.6]),
        "correlation": np.array(0.3),
    }
    first_choice = {"beta": np.array([-0.3, 0.0])}
    weights = np.exp(-0.3 * x["travel"])
    regressors = np.column_stack(
        [np.ones(shape[0]), traits, np.sum(weights * x["unreported"], axis=1) / weights.sum(axis=1)]
    )
    is_seen = regressors @ prices["selection"] + 0.3 * errors[0] + np.sqrt(1 - 0.3**2) * errors[1] > 0
    x["fee"] = np.array(_FEES)[np.searchsorted(own["cuts"], traits @ prices["beta"] + errors[0])][:, None] + np.zeros(
        shape
    )

    effects = scale * (quality + 0.3 * rng.normal(size=len(quality))) + 10 * x["income_based"][0]
    columns = [*(x[name] for name in _ATTRIBUTES), x["travel"] * x["no_dutch"], x["travel"] * x["low_income"]]
    first = (
        np.stack(columns, axis=2) @ own["beta"]
        + effects
        - x["income_based"] * (x["fee"] - 0.45 * np.minimum(x["fee"], 11.2))
    )
    utility = np.stack([first, first + np.stack([x["travel"], x["to_centre"]], axis=2) @ own["shift"]])
    levels = scale * (_ODDS_OF_LISTING - np.median(np.logaddexp.reduce(utility / scale, axis=2), axis=1))
    kind = (rng.random(shape[0]) < own["type_share"][1]).astype(int)
    utility = (utility + levels[:, None, None])[kind, np.arange(shape[0])]

    index = own["acceptance"][0] + np.stack([x[name] for name in _ACCEPTING], axis=2) @ own["acceptance"][5:]
    rates = np.exp(index[:, None] + np.r_[0, own["acceptance"][1:5]][None, :, None])
    slope, weeks = -0.02, x["weeks"][:, 0]
    level = np.log(own["strategic"] / (1 - own["strategic"])) - slope * weeks.mean()
    is_strategic = rng.logistic(size=shape[0]) < level + slope * weeks
    chances = -np.expm1(-rates * weeks[:, None, None] ** _SHAPE)
    chosen = simulate_lists(utility, chances, own["cost"], scale, strategic=is_strategic, seed=int(rng.integers(2**31)))

    (who, slot), outcomes = np.nonzero(chosen >= 0), np.full((3, *shape), np.nan)
    wait = (rng.exponential(size=len(who)) / rates[who, slot, chosen[who, slot]]) ** (1 / _SHAPE)
    outcomes[:, who, chosen[who, slot]] = slot + 1, np.minimum(wait, weeks[who]), wait < weeks[who]
    added = dict(zip(("rank", "waited", "offered"), outcomes.reshape(3, -1), strict=True))
    truth = {
        "beta": np.r_[levels[0] + effects[0], effects[1:] - effects[0], own["beta"]],
        "shift": np.r_[levels[1] - levels[0], own["shift"]][:, None],
        **{name: own[name] for name in ("type_share", "scale", "cost")},
        "strategic": np.array([level, level, slope]),
        "acceptance": {"beta": own["acceptance"], "shape": np.array(_SHAPE)},
        "first_choice": first_choice,
        "prices": prices,
    }
    return table.assign(fee=np.where(is_seen[:, None], x["fee"], np.nan).ravel(), **added), truth


def simulate(
    seed: int = 0, *, families: int = 4922, nurseries: int = 45, periods: int = 20
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, dict[str, Any]]]:
    """A table with a row per family and nursery, one of the children enrolled at the start, and the true parameters.

    As in the paper, `"advantaged"` and `"disadvantaged"` families each have their own parameters. They are for
    `RankedChoice(a group's rows, SIMULATED_FORMULA, **SIMULATED_OPTIONS)`. The nurseries' effects are drawn, and the
    intercepts are set so that most lists are full.
    """
    check_size("families", families, MOST_ROWS, 8)
    check_size("nurseries", nurseries, MOST_ROWS, 5)
    check_size("periods", periods, _MOST_PERIODS)
    check_size("families times nurseries", int(families) * int(nurseries), MOST_ROWS)
    induction.check_work(nurseries, SIMULATED_OPTIONS["slots"], "Simulate fewer nurseries.")
    rng = np.random.default_rng(seed)
    places = _nurseries(rng, nurseries, families * 20 // periods)
    table = _pairs(rng, _families(rng, families, periods), places, periods)
    quality = 0.5 * np.log(places["capacity"].to_numpy()) + 0.3 * rng.normal(size=nurseries)
    parts = [_group(rng, table[table["disadvantaged"] == g], g, quality) for g in (0, 1)]
    earlier = _families(rng, places["capacity"].sum(), 1)[["disadvantaged", *WEEKDAYS]]
    earlier = earlier.assign(
        option=places["option"].repeat(places["capacity"]).to_numpy(), leaves=rng.integers(_STAY, size=len(earlier))
    )
    return (
        pd.concat([part for part, _ in parts]).sort_index(),
        earlier,
        dict(zip(GROUPS, (truth for _, truth in parts), strict=True)),
    )
