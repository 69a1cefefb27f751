import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.special import expit, logit

import jaxmatch as jm

MEANS = {"free": 0.4, "rate": 0.15, "share": 0.8, "below two": 1.85, "tiny": 1e-3}
START = {"free": 0.0, "rate": jm.Positive(1.0), "share": jm.Interval(0.5, 0, 1)}
START |= {"below two": jm.Interval(1.0, -np.inf, 2), "tiny": jm.Positive(1.0)}
REACH = 1.959964 * 0.05


def loglik(params, noise):
    return sum(norm.logpdf(mean + noise - params[name]) for name, mean in MEANS.items())


def test_intervals_are_symmetric_on_the_log_or_logit_scale_and_stay_so_when_saved(tmp_path):
    jm.mle(loglik, START, np.resize([1.0, -1.0], 400)).with_transformed_intervals().save(tmp_path / "fit")
    found, sides = jm.load(tmp_path / "fit").tidy()[["ci_low", "ci_high"]], REACH * np.array([-1, 1])
    expected = {
        "free": 0.4 + sides,
        "rate": 0.15 * np.exp(sides / 0.15),
        "share": expit(logit(0.8) + sides / (0.8 * 0.2)),
        "below two": 2 - 0.15 * np.exp(-sides / 0.15),
    }
    for name, ends in expected.items():
        assert found.loc[name].to_numpy() == pytest.approx(ends, abs=1e-3), name
    assert found.loc["tiny", "ci_low"] == pytest.approx(0) and found.loc["tiny", "ci_high"] > 1e6
