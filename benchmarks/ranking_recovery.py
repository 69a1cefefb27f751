"""Bias and coverage of three estimators in a small market whose strategic families solve their problem exactly.

python benchmarks/ranking_recovery.py [replicates, by default 50]
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

import jaxmatch as jm
from jaxmatch.models import ranking

TRUTH: dict[str, Any] = {"beta": np.array([2.0, 1.5]), "scale": 1.2, "cost": 1.5, "strategic": logit(np.array([0.3]))}
SMALL: dict[str, Any] = {"outside": True, "slots": 3, "strategic": "1", "acceptance": ["q1", "q2", "q3"]}


def small_market(seed: int, families: int = 4000, share: float = 0.3) -> pd.DataFrame:
    """Six nurseries and three slots. Offers are rarer at better nurseries and at later ranks."""
    rng, shape = np.random.default_rng(seed), (families, 6)
    x, fee = rng.normal(size=shape), rng.uniform(0, 4, shape)
    chances = expit((1.5 * rng.normal(size=shape) - 0.7 * x)[:, None] - np.array([0, 0.7, 1.0])[:, None])
    utility, is_strategic = TRUTH["beta"][0] + TRUTH["beta"][1] * x - fee, rng.random(families) < share
    lists = ranking.simulate_lists(
        utility, chances, TRUTH["cost"], TRUTH["scale"], strategic=is_strategic, seed=rng.integers(2**31)
    )
    (who, slot), rank = np.nonzero(lists >= 0), np.full(shape, np.nan)
    rank[who, lists[who, slot]] = slot + 1
    columns = np.concatenate([np.indices(shape), [x, fee, rank], chances.swapaxes(0, 1)]).reshape(8, -1)
    table = pd.DataFrame(columns.T, columns=["chooser", "option", "x", "fee", "rank", *SMALL["acceptance"]])
    return table.astype({"chooser": int, "option": int})


def study(replicates: int, share: float, families: int) -> None:
    rows, truth = {}, np.r_[TRUTH["beta"], TRUTH["scale"], TRUTH["cost"], share]
    for seed in range(replicates):
        table = small_market(seed, families, share)
        model = ranking.RankedChoice(table, "x", price="fee", **SMALL | ({"strategic": True} if share == 1 else {}))
        fits: dict[str, jm.Fit] = {method: model.fit(method=method) for method in ("ccp", "exact")}
        fits["naive"] = ranking.RankedChoice(table, "x", price="fee", outside=True, slots=3).fit()
        for name, fit in fits.items():
            found = fit.tidy()[["estimate", "ci_low", "ci_high"]][: 4 + (share < 1)]
            found.iloc[4:] = expit(found.iloc[4:])
            gaps = found.sub(truth[: len(found)], axis=0)
            covers = (gaps["ci_low"] < 0) & (gaps["ci_high"] > 0)
            rows[name, seed] = pd.DataFrame({"error": gaps["estimate"], "covers": covers, "converged": fit.converged})
    table = pd.concat(rows, names=["estimator", "seed"]).groupby(["estimator", "parameter"], sort=False)
    print(
        table.agg({"error": ["mean", "sem", "std"], "covers": "mean", "converged": "mean"}).round(3).to_string(),
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # fits that do not converge are counted
    for share, families in ((0.07, 400), (0.3, 4000), (1.0, 4000)):
        print(f"\nA strategic share of {share:.0%} among {families:,} families")
        study(int(sys.argv[1]) if sys.argv[1:] else 50, share, families)
