"""Minimum distance to simulated and to published targets, and the weight matrix on a fit."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxmatch as jm

NAMES = ["low", "middle", "high"]
TARGETS = pd.Series([1.0, 2.2, 2.9], NAMES)
COV = pd.DataFrame([[0.04, 0.01, 0.0], [0.01, 0.09, 0.02], [0.0, 0.02, 0.01]], NAMES, NAMES)
DESIGN = np.c_[np.ones(3), np.arange(3.0)]


def line(params, design, targets):
    return (targets - design @ params)[None]


def test_distance_to_published_targets_is_generalised_least_squares():
    targets = jm.published(TARGETS, cov=COV.iloc[::-1, [1, 0, 2]])
    fit = jm.gmm(line, np.zeros(2), DESIGN, inputs=targets, moment_names=NAMES)
    theirs = sm.GLS(TARGETS.to_numpy(), DESIGN, sigma=COV.to_numpy()).fit()
    assert_allclose(fit.params, theirs.params)
    assert_allclose(fit.cov, theirs.normalized_cov_params)
    assert_allclose([fit.j_test.statistic, fit.j_test.df], [theirs.ssr, 1])
    assert_allclose(fit.weight_matrix.loc[NAMES, NAMES], np.linalg.inv(COV))
    simulated = jm.gmm(line, np.zeros(2), DESIGN, inputs=targets, simulation_ratio=4)
    assert_allclose(simulated.cov, 1.25 * fit.cov)
    assert_allclose(simulated.j_test.statistic, theirs.ssr / 1.25)
    with pytest.raises(jm.InputError, match="t distribution"):
        fit.with_cov(distribution="t")


def test_published_values_are_matched_by_label():
    errors = pd.Series([0.1, 0.2, 0.3], NAMES)
    for given in (errors[::-1], errors[::-1].to_dict(), errors.to_numpy(), list(errors)):
        for values in (TARGETS, TARGETS.to_dict()):
            assert_allclose(jm.published(values, std_errors=given).tidy()["std_error"], errors)
    headed = COV.iloc[::-1, ::-1].reset_index(drop=True)
    for cov in (headed, COV.to_numpy()):
        assert_allclose(jm.published(TARGETS, cov=cov).cov, COV, atol=1e-15)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (TARGETS, {}, "either `cov`"),
        (TARGETS, {"cov": COV.rename(index={"low": "least"})}, "needs each once"),
        (TARGETS.to_numpy(), {"cov": COV}, "needs each once"),
        (TARGETS, {"std_errors": {"low": 1.0, "middle": 1.0}}, "needs each once"),
        (TARGETS, {"std_errors": [1.0, 1.0]}, "2 entries"),
        (TARGETS, {"std_errors": [1.0, -1.0, 1.0]}, "negative for middle"),
        (TARGETS.where(TARGETS > 1), {"cov": COV}, "no finite number for low"),
        (TARGETS, {"cov": np.tril(COV)}, "symmetric"),
        (TARGETS, {"cov": 2 - np.eye(3)}, "positive semidefinite"),
        (TARGETS, {"cov": np.ones(3)}, "shape"),
    ],
)
def test_bad_published_values_are_refused(values, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.published(values, **options)


def test_a_covariance_of_shares_that_was_rounded_is_used_with_a_warning():
    shares = np.full(3, 1 / 3)
    exact = np.diag(shares) - np.outer(shares, shares)
    with pytest.warns(jm.JaxmatchWarning, match="rounding"):
        found = jm.published(shares, cov=np.where(exact > 0, 0.222, -0.1111))
    assert_allclose(found.cov, exact, atol=1e-3)


def test_two_published_sources_must_be_declared_independent():
    first = jm.published(1.0, std_errors=0.3)
    with pytest.raises(jm.InputError, match="sample="):
        jm.stack({"a": first, "b": jm.published(2.0, std_errors=0.4)})
    both = jm.stack({"a": first, "b": jm.published(2.0, std_errors=0.4, sample="census")})
    assert_allclose(both.derive(lambda p: p["a"] + p["b"]).std_errors, 0.5)


def powers(y):
    return jnp.column_stack([y, y**2, y**3])


@pytest.mark.parametrize("cluster", [None, np.arange(400) // 4])
@pytest.mark.parametrize("distances", [3, 2])
def test_simulated_distances_equal_the_same_moments_by_row(cluster, distances, tmp_path):
    rng = np.random.default_rng(0)
    data, start = {"y": 1 + rng.normal(size=400), "e": rng.normal(size=800)}, np.array([1.0, 1.0])

    def by_row(p, data):
        return powers(data["y"]) - powers(p[0] + p[1] * data["e"]).mean(0)[None]

    def distance(p, data, targets):
        own = jnp.where(np.arange(3)[None] < distances, targets[None], powers(data["y"]))
        return own[: 1 if distances == 3 else None] - powers(p[0] + p[1] * data["e"]).mean(0)[None]

    expected = jm.gmm(by_row, start, data, 2, cluster, center=True, simulation_ratio=2)
    targets = jm.gmm(lambda m, y: powers(y) - m[None], np.zeros(3), data["y"], cluster=cluster)
    own = None if distances == 3 else cluster
    fit = jm.gmm(distance, start, data, 2, own, center=True, inputs=targets, simulation_ratio=2)
    assert_allclose(fit.params, expected.params, rtol=1e-6)
    assert_allclose(fit.j_test.statistic, expected.j_test.statistic, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for same in (fit, jm.load(tmp_path / "fit").with_cov(correction="clusters")):
        assert_allclose(same.cov, expected.cov, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1, "weight_matrix": np.arange(1.0, 6)},
        {"steps": 2, "weights": "copies"},
        {"steps": "iterated", "weights": "copies", "weight_kind": "sampling", "cluster": "group"},
        {"steps": "continuous", "center": True, "simulation_ratio": 2},
    ],
)
def test_the_objective_is_n_g_w_g(models, data, start, options):
    fit = jm.gmm(models.linear, start, data, moment_names=list("abcde"), **options)
    means = fit.moments["mean"]
    assert_allclose(fit.objective, fit.n_obs * means @ fit.weight_matrix @ means)
    if options["steps"] == 1:
        assert_allclose(fit.weight_matrix, np.diag(options["weight_matrix"]), atol=1e-12)
