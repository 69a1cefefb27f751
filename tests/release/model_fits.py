"""Small fits of every model, on simulated data, as the jaxmatch that Python imports saves them.

At a release, run this from the top of the checkout, and commit the new folder:

    python -m tests.release.model_fits tests/inference/saved/0.2.0

The folder gets each fit, the tables behind it, and in `expected.json` what that release reported. The family model
stops after a few steps, since only its files are of interest.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import demand, duration, dynamic, family, marriage, placement, ranking, sorting


class Case(NamedTuple):
    source: str  # a key of SIMULATIONS
    build: Callable[..., Any]  # the model, from the tables
    fit: Callable[[Any], jm.Fit]
    use: Callable[[Any, jm.Fit], Any] | None = None  # numbers that the model computes cheaply from a fit


def simulated_lists():
    """150 families list up to two of four nurseries. Half are strategic, and a fifth do not report their fee."""
    rng, shape = np.random.default_rng(0), (150, 4)
    x, chance, fee = rng.normal(size=shape), rng.uniform(0.2, 0.9, shape), rng.choice([1.0, 2.0], (150, 1))
    utility = 1 + np.where(rng.random((150, 1)) < 0.5, 0.5, 3.0) * x
    lists = ranking.simulate_lists(utility, np.stack([chance] * 2, axis=1), 0.5, strategic=rng.random(150) < 0.5)
    (who, slot), rank = np.nonzero(lists >= 0), np.full(shape, np.nan)
    rank[who, lists[who, slot]] = slot + 1
    chooser, option = np.indices(shape)
    columns = {"chooser": chooser, "option": option, "rank": rank, "x": x.round(2), "chance": chance.round(2)}
    wait = rng.exponential(-1 / np.log1p(-chance))
    columns |= {"time": np.minimum(wait, 1).round(2) + 0.01, "offered": 1 * (wait < 1), "horizon": 1.01}
    columns |= {"fee": np.where(rng.random((150, 1)) < 0.2, np.nan, fee), "poor": 1 * (rng.random((150, 1)) < 0.5)}
    return [pd.DataFrame({name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})]


SIMULATIONS = {
    "marriage": lambda: marriage.simulate(states=3)[:1],
    "demand": lambda: demand.simulate(markets=15, products=5, firms=2, draws=5)[:2],
    "duration": lambda: duration.simulate(rows=120)[:1],
    "dynamic": lambda: dynamic.simulate(buses=6, months=30, states=20, discount=0.9, params={"RC": 3, "theta": 20})[:1],
    "placement": lambda: placement.simulate(regions=5, days=30, homes_per_day=0.6, spare_children=0.6)[:3],
    "ranking": simulated_lists,
    "family": lambda: family.simulate(families=40)[:2],
    "sorting": lambda: sorting.simulate(neighborhoods=20, households=1e6)[:4],
}


def engine_replacement(panel):
    def utility(params):
        return -jnp.column_stack([params["theta"] * jnp.arange(20) / 1000, jnp.full(20, params["RC"])])

    return dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition(jnp.array([0.35, 0.64, 0.01]), 20), 0.9)


def chained_lists(table):
    prices, acceptance = ranking.MissingPrices("fee", [1, 2], "poor"), ranking.Acceptance("chance")
    options = {"outside": True, "slots": 2, "strategic": "1", "acceptance": acceptance, "missing_prices": prices}
    return ranking.RankedChoice(table, "x + fee", **options)


ranked = partial(ranking.RankedChoice, formula="x", outside=True, slots=2)
strategic = partial(ranked, strategic="1", acceptance="chance")
families = partial(family.Families, **family.SIMULATED_FORMULAS)
HELD_IN_PLACEMENT = {"gamma": 0, "phi": 0, "phi_bar": 0, "frailty_root": np.diag([0.5, 0.5])}
HELD_IN_PLACEMENT |= {"child_taste_root": np.diag([0, 1.0, 1.0]), "home_taste_root": np.diag([0, 1.0])}

CASES = {
    "marriage-iv": Case(
        "marriage",
        partial(marriage.Marriage, gains="relationship"),
        lambda model: model.fit(absorb="man:woman"),
        lambda model, fit: model.tests(fit)["statistic"],
    ),
    "marriage-ml": Case(
        "marriage",
        partial(marriage.Marriage, gains="relationship", exponents="choo_siow"),
        lambda model: model.fit("ml"),
        lambda model, fit: model.predict(fit)["predicted"][:6],
    ),
    "demand": Case(
        "demand",
        partial(demand.RandomCoefficients, **demand.SIMULATED_FORMULAS),
        lambda model: model.fit(np.diag([0, 0.5, 0]), np.array([[0.2], [0], [0]]), steps=1),
        lambda model, fit: model.own_elasticities(fit.params)[:6],
    ),
    "duration": Case(
        "duration",
        partial(duration.CompetingRisks, formula=duration.SIMULATED_FORMULA, hazard="weibull"),
        lambda model: model.fit(),
        lambda model, fit: model.survival(fit.params, [30.0, 300.0]),
    ),
    "dynamic": Case(
        "dynamic",
        engine_replacement,
        lambda model: model.fit({"RC": 2.0, "theta": 1.0}, cluster="unit"),
        lambda model, fit: model.solve(fit.params).choice_probability[:3],
    ),
    "placement": Case(
        "placement",
        partial(placement.Placement, formula="age", draws=8),
        lambda model: model.fit(fixed=HELD_IN_PLACEMENT, check_draws=False),
        lambda model, fit: model.covariances(fit.params)["frailty"],
    ),
    "ranking-logit": Case("ranking", ranked, lambda model: model.fit()),
    "ranking-types": Case(
        "ranking",
        partial(ranked, types=2, varying="x"),
        lambda model: model.fit(starts=1),
        lambda model, fit: model.shares(fit.params)["type"],
    ),
    "ranking-exact": Case("ranking", strategic, lambda model: model.fit(method="exact")),
    "ranking-ccp": Case("ranking", strategic, lambda model: model.fit(method="ccp")),
    "ranking-chained": Case(
        "ranking",
        chained_lists,
        lambda model: model.fit(method="ccp"),
        lambda model, fit: model.shares(fit.params)["strategic"],
    ),
    "family-likelihood": Case(
        "family",
        families,
        lambda model: model.fit(method="likelihood", max_steps=3),
        lambda model, fit: model.primitives(fit.params).productivity,
    ),
    "family-moments": Case("family", families, lambda model: model.fit(draws=2, steps=1, max_steps=3)),
    "sorting": Case(
        "sorting",
        sorting.Sorting,
        lambda model: model.fit(proxies=(2,), instruments=(0, 4)),
        lambda model, fit: model.percent_of_rent(fit).tidy()["estimate"],
    ),
}


def saved_tables(folder, source):
    return [pd.read_parquet(path) for path in sorted(folder.glob(f"tables/{source}-*.parquet"))]


def _listed(values):
    return [None if np.isnan(x) else x for x in np.ravel(np.asarray(values, dtype=float)).tolist()]


def save_case(folder, name):
    """Save one fit, and return what this version reports of it."""
    case = CASES[name]
    if not saved_tables(folder, case.source):
        for number, table in enumerate(SIMULATIONS[case.source]()):
            table.to_parquet(folder / "tables" / f"{case.source}-{number}.parquet", compression="gzip")
    model = case.build(*saved_tables(folder, case.source))
    fit = case.fit(model)
    table = fit.tidy()
    expected = {"labels": list(table.index), "converged": fit.converged, "objective": fit.objective, "n_obs": fit.n_obs}
    expected |= {column: _listed(table[column]) for column in ("estimate", "std_error")}
    expected |= {"from_model": case.use and _listed(case.use(model, fit)), "summary": str(fit.summary()).splitlines()}
    fit.save(folder / f"{name}.jmfit")
    return expected


def main(folder):
    """A fit that the folder already records is left as it is."""
    warnings.simplefilter("ignore", jm.JaxmatchWarning)  # the samples are tiny, and some searches are cut short
    (folder / "tables").mkdir(parents=True, exist_ok=True)
    record = folder / "expected.json"
    expected = json.loads(record.read_text()) if record.exists() else {}
    for name in [name for name in CASES if name not in expected]:
        expected[name] = save_case(folder, name)
        record.write_text(json.dumps(expected, indent=1) + "\n")
        print(f"Saved {name}.", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
