"""Matching on continuous traits."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import marriage
from jaxmatch.models.marriage import Affinity
from jaxmatch.models.marriage.kernels.affinity import expansion

MEN, WOMEN = ["education_m", "height_m"], ["education_w", "height_w", "risk_w"]


@pytest.fixture(scope="module")
def couples():
    table = marriage.simulate_couples(couples=60)[0]
    return table.assign(height_m=np.exp(table["height_m"] / 2), risk_w=1 * (table["risk_w"] > 0))


@pytest.fixture(scope="module")
def model(couples):
    return Affinity(couples, MEN, WOMEN)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


def test_the_figures_of_dupuy_and_galichon(public_data):
    table = public_data("dupuy_galichon.csv")
    model = Affinity(table, list(table)[:10], list(table)[10:])
    fit = model.fit()
    diagonal = np.diag(model.matrix(fit))
    assert diagonal.round(2).tolist() == [0.56, 0.18, 0.21, 0.14, 0.14, 0.02, 0.02, -0.04, -0.09, 0.11]
    assert_allclose(diagonal[:5], [0.560920, 0.184856, 0.205221, 0.137921, 0.140168], rtol=0, atol=5e-7)
    assert_allclose(100 * model.saliency(fit).params["share"][:2], [27.98, 16.60], rtol=0, atol=0.005)


@pytest.mark.slow
def test_the_formulas_are_the_likelihoods_derivatives_in_any_blocks(model, fit):
    point = 0.8 * fit.params["affinity"]

    def rows(entries):
        return model.loglik({"affinity": entries.reshape(2, 3)}, model.data)

    scores, hessian = (
        jax.jit(jax.jacfwd(rows))(point.ravel()),
        jax.jit(jax.hessian(lambda x: rows(x).mean()))(point.ravel()),
    )
    for block in (60, 7):
        found = expansion(point, replace(model.data, block=block))
        assert_allclose(found.loglik, rows(point.ravel()), atol=1e-10)
        assert_allclose(found.scores, scores, atol=1e-4)
        assert_allclose(found.scores.sum(0), scores.sum(0), atol=1e-9)
        assert_allclose(found.information, -hessian, atol=1e-9)
    assert_allclose(jm.estimate(model.problem(), model.data).params["affinity"], fit.params["affinity"], atol=1e-5)


def test_the_errors_are_each_couples_influence_through_the_margins_and_the_units(model, fit):
    def influence(couple):
        up, down = (model.fit(weights=1 + x * np.eye(60)[couple], weight_kind="sampling") for x in (0.02, -0.02))
        return (up.vector - down.vector) / 0.04

    expected = np.linalg.norm([influence(couple) for couple in range(60)], axis=0)
    assert_allclose(fit.tidy()["std_error"], expected, rtol=5e-3)


def test_units_weights_held_entries_and_missing_traits(couples, model, fit):
    raw = Affinity(couples.assign(height_m=1e6 * couples["height_m"] + 1e9), MEN, WOMEN, standardize=False)
    spreads = np.outer(couples[MEN].std() * [1, 1e6], couples[WOMEN].std())
    assert_allclose((own := raw.fit()).params["affinity"] * spreads, fit.params["affinity"], atol=1e-6)
    assert_allclose(raw.saliency(own).vector, model.saliency(fit).vector, atol=1e-6)
    assert_allclose(raw.rank_test(own)["statistic"][0], own.wald(lambda params: params["affinity"]).statistic)
    like = Affinity(couples.assign(height_m=couples["height_m"] / 3), MEN, WOMEN, standardize=False)
    assert_allclose(raw.rank_test(own), like.rank_test(like.fit()), rtol=1e-5)  # the units of a trait do not matter
    with pytest.raises(jm.InputError, match="other units"):
        model.saliency(own)

    held = model.fit(fixed={"affinity[height_m, risk_w]": 0.1})
    assert held.is_fixed.tolist() == [False] * 5 + [True] and held.vector[-1] == 0.1 and held.loglik < fit.loglik
    gap = pd.concat([couples, couples[:1].assign(height_m=np.nan)], ignore_index=True)
    assert_allclose(Affinity(gap, MEN, WOMEN, missing="drop").fit().tidy(), fit.tidy())
    weights = np.r_[2, 0, np.ones(58)]
    twice = Affinity(couples.iloc[np.r_[0, 0, 2:60]], MEN, WOMEN).fit()
    assert_allclose(model.fit(weights=weights).tidy(), twice.tidy(), rtol=1e-4)


def test_the_indices_rebuild_the_matrix_and_rank_zero_is_the_wald_test(model, fit):
    found = model.saliency(fit)
    men, strength, women = (np.asarray(found.params[name]) for name in ("men", "strength", "women"))
    assert_allclose(men * strength @ women.T, fit.params["affinity"], atol=1e-12)
    direct = fit.derive(lambda params: jax.numpy.linalg.svd(params["affinity"], compute_uv=False))
    assert_allclose(found.std_errors["strength"], direct.std_errors)
    tests = model.rank_test(fit)
    assert tests["df"].tolist() == [6, 2]
    assert_allclose(tests["statistic"][0], fit.wald(lambda params: params["affinity"]).statistic)


@pytest.mark.slow
def test_strong_sorting_is_recovered_and_its_rank_is_found():
    true = np.outer([12.0, 1.0, 0.0], [1.0, 0.1, 0.0])  # a correlation of 0.96, as of spouses' ages
    table = marriage.simulate_couples(couples=1_500, affinity=true)[0]
    model = Affinity(table, list(table)[:3], list(table)[3:])
    fit = model.fit(memory=0.5)  # which takes the plan in blocks
    assert fit.converged and np.abs((fit.params["affinity"] - true) / fit.std_errors["affinity"]).max() < 3.5
    assert (model.rank_test(fit)["p_value"] < 0.01).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("change", "women", "message"),
    [
        ({}, MEN, "none twice"),
        ({}, ["hieght_w"], "Did you mean 'height_w'"),
        ({"z": 1.0}, ["z"], "z is a combination of a constant"),
        ({"z": lambda table: -table["height_m"]}, ["z"], "perfect sorting"),
        ({"z": np.nan}, ["z"], "'z' has no value"),
    ],
)
def test_bad_traits_are_explained(couples, change, women, message):
    with pytest.raises(jm.InputError, match=message):
        Affinity(couples.assign(**change), MEN, women)


def test_the_heat_map_shows_the_matrix(model, fit, close_figures):
    (axes, _) = marriage.plot_affinity(model, fit).axes
    assert_allclose(axes.images[0].get_array(), fit.params["affinity"])
    assert [x.get_text() for x in axes.get_xticklabels()] == WOMEN
