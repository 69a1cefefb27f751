"""Labels, and the ways in which the tables may be stored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.contrasts import coded_columns, contrasts
from jaxmatch.frames.sampling import digests
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import placement
from tests.models.stored_forms import FORMS, assert_same_arrays, fit_at, labelled, other_tables, stored

REASONS = ["disruption", "exit", "emancipation", "censored"]
PLAY = {"scenarios": placement.Scenario(every=4), "replicates": 2, "pair_columns": placement.distance_to_school}


def build(*tables, formula=placement.SIMULATED_FORMULA, **options):
    return placement.Placement(*tables, formula, **{"draws": 32} | options)


@pytest.fixture(scope="module")
def small():
    return placement.simulate(0, regions=4, days=12)


@pytest.fixture(scope="module")
def fit(county, model):
    like = model._spec.parameters[0]
    return fit_at({name: 0 * like[name] + value for name, value in county[3].items()})


@pytest.mark.parametrize("form", FORMS)
def test_columns_may_be_stored_in_any_way_and_differently_in_each_table(small, form):
    children, homes, pairs, _ = small
    children = children.assign(horizon=np.ceil(children["horizon"]))
    pairs = pairs.assign(duration=np.ceil(pairs["duration"]), reason=pairs["reason"].map(REASONS.index, "ignore"))
    expected = build(children, homes, pairs, reasons=range(4)).data
    some = stored(children, form, "market", "horizon"), stored(homes, form, "home"), stored(pairs, form, "child")
    assert_same_arrays(build(*some[:2], stored(some[2], form, "duration", "reason"), reasons=range(4)).data, expected)
    assert_same_arrays(build(*some[:2], some[2].drop(columns="market"), reasons=range(4)).data, expected)


def test_long_identifiers_files_and_arrow_tables(small, tmp_path):
    expected, long = build(*small[:3]).data, dict.fromkeys(["market", "child", "home"], 2**60)
    tables = [x.assign(**{name: x[name] + long[name] for name in long if name in x}) for x in small[:3]]
    assert_same_arrays(build(*tables[:2], tables[2].astype({"child": "Int64", "home": "uint64"})).data, expected)
    for given in zip(*(other_tables(x, tmp_path, i) for i, x in enumerate(tables)), strict=True):
        assert_same_arrays(build(*given).data, expected)


def test_policies_take_codes_for_labels_narrow_numbers_and_any_names(small):
    children, homes, pairs, truth = small
    expected = build(*small[:3]).counterfactuals(truth, **PLAY | {"scenarios": placement.Scenario(more_agency=0.3)})
    kinds = dict(enumerate(homes["home_type"].cat.categories))
    homes = homes.assign(
        home_type=labelled_categorical(homes["home_type"].cat.codes, kinds), day=labelled(homes["day"])
    )
    model = build(
        stored(children, "narrow", "day", "region", "no_school"),
        stored(homes, "labelled", "region").rename(columns={"home_type": "self"}),
        pairs.rename(columns={"distance": "placements"}),
        formula="age * self + placements + no_school",
        home_type="self",
    )

    def sorted_distances(table):
        assert table["no_school"].dtype == np.int64
        return {"placements": placement.distance_to_school(table)["distance"].sort_values()}

    scenario = placement.Scenario(more_agency=0.3)
    found = model.counterfactuals(truth, scenario, pair_columns=sorted_distances, replicates=2, relative=0, agency=2)
    assert_allclose(found, expected)
    assert found.index.is_unique
    with pytest.raises(jm.InputError, match="pair_columns asks for 'miles'"):
        model.counterfactuals(truth, scenario, pair_columns=lambda x: x["miles"], replicates=2, relative=0)


def test_new_pairs_are_coded_as_the_fitted_ones(small):
    children, homes, pairs, truth = small
    children = children.assign(size=5_000_000 + 100_000 * children["no_school"])
    mean = pairs["distance"].mean()
    written = build(children, homes, pairs, formula="age * home_type + I(distance - distance.mean()) + I(size**3/1e20)")
    by_hand = build(children, homes, pairs, formula=f"age * home_type + I(distance - {mean}) + I((size/1e6)**3/100)")
    assert_allclose(written.counterfactuals(truth, **PLAY), by_hand.counterfactuals(truth, **PLAY))


def test_partial_effects_do_not_depend_on_how_a_column_is_stored(small):
    children, homes, pairs, _ = small
    children = children.assign(age=110 + children["age"].astype(int))
    assert children["age"].max() == 127  # the most that one byte holds
    for form in FORMS:
        spec = build(stored(children, form, "age", "no_school"), homes, pairs, formula="I(age/10) + C(no_school)")._spec
        changes = contrasts(spec.covariates, coded_columns(spec.design), {"no_school": 1})
        designs = [[spec.design.apply(spec.covariates.assign(**{c: x})) for x in both] for c, *both in changes.values()]
        steps = np.diff(designs, axis=1)[:, 0]
        assert_allclose(steps, np.broadcast_to([[[0, 0.1, 0]], [[0, 0, -1]]], steps.shape), atol=1e-12)


def test_a_fit_serves_as_parameters_and_another_models_is_refused(county, model, fit, monkeypatch):
    monkeypatch.setattr(placement.kernels.likelihood, "loglik", lambda params, data: params)
    assert_same_arrays(model.covariances(fit), model.covariances(county[3]))
    beta = pd.DataFrame(county[3]["beta"], model.names, REASONS[:2])
    for params in (fit, county[3] | {"beta": beta[::-1]}):
        assert_same_arrays(model.loglik(params, model.data), county[3])
    other = build(*county[:3], formula="age * home_type + no_school + distance")
    calls = other.effective_draws, other.goodness_of_fit, other.partial_effects, other.fit
    for call in (*calls, lambda x: other.loglik(x, other.data), lambda x: other.counterfactuals(x, **PLAY)):
        with pytest.raises(jm.InputError, match=r"The fit has beta\[distance, disruption\]"):
            call(fit)


def test_the_simulator_matches_parameters_by_label(county, model, fit):
    beta = pd.DataFrame(county[3]["beta"], model.names, REASONS[:2])
    for params in (fit, {"beta": beta.iloc[::-1, ::-1]}):
        assert_same_arrays(placement.simulate(regions=2, days=2, params=params)[3], county[3])


def test_clusters_and_weights_are_matched_to_the_markets(county, model, monkeypatch):
    class Stop(Exception):
        pass

    def rows(**options):
        def record(*_, weights, **__):
            raise Stop(weights)

        monkeypatch.setattr(placement.stages, "fit_problem", record)
        with pytest.raises(Stop) as stopped:
            model.fit({"beta": county[3]["beta"]}, tastes="zero", frailty_rank=1, **options)
        return stopped.value.args[0]

    day = county[0].groupby("market")["day"].first()
    for given in (day[::-1], county[0]["day"], county[1].sort_values("home_x")["day"]):
        found = rows(cluster=given, market_weights=given)
        assert_allclose([found.clusters[0], found.weights], [day, day])
    found = rows(cluster=day[::-1].to_frame(), market_weights="day")
    assert_allclose([found.clusters[0], found.weights], [day, day])
    assert found.order == digests(model.markets)
    for given in ("day", day[::-1], county[0]["day"]):
        assert_allclose(rows(cov=jm.NeweyWest(0, given)).periods, day)
    with pytest.raises(jm.InputError, match="cluster varies within market"):
        rows(cluster=county[0]["age"])


def test_a_matching_is_matched_to_its_payoffs_by_label():
    payoff = pd.DataFrame([[1.0, 0.2], [0.4, 0.1], [0.0, 0.7]], list("abc"))
    found = placement.log_matching_probability(payoff, pd.Series({"c": 1, "a": 0, "b": -1}), 1.0)
    assert_allclose(found, placement.log_matching_probability(payoff.to_numpy(), [0, -1, 1], 1.0))
