"""Appendix B of Caetano (2016), and the bias and coverage of willingness to pay on simulated censuses.

python benchmarks/sorting_monte_carlo.py [appendix] [census] [fit]
"""

from __future__ import annotations

import sys
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import sorting

BANDS = sorting.SIMULATED_BANDS
# No instrument's flow utility holds the values of a group that a proxy's or a target's holds.
APART = {"proxies": (2, 42, 48), "instruments": (0, 4, 31, 33, 35, 37, 39, 44, 46)}
# Each design has the options of `Sorting` and of its fit, and the sizes and number of its censuses.
DESIGNS = {
    "default, no origin column": ({"origin": "free"}, BANDS, (100, 1), 200),
    "default, known origins": ({}, BANDS, (100, 1), 200),
    "stationary origins": ({"origin": "stationary"}, BANDS, (100,), 50),
    "printed flow utility": ({"origin": "free", "flow": "printed"}, BANDS, (100,), 50),
    "single groups": ({"origin": "free"}, APART, (100,), 50),
    "a tenth of a mover": ({"origin": "free", "empty_cell": 0.1}, BANDS, (100,), 50),
    "one mover": ({"origin": "free", "empty_cell": 1.0}, BANDS, (100,), 50),
}


def appendix_design(replications: int, **design: Any) -> dict[str, float]:
    rows = []
    for seed in range(replications):
        table, roles = sorting.simulate_utilities(seed, **design)
        fit = sorting.proxy_iv(table, **roles)
        columns = np.column_stack([table[["quality", "rent"]], np.ones(len(table)), table["amenity"]])
        feasible, unfeasible = (np.linalg.lstsq(columns[:, :n], table["target"])[0][:2] for n in (3, 4))
        errors = np.array([fit.tidy()["estimate"][:2], feasible, unfeasible]) - [1, -1]
        rows.append([*errors.ravel(), fit.j_test.p_value < 0.05])
    names = [f"{kind} {name}" for kind in ("proxy", "OLS", "unfeasible") for name in ("theta", "phi")]
    found = pd.DataFrame(rows, columns=[*names, "J rejects"], dtype=float)
    return {**found.mean(), "noise": found[names[:2]].sem().max(), "median phi": found["proxy phi"].median()}


def appendix() -> None:
    designs = [{"violation": violation, "proxies": proxies} for violation in (0, 2) for proxies in (1, 2, 3)]
    designs += [{"violation": 2, "violation_by": "cell", "proxies": proxies} for proxies in (1, 2, 3)]
    designs += [{"proxy_quality": 1}, {"proxy_price": -2}]
    print(pd.DataFrame({str(design): appendix_design(1000, **design) for design in designs}).T.round(3), flush=True)


def outcomes(tables: list[pd.DataFrame], truth: np.ndarray, options: Any, groups: Any) -> pd.DataFrame:
    """Return a row per grade, in shares of the true mean willingness to pay."""
    model = sorting.Sorting(*tables, **options)
    fit, robust = model.fit(**groups), model.robust_intervals(**groups).to_numpy().T
    miss, error = fit.params["willingness_to_pay"] - truth, fit.std_errors["willingness_to_pay"]
    found = {"miss": miss / truth.mean(), "error": error / truth.mean(), "covers": abs(miss) < 1.96 * error}
    found |= {"robust covers": (robust[0] <= truth) & (truth <= robust[1]), "bounded": np.isfinite(robust[0])}
    found |= {"robust width": (robust[1] - robust[0]) / truth.mean(), "converged": fit.converged}
    return pd.DataFrame(found, dtype=float)


def census(sizes: tuple[int, ...] = (100, 1)) -> None:
    for scale in sizes:
        found = defaultdict(list)
        for seed in range(200):
            *tables, truth = sorting.simulate(seed, households=153_102 * scale)
            for name, (options, groups, scales, count) in DESIGNS.items():
                if scale in scales and seed < count:
                    found[name].append(outcomes(tables, truth["willingness_to_pay"], options, groups))
        rows = {}
        for name, results in found.items():
            by_grade = pd.concat(results).groupby(level=0)
            mean, median = by_grade.mean(), by_grade.median()
            rows[name] = dict(mean.drop(columns=["error", "robust width"]).mean().rename({"miss": "mean bias"}))
            rows[name] |= {f"median {x}": median[x].mean() for x in ("miss", "error", "robust width")}
            rows[name] |= {f"worst grade {x}": mean[x].min() for x in ("covers", "robust covers")}
            rows[name]["worst grade's mean bias"] = mean["miss"].abs().max()
        print(f"\n{scale} times the paper's households\n{pd.DataFrame(rows).round(3)}", flush=True)


def paper_fit() -> None:
    """Print the R-squared of Table 4's columns at the paper's size, from all households and from movers alone."""
    methods = {
        "stationary": {"origin": "stationary", "method": "inversion", "flow": "printed"},
        "free": {"origin": "free"},
    }
    rows = []
    for seed in range(10):
        tables = sorting.simulate(seed)[:4]
        for name, options in methods.items():
            model = sorting.Sorting(*tables, **options)
            row = {column: model.fit(**groups).r_squared for column, groups in sorting.SPECIFICATIONS.items()}
            rows.append(row | {"method": name, "empty": model.valuation().groups.loc[6:18, "empty_cells"].sum()})
    print(pd.DataFrame(rows).groupby("method").median().round(2))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # shared sampling error is among the things measured
    pd.set_option("display.width", 200, "display.max_columns", 20)
    for case in sys.argv[1:] or ("appendix", "census", "fit"):
        {"appendix": appendix, "census": census, "fit": paper_fit}[case]()
