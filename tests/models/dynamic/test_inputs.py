"""Labelled, reordered and oddly stored inputs give what plain ones give."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import dynamic

START, STATES, ACTIONS = {"RC": 2.0, "theta": 0.5}, ["new", "worn", "old", "broken"], ["keep", "replace"]
MOTION = np.asarray(dynamic.renewal_transition([0.3, 0.6, 0.1], 4))
FRAMES = [pd.DataFrame(matrix, STATES, STATES) for matrix in MOTION]


def utility(params):
    return -jnp.column_stack([params["theta"] * jnp.arange(4), jnp.full(4, params["RC"])])


def build(table, transition=MOTION, **options):
    return dynamic.DynamicChoice(table, utility, transition, 0.9, **options)


@pytest.fixture(scope="module")
def policy():
    return np.asarray(dynamic.solve(utility(START), MOTION, 0.9).choice_probability)


@pytest.fixture(scope="module")
def panel(policy):
    return dynamic.simulate_panel(policy, MOTION, units=30, periods=20)


@pytest.fixture(scope="module")
def model(panel):
    return build(panel)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(START)


def labelled(table):
    columns = {"state": STATES, "action": ACTIONS}
    return table.assign(**{name: labelled_categorical(table[name], dict(enumerate(x))) for name, x in columns.items()})


STORED = {
    "labelled": labelled,
    "categories": lambda t: t.astype("category"),
    "narrow": lambda t: t.astype({"state": "int8", "action": bool, "period": "uint8", "unit": "float32"}),
    "nullable": lambda t: t.astype({"state": "Int8", "action": "boolean", "period": "Int16"}),
    "long identifiers": lambda t: t.assign(unit=2**60 + t["unit"]),
    "odd names": lambda t: t.assign(index=1, values=2, duplicated=3).rename_axis("unit"),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", STORED)
def test_the_way_columns_are_stored_changes_nothing(panel, fit, form):
    table = STORED[form](panel)
    assert_allclose(build(table).fit(START).tidy(), fit.tidy())
    for options in ({}, {"states": range(4), "actions": [0, 1]}):
        assert_allclose(dynamic.count_transitions(table, **options), dynamic.count_transitions(panel))


def test_an_action_may_be_written_true_or_false(panel):
    table = panel.assign(action=np.where(panel["action"], "TRUE", "FALSE"))
    assert_allclose(dynamic.count_transitions(table), dynamic.count_transitions(panel))


def test_a_fit_serves_as_its_parameters_and_as_a_start(model, fit):
    assert_allclose(model.solve(fit).value, model.solve(fit.params).value)
    assert_allclose(model.loglik(fit, model.data).sum(), fit.loglik)
    assert_allclose(model.demand_curve(fit, "RC", [1.0])[0], model.long_run(fit).sum(axis=0))
    again = model.fit(fit, max_steps=0)
    assert again.converged and again.tidy().index.equals(fit.tidy().index)
    assert_allclose(again.tidy(), fit.tidy())


def test_a_start_keeps_its_fixed_parameters_and_leaves_out_the_inputs(panel, model):
    first = jm.mle(lambda p, d: -((d["state"] - p["mean"]) ** 2), {"mean": 1.0}, panel)
    fit = model.fit({"RC": jm.Fixed(2.5), "theta": 0.5}, inputs=first)
    assert_allclose(model.fit(fit, inputs=first).tidy(), fit.tidy(), rtol=1e-5)
    with pytest.raises(jm.InputError, match="ask for 'theta', but the parameters are mean"):
        model.solve(first)


def test_labelled_primitives_are_matched_to_the_states_and_actions(panel, model, fit):
    order, names = [2, 0, 3, 1], {"states": STATES, "actions": ACTIONS}
    shuffled = [frame.iloc[order, ::-1] for frame in FRAMES]
    numbered = [pd.DataFrame(matrix).iloc[order, ::-1] for matrix in MOTION]
    for transition in (shuffled, {"replace": shuffled[1], "keep": shuffled[0]}, lambda _: shuffled):
        assert_allclose(build(labelled(panel), transition, **names).solve(fit).value, model.solve(fit).value)
    assert_allclose(build(panel, numbered).solve(fit).value, model.solve(fit).value)
    last = pd.Series([4.0, 3, 1, 0], STATES)
    found = build(labelled(panel), horizon=20, terminal=last[::-1], **names).solve(fit).value
    assert_allclose(found, build(panel, horizon=20, terminal=last.to_numpy()).solve(fit).value)
    with pytest.raises(jm.InputError, match="transition is labelled old, new.*states are 0, 1, 2, 3"):
        build(panel, shuffled)


def test_first_stage_probabilities_are_matched_by_label(model, policy):
    found = model.fit(START, "ccp", probabilities=pd.DataFrame(policy).iloc[::-1, ::-1])
    assert_allclose(found.tidy(), model.fit(START, "ccp", probabilities=policy).tidy())


def test_the_kernels_match_their_arguments_by_label(panel, policy):
    payoffs, shuffled = pd.DataFrame(utility(START), STATES, ACTIONS), [frame.iloc[::-1] for frame in FRAMES]
    assert_allclose(dynamic.solve(payoffs, shuffled, 0.9).choice_probability, policy)
    numbered = pd.DataFrame(policy).iloc[::-1, ::-1]
    assert_allclose(dynamic.stationary_distribution(numbered, MOTION), dynamic.stationary_distribution(policy, MOTION))
    assert dynamic.simulate_panel(numbered, MOTION, units=30, periods=20).equals(panel)
    paths = dynamic.simulate_panel(policy, MOTION, units=2, periods=1, first_state=pd.Series({1: 3, 0: 2}))
    assert list(paths["state"]) == [2, 3]


def test_increments_are_read_by_their_rises():
    rises = pd.Series([1] * 6 + [0] * 3 + [2]).value_counts(normalize=True)
    assert list(rises.index) == [1, 0, 2]
    assert_allclose(dynamic.renewal_transition(rises, 4), MOTION)
    assert_allclose(dynamic.renewal_transition(pd.Series({2: 1.0}), 4), dynamic.renewal_transition([0, 0, 1], 4))
    with pytest.warns(jm.JaxmatchWarning, match="taken in order"):
        assert_allclose(dynamic.renewal_transition(pd.Series([0.3, 0.6, 0.1], list("abc")), 4), MOTION)


def test_weights_and_clusters_follow_their_rows(panel, model, fit):
    other, weights = panel.sort_values("state"), 1 + panel["period"] % 3
    assert_allclose(fit.with_cov(cluster=other["unit"]).cov, fit.with_cov(cluster=panel["unit"].to_numpy()).cov)
    weighted = model.fit(START, weights=weights[other.index], cluster=other["unit"])
    assert_allclose(weighted.tidy(), model.fit(START, weights=weights.to_numpy(), cluster="unit").tidy())
    assert_allclose(build(other).predict(weighted)["visits"][::2], weights.groupby(panel["state"]).sum())


def test_misspelt_and_text_inputs_are_named(panel, model, fit):
    calls = {
        "no column 'stat'": lambda: build(panel, state="stat"),
        "'action' is not a whole number": lambda: build(panel.assign(action="keep")),
        "Did you mean 'thet'": lambda: model.fit({"RC": 1.0, "thet": 1.0}),
        "no action 'kep'": lambda: dynamic.plot_fit(model, fit, "kep"),
        "Pass the fit itself": lambda: model.predict(fit.params),
    }
    for message, call in calls.items():
        with pytest.raises(jm.InputError, match=message):
            call()


def test_a_plot_takes_an_actions_label_and_keeps_odd_text(panel, fit, close_figures):
    model = build(labelled(panel).rename(columns={"state": "$s$"}), state="$s$")
    axes = dynamic.plot_fit(model, fit, "keep").axes[0]
    assert axes.get_xlabel() == r"\$s\$" and len(axes.get_legend().get_texts()) == 3
    assert_allclose(axes.lines[0].get_ydata(), model.solve(fit).choice_probability[:, 0])


def test_dates_are_not_taken_for_counts_of_periods():
    months = pd.date_range("2020-11", periods=3, freq="MS")
    panel = pd.DataFrame({"unit": 1, "period": months, "state": [0, 1, 1], "action": 0})
    with pytest.raises(jm.InputError, match="'period' holds dates.*12 . date.dt.year"):
        dynamic.count_transitions(panel)
    counted = dynamic.count_transitions(panel.assign(period=12 * months.year + months.month))
    assert counted.tolist() == [[[0, 1], [0, 1]]]
