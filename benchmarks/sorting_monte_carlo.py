"""Appendix B of Caetano (2016), and the bias and coverage of willingness to pay on simulated censuses.

python benchmarks/sorting_monte_carlo.py [appendix] [census]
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

# No instrument's flow utility holds the values of a group that a proxy's or a target's holds.
APART = {"proxies": (2, 42, 48), "instruments": (0, 4, 31, 33, 35, 37, 39, 44, 46)}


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


def census() -> None:
    found = defaultdict(list)
    for scale in (100, 1):
        for seed in range(200):
            *tables, truth = sorting.simulate(seed, households=153_102 * scale)
            for origin in ("origin", "stationary"):
                model = sorting.Sorting(*tables, origin=origin)
                for name, groups in {"column VI": sorting.SPECIFICATIONS["VI"], "apart": APART}.items():
                    fit = model.fit(**groups)
                    error = (fit.params["willingness_to_pay"] - truth["willingness_to_pay"]) / truth[
                        "willingness_to_pay"
                    ].mean()
                    spread = fit.std_errors["willingness_to_pay"] / truth["willingness_to_pay"].mean()
                    found[scale, origin, name].append(
                        [error, spread, np.full(13, fit.j_test.p_value < 0.05), np.full(13, fit.converged)]
                    )
    rows = {}
    for case, results in found.items():
        error, spread, rejects, converged = np.moveaxis(np.array(results), 1, 0)
        covers = np.mean(np.abs(error) < 1.96 * spread, axis=0)
        rows[case] = {
            "mean bias": error.mean(),
            "median bias": np.median(error, axis=0).mean(),
            "error": np.median(spread),
        }
        rows[case] |= {
            "coverage": covers.mean(),
            "worst grade": covers.min(),
            "J rejects": rejects.mean(),
            "converged": converged.mean(),
        }
    print(pd.DataFrame(rows).T.round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # shared sampling error is among the things measured
    pd.set_option("display.width", 200, "display.max_columns", 20)
    for case in sys.argv[1:] or ("appendix", "census"):
        {"appendix": appendix, "census": census}[case]()
