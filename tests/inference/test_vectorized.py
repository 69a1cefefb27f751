"""Replicates in compiled batches against the same replicates one at a time."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmatch as jm
from jaxmatch.inference.resampling import vectorized

Y = np.random.default_rng(0).exponential(size=60)


def waiting(rate, y):
    return jnp.log(rate) - rate * y


PROBLEM = jm.Likelihood(waiting, jm.Positive(1.0))


def rate(weights):
    return jm.estimate(PROBLEM, Y, weights)


@pytest.mark.parametrize("units", [60, np.arange(60) // 4], ids=["rows", "clusters"])
def test_a_bootstrap_equals_a_loop_of_fits(units, compilations):
    looped = jm.bootstrap(lambda w: jm.mle(waiting, jm.Positive(1.0), Y, weights=w), units, replicates=70, seed=2)
    assert_allclose(jm.bootstrap(rate, units, replicates=70, seed=2, vectorize=True).tidy(), looped.tidy(), rtol=1e-6)
    compilations.clear()
    again = jm.bootstrap(rate, units, replicates=150, seed=2, vectorize=True)
    assert not compilations
    assert_allclose(again.draws[:70], looped.draws, rtol=1e-6)


def test_batches_as_for_a_gpu_within_a_small_memory(monkeypatch):
    expected, sizes, run = jm.bootstrap(rate, 60, replicates=30, vectorize=True).draws, [], vectorized.run_batch
    monkeypatch.setattr("jaxmatch.parallel.batches.is_cpu", lambda: False)
    monkeypatch.setattr(vectorized, "run_batch", lambda *given: sizes.append(given[-1]) or run(*given))
    assert_allclose(jm.bootstrap(rate, 60, replicates=30, vectorize=True, memory=1e-3).draws, expected, rtol=1e-9)
    assert 1 < sizes[0] < 30


def test_a_chain_that_returns_plain_numbers():
    def doubled(weights):
        return {"mean": 2 / rate(weights).params}

    looped = jm.bootstrap(lambda w: {"mean": 2 * w @ Y / 60}, 60, replicates=9)
    assert_allclose(jm.bootstrap(doubled, 60, replicates=9, vectorize=True).tidy(), looped.tidy(), rtol=1e-6)


def test_replicates_that_fail_are_counted():
    def fragile(weights):
        return jm.estimate(PROBLEM, jnp.where(weights[0] == 0, jnp.nan, Y), weights)

    first = jm.bootstrap(lambda w: w[0], 60, replicates=20).draws["value"]
    with pytest.warns(jm.ConvergenceWarning, match="replicates failed"):
        boot = jm.bootstrap(fragile, 60, replicates=20, vectorize=True)
    assert boot.failures == {"did not converge": (first == 0).sum()}
    assert list(boot.draws.index) == list(first.index[first > 0])


@pytest.mark.parametrize("vectorize", [False, True])
def test_every_step_of_a_chain_must_converge_and_use_the_weights(vectorize):
    def fragile(weights):
        first = jm.estimate(PROBLEM, jnp.where(weights[0] == 0, jnp.nan, Y), weights)
        return first.params + jax.jit(rate)(weights).params

    with pytest.warns(jm.ConvergenceWarning, match="replicates failed"):
        failed = jm.bootstrap(fragile, 60, replicates=8, vectorize=vectorize).failed
    assert failed == (jm.bootstrap(lambda w: w[0], 60, replicates=8).draws["value"] == 0).sum()
    with pytest.warns(jm.JaxmatchWarning, match="ignores the weights"):
        jm.bootstrap(lambda w: rate(w).params * rate(None).params, 60, replicates=5, vectorize=vectorize)


@pytest.mark.parametrize("vectorize", [False, True])
def test_a_steps_weights_clusters_and_identification_are_checked(vectorize):
    def run(function, **options):
        return jm.bootstrap(function, 60, replicates=8, vectorize=vectorize, **options)

    weighted = jm.Likelihood(waiting, jm.Positive(1.0), weights=1 + np.arange(60) % 3)
    with pytest.warns(jm.JaxmatchWarning, match="replace the problem's own"):
        run(partial(jm.estimate, weighted, Y))
    boot = run(partial(jm.estimate, weighted, Y), frequencies=weighted.weights)
    assert_allclose(boot.params, 1 / np.average(Y, weights=weighted.weights))
    with pytest.warns(jm.JaxmatchWarning, match="not resampled whole"):
        run(partial(jm.estimate, PROBLEM, Y, cluster=np.arange(60) // 4))
    rare = jm.Likelihood(lambda b, y: -((y - b[0] - b[1] * (np.arange(60) == 0)) ** 2), np.zeros(2))
    with pytest.warns(jm.ConvergenceWarning, match="not identified"):
        failed = run(lambda w: jm.estimate(rare, Y, w).params).failed
    assert failed == (run(lambda w: w[0]).draws["value"] == 0).sum()


def test_a_study_that_ignores_its_seed_is_pointed_out():
    with pytest.warns(jm.JaxmatchWarning, match="same numbers"):
        jm.monte_carlo(lambda seed: rate(None), 1.0, replicates=3, vectorize=True)


def test_ctrl_c_between_batches_keeps_those_that_finished(monkeypatch, tmp_path):
    whole, run, batches = jm.bootstrap(rate, 60, replicates=200, vectorize=True), vectorized.run_batch, []

    def counted(*given):
        if len(given[2]) > 1:  # a batch of one is the original sample, or a check
            batches.append(len(given[2]))
            if len(batches) == 3:
                raise KeyboardInterrupt
        return run(*given)

    monkeypatch.setattr(vectorized, "run_batch", counted)
    with pytest.raises(jm.Interrupted):
        jm.bootstrap(rate, 60, replicates=200, vectorize=True, checkpoint=tmp_path / "c")
    resumed = jm.bootstrap(rate, 60, replicates=200, vectorize=True, checkpoint=tmp_path / "c")
    assert_array_equal(resumed.draws, whole.draws)
    assert sum(batches[3:]) == 200 - sum(batches[:2])


def test_a_monte_carlo_study_equals_the_closed_form():
    def sample(seed):
        return jax.random.exponential(jax.random.key(seed), (50,)) / 2

    study = jm.monte_carlo(lambda seed: jm.estimate(PROBLEM, sample(seed)), 2.0, replicates=70, vectorize=True)
    rates = 1 / jax.vmap(sample)(study.estimates.index.to_numpy()).mean(axis=1)
    assert_allclose(study.estimates["value"], rates, rtol=1e-6)
    assert_allclose(study.std_errors["value"], rates / 50**0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda w: jm.mle(waiting, jm.Positive(1.0), Y, weights=w), {}, "must be pure JAX"),
        (lambda w: np.average(Y, weights=w), {}, "must be pure JAX"),
        (lambda w: rate(None), {}, "ignores the weights"),
        (rate, {"executor": object()}, "takes no executor"),
        (rate, {"vectorize": False, "memory": 1}, "only with vectorize"),
    ],
)
def test_misuse(function, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.bootstrap(function, 60, replicates=5, **{"vectorize": True} | options)


@pytest.mark.parametrize("estimator", [jm.mle, jm.gmm])
def test_starts_in_batches_end_where_they_do_one_at_a_time(estimator, tmp_path, monkeypatch):
    def two_peaks(p, y):
        errors = jnp.column_stack([y - p**2, (p - y) / 3])
        return errors if estimator is jm.gmm else -(errors**2).sum(axis=1)

    options = {"starts": list(np.linspace(-3, 3, 70)), "checkpoint": tmp_path / "c", "vectorize": True}
    looped = estimator(two_peaks, -1.0, 4 + Y, starts=options["starts"])
    assert len(set(np.round(looped.diagnostics.start_objectives, 5))) == 2
    for _ in range(2):
        fit = estimator(two_peaks, -1.0, 4 + Y, **options)
        assert_allclose(fit.diagnostics.start_objectives, looped.diagnostics.start_objectives)
        assert_allclose(fit.tidy(), looped.tidy(), atol=1e-7)
        monkeypatch.setattr("jaxmatch.inference.optimize.batched_starts.run_batch", None)  # the file must now serve


ON_THREE_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
import numpy as np, jaxmatch as jm

y, problem = np.cos(np.arange(50.0)), jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)
spread = jm.bootstrap(lambda w: jm.estimate(problem, y, w), 50, replicates=200, vectorize=True, device=jax.devices())
np.testing.assert_allclose(spread.draws, jm.bootstrap(lambda w: w @ y / 50, 50).draws, atol=1e-9)
with jax.set_mesh(mesh := jax.make_mesh((3,), ("x",))):
    np.testing.assert_allclose(jm.mle(problem, 0.0, y, device=mesh).params, y.mean())
"""


@pytest.mark.slow
def test_several_devices_share_out_the_replicates():
    done = subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
