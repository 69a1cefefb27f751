"""Mixed and conditional logit against xlogit, jaxlogit and Biogeme, a mixed logit of many people, and a probit.

Every contender starts from a DataFrame in memory and ends with standard errors from the Hessian.
"""

from __future__ import annotations

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, Case, Timed, converged
from ranking_speed import NAMES, choices, their_logit

ATTRIBUTES, DRAWS = ["pf", "cl", "loc", "wk", "tod", "seas"], 1000


def electricity() -> pd.DataFrame:
    """Train's survey with a row per option, made with pandas alone, since the peers' environments lack jaxmatch."""
    wide = pd.read_csv(DATA / "electricity.csv").rename_axis("situation").reset_index()
    long = pd.wide_to_long(wide, ATTRIBUTES, "situation", "option").sort_index().reset_index()
    return long.assign(chosen=(long["choice"] == long["option"]).astype(int))


def mixed(_: float) -> Timed:
    import scipy.stats  # noqa: F401  (the peers import it before their clocks start, too)

    from jaxmatch.models import choice

    options = {"person": "id", "random": dict.fromkeys(ATTRIBUTES, "normal"), "draws": DRAWS}
    table, formula = electricity(), " + ".join(ATTRIBUTES)
    return Timed(lambda: converged(choice.Logit(table, formula, **options).fit()), lambda fit: fit.loglik)


def xlogit() -> Timed:
    from xlogit import MixedLogit

    table, random = electricity(), dict.fromkeys(ATTRIBUTES, "n")

    def run() -> float:
        model, given = MixedLogit(), (table[ATTRIBUTES], table["chosen"], ATTRIBUTES, table["option"])
        model.fit(*given, table["situation"], random, panels=table["id"], n_draws=DRAWS, verbose=0)
        return model.loglikelihood

    return Timed(run, float)


def jaxlogit() -> Timed:
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    table, random = electricity(), dict.fromkeys(ATTRIBUTES, "n")

    def run() -> float:
        model, given = MixedLogit(), (table[ATTRIBUTES], table["chosen"], ATTRIBUTES, table["option"])
        model.fit(*given, table["situation"], random, ConfigData(panels=table["id"], n_draws=DRAWS), verbose=0)
        return model.loglikelihood

    return Timed(run, float)


def biogeme() -> Timed:
    os.chdir(tempfile.mkdtemp())
    Path("biogeme.toml").touch()  # for its default settings, which it would otherwise write there
    from biogeme import expressions as terms
    from biogeme.biogeme import BIOGEME
    from biogeme.database import Database
    from biogeme.models import logit

    table = pd.read_csv(DATA / "electricity.csv")

    def taste(name: str) -> Any:
        mean, spread = terms.Beta(name, 0, None, None, 0), terms.Beta(f"sd_{name}", 0.1, None, None, 0)
        return mean + spread * terms.Draws(f"draw_{name}", "NORMAL_MLHS")

    def run() -> float:
        data, tastes = Database("electricity", table.copy()), {name: taste(name) for name in ATTRIBUTES}
        data.panel("id")
        utility = {j: sum(tastes[name] * terms.Variable(f"{name}{j}") for name in ATTRIBUTES) for j in range(1, 5)}
        sequence = terms.PanelLikelihoodTrajectory(logit(utility, None, terms.Variable("choice")))
        quiet = {"generate_html": False, "generate_yaml": False, "save_iterations": False}
        model = BIOGEME(data, terms.log(terms.MonteCarlo(sequence)), number_of_draws=DRAWS, seed=1, **quiet)
        return model.estimate().final_log_likelihood

    return Timed(run, float)


def conditional(size: float) -> Timed:
    from jaxmatch.models import choice

    table = choices(size).assign(chosen=lambda rows: rows["rank"] == 1)
    return Timed(lambda: converged(choice.Logit(table, " + ".join(NAMES), "chooser").fit()), lambda fit: fit.loglik)


def largest_miss(truth: Any, fit: Any) -> float:
    """Return the largest distance of an estimate from the truth, in standard errors, which must be under four."""
    largest = max(np.abs((fit.params[name] - x) / fit.std_errors[name]).max() for name, x in truth.items())
    assert largest < 4
    return largest


def many_people(size: float) -> Timed:
    from jaxmatch.models import choice

    table, truth = choice.simulate(0, people=int(20_000 * size), situations=10)
    model = partial(choice.Logit, table, choice.SIMULATED_FORMULA, **choice.SIMULATED_OPTIONS["mixed"], draws=2000)
    return Timed(lambda: converged(model().fit()), partial(largest_miss, truth))


def probit(size: float) -> Timed:
    from jaxmatch.models import choice

    table, truth = choice.simulate(0, "probit", people=int(500 * size))
    check = partial(largest_miss, {"beta": truth["beta"]})
    return Timed(lambda: converged(choice.Probit(table, choice.SIMULATED_FORMULA).fit()), check)


# Each contender has its own draws, which move the log-likelihood of about -3,887 by a few units.
against = partial(Case, ours=mixed, other_size=None, tolerance=0.004)
TITLE = "Panel mixed logit of electricity suppliers, six normals, 1,000 draws"
CASES = {
    "xlogit": against(TITLE, peer="xlogit", theirs=xlogit, requirements=("xlogit", "pandas")),
    "jaxlogit": against(
        "Panel mixed logit of electricity suppliers, against jaxlogit",
        peer="jaxlogit",
        theirs=jaxlogit,
        requirements=("jaxlogit",),
    ),
    "biogeme": against(
        "Panel mixed logit of electricity suppliers, against Biogeme",
        peer="Biogeme",
        theirs=biogeme,
        requirements=("biogeme",),
    ),
    "conditional": Case(
        "Conditional logit, 25,000 situations by 45 options by 10 attributes",
        conditional,
        "xlogit",
        their_logit,
        ("xlogit", "pandas"),
        0.1,
    ),
    "people": Case("Mixed logit, 20,000 people with 10 choices each, 2,000 draws", many_people, other_size=0.1),
    "probit": Case("Probit by the GHK simulator, 2,500 choices among 4 options", probit, other_size=None),
}
