"""Figures from R's mlogit and from xlogit, on Train's data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmatch.models import choice

ATTRIBUTES, COOLING = ["pf", "cl", "loc", "wk", "tod", "seas"], ["gcc", "ecc", "erc", "hpc"]


@pytest.fixture
def electricity(data_path):
    return choice.from_wide(data_path("electricity.csv"), "choice")


def test_the_conditional_logit(electricity):
    fit = choice.Logit(electricity, " + ".join(ATTRIBUTES)).fit()
    assert fit.loglik == pytest.approx(-4958.64912, abs=1e-5)
    found = fit.tidy().loc[["beta[pf]", "beta[seas]"], ["estimate", "std_error"]]
    assert_allclose(found, [[-0.625228, 0.023222], [-5.840031, 0.186678]], rtol=0, atol=1e-5)


def test_the_panel_mixed_logit(electricity):
    """Two other sets of 1,000 draws gave log-likelihoods of -3886.9 and -3885.8."""
    options = {"person": "id", "random": dict.fromkeys(ATTRIBUTES, "normal")}
    model = choice.Logit(electricity, " + ".join(ATTRIBUTES), **options)
    fit = model.fit()
    table = fit.tidy()
    for label, published in {"beta[pf]": [-1.004, -1.008], "sd[pf]": [0.216, 0.221]}.items():
        assert np.all(abs(table.loc[label, "estimate"] - published) < 2 * table.loc[label, "simulation_noise"])
    assert_allclose(table.loc[["beta[pf]", "beta[loc]"], "std_error"], [0.039, 0.131], rtol=0.06)
    # docs/validation/choice.md quotes this figure.
    assert (table["simulation_noise"] / table["std_error"]).max() == pytest.approx(0.6, abs=0.05)
    other = choice.Logit(electricity, " + ".join(ATTRIBUTES), seed=1, **options)
    noise = np.linalg.norm(model.loglik(fit, model.data) - model.loglik(fit, other.data)) / 2**0.5
    assert abs(fit.loglik + 3886.9) < 2 * noise < 10


def heating(data_path, **options):
    table = choice.from_wide(data_path("heating_cooling.csv"), "depvar")
    table = table.assign(cools=1 * table["option"].isin(COOLING), by_room=1 * table["option"].isin(["erc", "er"]))
    formula = "ich + och + cools + cools:icca + cools:occa + by_room:income + cools:income"
    return choice.Logit(table, formula, nests={"cooling": COOLING, "other": ["gc", "ec", "er"]}, **options)


def test_the_nested_logit_with_one_nesting_parameter(data_path):
    fit = heating(data_path, shared_nesting=True).fit()
    found = fit.loglik, *fit.params["nesting"], fit.params["beta"][0]
    assert_allclose(found, [-178.124739, 0.585920, -0.554877], rtol=0, atol=1e-5)


def test_the_nested_logit_with_two(data_path):
    """mlogit 1.1.3 stops short, where its own gradient is 17.7. At our estimates it gives -177.8097792 and 3e-10."""
    model = heating(data_path)
    beta = [-0.56228261, -0.89549258, -4.82192750, -0.26706205, -1.33851439, -0.38144055, 0.25993208]
    theirs = {"beta": np.array(beta), "nesting": np.array([0.611529, 0.378394])}
    assert model.loglik(theirs, model.data).sum() == pytest.approx(-178.036827, abs=1e-5)
    assert model.fit().loglik == pytest.approx(-177.8097792, abs=1e-6)
