"""Replicates and starts give the same numbers on any executor, and survive a worker's death."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from jaxmatch.models import demand, ranking

SPAWN = multiprocessing.get_context("spawn")
Y = np.r_[np.random.default_rng(0).normal(size=70), 60 + np.random.default_rng(1).normal(size=80)]


@contextmanager
def dask(workers):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
            yield client.get_executor()


def everything(executor, before=lambda: None):
    def cauchy(centre, y):  # closures, as in a notebook
        return -jnp.log1p((y - centre) ** 2)

    def estimate(weights):
        before()
        return jm.mle(cauchy, 59.0, Y, weights=weights, max_steps=0 if weights[0] > 1 else None)

    device = jax.devices()[0]  # which a worker must find among its own

    def experiment(seed):
        return jm.mle(cauchy, 0.0, np.random.default_rng(seed).standard_cauchy(150), device=device)

    with pytest.warns(jm.ConvergenceWarning, match="of 24 replicates failed"):
        resampled = jm.bootstrap(estimate, len(Y), replicates=24, executor=executor)
    study = jm.monte_carlo(experiment, 0.0, replicates=8, executor=executor)
    best = jm.mle(cauchy, -1.0, Y, starts=[3.0, 61.0], executor=executor)
    assert len(set(np.round(best.diagnostics.start_objectives, 6))) == 2
    return (
        resampled.draws,
        study.estimates,
        study.std_errors,
        best.tidy(),
        pd.DataFrame(best.diagnostics.start_objectives),
    )


@pytest.fixture(scope="module")
def alone():
    return everything(None)


def check(found, alone):
    for ours, expected in zip(found, alone, strict=True):
        pd.testing.assert_frame_equal(ours, expected, check_exact=True)


def dying_once(folder):
    """A worker's third replicate ends its process, as a scheduler's kill would."""
    parent = os.getpid()

    def before():
        with open(folder / str(os.getpid()), "a") as log:
            log.write("x")
            if os.getpid() != parent and log.tell() == 3 and not (folder / "killed").exists():
                (folder / "killed").touch()
                os._exit(9)

    return before


def test_threads(alone):
    with ThreadPoolExecutor(3) as pool:
        check(everything(pool), alone)


@pytest.mark.slow
def test_a_dask_cluster_of_any_size_even_if_a_worker_is_killed(alone, tmp_path):
    with dask(1) as executor:
        check(everything(executor), alone)
    with dask(3) as executor:
        check(everything(executor, dying_once(tmp_path)), alone)
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The executor could not finish")
def test_a_pool_of_processes_that_breaks_leaves_the_rest_to_the_caller(alone, tmp_path):
    with ProcessPoolExecutor(2, SPAWN) as pool:
        check(everything(pool, dying_once(tmp_path)), alone)
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
def test_the_models_starts_travel_to_other_processes():
    products = demand.RandomCoefficients(*demand.simulate(0, markets=20, products=8)[:2], **demand.SIMULATED_FORMULAS)
    table = ranking.simulate(0, families=400, nurseries=8)[0]
    lists = ranking.RankedChoice(table, "travel", outside=True, slots=5, types=2)
    with ProcessPoolExecutor(1, SPAWN) as pool:
        for fit in (lambda **x: products.fit([0, 0.5, 0.5], [[0.2], [0], [0]], starts=2, **x), lists.fit):
            pd.testing.assert_frame_equal(fit(executor=pool).tidy(), fit().tidy(), rtol=1e-9)


def test_an_error_in_a_replicate_is_raised_and_those_finished_are_kept(tmp_path):
    calls = []

    def estimate(weights):
        calls.append(1)
        if len(calls) == 6:
            raise ZeroDivisionError
        return np.average(Y, weights=weights)

    options = {"replicates": 12, "checkpoint": tmp_path / "kept"}
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        jm.bootstrap(estimate, len(Y), executor=pool, **options)
    resumed = jm.bootstrap(estimate, len(Y), **options)
    pd.testing.assert_frame_equal(resumed.draws, jm.bootstrap(estimate, len(Y), replicates=12).draws)


def test_a_replicate_may_silence_a_rough_fit_of_its_own():
    def squares(centre, y):
        return -((y - centre) ** 2)

    def estimate(weights):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            jm.errors.warn("rough", jm.ConvergenceWarning)
        return jm.mle(squares, 0.0, Y, weights=weights)

    assert not jm.bootstrap(estimate, len(Y), replicates=3).failed


def test_what_cannot_serve_is_refused():
    with pytest.raises(jm.InputError, match="get_executor"):
        jm.bootstrap(np.mean, 5, executor=4)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(jm.InputError, match="spawn"),
    ):
        jm.monte_carlo(np.mean, 0.0, executor=pool)
