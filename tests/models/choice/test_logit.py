"""The logit's likelihood and predictions, against loops over situations and quadrature over tastes."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import jaxmatch as jm
from jaxmatch.models import choice

FORMULA, COLUMNS = choice.SIMULATED_FORMULA, ["price", "time", "comfort"]
BETA, NESTS = np.array([-0.9, -0.5, 0.7]), {"public": ["bus", "train"], "private": ["car", "bike"]}


def ragged(people=6):
    """People with up to five situations, each with one to four options, in a shuffled table."""
    table, rng = choice.simulate(1, people=people)[0], np.random.default_rng(0)
    table = table[(table["chosen"] == 1) | (rng.random(len(table)) < 0.6)]
    return table[table["situation"] % 7 > 1].sample(frac=1, random_state=0)


def by_hand(rows, beta, nesting=None):
    """One situation's probabilities and log-sum, as in equation 4.2 of Train (2009)."""
    utility = rows[COLUMNS].to_numpy() @ beta
    if nesting is None:
        return softmax(utility, axis=0), logsumexp(utility, axis=0)
    found, total = np.zeros_like(utility), -np.inf
    for members, scale in zip(NESTS.values(), nesting, strict=True):
        if (inside := rows["option"].isin(members).to_numpy()).any():
            inclusive = logsumexp(utility[inside] / scale, axis=0)
            found[inside] = utility[inside] / scale + (scale - 1) * inclusive
            total = np.logaddexp(total, scale * inclusive)
    return np.exp(found - total), total


def sequences(table, beta, nesting=None):
    """(people, nodes): the probability of each person's choices under each column of `beta`."""
    found = {}
    for (person, _), rows in table.groupby(["person", "situation"]):
        found[person] = found.get(person, 1.0) * (rows["chosen"].to_numpy() @ by_hand(rows, beta, nesting)[0])
    return np.array(list(found.values()))


def rule(name):
    """Nodes and weights for a standard distribution."""
    if "normal" in name:
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        return nodes, weights / weights.sum()
    nodes, weights = np.polynomial.legendre.leggauss(20)
    nodes, weights = np.r_[nodes - 1, nodes + 1] / 2, np.r_[weights, weights] / 4
    return nodes, weights * (2 * (1 - abs(nodes)) if name == "triangular" else 1)


def mixed(first, second, **options):
    """A model whose price and time are random, its parameters, and its tastes at the nodes of a product rule."""
    model = choice.Logit(
        ragged(), FORMULA, person="person", random={"time": second, "price": first}, draws=4096, **options
    )
    root = np.array([[0.4, 0], [-0.3 * options.get("correlated", 0), 0.5]])
    params = {"beta": BETA} | ({"covariance": root @ root.T} if "correlated" in options else {"sd": root.diagonal()})
    nodes, weights = (np.array(list(itertools.product(*x))) for x in zip(rule(first), rule(second), strict=True))
    tastes = BETA[:, None] + np.pad(root @ nodes.T, [(0, 1), (0, 0)])
    for k, name in enumerate((first, second)):
        if "lognormal" in name:
            tastes[k] = np.exp(tastes[k]) * (-1 if "negative" in name else 1)
    return (
        model,
        params | ({"nesting": np.array([0.5, 0.8])} if "nests" in options else {}),
        tastes,
        weights.prod(axis=1),
    )


@pytest.mark.parametrize("nesting", [None, np.array([0.4, 0.8])])
def test_ragged_choice_sets_and_empty_nests(nesting):
    table = ragged()
    model = choice.Logit(table, FORMULA, nests=None if nesting is None else NESTS)
    params = {"beta": BETA} | ({} if nesting is None else {"nesting": nesting})
    expected = pd.concat(pd.Series(by_hand(x, BETA, nesting)[0], x.index) for _, x in table.groupby("situation"))
    assert_allclose(model.probabilities(params), expected[table.index], atol=1e-14)
    assert_allclose(model.loglik(params, model.data), np.log(expected[table["chosen"] == 1]), atol=1e-13)
    assert_allclose(model.shares(params), expected.groupby(table["option"]).sum() / len(model.situations))
    assert np.isfinite(ravel_pytree(jax.hessian(lambda p: model.loglik(p, model.data).sum())(params))[0]).all()


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("uniform", "triangular", {}),
        ("negative_lognormal", "normal", {"correlated": True}),
        pytest.param("triangular", "positive_lognormal", {"nests": NESTS}, marks=pytest.mark.slow),
        pytest.param("negative_lognormal", "normal", {"price": "price"}, marks=pytest.mark.slow),
    ],
)
def test_mixed_logit_against_quadrature(first, second, options):
    (model, params, tastes, weights), table, nesting = mixed(first, second, **options), ragged(), None
    utilities = np.vstack([tastes[0], -tastes[0] * tastes[1:]]) if "price" in options else tastes
    joint = sequences(table, utilities, nesting := params.get("nesting")) * weights
    assert_allclose(model.loglik(params, model.data), np.log(joint.sum(axis=1)), atol=3e-3)
    assert_allclose(model.posterior_tastes(params), joint @ tastes.T / joint.sum(axis=1)[:, None], atol=5e-3)
    assert_allclose(model.willingness_to_pay(params, "price"), -utilities[1:] / utilities[0] @ weights, rtol=1e-9)
    dearer = table.assign(price=table["price"] + (table["option"] == "car"))
    log_sums = [[by_hand(x, utilities, nesting)[1] for _, x in own.groupby("situation")] for own in (dearer, table)]
    assert_allclose(
        model.surplus_change(params, dearer, "price"), -np.subtract(*log_sums) / utilities[0] @ weights, atol=1e-3
    )


def test_the_derivatives_of_a_simulated_likelihood_are_its_differences():
    model = choice.Logit(ragged(), FORMULA, person="person", random={"time": "normal"}, draws=20)
    point, unravel = ravel_pytree({"beta": BETA, "sd": np.array([0.6])})
    total = jax.jit(lambda x: model.loglik(unravel(x), model.data).sum())
    slope, steps = jax.jit(jax.grad(total)), 1e-5 * np.eye(4)
    assert_allclose(slope(point), [(total(point + h) - total(point - h)) / 2e-5 for h in steps], rtol=1e-7)
    bends = [(slope(point + h) - slope(point - h)) / 2e-5 for h in steps]
    assert_allclose(jax.jit(jax.jacfwd(slope))(point), bends, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacrev(slope))(point), bends, rtol=1e-6)


def test_a_long_panel_and_extreme_utilities_stay_finite():
    table = choice.simulate(0, people=2, situations=700)[0]
    plain = choice.Logit(table, FORMULA)
    model = choice.Logit(table, FORMULA, person="person", random={"time": "normal"}, draws=2)
    for beta in (0 * BETA, -400 * BETA):
        expected = np.reshape(plain.loglik({"beta": beta}, plain.data), (2, -1)).sum(axis=1)
        assert_allclose(model.loglik({"beta": beta, "sd": np.zeros(1)}, model.data), expected, rtol=1e-12)


def test_latent_classes():
    table, beta, odds = ragged(), np.column_stack([BETA, [-0.2, 0.1, 0]]), np.array([[0.3], [-0.7]])
    model = choice.Logit(table, FORMULA, person="person", classes=2, membership="income")
    params, income = {"beta": beta, "membership": odds}, table.groupby("person")["income"].first().to_numpy()
    prior = softmax(np.column_stack([0 * income, 0.3 - 0.7 * income]), axis=1)
    joint = prior * sequences(table, beta)
    assert_allclose(model.loglik(params, model.data), np.log(joint.sum(axis=1)))
    assert_allclose(model.class_probabilities(params), posterior := joint / joint.sum(axis=1)[:, None])
    assert_allclose(model.posterior_tastes(params), posterior @ beta.T)
    assert_allclose(model.willingness_to_pay(params, "price"), -beta[1:] / beta[0])
    rows = table[table["situation"] == 2]
    assert_allclose(model.probabilities(params, rows), by_hand(rows, beta)[0] @ prior[0])


def test_responses_are_differences_of_shares_on_any_table():
    table = ragged(30).assign(weight=lambda rows: rows["person"] % 3)
    model = choice.Logit(table, "log(price) + price:income + time + C(option)", nests={"public": ["bus", "train"]})
    params = {"beta": np.linspace(-1, 0.5, len(model.names)), "nesting": np.array([0.6])}
    other = table[table["person"] > 10].drop(columns="chosen")

    def slopes(move):
        changed = [[other.assign(price=move(h * (other["option"] == x))) for x in model.options] for h in (1e-6, -1e-6)]
        return (
            np.subtract(*([model.shares(params, own, weights="weight") for own in side] for side in changed)).T / 2e-6
        )

    found = model.marginal_effects(params, "price", other, weights="weight")
    assert_allclose(found, slopes(lambda h: other["price"] + h), atol=1e-8)
    found = model.elasticities(params, "price", other, weights="weight")
    shares = model.shares(params, other, weights="weight")
    assert_allclose(found, slopes(lambda h: other["price"] * (1 + h)) / shares[:, None], atol=1e-7)
    with pytest.warns(jm.JaxmatchWarning) as given:
        model.willingness_to_pay(params, "log(price)")
    assert "units of log(price)" in str(given[0].message) and "ignores price:income" in str(given[1].message)
    with pytest.warns(jm.JaxmatchWarning) as given:
        plain = choice.Logit(table, FORMULA, nests={"public": ["bus", "train"]})
        plain.shares(params | {"beta": BETA}, table.replace({"option": {"bus": "Bus"}}))
    assert "'Bus' count as new" in str(given[0].message) and "'Bus' are in no nest" in str(given[1].message)


def test_constants_reproduce_the_shares_and_a_new_option_takes_some():
    table = choice.simulate(0, "logit", people=60)[0]
    model = choice.Logit(table, "price + C(option) + income:C(option)")
    assert len(model.names) == 7
    found = model.predict(model.fit(), level=0.5)
    assert_allclose(found["estimate"], table.groupby("option")["chosen"].mean(), atol=1e-8)
    assert_allclose(found["ci_high"] - found["estimate"], 0.67449 * found["std_error"], rtol=1e-5)
    model = choice.Logit(table, FORMULA)
    twin = pd.concat([table, table[table["option"] == "bus"].assign(option="blue bus")])
    shares = model.predict(model.fit(), twin)["estimate"]
    assert list(shares.index) == [*model.options, "blue bus"] and shares["bus"] == pytest.approx(shares["blue bus"])


def test_errors_cluster_by_person_and_weights_count_situations():
    table = choice.simulate(0, people=60)[0].assign(count=lambda rows: 1 + rows["situation"] % 2)
    plain, model = choice.Logit(table, FORMULA), choice.Logit(table, FORMULA, person="person")
    assert_allclose(model.fit().std_errors["beta"], plain.fit(cluster="person").std_errors["beta"])
    assert_allclose(model.fit(cov="hessian").std_errors["beta"], plain.fit().std_errors["beta"])
    assert not np.allclose(model.fit().std_errors["beta"], plain.fit().std_errors["beta"])
    repeated = pd.concat([table, table[table["count"] == 2].assign(situation=lambda rows: -rows["situation"])])
    pd.testing.assert_frame_equal(
        (fit := plain.fit(weights="count")).tidy(), choice.Logit(repeated, FORMULA).fit().tidy()
    )
    with pytest.warns(jm.JaxmatchWarning, match="The fit is weighted"):
        plain.shares(fit)


def test_willingness_to_pay_space_without_mixing_is_the_delta_method():
    table = choice.simulate(0, "logit", people=60)[0]
    plain, money = choice.Logit(table, FORMULA), choice.Logit(table, FORMULA, price="price")
    derived, fit = plain.fit().derive(lambda p: plain.willingness_to_pay(p, "price")), money.fit()
    assert_allclose(fit.tidy().iloc[1:, :2], derived.tidy().iloc[:, :2], rtol=1e-6)
    with pytest.raises(jm.InputError, match="The fit has price"):
        plain.shares(fit)
    with pytest.raises(jm.InputError, match="The fit has price"):
        fit.derive(lambda params: plain.willingness_to_pay(params, "price"))
    with pytest.raises(jm.InputError, match="Use the model that made it"):
        plain.fit().derive(choice.Logit(table, "time + price + comfort").shares)
    assert "Willingness to pay in" in str(jm.compare({"money": fit, "utility": plain.fit()}))


def test_a_fit_whose_formula_was_scaled_on_another_table_warns():
    table, formula = choice.simulate(0, "logit", people=60)[0], "scale(price) + time + comfort"
    fit = choice.Logit(table, formula).fit()
    choice.Logit(table.iloc[::-1], formula).shares(fit)
    with pytest.warns(jm.JaxmatchWarning, match="other means or scales"):
        choice.Logit(table.assign(price=2 * table["price"]), formula).shares(fit)


def test_a_nesting_parameter_above_one_warns_and_that_of_a_lone_option_is_held():
    table = choice.simulate(0, "nested", params={"nesting": [0.2]})[0]
    model = choice.Logit(table, FORMULA, nests={"wrong": ["bus", "car"], "alone": ["bike"], "empty": []})
    with pytest.warns(jm.JaxmatchWarning, match=r"Outside \(0, 1\]: nesting\[wrong\]"):
        fit = model.fit()
    assert fit.is_fixed.tolist() == [False] * 4 + [True] * 2 and "alone, empty is held at one" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nested", "mixed", "correlated", "willingness", "classes"])
def test_the_truth_is_recovered(kind):
    table, truth = choice.simulate(0, kind, people=400)
    fit = choice.Logit(table, FORMULA, draws=64, **choice.SIMULATED_OPTIONS[kind]).fit()
    assert fit.converged and all(np.all(abs(fit.params[x] - truth[x]) < 4 * fit.std_errors[x]) for x in truth)


@pytest.mark.slow
def test_a_spread_leaves_zero_and_can_be_held_there():
    table = choice.simulate(0, people=400)[0]
    model = choice.Logit(table, FORMULA, draws=64, **choice.SIMULATED_OPTIONS["mixed"])
    fit, held = model.fit(), model.fit(fixed={"sd": 0})
    for start in ({"sd": [0.0, 1e-20]}, held):
        assert model.fit(start).loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert held.loglik == pytest.approx(choice.Logit(table, FORMULA).fit().loglik) and jm.lr_test(held, fit).df == 2
    assert np.all(model.predict(held)["std_error"] > 0) and "Lognormal, with beta in logs: price" in fit.summary()


@pytest.mark.slow
def test_most_starts_of_latent_classes_reach_the_peak():
    table = choice.simulate(0, "classes", people=150, situations=4)[0]
    model = choice.Logit(table, FORMULA, price="price", **choice.SIMULATED_OPTIONS["classes"])
    fit = model.fit()
    assert np.sum(np.isclose(fit.diagnostics.start_objectives, fit.objective)) > 5
    assert len(model.fit(starts=[{"beta": fit.params["beta"]}]).diagnostics.start_objectives) == 2


@pytest.mark.slow
def test_a_lognormal_takes_the_sign_of_the_logit_whatever_the_units(close_figures):
    table = choice.simulate(0, people=100)[0].assign(weight=lambda rows: rows["person"] % 3)
    options = {"person": "person", "random": {"price": "lognormal"}, "draws": 32}
    model = choice.Logit(table, FORMULA, **options)
    fit, other = model.fit(), choice.Logit(table.assign(price=-1e6 * table["price"]), FORMULA, **options).fit()
    assert "price is -exp(" in fit.summary() and "price is exp(" in other.summary()
    assert_allclose(fit.vector - other.vector, [np.log(1e6), 0, 0, 0], atol=1e-4)
    with pytest.raises(jm.InputError, match="The fit has random"):
        model.shares(other)
    assert [axes.get_title() for axes in choice.plot_tastes(model, fit).axes] == ["price"]
    curves = choice.plot_response(model, fit, "price", "car", weights="weight").axes[0].lines
    dearer = table.assign(price=table["price"] * np.where(table["option"] == "car", 1.5, 1))
    assert_allclose([line.get_ydata()[-1] for line in curves], model.shares(fit, dearer, weights="weight"))
    assert np.all(np.diff(curves[2].get_ydata()) < 0)
