import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxmatch as jm
from jaxmatch.models import demand
from jaxmatch.parallel import resources

START = {"sigma": np.diag([0, 0.5, 0.5]), "pi": [[0.2], [0], [0]]}
INSTRUMENTS = " + ".join(f"demand_instruments{i}" for i in range(10))


def build(products, agents, **options):
    return demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS | options)


@pytest.fixture(scope="module")
def model(simulated):
    return build(*simulated[:2])


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**START)


def test_the_simulator_is_in_equilibrium_and_its_parameters_are_recovered(simulated, model, fit):
    products, _, truth = simulated
    assert_allclose(model.costs(truth), products["costs"], rtol=1e-9)

    def gaps(p):
        return p["beta"] - truth["beta"], jnp.diag(p["sigma"] - truth["sigma"])[1:], (p["pi"] - truth["pi"])[0]

    assert fit.converged and fit.wald(gaps).statistic < chi2.ppf(0.99, 7) and fit.j_test.p_value > 0.01
    assert np.all(np.abs(fit.tidy()["z"].dropna().drop("beta[Intercept]")) > 3)


def test_a_refit_compiles_nothing_and_repeats_itself(simulated, fit, compilations):
    again = build(*simulated[:2]).fit(**START)
    assert not compilations and again.summary() == fit.summary()


def test_the_pure_moments_give_the_same_fit(model, fit):
    start = {name: jm.Fixed(value, where=value == 0) for name, value in fit.params.items()}
    weight = np.linalg.inv(np.asarray(model.data.instruments.T @ model.data.instruments))
    again = jm.gmm(model.moments, start, model.data, weight_matrix=weight, center=True)
    assert_allclose(again.tidy(), fit.tidy(), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("optimizer", [jm.TrustRegion(curvature="exact"), "lbfgs"])
@pytest.mark.slow
def test_other_optimisers_and_starts(model, fit, optimizer):
    again = model.fit(**START, optimizer=optimizer, starts=[{"sigma": np.diag([0, 1, 1]), "pi": [[1], [0], [0]]}])
    assert again.converged
    assert_allclose(again.tidy()[["estimate", "std_error"]], fit.tidy()[["estimate", "std_error"]], atol=1e-4)


@pytest.mark.slow
def test_the_hessian_through_every_market_matches_finite_differences(ragged, monkeypatch):
    monkeypatch.setattr(resources, "CACHE_ENTRIES", 400)  # several batches, the last filled up
    model, truth = build(*ragged[:2], absorb="product_ids + firm_ids"), ragged[2]

    def objective(theta):
        params = {"beta": truth["beta"][1:], "sigma": truth["sigma"] * theta[0], "pi": truth["pi"] * theta[1]}
        return jnp.sum(model.moments(params, model.data).mean(axis=0) ** 2)

    theta, steps, gradient = jnp.array([0.9, 1.2]), 1e-5 * np.eye(2), jax.jit(jax.grad(objective))
    value = jax.jit(objective)
    assert_allclose(gradient(theta), [(value(theta + h) - value(theta - h)) / 2e-5 for h in steps], rtol=1e-6)
    expected = [(gradient(theta + h) - gradient(theta - h)) / 2e-5 for h in steps]
    assert_allclose(jax.jit(jax.hessian(objective))(theta), expected, rtol=1e-6)


def test_shuffled_markets_of_unequal_size_equal_each_market_alone(ragged):
    products, agents, truth = ragged
    model = build(products, agents)
    utilities, elasticities = np.asarray(model.mean_utilities(truth)), np.asarray(model.elasticities(truth))
    for market in range(3):
        rows, people = (products["market_ids"] == market).to_numpy(), agents[agents["market_ids"] == market]
        own = products[rows]
        tastes = np.array([0.5 * people["income"], people["nodes0"], 0.7 * people["nodes1"]])
        utility = utilities[rows, None] + own[["prices", "size", "rating"]].to_numpy() @ tastes

        def shares(change, utility=utility, slopes=tastes[0] - 3):
            odds = np.exp(utility + np.outer(change, slopes))
            return np.mean(odds / (1 + odds.sum(axis=0)), axis=1)

        assert_allclose(shares(np.zeros(len(own))), own["shares"], rtol=1e-11)
        slopes = [np.log(shares(h) / shares(-h)) / 2e-6 for h in 1e-6 * np.diag(own["prices"])]
        assert_allclose(elasticities[rows], np.pad(np.transpose(slopes), [(0, 0), (0, 5 - len(own))]), atol=1e-8)


def test_absorbed_effects_equal_dummies(simulated):
    absorbed = build(*simulated[:2], absorb="product_ids").fit(**START, correction="full")
    explicit = build(*simulated[:2], linear="1 + prices + size + rating + C(product_ids)").fit(**START, steps=1)
    first = build(*simulated[:2], absorb="product_ids").fit(**START, steps=1, correction="full")
    assert absorbed.absorbed == ("product_ids",) and absorbed.converged
    assert_allclose(first.tidy(), explicit.with_cov(correction="full").tidy().loc[first.tidy().index], atol=1e-5)


def test_the_plain_logit_is_two_stage_least_squares(simulated):
    products = simulated[0]
    outside = 1 - products.groupby("market_ids")["shares"].transform("sum")
    table = products.assign(y=np.log(products["shares"] / outside))
    expected = jm.iv(f"y ~ size + [prices ~ {INSTRUMENTS}]", table, correction="none").tidy()
    model = demand.RandomCoefficients(products, linear="prices + size", instruments=INSTRUMENTS)
    fit = model.fit(steps=1)
    assert_allclose(fit.tidy(), expected.loc[["Intercept", "prices", "size"]], rtol=1e-8)
    slope = float(fit.params["beta"][1])
    assert_allclose(model.own_elasticities(fit.params), slope * products["prices"] * (1 - products["shares"]))


def test_prices_stay_endogenous_beside_other_columns_and_the_summary_says_so(simulated):
    def remarks(linear="prices + rating", **options):
        return demand.RandomCoefficients(simulated[0], linear=linear, **options).fit().diagnostics.remarks

    assert remarks(endogenous=["rating"]) == ("Instrumented: prices, rating.",)
    assert remarks(endogenous=["rating"], exogenous_prices=True)[0] == "Instrumented: rating."
    with pytest.raises(jm.InputError, match="nothing would be instrumented"):
        remarks("costs + rating")


def test_a_liking_for_high_prices_is_remarked_whatever_their_form(simulated):
    dear_if_popular = simulated[0].assign(prices=1 + simulated[0]["shares"])
    for linear in ("1 + prices", "1 + log(prices)"):
        fit = demand.RandomCoefficients(dear_if_popular, linear=linear, exogenous_prices=True).fit()
        assert "100% of consumers" in fit.diagnostics.remarks[-1]


def test_a_labelled_weight_matrix_is_aligned(simulated):
    model = demand.RandomCoefficients(simulated[0], linear="1 + prices + size")
    names = [*INSTRUMENTS.split(" + "), "Intercept", "size"]
    weights = pd.DataFrame(np.diag(np.arange(1.0, 13)), names, names)
    fits = [model.fit(steps=1, weight_matrix=w).params["beta"] for w in (weights.to_numpy(), weights.iloc[::-1, ::-1])]
    assert_allclose(*fits, rtol=1e-12)


def test_a_column_that_misses_pyblps_name_by_a_letter_is_refused(simulated):
    with pytest.raises(jm.InputError, match="weight' would be ignored"):
        build(simulated[0], simulated[1].assign(weight=1))


def test_a_characteristic_in_other_units(simulated, fit):
    products, agents, _ = simulated
    scaled = build(products.assign(size=1e6 * products["size"]), agents).fit(np.diag([0, 0.5e-6, 0.5]), START["pi"])
    assert_allclose(scaled.tidy()["z"], fit.tidy()["z"], rtol=1e-5, atol=1e-6)


def test_market_weights_are_repeated_markets(simulated):
    copies = 1 + (np.arange(94) < 30) - (np.arange(94) > 80)
    tables = [
        pd.concat([t[t["market_ids"] <= 80], t[t["market_ids"] < 30].eval("market_ids = market_ids + 100")])
        for t in simulated[:2]
    ]
    weighted = build(*simulated[:2], absorb="product_ids").fit(**START, market_weights=copies)
    assert_allclose(weighted.tidy(), build(*tables, absorb="product_ids").fit(**START).tidy(), rtol=1e-5, atol=1e-7)


def test_drawn_nodes_integrate_the_normal(simulated):
    products = simulated[0].query("market_ids < 10")
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    agents = pd.DataFrame({"market_ids": np.repeat(range(10), 40), "nodes0": np.tile(nodes, 10)})
    agents["weights"] = np.tile(weights / weights.sum(), 10)
    params = {"beta": np.zeros(2), "sigma": np.array([0.5])}
    exact, usual, many = (
        demand.RandomCoefficients(products, nonlinear="0 + size", **options).mean_utilities(params)
        for options in ({"agents": agents}, {}, {"draws": 16 * 256})
    )
    assert_allclose(many, exact, atol=0.02)
    assert np.std(many - exact) < np.std(usual - exact) / 4  # faster than random draws converge


def test_without_an_outside_good():
    products, agents, truth = demand.simulate(0, params={"beta": [60.0, -3, 1, 0.5]})
    products = products.drop(columns="demand_instruments9")
    model = build(products, agents, outside_good=False)
    fit = model.fit(**START)
    assert fit.absorbed == ("market_ids",)
    assert fit.wald(lambda p: p["beta"] - truth["beta"][1:]).p_value > 0.01
    params = truth | {"beta": truth["beta"][1:]}
    assert_allclose(model.costs(params), products["costs"], rtol=1e-8)
    assert_allclose(np.diag(model.diversion_ratios(params, 0)), 0, atol=1e-12)


@pytest.mark.slow
def test_a_merger_has_intervals_and_figures(simulated, model, fit, tmp_path, close_figures):
    products = simulated[0]
    merged = products["firm_ids"].replace(1, 0)
    assert_allclose(model.merger_prices(fit.params, "firm_ids"), products["prices"], rtol=1e-10)

    def loss(params):
        prices = model.merger_prices(params, merged, costs=0.99 * model.costs(params))
        return jnp.mean(model.consumer_surplus(params) - model.consumer_surplus(params, prices))

    fit.save(tmp_path / "fit")
    found = jm.load(tmp_path / "fit").derive(loss)
    steps = 1e-3 * fit._factor.T
    slopes = [(loss(fit._tree(fit._values + h)) - loss(fit._tree(fit._values - h))) / 2e-3 for h in steps]
    assert_allclose(found.std_errors, np.linalg.norm(slopes), rtol=1e-5)
    rises = demand.plot_merger(model, fit, merged, 0).axes[0].lines[0].get_xdata()
    assert np.min(rises[merged[:24] == 0]) > np.max(rises[merged[:24] != 0]) > 0
    own = demand.plot_elasticities(model, fit, 0).axes[1].lines[0].get_xdata()
    assert_allclose(own, model.own_elasticities(fit.params)[:24])


def changed(table, column, value, row=7):
    return table.assign(**{column: table[column].where(table.index != row, value)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, a: build(changed(p, "shares", 0), a), "'shares' is zero or negative in row 7"),
        (lambda p, a: build(changed(p, "shares", 1), a), "sum to one or more in markets 0 "),
        (lambda p, a: build(p.eval("shares = 1 / 24"), a), "nothing for the outside good"),
        (lambda p, a: build(p, a.eval("weights = weights / 100")), "sum to the agents' weights"),
        (lambda p, a: build(p, a, outside_good=False), "Shares do not sum to one"),
        (lambda p, a: build(changed(p, "size", np.nan), a), "'size' has no value in row 7"),
        (lambda p, a: build(p, changed(a, "nodes1", np.nan)), "'nodes1' has no value in row 7"),
        (lambda p, a: build(p, a.query("market_ids != 5")), "markets 5 have products but no agents"),
        (lambda p, a: build(p, a.rename(columns={"weights": "Weights."})), "Rename it to 'weights'"),
        (lambda p, a: build(p, None), "there are no agents"),
        (lambda p, a: build(p.drop(columns="demand_instruments2"), a), "no demand_instruments2"),
        (lambda p, a: build(p.filter(regex="^(?!demand)"), a), "only 0 instruments"),
        (lambda p, a: build(p, a, instruments="demand_instruments0").fit(**START), "too few instruments: 1 excluded"),
        (lambda p, a: build(p.eval("demand_instruments10 = size"), a), "demand_instruments10 is a combination of size"),
        (lambda p, a: build(p, a, absorb="market_ids"), "demand_instruments9 does not vary"),
        (lambda p, a: build(p, a).fit(), "sigma is not given"),
        (lambda p, a: build(p, a).fit(np.ones((3, 3)), START["pi"]), "zero above the diagonal"),
        (lambda p, a: build(p, a).fit(np.ones(3), np.ones(3)), r"pi has shape \(3,\)"),
        (lambda p, a: build(p, a.drop(columns="nodes2")).fit(np.ones(3), START["pi"]), "agents have 2 of nodes"),
    ],
)
def test_bad_input(simulated, change, message):
    with pytest.raises(jm.InputError, match=message):
        change(*simulated[:2])


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, lambda m, p: m.elasticities(p, 999), "no market 999"),
        ({}, lambda m, p: m.elasticities(p, column="costs"), "Neither formula reads 'costs'"),
        ({}, lambda m, p: m.merger_prices(p, [1, 2]), "one for each of the 2,256 rows"),
        ({}, lambda m, p: m.markups(p | {"beta": np.zeros(2)}), "params must hold 'beta'"),
        ({"firm": "owner"}, lambda m, p: m.markups(p), "no column 'owner'"),
        ({"linear": "log(prices) + size + rating"}, lambda m, p: m.consumer_surplus(p), "must enter untransformed"),
        ({"linear": "center(prices) + size + rating"}, lambda m, p: m.costs(p), "cannot be differentiated"),
        ({"linear": "I(prices.cumsum()) + size + rating"}, lambda m, p: m.costs(p), "cannot be differentiated"),
        (
            {
                "linear": "prices + size + rating + costs",
                "nonlinear": "0 + prices + size + firm_ids",
                "absorb": "firm_ids",
            },
            lambda m, p: m.elasticities(p, column="firm_ids"),
            "absorbed effects hold the mean taste",
        ),
    ],
)
def test_bad_requests_after_the_fit(simulated, options, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(build(*simulated[:2], **options), simulated[2])


def test_a_summary_of_prices_is_held_at_its_fitted_value_when_prices_move(simulated, model):
    products, agents, truth = simulated
    scaled = build(products, agents, linear="I(prices / prices.max()) + size + rating")
    same_tastes = truth | {"beta": truth["beta"] * np.array([1, products["prices"].max(), 1, 1])}
    assert_allclose(scaled.costs(same_tastes), model.costs(truth), rtol=1e-9)
