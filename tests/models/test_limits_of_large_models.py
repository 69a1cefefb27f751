"""Absurd sizes in the models of placement, ranking, families and sorting, and in the mechanisms."""

SETUP = """
import numpy as np
import pandas as pd

import jaxmatch as jm
from jaxmatch import mechanisms
from jaxmatch.models import family, placement, ranking, sorting

*county, truth = placement.simulate(regions=4, days=12)
placed = placement.Placement(*county, "age", draws=4)
in_seconds = placement.Placement(*(x.assign(day=x["day"] * 86_400) for x in county[:2]), county[2], "age", draws=4)
lists = pd.DataFrame({"chooser": [0, 0, 1, 1], "option": [0, 1, 0, 1], "rank": [1, 2, 2, 1], "x": [0, 1, 3, 5]})
ones = dict.fromkeys(["disadvantaged", "period", "days_of_care", "capacity", "income_based", "monday"], 1)
ranked = ranking.RankedChoice(lists.assign(**ones, leaves=2), "x", outside=True, slots=3)
families = pd.DataFrame({"family": range(500), "father_income": 2e4, "mother_income": 1e4})
tests = families.assign(age=6, score=50, divorced=0)
parents, primitives = family.Families(families, tests), family.Primitives(0.7, 0.3, 0.6, 0.05, 0.3)
a_group_each = pd.DataFrame({"group": range(50_000), "neighborhood": range(50_000), "stayers": 1, "movers": 1})
"""
CALLS = [
    "mechanisms.lottery(10**11)",
    "mechanisms.lottery(10**6, 10**6)",
    "mechanisms.ranks([0] * 10**5, [[0]] * (10**5 - 1) + [range(10**5)])",
    "placement.Placement(*county, 'age', draws=10**9)",
    "placed.fit(starts=10**9)",
    "placed.counterfactuals(truth, placement.Scenario(), replicates=10**9)",
    "in_seconds.counterfactuals(truth, placement.Scenario())",
    "placement.simulate(regions=10**9)",
    "placement.simulate(days=10**9)",
    "placement.simulate(homes_per_day=1e6)",
    "placement.simulate(spare_children=1e9)",
    "ranking.RankedChoice(lists, 'x', types=10**9)",
    "ranking.MissingPrices('fee', range(10**5))",
    "ranked.fit(starts=10**9)",
    "ranking.City(ranked, burn_in=0, days='monday').simulate({}, {'a': ranking.Scenario()}, replicates=10**9)",
    "ranking.simulate(families=10**9)",
    "ranking.simulate(families=10**7)",
    "ranking.simulate(nurseries=10**4)",
    "ranking.simulate(periods=10**9)",
    "family.Families(families, tests, quality_levels=10**6)",
    "family.Families(families, tests, marriage_levels=10**4)",
    "parents.fit(method='simulated', draws=10**9)",
    "parents.fit(method='simulated', draws=10**6)",
    "parents.policy_grid(parents._default(), np.linspace(0, 0.3, 10**5), np.linspace(0, 1, 10**5))",
    "family.equilibrium(family.Primitives(0.7, 0.3, 0.6, 0.05, 0.3, quality_levels=10**9), (9, 5))",
    "family.simulate_paths(None, None, 6, paths=10**10)",
    "family.simulate(families=10**8)",
    "family.simulate(tests=10**9)",
    "sorting.Sorting(a_group_each)",
    "sorting.simulate(neighborhoods=10**8)",
    "sorting.simulate(households=1e30)",
    "sorting.simulate_utilities(neighborhoods=10**10)",
    "sorting.simulate_utilities(proxies=10**9)",
]


def test_absurd_sizes_are_refused_before_memory_is_taken(assert_refused_under_a_cap):
    assert_refused_under_a_cap(SETUP, CALLS)
