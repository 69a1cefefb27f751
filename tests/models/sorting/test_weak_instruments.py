"""Bands of groups, price coefficients that vary with age, and intervals that stay valid under weak instruments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import jaxmatch as jm
from jaxmatch.models import sorting

BANDS = sorting.SIMULATED_BANDS


@pytest.fixture(scope="module")
def census():
    households, *others = sorting.simulate(0, households=15_310_200)
    return households.drop(columns="origin"), *others


@pytest.fixture(scope="module")
def model(census):
    return sorting.Sorting(*census[:4])


def test_a_band_is_the_average_of_its_groups(census, model):
    flow = model.valuation().flow_utility
    means = {f"{role} {k}": flow[list(x)].mean(axis=1) for role, own in BANDS.items() for k, x in enumerate(own)}
    table = census[1].join(flow.join(pd.DataFrame(means)), on="neighborhood")
    by_hand = sorting.proxy_iv(table, range(6, 19), list(means)[:3], list(means)[3:])
    fit = model.fit(**BANDS, by="group")
    assert_allclose(fit.vector, by_hand.vector, rtol=1e-7)
    assert "proxy[6, 31-34]" in fit.labels and "Robust 95%" not in str(fit.summary())
    with pytest.raises(jm.InputError, match="Group 34 is among the proxies and again among the instruments"):
        model.fit([range(31, 35)], [range(34, 38)])


def test_strong_instruments_give_robust_intervals_near_the_usual_ones(model):
    usual, robust = model.fit(**BANDS).tidy()[:13], model.robust_intervals(**BANDS)
    widths = [(x["ci_high"] - x["ci_low"]).to_numpy() for x in (robust, usual)]
    assert_allclose(*widths, rtol=0.2)
    assert (abs(robust.mean(axis=1).to_numpy() - usual["estimate"]) < usual["std_error"]).all()


def test_the_summary_gives_robust_intervals_if_the_first_stage_is_weak():
    model = sorting.Sorting(*sorting.simulate(0)[:4], origin="free")
    with pytest.warns(jm.JaxmatchWarning):
        fit = model.fit(**BANDS)
    assert "all are unbounded" in " ".join(str(fit.summary()).split())
    assert np.isinf(model.robust_intervals(**BANDS)).all(axis=None)


def test_an_interval_ends_where_the_nearest_reduced_form_with_that_answer_is_rejected(census, model):
    """By SciPy's constrained search over the coefficients of two regressions, with their joint robust covariance."""
    flow, places = model.valuation().flow_utility, census[1]
    x = np.column_stack([stats.zscore(places[["quality", "rent"]]), flow[46], np.ones(len(flow))])
    y = flow[[8, 42]].to_numpy()
    fitted = np.linalg.lstsq(x, y)[0]
    influence = np.hstack([np.linalg.pinv(x).T[:, :3] * own[:, None] for own in (y - x @ fitted).T])
    root = np.linalg.cholesky(influence.T @ influence)

    def answer(shift):
        target, proxy = fitted[:3].T + (root @ shift).reshape(2, 3)
        loading = target[2] / proxy[2]
        quality, net_price = (target - loading * proxy)[:2] / places[["quality", "rent"]].std(ddof=0)
        return -quality * (1 - loading) / net_price

    ball = {"type": "ineq", "fun": lambda shift: stats.chi2.ppf(0.95, 1) - shift @ shift}
    ends = [s * minimize(lambda z, s=s: s * answer(z), np.zeros(6), constraints=ball, tol=1e-10).fun for s in (1, -1)]
    found = model.robust_intervals([42], [46], targets=[8], by="group").to_numpy()[0]
    assert abs(ends[0] + ends[1] - 2 * answer(np.zeros(6))) > 0.05 * np.ptp(ends)  # so no usual interval would pass
    assert_allclose(found, ends, atol=0.01 * np.ptp(ends))


def test_price_coefficients_that_are_linear_in_age_are_recovered():
    rng, count = np.random.default_rng(0), 400
    quality, rent, amenity = rng.normal(size=(3, count)) + rng.normal(size=count)
    price = {age: -1 - 0.05 * age if age < 30 else -2 + 0.02 * age for age in (2, 6, 7, 8, 31, 35, 38, 40, 45)}
    targets, loadings = [6, 7, 8, 31, 35], dict(zip(price, rng.uniform(0.2, 3, 9), strict=True))
    columns = {
        age: 0.5 * quality * (age in (6, 7, 8)) + slope * rent + loadings[age] * amenity + 1e-6 * rng.normal(size=count)
        for age, slope in price.items()
    }
    table = pd.DataFrame(columns).assign(quality=quality, rent=rent)
    trends = {"parents": [2, 6, 7, 8], "non-parents": [31, 35, 38, 40]}
    fit = sorting.proxy_iv(table, targets, [[38, 40]], [45], price_trends=trends)
    assert_allclose(fit.params["price"], [price[age] for age in targets], atol=1e-3)
    assert_allclose([fit.params["price_level"], fit.params["price_slope"]], [[-1, -2], [-0.05, 0.02]], atol=1e-3)
    assert {"price[31]", "price_slope[non-parents]"} <= set(fit.labels) and (fit.std_errors["price"] > 0).all()
    assert abs(sorting.proxy_iv(table, targets, [[38, 40]], [45]).params["price"][0] - price[6]) > 0.01
    with pytest.raises(jm.InputError, match="proxy 38, 40 is in no set"):
        sorting.proxy_iv(table, targets, [[38, 40]], [45], price_trends={"parents": [6, 7, 8]})
