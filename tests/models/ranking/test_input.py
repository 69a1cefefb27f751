"""Labels, and the ways in which the table may be stored."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import ranking
from tests.models.stored_forms import FORMS, assert_same_arrays, fit_at, other_tables, stored

PLAIN = {"outside": True, "slots": 5}
CITY = {"enrolled": None, "share": None, "burn_in": 0}
PARAMS, SCENARIOS = {"beta": np.array([2.0, -0.2])}, {"_base": ranking.Scenario(quota=0.3)}


@pytest.fixture(scope="module")
def town():
    table, earlier, _ = ranking.simulate(0, families=150, nurseries=6, periods=3)
    return table.assign(district=table["chooser"] * 7 % 30, w=1 + table["chooser"] % 3), earlier


@pytest.fixture(scope="module")
def model(town):
    return ranking.RankedChoice(town[0].sample(frac=1, random_state=0), "travel", **PLAIN)


@pytest.mark.parametrize("form", FORMS)
def test_columns_may_be_stored_in_any_way(town, form):
    table = town[0].assign(waited=np.ceil(town[0]["waited"]), ends=1)
    options = ranking.SIMULATED_OPTIONS | {"outside": "ends", "types": 1, "varying": None}
    columns = "chooser", "option", "rank", "waited", "offered", "ends", "fee"
    found, expected = (ranking.RankedChoice(x, "travel", **options) for x in (stored(table, form, *columns), table))
    assert_same_arrays((found.data, found._spec.offers.offers), (expected.data, expected._spec.offers.offers))


def test_long_identifiers_cubes_files_and_arrow_tables(town, tmp_path):
    table = town[0].assign(chooser=town[0]["chooser"] + 2**60, size=town[0]["enrolled"].astype(int) * 1_000_000)
    expected = ranking.RankedChoice(town[0].assign(cube=table["size"].astype(float) ** 3), "cube", **PLAIN).data
    for given in (table, *other_tables(table, tmp_path, "lists")):
        assert_same_arrays(ranking.RankedChoice(given, "I(size**3)", **PLAIN).data, expected)


def test_each_slots_chances_are_coded_as_the_applications_were(town):
    def chances(table, formula):
        offers = ranking.Acceptance(formula, time="waited", horizon="weeks")
        return ranking.RankedChoice(table, "travel", **PLAIN, acceptance=offers)._spec.chances

    mean = town[0].dropna(subset="rank")["travel"].mean()
    found = chances(stored(town[0], "categorical", "rank"), "C(rank) + I(travel - travel.mean())")
    assert_same_arrays(found, chances(town[0], f"C(rank) + I(travel - {mean})"))


def test_clusters_and_weights_are_matched_to_the_choosers(town, model):
    table, by_chooser = town[0], town[0].groupby("chooser").first().sort_values("travel")
    fit, expected = model.fit(weights="w"), model.fit(weights="w", cluster="district").tidy()
    for given in (table, table.drop_duplicates("chooser"), by_chooser):
        assert_allclose(model.fit(weights=FORMS["labelled"](given["w"]), cluster=given[["district"]]).tidy(), expected)
    assert_allclose(fit.with_cov(cluster=by_chooser["district"].sort_index()).tidy(), expected)
    with pytest.raises(jm.InputError, match="cluster"):  # whose first rows have the choosers' labels by accident
        fit.with_cov(cluster=table["district"])
    assert_allclose(fit.with_cov(cluster=by_chooser["district"]).tidy(), expected)
    with pytest.raises(jm.InputError, match="which is named 'chooser'"):
        fit.with_cov(cluster=table.drop_duplicates("chooser")["district"])


def test_a_fit_serves_as_parameters_and_another_models_is_refused(town, model):
    fit = model.fit()
    reordered = {"beta": pd.Series(np.asarray(fit.params["beta"]), model.names)[::-1]}
    for params in (fit, reordered):
        assert_allclose(model.loglik(params, model.data).sum(), fit.loglik)
        assert_allclose(model.fit(params).params["beta"], fit.params["beta"], rtol=1e-6)
    assert_allclose(jax.jit(model.loglik)(fit.params, model.data).sum(), fit.loglik)
    assert_allclose(model.posterior(fit), model.posterior(fit.params))
    assert_same_arrays(model.shares(fit), model.shares(fit.params))
    other = ranking.RankedChoice(town[0], "bus", **PLAIN)
    calls = other.shares, other.posterior, other.fit, lambda x: other.loglik(x, other.data)
    for call in (*calls, lambda x: ranking.City(other, **CITY).simulate(x, SCENARIOS)):
        with pytest.raises(jm.InputError, match=r"The fit has beta\[travel\] where this model has beta\[bus\]"):
            call(fit)


def test_the_labels_of_earlier_stages_are_checked(town):
    first, second = (
        ranking.RankedChoice(
            town[0], "travel", **PLAIN, acceptance=ranking.Acceptance(x, time="waited", horizon="weeks")
        )
        for x in ("spare + bus", "bus + spare")
    )
    fit = fit_at(first._spec.start(False) | first._spec.stage_starts)
    assert_same_arrays(first._spec.checked(fit), fit.params)
    with pytest.raises(jm.InputError, match=r"acceptance.beta\[spare\]"):
        second.posterior(fit)


def test_a_city_joins_tables_that_are_stored_differently(town, tmp_path, close_figures):
    table, earlier = town

    def outcomes(parts, others, **options):
        models = {i: ranking.RankedChoice(part, "travel", **PLAIN) for i, part in enumerate(parts)}
        return ranking.City(models, others, **CITY, **options).simulate({0: PARAMS, 1: PARAMS}, SCENARIOS, replicates=2)

    first, second = table[table["chooser"] < 75], table[table["chooser"] >= 75]
    expected = outcomes([first, second], earlier)
    columns = "option", "disadvantaged", "period", "leaves", "monday", "capacity", "income_based", "points"
    for form in FORMS:
        assert_allclose(outcomes([stored(first, form, *columns), second], earlier).table, expected.table)
    *parts, others = (x.rename(columns={"disadvantaged": "others"}) for x in (first, second, earlier))
    assert_allclose(outcomes(parts, other_tables(others, tmp_path, "e")[0], group="others").table, expected.table)
    with pytest.raises(jm.InputError, match="order the nurseries differently"):
        outcomes([first, second.assign(option=pd.Categorical(second["option"], range(5, -1, -1)))], earlier)
    assert ranking.plot_segregation(expected).axes[0].get_legend().get_texts()[0].get_text().startswith("_base")


def test_the_kernels_match_their_arguments_by_label():
    utility, chances = pd.Series({"a": 1.0, "b": 0.3, "c": -1.0}), pd.DataFrame({"c": [0.9, 0.8], "b": 0.5, "a": 0.1})
    found = ranking.strategic_log_probability(utility, chances, [1, 0], 0.2, 1.0)
    assert_allclose(found, ranking.strategic_log_probability(utility.values, chances.values[:, ::-1], [1, 0], 0.2, 1.0))
    utilities, scale = pd.DataFrame(np.tile([3.0, 2.0], (40, 1))), pd.Series(np.geomspace(0.01, 100, 40))
    lists = (
        ranking.simulate_lists(utilities, np.ones((40, 2, 2)), 0.0, x, strategic=False) for x in (scale, scale[::-1])
    )
    assert_allclose(*lists)
