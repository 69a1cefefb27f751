"""The divorce cost's bound and peaks, in likelihoods that are shaped like the family model's but quick to fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import brentq

import jaxmatch as jm
from jaxmatch.inference import Maximizer
from jaxmatch.models.family.cost_peaks import CostCheck

START = {"divorce_cost": jm.Positive(0.3), "level": 0.0}
CHECK = CostCheck(START, finds_bound=True)
IS_COSTLY = np.arange(400) % 2.0


def residuals(params, data):
    return data["y"] - params["level"] - data["costly"] * data["reach"] * jnp.exp(-3 * params["divorce_cost"])


def loglik(params, data):
    return norm.logpdf(residuals(params, data))


def moments(params, data):
    return residuals(params, data)[:, None] * jnp.column_stack([data["costly"], 1 - data["costly"]])


def checked(gap, reach, by_moments=False):
    """The two groups' means differ by `gap`, with a standard error of 0.1."""
    data = {"y": gap * IS_COSTLY + np.resize([1.0, 1, -1, -1], 400), "costly": IS_COSTLY, "reach": np.full(400, reach)}
    if by_moments:
        problem = jm.Moments(moments, START, weight_matrix=2 * np.eye(2))
        return CHECK.checked(jm.gmm(moments, START, data), Maximizer(problem, data), None, pytest.fail)
    fit = jm.mle(loglik, START, data)
    return CHECK.checked(fit, Maximizer(jm.Likelihood(loglik, START), data), fit.loglik, pytest.fail)


@pytest.mark.parametrize("by_moments", [False, True])
def test_the_bound_is_where_the_profile_is_rejected(by_moments):
    with pytest.warns(jm.IdentificationWarning, match="at least 0.7"):
        row = checked(0.02, 2.0, by_moments).tidy().loc["divorce_cost"]
    exact = brentq(lambda cost: 2 * np.exp(-3 * cost) - 0.02 - 0.196, 0, 5)
    assert row["ci_low"] == pytest.approx(exact, rel=0.1) and row["ci_high"] == np.inf and np.isnan(row["std_error"])


def test_a_cost_that_may_be_zero_or_prohibitive_is_not_called_bounded():
    with pytest.warns(jm.IdentificationWarning, match="do not identify the divorce cost"):
        summary = str(checked(0.095, 0.1).summary())
    assert "not identified" in summary and "bounded below" not in summary


def test_a_cost_with_an_upper_bound_keeps_its_error():
    assert np.isfinite(checked(0.5, 2.0).std_errors["divorce_cost"])


def two_peaks(params, data):
    """At a cost near 0.3 the best level is 0, and at a high cost it is 1, where the log-likelihood is `gain` higher."""
    cost = params["divorce_cost"]
    high = jax.nn.sigmoid(20 * (cost - 1))
    valley = (1 - high) * 50 * jnp.log(cost / 0.3) ** 2
    return norm.logpdf(data["y"] + high - params["level"]) + (data["gain"] * high - valley) / 400


def with_two_peaks(gain, moves=True):
    data = {"y": np.resize([1.0, -1.0], 400), "gain": np.full(400, gain)}

    def refit(params):
        return jm.mle(two_peaks, {"level": params["level"], "divorce_cost": jm.Positive(params["divorce_cost"])}, data)

    fit = jm.mle(two_peaks, START, data)
    assert fit.params["divorce_cost"] == pytest.approx(0.3, abs=0.01)
    return CHECK.checked(
        fit, Maximizer(jm.Likelihood(two_peaks, START), data), fit.loglik, refit if moves else lambda _: fit
    )


@pytest.mark.filterwarnings("ignore::jaxmatch.IdentificationWarning")
@pytest.mark.parametrize(
    ("gain", "level", "error", "is_bounded"),
    [(5.0, 1, 0.05, True), (1.0, 1, 0.5**0.5, True), (-1.0, 0, 0.5**0.5, True), (-5.0, 0, 0.05, False)],
)
def test_the_better_peak_is_reported_and_a_close_one_widens_the_errors(gain, level, error, is_bounded):
    """The other peak's level is 1 away, which must be as many errors as its root likelihood ratio if that is small."""
    fit = with_two_peaks(gain)
    assert fit.params["level"] == pytest.approx(level, abs=0.01)
    assert fit.std_errors["level"] == pytest.approx(error, rel=0.05)
    assert np.isnan(fit.std_errors["divorce_cost"]) == is_bounded
    assert fit.with_cov("hessian").std_errors["level"] == pytest.approx(fit.std_errors["level"])


@pytest.mark.filterwarnings("ignore::jaxmatch.IdentificationWarning")
def test_a_widened_fit_is_still_a_likelihood_and_keeps_its_errors_when_saved(tmp_path):
    fit, data = with_two_peaks(-1.0), {"y": np.resize([1.0, -1.0], 400), "gain": np.full(400, -1.0)}
    held = jm.mle(two_peaks, START | {"level": jm.Fixed(0.1)}, data)
    assert jm.lr_test(held, fit).statistic == pytest.approx(400 * 0.1**2, rel=1e-3)
    fit.save(tmp_path / "fit", scores=False)
    assert jm.load(tmp_path / "fit").with_cov("hessian").std_errors["level"] == pytest.approx(0.5**0.5, rel=0.05)


def test_a_fit_that_stays_on_the_lower_peak_is_widened_or_warns():
    with pytest.warns(jm.IdentificationWarning):
        assert with_two_peaks(1.0, moves=False).std_errors["level"] == pytest.approx(1, rel=0.05)
    with pytest.warns(jm.IdentificationWarning, match="cost of 50 fits far better"):
        assert "at least" not in str(with_two_peaks(20.0, moves=False).summary())
