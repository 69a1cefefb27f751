"""The day-care policies on simulated cities at the paper's estimates, beside De Groote and Rho's Tables 8 to 11.

python benchmarks/ranking_tables.py [cities, by default 10]

It also prints what the simulator was calibrated to, and the experiments that explain where the results differ.
"""

from __future__ import annotations

import importlib
import sys
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd

from jaxmatch import mechanisms
from jaxmatch.models import ranking
from jaxmatch.models.ranking import Scenario

DAYS = ["monday", "tuesday", "wednesday", "thursday", "friday"]
GROUP, NEAR = "disadvantaged", partial(Scenario, tie_breaker="-travel")
COLUMNS = ["unmatched, others", f"unmatched, {GROUP}", "first_choice, all", "envy, all"]
COLUMNS += ["parental_benefit, others", f"parental_benefit, {GROUP}", "government_cost, all", "dissimilarity, all"]
MONEY = [name for name in COLUMNS if "benefit" in name or "cost" in name]

# Each row has a scenario, the one from which its sums of money are changes, and the paper's figures for `COLUMNS`.
ROWS = {
    "Decentralised": (Scenario(mechanism="decentralized"), None, [0.27, 0.42, 0.57, None, None, None, None, 0.25]),
    "KDA, data": (Scenario(mechanism="kda", priority="acceptance"), None, [0.33, 0.43, 0.70, 0.12, *[None] * 3, 0.27]),
    "KDA, no frictions": (
        Scenario(mechanism="kda", priority="frictionless"),
        "KDA, data",
        [0.32, 0.44, 0.41, 0.22, -2.58, -0.68, -0.09, 0.22],
    ),
    "KDA, lottery": (Scenario(mechanism="kda"), "KDA, data", [0.34, 0.38, 0.43, 0.00, -2.20, -0.03, -0.02, 0.28]),
    "KDA, time left": (
        Scenario(mechanism="kda", tie_breaker="weeks"),
        "KDA, data",
        [0.32, 0.42, 0.49, 0.02, -1.16, -0.17, -0.07, 0.26],
    ),
    "KDA": (NEAR(mechanism="kda"), "KDA, data", [0.33, 0.37, 0.49, 0.01, -1.21, 0.53, 0.08, 0.32]),
    "TKDA": (NEAR(mechanism="tkda"), "KDA", [0.34, 0.37, 0.48, 0.00, -0.11, -0.06, -0.08, 0.32]),
    "KTTC": (NEAR(), "KDA", [0.31, 0.34, 0.55, 0.42, 0.44, 0.26, 0.19, 0.28]),
    "Quota 20%": (NEAR(quota=0.2), "KTTC", [0.34, 0.28, 0.53, 0.44, -0.71, 0.98, -0.02, 0.28]),
    "Quota 30%": (NEAR(quota=0.3), "KTTC", [0.36, 0.22, 0.52, 0.46, -1.40, 1.87, 0.00, 0.30]),
    "30%, more seats": (NEAR(quota=0.3, more_capacity=0.09), "KTTC", [0.30, 0.17, 0.54, 0.42, 0.06, 2.52, 1.24, 0.32]),
    "30%, flat price": (NEAR(quota=0.3, prices=10.5), "KTTC", [0.35, 0.26, 0.52, 0.45, -0.59, 0.40, 0.00, 0.32]),
    "Free": (NEAR(prices=0), "KTTC", [0.31, 0.35, 0.53, 0.47, 3.19, 0.93, 2.89, 0.28]),
    "Flat price": (NEAR(prices=10.5), "KTTC", [0.30, 0.39, 0.56, 0.41, 0.93, -1.20, 0.10, 0.29]),
    "Progressive": (
        NEAR(prices=ranking.progressive_prices()),
        "KTTC",
        [0.32, 0.33, 0.55, 0.43, -0.22, 0.47, 0.05, 0.28],
    ),
    "More seats": (NEAR(more_capacity=0.09), "KTTC", [0.26, 0.28, 0.57, 0.38, 1.41, 0.67, 1.22, 0.28]),
    "Quota 40%": (NEAR(quota=0.4), "KTTC", None),
    "20% of admissions": (NEAR(quota=0.2, quota_on="admitted"), "KTTC", None),
    "30% of admissions": (NEAR(quota=0.3, quota_on="admitted"), "KTTC", None),
}
FIRST_CHOICES = {  # Table 5, by group
    "travel": (11.98, 11.63),
    "to_centre": (2.51, 1.86),
    "hours": (11.50, 11.38),
    "enrolled": (88.4, 92.3),
    "income_based": (0.961, 0.969),
    "share_disadvantaged": (0.203, 0.283),
}
OTHER_TARGETS = {
    "empty lists": (0, 0),
    "employer's priority": (0.135, 0.059),
    "full lists": (0.57, 0.71),
    "an offer": (0.79, 0.69),
    "dissimilarity and Gini": (0.26, 0.37),
}


def described(table: pd.DataFrame) -> pd.DataFrame:
    first, best = table[table["rank"] == 1].groupby(GROUP), table[table["offered"] == 1].sort_values("rank")
    best, found = best.drop_duplicates("chooser"), first[list(FIRST_CHOICES)].mean().T
    found.loc["full lists"] = table[table["rank"] == 5].groupby(GROUP).size() / first.size()
    found.loc["empty lists"] = 1 - first.size() / table.groupby(GROUP)["chooser"].nunique()
    found.loc["employer's priority"] = table.dropna(subset="rank").groupby(GROUP)["employer"].mean()
    found.loc["an offer"] = best.groupby(GROUP).size() / first.size()
    seats = best["option"].to_numpy(), best[GROUP].to_numpy()
    found.loc["dissimilarity and Gini"] = mechanisms.dissimilarity(*seats), mechanisms.gini(*seats)
    return found


def played(table: pd.DataFrame, earlier: pd.DataFrame, truth: dict, scenarios: dict) -> pd.DataFrame:
    models = {
        name: ranking.RankedChoice(rows, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS)
        for name, (_, rows) in zip(truth, table.groupby(GROUP), strict=True)
    }
    found = ranking.City(models, earlier).simulate(truth, scenarios, replicates=5).table
    return found.set_axis(found.index.map(", ".join)).T[COLUMNS]


def one_city(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    table, earlier, truth = ranking.simulate(seed)
    found = played(table, earlier, truth, {name: row[0] for name, row in ROWS.items()})
    bases = found.reindex([row[1] for row in ROWS.values()])[MONEY].to_numpy()
    found[MONEY] = (found[MONEY] - bases) / 1000
    whole_weeks = (own.assign(**dict.fromkeys(DAYS, 1)) for own in (table, earlier))
    others = [played(*whole_weeks, truth, {"KDA, if all need the whole week": ROWS["KDA"][0]})]
    alike = table.assign(openness=table["option"].map(table[table[GROUP] == 0].groupby("option")["openness"].first()))
    by_offers = ("Decentralised", "KDA, data", "KDA, no frictions")
    others.append(
        played(alike, earlier, truth, {f"{name}, if alike to both groups": ROWS[name][0] for name in by_offers})
    )
    with patch.dict(importlib.import_module("jaxmatch.models.ranking.simulate")._QUALITY, by_group=1.0):
        stronger = {f"{name}, with stronger group tastes": ROWS[name][0] for name in ("KTTC", "Quota 30%")}
        others.append(played(*ranking.simulate(seed), stronger))
    return described(table), pd.concat([found, *(own.drop(columns=MONEY) for own in others)])


if __name__ == "__main__":
    descriptions, results = zip(*map(one_city, range(int(sys.argv[1]) if sys.argv[1:] else 10)), strict=True)
    sides = {"ours": sum(descriptions) / len(results), "paper": pd.DataFrame(FIRST_CHOICES | OTHER_TARGETS).T}
    print(pd.concat(sides, axis=1).round(3).to_string(), end="\n\n")
    paper = pd.DataFrame({name: row[2] for name, row in ROWS.items() if row[2]}, COLUMNS, dtype=float).T
    means = sum(results) / len(results)
    cells = means.map("{:.2f}".format) + paper.reindex(means.index).map(" ({:.2f})".format)
    print(cells.replace(r" \(nan\)|^nan", "", regex=True).to_string(), end="\n\n")
    changes = np.array([own["dissimilarity, all"] - own["dissimilarity, all"]["KTTC"] for own in results])
    summary = {"mean": changes.mean(axis=0), "error": changes.std(axis=0, ddof=1) / np.sqrt(len(results))}
    print("Dissimilarity less that of KTTC")
    print(pd.DataFrame(summary | {"cities with a rise": np.sum(changes > 0, axis=0)}, means.index).round(3).to_string())
