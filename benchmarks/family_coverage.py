"""Coverage of the family model's 95% intervals, on simulated samples of the paper's size and at its estimates.

python benchmarks/family_coverage.py [--seeds FIRST END] [--cost COST] [--sandwich] [--keep FOLDER]

With `--sandwich` the likelihood has `cov="robust"`, and both kinds of error are reported. With `--keep`, fits are saved
in that folder and read from it, so several processes can share the seeds, and a last one prints the tables.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware

import jaxmatch as jm
from jaxmatch.models import family


def fits(seed: int, params: dict[str, float], sandwich: bool, folder: Path) -> dict[str, jm.Fit]:
    options = {"moments": {}, "likelihood": {"method": "likelihood", "cov": "robust" if sandwich else None}}
    end = f"{params['divorce_cost']}-{seed}.fit"
    paths = {name: folder / f"{name}{'-sandwich' * bool(own.get('cov'))}-{end}" for name, own in options.items()}
    for name, path in paths.items():
        if not path.exists():
            tables = family.simulate(seed, params=params)[:2]
            family.Families(*tables, **family.SIMULATED_FORMULAS).fit(**options[name]).save(path)
    found = {name: jm.load(path) for name, path in paths.items()}
    if sandwich:
        found |= {"likelihood": found["likelihood"].with_cov("opg"), "sandwich": found["likelihood"]}
    return found


def outcomes(fit: jm.Fit, truth: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a row per parameter. Coverage is NaN for one that has no interval."""
    table, true = fit.tidy(), np.hstack([truth[name] for name in fit.params])
    covers = ((table["ci_low"] <= true) & (true <= table["ci_high"])).where(table["ci_low"].notna())
    return pd.DataFrame({"identified": table["std_error"].notna(), "covers": covers}, dtype=float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), help="the first seed, and one past the last")
    parser.add_argument("--cost", type=float, default=3.7175, help="the true cost of divorce; the paper's by default")
    parser.add_argument("--sandwich", action="store_true", help="give the likelihood robust errors too")
    parser.add_argument("--keep", type=Path, help="a folder for the fits")
    given = parser.parse_args()
    print(hardware())
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # what they warn of is counted below
    params = {"divorce_cost": given.cost}
    truth, results = family.simulate(params=params)[2], defaultdict(list)
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.keep or Path(temporary)
        folder.mkdir(exist_ok=True)
        for seed in range(*given.seeds):
            found = fits(seed, params, given.sandwich, folder)
            print(seed, {name: (fit.converged, fit.diagnostics.steps) for name, fit in found.items()}, flush=True)
            for name, fit in found.items():
                results[name] += [outcomes(fit, truth)] * fit.converged
    print("Converged:", {name: len(own) for name, own in results.items()})
    means = {name: pd.concat(own).groupby(level=0, sort=False).mean() for name, own in results.items()}
    print(pd.concat(means, axis=1).round(2).to_string())


if __name__ == "__main__":
    main()
