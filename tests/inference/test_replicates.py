import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(40), RNG.integers(1, 10, 40))
X = RNG.normal(size=len(GROUP)) + RNG.normal(size=40)[GROUP]
Y = X + RNG.normal(size=len(X)) / 2
N = len(X)


def mean(m, x):
    return -((x - m) ** 2) / 2


def gap(d, y, m):
    return mean(d, y - m)


def estimate(weights):
    return jm.mle(mean, 0.0, X, weights=weights)


def chain(weights):
    return jm.mle(gap, 0.0, Y, weights=weights, inputs=estimate(weights))


def test_a_replicate_is_a_fit_on_resampled_rows(models, data, start, compilations):
    seen = []

    def probit(weights):
        seen.append(weights)
        return jm.mle(models.probit, start, data, weights=weights)

    probit(np.ones(500))
    compilations.clear()
    boot = jm.bootstrap(probit, 500, replicates=20)
    assert not compilations and boot.failed == 0 and all(weights.sum() == 500 for weights in seen)
    resampled = jm.mle(models.probit, start, {k: np.repeat(v, seen[-1].astype(int), 0) for k, v in data.items()})
    assert_allclose(boot.draws.iloc[-1], resampled.params["beta"], rtol=1e-6)
    assert_allclose(boot.cov, boot.draws.cov())
    assert_allclose(boot.tidy(0.9)[["ci_low", "ci_high"]], boot.draws.quantile([0.05, 0.95]).T)


@pytest.mark.parametrize("fit", [estimate, chain])
@pytest.mark.parametrize("cluster", [None, GROUP])
def test_errors_agree_with_the_sandwich(fit, cluster):
    boot = jm.bootstrap(fit, N if cluster is None else cluster, replicates=300)
    assert_allclose(boot.std_errors, fit(None).with_cov("robust", cluster=cluster).std_errors, rtol=3 / 600**0.5)


def test_frequencies_are_resampled_as_individuals():
    boot = jm.bootstrap(lambda w: {"share": w[0] / w.sum()}, 2, frequencies=[300, 700], replicates=2000)
    assert_allclose([boot.params["share"], boot.std_errors["share"]], [0.3, (0.21 / 1000) ** 0.5], rtol=0.05)


def test_derive_transforms_every_replicate():
    boot = jm.bootstrap(estimate, N, replicates=30)
    derived = boot.derive(np.exp, names=["level"])
    assert_allclose(derived.draws["level"], np.exp(boot.draws["value"]))
    assert "Percentile intervals from 30" in derived.summary()
    assert_allclose(boot.wald(lambda m: m).statistic, boot.tidy()["z"].item() ** 2)


def test_failed_replicates_are_counted_and_left_out():
    table = pd.DataFrame({"y": Y, "rare": 1.0 * (np.arange(N) == 0)})
    counts = []

    def fragile(weights):
        counts.append(weights[:2])
        regression = jm.iv("y ~ rare", table, weights=weights)
        return jm.stack(
            {"a": regression, "b": jm.mle(mean, 0.0, X, weights=weights, max_steps=5 * int(weights[1]), sample="b")}
        )

    with pytest.warns(jm.ConvergenceWarning, match="replicates failed"):
        boot = jm.bootstrap(fragile, N, replicates=40)
    first, second = np.array(counts[1:]).T == 0
    expected = {"Column rare is zero in every row used": first.sum(), "did not converge": (second & ~first).sum()}
    assert boot.failures == expected and len(boot.draws) == 40 - boot.failed
    assert f"{boot.failed} failed" in boot.summary()


def test_a_step_that_ignores_the_weights_is_refused():
    with pytest.raises(jm.InputError, match="ignores the weights"):
        jm.bootstrap(lambda w: estimate(None), N)
    with pytest.raises(jm.InputError, match="ignores the weights"):
        jm.bootstrap(lambda w: jm.mle(gap, 0.0, Y, weights=w, inputs=jm.mle(mean, 0.0, X, sample="a")).derive(abs), N)


def test_compiling_in_every_replicate_is_pointed_out():
    with pytest.warns(jm.JaxmatchWarning, match="compiling again"):
        jm.bootstrap(lambda w: jm.mle(lambda m, x: mean(m, x), 0.0, X, weights=w), N, replicates=4)


@pytest.mark.parametrize(
    ("units", "options"),
    [(1, {}), (np.zeros(N), {}), ([1, None], {}), (N, {"replicates": 1}), (N, {"frequencies": [1]})],
)
def test_bad_bootstraps(units, options):
    with pytest.raises(jm.InputError):
        jm.bootstrap(estimate, units, **options)


def experiment(seed):
    return jm.mle(two_means, {"mean": np.zeros(2)}, np.random.default_rng(seed).normal([1, 2], [1, 3], (25, 2)))


def two_means(params, x):
    return mean(params["mean"][None], x).sum(1)


def test_monte_carlo_reports_bias_and_coverage():
    study = jm.monte_carlo(experiment, {"mean": [1.0, 2.5]}, replicates=100, seed=3)
    means = np.array(
        [np.random.default_rng(seed).normal([1, 2], [1, 3], (25, 2)).mean(0) for seed in study.estimates.index]
    )
    table = study.tidy()
    assert_allclose(table["bias"], means.mean(0) - [1, 2.5])
    assert_allclose(table["coverage"], np.mean(np.abs(means - [1, 2.5]) < 1.959964 / 5, axis=0))
    assert_allclose(study.tidy(0.5)["coverage"], np.mean(np.abs(means - [1, 2.5]) < 0.674490 / 5, axis=0))
    assert_allclose(table[["std_dev", "mean_std_error"]], np.c_[means.std(0, ddof=1), [0.2, 0.2]])
    by_label = jm.monte_carlo(experiment, {"mean[1]": 2.5}, replicates=10, seed=3)
    assert_allclose(by_label.estimates["mean[1]"], means[:10, 1])
    with pytest.raises(jm.InputError, match="Did you mean 'mean'"):
        jm.monte_carlo(experiment, {"means": [1, 2]})
    with pytest.raises(jm.InputError, match="all failed: .*one cluster"):
        jm.monte_carlo(lambda seed: jm.mle(mean, 0.0, X, cluster=0 * GROUP), 0.0)


def test_a_resample_may_repeat_the_estimate_of_discrete_data():
    table = pd.DataFrame({"y": 1.0 * (np.arange(10) < 3)})
    for seed in range(6):
        boot = jm.bootstrap(
            lambda w: jm.iv("y ~ 1", table, weights=w, weight_kind="frequency"), 10, replicates=8, seed=seed
        )
        assert_allclose(
            boot.draws, jm.bootstrap(lambda w: w[:3].sum() / 10, 10, replicates=8, seed=seed).draws, 0, 1e-12
        )


def test_memory_is_linear_in_the_replicates():
    tracemalloc.start()
    try:
        boot = jm.bootstrap(lambda w: w @ X, N, replicates=3000)
        assert_allclose(boot.derive(lambda x: 2 * np.asarray(x)).std_errors, 2 * boot.draws.std().item())
        assert tracemalloc.get_traced_memory()[1] < 8 * 3000**2 / 5
    finally:
        tracemalloc.stop()
