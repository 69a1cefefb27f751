"""Coverage of 95% intervals and size of 5% tests, under few clusters, serial correlation and minimum distance.

python benchmarks/covariance_coverage.py [replications]
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxmatch as jm
from jaxmatch.inference import NamedColumns, Regression, Rows, fit_regression

Outcomes = dict[str, dict[str, bool]]  # by method, whether the interval covers and whether each test rejects


def judged(fit: jm.Fit, truth: float = 0.0) -> dict[str, bool]:
    last = fit.tidy().iloc[-1]
    found = {"coverage": last["ci_low"] <= truth <= last["ci_high"]}
    return found if fit.j_test is None else found | {"size of J": fit.j_test.p_value < 0.05}


def regress(y: np.ndarray, x: np.ndarray) -> jm.Fit:
    """Least squares on arrays, which spares the time that a formula takes."""
    columns, none = NamedColumns(np.c_[np.ones(len(x)), x], ["constant", "x"]), NamedColumns(np.zeros((len(x), 0)), [])
    return fit_regression(Regression(y, columns, none, none, Rows(len(y)), {}), "robust", "full", {})


def few_clusters(rng: np.random.Generator, count: int) -> Outcomes:
    cluster = np.repeat(np.arange(count), 30)
    x, y = rng.normal(size=(2, len(cluster))) + 0.5 * rng.normal(size=(2, count))[:, cluster]
    fit = regress(y, x).with_cov(cluster=cluster)
    return {"normal": judged(fit), "t": judged(fit.with_cov(distribution="t"))}


def autoregressive(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return lfilter([1], [1, -0.6], rng.normal(size=(*shape[:-1], shape[-1] + 50)))[..., 50:]


def time_series(rng: np.random.Generator, units: int, periods: int, common: float) -> Outcomes:
    x, y = (autoregressive(rng, 2, units, periods) + common * autoregressive(rng, 2, 1, periods)).reshape(2, -1)
    unit, time = np.divmod(np.arange(units * periods), periods)
    fit = regress(y, x)
    return {"robust": judged(fit), "8 lags": judged(fit.with_cov(jm.NeweyWest(8, time, None if common else unit)))}


def instrumented(params: Any, data: dict[str, Any]) -> Any:
    return data["z"] * (data["y"] - params[0] - params[1] * data["x"])[:, None]


def linear_gmm(z: np.ndarray, error: np.ndarray, rng: np.random.Generator, **options: Any) -> jm.Fit:
    x = z.sum(axis=0) + error / 2 + rng.normal(size=len(error))
    return jm.gmm(instrumented, np.zeros(2), {"z": np.c_[np.ones(len(x)), z.T], "x": x, "y": error}, **options)


def serial_moments(rng: np.random.Generator) -> Outcomes:
    error, *z = autoregressive(rng, 4, 500)
    return {"8 lags": judged(linear_gmm(np.array(z), error, rng, cov=jm.NeweyWest(8)))}


def two_way(rng: np.random.Generator, count: int) -> Outcomes:
    first, second = np.divmod(np.arange(count**2), count)
    effects = rng.normal(size=(2, 6, count))
    error, *z = rng.normal(size=(6, count**2)) + 0.5 * (effects[0][:, first] + effects[1][:, second])
    fit = linear_gmm(np.array(z), error, rng, cluster=[first, second]).with_cov(distribution="t")
    assert fit.j_test is not None and fit.j_test.df == 4
    is_summed = any("not positive definite" in remark for remark in fit.diagnostics.remarks)
    return {"t": judged(fit) | {"summed": is_summed}}


def features(y: Any) -> Any:
    return jnp.column_stack([y, jnp.cos(y), jnp.sin(y)])


def simulated_distance(params: Any, draws: Any, targets: Any) -> Any:
    return (targets - features(params[0] + draws).mean(axis=0))[None]


def exact_distance(params: Any, _: Any, targets: Any) -> Any:
    return (targets - jnp.array([params[0], *(np.exp(-0.5) * f(params[0]) for f in (jnp.cos, jnp.sin))]))[None]


def minimum_distance(rng: np.random.Generator) -> Outcomes:
    y, draws = rng.normal(size=(2, 1000))
    rows = np.asarray(features(y))
    targets = jm.published(rows.mean(axis=0), cov=np.cov(rows.T) / len(y))
    fit = partial(jm.gmm, start=np.zeros(1), data=draws, inputs=targets)
    return {
        "published, exact model": judged(fit(exact_distance)),
        "simulated, no ratio": judged(fit(simulated_distance)),
        "simulation_ratio=1": judged(fit(simulated_distance, simulation_ratio=1)),
    }


# Each design has its number of replications, as a multiple of the number asked for.
DESIGNS: dict[str, tuple[int, Callable[[np.random.Generator], Outcomes]]] = {
    "6 clusters": (4, partial(few_clusters, count=6)),
    "12 clusters": (4, partial(few_clusters, count=12)),
    "One series, 500 periods": (4, partial(time_series, units=1, periods=500, common=0.0)),
    "50 units, 20 periods": (4, partial(time_series, units=50, periods=20, common=0.0)),
    "10 units, 200 periods, common shocks": (4, partial(time_series, units=10, periods=200, common=1.0)),
    "GMM, 500 periods": (1, serial_moments),
    "GMM, 10 by 10 clusters": (1, partial(two_way, count=10)),
    "GMM, 50 by 50 clusters": (1, partial(two_way, count=50)),
    "Minimum distance": (1, minimum_distance),
}


def main(replications: int = 400) -> None:
    warnings.simplefilter("ignore", jm.JaxmatchWarning)
    table = {}
    for name, (multiple, design) in DESIGNS.items():
        outcomes = [design(np.random.default_rng(seed)) for seed in range(multiple * replications)]
        for method in outcomes[0]:
            shares = pd.DataFrame([outcome[method] for outcome in outcomes]).mean()
            table[name, method] = {"replications": len(outcomes), **(100 * shares).round(1)}
    print(pd.DataFrame.from_dict(table, orient="index").to_string(na_rep=""))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
