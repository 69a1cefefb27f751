"""A partly held pair keeps the bounds of its free entry."""

import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.inference import starting_values
from jaxmatch.models.family.kernels.equilibrium import PAIRS
from jaxmatch.models.family.starts import START, constrained, moved

DEFAULT = {name: pd.Series(x, PAIRS[name]) if name in PAIRS else np.float64(x) for name, x in START.items()}
DEFAULT["quality_spread"] = np.float64(1.0)


def second_entry_at(start, name, coordinate):
    space = jm.inference.changed_start({name: start[name]})
    return space.natural(np.array([coordinate]))[0]


@pytest.mark.parametrize(
    ("name", "held"), [("consumption_weight", 0.5), ("marriage_shock_rate", 0.1), ("marriage_shock_rate", 0.0)]
)
def test_the_free_entry_of_a_pair_stays_within_its_bounds(name, held):
    start = constrained(starting_values(DEFAULT, {}, None, {f"{name}[{PAIRS[name][0]}]": held}))
    for point in (start, moved(start, {key: leaf.value for key, leaf in start.items()})):
        low, high = (second_entry_at(point, name, x) for x in (-10.0, 10.0))
        assert low[0] == high[0] == held
        assert 0 < low[1] < high[1] < (1 if name == "consumption_weight" else np.inf)


def test_a_free_rate_beside_a_held_one_may_start_at_zero():
    given = {"marriage_shock_rate": [0.25, 0.0]}
    start = constrained(starting_values(DEFAULT, {}, given, {"marriage_shock_rate[up]": 0.1}))
    assert jm.Likelihood(print, start).start["marriage_shock_rate"].tolist() == [0.1, 0.0]
