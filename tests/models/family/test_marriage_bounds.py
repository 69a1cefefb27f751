"""A coefficient whose effect levels off, in a likelihood that is shaped like the family model's but quick to fit."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxmatch as jm
from jaxmatch.inference import Maximizer
from jaxmatch.models.family.marriage_bounds import allowing_for_flat_side, with_weak_coefficients_open

START = {"marriage": pd.Series({"Intercept": 0.0, "catholic": 0.0}), "divorce_cost": jm.Fixed(1.0)}


def loglik(params, data):
    """The mean rises with the quality up to 0.5, where it levels off."""
    return norm.logpdf(data["y"] - 0.5 * jnp.tanh(2 * data["design"] @ params["marriage"]))


def catholics_row(gap):
    """The Catholics' mean is `gap`, with a standard error of 0.1, and the others' is zero."""
    design = np.column_stack([np.ones(200), np.arange(200) % 2])
    data = {"y": gap * design[:, 1] + np.resize([1.0, 1, -1, -1], 200), "design": design}
    families = SimpleNamespace(designs={"marriage": design}, settings=SimpleNamespace(marriage_spread=1.0))
    plain = jm.mle(loglik, START, data)
    fit = allowing_for_flat_side(plain, families, START, lambda: Maximizer(jm.Likelihood(loglik, START), data))
    return (own.tidy().loc["marriage[catholic]"] for own in (plain, with_weak_coefficients_open(fit, families)))


def test_an_interval_has_no_upper_end_if_the_flat_side_is_not_rejected():
    plain, checked = catholics_row(0.5 - 0.18)
    assert plain["ci_high"] < 1 and checked["ci_high"] == np.inf and checked["std_error"] > 1
    assert checked["estimate"] == pytest.approx(plain["estimate"])


def test_an_interval_stays_if_the_flat_side_is_rejected():
    pd.testing.assert_series_equal(*catholics_row(0.5 - 0.21))
