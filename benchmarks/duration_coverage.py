"""How often 95% intervals cover the truth in five designs of competing risks.

python benchmarks/duration_coverage.py [--replicates 500] [DESIGN ...]

Each sample has 600 spells with one standard normal covariate. NumPy draws them without the model's code, and they are
censored at time 3. Each fifty samples are then fitted by one `jax.vmap` of `jm.estimate`, from the default starting
values of the first sample.
"""

from __future__ import annotations

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import duration

SPELLS, GROUP_SIZE, LAST_TIME, BATCH = 600, 3, 3.0, 50
TWO_RISKS = {"beta": np.array([[-0.5, -1.0], [0.7, -0.4]]), "shape": np.array([1.5, 0.8])}
ONE_RISK = {name: value[..., :1] for name, value in TWO_RISKS.items()}
DESIGNS: dict[str, tuple[dict[str, np.ndarray], dict[str, Any]]] = {  # the truth, and the model's options
    "weibull": (TWO_RISKS, {"hazard": "weibull"}),
    "burr": (ONE_RISK | {"gamma": np.array([1.0])}, {"hazard": "burr"}),
    "entry": (TWO_RISKS, {"hazard": "weibull", "entry": "entry"}),
    "intervals": (ONE_RISK, {"hazard": "weibull", "time": ("low", "high")}),
    "frailty": (ONE_RISK | {"frailty_root": np.array([[0.8]])}, {"hazard": "weibull", "group": "group", "nodes": 9}),
}


def sample(name: str, seed: int) -> duration.CompetingRisks:
    """Return the model of one simulated sample. With late entry, the spells that end before entry are never seen."""
    (truth, options), rng, drawn = DESIGNS[name], np.random.default_rng(seed), 4 * SPELLS
    x, group = rng.normal(size=drawn), np.arange(drawn) // GROUP_SIZE
    log_k = np.column_stack([np.ones(drawn), x]) @ truth["beta"]
    if "frailty_root" in truth:
        log_k += rng.normal(size=log_k.shape)[group] @ truth["frailty_root"].T
    level = rng.exponential(size=log_k.shape)  # the integrated hazard at the time of each risk's event
    if "gamma" in truth:
        level = np.expm1(truth["gamma"] ** 2 * level) / truth["gamma"] ** 2
    ends = np.column_stack([np.full(drawn, LAST_TIME), (level / np.exp(log_k)) ** (1 / truth["shape"])])
    time, entry = ends.min(axis=1), rng.uniform(size=drawn) * ("entry" in options)
    table = pd.DataFrame({"x": x, "group": group, "entry": entry, "time": time, "event": ends.argmin(axis=1)})
    table = table.assign(low=np.floor(time), high=np.floor(time) + 1)
    return duration.CompetingRisks(table[time > entry].head(SPELLS), "x", **options)


def study(name: str, replicates: int) -> pd.DataFrame:
    """Return each parameter's mean estimate, its spread, its mean standard error and the coverage of its intervals."""
    truth, model = DESIGNS[name][0], sample(name, 0)
    problem = model.problem()

    def fitted(data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        result = jm.estimate(problem, data)
        # Only the squares of gamma and of the root matter, and `fit` reports them as positive.
        params = {key: abs(x) if key in ("gamma", "frailty_root") else x for key, x in result.params.items()}
        estimates, errors = (jnp.concatenate([x[key].ravel() for key in truth]) for x in (params, result.std_errors))
        return estimates, errors, result.converged

    batches, fit_all = [], jax.jit(jax.vmap(fitted))
    for first in range(0, replicates, BATCH):
        samples = [sample(name, seed).data for seed in range(first, min(first + BATCH, replicates))]
        batches.append(jax.device_get(fit_all(jax.tree.map(lambda *leaves: np.stack(leaves), *samples))))
    estimates, errors, converged = map(np.concatenate, zip(*batches, strict=True))
    true = np.concatenate([x.ravel() for x in truth.values()])
    is_covered = converged[:, None] & (abs(estimates - true) < 1.959964 * errors)  # a fit that failed covers nothing
    columns = {"truth": true, "mean": estimates[converged].mean(axis=0), "spread": estimates[converged].std(axis=0)}
    columns |= {"error": errors[converged].mean(axis=0), "coverage": 100 * is_covered.mean(axis=0)}
    labels = jax.eval_shape(jm.estimate, problem, model.data).labels
    return pd.DataFrame(columns, list(labels)).assign(failed=np.count_nonzero(~converged))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=500)
    given = parser.parse_args()
    for name in given.designs:
        print(f"\n{name}\n{study(name, given.replicates).round(3).to_string()}", flush=True)
