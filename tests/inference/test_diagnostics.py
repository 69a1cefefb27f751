import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from numpy.testing import assert_allclose

import jaxmatch as jm

Y = np.random.default_rng(0).normal(2, 0.5, 400)


def unidentified(estimator, *arguments, match="Not identified", **options):
    with pytest.warns(jm.IdentificationWarning, match=match):
        fit = estimator(*arguments, **options)
    assert fit.converged
    return fit


def test_a_healthy_fit(models, data, start):
    checks = jm.mle(models.probit, start, data).diagnostics
    assert checks.gradient < 1e-6 and checks.remaining_step < 1e-7 and 1 < checks.condition_number < 5
    assert not (checks.flat or checks.at_bound or checks.indefinite or checks.inner_failures or checks.failure)


@pytest.mark.parametrize("cov", ["hessian", "opg", "robust"])
def test_a_duplicate_column_is_named_and_the_rest_keep_their_errors(models, data, start, cov):
    doubled = data | {"X": np.c_[data["X"], 1e3 * data["X"][:, 1]]}
    fit = unidentified(
        jm.mle, models.probit, {"beta": np.zeros(4)}, doubled, cov, match=r"beta\[1\] \+1, beta\[3\] -0.001"
    )
    errors = jm.mle(models.probit, start, data, cov).std_errors["beta"]
    assert_allclose(fit.std_errors["beta"], [errors[0], np.nan, errors[2], np.nan], rtol=1e-6)
    derived = fit.derive(lambda p: [p["beta"][1] + 1e3 * p["beta"][3], p["beta"][1] + p["beta"][3]])
    assert_allclose(derived.std_errors, [errors[1], np.nan], rtol=1e-6)
    with pytest.warns(jm.IdentificationWarning):
        assert np.isnan(fit.wald(lambda p: p["beta"][1]).p_value)


def test_separate_flat_directions_are_named_separately(models, data):
    dummy = 1.0 * (data["group"] < 9)
    X = np.c_[data["X"], dummy, 1 - dummy, data["X"][:, 2], np.zeros(500)]
    fit = unidentified(jm.mle, models.probit, {"beta": np.zeros(7)}, data | {"X": X})
    named = sorted(sorted(int(name[5]) for name in direction) for direction in fit.diagnostics.flat)
    assert named == [[0, 3, 4], [2, 5], [6]]


def test_only_a_product_is_identified():
    fit = unidentified(
        jm.mle, lambda p, y: norm.logpdf(y, p["a"] * p["b"], p["sd"]), {"a": 1.0, "b": 0.3, "sd": jm.Positive(1.0)}, Y
    )
    assert [set(direction) for direction in fit.diagnostics.flat] == [{"a", "b"}]
    assert_allclose(fit.derive(lambda p: p["a"] * p["b"]).std_errors, Y.std() / 20, rtol=1e-6)


def choice(params, data):
    utility = params["slope"] * data["x"] + params["common"] * data["income"][:, None]
    return jnp.take_along_axis(jax.nn.log_softmax(utility), data["chosen"][:, None], axis=1)[:, 0]


def choice_moments(params, data):
    shares = jax.nn.softmax(params["slope"] * data["x"] + params["common"] * data["income"][:, None])
    return (jax.nn.one_hot(data["chosen"], 3) - shares) * data["x"]


@pytest.mark.parametrize("size", [1, 1e5])
@pytest.mark.parametrize(("estimator", "model"), [(jm.mle, choice), (jm.gmm, choice_moments)])
def test_a_term_that_cancels_is_flat_despite_rounding(estimator, model, size):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(500, 3))
    data = {"x": x, "income": size * rng.uniform(1, 2, 500), "chosen": np.argmax(x + rng.gumbel(size=x.shape), axis=1)}
    fit = unidentified(estimator, model, {"slope": 0.0, "common": 0.0}, data, match=r"\(common \+1\)")
    held = estimator(model, {"slope": 0.0, "common": jm.Fixed(0.0)}, data)
    assert_allclose(fit.tidy().loc["slope"], held.tidy().loc["slope"], rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_perfect_prediction_gets_no_finite_error(models, data, sign):
    sure = 1.0 * ((data["y"] == 1) & (data["group"] < 5))
    X = np.c_[data["X"], sure if sign > 0 else 1 - sure]
    fit = unidentified(jm.mle, models.probit, {"beta": np.zeros(4)}, data | {"X": X})
    assert np.isnan(fit.std_errors["beta"]).tolist() == [sign < 0, False, False, True]


def test_ill_conditioning_is_not_taken_for_flatness(models, data, start):
    year = 2000 + 10 * data["X"][:, 1]
    raw, centred = (
        jm.mle(models.probit, start, data | {"X": np.c_[np.ones(500), t, t**2]}) for t in (year, year - 2000)
    )
    assert raw.diagnostics.condition_number > 1e9
    assert_allclose(raw.tidy().iloc[2], centred.tidy().iloc[2], rtol=1e-4)


def test_a_small_positive_estimate_is_not_taken_for_a_bound():
    fit = jm.mle(lambda sd, y: norm.logpdf(y, 0, sd), jm.Positive(1.0), 1e-9 * Y)
    assert_allclose(fit.std_errors, fit.params / 800**0.5)


def extra_variance(params, y):
    return norm.logpdf(y, params["mean"], jnp.sqrt(1 + params["extra"]))


@pytest.mark.parametrize("optimizer", ["trust_region", "lbfgsb"])
@pytest.mark.parametrize(("extra", "bound"), [(jm.Positive(1.0), 0), (jm.Interval(-0.9, -0.95, -0.85), -0.85)])
def test_a_parameter_on_a_bound(optimizer, extra, bound):
    start = {"mean": 0.0, "extra": extra}
    fit = unidentified(jm.mle, extra_variance, start, Y, optimizer=optimizer, match="On a bound: extra")
    assert fit.diagnostics.at_bound == ("extra",) and not fit.diagnostics.flat and "on a bound" in fit.summary()
    assert_allclose(fit.params["extra"], bound, atol=1e-9)
    assert_allclose(fit.tidy()["std_error"], [np.sqrt(1 + bound) / 20, np.nan], rtol=1e-6)


@pytest.mark.parametrize("empty", [0, 2])
def test_a_share_of_zero(empty):
    counts = np.insert([30, 70], empty, 0)
    fit = unidentified(
        jm.mle, lambda p, _: jnp.log(p), jm.Simplex(np.ones(3) / 3), None, weights=counts, match="On a bound"
    )
    assert_allclose(fit.std_errors, np.where(counts, np.sqrt(0.21 / 100), np.nan), rtol=1e-6)


def test_a_singular_covariance():
    common = np.random.default_rng(2).normal(size=(300, 1))
    draws = 2 * common + 0.5 * np.random.default_rng(3).normal(size=(300, 2))

    def loglik(S, x):
        return multivariate_normal.logpdf(x, jnp.zeros((1, 2)), (S + jnp.eye(2))[None])

    fit = unidentified(jm.mle, loglik, jm.Covariance(np.eye(2)), draws, match="On a bound")
    assert np.isnan(fit.std_errors).tolist() == [[False, True], [True, True]]


def solving(max_steps, flagged):
    def loglik(a, y):
        solved = jm.fixed_point(lambda x, a: a + jnp.sin(x) / 2, 0.0, a, method="iterate", max_steps=max_steps)
        rows = -((y - solved.value) ** 2)
        return (rows, solved.converged) if flagged else rows

    return loglik


@pytest.mark.parametrize("flagged", [True, False])
def test_an_inner_solve_that_fails_is_never_a_converged_fit(flagged):
    assert_allclose(jm.mle(solving(100, flagged), 1.0, Y).params, Y.mean() - np.sin(Y.mean()) / 2)
    with pytest.warns(jm.ConvergenceWarning, match="inner solve"):
        fit = jm.mle(solving(3, flagged), 1.0, Y)
    assert not fit.converged and fit.diagnostics.inner_failures == flagged
    assert np.isnan(fit.std_errors) and fit.summary().startswith("NOT CONVERGED")


def simulated(params, data):
    densities = norm.logpdf(data["y"][:, None], params["mean"] + params["spread"] * data["draws"], 0.3)
    return jm.logsumexp(densities, axis=1) - jnp.log(data["draws"].shape[1])


def test_a_search_from_fewer_draws_ends_where_the_plain_one_does():
    draws, start = np.random.default_rng(4).normal(size=(400, 200)), {"mean": 1.0, "spread": jm.Positive(1.0)}
    plain = jm.mle(simulated, start, {"y": Y, "draws": draws}).tidy()
    fewer = {"y": Y, "draws": draws[:, :25]}
    assert_allclose(
        jm.mle(simulated, start, {"y": Y, "draws": draws}, fewer_draws=fewer, optimizer="secant").tidy(), plain, 1e-4
    )


def test_the_shift_on_doubling_the_draws():
    draws = np.random.default_rng(4).normal(size=(400, 1000))
    start = {"mean": 1.0, "spread": jm.Positive(1.0)}

    def with_draws(count):
        return {"y": Y, "draws": draws[:, :count]}

    with pytest.warns(jm.JaxmatchWarning, match="Doubling the draws .* Use more draws"):
        few = jm.mle(simulated, start, with_draws(2), doubled_draws=with_draws(4))
    moved = jm.mle(simulated, start, with_draws(4)).tidy()["estimate"] - few.tidy()["estimate"]
    assert_allclose(list(few.diagnostics.draws_shift.values()), moved / few.tidy()["std_error"], atol=2e-3)
    assert "Doubling the draws" in jm.mle(simulated, start, with_draws(500), doubled_draws=with_draws(1000)).summary()
