"""The marriage, demand, duration and dynamic models refuse absurd sizes before they take any memory."""

import numpy as np

from jaxmatch.limits import MOST_NODES
from jaxmatch.numerics.quadrature import standard_normal

SETUP = """
import numpy as np, pandas as pd
import jaxmatch as jm
from jaxmatch.models import demand, duration, dynamic, marriage
from jaxmatch.models.duration.kernels.outcomes import outcome_moments
from jaxmatch.numerics import draws
from jaxmatch.numerics import quadrature

rng = np.random.default_rng(0)
products = pd.DataFrame({"market_ids": np.arange(10_000), "shares": 0.1, "prices": rng.random(10_000)})
marriages = pd.DataFrame({"market": np.arange(50_000), "man": 0, "woman": 0, "couples": 1, "men": 2, "women": 2})
spells = pd.DataFrame({"time": 1.0, "event": np.arange(100_000) % 5})
hazards, rates = duration.CompetingRisks(spells, hazard="exponential"), {"beta": np.zeros((1, 4))}
panel = pd.DataFrame({"unit": 0, "period": [0, 1], "state": 0, "action": [0, 10**12]})
policy, motion = np.full((100, 2), 0.5), np.asarray(dynamic.renewal_transition([1.0], 100))
"""
CALLS = [
    "demand.RandomCoefficients(products, nonlinear='0 + prices', draws=10**9)",
    "demand.RandomCoefficients(products, nonlinear='0 + prices', draws=10**6)",
    *(f"demand.simulate({name}=10**9)" for name in ("markets", "products", "firms", "draws")),
    "demand.simulate(markets=10**5, products=10**5)",
    "demand.simulate(markets=1, products=10**6)",
    "marriage.simulate(states=10**6)",
    "marriage.Marriage(marriages, exponents_by='market')",
    "duration.simulate(rows=10**12)",
    "duration.CompetingRisks(spells, frailty=True, nodes=400)",
    "duration.CompetingRisks(spells, frailty=True, nodes=np.int16(256))",
    "hazards.incidence(rates, np.arange(100_000))",
    "outcome_moments([0], [1], [0], 1, nodes=10**6)",
    *(f"dynamic.simulate({name}=10**{power})" for name in ("buses", "months", "states") for power in (7, 20)),
    "dynamic.renewal_transition([1.0], 10**6)",
    "dynamic.solve(policy, motion, 0.9, horizon=10**9)",
    "dynamic.DynamicChoice(panel, abs, motion, 0.9, horizon=10**9)",
    "dynamic.count_transitions(panel)",
    "dynamic.DynamicChoice(panel, abs, motion, 0.9, states=range(10**9))",
    "dynamic.simulate_panel(policy, motion, units=10**6, periods=10**6)",
    "dynamic.simulate_panel(policy, motion, units=10**8, periods=1)",
    "draws.normal_draws(10**10, 10, 2, 0)",
    "quadrature.standard_normal(400)",
    "quadrature.standard_normal(20, 10)",
]


def test_absurd_sizes_are_refused_before_memory_is_taken(assert_refused_under_a_cap):
    assert_refused_under_a_cap(SETUP, CALLS)


def test_the_largest_rule_integrates_a_normals_moments():
    nodes, weights = standard_normal(MOST_NODES)
    assert weights.min() > 0
    np.testing.assert_allclose([weights @ nodes[:, 0] ** power for power in (0, 2, 4)], [1, 1, 3])
