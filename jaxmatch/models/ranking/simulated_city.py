"""Simulated nurseries and families, which resemble the descriptive statistics of De Groote and Rho (2024).

The targets are in the paper's Tables 1, 3, 5 and A21.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmatch.models.ranking.clusters import cluster_options

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
STAY = 14  # in periods, of which a year has six

# A place is a complex number of kilometres from the centre. These give the paper's mean distances.
_LANDMARKS = {"to_centre": 0, "to_north": 4.3j, "to_east": 1.8, "to_south": -3.3j, "to_west": -3.0}
_HOMES = {"centre": np.array([-0.4 - 0.2j, -0.9 - 0.7j]), "spread": np.array([2.4, 1.8])}  # by group
_MINUTES, _MINUTES_PER_KM = 7.8, 1.9
_SEATS = 0.43  # seats per family that applies in twenty periods: room for the 68% who got a place in the paper
_TRAITS = {  # the share of the advantaged with each, and of the disadvantaged
    "low_income": (0.024, 0.830),
    "no_dutch": (0.144, 0.507),
    "at_work": (0.966, 0.867),
    "at_university": (0.22, 0.115),  # so that about 13.5% and 5.9% of applications have an employer's priority
    "single_parent": (0.004, 0.338),
    "low_education": (0.039, 0.222),
}
_DAYS = np.array([[0.865, 0.915, 0.841, 0.895, 0.819], [0.945, 0.942, 0.862, 0.924, 0.873]])  # the share needing each
_CLUSTERS = np.array([2, 1, 3, 4])  # our guess at the paper's numbers, from the smallest nurseries to the largest


def _places(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.normal(size=count) + 1j * rng.normal(size=count)


def nurseries(rng: np.random.Generator, count: int, families: int) -> pd.DataFrame:
    """Return a row per nursery. The larger are open for longer, and more often income-based or the university's."""
    size, where = rng.normal(size=count), 2.07 * _places(rng, count)

    def largest(share: float, noise: float) -> np.ndarray:
        return 1 * (np.argsort(np.argsort(-size - noise * rng.normal(size=count))) < share * count)

    seats = np.exp(0.67 * size)
    table = pd.DataFrame(
        {
            "option": np.arange(count),
            "capacity": np.maximum(np.rint(seats / seats.sum() * _SEATS * families), 1).astype(int),
            "income_based": largest(0.773, 1.0),
            "unreported": rng.permutation(np.arange(count) % 2),
            "university": largest(0.136, 4.0),
            "hours": 10.9 + 0.55 * size + 0.75 * rng.normal(size=count),
            **{name: np.abs(where - landmark) for name, landmark in _LANDMARKS.items()},
            "openness": 0.9 * rng.normal(size=count),
            "where": where,
        }
    )
    mix = np.abs(where - _HOMES["centre"][1]) + 1.5 * rng.normal(size=count)  # stands for the children's backgrounds
    return table.assign(cluster=_CLUSTERS[cluster_options(table.assign(mix=mix), ["capacity", "mix"]) - 1])


def families(rng: np.random.Generator, count: int, periods: int) -> pd.DataFrame:
    """Return a row per family. The disadvantaged apply later, and live nearer to the centre."""
    group = rng.permutation(np.arange(count) < 0.266 * count).astype(int)
    table = pd.DataFrame({name: 1 * (rng.random(count) < np.array(x)[group]) for name, x in _TRAITS.items()})
    is_late = rng.random(count) < np.array([0.25, 0.6])[group]
    days = 1 * (rng.random((count, 5)) < _DAYS[group])
    days[days.sum(axis=1) == 0] = 1
    period, stay = rng.integers(periods, size=count), rng.integers(STAY - 4, STAY + 5, count)
    return table.assign(
        chooser=np.arange(count),
        disadvantaged=group,
        weeks=np.where(is_late, rng.uniform(2, 36, count), rng.uniform(36, 56, count)),
        period=period,
        leaves=period + stay,
        **dict(zip(WEEKDAYS, days.T, strict=True)),
        days_of_care=stay * 52 / 6 * days.sum(axis=1),
        home=_HOMES["centre"][group] + _HOMES["spread"][group] * _places(rng, count),
    )


def pairs(rng: np.random.Generator, families: pd.DataFrame, nurseries: pd.DataFrame, periods: int) -> pd.DataFrame:
    """Return a row per family and nursery."""
    table = families.merge(nurseries, how="cross")
    count, (period, option) = len(table), table[["period", "option"]].to_numpy().T
    distance = np.abs(table["home"] - table["where"]).to_numpy()
    by_period = rng.normal(size=(3, periods, len(nurseries)))[:, period, option]
    appeal = np.log(table["capacity"].to_numpy()) - distance + rng.gumbel(size=count)
    elder = appeal.reshape(len(families), -1).argmax(axis=1)
    district = [
        (np.abs(z) > 1.5) * (1 + np.floor(np.angle(z) / (np.pi / 2)) % 4) for z in (table["home"], table["where"])
    ]
    table = table.drop(columns=["home", "where"]).assign(
        travel=_MINUTES + _MINUTES_PER_KM * distance,
        bus=np.maximum(2.45 + 0.5 * rng.normal(size=count), 1),
        enrolled=np.rint(table["capacity"] * (1.1 + 0.12 * by_period[0]).clip(0)),
        share_shock=0.05 * by_period[1],
        spare=0.2 * by_period[2] + 0.003 * (table["weeks"] - 36) + 0.1 * rng.normal(size=count),
        sibling=1 * (option == np.where(rng.random(len(families)) < 0.1, elder, -1)[table["chooser"]]),
        employer=table["university"] * table["at_university"],
    )
    is_local = np.where(table["university"], table["employer"], district[0] == district[1])
    return table.assign(points=4 * table["sibling"] + table["at_work"] + is_local)
