"""How often 95% confidence sets for a regression coefficient hold the truth, with few clusters or weak instruments.

python benchmarks/regression_coverage.py [--replicates 800]

A set holds the truth exactly when its test does not reject the truth at 5%, so only the tests are computed.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import jaxmatch as jm

SAMPLES = 399  # of each bootstrap


def simulated(
    rng: np.random.Generator, clusters: int, instruments: int, strength: float, is_heteroskedastic: bool = True
) -> pd.DataFrame:
    """The true coefficients of `w` and `v` are 1. Their errors have a correlation of 0.8 with the outcome's.

    The largest cluster is about seven times the smallest, and a fifth of each variable's variance is common to a
    cluster. `strength` is the population F of the first stage, less one, if rows were independent and homoskedastic.
    """
    rows = max(400, 10 * clusters)
    sizes = np.exp(2 * np.arange(clusters) / max(clusters, 1))
    group = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(rows) + 0.5) / rows)
    draws = rng.normal(size=(rows, instruments + 3))
    if clusters:
        draws = 0.8**0.5 * draws + 0.2**0.5 * rng.normal(size=(clusters, instruments + 3))[group]
    Z, (error, first, second) = draws[:, :instruments], draws[:, instruments:].T
    error = error * (np.sqrt(0.5 + Z[:, 0] ** 2 / 2) if is_heteroskedastic else 1)
    w = np.sqrt(strength / rows) * Z.sum(axis=1) + 0.8 * error + 0.6 * first
    v = np.sqrt(2 * strength / rows) * (Z[:, 0] - Z[:, -1]) + 0.8 * error + 0.6 * second
    columns = {f"z{i}": z for i, z in enumerate(Z.T)} | {"w": w, "v": v, "group": group, "year": np.arange(rows) % 5}
    return pd.DataFrame(columns | {"y": w + error, "both": w + v + error, "plain": Z[:, 0] + error})


def p_values(table: pd.DataFrame, formula: str, name: str, seed: int, **options: object) -> dict[str, float]:
    fit = jm.iv(formula, table, distribution="t", **options)
    distance = abs(fit.params[name] - 1) / fit.std_errors[name]
    found = {"Wald, normal": 2 * stats.norm.sf(distance), "Wald, t": 2 * stats.t.sf(distance, fit._df)}
    if "cluster" in options:
        found["Wild"] = jm.wild_bootstrap(fit, table, name, 1.0, level=None, replicates=SAMPLES, seed=seed).p_value
    if fit.first_stage is not None:
        found["Anderson-Rubin, F"] = jm.anderson_rubin(fit, table, name, 1.0, level=None).p_value
    return found


def least_squares(clusters: int, seed: int) -> dict[str, float]:
    table = simulated(np.random.default_rng(seed), clusters, 1, 0)
    return p_values(table, "plain ~ z0", "z0", seed, absorb="year", cluster="group")


def two_stage(clusters: int, instruments: int, strength: float, cov: str, left: str, seed: int) -> dict[str, float]:
    table = simulated(np.random.default_rng(seed), clusters, instruments, strength, cov != "unadjusted")
    regressors, excluded = "w" if left == "y" else "w + v", " + ".join(f"z{i}" for i in range(instruments))
    options = {"cluster": "group", "absorb": "year"} if clusters else {"cov": cov}
    return p_values(table, f"{left} ~ [{regressors} ~ {excluded}]", "w", seed, **options)


DESIGNS: dict[str, Callable[[int], dict[str, float]]] = {
    "Least squares, 6 clusters": partial(least_squares, 6),
    "Least squares, 15 clusters": partial(least_squares, 15),
    "1 strong instrument, 10 clusters": partial(two_stage, 10, 1, 200, "robust", "y"),
    "3 strong instruments, 10 clusters": partial(two_stage, 10, 3, 200, "robust", "y"),
    "3 weak instruments, 50 clusters": partial(two_stage, 50, 3, 2, "robust", "y"),
    "1 weak instrument, robust": partial(two_stage, 0, 1, 2, "robust", "y"),
    "3 weak instruments, robust": partial(two_stage, 0, 3, 2, "robust", "y"),
    "3 weak instruments, 2 regressors, unadjusted (subvector)": partial(two_stage, 0, 3, 2, "unadjusted", "both"),
    "3 weak instruments, 2 regressors, robust (projected)": partial(two_stage, 0, 3, 2, "robust", "both"),
}
COLUMNS = "Wald, normal", "Wald, t", "Wild", "Anderson-Rubin, F"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=800)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", jm.JaxmatchWarning)
    print(f"| Design | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    for position, (title, design) in enumerate(DESIGNS.items()):
        seeds = range(position * replicates, (position + 1) * replicates)
        covered = 100 * (pd.DataFrame(map(design, seeds)) > 0.05).mean()
        print(f"| {title} | {' | '.join(f'{covered[x]:.1f}' if x in covered else '' for x in COLUMNS)} |", flush=True)
    print(f"Near 95, each figure has a standard error of {100 * np.sqrt(0.95 * 0.05 / replicates):.1f}.")


if __name__ == "__main__":
    main()
