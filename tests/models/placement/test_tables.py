import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.models import placement
from jaxmatch.models.placement.kernels.payoffs import prospects


@pytest.fixture
def tables():
    children = pd.DataFrame({"market": ["a", "a", "a", "b"], "child": [1, 2, 3, 4], "horizon": 900.0, "child_type": 0})
    homes = pd.DataFrame({"market": ["a", "a", "b"], "home": [7, 8, 9], "home_type": "county"})
    pairs = pd.DataFrame({"child": [1, 1, 2, 2, 3, 3, 4], "home": [7, 8, 7, 8, 7, 8, 9]}, index=range(10, 17))
    outcomes = {"duration": [30.0, 200.0, 900.0], "reason": ["disruption", "exit", "emancipation"]}
    return {"children": children, "homes": homes, "pairs": pairs.join(pd.DataFrame(outcomes, index=[10, 13, 16]))}


@pytest.mark.parametrize(
    ("table", "row", "values", "message"),
    [
        ("pairs", 11, {"duration": 5.0, "reason": "exit"}, "child is placed twice in one market in rows 10, 11"),
        ("pairs", 14, {"duration": 5.0, "reason": "exit"}, "home is filled twice in one market in rows 10, 14"),
        ("pairs", 16, {"home": 7}, "across markets in row 16"),
        ("pairs", 16, {"home": 99}, "not in its own table in row 16"),
        ("pairs", 11, {"home": 7}, "more than once in rows 10, 11"),
        ("pairs", 13, {"duration": 0.0}, "not positive in row 13"),
        ("pairs", 13, {"duration": -4.0}, "not positive in row 13"),
        ("pairs", 13, {"duration": 901.0}, "runs past emancipation.* in row 13"),
        ("pairs", 16, {"duration": 700.0}, "emancipation comes before.* in row 16"),
        ("pairs", 13, {"reason": "adopted"}, "unknown reason 'adopted' in row 13"),
        ("pairs", 13, {"duration": np.nan}, "row 13.*needs both"),
        ("pairs", 13, {"duration": np.nan, "reason": None}, "left out beside an empty home in rows 13, 15"),
        ("pairs", 13, {"reason": "censored"}, "No placement ends in exit"),
        ("children", 2, {"horizon": 0.0}, "'horizon' is not positive in row 2"),
        ("children", 2, {"horizon": np.nan}, "row 2"),
        ("children", 2, {"child": 1}, "more than once in rows 0, 2"),
    ],
)
def test_impossible_rows_are_named(tables, table, row, values, message):
    for column, value in values.items():
        tables[table].loc[row, column] = value
    with pytest.raises(jm.InputError, match=message):
        placement.Placement(**tables, formula="1")


def test_a_missing_pair_is_named(tables):
    with pytest.raises(jm.InputError, match="children in row 2: first, child 3 with home 8"):
        placement.Placement(**tables | {"pairs": tables["pairs"].drop(15)}, formula="1")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": 0}, "smoothing must be positive"),
        ({"draws": 1}, "draws"),
        ({"normalization": "none"}, "base_type"),
        ({"largest_exact": 30}, "too long"),
        ({"home_type": "kind"}, "no column 'kind'"),
        ({"formula": "age"}, "age"),
        ({"reasons": ["a", "b"]}, "four different labels"),
    ],
)
def test_bad_options_are_refused(tables, options, message):
    with pytest.raises(jm.InputError, match=message):
        placement.Placement(**tables, **{"formula": "1"} | options)


def test_names_labels_and_files_are_the_users_own(tables, tmp_path):
    names = {"market": "office", "child": "case", "home": "bed", "duration": "days", "reason": "why", "horizon": "left"}
    for name, table in tables.items():
        table.rename(columns=names).replace({"exit": "permanency"}).to_csv(tmp_path / f"{name}.csv", index=False)
    reasons = ["disruption", "permanency", "emancipation", "open"]
    model = placement.Placement(*(tmp_path / f"{name}.csv" for name in tables), "1", reasons=reasons, **names)
    assert repr(model) == "Placement(2 markets, 3 placements, 7 pairs)" and list(model.markets) == ["a", "b"]


def test_a_reason_may_have_several_labels(tables):
    tables["pairs"].loc[16, ["duration", "reason"]] = 50.0, "ran away"
    model = placement.Placement(**tables, formula="1", reasons=[["ran away", "disruption"], "exit", [], ("a", "b")])
    assert model._spec.tables.reason.tolist() == [0, -1, -1, 1, -1, -1, 0]
    with pytest.raises(jm.InputError, match="none in common"):
        placement.Placement(**tables, formula="1", reasons=[["disruption", "exit"], "exit", "a", "b"])


def test_the_simulator_has_the_papers_size_and_table_1():
    rows = []
    for seed in range(2):
        children, homes, pairs, _ = placement.simulate(seed)
        placed = pairs.dropna().merge(children).merge(homes)
        assert children["region"].nunique() == 19 and homes["day"].max() <= 58
        counts = pd.Series({"markets": pairs["market"].nunique(), "placements": len(placed), "pairs": len(pairs)})
        shares = (placed[name].value_counts(normalize=True) for name in ("reason", "home_type"))
        rows.append(pd.concat([counts, *shares, placed[["age", "distance"]].mean()]))
    found = pd.concat(rows, axis=1).mean(axis=1)
    means = {"markets": 1467, "placements": 2358, "pairs": 8900, "age": 8.694, "distance": 18.13}
    assert found[list(means)].to_dict() == pytest.approx(means, rel=0.05)
    shares = {"disruption": 0.5093, "exit": 0.4237, "emancipation": 0.0517, "censored": 0.0153}
    shares |= {"relative": 0.3728, "county": 0.0857, "agency": 0.4258, "group": 0.1158}
    assert found[list(shares)].to_dict() == pytest.approx(shares, abs=0.04)


def test_in_the_simulator_a_placement_that_is_sure_to_be_disrupted_pays_less(county):
    risky, safe = prospects(county[3], np.array([[-1.0, -6], [-11, -6]]), np.log([3400.0, 3400]))
    assert risky[1] > 0.95 and safe[1] < 0.05 and risky[0] < safe[0]
