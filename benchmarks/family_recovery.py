"""Recovery of the family model's parameters from simulated data, from a start 30% off.

python benchmarks/family_recovery.py [families] [method ...]
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import peak_gigabytes

import jaxmatch as jm
from jaxmatch.models import family


def recover(families: int, method: str, cost: float) -> None:
    table, tests, truth = family.simulate(0, families=families, params={"divorce_cost": cost})
    model = family.Families(table, tests, **family.SIMULATED_FORMULAS)
    start = {name: value * (1.3 if i % 2 else 0.7) for i, (name, value) in enumerate(truth.items())}
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.IdentificationWarning)  # the diagnostics are printed below
        fit = model.fit(start, method=method)
    found = fit.tidy()[["estimate", "std_error"]].assign(truth=np.hstack(list(truth.values())))
    found["errors_off"] = (found["estimate"] - found["truth"]) / found["std_error"]
    print(f"\n{method}, {families:,} families, cost {cost}: converged {fit.converged}")
    print(
        f"{time.perf_counter() - began:.0f} s, {peak_gigabytes():.2f} GB\n{found.round(3)}\n{fit.diagnostics}",
        flush=True,
    )


if __name__ == "__main__":
    pd.set_option("display.width", 120)
    for cost in (0.3, 3.7175):
        for method in sys.argv[2:] or ("likelihood", "moments"):
            recover(int(sys.argv[1]) if len(sys.argv) > 1 else 5000, method, cost)
