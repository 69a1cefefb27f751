"""A compiled program is reused exactly when it is the same program, in one process or between processes."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxmatch as jm

X = np.random.default_rng(0).normal(size=200)
SIGNED = X * np.sign(X + np.random.default_rng(1).logistic(size=200))


def with_slope(slope):
    """The identity, with a derivative rule that its trace does not show."""
    scaled = jax.custom_jvp(lambda x: x)
    scaled.defjvp(lambda x, t: (x[0], slope * t[0]))
    return scaled


@pytest.mark.parametrize(
    "functions",
    [
        [lambda z, i=i: (jax.nn.log_sigmoid(z), norm.logcdf(z))[i] for i in (0, 1)],
        [lambda z, scale=scale: jax.nn.log_sigmoid(scale * z) for scale in (np.ones(200), np.full(200, 2.0))],
        [lambda z, n=n: jax.nn.log_sigmoid(jax.lax.fori_loop(0, n, lambda _, x: 2 * x, z)) for n in (1, 2)],
    ],
    ids=["output", "closed_over_array", "loop_length"],
)
def test_a_function_that_changes_behind_one_name_is_fitted_anew(functions):
    chosen = [None]

    def loglik(b, x):
        return chosen[0](b * x)

    for chosen[0] in functions * 2:
        found = jm.mle(loglik, 0.0, SIGNED).params
        assert abs(jax.grad(lambda b: loglik(b, SIGNED).sum())(found)) < 1e-5


def test_a_changed_derivative_rule_is_seen():
    slope = [1.0]
    problem = jm.Moments(lambda m, y: (y - with_slope(slope[0])(m))[:, None], X.mean(), smoothness="smooth")
    for slope[0] in (1.0, 2.0):
        assert_allclose(jm.gmm(problem, problem.start, X).std_errors, X.std() / 200**0.5 / slope[0])


def test_a_derivative_rule_that_reads_a_changed_global():
    slope, scaled = [1.0], jax.custom_jvp(lambda x: x)
    scaled.defjvp(lambda x, t: (scaled(x[0]), slope[0] * t[0]))

    def loglik(mean, y):
        return -((y - scaled(mean)) ** 2) / 2

    for slope[0] in (1.0, 1.5):
        assert_allclose(jm.mle(loglik, X.mean(), X).std_errors, 1 / 200**0.5 / slope[0])


WITH_THE_CACHE = """
import sys, jax, numpy as np, jaxmatch as jm
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jm.cache_compilations(sys.argv[1], float(sys.argv[2]))
for rows in map(int, sys.argv[3:]):
    jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.arange(float(rows)))
print(sum(event.endswith("cache_hits") for event in events), sum(event.endswith("cache_misses") for event in events))
"""


@pytest.mark.slow
def test_the_cache_serves_a_second_process_and_keeps_to_its_limit(tmp_path):
    def run(*arguments):
        environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
        command = [sys.executable, "-W", "error", "-c", WITH_THE_CACHE, tmp_path, *map(str, arguments)]
        return [int(x) for x in subprocess.check_output(command, env=environment).split()]

    def size():
        return sum(path.stat().st_size for path in tmp_path.glob("*-cache"))

    hits, misses = run(1, 10)
    assert hits == 0 < misses and run(1, 10) == [misses, 0]
    for path in tmp_path.glob("*-atime"):  # as in a folder that was filled without a limit
        path.unlink()
    limit = 2 * size()
    assert run(limit / 1e9, 11, 12, 13, 14)[1] >= 4 and 0 < size() <= limit


@pytest.mark.parametrize("gigabytes", [0, -1, np.nan, "2", True])
def test_a_bad_limit_on_the_cache(gigabytes, tmp_path):
    with pytest.raises(jm.InputError, match="gigabytes"):
        jm.cache_compilations(tmp_path, gigabytes)


def test_a_cache_that_cannot_be_made(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(jm.InputError, match="Choose another folder"):
        jm.cache_compilations(tmp_path / "file" / "cache")


def test_a_function_with_only_a_reverse_derivative():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    moments = jm.gmm(lambda m, y: (y - double(m))[:, None], 0.0, X)
    likelihood = jm.estimate(jm.Likelihood(lambda m, y: -jnp.square(y - double(m)) / 2, 0.0), X)
    assert_allclose([moments.params, moments.std_errors], [X.mean() / 2, X.std() / 2 / 200**0.5])
    assert_allclose([likelihood.params, likelihood.std_errors], [X.mean() / 2, 1 / 2 / 200**0.5])
