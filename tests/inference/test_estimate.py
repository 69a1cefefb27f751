"""`jm.estimate` against `jm.mle` and `jm.gmm`, closed forms, and finite differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm

CLOSE = {"rtol": 1e-6, "atol": 1e-6}


def assert_same(result, fit, at=...):
    assert fit.converged and result.converged[at]
    for ours, theirs in ((result.params, fit.params), (result.std_errors, fit.std_errors)):
        jax.tree.map(lambda a, b: assert_allclose(a[at], b, **CLOSE), ours, theirs)
    assert_allclose(result.objective[at], fit.objective, **CLOSE)


@pytest.fixture(scope="module")
def normal(models):
    return jm.Likelihood(models.normal, {"beta": jm.Fixed([0.3, 0, 0], [True, False, False]), "sigma": jm.Positive(3)})


def test_a_vmap_over_weights_equals_a_loop_of_fits(models, data, normal):
    counts = np.random.default_rng(1).multinomial(500, np.full(500, 1 / 500), size=4)
    results = jax.vmap(lambda w: jm.estimate(normal, data, w))(counts)
    start = {"beta": jm.Fixed([0.3, 0, 0], [True, False, False]), "sigma": jm.Positive(3)}
    for i, weights in enumerate(counts):
        assert_same(results, jm.mle(models.normal, start, data, weights=weights), i)
    assert results.cov.shape == (4, 4, 4) and results.labels[-1] == "sigma"


@pytest.mark.parametrize("options", [{"cov": "opg"}, {"cov": "robust"}, {"cluster": "group"}])
def test_each_covariance_of_a_likelihood(models, data, start, options):
    result = jm.estimate(jm.Likelihood(models.poisson, start), data, data["copies"], **options)
    assert_same(result, jm.mle(models.poisson, start, data, weights="copies", **options))


@pytest.mark.parametrize(
    ("options", "cluster"),
    [
        ({"steps": 1}, None),
        ({"steps": 2}, None),
        ({"steps": 2, "center": True, "weight_matrix": np.arange(1.0, 6)}, "group"),
    ],
)
def test_gmm_under_jit(models, data, start, options, cluster):
    codes = None if cluster is None else 1000 + 7 * data[cluster]
    result = jax.jit(jm.estimate)(jm.Moments(models.linear, start, **options), data, data["copies"], cluster=codes)
    assert_same(result, jm.gmm(models.linear, start, data, weights="copies", cluster=cluster, **options))


def differences(f, x, step=1e-4):
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), f(x + step), f(x - step))


def shifted_moments(params, data):
    return data["Z"] * (data["outcome"] + data["shift"] * data["level"] ** 2 - data["W"] @ params["beta"])[:, None]


def test_derivatives_pass_through_both_steps_of_gmm(data, start):
    def numbers(shift):
        result = jm.estimate(jm.Moments(shifted_moments, start), data | {"shift": shift})
        return result.params, result.std_errors, result.objective

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5), jax.jacfwd(numbers)(0.1), differences(numbers, 0.1))


def with_a_root(params, y):
    mean = jm.root(lambda x, p: x**3 + p["bend"] * x - p["level"], jnp.ones(()), params)
    return jax.scipy.stats.norm.logpdf(y, mean.value, params["sigma"]), mean.converged


def test_derivatives_in_a_fixed_parameter_through_an_inner_root(data):
    """The mean is the sample's whatever `bend` is, so level = mean^3 + bend * mean, with the delta method's error."""
    y = data["level"]

    def level(bend):
        start = {"level": 1.0, "bend": jm.Fixed(bend), "sigma": jm.Positive(1.0)}
        result = jm.estimate(jm.Likelihood(with_a_root, start), y)
        return jnp.array([result.params["level"], result.std_errors["level"]])

    assert_allclose(level(2.0), [y.mean() ** 3 + 2 * y.mean(), (3 * y.mean() ** 2 + 2) * y.std() / 500**0.5], rtol=1e-7)
    assert_allclose(jax.jacrev(level)(2.0), [y.mean(), y.std() / 500**0.5], rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_in_a_closed_over_number_and_in_weights():
    y = np.array([1.0, 2.0, 6.0])

    def rate(power, weights=None):
        return jm.estimate(jm.Likelihood(lambda r, y: jnp.log(r) - r * y**power, jm.Positive(1.0)), y, weights).params

    def exact(power, weights=None):
        return 1 / jnp.average(y**power, weights=weights)

    assert_allclose(jax.grad(jax.grad(rate))(1.5), jax.grad(jax.grad(exact))(1.5), rtol=1e-6)
    assert_allclose(jax.grad(rate, 1)(1.5, y), jax.grad(exact, 1)(1.5, y), rtol=1e-6)


def test_failure_is_a_flag_and_voids_the_derivative(models, data, normal):
    assert not jm.estimate(normal, data | {"level": data["level"] * np.nan}).converged
    assert not jm.estimate(normal, data, -data["copies"]).converged

    def rate(y):
        result = jm.estimate(jm.Likelihood(lambda r, y: r - jnp.exp(r) * y, 0.0), y, max_steps=1)
        return result.params, result.converged

    slopes, converged = jax.grad(rate, has_aux=True)(np.array([30.0, 50.0]))
    assert not converged and np.isnan(slopes).all()


def test_parameters_that_are_flat_or_on_a_bound_have_no_error(data):
    def loglik(p, d):
        return -((d["level"] - p["a"] - p["b"] - p["c"] * d["X"][:, 1] - p["d"] * d["X"][:, 2]) ** 2) / 2

    start = {"a": 0.0, "b": 0.0, "c": 0.0, "d": jm.Positive(1.0)}
    with pytest.warns(jm.IdentificationWarning):
        fit = jm.mle(loglik, start, data)
    result = jm.estimate(jm.Likelihood(loglik, start), data)
    assert_same(result, fit)
    assert np.isnan(jax.tree.leaves(result.std_errors)).tolist() == [True, True, False, True]


def test_simplex_and_covariance_parameters_from_traced_starts(data):
    def loglik(p, d):
        return (
            jax.scipy.stats.multivariate_normal.logpdf(d["X"][:, 1:], np.zeros((1, 2)), p["cov"])
            + jnp.log(p["shares"])[d["copies"]]
        )

    def fit(size):
        start = {"cov": jm.Covariance(size * jnp.eye(2)), "shares": jm.Simplex(np.full(4, 0.25))}
        return jm.estimate(jm.Likelihood(loglik, start), data).params

    with jax.numpy_rank_promotion("allow"):
        found = jax.vmap(fit)(np.array([0.5, 3.0]))
    assert_allclose(found["cov"], [data["X"][:, 1:].T @ data["X"][:, 1:] / 500] * 2, **CLOSE)
    assert_allclose(found["shares"], [np.bincount(data["copies"]) / 500] * 2, **CLOSE)


class NewtonState(NamedTuple):
    point: jax.Array
    done: jax.Array


class Newton(jm.Optimizer):
    def init(self, objective, point):
        return NewtonState(point, False)

    def step(self, objective, state):
        step = -jnp.linalg.solve(jax.hessian(objective)(state.point), jax.grad(objective)(state.point))
        return NewtonState(state.point + step, jnp.abs(step).max() < 1e-10)


@pytest.mark.parametrize("optimizer", ["secant", "lbfgs", "lbfgsb", "adam", Newton()], ids=str)
def test_both_drivers_run_every_optimizer(models, data, start, optimizer):
    fit = jm.mle(models.poisson, start, data, optimizer=optimizer)
    result = jm.estimate(jm.Likelihood(models.poisson, start, optimizer=optimizer), data)
    assert fit.converged and result.converged
    assert_allclose(result.params["beta"], fit.params["beta"], atol=1e-4)


@pytest.mark.slow
def test_em_and_small_jumps_on_the_device(data):
    y = np.r_[data["level"] - 4, data["level"] + 4]
    mixture = jm.Mixture(lambda means, y: -((y[:, None] - means[None]) ** 2) / 2)
    start = np.array([-1.0, 2.0])
    assert_same(jm.estimate(jm.Likelihood(mixture, start, optimizer="em"), y), jm.mle(mixture, start, y))
    rough = jm.Likelihood(mixture, start, smoothness="small_jumps")
    assert_same(jm.estimate(rough, y), jm.mle(rough, start, y))


def test_a_changed_global_is_seen_and_a_new_closure_compiles_nothing(data, compilations):
    settings = {"power": 1}

    def fit():
        y = data["level"].copy()
        return jm.estimate(jm.Likelihood(lambda m, _: -((y ** settings["power"] - m) ** 2), 0.0), None).params

    assert_allclose(fit(), data["level"].mean())
    compilations.clear()
    assert_allclose(fit(), data["level"].mean())
    assert not compilations
    settings["power"] = 2
    assert_allclose(fit(), np.mean(data["level"] ** 2))


def test_it_lowers_for_a_gpu_without_calling_the_host(models, data, start, normal):
    for problem in (normal, jm.Moments(models.linear, start)):
        module = jax.jit(jm.estimate).trace(problem, data).lower(lowering_platforms=("cuda",)).as_text()
        assert "while" in module and "callback" not in module and "lapack" not in module


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, d: jm.estimate(p.function, d), "must be a problem"),
        (lambda p, d: jm.estimate(p, d, np.ones(3)), "one entry for each of the 500 rows"),
        (lambda p, d: jm.estimate(p, d, cov="sandwich"), "Choose from"),
        (lambda p, d: jm.estimate(jm.Moments(p.function, p.start), d), "must return shape"),
        (lambda p, d: jm.estimate(p, {"X": d["X"]}), "asks for 'level'"),
    ],
)
def test_bad_arguments(normal, data, call, message):
    with pytest.raises(jm.InputError, match=message):
        call(normal, data)


def centre(mean, table):
    return -((table["y"] - mean) ** 2) / 2


def test_a_problems_own_weights_and_options():
    table = pd.DataFrame({"y": np.cos(np.arange(20.0)), "w": 1.0 + np.arange(20)})
    expected = np.average(table["y"], weights=table["w"])
    for weights in ("w", table["w"][::-1], table["w"].tolist()):
        problem = jm.Likelihood(centre, 0.0, weights=weights)
        assert_allclose([jm.estimate(problem, table).params, jm.mle(problem, 0.0, table).params], expected)
    assert jm.mle(problem, 0.0, table, weight_kind="sampling").n_obs == 20
    with pytest.warns(jm.JaxmatchWarning, match="its own option `steps`"):
        jm.gmm(jm.Moments(lambda m, t: (t["y"] - m)[:, None], 0.0, steps=1), 0.0, table)
    assert not jm.estimate(problem, table, np.zeros(20)).converged
    assert not jax.jit(lambda g: jm.estimate(problem, table, cluster=g))(np.r_[np.nan, np.arange(19) // 2]).converged


class Damped(Newton):
    def __init__(self, share):
        self.share = share

    def step(self, objective, state):
        model = objective.quadratic(state.point)
        return NewtonState(state.point + self.share * model.newton, model.remaining < self.tolerance)


def test_an_optimizers_own_settings_are_not_served_from_another_ones_program():
    problem, optimizer = jm.Likelihood(centre, 0.0), Damped(1.0)
    assert jm.estimate(problem, {"y": np.ones(1)}, optimizer=optimizer).steps == 2
    optimizer.share = 0.5
    assert_allclose(jm.estimate(problem, {"y": np.ones(1)}, optimizer=optimizer, max_steps=3).params, 7 / 8)
    assert jm.estimate(problem, {"y": np.ones(1)}, optimizer=optimizer).steps == 25  # 2**-24 is under the tolerance


def test_a_subclass_of_a_built_in_optimizer_is_compared_by_all_its_attributes():
    class Own(jm.TrustRegion):
        def __init__(self, share):
            self.share = share

    assert len({Own(1.0), Own(1.0), Own(0.5), jm.TrustRegion(), jm.TrustRegion()}) == 3


@pytest.mark.slow
def test_a_whole_estimate_has_forward_derivatives():
    y, problem = np.arange(5.0), jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)

    def scaled(factor):
        return jm.estimate(problem, factor * y, cov="robust")

    for slopes in (jax.jvp(scaled, (1.0,), (1.0,))[1], jax.jvp(jax.jit(scaled), (1.0,), (1.0,))[1]):
        assert_allclose([slopes.params, slopes.std_errors], [y.mean(), y.std() / np.sqrt(5)])
