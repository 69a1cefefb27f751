"""The probit's two simulators, against SciPy's multivariate normal integral and statsmodels."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import jaxmatch as jm
from jaxmatch.models import choice

FORMULA = choice.SIMULATED_FORMULA
TABLE, TRUTH = choice.simulate(2, "probit", people=1, situations=4)
TABLE = TABLE.drop(TABLE[TABLE["chosen"] == 0].index[[3, 7, 8]])  # which leaves sets of 4, 3, 2 and 4 options


@pytest.fixture(scope="module")
def exact():
    whole, found = np.pad(TRUTH["covariance"], [(1, 0), (1, 0)]), []
    for _, rows in TABLE.groupby("situation"):
        at, utility = rows.index % 4, rows[FORMULA.split(" + ")].to_numpy() @ TRUTH["beta"]
        for place, unit in enumerate(np.eye(len(at))):
            against = np.delete(np.eye(len(at)), place, axis=0) - unit
            found.append(
                multivariate_normal(cov=against @ whole[np.ix_(at, at)] @ against.T, seed=0).cdf(-against @ utility)
            )
    return np.array(found)


def test_ghk_agrees_with_scipy_from_any_base(exact):
    model = choice.Probit(TABLE, FORMULA, draws=4096)
    assert_allclose(model.probabilities(TRUTH), exact, atol=1e-4)
    assert_allclose(np.exp(model.loglik(TRUTH, model.data)), exact[TABLE["chosen"] == 1], atol=1e-4)
    against_car = np.array([[0, -1, 0], [1, -1, 0], [0, -1, 1]])
    params = TRUTH | {"covariance": against_car @ TRUTH["covariance"] @ against_car.T}
    assert_allclose(choice.Probit(TABLE, FORMULA, base="car", draws=4096).probabilities(params), exact, atol=1e-4)


def test_the_kernels_bias_falls_faster_than_the_square_of_the_smoothing(exact):
    errors = []
    for smoothing in (0.3, 0.15, 0.075):
        model = choice.Probit(TABLE, FORMULA, method="kernel", smoothing=smoothing, draws=2**17)
        errors.append(np.abs((found := model.probabilities(TRUTH)) - exact).max())
    assert_allclose(np.exp(model.loglik(TRUTH, model.data)), found[TABLE["chosen"].to_numpy() == 1])
    assert errors[2] < 5e-4 and errors[0] > 4 * errors[1] > 4 * errors[2]
    with pytest.raises(jm.InputError, match=r"at most 0\.55"):
        choice.Probit(TABLE, FORMULA, method="kernel", smoothing=1)


def test_the_kernel_for_any_shocks():
    shocks = np.asarray(jm.Draws(1, 2**14, 3).values()[0]).T
    found = choice.kernel_probability([0.5, 0, -np.inf], shocks, 0.02)
    assert_allclose(found, [norm.cdf(0.5 / 2**0.5), norm.sf(0.5 / 2**0.5), 0], atol=1e-3)
    slope = jax.grad(lambda x: choice.kernel_probability(jax.numpy.array([x, 0, -np.inf]), shocks, 0.1)[0])(0.5)
    assert slope == pytest.approx(norm.pdf(0.5, scale=2**0.5), rel=0.01)
    with pytest.raises(jm.InputError, match="positive"):
        choice.kernel_probability([0, 0, 0], shocks, 0)
    with pytest.raises(jm.InputError, match="shape"):
        choice.kernel_probability([0, 0], shocks, 0.1)


def test_two_options_are_the_binary_probit():
    table = choice.simulate(0, "probit", people=100)[0].query("option in ('bus', 'car')")
    table = table[table.groupby("situation")["chosen"].transform("sum") == 1]
    x, is_car = np.diff(table[FORMULA.split(" + ")], axis=0)[::2], table["chosen"].to_numpy()[1::2]
    model, theirs = choice.Probit(table, FORMULA), sm.Probit(is_car, x).fit(disp=False)
    fit = model.fit()
    assert_allclose([fit.params["beta"], fit.std_errors["beta"]], [theirs.params, theirs.bse], rtol=1e-5)
    far = {"beta": 100 * theirs.params, "covariance": np.eye(1)}
    assert_allclose(model.loglik(far, model.data), norm.logcdf((2 * is_car - 1) * (x @ far["beta"])), 1e-5, 1e-12)


@pytest.mark.slow
def test_ghks_derivatives_are_its_differences():
    model = choice.Probit(TABLE, FORMULA, draws=8)
    point, unravel = ravel_pytree(TRUTH)
    line = ravel_pytree({"beta": np.array([1, -2, 0.5]), "covariance": np.ones((3, 3)) + np.diag([0, 1, 2])})[0]
    both = jax.jit(jax.value_and_grad(lambda t: model.loglik(unravel(point + t * line), model.data).sum()))
    changes = np.subtract(both(1e-5), both(-1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.jacfwd(both))(0.0), changes, rtol=1e-6)
    dearer = [TABLE.assign(price=TABLE["price"] + h * (TABLE["option"] == "car")) for h in (1e-6, -1e-6)]
    expected = np.subtract(*(model.shares(TRUTH, own) for own in dearer)) / 2e-6
    assert_allclose(model.marginal_effects(TRUTH, "price")[:, 2], expected, atol=1e-8)


@pytest.mark.slow
def test_the_kernel_finds_the_truth_with_robust_errors():
    table, truth = choice.simulate(0, "probit", people=200)
    fit = choice.Probit(table, FORMULA, method="kernel", draws=256).fit()
    assert "Covariance: robust" in fit.summary()
    assert all(np.all(abs(fit.params[name] - x) <= 4 * fit.std_errors[name]) for name, x in truth.items())


def test_a_probit_cannot_predict_for_a_new_option():
    with pytest.raises(jm.InputError, match="no variance for the new options boat"):
        choice.Probit(TABLE, FORMULA).shares(TRUTH, TABLE.replace({"option": {"car": "boat"}}))
