"""Convergence of the whole day-care model, and coverage of its estimates and policy intervals, at the paper's size.

python benchmarks/ranking_coverage.py FOLDER [--seeds FIRST END]

Each city's results are kept in the folder, so several processes can share the seeds, and a last one prints the tables.
A policy's true outcome is the mean of 50 further replicates at the true parameters, for the same families.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import ranking

RULES: dict[str, dict] = {"base": {}, "quota": {"quota": 0.3}, "free": {"prices": 0}}
SCENARIOS = {name: ranking.Scenario(tie_breaker="-travel", **rule) for name, rule in RULES.items()}


def one_city(seed: int) -> pd.Series:
    """Return whether each fit converged, and whether each interval covers."""
    table, earlier, truth = ranking.simulate(seed)
    models = {
        name: ranking.RankedChoice(rows, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS)
        for name, (_, rows) in zip(truth, table.groupby("disadvantaged"), strict=True)
    }
    fits, found = {name: model.fit(sample=name) for name, model in models.items()}, {}
    for name, fit in fits.items():
        found["converged", name, ""] = fit.converged
        true = np.hstack([np.ravel(x) for x in list(truth[name].values())[:6]])
        own = fit.tidy()[: len(true)]
        covers = (own["ci_low"] < true) & (true < own["ci_high"])
        found |= {("estimates", name, label): x for label, x in covers.items() if fit.converged}
    if all(fit.converged and not fit.lacks_std_error.any() for fit in fits.values()):
        city = ranking.City(models, earlier)
        ours, right = city.simulate(fits, SCENARIOS), city.simulate(truth, SCENARIOS, replicates=50, seed=1)
        levels = (ours.ci_low <= right.table) & (right.table <= ours.ci_high)
        changes = (ours.change_low <= right.change) & (right.change <= ours.change_high)
        for kind, covers in {"levels": levels, "changes": changes.drop(columns="base")}.items():
            found |= {(kind, x, ", ".join(row)): covers.loc[row, x] for row in covers.index for x in covers}
    return pd.Series(found, dtype=float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where each city's results are kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 50), help="the first seed, and one past the last")
    given, results = parser.parse_args(), []
    print(hardware())
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # what they warn of is counted below
    given.folder.mkdir(exist_ok=True)
    for seed in range(*given.seeds):
        if not (path := given.folder / f"{seed}.csv").exists():
            one_city(seed).to_csv(path, header=False)
        results.append(pd.read_csv(path, header=None, index_col=[0, 1, 2], keep_default_na=False)[3])
    rates = pd.concat(results).groupby(level=[0, 1, 2], sort=False).agg(["mean", "count"])
    summary = rates.groupby(level=[0, 1], sort=False).agg({"mean": ["mean", "min", "max", "size"], "count": "min"})
    print(summary.round(3).to_string(), rates[rates["mean"] < 0.9].round(2).to_string(), sep="\n\nUnder 90%\n")


if __name__ == "__main__":
    main()
