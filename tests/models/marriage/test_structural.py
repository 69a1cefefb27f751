import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import marriage
from jaxmatch.models.marriage import structural

GAINS = "relationship + gap"
TRUE_GAINS = [-3, 0.5, -0.7]


@pytest.fixture(scope="module")
def sample(population):
    """Counts with noise and zero cells, and a market that lacks a type."""
    table = population(0.5, 0.5)
    table["couples"] = np.random.default_rng(0).poisson(table["couples"] / 8)
    table[["men", "women"]] = (table[["men", "women"]] / 8).round()
    assert (table["couples"] == 0).sum() > 5
    return table.query("not (market == 2 and man == 0)")


def fitted(table, method="ml", gains=GAINS, **options):
    return marriage.Marriage(table, gains, "choo_siow").fit(method, **options)


def assert_same(first, second):
    assert_allclose(first.tidy()[["estimate", "std_error"]], second.tidy()[["estimate", "std_error"]], rtol=1e-6)


@pytest.mark.parametrize(
    ("exponents", "alpha", "beta"),
    [
        ("free", [0.4, 0.7], [0.9, 0.6]),
        ("constant_returns", [0.3, 0.6], [0.7, 0.4]),
        ("peer_effects", [0.4, 0.6], [0.6, 0.9]),
        ("choo_siow", [0.5, 0.5], [0.5, 0.5]),
        ("dagsvik_menzel", [1.0, 1.0], [1.0, 1.0]),
    ],
)
def test_every_estimator_recovers_every_matching_function(population, exponents, alpha, beta):
    model = marriage.Marriage(population(*np.reshape([alpha, beta], (2, 2, 1, 1))), GAINS, exponents)
    truth = TRUE_GAINS + ([] if exponents in ("choo_siow", "dagsvik_menzel") else alpha + beta)
    far = {"gains": np.zeros(3)}
    fits = [model.fit("ols"), model.fit("iv"), model.fit("ml", start=far)]
    for fit in fits + ([model.fit("moments", start=far)] if exponents == "choo_siow" else []):
        assert fit.converged
        assert_allclose(fit.tidy()["estimate"], truth, atol=1e-7)


@pytest.mark.slow
def test_exponents_may_vary_by_type(population):
    alpha, beta = np.random.default_rng(1).uniform(0.4, 0.8, (2, 2, 3, 1))
    table = population(alpha, beta)
    model = marriage.Marriage(table, GAINS, exponents_by="man")
    for fit in (model.fit("iv"), model.fit("ml", start={"alpha": np.full((2, 3), 0.5)})):
        assert_allclose(fit.params["alpha"], alpha[..., 0], atol=1e-7)
        assert_allclose(fit.params["beta"], beta[..., 0], atol=1e-7)
    assert fit.tidy().index[-1] == "beta[b, 2]"
    assert model.tests(fit).loc["peer_effects", "df"] == 3
    assert_allclose(model.predict(fit)["predicted"], table["couples"], rtol=1e-6)


def test_the_likelihood_and_its_hessian_match_a_direct_calculation(sample):
    def by_hand(gains):
        total = 0
        for _, rows in sample.groupby("market"):
            shape = 2, rows["man"].nunique(), 4
            seen, men, women, gap = (rows[c].to_numpy(float).reshape(shape) for c in ("couples", "men", "women", "gap"))
            men, women = men[0, :, 0], women[0, 0]
            kernel = np.exp(gains[0] + gains[1] * np.arange(2)[:, None, None] + gains[2] * gap)
            x, y = np.sqrt(men), np.sqrt(women)
            for _ in range(30):
                x = np.sqrt(men + (kernel.sum(0) @ y / 2) ** 2) - kernel.sum(0) @ y / 2
                y = np.sqrt(women + (x @ kernel.sum(0) / 2) ** 2) - x @ kernel.sum(0) / 2
            predicted = np.r_[(kernel * np.outer(x, y)).ravel(), x**2, y**2]
            total += np.r_[seen.ravel(), men - seen.sum((0, 2)), women - seen.sum((0, 1))] @ np.log(
                predicted / predicted.sum()
            )
        return total

    fit = fitted(sample)
    at, h = np.asarray(fit.params["gains"]), 1e-3 * np.eye(3)
    assert_allclose(fit.loglik, by_hand(at), rtol=1e-12)
    hessian = [
        [by_hand(at + a + b) - by_hand(at + a - b) - by_hand(at - a + b) + by_hand(at - a - b) for a in h] for b in h
    ]
    assert_allclose(fit.cov, np.linalg.inv(-np.array(hessian) / 4e-6), rtol=1e-5, atol=1e-10)


def test_moment_errors_match_the_jackknife_over_households(sample):
    """The variance from each household's numerical influence, in which supplies move with the counts."""
    table = sample.query("market == 0 and relationship == 'b'").reset_index(drop=True)
    for side, own in (("men", "man"), ("women", "woman")):
        table[f"single_{side}"] = table.pop(side) - table.groupby(own)["couples"].transform("sum")
    table = table.astype({"couples": float})
    kinds = [("couples", table.index == i) for i in table.index if table["couples"][i] > 0]
    kinds += [
        (f"single_{s}", table[own] == t) for s, own in (("men", "man"), ("women", "woman")) for t in table[own].unique()
    ]
    variance = 0
    for column, rows in kinds:
        up, down = (fitted(table.assign(**{column: table[column] + h * rows}), "moments", "gap") for h in (1e-2, -1e-2))
        variance += table[column][rows].iloc[0] * ((up.params["gains"] - down.params["gains"]) / 2e-2) ** 2
    assert_allclose(fitted(table, "moments", "gap").std_errors["gains"], np.sqrt(variance), rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"market_weights": [1, 2, 3, 1, 1, 2]}, {"sample_size": dict.fromkeys(range(6), 500)}]
)
def test_both_ways_of_matching_moments_agree(sample, monkeypatch, options):
    with_singles_as_parameters = fitted(sample, "moments", **options)
    monkeypatch.setattr(structural, "_FEW_TYPES", 0)
    assert_same(with_singles_as_parameters, fitted(sample, "moments", **options))
    assert with_singles_as_parameters.loglik is None


def test_clusters_hold_whole_markets(sample):
    twice = pd.concat([sample, sample.assign(market=sample["market"] + 6)], ignore_index=True)
    for method in ("ml", "moments"):
        paired = fitted(twice.assign(pair=twice["market"] % 6), method, cluster="pair")
        assert_same(paired, fitted(sample, method, cluster="market"))


def test_an_absent_row_is_a_zero_cell(sample):
    nonzero = sample[sample["couples"] > 0].sample(frac=1, random_state=0)
    assert_same(fitted(nonzero), fitted(sample))
    assert fitted(nonzero, "ols").diagnostics.dropped == fitted(sample, "ols").diagnostics.dropped
    impossible = marriage.Marriage(nonzero, GAINS, "choo_siow", absent="impossible").fit("ml")
    assert impossible.loglik > fitted(sample).loglik


def test_an_absent_row_with_unknown_covariates_is_refused_where_it_matters(sample):
    nonzero = sample[sample["couples"] > 0]
    nonzero = nonzero.assign(noise=np.random.default_rng(0).normal(size=len(nonzero)))
    with pytest.raises(jm.InputError, match="their noise cannot be told"):
        fitted(nonzero, gains="noise")
    assert fitted(nonzero, "ols", "noise").diagnostics.dropped["zero cells"] == len(sample) - len(nonzero)


def test_a_type_of_zero_mass_is_as_good_as_absent(sample):
    empty = sample.query("market == 2 and man == 1").assign(man=0, men=0, couples=0)
    assert_same(fitted(pd.concat([sample, empty], ignore_index=True)), fitted(sample))


def test_the_sample_size_scales_errors(sample):
    full = fitted(sample)
    quarter = fitted(sample, sample_size=full.n_obs / 4)
    assert_allclose(quarter.params["gains"], full.params["gains"], rtol=1e-7)
    assert_allclose(quarter.std_errors["gains"], 2 * full.std_errors["gains"], rtol=1e-6)
    by_dict = fitted(sample, sample_size={market: 100 * (market + 1) for market in range(6)})
    assert_same(by_dict, fitted(sample.assign(size=100 * (sample["market"] + 1)), sample_size="size"))
    assert_allclose(by_dict.n_obs, 2100)


@pytest.mark.parametrize("method", ["ols", "ml", "moments"])
def test_the_units_of_a_covariate_do_not_matter(sample, method):
    scaled = fitted(sample.assign(gap=1e6 * sample["gap"]), method)
    assert_allclose(scaled.params["gains"] * np.array([1, 1, 1e6]), fitted(sample, method).params["gains"], rtol=1e-7)


def test_gains_of_cells_that_are_always_zero_are_not_identified(sample):
    table = sample.assign(couples=sample["couples"].where(sample["gap"] < 3, 0), far=1.0 * (sample["gap"] == 3))
    with pytest.warns(jm.IdentificationWarning, match=r"gains\[far\]"):
        fit = fitted(table, gains="relationship + far")
    assert np.isnan(fit.std_errors["gains"]).tolist() == [False, False, True]


def test_a_second_fit_compiles_nothing(sample, compilations):
    fitted(sample)
    compilations.clear()
    fitted(sample.assign(men=2 * sample["men"]))
    assert not compilations


def test_running_out_of_steps_is_reported(sample):
    with pytest.warns(jm.ConvergenceWarning, match="Raise max_steps"):
        fit = fitted(sample, start={"gains": np.zeros(3)}, max_steps=1)
    assert not fit.converged and "NOT CONVERGED" in fit.summary().splitlines()[0]


def test_users_can_compose_the_likelihood(sample):
    model = marriage.Marriage(sample, GAINS, "choo_siow")

    def same_for_both(params, data):
        return model.loglik({"gains": jnp.array([params["level"], 0.0, params["gap"]])}, data)

    fit = jm.mle(same_for_both, {"level": 0.0, "gap": 0.0}, model.data, weights=model.counts)
    assert_same(fit, fitted(sample, gains="gap"))
