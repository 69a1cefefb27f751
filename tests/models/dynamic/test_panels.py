"""Several state columns, endings, estimated transitions, unobserved types and counterfactuals."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logsumexp, softmax

import jaxmatch as jm
from jaxmatch.models import dynamic
from tests.models.dynamic import entry_and_exit as study
from tests.models.dynamic.entry_and_exit import FREQUENCIES, STATES, TRANSITION, TRUTH

START = {"profit": 0.0, "slope": 0.1, "entry": 1.0}
COLUMNS = {"state": ["size", "status"], "states": {"size": range(1, 6), "status": ["out", "in"]}}


def utility(p):
    return study.utility(p | {"profit": jnp.reshape(p["profit"], 1)})[0]


def build(panel, transition=TRANSITION, **options):
    return dynamic.DynamicChoice(panel, utility, transition, 0.9, **COLUMNS | options)


def by_iteration(flow, transition, periods=400, discount=0.9):
    """The value and the policy with so many periods to go. A row of zeros has no future."""
    value = np.zeros(len(flow))
    for _ in range(periods):
        choices = np.asarray(flow) + discount * (transition @ value).T
        value = logsumexp(choices, axis=1)
    return value, softmax(choices, axis=1)


@pytest.fixture(scope="module")
def mixed():
    return study.simulate(0)


@pytest.fixture(scope="module")
def panel(mixed):
    return mixed[mixed["type"] == 0]


@pytest.fixture(scope="module")
def fit(panel):
    return build(panel).fit(START)


def test_several_columns_are_one_state(panel, fit, close_figures):
    numbered = panel.assign(state=2 * (panel["size"] - 1) + (panel["status"] == "in"))
    assert_allclose(fit.tidy(), dynamic.DynamicChoice(numbered, utility, TRANSITION, 0.9).fit(START).tidy())
    shuffled = STATES.swaplevel()[::-1]
    labelled = [pd.DataFrame(own[::-1, ::-1], shuffled, shuffled) for own in TRANSITION]
    for states in (STATES, list(STATES), STATES.to_frame()[["status", "size"]]):
        assert_allclose(build(panel, labelled, states=states).fit(START).vector, fit.vector)
    seen = panel.query("size == 2 and status == 'in'")["action"].mean()
    assert_allclose(build(panel).predict(fit).loc[(2, "in", 1), "observed"], seen)
    assert_allclose(dynamic.count_transitions(panel, **COLUMNS), dynamic.count_transitions(numbered))
    assert dynamic.plot_fit(build(panel), fit).axes[0].get_xlabel() == "size, status"


def forms(matrices):
    return [matrices, [sparse.csr_array(own) for own in matrices], lambda value: (matrices @ value).T]


@pytest.mark.parametrize("form", range(3))
def test_impossible_moves_warn(panel, form):
    with pytest.warns(jm.JaxmatchWarning, match="moves are impossible under the transition"):
        found = build(panel, lambda _: forms(TRANSITION[::-1])[form]).fit(START)
    assert f"{panel['unit'].nunique() * 14:,} of the panel's" in " ".join(found.diagnostics.remarks)


@pytest.mark.parametrize("form", range(3))
@pytest.mark.parametrize("horizon", [None, 4])
def test_an_ending_has_no_future(form, horizon):
    flow, stopped = utility(START | {"profit": -0.5}), TRANSITION * np.array([0, 1])[:, None, None]
    solved = dynamic.solve(flow, forms(stopped)[form], 0.9, horizon=horizon, ending=0)
    value, policy = by_iteration(flow, stopped, horizon or 400)
    assert solved.converged
    assert_allclose(solved.value[0] if horizon else solved.value, value)
    assert_allclose(solved.choice_probability[0] if horizon else solved.choice_probability, policy)


@pytest.mark.slow
def test_firms_that_exit_for_good_are_fitted_and_followed():
    truth = {"profit": -0.9, "slope": 0.4, "entry": 0.5}
    policy = dynamic.solve(utility(truth), TRANSITION, 0.9, ending=0).choice_probability
    table = dynamic.simulate_panel(policy, TRANSITION, units=4000, periods=12, first_state=4, ending=0)
    table["action"] = np.array(["exit", "stay"])[table["action"]]
    model = dynamic.DynamicChoice(table, utility, TRANSITION, 0.9, actions=["exit", "stay"], ending="exit")
    for method in ("nfxp", "ccp"):
        found = model.fit(START, method)
        assert found.wald(lambda p: [p[name] - truth[name] for name in truth]).p_value > 0.01
    assert_allclose(model.path(truth, 12).sum(axis=(1, 2)), table.groupby("period").size() / 4000, atol=0.025)
    with pytest.raises(jm.InputError, match="no long run"):
        model.counterfactual(found, params={"slope": 0.0})


@pytest.mark.slow
def test_frequencies_carry_the_error_of_a_first_fit(panel, monkeypatch):
    table = panel.assign(to=panel.groupby("unit")["size"].shift(-1), w=1 + panel["unit"] % 2)
    moves = np.argwhere(study.GROWTH > 0)
    table["move"] = pd.MultiIndex.from_arrays(moves.T + 1).get_indexer(pd.MultiIndex.from_frame(table[["size", "to"]]))

    def growth(p):
        return jnp.zeros((5, 5)).at[tuple(moves.T)].set(jnp.concatenate(p["rows"]))

    def loglik(p, data):
        return jnp.where(data["move"] < 0, 0.0, jnp.log(jnp.concatenate(p["rows"]))[data["move"].clip(0)])

    def transition(p):
        return jnp.stack([jnp.kron(growth(p), np.eye(2)[[action, action]]) for action in range(2)])

    shares = {"rows": [jm.Simplex(own[own > 0]) for own in study.GROWTH]}
    options = {"weights": "w", "cluster": "unit"}
    first = jm.mle(loglik, shares, table[["move", "w", "unit"]], **options)
    expected = build(table, transition).fit(START, inputs=first, **options)
    model = build(table, FREQUENCIES)
    found = model.fit(START, **options)
    assert found.labels[3] == "transition[size=1 after size=1]"
    assert_allclose(found.vector, expected.vector, rtol=1e-6)
    assert_allclose(found.cov, expected.cov, rtol=1e-5, atol=1e-11)
    assert_allclose(model.fit(found, **options).cov, found.cov, rtol=1e-5, atol=1e-11)
    plain = model.fit(START, weights="w")
    monkeypatch.setattr("jaxmatch.models.dynamic.frequencies._MOST_SCORES", 0)
    assert_allclose(model.fit(START, weights="w").tidy()["std_error"], plain.tidy()["std_error"], rtol=0.01)


def test_frequencies_without_structure_are_the_counted_ones(panel):
    model = build(panel, dynamic.Frequencies())
    assert_allclose(model.transition_at(START), dynamic.count_transitions(panel, **COLUMNS))
    with pytest.raises(jm.InputError, match="no move from size=5, status=out, action=0"):
        build(panel.query("size < 5"), dynamic.Frequencies()).fit(START)


@pytest.mark.parametrize("type_shares", [None, "stationary", lambda p: np.c_[STATES.codes[0] + 1, np.ones(10)]])
def test_the_likelihood_of_types_is_the_mixture_of_each_units_history(mixed, type_shares):
    table = mixed[mixed["unit"] % 100 == 0].sample(frac=1, random_state=0)
    model, expected = study.model(table, TRANSITION, type_shares), []
    policies = [by_iteration(flow, TRANSITION)[1] for flow in study.utility(TRUTH)]
    long_runs = np.array([np.linalg.matrix_power(np.einsum("sa,ast->st", x, TRANSITION), 900)[0] for x in policies])
    for _, own in table.groupby("unit", sort=False):
        own = own.sort_values("period")
        states = STATES.get_indexer(pd.MultiIndex.from_frame(own[["size", "status"]]))
        prior = TRUTH["type_shares"] * (long_runs[:, states[0]] if type_shares else 1)
        prior = type_shares(None)[states[0]] / type_shares(None)[states[0]].sum() if callable(type_shares) else prior
        expected.append(np.log(prior @ [policy[states, own["action"]].prod() for policy in policies]))
    assert_allclose(model.loglik(TRUTH, model.data), expected)


@pytest.mark.slow
def test_two_types_are_recovered_by_every_method(mixed):
    model = study.model(mixed)
    found = model.fit(study.START)
    truth = np.r_[TRUTH["profit"], 0.4, 2.0, 0.6]
    assert found.n_obs == 1000 and np.all(abs(found.vector[:5] - truth) < 3 * found.tidy()["std_error"][:5])
    assert_allclose(model.fit(study.START, optimizer="em").vector, found.vector, rtol=1e-5)
    assert_allclose(model.fit(study.START, "iterated_ccp").tidy(), found.tidy(), rtol=1e-4)
    assert np.all(abs(model.fit(study.START, "ccp").vector - found.vector) < 0.5 * found.tidy()["std_error"])
    assert_allclose(model.fit(found).vector, found.vector, rtol=1e-6)
    chances = model.type_probabilities(found)
    assert_allclose(chances.mean(), found.params["type_shares"], rtol=1e-5)
    assert (chances.idxmax(axis=1) == (chances.index >= 1000)).mean() > 0.85
    assert_allclose(*(model.predict(found)[name] for name in ("observed", "predicted")), atol=0.05)
    table = model.counterfactual(found, params={"entry": 0.0})["estimate"]
    assert_allclose(table["baseline", "action 1"], mixed["action"].mean(), atol=0.01)
    assert_allclose(table["counterfactual", "action 1"], model.long_run(found.params | {"entry": 0.0})[:, 1].sum())
    assert_allclose(model.path(found, 300)[-1], model.long_run(found), atol=0.005)
    assert "start in different states" in str(study.model(mixed, TRANSITION, None).fit(study.START).summary())


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 15])
def test_a_counterfactual_matches_brute_force_and_its_differences(panel, fit, horizon):
    boom = np.stack([np.kron(0.7 * study.GROWTH + 0.3 * np.eye(5)[4], np.eye(2)[[a, a]]) for a in range(2)])

    def outcomes(flow, transition):
        shares, rows = np.eye(10)[0], []
        for period in range(horizon or 3):
            choices = shares[:, None] * by_iteration(flow, transition, horizon - period if horizon else 400)[1]
            rows.append([*choices.sum(axis=0), study.SIZE @ shares])
            shares = np.einsum("sa,ast->t", choices, transition)
        return np.r_[np.ravel(rows, "F"), by_iteration(flow, transition, horizon or 400)[0][0]]

    def subsidised(p):
        return utility(p | {"entry": p["entry"] / 2})

    def change(vector):
        params = dict(zip(START, vector, strict=True))
        return outcomes(subsidised(params), boom) - outcomes(utility(params), TRANSITION)

    options = {"periods": None if horizon else 3, "initial": (1, "out"), "outcomes": {"size": study.SIZE}}
    table = build(panel, horizon=horizon).counterfactual(fit, utility=subsidised, transition=boom, **options)
    slopes = np.array([change(fit.vector + h) - change(fit.vector - h) for h in 1e-5 * np.eye(3)]).T / 2e-5
    assert_allclose(table.loc["change", "estimate"], change(fit.vector), atol=1e-10)
    assert_allclose(
        table.loc["change", "std_error"], np.sqrt(np.diag(slopes @ np.asarray(fit.cov) @ slopes.T)), atol=1e-7
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t, f: build(t, states=list(STATES)[1:]), "make no known state"),
        (lambda t, f: build(t, states={"sizes": [1]}), "the state columns are"),
        (lambda t, f: build(t, states=range(10)), "must be a dict of each one's labels"),
        (lambda t, f: build(t, ending=2).fit(START), "ending must be an action from 0 to 1"),
        (lambda t, f: build(t, unit="firm"), "no column 'firm'"),
        (lambda t, f: build(t, dynamic.Frequencies({"size": []})), "an entry for each state column"),
        (lambda t, f: build(t, types=2).fit(START), "needs a first axis of types"),
        (lambda t, f: build(t.drop(columns="unit"), types=2), "with unit="),
        (lambda t, f: build(t, types=2, type_shares="stationary", horizon=15), "needs a long run"),
        (lambda t, f: study.model(t).fit(study.START, weights="period"), "changes within an observation"),
        (lambda t, f: build(t).counterfactual(f, params={"entri": 0}), "Did you mean 'entry'"),
        (lambda t, f: build(t).counterfactual(f, transition=lambda p: TRANSITION / 2), "do not sum to one"),
        (lambda t, f: build(t).path(f), "periods="),
        (lambda t, f: build(t).path(f, 2, initial=(9, "in")), "not among the states"),
    ],
)
def test_bad_input(panel, fit, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(panel, fit)


def test_a_model_with_types_is_an_argument_of_jit(mixed):
    model = study.model(mixed[:300], TRANSITION)
    assert_allclose(jax.jit(model.loglik)(TRUTH, model.data), model.loglik(TRUTH, model.data))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t: pd.concat([t, t[:1]], ignore_index=True),
        lambda t: t.assign(period=t["period"].where(t.index != 3)),
        lambda t: t.assign(period=pd.Timestamp("2000") + pd.to_timedelta(7 * t["period"], "D")),
        lambda t: t.assign(period=1990 + 2 * t["period"]),
    ],
)
def test_moves_are_checked_in_an_untidy_panel(panel, fit, spoil):
    assert not build(spoil(panel)).fit(fit).diagnostics.remarks
    with pytest.warns(jm.JaxmatchWarning, match="impossible"):
        build(spoil(panel), TRANSITION[::-1]).fit(fit)


@pytest.mark.slow
def test_new_values_are_matched_by_label_and_a_fits_weights_reach_its_paths(panel):
    model = dynamic.DynamicChoice(
        panel, lambda p: utility(dict(zip(START, p["b"], strict=True))), FREQUENCIES, 0.9, **COLUMNS
    )
    found = model.fit({"b": pd.Series(START)}, weights=panel["size"])
    assert model.fit(found, weights=panel["size"]).labels == found.labels
    assert len(model.problem(found).start) == 1
    same = pd.Series(np.asarray(found.params["b"]), list(START))[::-1]
    assert_allclose(model.counterfactual(found, params={"b": same}).loc["change", "estimate"], 0, atol=1e-12)
    free = [model.counterfactual(found, params=x) for x in ({"b[entry]": 0}, {"b": pd.Series({"entry": 0.0})})]
    assert_allclose(*free)
    assert_allclose(found.derive(lambda p: model.path(p, 2)).params, model.path(found, 2))


@pytest.mark.slow
def test_a_counterfactual_may_change_the_types_shares(mixed):
    model = study.model(mixed, TRANSITION)
    found = model.fit(study.START, starts=[study.START | {"entry": 3.0}])
    assert_allclose(*found.diagnostics.start_objectives)
    assert_allclose(model.demand_curve(found, "entry", [1.0])[0], model.long_run(found).sum(axis=0))
    table = model.counterfactual(found, params={"type_shares": [0.0, 1.0]})["estimate"]
    expected = dynamic.stationary_distribution(model.solve(found).choice_probability[1], TRANSITION)[:, 1].sum()
    assert_allclose(table["counterfactual", "action 1"], expected)


def test_frequencies_need_no_move_from_a_state_of_the_last_period():
    def flow(p):
        return jnp.column_stack([jnp.zeros(4), p["base"] + p["growth"] * jnp.arange(4)])

    law = np.stack([np.eye(4), np.eye(4)[[1, 2, 3, 3]]])
    policy = dynamic.solve(flow({"base": -0.5, "growth": 0.3}), law, 0.9, horizon=4).choice_probability
    table, start = dynamic.simulate_panel(policy, law, units=300), {"base": 0.0, "growth": 0.0}
    table = pd.concat([table, table[:1].assign(unit=np.nan)], ignore_index=True)
    found = dynamic.DynamicChoice(table, flow, dynamic.Frequencies(), 0.9, horizon=4, missing="drop").fit(start)
    assert_allclose(found.tidy(), dynamic.DynamicChoice(table[:-1], flow, law, 0.9, horizon=4).fit(start).tidy())


def test_an_endings_rows_may_be_empty_or_absent_and_terminal_values_are_matched_by_label(mixed):
    expected = build(mixed, ending=0).solve(START).value
    for transition in (np.stack([np.nan * TRANSITION[0], TRANSITION[1]]), {1: TRANSITION[1]}):
        assert_allclose(build(mixed, transition, ending=0).solve(START).value, expected)
    last = pd.DataFrame(np.arange(20.0).reshape(2, 10), columns=STATES)
    options = {"horizon": 15, "types": 2, **COLUMNS}
    models = [
        dynamic.DynamicChoice(mixed, study.utility, TRANSITION, 0.9, terminal=x, **options)
        for x in (last.to_numpy(), last.iloc[:, ::-1])
    ]
    assert_allclose(*(model.solve(TRUTH).value for model in models))
