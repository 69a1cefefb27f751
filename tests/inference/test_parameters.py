from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import multivariate_normal, norm
from numpy.testing import assert_allclose

import jaxmatch as jm

Y = np.random.default_rng(0).normal(2, 3, 400)


def normal(params, y):
    return norm.logpdf(y, params["mean"], params["sd"])


@pytest.mark.parametrize(
    "sd", [jm.Positive(1.0), jm.Interval(1.0, 0, 10), jm.Interval(1.0, 0.5, np.inf), jm.Interval(4.0, -np.inf, 5)]
)
def test_errors_are_in_natural_units(sd):
    fit = jm.mle(normal, {"mean": 0, "sd": sd}, Y)
    assert_allclose(fit.tidy()[["estimate", "std_error"]], [[Y.mean(), Y.std() / 20], [Y.std(), Y.std() / 800**0.5]])


def test_a_simplex_gives_multinomial_errors():
    counts = np.array([[10, 30, 60], [50, 25, 25]])
    fit = jm.mle(lambda p, _: jnp.log(p).ravel(), jm.Simplex(np.full((2, 3), 1 / 3)), None, weights=counts.ravel())
    shares = counts / 100
    assert_allclose(fit.params, shares)
    assert_allclose(fit.cov.iloc[:3, :3], (np.diag(shares[0]) - np.outer(shares[0], shares[0])) / 100)
    assert fit.wald(lambda p: p[0] - 1 / 3).df == 2


def test_a_covariance_gives_wishart_errors():
    draws = np.random.default_rng(1).multivariate_normal([0, 0], [[2, 0.8], [0.8, 1]], 300)
    fit = jm.mle(
        lambda S, x: multivariate_normal.logpdf(x, jnp.zeros((1, 2)), S[None]), jm.Covariance(np.eye(2)), draws
    )
    S = draws.T @ draws / 300
    assert_allclose(fit.params, S)
    assert_allclose(fit.std_errors, np.sqrt((S**2 + np.outer(np.diag(S), np.diag(S))) / 300))


def test_a_fixed_parameter_has_no_z_or_stars():
    fit = jm.mle(normal, {"mean": 0.0, "sd": jm.Fixed(3.0)}, Y)
    assert fit.params["sd"] == 3 and fit.std_errors["sd"] == 0
    assert fit.tidy().loc["sd"].isna().tolist() == [False, True, True, True, True, True]
    assert next(line for line in fit.summary().splitlines() if line.startswith("sd")).split() == [
        "sd",
        "3.0000",
        "fixed",
    ]
    assert "3.000*" not in jm.compare(fit).to_text() and "(fixed)" in jm.compare(fit).to_text()
    assert_allclose(fit.std_errors["mean"], 3 / 20)
    with pytest.raises(jm.InputError, match="fixed parameters"):
        fit.wald(lambda p: p["sd"] - 1)


class Pair(NamedTuple):
    first: float
    second: float


class Box(eqx.Module):
    value: float


def test_any_pytree_keeps_its_shape_and_order():
    start = {
        "z": Pair(0.0, jm.Positive(1.0)),
        "named": pd.Series(0.0, ["educ", "age"]),
        "a": [Box(0.0), None, jm.Fixed([[1.0, 5.0]], where=[[False, True]])],
    }

    def loglik(p, y):
        means = jnp.array([p["z"].first, p["z"].second, *p["named"], p["a"][0].value, p["a"][2][0, 0]])
        return -jnp.sum((y[:, None] - means[None] / jnp.arange(1, 7)[None]) ** 2, axis=1)

    fit = jm.mle(loglik, start, Y)
    labels = ["z.first", "z.second", "named[educ]", "named[age]", "a[0].value", "a[2][0, 0]", "a[2][0, 1]"]
    assert fit.tidy().index.tolist() == fit.cov.columns.tolist() == labels
    assert_allclose(fit.tidy()["estimate"], [*(Y.mean() * np.arange(1, 7)), 5])
    assert isinstance(fit.params["z"], Pair) and isinstance(fit.std_errors["a"][0], Box)


@pytest.mark.parametrize(
    "make",
    [
        lambda: jm.Positive(0.0),
        lambda: jm.Interval(1.0, 0, 1),
        lambda: jm.Interval(np.full(2, 0.5), np.zeros(3), 1),
        lambda: jm.Simplex([0.5, 0.6]),
        lambda: jm.Covariance([[1, 2], [2, 1]]),
        lambda: jm.Fixed("one"),
        lambda: jm.mle(normal, {"mean": np.nan, "sd": 1.0}, Y),
        lambda: jm.mle(normal, {"mean": jm.Fixed(0), "sd": jm.Fixed(1)}, Y),
    ],
)
def test_bad_starting_values(make):
    with pytest.raises(jm.InputError):
        make()


class Discounted(eqx.Module):
    slope: jax.Array
    level: float = 0
    periods: int = 3
    link: Callable = jnp.tanh


def test_the_settings_of_an_equinox_module_are_not_estimated(tmp_path):
    x = np.linspace(-1, 1, 50)

    def loglik(model, x):
        return -((2 * x + 1 - model.slope * x - model.level - model.link(0.9**model.periods)) ** 2) / 2

    for found in (fit := jm.mle(loglik, Discounted(jnp.zeros(())), x), jm.estimate(jm.Likelihood(loglik, fit), x)):
        assert found.labels == ("slope", "level") and found.params.periods == 3
        np.testing.assert_allclose([found.params.slope, found.params.level], [2, 1 - np.tanh(0.729)])
    fit.save(tmp_path / "fit")
    assert jm.load(tmp_path / "fit").params.periods == 3
