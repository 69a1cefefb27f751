"""Labelled, reordered and oddly stored inputs give what plain ones give."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import demand

LINEAR = "1 + prices + size + rating"


@pytest.fixture(scope="module")
def products(ragged):
    return ragged[0].assign(prices=(10 * ragged[0]["prices"]).round())


@pytest.fixture(scope="module")
def model(products):
    return demand.RandomCoefficients(products, linear=LINEAR)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(steps=1)


def labelled(column, stem):
    return labelled_categorical(column, {code: f"{stem} {99 - code}" for code in column.unique()})


def test_a_fit_serves_as_its_parameters(model, fit):
    assert_allclose(model.own_elasticities(fit), model.own_elasticities(fit.params))
    assert_allclose(model.qualities(fit), model.qualities(fit.params))
    assert_allclose(model.moments(fit, model.data), model.moments(fit.params, model.data))
    assert_allclose(jax.jit(model.own_elasticities)(fit.params), model.own_elasticities(fit))
    shuffled = {"beta": pd.Series(fit.params["beta"], model.linear_names)[::-1]}
    assert_allclose(model.own_elasticities(shuffled), model.own_elasticities(fit))


def test_the_fit_of_a_model_with_its_terms_in_another_order_is_refused(products, fit):
    other = demand.RandomCoefficients(products, linear="1 + size + prices + rating")
    names = (
        "mean_utilities qualities elasticities own_elasticities diversion_ratios shares consumer_surplus costs markups"
    )
    calls = [getattr(other, name) for name in names.split()] + [
        lambda fit: other.elasticities(fit, 0),
        lambda fit: other.merger_prices(fit, "firm_ids"),
        lambda fit: other.moments(fit, other.data),
        lambda fit: demand.plot_elasticities(other, fit, 0),
        lambda fit: demand.plot_merger(other, fit, "firm_ids", 0),
    ]
    for call in calls:
        with pytest.raises(jm.InputError, match=r"has beta\[prices\] where this model has beta\[size\]"):
            call(fit)


def test_prices_costs_and_owners_are_matched_by_label(products, model, fit):
    other = products.sort_values("size")
    assert_allclose(model.shares(fit, 1.1 * other["prices"]), model.shares(fit, 1.1 * products["prices"].to_numpy()))
    owners = products["product_ids"] // 2
    assert_allclose(model.costs(fit, owners[other.index]), model.costs(fit, owners.to_numpy()))
    assert_allclose(model.costs(fit, [2**60 + int(x) for x in owners]), model.costs(fit, pl.Series(owners.to_numpy())))
    costs = pd.Series(model.costs(fit), products.index)
    assert_allclose(model.merger_prices(fit, other["firm_ids"], costs[other.index]), products["prices"], rtol=1e-8)
    with pytest.raises(jm.InputError, match="prices is matched to the products by its index"):
        model.shares(fit, other["prices"][1:])
    with pytest.raises(jm.InputError, match="'dear', not a finite number"):
        model.shares(fit, ["dear"] * len(products))


def test_clusters_and_market_weights_are_matched_by_label(products, model, fit):
    expected = fit.with_cov(cluster=products["market_ids"].to_numpy()).cov
    shuffled = products.sort_values("size")["market_ids"]
    assert_allclose(fit.with_cov(cluster=shuffled).cov, expected)
    assert_allclose(model.fit(steps=1, cluster=shuffled).cov, expected)
    copies = pd.Series(1.0 + np.arange(30) % 3)
    assert_allclose(model.fit(steps=1, market_weights=copies[::-1]).cov, model.fit(steps=1, market_weights=copies).cov)


STORED = {
    "labelled": lambda t: t.assign(market_ids=labelled(t["market_ids"], "city"), prices=labelled(t["prices"], "$")),
    "categories": lambda t: t.astype(dict.fromkeys(["market_ids", "prices", "shares", "firm_ids"], "category")),
    "narrow": lambda t: t.astype({"market_ids": "int8", "prices": "uint8", "firm_ids": bool, "shares": "Float64"}),
    "long identifiers": lambda t: t.assign(market_ids=2**60 + t["market_ids"], firm_ids=2**60 + t["firm_ids"]),
    "odd names": lambda t: t.assign(index=1, values=2, get=3, firms=4, weights=5, Intercept=6),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", STORED)
def test_the_way_columns_are_stored_changes_nothing(products, model, fit, form):
    other = demand.RandomCoefficients(STORED[form](products), linear=LINEAR)
    found = other.fit(steps=1)
    assert_allclose(found.tidy(), fit.tidy())
    assert_allclose(other.costs(found), model.costs(fit))


def test_labelled_markets_match_plain_ones(ragged):
    products, agents, _ = ragged

    def nodes(products, agents):
        return demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS).data.markets.nodes

    named = [table.assign(market_ids=labelled(table["market_ids"], "city")) for table in (products, agents)]
    long = [table.assign(market_ids=2**60 + table["market_ids"]) for table in (products, agents)]
    for pair in [(named[0], agents), (products, named[1]), named, (long[0], pl.from_pandas(long[1]))]:
        assert_allclose(nodes(*pair), nodes(products, agents))


def test_a_market_is_named_by_its_code_or_its_label(products, model, fit):
    other = demand.RandomCoefficients(STORED["labelled"](products), linear=LINEAR)
    for market in (2, "city 97"):
        assert_allclose(other.elasticities(fit, market), model.elasticities(fit, 2))
    for market in ("citi 97", [2], 2.5):
        with pytest.raises(jm.InputError, match="There is no market"):
            other.elasticities(fit, market)
    with pytest.raises(jm.InputError, match="no column 'sise'"):
        model.own_elasticities(fit, column="sise")


def test_a_power_of_whole_numbers_does_not_wrap_around(products):
    whole = products.assign(pop=5_000_000 + 100_000 * (products["rating"] * 3).round().astype(int))
    found, expected = (
        demand.RandomCoefficients(table, linear="1 + prices + I(pop**3)").data.regressors
        for table in (whole, whole.astype({"pop": float}))
    )
    assert_allclose(found, expected)
    assert_allclose(found[:, 2], whole["pop"].astype(float) ** 3)


def test_the_kernels_match_their_arguments_by_label():
    shares, weights = pd.Series([0.2, 0.3], ["a", "b"]), pd.Series([0.3, 0.7], ["rich", "poor"])
    deviations = pd.DataFrame([[1.0, -1.0], [0.0, 2.0]], shares.index, weights.index)
    expected = demand.invert_shares(shares.to_numpy(), deviations.to_numpy(), weights.to_numpy()).value
    assert_allclose(demand.invert_shares(shares, deviations[::-1], weights[::-1]).value, expected)
    assert_allclose(demand.market_shares(pd.Series(expected, shares.index), deviations[::-1], weights[::-1]), shares)


@pytest.mark.slow
def test_a_fit_serves_as_a_start_and_as_a_simulators_truth(simulated):
    model = demand.RandomCoefficients(*simulated[:2], **demand.SIMULATED_FORMULAS)
    fit = model.fit(np.diag([0, 0.5, 0.5]), [[0.2], [0], [0]])
    assert_allclose(model.fit(fit, starts=[fit]).tidy()["estimate"], fit.tidy()["estimate"], rtol=1e-5)
    assert_allclose(demand.simulate(params=fit)[0], demand.simulate(params=fit.params)[0])
    other = demand.RandomCoefficients(*simulated[:2], LINEAR, "0 + size + prices + rating", "0 + income")
    with pytest.raises(jm.InputError, match=r"has sigma\[prices, prices\] where"):
        other.fit(fit)
