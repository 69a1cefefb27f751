"""Every model with a released fit of it, so that what follows a fit can be tested without fitting."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import jaxmatch as jm
from jaxmatch.models import choice, marriage, placement, ranking
from tests.release.model_fits import CASES, saved_tables

FOLDER = Path(__file__).parents[1] / "inference" / "saved" / "0.1.0"


@cache
def model_of(name):
    if name == "choice":
        table = choice.simulate(0, people=100)[0]
        return choice.Logit(table, choice.SIMULATED_FORMULA, draws=16, **choice.SIMULATED_OPTIONS["mixed"])
    if name == "affinity":
        return marriage.Affinity(marriage.simulate_couples(couples=50)[0], ["height_m", "risk_m"], ["height_w"])
    return CASES[name].build(*saved_tables(FOLDER, CASES[name].source))


def fit_of(name, converged):
    """No release has saved a choice model or an affinity matrix, so those are fitted."""
    fit = model_of(name).fit() if name in ("choice", "affinity") else jm.load(FOLDER / f"{name}.jmfit")
    return replace(fit, converged=converged)


def placement_scenarios(model, fit):
    scenarios = placement.thicker_markets([4])
    return model.counterfactuals(fit, scenarios, pair_columns=placement.distance_to_school, replicates=4, level=0.5)


def city_outcomes(_, fit):
    table = saved_tables(FOLDER, "ranking")[0]
    columns = {"period": 0, "leaves": 1, "day": 1, "days_of_care": 1, "capacity": 20, "income_based": 0, "points": 0}
    model = CASES["ranking-logit"].build(table.assign(**columns))
    city = ranking.City(model, burn_in=0, group="poor", days="day", enrolled=None, share=None)
    return city.simulate(fit, {"base": ranking.Scenario(mechanism="kda")}, replicates=4, level=0.5)
