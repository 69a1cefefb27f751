import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxmatch as jm
from jaxmatch import mechanisms
from tests.models.stored_forms import FORMS, stored

FAMILIES, SCHOOLS, DAYS = [f"family {i}" for i in range(30)], list("abcd"), ["monday", "tuesday"]


@pytest.fixture
def market():
    rng = np.random.default_rng(0)
    return {
        "preferences": pd.Series([rng.permutation(4)[: rng.integers(1, 5)].tolist() for _ in FAMILIES], FAMILIES),
        "priority": pd.DataFrame(rng.integers(3, size=(4, 30)), SCHOOLS, FAMILIES),
        "sizes": pd.DataFrame(rng.integers(3, size=(30, 2)), FAMILIES, DAYS),
        "capacity": pd.DataFrame([[2, 9], [8, 3], [5, 1], [4, 7]], SCHOOLS, DAYS),
        "tie_breaker": pd.Series(rng.permutation(30), FAMILIES),
    }


def bare(market):
    return {name: x.to_numpy() for name, x in market.items()}


def scrambled(market):
    changes = {name: market[name][::-1] for name in ("sizes", "tie_breaker")}
    return market | changes | {name: market[name].iloc[:, ::-1] for name in ("priority", "capacity")}


@pytest.mark.parametrize("mechanism", [mechanisms.kda, mechanisms.tkda, mechanisms.kttc])
def test_families_and_dimensions_are_matched_by_label(market, mechanism):
    expected = mechanism(**bare(market))
    assert_array_equal(mechanism(**scrambled(market)), expected)
    assert not np.array_equal(mechanism(**bare(scrambled(market))), expected)


def test_measures_are_matched_by_label_and_follow_a_labelled_match(market):
    match = pd.Series(np.array([own[-1] for own in market["preferences"]]), FAMILIES).mask(lambda x: x == 1, -1)
    market |= {"group": pd.Series(np.arange(30) % 3 == 0, FAMILIES)}
    measures = {
        mechanisms.ranks: ["preferences"],
        mechanisms.waste: ["preferences", "sizes", "capacity"],
        mechanisms.justified_envy: ["preferences", "priority", "tie_breaker"],
        mechanisms.interference: ["preferences", "priority", "sizes", "capacity", "tie_breaker"],
        mechanisms.rank_distribution: ["preferences"],
        mechanisms.is_feasible: ["sizes", "capacity"],
        mechanisms.gini: ["group"],
        mechanisms.dissimilarity: ["group"],
    }
    for measure, names in measures.items():
        expected = measure(match.to_numpy(), **{name: bare(market)[name] for name in names})
        found = measure(match[::-1], **{name: scrambled(market)[name] for name in names})
        assert_array_equal(found[::-1] if np.shape(found) == (30,) else found, expected)


def test_labels_that_leave_the_order_in_doubt_are_refused(market):
    with pytest.raises(jm.InputError, match="priority has the institutions a, b, c, d, but capacity has d, c, b, a"):
        mechanisms.kda(**market | {"capacity": market["capacity"][::-1]})
    with pytest.raises(jm.InputError, match="sizes is matched to the families of preferences.*lacks 'family 0'"):
        mechanisms.kda(**market | {"sizes": market["sizes"].rename({"family 0": "other"})})
    with pytest.raises(jm.InputError, match="priority has the families .* but sizes has"):
        mechanisms.kda(**market | {"preferences": market["preferences"].tolist(), "sizes": market["sizes"][::-1]})
    lists, points, seats = [[0, 1], [0, 1], [0, 1]], np.array([[3, 2, 1], [1, 2, 3]]), pd.Series([2, 1])
    with pytest.raises(jm.InputError, match="capacity labels the institutions 1, 0"):
        mechanisms.deferred_acceptance(lists, points, seats.sort_values())
    assert_array_equal(mechanisms.deferred_acceptance(lists, pd.DataFrame(points), seats.sort_values()), [0, 0, 1])


@pytest.mark.parametrize("form", FORMS)
def test_numbers_may_be_stored_in_any_way(market, form):
    lists = market["preferences"].apply(pd.Series).rename(columns=str)
    given = {name: stored(x, form, *x.columns) for name, x in market.items() if x.ndim == 2}
    given |= {"preferences": stored(lists, form, *lists.columns), "tie_breaker": FORMS[form](market["tie_breaker"])}
    assert_array_equal(mechanisms.kttc(**given), mechanisms.kttc(**bare(market)))


def test_long_priorities_are_not_rounded_into_ties():
    stamps = pd.DataFrame([[2**60, 2**60 + 1]], dtype="Int64")
    assert_array_equal(mechanisms.top_trading_cycles([[0], [0]], stamps, [1]), [-1, 0])


def test_the_command_matches_labelled_institutions_to_plain_ones(tmp_path):
    lists = pd.DataFrame({"family": [1, 1, 2], "institution": [7, 3, 7], "rank": [1, 2, 1]})
    lists.assign(priority=[2**60, 0, 2**60 + 1]).to_parquet(tmp_path / "lists.parquet")
    places = pd.DataFrame({"institution": [3, 7], "capacity": [1, 1]})
    places.to_stata(tmp_path / "places.dta", write_index=False, value_labels={"institution": {3: "Elm", 7: "Oak"}})
    files = [str(tmp_path / name) for name in ("lists.parquet", "places.dta")]
    done = subprocess.run(
        [sys.executable, "-m", "jaxmatch", "match", *files], capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines()[-2:] == ["1,Elm,2", "2,Oak,1"]
