import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmatch as jm
from benchmarks.ranking_recovery import SMALL, TRUTH, small_market
from jaxmatch.models import duration, ranking


def test_the_mixture_is_made_of_the_kernels():
    table = small_market(0, 12)
    model = ranking.RankedChoice(table, "x", price="fee", **SMALL)
    naive = ranking.RankedChoice(table, "x", price="fee", outside=True, slots=3)
    strategic = []
    for _, own in table.groupby("chooser"):
        listed = [*own.dropna().sort_values("rank")["option"], -1][:3]
        utility = TRUTH["beta"][0] + TRUTH["beta"][1] * own["x"] - own["fee"]
        acceptance = own[SMALL["acceptance"]].to_numpy().T
        strategic.append(
            ranking.strategic_log_probability(utility.to_numpy(), acceptance, listed, TRUTH["cost"], TRUTH["scale"])
        )
    honest = naive.loglik({name: TRUTH[name] for name in ("beta", "scale")}, naive.data)
    assert_allclose(model.loglik(TRUTH, model.data), np.log(0.3 * np.exp(strategic) + 0.7 * np.exp(honest)), rtol=1e-12)


@pytest.mark.slow
def test_both_estimators_recover_a_small_market_where_a_naive_fit_is_biased():
    table = small_market(0)
    model, truth = ranking.RankedChoice(table, "x", price="fee", **SMALL), np.hstack(list(TRUTH.values()))
    for method in ("ccp", "exact"):
        fit = model.fit(method=method)
        assert fit.converged and np.abs((fit.tidy()["estimate"][:5] - truth) / fit.tidy()["std_error"][:5]).max() < 3
        assert abs(model.shares(fit.params)["strategic"] - 0.3) < 0.05
    naive = ranking.RankedChoice(table, "x", price="fee", outside=True, slots=3).fit().tidy()
    assert np.abs((naive["estimate"] - truth[:3]) / naive["std_error"]).max() > 5


@pytest.mark.slow
def test_em_settles_near_the_exact_estimates_when_few_are_strategic():
    model = ranking.RankedChoice(small_market(8, 400, share=0.04), "x", price="fee", **SMALL)
    fit, exact = (model.fit(method=method) for method in ("ccp", "exact"))
    gaps = (fit.tidy()["estimate"][:5] - exact.tidy()["estimate"]) / exact.tidy()["std_error"]
    assert fit.converged and gaps.abs().max() < 0.25


@pytest.mark.slow
def test_a_collapse_of_the_strategic_share_ends_as_an_unconverged_fit():
    model = ranking.RankedChoice(small_market(8, 400, share=0), "x", price="fee", **SMALL)
    with pytest.warns(jm.ConvergenceWarning, match="strategic choosers fell to zero"):
        fit = model.fit({"strategic": np.array([-400.0])}, method="ccp")
    assert not fit.converged and "NOT CONVERGED" in str(fit.summary())


@pytest.mark.slow
def test_a_share_that_is_held_near_zero_is_no_collapse():
    table = small_market(8, 400, share=0)
    held = {"strategic": np.array([-30.0]), "cost": 1.5}
    fit = ranking.RankedChoice(table, "x", price="fee", **SMALL).fit(fixed=held, method="ccp")
    naive = ranking.RankedChoice(table, "x", price="fee", outside=True, slots=SMALL["slots"]).fit()
    assert fit.converged
    assert_allclose(fit.params["beta"], naive.params["beta"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_em_settles_where_the_scale_in_money_is_weakly_identified():
    """In this city the price's slope is a quarter of the truth, so the scale lies far out on a curved ridge."""
    table = ranking.simulate(9)[0].query("disadvantaged == 1")
    fit = ranking.RankedChoice(table, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS).fit()
    assert fit.converged and fit.params["scale"] > 20 and fit.std_errors["scale"] > fit.params["scale"] / 2


@pytest.mark.slow
def test_a_type_with_nobody_strategic_is_held_there_and_the_rest_has_errors():
    others = small_market(1, 600, share=0).eval("chooser = chooser + 1000").eval("x = -x")
    table = pd.concat([small_market(0, 1000, share=0.5), others])
    model = ranking.RankedChoice(table, "x", price="fee", types=2, varying="x", **SMALL)
    start = {"beta": [2, -1.5], "shift": [[0], [3]], "scale": 1.2, "cost": 1.5, "strategic": [-30, 0]}
    fit = model.fit({name: np.array(x, float) for name, x in start.items()}, method="ccp")
    assert fit.converged and "share of type 1 is estimated at zero" in " ".join(fit.diagnostics.remarks)
    exact = model.fit(fit, method="exact", fixed={"strategic[type 1]": -30}, cov="robust")
    assert abs(fit.params["cost"] - exact.params["cost"]) < 0.25 * exact.std_errors["cost"] and fit.is_fixed.sum() == 1
    assert_allclose(fit.std_errors["cost"], exact.std_errors["cost"], rtol=0.1)


@pytest.mark.slow
def test_a_weight_of_two_is_the_chooser_twice_under_the_penalty():
    table = small_market(1, 300)
    doubled = pd.concat([table, table.query("chooser < 100").eval("chooser = chooser + 300")])
    twice = ranking.RankedChoice(doubled, "x", price="fee", **SMALL).fit(method="ccp")
    weights = 1 + (np.arange(300) < 100)
    weighted = ranking.RankedChoice(table, "x", price="fee", **SMALL).fit(method="ccp", weights=weights)
    assert_allclose(weighted.tidy().iloc[:, :2], twice.tidy().iloc[:, :2], rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_a_decentralized_market_without_a_logit_of_stopping_has_the_exact_lists():
    constants = dict.fromkeys(("disadvantaged", "period", "capacity", "income_based", "monday", "days_of_care"), 0)
    table = small_market(0).assign(leaves=1, **constants)
    model = ranking.RankedChoice(table, "x", price="fee", **SMALL)
    city = ranking.City(model, burn_in=0, days="monday", enrolled=None, share=None, compliance=1)
    found = city.simulate(TRUTH, {"now": ranking.Scenario(mechanism="decentralized")}).table["now"]["unmatched", "all"]
    refusals = 1 - sum(table[f"q{r}"] * (table["rank"] == r) for r in (1, 2, 3))
    refused = refusals.groupby(table["chooser"]).prod()
    assert abs(found - refused.mean()) < 3 * refused.sem()


@pytest.fixture(scope="module")
def families():
    table, _, truth = ranking.simulate(0, families=2500, nurseries=7)
    return table.query("disadvantaged == 0"), truth["advantaged"]


def test_the_first_stages_match_other_implementations(families):
    table, _ = families
    stages = ranking.RankedChoice(table, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS).first_stages()
    given, made = ranking.SIMULATED_OPTIONS["acceptance"], table.dropna(subset="rank")
    weibull = duration.CompetingRisks(made, given.formula, "waited", "offered", "weibull").fit()
    assert_allclose(stages["acceptance"].tidy().iloc[:, :2], weibull.tidy().iloc[:, :2], rtol=1e-6)

    params, first = stages["prices"].params, table.groupby("chooser").head(1)
    shares = special.softmax(
        (table[["travel", "unreported"]] @ np.array(stages["first_choice"].params["beta"])).to_numpy().reshape(-1, 7),
        axis=1,
    )
    traits = first[["low_income", "no_dutch"]].to_numpy()
    seen = np.column_stack([np.ones(len(first)), traits, shares @ table["unreported"][:7]]) @ np.array(
        params["selection"]
    )
    cuts, total = np.r_[-9, params["cuts"], 9], stats.norm.logcdf(-seen[first["fee"].isna()]).sum()
    law = stats.multivariate_normal(cov=[[1, params["correlation"]], [params["correlation"], 1]])
    for fee, index, own in zip(first["fee"], traits @ np.array(params["beta"]), seen, strict=True):
        if not np.isnan(fee):
            k = [5, 16, 23].index(fee)
            total += np.log(law.cdf([cuts[k + 1] - index, 9], lower_limit=[cuts[k] - index, -own]))
    assert_allclose(stages["prices"].loglik, total, rtol=1e-8)


def test_missing_prices_are_summed_over_their_categories(families):
    table, _ = families
    options = {"outside": True, "slots": 5, "price": "I(fee * income_based)"}
    own, prices = (
        {"beta": np.array([30, -3, 1.0]), "scale": 9.0},
        {"beta": np.array([-1.0]), "cuts": np.array([-1, 0.5])},
    )
    missing = ranking.MissingPrices("fee", [5, 16, 23], "low_income")
    model = ranking.RankedChoice(table, "travel + fee", missing_prices=missing, **options)
    filled = [ranking.RankedChoice(table.fillna({"fee": fee}), "travel + fee", **options) for fee in (5, 16, 23)]
    below = stats.norm.cdf(np.array([-np.inf, -1, 0.5, np.inf])[:, None] + table["low_income"].to_numpy()[::7])
    expected = special.logsumexp([x.loglik(own, x.data) for x in filled], b=np.diff(below, axis=0), axis=0)
    assert_allclose(model.loglik(own | {"prices": prices}, model.data), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_whole_chain_recovers_the_truth_and_carries_each_stage():
    """For the smaller of the paper's two groups. The speed benchmark fits the larger."""
    table, _, truths = ranking.simulate(0)
    table, truth = table.query("disadvantaged == 1"), truths["disadvantaged"]
    model = ranking.RankedChoice(table, ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS)
    fit = model.fit(method="ccp")
    z = np.hstack([np.ravel((fit.params[k] - truth[k]) / fit.std_errors[k]) for k in list(truth)[:6]])
    assert fit.converged and np.abs(z).max() < 3.5
    assert "across 4 fits" in str(fit.summary())
    errors = np.sqrt(np.diag(fit.cov))
    correlations = (fit.cov / np.outer(errors, errors)).filter(regex=r"^(beta|scale|cost)", axis=0)
    assert all(correlations.filter(like=stage).abs().max(axis=None) > 0.1 for stage in ("acceptance", "prices"))


def test_the_model_keeps_its_own_copy_of_the_chances():
    chooser, option = np.indices((30, 3)).reshape(2, -1)
    columns = {"chooser": chooser, "option": option, "rank": np.tile([1, 2, np.nan], 30), "x": np.cos(np.arange(90))}
    chances = np.linspace(0.2, 0.8, 90)
    model = ranking.RankedChoice(pd.DataFrame(columns | {"p": chances}, copy=False), "x", acceptance="p")
    held = model._spec.chances.design.arrays[0]
    chances[:] = 0.1
    np.testing.assert_array_equal(held.ravel(), np.linspace(0.2, 0.8, 90))
