import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmatch as jm
from jaxmatch.numerics.scores import as_rough, with_item_slopes

RNG = np.random.default_rng(0)
DATA = {"x": RNG.normal(size=2000), "switch": RNG.normal(1, 0.5, 2000)}
DATA["y"] = DATA["x"] + RNG.normal(size=2000)
START = {"slope": 0.2, "scale": jm.Positive(2.0)}


def smooth(params, data):
    return norm.logpdf(data["y"], params["slope"] * data["x"], params["scale"])


def rough(params, data):
    return as_rough(smooth(params, data) + 0.01 * jnp.sign(data["x"]) * (params["slope"] > data["switch"]))


def test_small_jumps_leave_the_estimates_errors_and_profile_of_the_smooth_function():
    fit, exact = jm.mle(rough, START, DATA), jm.mle(smooth, START, DATA, cov="opg")
    assert fit.converged and "opg" in str(fit.summary())
    assert np.abs((fit.tidy()["estimate"] - exact.tidy()["estimate"]) / exact.tidy()["std_error"]).max() < 0.5
    np.testing.assert_allclose(fit.tidy()["std_error"], exact.tidy()["std_error"], rtol=0.02)
    interval, row = jm.profile(rough, fit, DATA, "slope", points=3), exact.tidy().loc["slope"]
    np.testing.assert_allclose(
        [interval.ci_low, interval.ci_high], row[["ci_low", "ci_high"]], atol=row["std_error"] / 3
    )


def test_too_few_steps_are_not_called_converged():
    with pytest.warns(jm.ConvergenceWarning):
        assert not jm.mle(rough, START, DATA, max_steps=1).converged


def test_item_slopes_are_exact_to_second_order_in_both_modes():
    def direct(points, given):
        return jnp.sin(points[0] * given) * points[1] ** 3

    def looped(points, given):
        return jax.lax.while_loop(
            lambda s: s[1] < 3, lambda s: (s[0] * points[1], s[1] + 1), (jnp.sin(points[0] * given), 0)
        )[0]

    points, given = RNG.normal(size=(2, 21)), RNG.normal(size=21)
    expected = jax.hessian(lambda x: direct(x, given) @ given)(points)
    for outer in (jax.jacfwd, jax.jacrev):
        found = outer(jax.grad(lambda x: with_item_slopes(looped, x, given, 8) @ given))(points)
        np.testing.assert_allclose(found, expected, atol=1e-12)
