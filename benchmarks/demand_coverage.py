"""How often 95% intervals cover the truth in random-coefficients demand, without and with a supply side.

python benchmarks/demand_coverage.py [--replicates 2000] [--markets 50] [--products 10] [DESIGN ...]

Sample r is `demand.simulate(seed=r)`. Each design fits it by two-step GMM with the simulator's instruments, and then
again with the optimal instruments that the first fit implies. The fits are those of `model.fit`, as a user makes them.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import demand

START = {"sigma": [0, 0.5, 0.5], "pi": [[0.2], [0], [0]]}
TRUE_GAMMA = {"gamma[Intercept]": 0.3, "gamma[size]": 0.1, "gamma[rating]": 0.1, "gamma[shifter]": 0.2}
DESIGNS: dict[str, dict[str, Any]] = {  # the model's options
    "demand": {},
    "supply": {"supply": "1 + size + rating + shifter", "log_costs": True},
}
ELASTICITY = "mean own-price elasticity"
QUALITY_SPREAD = 0.3  # the standard deviation of the simulator's unobserved quality


def sample(seed: int, markets: int, products: int) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Return simulated products, agents and the truth.

    The first demand instrument is the cost shifter. The other nine serve as the supply side's excluded instruments.
    """
    table, agents, truth = demand.simulate(seed, markets=markets, products=products)
    supply = {f"supply_instruments{i}": table[f"demand_instruments{i + 1}"] for i in range(9)}
    return table.assign(shifter=table["demand_instruments0"], **supply), agents, truth


def true_values(truth: dict[str, np.ndarray]) -> dict[str, float]:
    """Return the true value of each estimated parameter, by its label."""
    beta = {f"beta[{x}]": b for x, b in zip(("Intercept", "prices", "size", "rating"), truth["beta"], strict=True)}
    sigma = {"sigma[size]": truth["sigma"][1, 1], "sigma[rating]": truth["sigma"][2, 2]}
    return beta | sigma | {"pi[prices, income]": truth["pi"][0, 0]} | TRUE_GAMMA


def results(model: demand.RandomCoefficients, fit: jm.Fit, true: dict[str, float]) -> pd.DataFrame:
    """Return the estimate, interval and truth of each free parameter and of the mean own-price elasticity."""
    elasticity = fit.derive(lambda params: model.own_elasticities(params).mean(), names=[ELASTICITY])
    table = pd.concat([fit.tidy()[~fit.is_fixed], elasticity.tidy()])
    p_value = np.nan if fit.j_test is None else fit.j_test.p_value
    return table.assign(truth=[true[label] for label in table.index], converged=fit.converged, j_p_value=p_value)


def fits(name: str, seed: int, markets: int, products: int) -> Iterator[pd.DataFrame]:
    """Yield one sample's results with the simulator's instruments, and then with optimal instruments."""
    table, agents, truth = sample(seed, markets, products)
    options = {**demand.SIMULATED_FORMULAS, **DESIGNS[name]}
    model = demand.RandomCoefficients(table, agents, **options)
    true = true_values(truth) | {ELASTICITY: float(model.own_elasticities(truth).mean())}
    first = model.fit(**START)
    yield results(model, first, true).assign(instruments="simulator's", seed=seed)
    if first.converged:  # otherwise the second fit counts as failed too
        model = demand.RandomCoefficients(model.optimal_instruments(first), agents, **options)
        yield results(model, model.fit(first), true).assign(instruments="optimal", seed=seed)


def exact_coverage(replicates: int, markets: int, products: int) -> float:
    """Return how often an exact 95% interval covers in these samples, to show how far chance alone moves coverage.

    The interval is for the slope of the true quality on the cost shifter, which is the main instrument for prices. The
    slope is zero, and the quality is normal with a known standard deviation, so the expected coverage is exactly 95%.
    """
    covered = 0
    for seed in range(replicates):
        table, agents, truth = sample(seed, markets, products)
        quality = np.asarray(demand.RandomCoefficients(table, agents, **demand.SIMULATED_FORMULAS).qualities(truth))
        shifter = (table["shifter"] - table["shifter"].mean()).to_numpy()
        covered += abs(shifter @ quality) < 1.959964 * QUALITY_SPREAD * np.linalg.norm(shifter)
    return covered / replicates


def report(rows: pd.DataFrame, replicates: int) -> str:
    """Return the failures, the J test's rejections, and each quantity's bias, spread, standard error and coverage."""
    rows = rows[rows["converged"]]
    p_values = rows.groupby("seed")["j_p_value"].first()
    is_covered = rows["truth"].between(rows["ci_low"], rows["ci_high"])
    each = rows.assign(miss=rows["estimate"] - rows["truth"], covered=is_covered).groupby("parameter", sort=False)
    columns = {"truth": each["truth"].mean(), "bias": each["miss"].mean(), "spread": each["miss"].std()}
    columns |= {"error": each["std_error"].mean()}
    columns |= {"coverage": (100 * each["covered"].sum() / replicates).round(1)}  # a fit that failed covers nothing
    test = f"The J test rejects at 5% in {np.mean(p_values < 0.05):.1%}." if p_values.notna().any() else "No J test."
    return f"{replicates - len(p_values)} of {replicates} fits failed. {test}\n{pd.DataFrame(columns).round(4)}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--markets", type=int, default=50)
    parser.add_argument("--products", type=int, default=10)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jm.ConvergenceWarning)  # the report counts the failures
    print(f"An exact interval covers in {exact_coverage(given.replicates, given.markets, given.products):.1%}.")
    for name in given.designs:
        found = pd.concat(x for r in range(given.replicates) for x in fits(name, r, given.markets, given.products))
        for instruments, rows in found.groupby("instruments", sort=False):
            print(f"\n{name}, {instruments} instruments\n{report(rows, given.replicates)}", flush=True)
