"""The coverage of 95% intervals for each kind of choice model, and the accuracy of the probit's simulators.

python benchmarks/choice_monte_carlo.py [--replicates 1000] [KIND ...]

The samples are simulated by NumPy from drawn utilities. Each hundred are then fitted by one `jax.vmap` of
`jm.estimate`, from the default starting values of the first sample. Latent classes start from the truth, which
decides their numbering. Every sample has its own simulation draws.
"""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import jaxmatch as jm
from jaxmatch.inference import labels_of
from jaxmatch.models import choice

BUILDERS = {
    "logit": ("logit", choice.Logit),
    "nested": ("nested", choice.Logit),
    "mixed": ("mixed", partial(choice.Logit, draws=128)),
    "correlated": ("correlated", partial(choice.Logit, draws=128)),
    "willingness": ("willingness", partial(choice.Logit, draws=128)),
    "classes": ("classes", choice.Logit),
    "ghk": ("probit", partial(choice.Probit, draws=16)),
    "kernel": ("probit", partial(choice.Probit, method="kernel", draws=512)),
}
BATCH = 100


def study(name: str, replicates: int, people: int = 500) -> pd.DataFrame:
    """Return each parameter's and each mean willingness to pay's bias, in standard errors, and its coverage."""
    kind, build = BUILDERS[name]

    def sample(seed: int) -> Any:
        table = choice.simulate(seed, kind, people=people)[0]
        return build(table, choice.SIMULATED_FORMULA, seed=seed, **choice.SIMULATED_OPTIONS[kind])

    model, truth = sample(0), choice.simulate(0, kind)[1]
    problem = model.problem(truth if kind == "classes" else None)
    labels = list(jax.eval_shape(jm.estimate, problem, model.data).labels)
    ends = np.cumsum([x.size for x in truth.values()])[:-1]

    def reported(vector: jax.Array) -> jax.Array:
        params = {key: x.reshape(truth[key].shape) for key, x in zip(truth, jax.numpy.split(vector, ends), strict=True)}
        return jax.numpy.concatenate([vector, model.willingness_to_pay(params, "price").ravel()])

    def fitted(data: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        result = jm.estimate(problem, data, cov="robust" if name == "kernel" else "hessian")  # as `fit` does
        vector = jax.numpy.concatenate([result.params[key].ravel() for key in truth])
        slopes = jax.jacfwd(reported)(vector)
        return reported(vector), jax.numpy.sqrt(jax.numpy.diag(slopes @ result.cov @ slopes.T)), result.converged

    batches, fit_all = [], jax.jit(jax.vmap(fitted))
    for first in range(0, replicates, BATCH):
        samples = [sample(seed).data for seed in range(first, min(first + BATCH, replicates))]
        batches.append(jax.device_get(fit_all(jax.tree.map(lambda *leaves: np.stack(leaves), *samples))))
    estimates, errors, converged = map(np.concatenate, zip(*batches, strict=True))
    labels += labels_of({"willingness": np.asarray(model.willingness_to_pay(truth, "price"))})
    misses = estimates - np.asarray(reported(np.concatenate([x.ravel() for x in truth.values()])))
    is_covered = converged[:, None] & (abs(misses) < 1.959964 * errors)  # a fit that failed covers nothing
    table = pd.DataFrame({"bias": misses[converged].mean(axis=0), "error": np.nanmean(errors, axis=0)}, labels)
    table = table.assign(bias=table["bias"] / table["error"], coverage=100 * is_covered.mean(axis=0))
    return table[table["error"] > 1e-12].assign(failed=np.count_nonzero(~converged))


def exact_probabilities(utility: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return probit probabilities by SciPy's integral. `covariance` is that of the errors less the first option's."""
    whole, found = np.pad(covariance, [(1, 0), (1, 0)]), []
    for chosen, unit in enumerate(np.eye(len(utility))):
        against = np.delete(np.eye(len(utility)), chosen, axis=0) - unit
        law = multivariate_normal(cov=against @ whole @ against.T, seed=0, abseps=1e-7, releps=0, maxpts=2_000_000)
        found.append(law.cdf(-against @ utility))
    return np.array(found)


def simulators() -> pd.DataFrame:
    """Return the error of each simulator's probabilities in 25 situations, against SciPy's integral."""
    table, truth = choice.simulate(0, "probit", people=5)
    utility = (table[choice.SIMULATED_FORMULA.split(" + ")] @ truth["beta"]).to_numpy().reshape(-1, 4)
    exact = np.concatenate([exact_probabilities(own, truth["covariance"]) for own in utility])
    methods = {"GHK": {}} | {f"kernel, {x}": {"method": "kernel", "smoothing": x} for x in (0.3, 0.2, 0.1, 0.05)}
    found = {}
    for name, options in methods.items():
        for draws in (1000, 2**19):
            model = choice.Probit(table, choice.SIMULATED_FORMULA, draws=draws, **options)
            found[name, draws] = np.abs(model.probabilities(truth) - exact).max()
    return pd.Series(found, dtype=float).unstack(sort=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("kinds", nargs="*", default=[*BUILDERS, "simulators"])
    parser.add_argument("--replicates", type=int, default=1000)
    given = parser.parse_args()
    for name in given.kinds:
        table = simulators() if name == "simulators" else study(name, given.replicates).round(3)
        print(f"\n{name}\n{table.to_string()}", flush=True)
