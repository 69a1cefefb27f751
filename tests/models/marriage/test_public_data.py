import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmatch.models import marriage

BASES = [f"b{i}" for i in range(30)]
DIGITS = {"rtol": 0, "atol": 5e-7}  # six decimals


@pytest.fixture(scope="module")
def census(data_path):
    return marriage.Marriage(data_path("galichon_salanie.csv"), "0 + " + " + ".join(BASES), "choo_siow")


@pytest.fixture(scope="module")
def maximum(census):
    return census.fit(method="ml")


def test_the_likelihood_at_the_published_estimates(census, public_data):
    gains = public_data("galichon_salanie_estimates.csv")["surplus"].to_numpy() / 2
    total = census.counts @ census.loglik({"gains": gains}, census.data)
    assert census.counts.sum() == 13_274_041
    assert_allclose(total, -53_917_357.054, rtol=0, atol=0.01)
    assert_allclose(total / census.counts.sum(), -4.0618645862, rtol=0, atol=5e-11)


def test_maximum_likelihood(maximum):
    assert maximum.converged and set(maximum.params) == {"gains"}
    assert_allclose(maximum.loglik, -53_917_354.090, rtol=0, atol=0.01)
    assert_allclose(maximum.params["gains"][:4], [-3.936921, -0.108622, -0.938213, -0.640560], **DIGITS)
    assert_allclose(maximum.std_errors["gains"][:4], [0.009747, 0.012065, 0.043179, 0.050913], **DIGITS)


def test_moment_matching(census, public_data):
    fit = census.fit(method="moments")
    assert_allclose(2 * fit.params["gains"][:4], [-7.856746, -0.206329, -1.849300, -1.351934], **DIGITS)
    bases, cells = public_data("galichon_salanie.csv")[BASES].to_numpy(), census.predict(fit)
    assert_allclose(cells["predicted"] @ bases, cells["observed"] @ bases, rtol=1e-9)
    # cupid-matching 1.3 gives 0.019710, at estimates that stop short in the third digit.
    assert_allclose(2 * fit.std_errors["gains"][0], 0.019710, rtol=2e-3)


def test_a_counterfactual_with_intervals(census, maximum):
    scenario = marriage.Scenario(scale_men=1.1)
    row = census.effects(maximum, scenario).loc["couples"]
    assert 0 < row["ci_low"] < row["change"] < row["ci_high"] < 0.1 * row["baseline"]

    def change(gains):
        after, before = (census.counterfactual({"gains": gains}, s, baseline="fitted") for s in (scenario, None))
        return jnp.sum(after.couples - before.couples)

    steps = 1e-2 * np.linalg.cholesky(maximum.cov).T
    slopes = [(change(maximum.params["gains"] + h) - change(maximum.params["gains"] - h)) / 2e-2 for h in steps]
    assert_allclose(row["std_error"], np.linalg.norm(slopes), rtol=1e-5)


@pytest.mark.parametrize("absorb", ["man:woman + market", [("man", "woman"), "market"]])
def test_the_regression_on_choo_and_siow_data(public_data, absorb):
    table = public_data("choo_siow.csv")
    for side, own in (("men", "man"), ("women", "woman")):
        table[f"single_{side}"] = table[side] - table.groupby(["market", own])["couples"].transform("sum")
    fit = marriage.Marriage(table.query("man <= 40 and woman <= 40"), "1").fit(method="iv", absorb=absorb)
    assert fit.n_obs == 2473 and fit.diagnostics.dropped["zero cells"] == 27
    assert_allclose(fit.tidy()[["estimate", "std_error"]], [[0.321158, 0.059761], [1.285776, 0.059345]], **DIGITS)


@pytest.mark.parametrize(
    ("method", "exponents"), [("ml", "choo_siow"), ("moments", "choo_siow"), ("ml", "free"), ("iv", "free")]
)
def test_the_acs_table_fits_through_column_names(data_path, method, exponents):
    columns = {"market": "year", "man": "husband", "woman": "wife", "couples": "marriages"}
    gains = "I(husband == wife) + C(year) + husband + wife"
    model = marriage.Marriage(
        data_path("acs_marriages.csv"), gains, exponents, men="avail_men", women="avail_women", **columns
    )
    fit = model.fit(method)
    assert fit.converged and np.all(fit.tidy()["std_error"] > 0)
    assert fit.tidy().loc["gains[I(husband == wife)]", "z"] > 5
