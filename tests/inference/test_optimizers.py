import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxmatch as jm

Y = np.random.default_rng(0).normal(2, 3, 400)


def distance(fit, reference, scale=1.0):
    """The largest gap between two fits' estimates, in standard errors."""
    gap = fit.tidy()["estimate"] * scale - reference.tidy()["estimate"]
    return (gap / reference.tidy()["std_error"]).abs().max()


@pytest.mark.parametrize("optimizer", ["trust_region", "bhhh", "secant", "lbfgs", "lbfgsb", "adam"])
def test_every_optimizer_ignores_the_units_of_the_data(models, data, optimizer):
    start = {"beta": np.zeros(3), "sigma": jm.Positive(2.0)}
    reference = jm.mle(models.normal, start, data)
    for scale in ([1, 1, 1], [1, 1e6, 1e-6]):
        fit = jm.mle(models.normal, start, data | {"X": data["X"] * scale}, optimizer=optimizer)
        assert fit.converged and distance(fit, reference, [*scale, 1]) < 1e-3
        assert_allclose(fit.tidy()["std_error"] * [*scale, 1], reference.tidy()["std_error"], rtol=1e-4)


@pytest.mark.parametrize("optimizer", [jm.TrustRegion(curvature="exact"), "lbfgs", ["adam", "trust_region"]])
def test_optimizers_serve_moments_too(models, data, start, optimizer):
    fit = jm.gmm(models.linear, start, data, optimizer=optimizer)
    assert fit.converged and distance(fit, jm.gmm(models.linear, start, data)) < 1e-3


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_the_units_of_the_outcome_do_not_matter(models, data, size):
    start = {"beta": np.zeros(3), "sigma": jm.Positive(1.0)}
    fit = jm.mle(models.normal, start, data | {"level": size * data["level"]})
    assert fit.converged and distance(fit, jm.mle(models.normal, start, data), 1 / size) < 1e-6


def test_a_tiny_objective_is_not_taken_for_converged():
    assert_allclose(jm.mle(lambda m, y: -1e-20 * (y - m) ** 2, 0.0, Y).params, Y.mean())


@pytest.mark.parametrize(("name", "far"), [("poisson", 8.0), ("probit", 15.0), ("poisson", -30.0)])
def test_far_starts(models, data, start, name, far):
    loglik = getattr(models, name)
    assert distance(jm.mle(loglik, {"beta": np.full(3, far)}, data), jm.mle(loglik, start, data)) < 1e-6


def test_a_curved_valley():
    fit = jm.mle(lambda x, _: -jnp.array([100 * (x[1] - x[0] ** 2) ** 2, (1 - x[0]) ** 2]), np.array([-1.2, 1]), None)
    assert_allclose(fit.params, 1, atol=1e-7)
    assert fit.diagnostics.steps < 50


def rate(value, y):
    return jnp.log(value) - value * y**2


@pytest.mark.parametrize("optimizer", ["trust_region", "bhhh", "lbfgs"])
def test_steps_back_from_nan(optimizer):
    fit = jm.mle(rate, 1.0, Y, optimizer=optimizer)  # Newton's first step is to a negative rate
    assert fit.converged
    assert_allclose(fit.params, 1 / np.mean(Y**2), rtol=1e-5)


def cliff(mean, y):
    return jnp.where(mean > 0, jnp.nan, -((y - mean) ** 2))


@pytest.mark.parametrize("optimizer", ["trust_region", "lbfgs", "lbfgsb", "adam"])
def test_nan_all_around_is_reported(optimizer):
    with pytest.warns(jm.ConvergenceWarning):
        fit = jm.mle(cliff, 0.0, Y, optimizer=optimizer)
    assert not fit.converged and np.isfinite(fit.loglik)
    assert "NOT CONVERGED" in fit.summary().splitlines()[0]


def extra_spread(params, y):
    return norm.logpdf(y, params["mean"], jnp.sqrt(1 + params["scale"] ** 2))


def test_a_scale_started_at_zero_leaves_the_saddle_or_says_so():
    start = {"mean": 0.0, "scale": 0.0}
    assert_allclose(np.abs(jm.mle(extra_spread, start, Y).params["scale"]), np.sqrt(Y.var() - 1))
    with pytest.warns(jm.ConvergenceWarning, match="indefinite"):
        stuck = jm.mle(extra_spread, start, Y, optimizer="lbfgs")
    assert stuck.diagnostics.indefinite and stuck.tidy()["std_error"].isna().all()

    def moments(p, y):
        return jnp.column_stack([y - p["mean"], (y - p["mean"]) ** 2 - 1 - p["scale"] ** 2])

    assert_allclose(np.abs(jm.gmm(moments, start, Y).params["scale"]), np.sqrt(Y.var() - 1))


def test_a_start_beside_the_wrong_bound_escapes():
    fit = jm.mle(extra_spread, {"mean": 0.0, "scale": jm.Positive(1e-9)}, Y)
    assert_allclose(fit.params["scale"], np.sqrt(Y.var() - 1))


def test_running_out_of_steps(models, data, start):
    with pytest.warns(jm.ConvergenceWarning, match="after 1 step .* Raise max_steps"):
        assert not jm.mle(models.probit, start, data, max_steps=1).converged


def cauchy(location, y):
    return -jnp.log1p((y - location) ** 2)


def test_several_starts_find_the_higher_peak():
    y = np.r_[np.full(4, -6.0), np.full(6, 6.0)] + np.linspace(-0.3, 0.3, 10)
    local = jm.mle(cauchy, -5.0, y)
    drawn, listed = jm.mle(cauchy, -5.0, y, starts=30), jm.mle(cauchy, -5.0, y, starts=[0.0, 7.0])
    assert local.params < 0 < drawn.params and drawn.loglik > local.loglik
    assert_allclose(listed.params, drawn.params)
    assert_allclose(listed.diagnostics.start_objectives[::2], [local.objective, drawn.objective])
    assert "of 30 starts reached" in drawn.summary()
    with pytest.raises(jm.InputError, match="breaks the constraints"):
        jm.mle(cauchy, jm.Positive(1.0), y, starts=[-1.0])


def two_normals(params, y):
    return jnp.log(params["share"])[None] + norm.logpdf(y[:, None], params["mean"][None], params["sd"][None])


def test_em_takes_the_textbook_steps_and_ends_at_the_maximum():
    rng = np.random.default_rng(1)
    y = np.r_[rng.normal(0, 1, 300), rng.normal(3, 0.7, 200)]
    share, mean, sd = np.array([0.5, 0.5]), np.array([-1.0, 1.0]), np.ones(2)
    start = {"share": jm.Simplex(share), "mean": mean, "sd": jm.Positive(sd)}
    model, path = jm.Mixture(two_normals), []
    for _ in range(2000):
        posterior = share * stats.norm.pdf(y[:, None], mean, sd)
        posterior /= posterior.sum(1, keepdims=True)
        share, mean = posterior.mean(0), y @ posterior / posterior.sum(0)
        sd = np.sqrt(((y[:, None] - mean) ** 2 * posterior).sum(0) / posterior.sum(0))
        path.append(np.r_[share, mean, sd])
    with pytest.warns(jm.ConvergenceWarning):
        early = jm.mle(model, start, y, optimizer=jm.EM(max_steps=3))
    assert_allclose(early.tidy()["estimate"], path[2], atol=1e-3)
    fit = jm.mle(model, start, y, optimizer="em")
    assert_allclose(fit.tidy()["estimate"], path[-1], atol=1e-7)
    assert_allclose(model.posterior(fit.params, y), posterior, atol=1e-6)
    assert_allclose(fit.cov, jm.mle(model, start, y).cov, rtol=1e-5)


def test_the_stages_of_a_named_optimiser_keep_to_one_limit_and_newton_rescues_a_crawl():
    y = np.random.default_rng(0).normal(50, 9, 200)

    def fit(limit):
        def loglik(p, y):
            return -jnp.log(p[1]) - ((y - p[0]) / p[1]) ** 2 / 2

        return jm.mle(loglik, (0.0, jm.Positive(1.0)), y, optimizer="secant", max_steps=limit)

    with pytest.warns(jm.ConvergenceWarning, match="after 2 steps"):
        fit(2)
    np.testing.assert_allclose(fit(60).vector, [y.mean(), y.std()])
