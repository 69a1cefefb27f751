"""The summary statistics of simulated placements, beside those of Robinson-Cortés (2019).

python benchmarks/placement_summary.py
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.models import placement

SEEDS = range(100, 112)
PAPER = {"markets": 1467, "placements": 2358, "pairs": 8900}
PAPER |= {"disruption": 0.509, "exit": 0.424, "emancipation": 0.052, "censored": 0.015}
PAPER |= {"mean miles": 18.1, "median miles": 8.0, "sd of miles": 23.8, "mean age": 8.7, "mean days of waiting": 0.93}
outcome_moments = jax.jit(jax.vmap(placement.outcome_moments, (0, None, None, 0)))


def unselected_disruption(placed: pd.DataFrame, truth: Any, seed: int) -> float:
    """Return the expected share of disruption if the same placements had new frailties, which nobody selected."""
    kinds, age = np.eye(4)[placed["home_type"].cat.codes][:, 1:], placed[["age"]].to_numpy()
    design = np.column_stack([np.ones(len(placed)), age, kinds, placed[["distance", "no_school"]], age * kinds])
    rng = np.random.default_rng([seed, 1])
    rows = np.resize(rng.permutation(len(placed)), 20_000)  # one shape for all seeds, which compiles once
    log_k = design[rows] @ truth["beta"] + rng.normal(size=(len(rows), 2)) @ truth["frailty_root"].T
    last_day = placed[["horizon", "follow_up"]].min(axis=1).to_numpy()[rows]
    return float(outcome_moments(log_k, truth["shape"], truth["gamma"], last_day)[0][:, 0].mean())


def statistics(seed: int) -> dict[str, float]:
    children, homes, pairs, truth = placement.simulate(seed)
    children["waiting"] = children["day"] - children.groupby("child")["day"].transform("min")
    placed = pairs.dropna().merge(children).merge(homes)
    miles = placed["distance"]  # zero for a child who has no school
    found = {"markets": pairs["market"].nunique(), "placements": len(placed), "pairs": len(pairs)}
    found |= placed["reason"].value_counts(normalize=True).to_dict()
    found |= {"mean miles": miles.mean(), "median miles": miles.median(), "sd of miles": miles.std()}
    found |= {"mean age": placed["age"].mean(), "mean days of waiting": placed["waiting"].mean()}
    return found | {"disruption, with unselected frailties": unselected_disruption(placed, truth, seed)}


if __name__ == "__main__":
    simulated = pd.DataFrame(map(statistics, SEEDS)).mean()
    print(simulated.to_frame("simulated").assign(paper=pd.Series(PAPER)).round(3).to_string(na_rep=""))
