"""The bound on the divorce cost, in a likelihood that levels off as the family model's does but is quick to fit."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.optimize import brentq

import jaxmatch as jm
from jaxmatch.inference import Maximizer
from jaxmatch.models.family.cost_bound import with_cost_checked

START = {"divorce_cost": jm.Positive(0.3), "level": 0.0}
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
        return with_cost_checked(jm.gmm(moments, START, data), Maximizer(problem, data))
    fit = jm.mle(loglik, START, data)
    return with_cost_checked(fit, Maximizer(jm.Likelihood(loglik, START), data))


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
