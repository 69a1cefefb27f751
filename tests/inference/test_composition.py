import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm

RNG = np.random.default_rng(0)
X = RNG.normal(2, 1, 300)
Y = X + RNG.normal(1, 1, 300)
GROUP = np.arange(300) // 10


def mean(m, x):
    return -((x - m) ** 2) / 2


def gap(d, y, m):
    return mean(d, y - m)


def gap_moment(d, y, m):
    return (y - m - d)[:, None]


def error_of_mean(values, groups=None):
    if groups is None:
        return values.std() / len(values) ** 0.5
    sums = pd.Series(values - values.mean()).groupby(groups).sum()
    return np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(values)


@pytest.mark.parametrize(("estimator", "second"), [(jm.mle, gap), (jm.gmm, gap_moment)])
def test_a_second_step_on_the_same_rows_is_a_paired_difference(estimator, second):
    fit = estimator(second, 0.0, Y, inputs=jm.mle(mean, 0.0, X))
    assert_allclose([fit.params, fit.std_errors], [np.mean(Y - X), error_of_mean(Y - X)])
    assert_allclose(fit.with_cov(cluster=GROUP).std_errors, error_of_mean(Y - X, GROUP))
    assert "across 2 fits" in fit.summary()


def test_an_independent_first_step_adds_its_variance():
    first = jm.mle(mean, 0.0, X[:100], sample="survey")
    fit = jm.mle(gap, 0.0, Y, inputs=first)
    assert_allclose(fit.std_errors, np.hypot(error_of_mean(Y), first.std_errors))
    assert_allclose(jm.stack({"m": first, "d": fit}).derive(lambda p: p["m"] + p["d"]).std_errors, error_of_mean(Y))


def test_steps_on_different_rows_meet_in_their_clusters():
    names = np.array([f"town {g}" for g in GROUP])
    first = jm.mle(mean, 0.0, X, cluster=names)
    fit = jm.mle(gap, 0.0, Y.reshape(30, 10).mean(1)[::-1], cluster=names[::-10], inputs=first)
    assert_allclose(fit.std_errors, error_of_mean(Y - X, GROUP))


def test_rows_dropped_in_one_step_stay_aligned():
    y = np.where(np.arange(300) % 3 == 0, np.nan, Y)
    fit = jm.mle(gap, 0.0, y, inputs=jm.mle(mean, 0.0, X), missing="drop")
    influence = np.nan_to_num(y - np.nanmean(y)) / 200 - (X - X.mean()) / 300
    assert_allclose(fit.std_errors, np.linalg.norm(influence))


def test_a_chain_through_derived_values_regressions_and_several_inputs():
    slope = jm.iv("y ~ x", pd.DataFrame({"x": X, "y": Y}), correction="none").derive(lambda p: p["x"])
    centre = jm.mle(mean, 0.0, X)
    second = jm.mle(
        lambda a, y, p: mean(a, y - p["slope"] * p["centre"]), 0.0, Y, inputs={"slope": slope, "centre": centre}
    )
    third = jm.gmm(lambda c, x, a: (c - 2 * a + 0 * x)[:, None], 0.0, X, inputs=second)
    intercept = jm.iv("y ~ x", pd.DataFrame({"x": X, "y": Y}), correction="none").tidy().loc["Intercept"]
    assert_allclose([third.params / 2, third.std_errors / 2], intercept[["estimate", "std_error"]])


def test_frequency_weights_carry_through_a_chain():
    copies = np.arange(300) % 3
    fit = jm.mle(gap, 0.0, Y, weights=copies, inputs=jm.mle(mean, 0.0, X, weights=copies))
    assert_allclose(fit.std_errors, error_of_mean(np.repeat(Y - X, copies)))
    with pytest.raises(jm.InputError, match="different frequency weights"):
        jm.mle(gap, 0.0, Y, weights=copies, inputs=jm.mle(mean, 0.0, X))


def test_efficient_weights_count_the_first_steps_noise():
    def two_gaps(d, data, m):
        return jnp.column_stack([data[0] - m - d, data[1] - d])

    other = RNG.normal(1, 1, 300)
    chained = jm.gmm(two_gaps, 0.0, (Y, other), "iterated", inputs=jm.mle(mean, 0.0, X))
    direct = jm.gmm(lambda d, data: two_gaps(d, data, 0.0), 0.0, (Y - X, other), "iterated")
    assert_allclose(chained.tidy(), direct.tidy(), rtol=1e-6)
    assert_allclose(chained.j_test.statistic, direct.j_test.statistic, rtol=1e-6)


def test_wald_tests_across_fits():
    both = jm.stack({"x": jm.mle(mean, 0.0, X), "y": jm.mle(mean, 0.0, Y)})
    test = both.wald(lambda p: p["y"] - p["x"] - 1)
    assert_allclose(test.statistic, ((np.mean(Y - X) - 1) / error_of_mean(Y - X)) ** 2)


def test_fits_that_cannot_be_lined_up_are_refused():
    with pytest.raises(jm.InputError, match='100.*sample="name"'):
        jm.mle(gap, 0.0, Y, inputs=jm.mle(mean, 0.0, X[:100]))
    with pytest.raises(jm.InputError, match="clustered differently"):
        jm.mle(gap, 0.0, Y, cluster=GROUP, inputs=jm.mle(mean, 0.0, X, cluster=GROUP[::-1]))


def test_trouble_in_a_first_step_reaches_the_second():
    with pytest.warns(jm.ConvergenceWarning):
        unfinished = jm.mle(mean, 0.0, X, max_steps=0)
    with pytest.warns(jm.ConvergenceWarning, match="inputs"):
        assert not jm.mle(gap, 0.0, Y, inputs=unfinished).converged
    with pytest.warns(jm.IdentificationWarning):
        flat = jm.mle(lambda p, x: mean(p.sum(), x), np.zeros(2), X)
    with pytest.warns(jm.IdentificationWarning):
        assert np.isnan(jm.mle(lambda d, y, p: gap(d, y, p[0]), 0.0, Y, inputs=flat).std_errors)
    assert_allclose(jm.mle(lambda d, y, p: gap(d, y, p.sum()), 0.0, Y, inputs=flat).std_errors, error_of_mean(Y - X))


def test_likelihoods_share_parameters(models, data, start):
    halves = {"a": {k: v[:200] for k, v in data.items()}, "b": {k: v[200:] for k, v in data.items()}}
    pooled = jm.mle(
        jm.Joint({"a": models.probit, "b": models.probit}, same_rows=False), start, halves, cluster=data["group"]
    )
    assert_allclose(pooled.tidy(), jm.mle(models.probit, start, data, cluster="group").tidy())
    both = jm.Joint({"a": models.probit, "b": models.poisson}, same_rows=True)
    by_hand = jm.mle(lambda p, d: models.probit(p, d) + models.poisson(p, d), start, data, "robust")
    assert_allclose(jm.mle(both, start, {"a": data, "b": data}, "robust").tidy(), by_hand.tidy())
    with pytest.raises(jm.InputError, match="as many rows"):
        jm.mle(both, start, halves)


def test_moments_from_separate_tables_are_weighted_by_their_precision():
    def moment(m, table):
        return (table["x"] - m)[:, None]

    a, b = X[:50], 2 + 3 * (X[50:] - 2)
    tables = {"a": pd.DataFrame({"x": a}), "b": pd.DataFrame({"x": b})}
    fit = jm.gmm(jm.Joint({"a": moment, "b": moment}, same_rows=False), 0.0, tables, "iterated")
    precision = np.array([len(x) / np.mean((x - float(fit.params)) ** 2) for x in (a, b)])
    assert_allclose(fit.params, precision @ [a.mean(), b.mean()] / precision.sum())
    assert_allclose(fit.std_errors, precision.sum() ** -0.5)
