import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import chi2, norm

import jaxmatch as jm
from jaxmatch.models import dynamic

START, DIGITS = {"RC": 1.0, "theta": 1.0}, {"rtol": 0, "atol": 1e-6}
PUBLISHED_ERRORS = {1: [1.582, 0.639], 4: [1.227, 0.618]}  # by the number of groups of buses


def utility(params):
    return -jnp.column_stack([0.001 * params["theta"] * jnp.arange(90), jnp.full(90, params["RC"])])


def motion(params):
    return dynamic.renewal_transition(params["increments"], 90)


def usage(params, data):
    return jnp.log(params["increments"])[data["usage"]]


def build(table, **options):
    frequencies = np.bincount(table["usage"].astype(int)) / len(table)
    return dynamic.DynamicChoice(table, utility, motion({"increments": frequencies}), 0.9999, **options)


@pytest.mark.parametrize(
    ("groups", "published", "estimates", "loglik", "opg", "hessian"),
    [
        ([4], [10.0750, 2.2930], [10.074942, 2.293093], -163.584284, [1.581529, 0.638278], [1.351263, 0.553844]),
        ([1, 2, 3, 4], [9.7558, 2.6275], [9.755720, 2.627614], -300.250171, [1.226543, 0.617321], [0.901476, 0.471574]),
    ],
)
@pytest.mark.parametrize("method", ["nfxp", "iterated_ccp"])
def test_rusts_bus_engines(public_data, method, groups, published, estimates, loglik, opg, hessian):
    table = public_data("rust_bus.csv")
    fit = build(table[(table["period"] > 0) & table["group"].isin(groups)], action="decision").fit(START, method)
    assert fit.converged and fit.method == method
    assert_allclose(fit.tidy()["estimate"], published, rtol=0, atol=2e-4)
    assert_allclose(fit.tidy()["estimate"], estimates, **DIGITS)
    assert_allclose(fit.loglik, loglik, **DIGITS)
    assert_allclose(fit.tidy()["std_error"], hessian, **DIGITS)
    assert_allclose(fit.with_cov("opg").tidy()["std_error"], opg, **DIGITS)
    assert_allclose(fit.with_cov("opg").tidy()["std_error"], PUBLISHED_ERRORS[len(groups)], rtol=0, atol=1e-3)


def test_a_rough_first_stage_is_smoothed_or_warned_of(public_data):
    model = build(public_data("rust_bus.csv").query("period > 0"), action="decision")
    fit = model.fit(START, "ccp")
    assert np.all(abs(fit.vector - [9.7558, 2.6275]) < 0.15 * fit.tidy()["std_error"])
    assert "theta from 1.3 to" in fit.diagnostics.remarks[0]
    with pytest.warns(jm.JaxmatchWarning, match="would move theta from 1.3 to"):
        assert_allclose(model.fit(START, "ccp", probabilities="frequencies").params["theta"], 1.30, atol=0.005)


@pytest.mark.slow
def test_the_derivative_of_rusts_replacement_cost_in_the_discount_factor(public_data):
    table = public_data("rust_bus.csv").query("period > 0")
    transition = motion({"increments": np.bincount(table["usage"].astype(int)) / len(table)})

    def model(discount):
        return dynamic.DynamicChoice(table, utility, transition, discount, action="decision")

    def cost(discount):
        return jm.estimate(model(discount).problem(START), model(discount).data).params["RC"]

    for discount in (0.95, 0.9999):
        up, down = (model(discount + step).fit(START).params["RC"] for step in (5e-5, -5e-5))
        assert_allclose(jax.grad(cost)(discount), (up - down) / 1e-4, rtol=1e-4)
        print(discount, jax.grad(cost)(discount), (up - down) / 1e-4)


@pytest.fixture(scope="module")
def buses():
    return dynamic.simulate(0, buses=400, months=200)


@pytest.fixture(scope="module")
def model(buses):
    return build(buses[0])


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(START)


def test_every_method_recovers_the_simulated_parameters(buses, model, fit):
    truth = buses[1]
    assert_allclose(np.bincount(buses[0]["usage"]) / 80_000, truth["increments"], atol=5e-3)
    one_step = model.fit(START, "ccp", probabilities=model.solve(truth).choice_probability)
    for found in (fit, one_step):
        assert found.wald(lambda p: [p[name] - truth[name] for name in START]).statistic < chi2.ppf(0.99, 2)
    assert one_step.loglik is None and not one_step.diagnostics.remarks
    assert "first stage is rough" in build(buses[0][:8000]).fit(START, "ccp").diagnostics.remarks[0]
    exact = model.fit(START, "ccp", probabilities=model.solve(fit.params).choice_probability)
    assert_allclose(exact.tidy()["estimate"], fit.tidy()["estimate"], rtol=1e-7)


def test_predictions_use_the_weights_of_a_collapsed_panel(buses, model, fit):
    cells = buses[0].groupby(["state", "action"]).size().reset_index(name="n")
    collapsed = dynamic.DynamicChoice(cells, utility, model.data.primitives.transition, 0.9999)
    weighted = collapsed.fit(START, weights="n", weight_kind="frequency")
    assert_allclose(collapsed.predict(weighted), model.predict(fit), rtol=1e-5)


def test_a_saturated_model_has_binomial_intervals_at_any_level_and_starts_from_weighted_states(close_figures):
    def costs(p):
        return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])

    cells = pd.DataFrame({"state": [0, 0, 1, 1], "action": [0, 1, 0, 1], "n": [30, 10, 5, 5]})
    model = dynamic.DynamicChoice(cells, costs, dynamic.renewal_transition([0.5, 0.5], 2), 0.9)
    fit = model.fit({"price": 1.0, "repair": 1.0}, weights="n")
    shares, z = np.array([0.25, 0.5]), norm.ppf(0.9)
    errors = (np.array([40, 10]) * shares * (1 - shares)) ** -0.5  # of the log odds
    predicted = model.predict(fit, level=0.8).xs(1, level="action")
    assert_allclose(predicted["ci_high"], expit(logit(shares) + z * errors), rtol=1e-5)
    # Without repairs, every machine is replaced as often as a new one.
    free = model.counterfactual(fit, params={"repair": 0.0}, level=0.8).loc["counterfactual", "action 1"]
    assert_allclose(free["ci_high"], 0.25 + z * np.sqrt(0.25 * 0.75 / 40), rtol=1e-5)
    assert_allclose(model.path(fit, 1)[0].sum(axis=1), [0.8, 0.2])
    other = model.fit({"price": 1.0, "repair": 0.0}, fixed={"repair": 0.0}, weights="n")
    (axes,) = dynamic.plot_fit(model, other).axes
    assert_allclose(axes.lines[0].get_ydata(), [0.3, 0.3], rtol=1e-5)
    assert_allclose(axes.collections[-1].get_offsets()[:, 1], shares)


def test_another_panel_compiles_nothing(fit, compilations):
    other = dynamic.simulate(1, buses=300)[0]
    compilations.clear()
    assert build(other).fit(START).converged and not compilations


def test_the_pure_likelihood_gives_the_same_fit_with_weights_clusters_and_dropped_rows(buses):
    table = buses[0][:20_000].assign(w=lambda t: 1 + t["unit"] % 3)
    gaps = table.assign(action=table["action"].where(table.index != 5), w=table["w"].where(table.index != 5))
    fit = build(gaps, missing="drop").fit(START, weights="w", cluster="unit")
    model, kept = (
        dynamic.DynamicChoice(table.drop(5), utility, build(table).data.primitives.transition, 0.9999),
        table.drop(5),
    )
    expected = jm.mle(model.loglik, START, model.data, weights=kept["w"], cluster=kept["unit"])
    assert fit.diagnostics.dropped == {"rows with missing values": 1} and fit.n_obs == expected.n_obs
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)
    serial = build(gaps, missing="drop").fit(START, weights="w", cov=jm.NeweyWest(3, unit="unit"))
    time = table.groupby("unit").cumcount().drop(5).to_numpy()
    assert_allclose(serial.cov, expected.with_cov(jm.NeweyWest(3, time, kept["unit"].to_numpy())).cov, rtol=1e-6)


@pytest.mark.slow
def test_an_estimated_transition_carries_its_uncertainty(buses, fit, tmp_path):
    table, shares = buses[0], {"increments": jm.Simplex([0.3, 0.6, 0.1])}
    first, model = jm.mle(usage, shares, table), dynamic.DynamicChoice(table, utility, motion, 0.9999)
    chained = model.fit(START, inputs=first)
    expected = jm.stack(
        {"a": jm.mle(lambda p, d, q: model.loglik(p | q, d), START, model.data, inputs=first), "b": first}
    )
    assert list(chained.params) == ["RC", "theta", "increments"]
    assert_allclose(chained.cov, expected.cov, rtol=1e-5, atol=1e-13)
    assert_allclose(chained.params["RC"], fit.params["RC"], rtol=1e-7)
    chained.save(tmp_path / "fit")
    assert_allclose(jm.load(tmp_path / "fit").with_cov("robust").cov, chained.cov, atol=1e-13)
    assert_allclose(model.fit(START, "iterated_ccp", inputs=first).tidy(), chained.tidy(), rtol=1e-5)
    joint = jm.Joint({"choice": model.loglik, "usage": usage}, same_rows=True)
    full = jm.mle(joint, fit.params | shares, {"choice": model.data, "usage": table})
    assert 0 <= full.loglik - chained.loglik - first.loglik < 0.01


@pytest.mark.slow
def test_the_demand_curve_has_a_band_and_matches_long_paths(buses, model, fit, close_figures):
    multiples = np.array([0.5, 1.0, 1.5])
    curve = fit.derive(lambda p: model.demand_curve(p, "RC", multiples)[:, 1]).tidy()
    assert curve["estimate"].is_monotonic_decreasing and (curve["ci_low"] > 0).all()
    at = [
        model.demand_curve(fit._tree(fit._values + h), "RC", multiples)[:, 1]
        for h in 1e-4 * np.r_[fit._factor.T, -fit._factor.T]
    ]
    assert_allclose(curve["std_error"], np.linalg.norm(np.subtract(at[:2], at[2:]), axis=0) / 2e-4, rtol=1e-5)
    policy = model.solve(fit.params | {"RC": fit.params["RC"] / 2}).choice_probability
    paths = dynamic.simulate_panel(policy, model.data.primitives.transition, units=300, periods=1200, seed=0)
    rates = paths.query("period >= 200").groupby("unit")["action"].mean()
    assert abs(rates.mean() - curve["estimate"].iloc[0]) < 3 * rates.sem()
    drawn = dynamic.plot_demand(model, fit, "RC", multiples=multiples).axes[0].lines[0].get_ydata()
    assert_allclose(drawn, curve["estimate"])
    table = model.predict(fit).xs(1, level="action")
    assert_allclose(dynamic.plot_fit(model, fit).axes[0].lines[0].get_ydata(), table["predicted"])
    assert (table["ci_low"] > 0).all() and (table["ci_low"] < table["predicted"]).all()
    assert_allclose((table["visits"] * table["observed"]).sum(), buses[0]["action"].sum())


def test_a_life_cycle_with_labels_a_forbidden_action_and_an_estimated_discount():
    def wages(p):
        experience = jnp.arange(6.0)
        return jnp.column_stack(
            [jnp.zeros(6), p["base"] + p["growth"] * experience, jnp.where(experience < 3, -1, -jnp.inf)]
        )

    reached = np.minimum(np.arange(6)[:, None, None] + np.array([[0, 0], [0, 1], [1, 2]]), 5)
    transition, truth = dynamic.SparseTransition(reached, [0.4, 0.6]), {"base": -1.0, "growth": 0.4, "discount": 0.9}
    policy = dynamic.solve(wages(truth), transition, 0.9, horizon=10).choice_probability
    table, names = dynamic.simulate_panel(policy, transition, units=3000, seed=0), ["home", "work", "school"]
    table["action"] = np.array(names)[table["action"]]
    counted = dynamic.count_transitions(table, actions=names)
    assert_allclose(counted[1, 2], [0, 0, 0.4, 0.6, 0, 0], atol=0.04)
    assert not counted[2, 3:].any()
    model = dynamic.DynamicChoice(table, wages, transition, lambda p: p["discount"], horizon=10, actions=names)
    start = {"base": 0.0, "growth": 0.1, "discount": jm.Interval(0.5, 0, 1)}
    fit = model.fit(start)
    assert fit.wald(lambda p: [p[name] - truth[name] for name in truth]).statistic < chi2.ppf(0.99, 3)
    assert_allclose(model.fit(start, "iterated_ccp").tidy(), fit.tidy(), rtol=1e-5)
    assert model.predict(fit).loc[(0, 4, "school"), "predicted"] == 0
    wrong = pd.concat([table, pd.DataFrame({"period": 9, "state": 5, "action": "school"}, index=[99_999])])
    with pytest.raises(jm.InputError, match="utility of -inf in row 99999"):
        dynamic.DynamicChoice(wrong, wages, transition, 0.9, horizon=10, actions=names).fit(start)


@pytest.mark.parametrize("method", ["nfxp", "iterated_ccp"])
def test_a_fit_that_is_cut_short_says_so(model, method):
    with pytest.warns(jm.ConvergenceWarning, match="Raise max_steps"):
        assert not model.fit(START, method, max_steps=1).converged


def test_a_constant_in_every_utility_is_not_identified(buses):
    model = dynamic.DynamicChoice(buses[0], lambda p: utility(p) + p["level"], motion(buses[1]), 0.9999)
    with pytest.warns(jm.IdentificationWarning, match=r"flat along \(level"):
        fit = model.fit(START | {"level": 0.0})
    assert fit.converged and np.isfinite(fit.std_errors["RC"])


def changed(table, column, value):
    return table.assign(**{column: table[column].where(table.index != 7, value)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t, m: dynamic.DynamicChoice(t, utility, m, 1.0), "discount of 1"),
        (lambda t, m: dynamic.DynamicChoice(t, utility, m, lambda p: 1.0).fit(START), "discount of 1"),
        (lambda t, m: dynamic.DynamicChoice(t, utility, 0.99 * m, 0.9), "do not sum to one"),
        (lambda t, m: dynamic.DynamicChoice(t, utility, lambda p: 0.99 * m, 0.9).fit(START), "do not sum to one"),
        (lambda t, m: dynamic.DynamicChoice(t, utility, m.at[0, 5].set(0), 0.9).fit(START), r"\(state 5, action 0\)"),
        (lambda t, m: build(changed(t, "state", 90)).fit(START), "'state' is over 89 in row 7"),
        (lambda t, m: build(changed(t, "state", -1)), "not a whole number, zero or more, in row 7"),
        (lambda t, m: build(changed(t, "action", np.nan)), "'action' has no value in row 7"),
        (lambda t, m: build(t, action="decision"), "no column 'decision'"),
        (lambda t, m: build(t, actions=[0, 2]), "not among actions"),
        (lambda t, m: build(t).fit(START, "ccp", probabilities=np.ones((90, 2))), "must sum to one"),
        (lambda t, m: build(t).fit(START, "npl"), "method='npl' is not known"),
        (lambda t, m: build(t).demand_curve(START, "rc", [1]), "Did you mean 'RC'"),
        (lambda t, m: dynamic.count_transitions(changed(t, "period", 6)), "same period twice in row 7"),
    ],
)
def test_bad_input(buses, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(buses[0][:2000], motion(buses[1]))
