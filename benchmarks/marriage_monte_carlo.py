"""Bias and coverage of the marriage estimators on simulated markets.

python benchmarks/marriage_monte_carlo.py [REPLICATES]
"""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch.models import marriage

EXPONENTS = {"alpha": np.array([0.556, 0.728]), "beta": np.array([0.915, 1.186])}
PANELS = {
    "shocks to gains only": {"sampling": False},
    "and sampling noise, zero cells dropped": {},
    "the same, 100 times the population": {"scale": 100},
}


def regressions(seed: int, **settings: Any) -> jm.Estimates:
    """The paper's model 3: effects for the pair, the state and the year, by relationship."""
    model = marriage.Marriage(marriage.simulate(seed, **settings)[0], "0")
    return jm.stack({method: model.fit(method, absorb="man:woman + state + year") for method in ("iv", "ols")})


def sampled_market(seed: int, table: pd.DataFrame, solved: marriage.Equilibrium) -> jm.Estimates:
    """Draw 20,000 households from one Choo-Siow market, so that supplies are counted from the sample too."""
    counts = np.concatenate([np.ravel(solved.couples), solved.single_men, solved.single_women])
    drawn = np.random.default_rng(seed).multinomial(20_000, counts / counts.sum())
    couples, men, women = np.split(drawn, [len(table), len(table) + len(solved.single_men)])
    table = table.assign(couples=couples, single_men=men[table["man"]], single_women=women[table["woman"]])
    model = marriage.Marriage(table, "gap + man + woman", "choo_siow")
    options = {"ml": {"method": "ml"}, "ml robust": {"method": "ml", "cov": "robust"}, "moments": {"method": "moments"}}
    return jm.stack({name: model.fit(sample=name, **chosen) for name, chosen in options.items()})


def show(title: str, study: jm.MonteCarlo) -> None:
    print(f"\n{title}: {len(study.estimates):,} replicates, {study.failed} failed")
    print(study.tidy().drop(columns=["mean", "rmse"]).to_string(float_format="%.4f"), flush=True)


def main(replicates: int) -> None:
    for title, settings in PANELS.items():
        truth = {"iv": EXPONENTS, "ols": EXPONENTS}
        show(title, jm.monte_carlo(partial(regressions, **settings), truth, replicates=replicates))

    man, woman = np.indices((5, 5)).reshape(2, -1)
    table = pd.DataFrame({"man": man, "woman": woman, "gap": np.abs(man - woman)})
    gains = np.array([-0.2, -0.8, 0.1, -0.1])
    gamma = (jm.design("gap + man + woman", table).matrix @ gains).reshape(1, 5, 5)
    solved = marriage.equilibrium(gamma, 0.5, 0.5, np.linspace(2, 1, 5), np.linspace(1, 2, 5))
    truth = {name: {"gains": gains} for name in ("ml", "ml robust", "moments")}
    study = jm.monte_carlo(partial(sampled_market, table=table, solved=solved), truth, replicates=replicates)
    show(f"One sampled market, {solved.couples.sum() / 7.5:.0%} matched", study)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
