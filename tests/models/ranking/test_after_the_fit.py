"""Predictions, marginal effects, the second stage, clusters and random coefficients."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

import jaxmatch as jm
from jaxmatch.models import ranking


@pytest.fixture(scope="module")
def town():
    table, _, truth = ranking.simulate(0, families=900, nurseries=8)
    return table.query("disadvantaged == 0").reset_index(drop=True), truth["advantaged"]


@pytest.fixture(scope="module")
def plain(town):
    model = ranking.RankedChoice(town[0], "C(option) + travel", outside=True, slots=5)
    return model, model.fit()


def test_predictions_are_the_logits_on_any_table(town, plain):
    (model, fit), table = plain, town[0]
    beta = np.asarray(fit.params["beta"])
    for other in (table, table.query("option != 2").eval("travel = travel / 2").drop(columns="rank").iloc[::-1]):
        odds = np.exp(beta[0] + np.r_[0, beta[1:8]][other["option"]] + beta[8] * other["travel"])
        expected = odds / (1 + odds.groupby(other["chooser"]).transform("sum"))
        assert_allclose(model.probabilities(fit, None if other is table else other), expected, rtol=1e-10)
    found = model.predict(fit, other)
    assert found.index.tolist() == [0, 1, 3, 4, 5, 6, 7, "outside"] and (found["std_error"] > 0).all()
    assert_allclose(found["estimate"], [*(shares := expected.groupby(other["option"]).mean()), 1 - shares.sum()])


def test_predictions_mix_over_types_and_missing_prices(town):
    table, truth = town
    model = ranking.RankedChoice(table, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS)
    found = np.asarray(model.probabilities(truth))
    assert_allclose(model.probabilities(truth, table), found, rtol=1e-12)
    ends = np.array([model.probabilities(truth, table.fillna({"fee": fee})) for fee in (5, 16, 23)])
    assert np.all((ends.min(axis=0) - 1e-12 <= found) & (found <= ends.max(axis=0) + 1e-12))
    gaps = ((table["rank"] == 1) - found).groupby(table["option"])
    assert (gaps.mean().abs() < 3.5 * gaps.sem()).all()
    with pytest.raises(jm.InputError, match="only where it was in the fit"):
        model.probabilities(truth, table.assign(fee=np.nan))


def test_the_second_stage_is_least_squares_on_the_effects(town, plain):
    (model, fit), options = plain, town[0].head(8)
    coding = np.column_stack([np.ones(8), np.eye(8)[:, 1:]])
    peer = smf.ols("effect ~ hours + to_centre", options.assign(effect=coding @ fit.params["beta"][:8])).fit()
    found, weights = model.regress_option_effects(fit, "hours + to_centre"), np.linalg.pinv(peer.model.exog) @ coding
    assert_allclose(found["estimate"], peer.params)
    assert_allclose(found["std_error"] ** 2, np.diag(weights @ fit.cov.to_numpy()[:8, :8] @ weights.T))
    with pytest.raises(jm.InputError, match="varies within an option"):
        model.regress_option_effects(fit, "travel")


def test_marginal_effects_on_offers(town):
    offers = ranking.Acceptance("C(rank) + travel + sibling", time="waited", horizon="weeks")
    model = ranking.RankedChoice(town[0], "travel", acceptance=offers)
    fit, made = model.fit(), town[0].dropna(subset="rank")
    beta, shape = (np.asarray(fit.params["acceptance"][name]) for name in ("beta", "shape"))

    def chance(**changes):
        x = made.assign(**changes)
        index = beta[0] + np.r_[0, beta[1:5]][x["rank"].astype(int) - 1] + x[["travel", "sibling"]] @ beta[5:]
        return np.mean(1 - np.exp(-np.exp(index) * x["weeks"] ** shape))

    expected = {f"rank: {r} vs 1": chance(rank=r) - chance(rank=1) for r in range(2, 6)}
    expected |= {x: (chance(**{x: made[x] + 1e-4}) - chance(**{x: made[x] - 1e-4})) / 2e-4 for x in ("travel", "weeks")}
    expected["sibling"] = chance(sibling=1) - chance(sibling=0)
    found = model.marginal_effects(fit)
    assert_allclose(found["estimate"][list(expected)], list(expected.values()), rtol=1e-4)
    assert len(found) == len(expected) and (found["std_error"] > 0).all()


def test_marginal_effects_on_being_strategic(town):
    options = {"outside": True, "slots": 5, "types": 2, "varying": "travel", "acceptance": "q"}
    model = ranking.RankedChoice(town[0].assign(q=0.5), "travel", strategic="weeks + no_dutch", **options)
    start = {"type_share": np.array([0.3, 0.7]), "strategic": np.array([-1.0, -2, 0.02, 0.5])}
    fit = jm.published(start, std_errors={name: 0 * x + 0.01 for name, x in start.items()})
    families = town[0].drop_duplicates("chooser")

    def chances(no_dutch=families["no_dutch"]):
        return special.expit(np.add.outer((0.02 * families["weeks"] + 0.5 * no_dutch).to_numpy(), [-1, -2]))

    slope = 0.02 * (chances() * (1 - chances())).mean(axis=0) @ [0.3, 0.7]
    expected = chances().mean(axis=0) @ [-1, 1], slope, (chances(1) - chances(0)).mean(axis=0) @ [0.3, 0.7]
    found = model.marginal_effects(fit, "strategic")
    assert found.index.tolist() == ["type 2 vs 1", "weeks", "no_dutch"]
    assert_allclose(found["estimate"], expected, rtol=1e-5)


def test_clusters_are_the_best_of_all_partitions():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)) * [1, 1000], list("abcdefgh"), ["size", "mix"])
    points = (table / table.std()).to_numpy()

    def spread(labels):
        return sum(np.var(points[np.equal(labels, k)], axis=0).sum() * np.equal(labels, k).sum() for k in set(labels))

    found = ranking.cluster_options(table, ["size", "mix"], 3)
    assert spread(found.to_numpy()) == pytest.approx(min(map(spread, product(range(3), repeat=8))))
    assert table["size"].groupby(found).mean().is_monotonic_increasing and set(found) == {1, 2, 3}
    with pytest.raises(jm.InputError, match="Only 8 options differ"):
        ranking.cluster_options(table, "size", 9)


@pytest.mark.parametrize("outside", [False, True])
def test_a_mixed_logit_integrates_the_lists_likelihood(town, outside):
    table = town[0].query("chooser < 40 and (option != 3 or chooser > 20)")
    model = ranking.RankedChoice(table, "C(option) + travel", outside=outside, slots=5)
    mixed, beta = model.mixed_logit({"travel": "normal"}, draws=2**14), np.r_[np.linspace(2, 1, 7 + outside), -0.2]
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    logs = [model.loglik({"beta": np.r_[beta[:-1], -0.2 + 0.1 * z]}, model.data) for z in nodes]
    expected = pd.Series(special.logsumexp(logs, axis=0, b=weights[:, None] / weights.sum()), model.choosers)
    assert_allclose(mixed.loglik({"beta": beta, "sd": np.array([0.1])}, mixed.data), expected[mixed.people], atol=2e-3)
    assert mixed.names[outside:] == list(model.names[outside:]) and "weeks" in mixed.table


def test_lists_without_their_unlisted_rows_warn_and_idle_choosers_are_counted(town):
    nearest = town[0]["travel"] == town[0].groupby("chooser")["travel"].transform("min")
    for rows in (town[0]["rank"].notna(), (town[0]["rank"] <= 3) | nearest):
        with pytest.warns(jm.JaxmatchWarning, match="the options that were listed"):
            ranking.RankedChoice(town[0][rows], "travel").fit()
    empty = int((town[0].groupby("chooser")["rank"].count() == 0).sum())
    remarks = ranking.RankedChoice(town[0], "travel").fit().diagnostics.remarks
    assert empty and any(remark.startswith(f"{empty} of the 660 choosers add nothing") for remark in remarks)
