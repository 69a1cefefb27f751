"""Labels, and the ways in which the tables may be stored."""

from dataclasses import replace

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch.models import family
from tests.models.stored_forms import FORMS, assert_same_arrays, fit_at, other_tables, stored

FAMILIES = pd.DataFrame(
    {
        "family": [2, 0, 3, 1],
        "father_income": [20_000, 30_000, 32_000, 9_000],
        "mother_income": [10_000, 20_000, 5_000, 14_000],
        "x": [0, 1, 3, 120],
        "z": [1, 0, 0, 1],
        "w": [1, 2, 3, 4],
    }
)
TESTS = pd.DataFrame(
    {"family": [0, 1, 2, 3, 0], "age": [5, 6, 7, 5, 8], "score": [10, 90, 11, 100, 55], "divorced": [0, 1, 1, 0, 1]}
)


@pytest.mark.parametrize("form", FORMS)
def test_columns_may_be_stored_in_any_way_and_differently_in_each_table(form):
    options = {"quality": "scale(x) + I(x**2)", "income_floor": 6_000}
    expected = family.Families(FAMILIES.astype(float), TESTS.astype(float), **options)
    families, tests = stored(FAMILIES, form, *FAMILIES), stored(TESTS, form, *TESTS)
    for tables in ((families, TESTS), (FAMILIES, tests), (families, tests.assign(divorced=TESTS["divorced"] == 1))):
        found = family.Families(*tables, **options)
        assert_same_arrays(found.moment_data(), expected.moment_data())
        assert found._source.remarks == expected._source.remarks


def test_long_identifiers_cubes_files_and_arrow_tables(tmp_path):
    families, tests = (x.assign(family=x["family"] + 2**60) for x in (FAMILIES, TESTS))
    expected = family.Families(FAMILIES.assign(cube=(FAMILIES["w"] * 5e6) ** 3), TESTS, "cube").data
    families = families.assign(size=families["w"] * 5_000_000)
    for tables in zip(
        other_tables(families, tmp_path, "families"), other_tables(tests, tmp_path, "tests"), strict=True
    ):
        assert_same_arrays(family.Families(*tables, "I(size**3)").data, expected)


def test_own_moments_get_real_numbers_and_a_misspelt_column_is_named():
    model = family.Families(FAMILIES.assign(size=5_000_000), TESTS)
    data = model.moment_data(lambda tests, columns: {"cube": columns["size"] ** 3})
    assert_allclose(family.kernels.moments.observed(data, data.families.seen), 1.25e20)
    with pytest.raises(jm.InputError, match="Did you mean 'size'"):
        model.moment_data(lambda tests, columns: {"cube": columns["sizes"] ** 3})


def test_a_covariate_may_be_named_after_a_law():
    model = family.Families(FAMILIES.assign(unilateral=[1, 0, 1, None]), TESTS, "unilateral", missing="drop")
    assert_array_equal(model.data.designs["quality"][:, 1], [1, 0, 1])


def test_weights_and_clusters_are_matched_to_the_families():
    source, by_family = family.Families(FAMILIES, TESTS)._source, FAMILIES.set_index("family").sort_index()
    for given in (by_family, FAMILIES[::-1]):
        rows = source.rows(given["w"], "frequency", given["z"])
        assert_array_equal([rows.weights, rows.clusters[0]], [FAMILIES["w"], FAMILIES["z"]])


def test_a_fit_serves_as_parameters_and_another_models_is_refused(monkeypatch):
    monkeypatch.setattr(family.kernels.expectations, "loglik", lambda params, data: params)
    model, other = (family.Families(FAMILIES, TESTS, formula) for formula in ("x + z", "z + x"))
    fit = fit_at(model._default())
    assert_same_arrays(model.primitives(fit), model.primitives(fit.params))
    for params in (fit, model._default() | {"quality": model._default()["quality"][::-1]}):
        assert_same_arrays(model.loglik(params, model.data), fit.params)
    calls = [other.primitives, other.equilibrium, other.simulate, other.welfare, other.moment_table, other.policy_grid]
    calls += [other.fit, other.smoothing_sensitivity, lambda x: other.loglik(x, other.data)]
    calls += [lambda x: other.moments(x, other.moment_data()), lambda x: other.optimal_policy(x, {"child": 1})]
    for call in calls:
        with pytest.raises(jm.InputError, match=r"The fit has quality\[x\] where this model has quality\[z\]"):
            call(fit)
    with pytest.raises(jm.InputError, match=r"model.primitives\(fit\)"):
        family.plot_investment(fit)


def test_the_equilibrium_matches_its_arguments_by_label(primitives, monkeypatch):
    monkeypatch.setattr(family.solutions, "solved", lambda game, shape: game)
    incomes, support = FAMILIES[["mother_income", "father_income"]] / 2500, FAMILIES["w"] / 20
    labelled = replace(primitives, consumption_weight=pd.Series({"mother": 0.6, "father": 0.7}))
    game = family.equilibrium(labelled, incomes, support=support[::-1])
    assert_allclose(game.incomes, incomes.to_numpy().T[::-1])
    assert_allclose(game.support, support)
    assert_allclose(game.consumption_weight[:, 0], [0.7, 0.6])
    assert_allclose(family.equilibrium(primitives, incomes.iloc[0]).incomes[:, 0], [8, 4])
    with pytest.raises(jm.InputError, match="Label them father and mother"):
        family.equilibrium(primitives, pd.Series({"wife": 4, "husband": 8}))
    with pytest.raises(jm.InputError, match="consumption_weight"):
        family.equilibrium(replace(primitives, consumption_weight=pd.Series({"wife": 0.6, "husband": 0.7})), (8, 4))


def test_the_simulator_matches_parameters_by_label(monkeypatch):
    monkeypatch.setattr(family.Families, "simulate", lambda self, params, seed: None)
    truth = family.simulate(families=20, params={"marriage": pd.Series({"catholic": 2.0, "Intercept": 1.0})})[2]
    assert_array_equal(truth["marriage"], [1, 2])


@pytest.mark.parametrize("equal_shocks", [True, False])
@pytest.mark.parametrize("rate", [0.001, 3.0])
def test_an_imprecise_shock_rate_gets_a_caution_whether_there_is_one_rate_or_two(equal_shocks, rate):
    start = family.Families(FAMILIES, TESTS, equal_shocks=equal_shocks)._default()
    fit = fit_at(start | {"marriage_shock_rate": 0 * start["marriage_shock_rate"] + rate})
    remarks = family.estimation._with_rate_remarked(fit).diagnostics.remarks
    assert any("marriage_shock_rate" in remark for remark in remarks) == (rate < 0.1)


@pytest.mark.parametrize("width", [0.1, float("nan")])
def test_the_policy_plot_draws_the_changes_and_claims_bands_only_if_it_has_them(width, close_figures):
    index = pd.MultiIndex.from_product([["child"], [0.0, 0.3], [0.2, 0.5]], names=["outcome", "support", "custody"])
    table = pd.DataFrame({"estimate": 9.0, "change": [1.0, 2, 3, 4]}, index)
    table = table.assign(change_low=table["change"] - width, change_high=table["change"] + width)
    table.attrs = {"level": 0.9}
    figure = family.plot_policy_grid(table)
    assert [list(line.get_ydata()) for line in figure.axes[0].lines] == [[1, 3], [2, 4]]
    (legend,) = filter(None, (axes.get_legend() for axes in figure.axes))
    assert ("90% bands" in legend.get_title().get_text()) == (width > 0)
