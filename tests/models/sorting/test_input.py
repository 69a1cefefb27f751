"""Labels, and the ways in which the tables may be stored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from benchmarks.sorting_monte_carlo import APART
from jaxmatch.models import sorting
from tests.models.stored_forms import FORMS, assert_same_arrays, other_tables, stored


@pytest.fixture(scope="module")
def census():
    return sorting.simulate(0, households=15_310_200)[:4]


@pytest.fixture(scope="module")
def model(census):
    return sorting.Sorting(*census)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**APART)


@pytest.mark.parametrize("form", FORMS)
def test_columns_may_be_stored_in_any_way_and_differently_in_each_table(census, model, form):
    households, places, transitions, children = census
    expected, roles = model.moment_data(**APART), APART | {"targets": range(6, 19)}
    long = households.melt(["group", "neighborhood", "origin"], ["stayers", "movers"], "moved", "count")
    long = stored(long.assign(moved=1 * (long["moved"] == "movers")), form, "moved", "count", "group", "neighborhood")
    assert_same_arrays(sorting.Sorting(long, *census[1:]).moment_data(**roles), expected)
    others = (
        stored(places, form, "neighborhood", "quality", "rent"),
        stored(transitions, form, "next_group"),
        stored(children, form, "group", "grade"),
    )
    assert_same_arrays(sorting.Sorting(stored(households, form, "stayers"), *others).moment_data(**roles), expected)


def test_long_identifiers_cubes_files_and_arrow_tables(census, model, tmp_path):
    tables = [x.assign(neighborhood=x["neighborhood"] + 2**60) if "neighborhood" in x else x for x in census]
    tables[1] = tables[1].assign(size=tables[1]["income"].astype(int) * 100)
    expected = model.moment_data(**APART, controls="I((100.0 * income)**3)")
    for given in zip(*(other_tables(x, tmp_path, i) for i, x in enumerate(tables)), strict=True):
        assert_same_arrays(sorting.Sorting(*given).moment_data(**APART, controls="I(size**3)"), expected)


def test_clusters_are_matched_to_the_neighbourhoods(census, model, fit):
    places = census[1].assign(district=census[1]["neighborhood"] * 7 % 300)
    expected = model.fit(**APART, cluster=places["district"].to_numpy()).tidy()
    by_name = places.set_index("neighborhood")["district"].sort_values()
    assert_allclose(model.fit(**APART, cluster=by_name).tidy(), expected)
    assert_allclose(fit.with_cov(cluster=places["district"].sort_values()).tidy(), expected)


def test_a_fit_serves_as_parameters_and_another_models_is_refused(model, fit):
    data = model.moment_data(**APART)
    assert_allclose(model.moments(fit, data), model.moments(fit.params, data))
    with pytest.raises(jm.InputError, match=r"The fit has proxy\[6, 2\]"):
        model.moments(fit, model.moment_data(APART["proxies"][::-1], APART["instruments"]))
    with pytest.raises(jm.InputError, match='by="group"'):
        sorting.willingness_to_pay(fit)
    table, roles = sorting.simulate_utilities()
    small = sorting.proxy_iv(table, **roles)
    assert_allclose(sorting.willingness_to_pay(small), -small.params["quality"] / small.params["price"])
    truth = sorting.simulate(params={"willingness_to_pay": pd.Series(np.linspace(0.5, 1, 13))[::-1]})[4]
    assert_allclose(truth["willingness_to_pay"], np.linspace(0.5, 1, 13))
    assert_allclose(sorting.simulate(params=fit)[4]["price"], fit.params["price"])


def test_options_may_be_series_and_a_legend_keeps_its_labels(model, fit, close_figures):
    changes, years = {"small": 10.0, "large": 50.0}, {0: 1, 1: 2}
    assert_allclose(model.money(fit, changes=pd.Series(changes)), model.money(fit, changes=changes))
    assert_allclose(model.present_value(fit, years=pd.Series(years)), model.present_value(fit, years=years))
    legend = sorting.plot_willingness_to_pay(model, {"_a": fit}).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_a"]


def test_the_kernels_match_their_arguments_by_label():
    rng, groups = np.random.default_rng(0), ["young", "old"]
    value, share = (pd.DataFrame(x, groups, list("abc")) for x in rng.random((2, 2, 3)))
    cost, transition = pd.Series([-1.0, -3.0], groups), pd.DataFrame([[0.2, 0.8], [0.0, 1.0]], groups, groups)
    back = np.s_[::-1, ::-1]
    found = sorting.choice_shares(value, cost[::-1], share.iloc[back])
    assert_same_arrays(found, sorting.choice_shares(value.values, cost.values, share.values))
    found = sorting.flow_utility(value, cost[::-1], share.iloc[back], transition.iloc[back], 0.9)
    assert_allclose(found, sorting.flow_utility(value.values, cost.values, share.values, transition.values, 0.9))
    with pytest.raises(jm.InputError, match="movers has the labels"):
        sorting.fit_values(value, share.rename(columns=str.upper))
