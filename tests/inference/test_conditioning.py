"""Collinear estimates: errors and tests must not depend on how the same model is parametrised."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.inference.covariance.variance import given

CUBIC = "y ~ t + I(t**2) + I(t**3)"


@pytest.fixture(scope="module")
def years():
    rng, year = np.random.default_rng(0), np.tile(np.arange(2005, 2021.0), 60)
    firm, city = np.repeat(np.arange(60), 16), rng.integers(40, size=960)
    x = (year - 2012) ** 3 / 100 + rng.normal(size=960)
    y = rng.normal(size=960) + rng.normal(size=60)[firm] * (year - 2010) / 5 + rng.normal(size=40)[city]
    return pd.DataFrame({"year": year, "firm": firm, "city": city, "x": x, "y": y})


def cubics(years, **options):
    """The fit in calendar years, and in years since 2010, each with its origin."""
    return [(jm.iv(CUBIC, years.assign(t=years["year"] - origin), **options), origin) for origin in (0, 2010)]


def trend(origin, at):
    return lambda p: sum(b * (np.array(at, float) - origin) ** i for i, b in enumerate(p.values()))


def slopes(params):
    return list(params.values())[1:]


@pytest.mark.parametrize("kind", ["unadjusted", "robust", "clustered", "two-way", "newey-west", "loaded"])
def test_a_cubic_in_calendar_years(years, kind, tmp_path):
    options = {"unadjusted": {"cov": "unadjusted"}, "clustered": {"cluster": "firm"}}
    options["two-way"] = {"cluster": ["firm", "city"]}
    found = []
    for fit, origin in cubics(years, **options.get(kind, {})):
        if kind == "newey-west":
            fit = fit.with_cov(jm.NeweyWest(3, years["year"], years["firm"]))
        if kind == "loaded":
            fit.save(tmp_path / "fit")
            fit = jm.load(tmp_path / "fit")
        six = fit.derive(trend(origin, range(2008, 2020, 2)))  # of which any four imply the others
        tests = fit.wald(slopes), six.wald(lambda p: p), fit.wald(trend(origin, range(2008, 2020, 2)))
        assert [test.df for test in tests] == [3, 4, 4]
        found.append([*six.std_errors, *(test.statistic for test in tests), fit.wald(trend(origin, 2018)).statistic])
    assert_allclose(*found, rtol=1e-4)


def test_stacks_and_later_steps_of_a_cubic(years):
    found = []
    for fit, origin in cubics(years):

        def gap(mean, data, first, origin=origin):
            return (data["x"] + trend(origin, 2018)(first) - mean)[:, None]

        second = jm.gmm(gap, 0.0, years, inputs=fit)
        both = jm.stack({"first": fit, "second": second})
        test = both.wald(lambda p: [*slopes(p["first"]), p["second"]])
        found.append([second.std_errors, test.statistic, test.df])
    assert_allclose(*found, rtol=1e-4)


def instrumented(params, data):
    return data["t"][:, None] ** np.arange(4)[None] * (data["y"] - params[0] - params[1] * data["x"])[:, None]


@pytest.mark.parametrize("cluster", [None, "firm", ["firm", "city"]])
def test_gmm_keeps_every_collinear_instrument(years, cluster):
    raw, centred = (
        jm.gmm(instrumented, np.zeros(2), years.assign(t=years["year"] - origin), "iterated", cluster)
        for origin in (0, 2010)
    )
    assert raw.j_test.df == centred.j_test.df == 2
    assert_allclose(raw.j_test.statistic, centred.j_test.statistic, rtol=1e-5)
    assert_allclose(raw.std_errors, centred.std_errors, rtol=1e-5)


def polynomial(b, data):
    return data["powers"] * (data["y"] - data["powers"] @ b)[:, None]


def test_gmm_solves_a_quadratic_in_calendar_years_and_says_that_it_cannot_a_cubic(years):
    def fitted(degree, origin):
        data = {"y": years["y"].to_numpy(), "powers": np.vander(years["year"] - origin, degree + 1)}
        fit = jm.gmm(polynomial, np.zeros(degree + 1), data, max_steps=30)
        return fit.derive(lambda b: jnp.polyval(b, 2018.0 - origin)).tidy().iloc[0, :2]

    assert_allclose(fitted(2, 0), fitted(2, 2010), rtol=1e-2)  # the Jacobian keeps about three digits
    with pytest.warns(jm.ConvergenceWarning, match="so collinear.*Centre"):
        fitted(3, 0)


def test_shares_that_add_up_but_for_a_solvers_error_count_once():
    chosen = np.eye(3)[np.random.default_rng(0).choice(3, 400, p=[0.25, 0.5, 0.25])]

    def moments(q, chosen):
        return chosen - jnp.array([q**2, 2 * q * (1 - q), (1 - q) ** 2 + 1e-9])[None]

    with pytest.warns(jm.JaxmatchWarning, match="Only 2 of the 3 moments"):
        fit = jm.gmm(moments, 0.4, chosen, "iterated")
    two = jm.gmm(lambda q, chosen: moments(q, chosen)[:, :2], 0.4, chosen, "iterated")
    assert fit.j_test.df == 1
    assert_allclose([fit.j_test.statistic, fit.std_errors], [two.j_test.statistic, two.std_errors], rtol=1e-5)


def test_a_likelihood_with_a_quadratic_in_calendar_years(years):
    def loglik(b, data):
        return -((data["y"] - b[0] - b[1] * data["t"] - b[2] * data["t"] ** 2) ** 2) / 2

    found = []
    for origin in (0, 2010):
        fit = jm.mle(loglik, np.zeros(3), years.assign(t=years["year"] - origin), cluster="firm")
        test = fit.wald(lambda b: b)
        found.append(
            [fit.derive(lambda b, t=2018.0 - origin: b[0] + b[1] * t + b[2] * t**2).std_errors, test.statistic]
        )
        assert test.df == 3
    assert_allclose(*found, rtol=1e-2)  # the Hessian, with a condition number of 1e12, keeps about three digits


def test_a_restriction_that_repeats_others_but_for_a_solvers_error_counts_once(years):
    fit = jm.iv("y ~ x + city", years)

    def three(p):
        return jnp.array([p["x"], p["city"], p["x"] + p["city"] + 1e-10 * p["Intercept"]])

    for test in (fit.wald(three), fit.derive(three).wald(lambda p: p)):
        assert test.df == 2
        assert_allclose(test.statistic, fit.wald(slopes).statistic, rtol=1e-6)


def test_what_the_optimiser_leaves_of_the_scores_sum_is_no_variance(models, data, start):
    with pytest.warns(jm.JaxmatchWarning, match="only 3 clusters"):
        fit = jm.mle(models.probit, start, data, cluster=data["group"] % 3)
    with pytest.raises(jm.InputError, match="Only 2 of the 3 restrictions"):
        fit.wald(lambda p: p["beta"])


def test_a_covariance_without_its_factor_warns_where_its_digits_run_out(years):
    (fit, _), _ = cubics(years)
    formed = replace(fit, _variance=given(fit.cov.to_numpy(), "robust", ["main"]))  # as the first release saved it
    assert_allclose(formed.derive(slopes).std_errors, slopes(fit.std_errors))
    with pytest.warns(jm.JaxmatchWarning, match="too few digits"):
        formed.derive(trend(0, 2018))


def test_an_added_variance_may_be_negative_in_some_directions(models, data, start, tmp_path):
    fit = jm.mle(models.probit, start, data)
    correction = fit.cov.to_numpy() * np.array([[-0.5, 1, 0], [1, 2, 0], [0, 0, 0]])
    corrected = fit.with_added_variance(correction, "a correction", "other")
    corrected.save(tmp_path / "fit")
    for found in (corrected, jm.load(tmp_path / "fit").derive(lambda p: p)):
        assert_allclose(found.cov, fit.cov + correction, rtol=1e-10)
