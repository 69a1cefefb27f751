"""Nevo's (2000) artificial cereal data and the automobiles of Berry, Levinsohn and Pakes (1995) come with PyBLP."""

import warnings

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmatch as jm
from jaxmatch.models import demand

pyblp.options.verbose = False
SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]])
STAY, BFGS = pyblp.Optimization("return"), pyblp.Optimization("bfgs", {"gtol": 1e-6})


def both(products, agents, linear, nonlinear, demographics, absorb=None):
    formulas = pyblp.Formulation(linear, absorb and " + ".join(f"C({a})" for a in absorb)), pyblp.Formulation(nonlinear)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Integration weights")
        problem = pyblp.Problem(formulas, products, pyblp.Formulation(demographics), agents)
    return demand.RandomCoefficients(products, agents, linear, nonlinear, demographics, absorb), problem


def solve(problem, fit, optimization=STAY, **options):
    """PyBLP, started at a fit's estimates."""
    start = (np.array(fit.params[name]) for name in ("sigma", "pi"))
    return problem.solve(*start, optimization=optimization, method="1s", check_optimality="gradient", **options)


def zero_of_gradient(start, bounds, objective, callback):
    """A search for PyBLP that compares no values. At a large objective, their rounding can stall its BFGS."""
    found = optimize.root(lambda x: objective(x)[1], start)
    return found.x, found.success


def assert_same_fit(fit, peer):
    assert fit.converged
    assert_allclose(fit.objective, peer.objective.item(), rtol=1e-5)
    for name, found in fit.params.items():
        assert_allclose(found, getattr(peer, name).reshape(found.shape), rtol=1e-5)
        assert_allclose(
            fit.std_errors[name], np.nan_to_num(getattr(peer, f"{name}_se")).reshape(found.shape), rtol=1e-4
        )
    assert np.abs(peer.parameter_sensitivity @ peer.moments / peer.parameters).max() < 1e-5  # its next Newton step


@pytest.fixture(scope="module")
def cereal():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).assign(clustering_ids=lambda table: table["city_ids"])
    formulas = "0 + prices", "1 + prices + sugar + mushy", "0 + income + income_squared + age + child", ["product_ids"]
    model, problem = both(products, pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION), *formulas)
    fit = model.fit(sigma=SIGMA, pi=PI, steps=1)
    return products, model, problem, fit, solve(problem, fit)


def test_nevo_gives_the_figures_of_the_tutorial(cereal):
    _, model, _, fit, peer = cereal
    assert_allclose([fit.objective, fit.params["beta"][0]], [4.561514, -62.729895], rtol=1e-6)
    assert_allclose(np.diag(fit.params["sigma"]), [0.558094, 3.312489, -0.005784, 0.093414], rtol=0, atol=1e-6)
    assert_allclose(fit.std_errors["beta"], 14.803214, rtol=1e-6)
    assert_allclose(np.diag(fit.std_errors["sigma"]), [0.162533, 1.340183, 0.013505, 0.185433], rtol=0, atol=1e-6)
    assert_allclose(model.own_elasticities(fit.params).mean(), -3.618105, rtol=1e-6)
    assert_same_fit(fit, peer)


@pytest.mark.slow
def test_two_steps(cereal):
    _, model, problem, first, peer = cereal
    assert_same_fit(model.fit(SIGMA, PI), solve(problem, first, BFGS, W=peer.updated_W))


def test_clusters(cereal):
    _, model, problem, first, _ = cereal
    options = {"W_type": "clustered", "se_type": "clustered"}
    peer = solve(problem, first, **options)
    assert_same_fit(model.fit(SIGMA, PI, steps=1, cluster="city_ids"), peer)
    second = model.fit(SIGMA, PI, cluster="city_ids")
    assert_same_fit(second, solve(problem, second, W=peer.updated_W, **options))


def assert_same_implications(products, model, params, peer, merged):
    assert_allclose(model.mean_utilities(params), peer.delta[:, 0], atol=1e-9)
    assert_allclose(model.qualities(params), peer.xi[:, 0], atol=1e-8)
    assert_allclose(model.elasticities(params), np.nan_to_num(peer.compute_elasticities()), rtol=1e-7)
    last = model.markets[-1]
    assert_allclose(model.diversion_ratios(params, last), peer.compute_diversion_ratios(market_id=last), rtol=1e-7)
    assert_allclose(model.markups(params), peer.compute_markups()[:, 0], rtol=1e-7)
    prices = model.merger_prices(params, merged)
    assert_allclose(prices, peer.compute_prices(firm_ids=merged, costs=peer.compute_costs())[:, 0], rtol=1e-7)
    assert np.abs(prices / products["prices"].to_numpy() - 1).max() > 0.05
    assert_allclose(model.shares(params, prices), peer.compute_shares(np.array(prices))[:, 0], rtol=1e-7)
    assert_allclose(
        model.consumer_surplus(params, prices), peer.compute_consumer_surpluses(np.array(prices))[:, 0], rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:4 of the 2,256 implied marginal costs are negative")
def test_elasticities_markups_and_a_merger(cereal):
    products, model, _, fit, peer = cereal
    assert_same_implications(products, model, fit.params, peer, products["firm_ids"].replace(2, 1))


def test_the_automobiles_logit_under_two_way_clusters_and_newey_west():
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    model = demand.RandomCoefficients(products, linear="1 + prices + hpwt + air + mpd + space")
    for steps in (1, 2):
        with pytest.warns(jm.JaxmatchWarning, match="two-way clustered variance"):
            fit = model.fit(steps=steps, cluster=["firm_ids", "market_ids"])
        assert fit.j_test.df == 7 and "not positive definite" in fit.summary()
    serial, clustered = model.fit(cov=jm.NeweyWest(0, "market_ids")), model.fit(cluster="market_ids")
    assert_allclose(serial.tidy(), clustered.tidy(), rtol=1e-6)
    with pytest.raises(jm.InputError, match="no order in time"):
        model.fit(cov=jm.NeweyWest(2))


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:257 of the 2,217 implied marginal costs are negative")
def test_automobiles_whose_markets_differ_in_size():
    products, agents = (
        pd.read_csv(path) for path in (pyblp.data.BLP_PRODUCTS_LOCATION, pyblp.data.BLP_AGENTS_LOCATION)
    )
    formulas = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space", "0 + I(1 / income)"
    model, problem = both(products, agents, *formulas)
    sigma, pi = np.diag([3.612, 0, 4.628, 0, 0, 2.056]), np.c_[[0, -43.501, 0, 0, 0, 0]]
    fit = model.fit(sigma, pi, steps=1)
    assert "weights sum to 0.1541, not one" in fit.summary()
    options = {"optimization": pyblp.Optimization(zero_of_gradient), "method": "1s", "check_optimality": "gradient"}
    assert_same_fit(fit, problem.solve(np.round(fit.params["sigma"], 1), np.round(fit.params["pi"]), **options))
    assert_same_implications(products, model, fit.params, solve(problem, fit), products["firm_ids"].replace(16, 19))


@pytest.mark.slow
def test_correlated_tastes_two_effects_and_prices_in_logs(simulated):
    products, agents, _ = simulated
    products = products.drop(columns="demand_instruments9")  # constant within a market
    formulas = "0 + log(prices) + size + prices:rating", "0 + size + rating + prices", "0 + income"
    model, problem = both(products, agents, *formulas, ["product_ids", "market_ids"])
    fit = model.fit([[1, 0, 0], [0.1, 0.7, 0], [0, 0, 0]], [[0], [0], [0.5]], steps=1)
    peer = solve(problem, fit)
    assert_same_fit(fit, peer)
    for column in ("prices", "size"):
        assert_allclose(
            model.elasticities(fit.params, 3, column=column), peer.compute_elasticities(column, 3), rtol=1e-7
        )
