import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmatch as jm
from jaxmatch.models import marriage

EFFECTS = "man:woman + state + year"


def in_logs(panel):
    table = panel[panel["couples"] > 0].astype({"man": str, "woman": str})
    logs = {f"log_{name}": np.log(table[name]) for name in ("couples", "men", "women", "single_men", "single_women")}
    return table.assign(**logs, weight=(table["men"] + table["women"]) / 2, pair=table["man"] + table["woman"])


def exponent_table(fit):
    return fit.tidy().filter(regex="^alpha|^beta", axis=0)[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize(
    ("method", "singles"),
    [("ols", "log_single_men + log_single_women"), ("iv", "[log_single_men + log_single_women ~ log_men + log_women]")],
)
def test_each_relationship_matches_linearmodels(panel, method, singles):
    joint = marriage.Marriage(panel).fit(method, absorb=EFFECTS)
    assert joint.diagnostics.dropped["zero cells"] == (panel["couples"] == 0).sum() > 0
    for i, (name, table) in enumerate(in_logs(panel).groupby("relationship")):
        formula = f"log_couples ~ 1 + C(pair) + C(state) + C(year) + {singles}"
        peer = IV2SLS.from_formula(formula, table, weights=table["weight"]).fit(cov_type="robust", debiased=True)
        expected = np.c_[peer.params, peer.std_errors][
            peer.params.index.get_indexer(["log_single_men", "log_single_women"])
        ]
        alone = marriage.Marriage(panel[panel["relationship"] == name]).fit(method, absorb=EFFECTS)
        assert_allclose(exponent_table(alone), expected, rtol=1e-8)
        assert_allclose(exponent_table(joint)[i::2, 0], expected[:, 0], rtol=1e-8)
        assert_allclose(exponent_table(joint)[i::2, 1], expected[:, 1], rtol=0.03)  # pooled degrees of freedom


def test_the_covariance_across_relationships_matches_linearmodels(panel):
    table = in_logs(panel)
    dummies = pd.get_dummies(table["relationship"], dtype=float)

    def each(*names):
        return pd.concat([dummies.mul(table[name], axis=0).add_prefix(name) for name in names], axis=1)

    singles, supplies = each("log_single_men", "log_single_women"), each("log_men", "log_women")
    clusters = pd.factorize(table["market"] + table["pair"])[0]
    peer = IV2SLS(table["log_couples"], dummies, singles, supplies, weights=table["weight"])
    fit = marriage.Marriage(panel).fit()
    assert_allclose(fit.cov, peer.fit(cov_type="clustered", clusters=clusters, debiased=True).cov, rtol=1e-6)
    assert fit.cov.loc["alpha[marriage]", "alpha[cohabitation]"] > 0


@pytest.mark.parametrize("exponents", ["free", "constant_returns", "peer_effects"])
def test_absorbed_effects_equal_explicit_ones(panel, exponents):
    explicit = marriage.Marriage(panel, marriage.SIMULATED_GAINS, exponents).fit()
    absorbed = marriage.Marriage(panel, "1", exponents).fit(absorb=EFFECTS)
    assert_allclose(exponent_table(absorbed), exponent_table(explicit), rtol=1e-6)
    assert_allclose(absorbed.r_squared, explicit.r_squared)


def test_peer_effects_by_least_squares_match_scipy(panel):
    table = in_logs(panel)
    kind = (table["relationship"] == "marriage").to_numpy(int)

    def residuals(x):
        fitted = x[kind] + x[2 + kind] * (x[4] * table["log_single_men"] + table["log_single_women"])
        return np.sqrt(table["weight"]) * (table["log_couples"] - fitted)

    x = least_squares(residuals, np.ones(5), xtol=1e-14, ftol=1e-14).x
    fit = marriage.Marriage(panel, exponents="peer_effects").fit("ols")
    assert_allclose(fit.tidy()["estimate"], np.r_[x[:2], x[4] * x[2:4], x[2:4]], rtol=1e-5)


def test_tests_agree_with_wald_tests_by_hand(panel):
    model = marriage.Marriage(panel)
    fit = model.fit(absorb=EFFECTS)
    tests, cov = model.tests(fit), fit.cov.to_numpy()
    a0, a1, b0, b1 = values = fit.tidy()["estimate"].to_numpy()
    by_hand = {
        "choo_siow": (values - 0.5, np.eye(4)),
        "dagsvik_menzel (marriage)": ([a1 - 1, b1 - 1], np.eye(4)[[1, 3]]),
        "constant_returns": ([a0 + b0 - 1, a1 + b1 - 1], [[1, 0, 1, 0], [0, 1, 0, 1]]),
        "chiappori_salanie_weiss": ([a0 + b0 - 1, a1 + b1 - 1, b0 - b1], [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 1, -1]]),
        "independence": ([a0 - a1, b0 - b1], [[1, -1, 0, 0], [0, 0, 1, -1]]),
        "peer_effects": ([a0 * b1 - a1 * b0], [[b1, -b0, -a1, a0]]),
    }
    for name, (gap, slopes) in by_hand.items():
        assert_allclose(tests.loc[name, "statistic"], gap @ np.linalg.solve(slopes @ cov @ np.transpose(slopes), gap))
        assert tests.loc[name, "df"] == len(gap)


@pytest.mark.parametrize(
    ("exponents", "df"),
    [
        ("constant_returns", {"choo_siow": 2, "independence": 1}),
        ("peer_effects", {"choo_siow": 3, "dagsvik_menzel": 3, "constant_returns": 2, "independence": 1}),
    ],
)
def test_restricted_fits_test_what_is_left(panel, exponents, df):
    model = marriage.Marriage(panel, exponents=exponents)
    assert model.tests(model.fit(absorb=EFFECTS))["df"].to_dict() == df


def test_iv_is_centred_and_ols_is_biased_down():
    """A short version of benchmarks/marriage_monte_carlo.py, which also measures coverage."""

    def experiment(seed):
        model = marriage.Marriage(marriage.simulate(seed, sampling=False)[0])
        return jm.stack({method: model.fit(method, absorb=EFFECTS) for method in ("iv", "ols")})

    truth = {"alpha": np.array([0.556, 0.728]), "beta": np.array([0.915, 1.186])}
    study = jm.monte_carlo(experiment, {"iv": truth, "ols": truth}, replicates=40).tidy()
    z = study["bias"] / study["bias_std_error"]
    assert z.filter(like="iv.").abs().max() < 3
    assert z[["ols.alpha[marriage]", "ols.beta[marriage]"]].max() < -8


def test_the_simulator_has_the_papers_size_and_true_parameters():
    table, truth = marriage.simulate(seed=0)
    assert table["market"].nunique() == 153 and len(table) == 2754
    means = table[["men", "women", "single_men", "single_women"]].mean()
    assert_allclose(means, [49_098, 48_320, 20_361, 18_757], rtol=0.1)
    seen = table[table["couples"] > 0].groupby("relationship")["couples"]
    assert_allclose(seen.mean(), [711, 5024], rtol=0.1)
    assert_allclose(seen.size(), [1113, 1283], rtol=0.1)
    pd.testing.assert_frame_equal(table, marriage.simulate(seed=0)[0])

    model = marriage.Marriage(marriage.simulate(seed=0, gains_noise=0, sampling=False)[0], marriage.SIMULATED_GAINS)
    fit = model.fit()
    for name, values in truth.items():
        assert_allclose(fit.params[name], values, atol=1e-8)
    for odds in (model.log_odds(fit), model.log_odds()):
        assert_allclose(odds.params[0], [[1.773, 1.350], [0.802, 2.282]], atol=1e-8)


def test_log_odds_by_year(panel):
    model = marriage.Marriage(
        marriage.simulate(seed=2, states=8, sampling=False)[0], "relationship * C(year) * man * woman", "choo_siow"
    )
    odds, from_gains = model.log_odds(by="year"), model.log_odds(model.fit(weights=None), by="year")
    assert odds.params.shape == from_gains.params.shape == (3, 2, 2, 2)
    assert odds.tidy().index[4] == "1990, marriage, men low to middle, women low to middle"
    cells = model.predict(model.fit(weights=None))["observed"].to_numpy().reshape(8, 3, 2, 3, 3)
    assert_allclose(from_gains.params, np.mean(marriage.local_log_odds(cells), axis=0), atol=1e-9)
    assert np.all(np.abs(odds.params - from_gains.params) < 3 * odds.std_errors)
    reversed_men = model.log_odds(by="year", men_order=["high", "middle", "low"])
    assert_allclose(reversed_men.params, -odds.params[:, :, ::-1], atol=1e-8)
    with pytest.raises(jm.InputError, match="too few markets"):
        marriage.Marriage(panel[panel["market"] == "s12-2000"]).log_odds()


def test_market_weights_equal_repeated_markets(panel):
    model = marriage.Marriage(panel)
    copies = np.arange(len(model.markets)) % 3
    parts = [
        panel[panel["market"] == name].assign(market=f"{name}{k}")
        for name, n in zip(model.markets, copies, strict=True)
        for k in range(n)
    ]
    repeated = marriage.Marriage(pd.concat(parts, ignore_index=True)).fit(absorb="man:woman")
    assert_allclose(
        model.fit(absorb="man:woman", market_weights=copies).tidy()["estimate"], repeated.tidy()["estimate"]
    )


def test_the_small_sample_correction_can_be_chosen():
    model = marriage.Marriage(marriage.simulate(0, states=6)[0], "relationship")
    default, full, none = (model.fit(correction=name).std_errors["alpha"] for name in (None, "full", "none"))
    assert np.allclose(default, full, rtol=1e-12, atol=0) and np.all((0.9 * full < none) & (none < full))
