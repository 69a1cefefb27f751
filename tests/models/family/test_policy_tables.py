"""The policy tables' estimates and intervals, under a quadratic welfare whose answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jaxmatch as jm
from jaxmatch.models import family
from jaxmatch.models.family import moment_setup, sample
from jaxmatch.models.family.kernels import moments, welfare
from tests.models.stored_forms import fit_at

FAMILIES = pd.DataFrame({"family": [1, 2, 3], "father_income": [2e4, 3e4, 4e4], "mother_income": 1e4})
TESTS = pd.DataFrame({"family": [1, 2, 3], "age": 5, "score": [15, 45, 85], "divorced": [0, 1, 0]})


@jax.jit
def quadratic(params, policy):
    """The father's best support is the productivity, and his best custody is 0.4."""
    (support, custody), best = policy, params["productivity"]
    return jnp.array([-((support - best) ** 2) - (custody - 0.4) ** 2, support, custody, best * support, best])


@pytest.fixture
def fitted(monkeypatch):
    """Return a model whose families have a support of 0.1, a fit, and its standard error for a productivity of 0.3."""
    slopes = jax.jit(jax.jacfwd(quadratic, (0, 1)))

    def with_slopes(params, data, policy, is_set, weights):
        policy = np.where(is_set, policy, [0.1, 0.2])
        return quadratic(params, policy), *slopes(params, policy)

    monkeypatch.setattr(welfare, "with_slopes", with_slopes)
    model = family.Families(FAMILIES, TESTS, cost_type="1")
    fit = fit_at(model._default())
    return model, fit, float(fit.std_errors["productivity"])


def test_a_change_and_its_interval_are_measured_from_the_families_own_policy(fitted):
    model, fit, error = fitted
    row, half = model.policy_grid(fit, [0.25], [0.5], level=0.8).loc["quality"].iloc[0], norm.ppf(0.9) * error
    np.testing.assert_allclose(row[["estimate", "ci_high"]], [0.25 * 0.3, 0.25 * (0.3 + half)], rtol=1e-6)
    np.testing.assert_allclose(row[["change", "change_high"]], [0.15 * 0.3, 0.15 * (0.3 + half)], rtol=1e-6)


def test_the_best_policy_has_the_standard_error_of_the_parameter_that_sets_it(fitted):
    model, fit, error = fitted
    best = model.optimal_policy(fit, {"father": 1}, supports=(0, 0.7))
    np.testing.assert_allclose(best["estimate"], [0.3, 0.4], atol=1e-4)
    assert best.loc["support", "std_error"] == pytest.approx(error)


def test_the_implied_weights_and_their_standard_errors(fitted):
    model, fit, error = fitted
    implied = model.implied_weights(fit, support=0.5, custody=0.5)
    np.testing.assert_allclose(implied.weights["estimate"], np.array([1, 0.4, 0.2]) / 1.6, rtol=1e-6)
    assert implied.weights.loc["father", "std_error"] == pytest.approx(2 / 1.6**2 * error) and implied.is_admissible


def test_a_fits_weights_apply_within_a_mask_and_give_way_to_other_weights(monkeypatch):
    monkeypatch.setattr(sample, "fitted_weights", lambda *_: np.array([2.0, 3, 5]))
    source = family.Families(FAMILIES, TESTS)._source
    assert source.weights(None, np.array([True, False, True])).tolist() == [2, 0, 5]
    given = source.weights(None, np.array([1.0, 2, 4]))
    np.testing.assert_allclose(given / given[0], [1, 2, 4])


@pytest.mark.parametrize(("kind", "squares"), [("frequency", 900 + 3 * 1600), ("sampling", 900 + 9 * 1600)])
def test_the_standard_error_of_a_moment_depends_on_the_kind_of_weights(monkeypatch, kind, squares):
    """The scores miss their expectation of 45 by -30, 0 and 40."""
    monkeypatch.setattr(moments, "expected", lambda *_: (np.full((3, 1), 45.0), np.ones(3, bool)))
    data, weights = family.Families(FAMILIES, TESTS).moment_data(lambda tests, _: tests.score), np.array([1.0, 2, 3])
    fit = jm.mle(lambda mean, y: -((y - mean) ** 2), 0.0, np.arange(3.0), weights=weights, weight_kind=kind)
    row = moment_setup.moment_table({}, data, ["score"], fit, weights).loc["score"]
    np.testing.assert_allclose(row, [(15 + 2 * 45 + 3 * 85) / 6, 45, np.sqrt(squares) / 6])
