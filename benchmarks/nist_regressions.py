"""Counts how many of NIST's certified nonlinear regressions `jm.mle` and SciPy solve, from both official starts.

python benchmarks/nist_regressions.py
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from common import DATA, ROOT
from scipy.optimize import least_squares

sys.path.append(str(ROOT / "tests" / "inference"))
import nist

TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}


def ours(regression: nist.Regression, start: np.ndarray, **options: Any) -> Any:
    return regression.fit(start, **options).params["b"]


def scipy(regression: nist.Regression, start: np.ndarray, is_tuned: bool) -> Any:
    options = TIGHT | {"jac": jax.jit(jax.jacfwd(regression.residuals))} if is_tuned else {}
    return least_squares(jax.jit(regression.residuals), start, **options).x


METHODS: dict[str, Callable[..., Any]] = {
    "`jm.mle` of a normal likelihood, whose spread starts at 1": ours,
    "That fit with its first search alone": partial(ours, max_steps=499),
    "`jm.mle` of minus half the squared residuals": partial(ours, sigma=None),
    "SciPy's `least_squares`, with its defaults": partial(scipy, is_tuned=False),
    "`least_squares` with exact derivatives and tolerances of 1e-15": partial(scipy, is_tuned=True),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    regressions = [nist.read(DATA / "nist" / f"{name}.dat") for name in nist.CURVES]
    print("| Method | Solved | Missed, with the start's number |\n|---|--:|---|")
    for title, solve in METHODS.items():
        cases = [(own, number, start) for own in regressions for number, start in enumerate(own.starts, 1)]
        missed = [f"{own.name} {number}" for own, number, start in cases if not own.is_certified(solve(own, start))]
        print(f"| {title} | {len(cases) - len(missed)} | {', '.join(missed)} |", flush=True)
