"""Coverage of the family model's 95% intervals, on simulated samples of the paper's size and at its estimates.

python benchmarks/family_coverage.py [moments] [likelihood] [sandwich] [--seeds FIRST END] [--cost COST] [--keep FOLDER]

With `--keep`, fits are saved in that folder and read from it, so several processes can share the seeds, and a last one
prints the tables.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import family

OPTIONS = {"moments": {}, "likelihood": {"method": "likelihood"}, "sandwich": {"method": "likelihood", "cov": "robust"}}


def fitted(name: str, seed: int, cost: float, folder: Path) -> jm.Fit:
    if not (path := folder / f"{name}-{cost}-{seed}.fit").exists():
        tables = family.simulate(seed, params={"divorce_cost": cost})[:2]
        family.Families(*tables, **family.SIMULATED_FORMULAS).fit(**OPTIONS[name]).save(path)
    return jm.load(path)


def outcomes(fit: jm.Fit, truth: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a row per parameter. Coverage is NaN for one that has no interval."""
    table, true = fit.tidy(), np.hstack([truth[name] for name in fit.params])
    covers = ((table["ci_low"] <= true) & (true <= table["ci_high"])).where(table["ci_low"].notna())
    weak = " ".join(remark for remark in fit.diagnostics.remarks if remark.startswith("Only weakly identified"))
    is_identified = table["std_error"].notna() & np.array([label not in weak for label in table.index])
    found = {"covers": covers, "identified": is_identified, "identified and missed": is_identified & (covers == 0)}
    return pd.DataFrame(found, dtype=float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(OPTIONS), help="the estimators; all by default")
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), help="the first seed, and one past the last")
    parser.add_argument("--cost", type=float, default=3.7175, help="the true cost of divorce; the paper's by default")
    parser.add_argument("--keep", type=Path, help="a folder for the fits")
    given = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # what they warn of is counted below
    truth, means = family.simulate(params={"divorce_cost": given.cost})[2], {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        for name in given.names:
            fits = [fitted(name, seed, given.cost, folder) for seed in range(*given.seeds)]
            results = [outcomes(fit, truth) for fit in fits if fit.converged]
            print(f"{name}: {len(results)} of {len(fits)} converged", flush=True)
            means[name] = pd.concat(results).groupby(level=0, sort=False).mean()
    print(pd.concat(means, axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
