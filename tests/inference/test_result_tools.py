"""What a model reads from a fit, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmatch as jm
from jaxmatch.inference import Resampling, fitted_weights

TABLE = pd.DataFrame({"y": [1.0, 2.0, 3.0, 6.0], "w": [1.0, 1.0, 2.0, 4.0]}, index=list("abcd"))


def test_errors_are_drawn_from_the_t_distribution_of_the_fit():
    fit = jm.iv("y ~ 1", TABLE, distribution="t")
    expected = stats.t.ppf([0.05, 0.95], 3) * stats.sem(TABLE["y"])
    assert_allclose(np.quantile(fit.draw_errors(200_000), [0.05, 0.95]), expected, rtol=0.02)


def test_a_resampled_row_keeps_its_sampling_weight():
    plan = Resampling.of_rows(jm.iv("y ~ 1", TABLE, weights="w"))
    options = plan.options(np.array([2, 0, 1, 1]))
    assert_allclose(plan.frequencies, 1)
    assert_allclose(options["weights"], [1, 0, 1, 2])  # the counts times w over its mean
    assert options["weight_kind"] == "sampling"


def test_fitted_weights_follow_the_labels_of_reordered_rows():
    fit = jm.iv("y ~ 1", TABLE, weights="w", weight_kind="frequency")
    assert_allclose(fitted_weights(fit, pd.Index(list("dacb")), np.ones(4, bool)), [4, 1, 2, 1])


@pytest.mark.parametrize(("steps", "text"), [(0, "0 steps,"), (1, "1 step,"), (2, "2 steps,")])
def test_one_step_is_singular(steps, text):
    assert str(jm.Diagnostics(optimizer="Newton", steps=steps)).startswith(f"Newton: {text} gradient")
