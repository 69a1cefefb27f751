"""`jm.Fixed` around a constrained leaf, against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch.inference import changed_start
from jaxmatch.inference.parameters.space import Space

N = 300
TRUTH = np.array([[2.0, 0.8, 0.3], [0.8, 1.0, -0.2], [0.3, -0.2, 1.5]])
X = np.random.default_rng(0).multivariate_normal(np.zeros(3), TRUTH, N)
S = X.T @ X / N
SD = np.sqrt(np.diag(S))
MIDDLE = [False, True, False]


def scales(sd, x):
    return norm.logpdf(x, 0.0, sd[None]).sum(axis=1)


def gaussian(covariance, x):
    return -(jnp.linalg.slogdet(covariance)[1] + jnp.sum(x @ jnp.linalg.inv(covariance) * x, axis=1)) / 2


def multinomial(shares, _):
    return jnp.log(shares).ravel()


def reloaded(fit, folder):
    fit.save(folder / "fit")
    return jm.load(folder / "fit")


def test_free_entries_keep_their_bounds(tmp_path):
    named = pd.Series([1.0, 2.0, 1.0], ["a", "b", "c"])
    fit = jm.mle(scales, jm.Fixed(jm.Positive(named), pd.Series({"b": True, "a": False, "c": False})), X)
    assert fit.labels == ("a", "b", "c") and fit.params[1] == 2
    assert_allclose(fit.params, [SD[0], 2, SD[2]])
    assert_allclose(fit.std_errors, SD / np.sqrt(2 * N) * [1, 0, 1])
    again = jm.mle(scales, reloaded(fit, tmp_path), X / 1000)
    assert_allclose(again.params, [SD[0] / 1000, 2, SD[2] / 1000])


@pytest.mark.parametrize("optimizer", ["trust_region", pytest.param("lbfgsb", marks=pytest.mark.slow)])
def test_a_free_entry_stops_at_its_own_bound(optimizer):
    start = jm.Fixed(jm.Interval([1.0, 2.0, 0.5], 0, [5, 5, 0.9]), MIDDLE)
    with pytest.warns(jm.JaxmatchWarning, match="bound"):
        fit = jm.mle(scales, start, X, optimizer=optimizer)
    assert_allclose(fit.params, [SD[0], 2, 0.9], rtol=1e-5)
    assert fit.diagnostics.at_bound == ("params[2]",)


@pytest.mark.slow
def test_moments_and_profiles():
    start = jm.Fixed(jm.Positive([1.0, 2.0, 1.0]), MIDDLE)
    assert_allclose(jm.gmm(lambda sd, x: (x**2 - sd[None] ** 2)[:, ::2], start, X).params, [SD[0], 2, SD[2]])
    found = jm.profile(scales, jm.mle(scales, start, X), X, "params[2]", points=0)
    ratios = (SD[2] / np.array([found.ci_low, found.ci_high])) ** 2
    assert_allclose(N * (ratios - 1 - np.log(ratios)), 3.841459, rtol=1e-5)


def test_free_shares_divide_what_is_left(tmp_path):
    counts = np.array([[10, 30, 60, 20], [50, 25, 25, 10], [5, 5, 5, 5]])
    where = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [1, 1, 0, 1]], bool)
    fit = jm.mle(multinomial, jm.Fixed(jm.Simplex(np.full((3, 4), 0.25)), where), None, weights=counts.ravel())
    within = np.array([10, 0, 60, 20]) / 90
    assert_allclose(fit.params, [0.75 * within + [0, 0.25, 0, 0], counts[1] / 110, [0.25] * 4])
    assert_allclose(fit.std_errors[0], 0.75 * np.sqrt(within * (1 - within) / 90))
    assert fit.tidy()["std_error"].isna().tolist() == [False, True, *[False] * 6, *[True] * 4]
    assert_allclose(jm.mle(multinomial, reloaded(fit, tmp_path), None, weights=counts.ravel()).params, fit.params)


@pytest.mark.slow
def test_a_held_variance_leaves_the_regression_on_that_variable_free(tmp_path):
    fit = jm.mle(gaussian, jm.Fixed(jm.Covariance(np.eye(3)), np.diag(MIDDLE)), X)
    slopes = S[1] / S[1, 1]
    assert_allclose(fit.params, S + (1 - S[1, 1]) * np.outer(slopes, slopes), rtol=1e-6)
    assert_allclose(fit.std_errors[0, 1], np.sqrt((S[0, 0] - S[0, 1] * slopes[0]) / S[1, 1] / N), rtol=1e-6)
    assert_allclose(jm.mle(gaussian, reloaded(fit, tmp_path), X).cov, fit.cov, atol=1e-8)


@pytest.mark.slow
def test_zeros_off_the_diagonal_and_a_correlation_matrix():
    blocks = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    fit = jm.mle(gaussian, jm.Fixed(jm.Covariance(np.eye(3)), np.tril(blocks == 0)), X)
    assert_allclose(fit.params, S * blocks, rtol=1e-6)
    assert_allclose(fit.std_errors, blocks * np.sqrt((S**2 + np.outer(SD, SD) ** 2) / N), rtol=1e-6)
    fit = jm.mle(gaussian, jm.Fixed(jm.Covariance(np.eye(3)), np.eye(3)), X / SD)
    assert_allclose(fit.params, S / np.outer(SD, SD), rtol=1e-6)


@pytest.mark.slow
def test_a_correlation_of_one_is_on_the_bound():
    def pulled(matrix, y):
        return -((y - matrix[0, 1]) ** 2)

    with pytest.warns(jm.JaxmatchWarning, match="bound"):
        fit = jm.mle(pulled, jm.Fixed(jm.Covariance(np.eye(2)), np.eye(2)), 2 + X[:, 0])
    assert fit.diagnostics.at_bound == ("params[0, 1]", "params[1, 0]")
    assert_allclose(fit.params, 1, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("value", [TRUTH, np.diag([2.0, 1.0, 3.0])])
def test_every_pattern_is_refused_or_maps_one_to_one_onto_its_matrices(value):
    rng, refused = np.random.default_rng(1), 0
    for flags in list(itertools.product([False, True], repeat=6))[1:-1]:
        where = np.zeros((3, 3), bool)
        where[np.tril_indices(3)] = flags
        try:
            space = Space.of(jm.Fixed(jm.Covariance(value), where))
        except jm.InputError as error:
            assert "cannot hold this pattern" in str(error) and where.diagonal().all()
            refused += 1
            continue
        assert_allclose(space.natural(space.start)[0], value.ravel(), atol=1e-14)
        raw = rng.normal(size=6 - sum(flags))
        matrix = space.natural(raw)[0].reshape(3, 3)
        assert np.linalg.eigvalsh(matrix)[0] > 0
        assert_array_equal(matrix[where | where.T], value[where | where.T])
        assert_allclose(space.coordinates(matrix.ravel()), raw, atol=1e-9)
    assert refused == (3 if value is TRUTH else 0)


@pytest.mark.slow
def test_estimate_under_jit_and_its_derivative_in_a_held_value():
    def loglik(p, x):
        shares = jnp.log(p["shares"]) @ jnp.array([0.5, 0.1, 0.4])
        return scales(p["sd"], x) + gaussian(p["cov"], x[:, :2]) + shares

    def estimate(held):
        start = {
            "sd": jm.Fixed(jm.Positive(jnp.array([1.0, held, 1.0])), MIDDLE),
            "shares": jm.Fixed(jm.Simplex(jnp.array([held, 0.5 - held, 0.5])), [True, False, False]),
            "cov": jm.Fixed(jm.Covariance(jnp.diag(jnp.array([1.0, held]))), [[0, 0], [0, 1]]),
        }
        p = jm.estimate(jm.Likelihood(loglik, start), X).params
        return jnp.array([p["sd"][2], p["shares"][2], p["cov"][0, 1]])

    values, slopes = jax.jit(lambda held: jax.jvp(estimate, (held,), (1.0,)))(0.25)
    assert_allclose(values, [SD[2], 0.6, 0.25 * S[0, 1] / S[1, 1]], rtol=1e-6)
    assert_allclose(slopes, [0, -0.8, S[0, 1] / S[1, 1]], atol=1e-6)


class Scales(jm.Model):
    data: jax.Array

    def __init__(self):
        self.data = jnp.asarray(X)

    def problem(self):
        return jm.Likelihood(scales, jm.Positive(pd.Series(1.0, ["a", "b", "c"])))


def test_a_model_holds_one_entry_of_a_constrained_parameter():
    assert_allclose(Scales().fit(fixed={"b": 2.0}).params, [SD[0], 2, SD[2]])


def test_holding_by_label_moves_the_free_starting_values():
    start = {"p": jm.Simplex([0.2, 0.2, 0.6]), "S": jm.Covariance(np.eye(2)), "sd": jm.Positive([1.0, 2.0])}
    space = changed_start(start, fixed={"p[0]": 0.6, "S[0, 1]": 1.5, "sd[0]": 0.0})
    assert_allclose(space.natural(space.start)[0], [0.6, 0.1, 0.3, 2, 1.5, 1.5, 2, 0, 2])
    assert space.fixed.tolist() == [True, False, False, False, True, True, False, True, False]
    for fixed, cause in [({"p[0]": 1.0}, "leave something"), ({"S[0, 0]": -1.0}, "positive definite")]:
        with pytest.raises(jm.InputError, match=cause):
            changed_start(start, fixed=fixed)
    with pytest.raises(jm.InputError, match="strictly between"):
        changed_start(start, {"sd[1]": -1.0}, {"sd[0]": 1.0})


def test_holding_all_none_or_twice():
    def held(leaf):
        return Space.of({"other": 0.0, "leaf": leaf})

    assert held(jm.Fixed(jm.Covariance(TRUTH))).start.size == 1
    assert_allclose(held(jm.Fixed(jm.Positive([1.0, np.e]), False)).start, [0, 0, 1])
    twice = held(jm.Fixed(jm.Fixed(jm.Positive([1.0, 2.0, np.e]), MIDDLE), [True, False, False]))
    assert_allclose(twice.start, [0, 1])
