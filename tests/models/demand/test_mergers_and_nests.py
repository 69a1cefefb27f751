"""Tables with intervals, hard cases of nests, and what is refused or warned of."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import demand
from jaxmatch.parallel import resources
from tests.models.demand.published_problems import tables

START = np.diag([0, 0.5, 0.5]), [[0.2], [0], [0]]


@pytest.fixture(scope="module")
def fitted(simulated):
    model = demand.RandomCoefficients(*simulated[:2], **demand.SIMULATED_FORMULAS)
    return simulated[0], model, model.fit(*START)


def nested_markets(rho, level=0.0):
    """Exact shares of a nested logit with a random taste for size, computed here. Nest 2 has one product."""
    rng, (markets, nests) = np.random.default_rng(0), (40, np.array([0, 0, 0, 1, 1, 2]))
    cost, size, noise = rng.normal(size=(3, markets, 6)) * (1 - rho) + rng.normal(size=(3, markets, 3))[..., nests] / 2
    nodes, prices = np.array([-1.0, 0.0, 1.0]), level + 5 + cost
    utility = (size - prices + level + 3 + 1e-4 * noise)[..., None] + 0.5 * size[..., None] * nodes
    scaled = np.exp(
        utility / (1 - rho) - (peak := np.stack([utility[:, nests == h].max(1) for h in nests], 1)) / (1 - rho)
    )
    sums = np.stack([scaled[:, nests == h].sum(1) for h in nests], 1)
    inclusive = np.exp(peak) * sums ** (1 - rho)
    shares = (scaled / sums * inclusive / (1 + inclusive[:, [0, 3, 5]].sum(1, keepdims=True))).mean(2)
    market, product = np.indices(shares.shape)
    columns = {"market_ids": market, "product_ids": product, "nesting_ids": nests[product], "firm_ids": product}
    columns |= {"shares": shares, "prices": prices, "size": size, "cost": cost}
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    rivals = table.groupby(["market_ids", "nesting_ids"])[["cost", "size"]].transform("mean").add_prefix("nest_")
    agents = pd.DataFrame({"market_ids": np.repeat(range(markets), 3), "nodes0": np.tile(nodes, markets)})
    instruments = "cost + nest_cost + nest_size + I(size**2) + I(nest_size**2) + size:nest_cost"
    model = demand.RandomCoefficients(
        table.join(rivals), agents, "1 + prices + size", "0 + size", instruments=instruments
    )
    return table, model


@pytest.mark.parametrize(("rho", "level"), [(0.99, 0.0), (0.6, 1000.0)])
def test_a_nesting_parameter_near_one_and_prices_near_a_thousand(rho, level):
    table, model = nested_markets(rho, level)
    fit = model.fit([0.3])
    assert fit.converged
    assert_allclose([fit.params["rho"], fit.params["beta"][1], abs(fit.params["sigma"][0])], [rho, -1, 0.5], atol=2e-3)
    assert_allclose(model.merger_prices(fit, "firm_ids"), table["prices"], rtol=1e-8)
    merged = table["firm_ids"].replace(1, 0)
    prices = model.merger_prices(fit, merged)
    margins, own = prices - model.costs(fit), (merged == 0).to_numpy()
    profits = [((margins + x) * model.shares(fit, prices + x * own))[own].sum() for x in (-1e-4, 0, 1e-4)]
    assert profits[1] > max(profits[0], profits[2])


def test_removing_a_nests_only_product_is_the_limit_of_pricing_it_out():
    table, model = nested_markets(0.6)
    fit, gone = model.fit([0.3]), table["nesting_ids"] == 2
    dear = table["prices"] + 60 * gone
    assert_allclose(model.shares(fit, without=gone), model.shares(fit, dear), atol=1e-14)
    assert_allclose(model.consumer_surplus(fit, without=gone), model.consumer_surplus(fit, dear), rtol=1e-12)
    effects = model.merger(fit, without=gone)
    assert effects.loc["consumer surplus", "ci_high"] < 0 and np.isfinite(effects.to_numpy()).all()


def test_nests_give_the_same_fit_in_batches_of_markets(monkeypatch):
    _, model = nested_markets(0.6)
    whole = model.fit([0.3])
    monkeypatch.setattr(resources, "largest_array", lambda: 500)
    assert_allclose(model.fit([0.3]).vector, whole.vector, rtol=1e-6, atol=1e-9)


def test_the_tables_of_substitution_have_labels_and_the_delta_methods_errors(fitted):
    _, model, fit = fitted
    table = model.substitution(fit, 3, level=0.5)
    assert_allclose(table["estimate"].unstack(), model.elasticities(fit, 3))
    one = fit.derive(lambda p: model.elasticities(p, 3)[2, 5]).tidy(0.5)
    assert_allclose(table.loc[(2, 5)], one[table.columns].iloc[0])
    diversion = model.substitution(fit, 3, "diversion")["estimate"]
    assert_allclose(diversion.groupby("from").sum(), 1)
    assert_allclose(diversion[4, "outside good"], model.diversion_ratios(fit, 3)[4, 4])


@pytest.mark.slow
def test_a_merger_with_savings_is_made_of_the_pure_functions(fitted):
    products, model, fit = fitted
    merged = products["firm_ids"].replace(1, 0)
    own, shares = (merged == 0).to_numpy(), products["shares"].to_numpy()
    gone = (products["product_ids"] == 3).to_numpy()  # a rival's product

    def by_hand(params):
        prices = model.merger_prices(params, merged, model.costs(params) * (1 - 0.05 * own), without=gone)
        rise = 100 * (prices / products["prices"].to_numpy() - 1)[own] @ shares[own] / shares[own].sum()
        return rise, (model.consumer_surplus(params, prices, without=gone) - model.consumer_surplus(params)).mean()

    whole = model.merger(fit, merged, cost_savings=0.05, without=gone)
    table = whole.loc[["prices of merging firms (%)", "consumer surplus"]]
    assert_allclose(table[["change", "std_error"]], fit.derive(by_hand).tidy()[["estimate", "std_error"]], rtol=1e-6)
    costs = np.asarray(model.costs(fit))
    prices = np.asarray(model.merger_prices(fit, merged, saved := costs * (1 - 0.05 * own), without=gone))
    sold = np.asarray(model.shares(fit, prices, without=gone))
    gains = (prices - saved) * sold - (products["prices"].to_numpy() - costs) * shares
    for name, rows in {"merging firms": own, "other firms": ~own}.items():
        expected = 100 * (sold[rows].sum() / shares[rows].sum() - 1), gains[rows].sum() / len(model.markets)
        assert_allclose(whole.loc[[f"sales of {name} (%)", f"profits of {name}"], "change"], expected, rtol=1e-6)
    with pytest.raises(jm.InputError, match="No owner changes"):
        model.merger(fit, cost_savings=0.05)


def test_the_first_stage_is_that_of_the_regression(fitted):
    products, _, fit = fitted
    formula = f"shares ~ size + rating + [prices ~ {' + '.join(f'demand_instruments{k}' for k in range(10))}]"
    assert_allclose(fit.first_stage, jm.iv(formula, products).first_stage)


def test_negative_costs_warn_under_derive_too():
    model = demand.RandomCoefficients(*tables("blp", ["products"]), linear="1 + prices + hpwt + air + mpd + space")
    fit = model.fit(steps=1)
    for call in (
        model.costs,
        lambda x: model.merger_prices(x, "firm_ids"),
        lambda x: x.derive(lambda p: model.markups(p).mean()),
    ):
        with pytest.warns(jm.JaxmatchWarning, match="of the 2,217 implied marginal costs are negative"):
            call(fit)


def test_an_endogenous_column_that_is_held_fixed_warns(simulated):
    products = simulated[0].assign(both=lambda x: x["prices"] * x["size"])
    model = demand.RandomCoefficients(products, linear="1 + prices + size + both", endogenous="both")
    fit = model.fit()
    with pytest.warns(jm.JaxmatchWarning, match="both, in endogenous=, is held fixed"):
        model.own_elasticities(fit)


@pytest.mark.parametrize(
    ("columns", "options", "fitting", "message"),
    [
        ({}, {"log_costs": True}, {}, "supply="),
        ({}, {}, {"rho": 0.5}, "no nests"),
        ({"nesting_ids": 1}, {}, {"rho": 1.0}, "below one"),
        ({"nesting_ids": np.nan}, {}, {}, "needs a nest"),
        ({"ownership0": 1.0}, {"supply": "1"}, {}, "a market has 24 products"),
        ({}, {"supply": "1", "log_costs": True}, {"beta": {"prices": -0.01}}, "cost_floor"),
        ({}, {"supply": "1"}, {"beta": {"price": -1}}, "prices"),
        ({}, {}, {"micro": demand.MicroMoments(9, {"a": (1, demand.demographic_mean("age"))})}, "there are none"),
        ({}, {}, {"micro": demand.MicroMoments(9, {"a": (1, demand.purchase_share("size > 99"))})}, "is constant"),
    ],
)
def test_what_cannot_be_fitted_is_explained(simulated, columns, options, fitting, message):
    with pytest.raises(jm.InputError, match=message):
        demand.RandomCoefficients(simulated[0].assign(**columns), **options).fit(**fitting)


def test_savings_reach_a_merging_firm_where_its_partner_sells_nothing(simulated):
    products = simulated[0].query("firm_ids != 1 or market_ids < 47")
    model = demand.RandomCoefficients(products, linear="1 + prices + size + rating")
    fit, merged = model.fit(), products["firm_ids"].replace(1, 0)
    by_row = model.merger(fit, merged, cost_savings=0.1 * (merged == 0))
    pd.testing.assert_frame_equal(model.merger(fit, merged, cost_savings=0.1), by_row)
    assert not model.merger(fit, merged, 60)["change"].any()
    once = merged.where(products["market_ids"] == 0, products["firm_ids"])
    assert not model.merger(fit, once, 1, cost_savings=0.1)["change"].any()


def test_optimal_instruments_replace_no_regressor_and_give_the_supply_side_no_price(simulated):
    products, options = simulated[0], {"linear": "1 + prices + size", "exogenous_prices": True}
    model = demand.RandomCoefficients(products, supply="1 + demand_instruments0", **options)
    with pytest.raises(jm.InputError, match="another name"):
        model.optimal_instruments(model.fit())
    model = demand.RandomCoefficients(products, supply="1 + rating", **options)
    found = model.optimal_instruments(model.fit()).filter(like="supply_instruments")
    assert found.corrwith(products["prices"]).abs().max() < 0.9


def test_optimal_instruments_without_prices(simulated):
    options = {"linear": "1 + size", "nonlinear": "0 + size", "exogenous_prices": True, "draws": 16}
    model = demand.RandomCoefficients(simulated[0].drop(columns="prices"), **options)
    again = demand.RandomCoefficients(model.optimal_instruments(fit := model.fit([0.5])), **options).fit(fit)
    assert again.converged and "exactly identified" in again.title


def test_a_lognormal_model_refuses_a_fit_with_normal_tastes(simulated, fitted):
    model = demand.RandomCoefficients(
        *simulated[:2], **demand.SIMULATED_FORMULAS | {"linear": "1 + prices"}, lognormal="size"
    )
    normal = demand.RandomCoefficients(*simulated[:2], **demand.SIMULATED_FORMULAS | {"linear": "1 + prices"})
    with pytest.raises(jm.InputError, match="lognormal"):
        model.own_elasticities(normal.fit(fitted[2]))
