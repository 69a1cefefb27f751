import jax.numpy as jnp
import numpy as np
import pytest
from linearmodels import IV2SLS, IVGMM, IVGMMCUE
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxmatch as jm


def arrays(data):
    return data["outcome"], data["W"][:, :2], data["W"][:, 2:], data["Z"][:, 2:]


def two_stage_weights(data):
    return np.linalg.inv(data["Z"].T @ data["Z"] / 500)


def numbers(fit):
    return fit.tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("correction", ["none", "full"])
@pytest.mark.parametrize("kind", ["robust", "clustered"])
@pytest.mark.parametrize(("steps", "limit"), [(1, 1), (2, 2), (3, 3), ("iterated", 200)])
def test_linear_gmm_matches_linearmodels(models, data, start, steps, limit, kind, correction):
    clusters = {"clusters": data["group"]} if kind == "clustered" else {}
    peer = IVGMM(*arrays(data), weight_type=kind, **clusters).fit(
        iter_limit=limit, tol=1e-26, cov_type=kind, debiased=correction == "full", **clusters
    )
    cluster = clusters.get("clusters")
    fit = jm.gmm(
        models.linear, start, data, steps, cluster, weight_matrix=two_stage_weights(data), correction=correction
    )
    assert fit.converged
    assert_allclose(fit.params["beta"], peer.params, rtol=1e-6)
    assert_allclose(fit.cov, peer.cov, rtol=1e-6)
    assert_allclose(fit.objective, peer.j_stat.stat, rtol=1e-6)
    if steps != 1:
        assert_allclose([fit.j_test.statistic, fit.j_test.p_value], [peer.j_stat.stat, peer.j_stat.pval], rtol=1e-6)


def test_centred_moments_match_linearmodels(models, data, start):
    peer = IVGMM(*arrays(data), center=True).fit(center=True)
    fit = jm.gmm(models.linear, start, data, weight_matrix=two_stage_weights(data), center=True)
    assert_allclose(numbers(fit), np.c_[peer.params, peer.std_errors], rtol=1e-6)
    assert_allclose(fit.j_test.statistic, peer.j_stat.stat, rtol=1e-6)


@pytest.mark.parametrize("kind", ["robust", "clustered"])
def test_continuous_updating_matches_linearmodels(models, data, start, kind):
    clusters = {"clusters": data["group"]} if kind == "clustered" else {}
    model = IVGMMCUE(*arrays(data), weight_type=kind, center=False, **clusters)
    # Its own search stops early, so its objective is minimised here with central differences.
    best = minimize(
        model.j, model.fit().params, (data["W"], data["outcome"][:, None], data["Z"]), jac="3-point", tol=1e-12
    )
    peer = model.fit(starting=best.x, cov_type=kind, opt_options={"options": {"maxiter": 0}}, **clusters)
    fit = jm.gmm(models.linear, start, data, "continuous", clusters.get("clusters"), correction="none")
    assert_allclose(fit.params["beta"], peer.params, rtol=1e-6)
    assert_allclose(fit.cov, peer.cov, rtol=1e-6)
    assert_allclose(fit.j_test.statistic, peer.j_stat.stat, rtol=1e-6)


def test_one_step_defaults_to_the_identity_and_still_has_a_valid_j_test(models, data, start):
    fit = jm.gmm(models.linear, start, data, steps=1)
    assert_allclose(fit.params["beta"], np.linalg.lstsq(data["Z"].T @ data["W"], data["Z"].T @ data["outcome"])[0])
    assert_allclose(fit.j_test.statistic, jm.gmm(models.linear, start, data, weight_matrix="identity").j_test.statistic)


def test_sensitivity_is_the_response_to_a_shift_in_a_moment(models, data, start):
    options = {"steps": 1, "weight_matrix": two_stage_weights(data), "moment_names": list("abcde")}
    fit = jm.gmm(models.linear, start, data, **options)
    shifted = jm.gmm(lambda p, d: models.linear(p, d) + 0.1 * np.eye(5)[[3]], start, data, **options)
    assert_allclose(fit.sensitivity["d"], (shifted.params["beta"] - fit.params["beta"]) / 0.1, rtol=1e-7)
    assert_allclose(fit.moments["mean"], np.mean(models.linear(fit.params, data), axis=0), atol=1e-14)


@pytest.mark.parametrize(("steps", "instruments"), [(1, 3), (2, 3), (2, 5), ("iterated", 5), ("continuous", 5)])
def test_the_units_of_a_covariate_do_not_matter(models, data, start, steps, instruments):
    data = data | {"Z": data["Z"][:, :instruments]}
    scale = np.array([1, 1e6, 1, 1, 1])
    scaled = jm.gmm(
        models.linear, start, data | {"W": data["W"] * scale[:3], "Z": data["Z"] * scale[:instruments]}, steps
    )
    assert_allclose(numbers(scaled) * scale[:3, None], numbers(jm.gmm(models.linear, start, data, steps)), rtol=1e-6)


def test_identity_weights_stay_accurate_when_moments_differ_in_size(models, data, start):
    from fractions import Fraction

    Z = data["Z"] * [1, 1e6, 1, 1, 1]
    fit = jm.gmm(models.linear, start, data | {"Z": Z}, steps=1)
    A, b = (np.vectorize(Fraction)(x) for x in (Z.T @ data["W"], Z.T @ data["outcome"]))
    system = np.c_[A.T @ A, A.T @ b]
    for i in range(3):  # exact elimination
        system[i] /= system[i, i]
        system -= np.outer(system[:, i] * (np.arange(3) != i), system[i])
    assert fit.converged
    assert_allclose(fit.params["beta"], system[:, 3].astype(float), rtol=1e-7)


@pytest.mark.parametrize("steps", [1, 2, "continuous"])
def test_a_frequency_weight_is_the_row_repeated(models, data, start, steps):
    weighted = jm.gmm(models.linear, start, data, steps, weights="copies")
    repeated = jm.gmm(models.linear, start, {k: np.repeat(v, data["copies"], 0) for k, v in data.items()}, steps)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-7)
    assert_allclose([weighted.objective, weighted.j_test.statistic], [repeated.objective, repeated.j_test.statistic])


def test_sampling_weights_and_two_way_clusters_match_weighted_2sls(models, data, start):
    weights, both = 1.0 + data["copies"], np.c_[data["group"], data["other"]]
    matrix = np.linalg.inv(data["Z"].T * weights @ data["Z"])
    fit = jm.gmm(
        models.linear, start, data, 1, weight_matrix=matrix, weights=weights, weight_kind="sampling", correction="none"
    )
    peer = IV2SLS(*arrays(data), weights=weights)
    assert_allclose(fit.cov, peer.fit().cov, rtol=1e-6)
    assert_allclose(fit.with_cov(cluster=both).cov, peer.fit(cov_type="clustered", clusters=both).cov, rtol=1e-6)


def simulated_moments(params, data):
    made = jnp.exp(params["location"] + params["scale"] * data["draws"])
    return jnp.column_stack([g(data["y"]) - g(made).mean() for g in (jnp.log, jnp.sqrt, lambda y: 1 / (1 + y))])


@pytest.mark.slow
def test_simulated_moments_carry_their_extra_variance():
    def experiment(seed):
        rng = np.random.default_rng(seed)
        data = {"y": rng.lognormal(0.5, 0.4, 1000), "draws": rng.normal(size=999)}
        start = {"location": 0.3, "scale": jm.Positive(0.5)}
        return jm.stack(
            {
                "with": jm.gmm(simulated_moments, start, data, simulation_ratio=0.999, sample="a"),
                "without": jm.gmm(simulated_moments, start, data, sample="b"),
            }
        )

    truth = {"location": 0.5, "scale": 0.4}
    study = jm.monte_carlo(experiment, {"with": truth, "without": truth}, replicates=300).tidy()
    assert study["coverage"][:2].between(0.92, 0.98).all() and study["coverage"][2:].max() < 0.89
    assert_allclose(study["mean_std_error"][:2].to_numpy() / study["mean_std_error"][2:], np.sqrt(1 + 1 / 0.999))


def test_a_regressor_without_instruments_is_flat(models, data):
    data = data | {"W": np.c_[data["W"], data["W"][:, 1] - data["W"][:, 2]]}
    with pytest.warns(jm.IdentificationWarning, match=r"beta\[1\] \+1, beta\[2\] -1, beta\[3\] -1"):
        fit = jm.gmm(models.linear, {"beta": np.zeros(4)}, data)
    assert np.isfinite(fit.std_errors["beta"]).tolist() == [True, False, False, False] and fit.j_test.df == 2


def test_a_repeated_moment_is_not_counted(models, data, start):
    with pytest.warns(jm.JaxmatchWarning, match="Only 5 of the 6 moments"):
        fit = jm.gmm(models.linear, start, data | {"Z": np.c_[data["Z"], data["Z"][:, 4]]}, "iterated")
    assert_allclose(numbers(fit), numbers(jm.gmm(models.linear, start, data, "iterated")), rtol=1e-6)
    assert fit.j_test.df == 2


def test_moments_with_no_solution_are_not_called_converged():
    with pytest.warns(jm.ConvergenceWarning):
        fit = jm.gmm(lambda a, y: (y + a**2)[:, None], 1.0, np.arange(1.0, 20))
    assert not fit.converged


def test_a_missing_value_is_named_or_dropped(models, data, start):
    outcome = np.where(np.arange(500) == 9, np.nan, data["outcome"])
    with pytest.raises(jm.InputError, match="'outcome'.* row 9"):
        jm.gmm(models.linear, start, data | {"outcome": outcome})
    fit = jm.gmm(models.linear, start, data | {"outcome": outcome}, missing="drop")
    assert_allclose(
        numbers(fit), numbers(jm.gmm(models.linear, start, {k: np.delete(v, 9, 0) for k, v in data.items()}))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": "cue"}, "Choose from"),
        ({"steps": 0}, "whole number"),
        ({"weight_matrix": np.eye(4)}, r"shape \(5, 5\)"),
        ({"weight_matrix": -np.eye(5)}, "positive semidefinite"),
        ({"weight_matrix": [1, 1, 0, 0, 0], "steps": 1}, "ignores moments"),
        ({"moment_names": ["a"]}, "1 labels"),
        ({"simulation_ratio": 0}, "positive"),
        ({"cluster": np.zeros(500)}, "one cluster"),
        ({"cluster": ["group", "other"], "steps": "continuous"}, "two-way"),
    ],
)
def test_bad_options(models, data, start, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.gmm(models.linear, start, data, **options)


def test_bad_moments(models, data, start):
    with pytest.raises(jm.InputError, match="2 moments cannot identify 3"):
        jm.gmm(models.linear, start, data | {"Z": data["Z"][:, :2]})
    with pytest.raises(jm.InputError, match="not their means"):
        jm.gmm(lambda p, d: models.linear(p, d).mean(0), start, data)


def test_an_outside_variance_weights_another_samples_mean_by_its_precision():
    y, other, variance = np.random.default_rng(0).normal(1, 2, 400), 1.3, 0.02

    def moments(mean, y):
        return jnp.stack([y - mean, jnp.full(len(y), other - mean)], axis=1)

    options = {"center": True, "correction": "none", "outside_variance": lambda _: np.diag([0, variance])}
    fit = jm.gmm(moments, 0.5, y, steps=1, initial_update=True, optimizer="secant", **options)
    precisions = np.array([len(y) / y.var(), 1 / variance])
    expected = precisions @ [y.mean(), other] / precisions.sum(), precisions.sum() ** -0.5
    np.testing.assert_allclose([fit.params, fit.std_errors], expected, rtol=1e-6)
