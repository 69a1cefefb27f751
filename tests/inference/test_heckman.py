"""Heckman's selection model, written as a user would, against the figures of R's sampleSelection."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxmatch as jm


def full_likelihood(p, d):
    index, error = d["Z"] @ p["selection"], (d["y"] - d["X"] @ p["wage"]) / p["sigma"]
    seen = (
        norm.logpdf(error) - jnp.log(p["sigma"]) + norm.logcdf((index + p["rho"] * error) / jnp.sqrt(1 - p["rho"] ** 2))
    )
    return jnp.where(d["works"] == 1, seen, norm.logcdf(-index))


def probit(selection, d):
    return norm.logcdf((2 * d["works"] - 1) * (d["Z"] @ selection))


def wage_moments(p, d, selection):
    index = d["Z"] @ selection
    regressors = jnp.column_stack([d["X"], jnp.exp(norm.logpdf(index) - norm.logcdf(index))])
    return regressors * (d["works"] * (d["y"] - regressors @ jnp.append(p["wage"], p["mills"])))[:, None]


def unchained_moments(p, d):
    return wage_moments(p, d, d["selection"])


def stacked_moments(p, d):
    sign = 2 * d["works"] - 1
    index = sign * (d["Z"] @ p["selection"])
    scores = d["Z"] * (sign * jnp.exp(norm.logpdf(index) - norm.logcdf(index)))[:, None]
    return jnp.hstack([scores, wage_moments(p, d, p["selection"])])


@pytest.fixture(scope="module")
def mroz(public_data):
    table = public_data("mroz.csv")
    Z = jm.design("nwifeinc + educ + exper + I(exper**2) + age + kids5 + kids618", table)
    X = jm.design("educ + exper + I(exper**2)", table)
    data = {"Z": Z.matrix, "X": X.matrix, "works": table["lfp"], "y": np.log(table["wage"].where(table["lfp"] == 1, 1))}
    return data, pd.Series(0.0, Z.names), pd.Series(0.0, X.names)


def test_maximum_likelihood_gives_the_published_figures(mroz):
    data, selection, wage = mroz
    start = {"selection": selection, "wage": wage, "sigma": jm.Positive(1.0), "rho": jm.Interval(0.0, -1, 1)}
    table = jm.mle(full_likelihood, start, data).tidy()
    assert_allclose(table.loc["wage[educ]", ["estimate", "std_error"]], [0.108350, 0.014861], rtol=0, atol=5e-7)
    assert_allclose(table.loc[["sigma", "rho"], "estimate"], [0.6634, 0.0266], rtol=0, atol=5e-5)


@pytest.mark.parametrize("cluster", [None, np.arange(753) % 60])
def test_the_chained_two_step_gives_the_published_estimates_and_the_stacked_errors(mroz, cluster):
    data, selection, wage = mroz
    first = jm.mle(probit, selection, data)
    second = jm.gmm(wage_moments, {"wage": wage, "mills": 0.0}, data, cluster=cluster, inputs=first)
    assert_allclose(second.tidy().loc["wage[educ]", "estimate"], 0.109066, rtol=0, atol=5e-7)
    assert_allclose(second.params["mills"], 0.0323, rtol=0, atol=5e-5)
    at_once = jm.gmm(stacked_moments, {"selection": first.params, **second.params}, data, cluster=cluster)
    assert_allclose(jm.stack({"first": first, "second": second}).cov, at_once.cov, rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@pytest.mark.study
def test_chained_intervals_cover_under_strong_selection():
    truth = {"wage": np.array([1.0, 0.5]), "mills": 0.95}

    def experiment(seed):
        rng, n = np.random.default_rng(seed), 2000
        Z, (u, other) = np.c_[np.ones(n), rng.normal(size=(n, 2))], rng.normal(size=(2, n))
        works = 1.0 * (Z @ [-0.5, 0.5, 0.5] + u > 0)
        y = works * (Z[:, :2] @ truth["wage"] + 0.95 * u + np.sqrt(1 - 0.95**2) * other)
        data, start = {"Z": Z, "X": Z[:, :2], "works": works, "y": y}, {"wage": np.zeros(2), "mills": 0.0}
        first = jm.mle(probit, np.zeros(3), data)
        chained = jm.gmm(wage_moments, start, data, inputs=first)
        unchained = jm.gmm(unchained_moments, start, data | {"selection": first.params}, sample="alone")
        return jm.stack({"chained": chained, "unchained": unchained})

    study = jm.monte_carlo(experiment, {"chained": truth, "unchained": truth}, replicates=500)
    coverage = study.tidy()["coverage"]
    print(study)
    assert study.failed == 0
    assert coverage[:3].between(0.92, 0.98).all() and coverage[3:].max() < 0.92
