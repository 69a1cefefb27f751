import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq

import jaxmatch as jm

Y = np.random.default_rng(0).normal(2, 3, 15)
CRITICAL = stats.chi2.ppf(0.95, 1)


def normal(params, y):
    return norm.logpdf(y, params["mean"], params["sd"])


@pytest.fixture(scope="module")
def small():
    return jm.mle(normal, {"mean": 0.0, "sd": jm.Positive(1.0)}, Y)


def test_wald_and_likelihood_ratio_tests_match_statsmodels(models, data, start):
    peer, fit = sm.Probit(data["y"], data["X"]).fit(disp=0), jm.mle(models.probit, start, data)
    wald, expected = fit.wald(lambda p: p["beta"][1:]), peer.wald_test(np.eye(3)[1:], scalar=True)
    assert_allclose([wald.statistic, wald.p_value, wald.df], [expected.statistic, expected.pvalue, 2], rtol=1e-6)
    constant = jm.mle(models.probit, {"beta": jm.Fixed(np.zeros(3), where=[False, True, True])}, data)
    ratio = jm.lr_test(constant, fit)
    assert_allclose([ratio.statistic, ratio.p_value, ratio.df], [peer.llr, peer.llr_pvalue, 2], rtol=1e-6)
    fewer = jm.mle(models.probit, start, data, weights=np.arange(500) > 0)
    for pair, message in [
        ((fit, constant), "restricted one first"),
        ((constant, fewer), "same ones"),
        ((constant, fit.with_cov(cluster=data["group"])), "not valid with clusters"),
        ((constant, jm.gmm(models.linear, start, data)), "maximum-likelihood fit"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            jm.lr_test(*pair)


def test_derive_goes_through_a_solver_and_keeps_the_pytree(small):
    derived = small.derive(
        lambda p: {"root": jm.root(lambda x, a: x**3 - a, 1.0, p["sd"]).value, "both": jnp.array([p["mean"], 1])}
    )
    sd, errors = float(small.params["sd"]), small.std_errors
    assert derived.tidy().index.tolist() == ["root", "both[0]", "both[1]"]
    assert_allclose(derived.params["root"], sd ** (1 / 3))
    assert_allclose(derived.std_errors["root"], errors["sd"] / 3 / sd ** (2 / 3))
    assert_allclose(derived.std_errors["both"], [errors["mean"], 0])
    assert_allclose(derived.derive(lambda p: p["root"] ** 3, names=["sd"]).tidy(), small.tidy().loc[["sd"]])
    with pytest.warns(jm.ConvergenceWarning, match="not finite"):
        rough = small.derive(lambda p: jm.root(lambda x, a: x**3 - a, 1.0, p["sd"], max_steps=1).value)
    assert np.isnan(rough.std_errors)


def test_derive_in_reverse_mode():
    fit = jm.mle(lambda m, y: -jnp.sum((y[:, None] - m[None]) ** 2, axis=1) / 2, np.zeros(20), Y)
    assert_allclose(fit.derive(lambda m: m.sum()).std_errors, np.sqrt(20 / 15))


def test_profile_intervals_match_the_closed_forms(small, close_figures):
    mean = jm.profile(normal, small, Y, "mean")
    reach = Y.std() * np.sqrt(np.expm1(CRITICAL / 15))
    assert_allclose([mean.ci_low, mean.ci_high], [Y.mean() - reach, Y.mean() + reach], rtol=1e-6)

    def excess(sd):
        return 15 * (2 * np.log(sd / Y.std()) + Y.var() / sd**2 - 1) - stats.chi2.ppf(0.9, 1)

    sd = jm.profile(normal, small, Y, "sd", level=0.9)
    assert_allclose([sd.ci_low, sd.ci_high], [brentq(excess, 0.1, Y.std()), brentq(excess, Y.std(), 50)], rtol=1e-6)
    drawn = sd.plot().axes[0].lines[0].get_xydata()
    assert len(drawn) >= 15
    assert_allclose(drawn[:, 1], excess(drawn[:, 0]) + stats.chi2.ppf(0.9, 1), atol=1e-6)


def test_a_profile_ends_at_a_bound_or_at_infinity(close_figures):
    with pytest.warns(jm.IdentificationWarning):
        none_of_ten = jm.mle(lambda p, y: jnp.log1p(-p) + y, jm.Interval(0.5, 0, 1), np.zeros(1), weights=[10])
    found = jm.profile(lambda p, y: jnp.log1p(-p) + y, none_of_ten, np.zeros(1), "value")
    assert_allclose([found.ci_low, found.ci_high], [0, 1 - np.exp(-CRITICAL / 20)], rtol=1e-5)

    def all_succeed(index, y):
        return norm.logcdf(index + y)

    with pytest.warns(jm.IdentificationWarning):
        fit = jm.mle(all_succeed, 0.0, np.zeros(10))
    found = jm.profile(all_succeed, fit, np.zeros(10), "value")
    assert_allclose([found.ci_low, found.ci_high], [stats.norm.ppf(np.exp(-CRITICAL / 20)), np.inf], rtol=1e-6)
    found.plot().canvas.draw()


def test_bad_profiles(small):
    with pytest.raises(jm.InputError, match="Pass the ones that were fitted"):
        jm.profile(normal, small, Y + 1, "mean")
    with pytest.raises(jm.InputError, match="Did you mean 'mean'"):
        jm.profile(normal, small, Y, "means")
    with pytest.raises(jm.InputError, match="is fixed"):
        jm.profile(normal, jm.mle(normal, {"mean": 0.0, "sd": jm.Fixed(1.0)}, Y), Y, "sd")
