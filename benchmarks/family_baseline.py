"""The family model as its paper computes it, in NumPy: value iteration, and 5,000 simulated paths a family."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri

DISCOUNT, END, SMOOTHING, DAMPING = 0.05, 0.06, 0.25, 0.2
QUALITY, THETA = np.arange(1.0, 11), ndtri(np.arange(0.1, 1, 0.2))


class Solved(NamedTuple):
    """Values are (parent, family, quality, marriage level), while parents invest."""

    married: np.ndarray
    divorced: np.ndarray
    married_rise: np.ndarray
    divorced_rise: np.ndarray
    stay: np.ndarray  # (phase, family, quality, marriage level)


def investment(values: np.ndarray, incomes: np.ndarray, weight: float, efficiency: Any, curvature: float) -> Any:
    """The total is the largest of those that the father, the mother, or both as payers would choose."""
    gain = np.maximum(np.diff(values, axis=2, append=values[:, :, -1:]), 1e-12)
    price = weight / (efficiency * curvature * gain)
    prices, means = (np.concatenate([x, x.sum(axis=0, keepdims=True)]) for x in (price, incomes))
    log_total = np.minimum(np.log(means), np.log(means / prices) / (1 - curvature))
    for _ in range(8):
        spent, kept = np.exp(log_total), prices * np.exp((1 - curvature) * log_total)
        log_total -= (spent + kept - means) / (spent + (1 - curvature) * kept)
    total = np.exp(log_total.max(axis=0))
    rise = efficiency * total**curvature * (QUALITY < 10)[:, None]
    return np.minimum(incomes, price * total ** (1 - curvature)), rise


def iterate(update: Any, values: np.ndarray, tolerance: float) -> np.ndarray:
    for _ in range(3000):
        move = update(values) - values
        values = values + DAMPING * move
        if np.abs(move).max() < tolerance:
            break
    return values


def solve(primitives: Any, incomes: Any, cost: Any, support: Any, custody: float, tolerance: float = 1e-6) -> Solved:
    weight, productivity, curvature, setback, shock = primitives
    incomes, cost = incomes[:, :, None, None], cost[:, None, None]
    after = incomes + support[:, None, None] * incomes[0] * np.array([-1, 1])[:, None, None, None]
    child, falls = (1 - weight) * np.log(QUALITY)[:, None], setback * (QUALITY > 1)[:, None]
    up, down = shock * (THETA[-1] > THETA), shock * (THETA[0] < THETA)
    alone = child * np.array([custody, 1 - custody])[:, None, None, None] - cost
    apart_over = (weight * np.log(after) + alone) / DISCOUNT

    def stay(married: np.ndarray, divorced: np.ndarray) -> np.ndarray:
        return expit((married - divorced) / SMOOTHING).prod(axis=0)

    def reached(married: np.ndarray, divorced: np.ndarray) -> np.ndarray:
        return divorced + stay(married, divorced) * (married - divorced)

    def shocks(values: np.ndarray) -> np.ndarray:
        return up * np.roll(values, -1, 3) + down * np.roll(values, 1, 3)

    def divorced_update(values: np.ndarray) -> np.ndarray:
        kept, rise = investment(values, after, weight, productivity / 2, curvature)
        later = rise * np.roll(values, -1, 2) + falls * np.roll(values, 1, 2) + END * apart_over
        return (weight * np.log(kept) + alone + later) / (DISCOUNT + rise + falls + END)

    def over_update(values: np.ndarray) -> np.ndarray:
        return (weight * np.log(incomes) + child + THETA + shocks(reached(values, apart_over))) / (DISCOUNT + up + down)

    def married_update(values: np.ndarray) -> np.ndarray:
        kept, rise = investment(values, incomes, weight, productivity * ndtr(THETA), curvature)
        arrival = reached(values, apart)
        later = rise * np.roll(values, -1, 2) + falls * np.roll(arrival, 1, 2) + shocks(arrival) + END * ended
        return (weight * np.log(kept) + child + THETA + later) / (DISCOUNT + rise + falls + END + up + down)

    apart = iterate(divorced_update, apart_over, tolerance)
    over = iterate(over_update, apart_over + 0 * THETA, tolerance)
    ended = reached(over, apart_over)
    married = iterate(married_update, over, tolerance)
    rise = investment(married, incomes, weight, productivity * ndtr(THETA), curvature)[1]
    apart_rise = investment(apart, after, weight, productivity / 2, curvature)[1]
    return Solved(married, apart, rise, apart_rise[..., 0], np.stack([stay(married, apart), stay(over, apart_over)]))


def initial(levels: np.ndarray, mean: np.ndarray, spread: float) -> np.ndarray:
    """(families, levels), by the paper's equations 14 and 15."""
    below = ndtr((levels - mean[:, None]) / spread)
    return np.diff((below[:, 1:] + below[:, :-1]) / 2, prepend=0, append=1)


def features(x: np.ndarray, families: dict[str, np.ndarray], paths: int = 5000, seed: int = 0) -> np.ndarray:
    """(families, 7): the simulated means behind Table 4, with the paths spread evenly over starts and types of cost."""
    count, rng = len(families["support"]), np.random.default_rng(seed)
    twice = {name: np.concatenate([value] * 2, axis=-1) for name, value in families.items()}
    solved = solve(x[:5], twice["incomes"], np.repeat([0, x[5]], count), twice["support"], 0.2)
    own, k, m, _ = np.indices((2 * count, 10, 5, paths // 100)).reshape(4, -1)
    high = expit(x[15] * families["catholic"])
    weight = initial(QUALITY, x[6:12] @ twice["design"], x[12])[own, k] * np.r_[1 - high, high][own] * 100 / paths
    weight *= initial(THETA, x[13] + x[14] * twice["catholic"], 1.0)[own, m]
    phase, divorced, seen = np.zeros_like(k), rng.random(len(k)) > solved.stay[0, own, k, m], []
    for span in twice["spans"]:
        live, left = np.arange(len(k)), span[own]
        while len(live):
            at, early, married = (own[live], k[live], m[live]), phase[live] == 0, ~divorced[live]
            rise = np.where(married, solved.married_rise[at], solved.divorced_rise[at[:2]]) * early
            rates = [
                rise,
                x[3] * early * (at[1] > 0),
                x[4] * married * (at[2] < 4),
                x[4] * married * (at[2] > 0),
                END * early,
            ]
            bounds = np.cumsum(rates, axis=0)
            left = left - rng.exponential(size=len(live)) / (bounds[-1] + 1e-300)
            event = (bounds[:-1] < rng.random(len(live)) * bounds[-1]).sum(axis=0)[left > 0]
            live, left = live[left > 0], left[left > 0]
            k[live] += (event == 0).astype(int) - (event == 1)
            m[live] += (event == 2).astype(int) - (event == 3)
            phase[live] += event == 4
            divorced[live] |= (event > 0) & (
                rng.random(len(live)) > solved.stay[phase[live], own[live], k[live], m[live]]
            )
        seen.append((10.0 * k + 5, divorced.copy()))
    (score, before), (later, after) = seen
    change = later - score
    found = [
        before,
        score * ~before,
        score * before,
        score**2,
        change * before,
        change * ~after,
        change * (after & ~before),
    ]
    return np.column_stack([np.bincount(own % count, weight * value) for value in found])


def arrays(table: Any, tests: Any) -> dict[str, np.ndarray]:
    """From the tables of `family.simulate`, with families last."""
    traits = table[["afqt", "mother_age", "mother_education", "father_age", "father_education"]]
    ages = tests.groupby("family")["age"].agg(["first", "last"]).to_numpy().T
    return {
        "incomes": table[["father_income", "mother_income"]].to_numpy().T / 2500,
        "support": table["support"].to_numpy(),
        "catholic": table["catholic"].to_numpy(),
        "design": np.vstack([np.ones(len(table)), ((traits - traits.mean()) / traits.std()).to_numpy().T]),
        "spans": np.diff(ages, axis=0, prepend=0),
    }
