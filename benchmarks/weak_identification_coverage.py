"""How often 95% confidence sets cover the truth as identification weakens, on simulated data.

    python benchmarks/weak_identification_coverage.py [samples for each row]

The model is `y = a + b x + u`, with 500 rows, errors whose correlation with those of x is 0.9, and a variance of u that
rises with the first instrument. The strength is the concentration parameter per instrument, which is about the
expected first-stage F less one. With one instrument, b is a ratio of two reduced-form slopes, for Fieller's set. With
four, b is estimated by two-step GMM, for Stock and Wright's set with `a` concentrated out.

Whether an S set covers depends only on the test at the truth, so most samples search a tiny grid there. The first 25
also get the whole search, which must agree, and from which the share of unbounded sets is taken.
"""

import sys
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmatch as jm

ROWS, TRUTH, STRENGTHS, WHOLE_SEARCHES = 500, 1.0, (0.25, 4.0, 100.0), 25


def simulate(rng: np.random.Generator, strength: float, instruments: int) -> dict[str, np.ndarray]:
    z, (common, own) = rng.normal(size=(ROWS, instruments)), rng.normal(size=(2, ROWS))
    x = np.sqrt(strength / ROWS) * z.sum(axis=1) + 0.9 * common + np.sqrt(0.19) * own
    return {"y": 0.5 + TRUTH * x + common * np.sqrt((3 + z[:, 0] ** 2) / 4), "x": x, "z": np.c_[np.ones(ROWS), z]}


def reduced_forms(params: Any, data: Any) -> Array:
    return jnp.hstack([data["z"] * (data[name] - data["z"] @ params[name])[:, None] for name in ("y", "x")])


def structural(params: Any, data: Any) -> Array:
    return data["z"] * (data["y"] - params["a"] - params["b"] * data["x"])[:, None]


def by_fieller(data: Any, _: int) -> tuple[Any, bool, float]:
    """Return the delta method's row, whether the set covers, and whether it is unbounded."""
    fit = jm.gmm(reduced_forms, {"y": np.zeros(2), "x": np.zeros(2)}, data)
    found = jm.fieller(fit, lambda p: (p["y"][1], p["x"][1]))
    return fit.derive(lambda p: p["y"][1] / p["x"][1]).tidy().iloc[0], TRUTH in found, not found.is_bounded


def by_stock_wright(data: Any, sample: int) -> tuple[Any, bool, float]:
    fit = jm.gmm(structural, {"a": 0.0, "b": 0.0}, data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Pass a wider grid")
        covers = TRUTH in jm.stock_wright(structural, fit, data, "b", grid=[TRUTH, TRUTH + 1e-9])
    if sample >= WHOLE_SEARCHES:
        return fit.tidy().loc["b"], covers, np.nan
    whole = jm.stock_wright(structural, fit, data, "b")
    assert (TRUTH in whole) == covers
    return fit.tidy().loc["b"], covers, not whole.is_bounded


def main(samples: int) -> None:
    print("| Set | Instruments | Strength | Delta method covers | Set covers | Set is unbounded |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, method, instruments in (("Fieller", by_fieller, 1), ("Stock-Wright", by_stock_wright, 4)):
        for number, strength in enumerate(STRENGTHS):
            rng, outcomes = np.random.default_rng([instruments, number]), []
            for sample in range(samples):
                delta, covers, is_unbounded = method(simulate(rng, strength, instruments), sample)
                outcomes.append((delta["ci_low"] <= TRUTH <= delta["ci_high"], covers, is_unbounded))
            by_delta, by_set, unbounded = np.nanmean(outcomes, axis=0)
            print(
                f"| {name} | {instruments} | {strength:g} | {by_delta:.1%} | {by_set:.1%} | {unbounded:.0%} |",
                flush=True,
            )
    error = np.sqrt(0.95 * 0.05 / samples)
    print(f"\n{samples} samples a row, so 95% has a standard error of {error:.1%}. {time.process_time():.0f} CPU s.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
