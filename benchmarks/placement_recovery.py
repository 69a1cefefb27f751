"""Recovery on simulated data of the paper's size, the bias from few draws, and the error of Bethe's approximation.

python benchmarks/placement_recovery.py [bethe] [seeds, by default 0 1 2 3 4]
"""

from __future__ import annotations

import sys
import warnings

import jax
import numpy as np
import pandas as pd
from common import hardware
from scipy.stats import chi2

import jaxmatch as jm
from jaxmatch.models import placement

PREFERENCES = ("mu", "phi", "phi_bar")


def recover(seed: int, **options: int) -> dict[str, float]:
    """The default fit, but for its refit on doubled draws, which changes no estimate."""
    *tables, truth = placement.simulate(seed)
    model = placement.Placement(*tables, placement.SIMULATED_FORMULA, **options)
    fit = model.fit(check_draws=False)
    free = fit.tidy()["std_error"].gt(0).sum()
    row = {"converged": fit.converged, "steps": fit.diagnostics.steps, "free": free, "99% point": chi2.ppf(0.99, free)}
    row["LR"] = 2 * (fit.loglik - float(jax.jit(model.loglik)(truth, model.data).sum()))
    fresh = placement.Placement(*tables, placement.SIMULATED_FORMULA, draws=2048, seed=1)
    at_fit, at_truth = (float(jax.jit(fresh.loglik)(params, fresh.data).sum()) for params in (fit.params, truth))
    row["LR on fresh draws"] = 2 * (at_fit - at_truth)
    for name in PREFERENCES:
        errors = np.asarray(fit.params[name]) - truth[name]
        row |= {f"{name}[{k}]": error for k, error in enumerate(errors) if error}
    jax.clear_caches()
    return row


def recovery(seeds: list[int]) -> None:
    rows = {}
    for seed in seeds:
        for draws, options in {"default": {}, "50": {"draws": 50}}.items():
            rows[draws, seed] = recover(seed, **options)
            print(seed, draws, {name: round(float(x), 4) for name, x in rows[draws, seed].items()}, flush=True)
    table = pd.DataFrame(rows).T.astype(float).sort_index()
    errors = table.filter(like="[")
    shifts = errors.loc["50"] - errors.loc["default"]
    print(table.round(3).to_string())
    print("Mean errors in the preferences", errors.groupby(level=0).agg(["mean", "sem"]).T.round(3), sep="\n")
    print("50 draws less the default", shifts.agg(["mean", "sem"]).T.round(3), sep="\n")


def bethe() -> None:
    print("| market | spread of payoff / smoothing | mean error in the log probability | largest |")
    rng = np.random.default_rng(0)
    for size in ((13, 13), (26, 13)):
        for spread in (0.3, 3, 10, 100):
            errors = []
            for payoff in spread * rng.normal(size=(20, *size)):
                match = np.r_[: size[1], [-1] * (size[0] - size[1])].astype(int)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", jm.JaxmatchWarning)
                    rough = placement.log_matching_probability(payoff, match, 1.0)
                errors.append(float(rough - placement.log_matching_probability(payoff, match, 1.0, largest_exact=13)))
            print(f"| {size} | {spread} | {np.mean(errors):.2f} | {max(errors, key=abs):.2f} |")


if __name__ == "__main__":
    print(hardware())
    wanted = sys.argv[1:] or ["bethe", *"01234"]
    if "bethe" in wanted:
        bethe()
    if set(wanted) - {"bethe"}:
        recovery([int(seed) for seed in wanted if seed != "bethe"])
