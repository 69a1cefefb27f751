import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import jaxmatch as jm
from tests.inference.regression_tables import simulated

FORMULA = "y ~ 1 + x + [w + v ~ z1 + z2 + z3]"


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 600
    t = pd.DataFrame(rng.normal(size=(n, 5)), columns=["x", "z1", "z2", "z3", "u"])
    t["g"], t["h"], t["k"] = rng.integers(40, size=n), rng.choice(list("abcdefghijkl"), n), rng.integers(5, size=n)
    t["w"] = t.z1 + 0.5 * t.z2 + t.u + rng.normal(size=n)
    t["v"] = t.z3 - t.z1 + t.x + rng.normal(size=n)
    t["y"] = 1 + t.x + 2 * t.w - t.v + t.u * (1 + t.x.abs()) + np.sin(t.g)
    t["weight"], t["copies"] = rng.uniform(0.2, 3, n), rng.integers(0, 4, n)
    return t


def numbers(fit, names=slice(None)):
    return fit.tidy().loc[names, ["estimate", "std_error"]]


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("correction", ["full", "none"])
@pytest.mark.parametrize("cov", ["robust", "unadjusted", "clustered"])
def test_matches_linearmodels(table, cov, correction, weights):
    ours, theirs = ({"cluster": "g"}, {"clusters": table.g}) if cov == "clustered" else ({"cov": cov}, {})
    fit = jm.iv(FORMULA, table, weights=weights, correction=correction, **ours)
    model = IV2SLS.from_formula(FORMULA, table, weights=table[weights] if weights else None)
    peer = model.fit(cov_type=cov, debiased=correction == "full", **theirs)
    names = list(fit.params)
    assert names == ["Intercept", "x", "w", "v"]
    assert_allclose(fit.tidy()["estimate"], peer.params[names], rtol=1e-10)
    assert_allclose(fit.cov, peer.cov.loc[names, names], rtol=1e-8)
    assert_allclose(fit.r_squared, peer.rsquared)
    assert_allclose(fit.residuals, peer.resids, atol=1e-10)


def test_two_way_clusters_match_statsmodels(table):
    peer = smf.ols("y ~ x + w", table).fit(
        cov_type="cluster", cov_kwds={"groups": np.c_[table.g, pd.factorize(table.h)[0]]}
    )
    assert_allclose(jm.iv("y ~ x + w", table, cluster=["g", "h"]).cov, peer.cov_params(), rtol=1e-9)


def test_first_stage_statistics(table):
    stage = jm.iv(FORMULA, table).first_stage
    peer = IV2SLS.from_formula(FORMULA, table).fit().first_stage.diagnostics
    assert_allclose(stage["partial_r_squared"], peer.loc[["w", "v"], "partial.rsquared"].astype(float))
    test = smf.ols("w ~ x + z1 + z2 + z3", table).fit(cov_type="HC1").f_test("z1 = 0, z2 = 0, z3 = 0")
    assert_allclose(stage.loc["w", "f_statistic"], test.fvalue)
    # Sanderson and Windmeijer: test the instruments on the 2SLS residual of one regressor given the other.
    net = table.assign(net=IV2SLS.from_formula("w ~ 1 + x + [v ~ z1 + z2 + z3]", table).fit().resids)
    test = smf.ols("net ~ x + z1 + z2 + z3", net).fit(cov_type="HC1").f_test("z1 = 0, z2 = 0, z3 = 0")
    assert_allclose(stage.loc["w", "conditional_f"], test.fvalue * 3 / 2)
    assert "weak" in jm.iv("y ~ [x ~ z1]", table).summary() and "weak" not in jm.iv(FORMULA, table).summary()


def test_overidentification_tests(table):
    assert_allclose(
        jm.iv(FORMULA, table, cov="unadjusted").j_test.statistic, IV2SLS.from_formula(FORMULA, table).fit().sargan.stat
    )
    assert_allclose(jm.iv(FORMULA, table).j_test.statistic, IVGMM.from_formula(FORMULA, table).fit().j_stat.stat)
    assert jm.iv("y ~ [w ~ z1]", table).j_test is None


@pytest.mark.parametrize("options", [{}, {"weights": "weight"}, {"cov": "unadjusted"}, {"cluster": "site"}])
@pytest.mark.parametrize(
    ("absorb", "dummies"),
    [("g", "C(g)"), ("g + h", "C(g) + h"), (["g", "h:k"], "C(g) + h * C(k)"), ("g + h + k + half", "C(g) + h + C(k)")],
)
def test_absorbed_effects_equal_explicit_ones(table, absorb, dummies, options):
    table = table.assign(half=table.g // 20, site=np.arange(len(table)) % 150)
    absorbed, explicit = jm.iv(FORMULA, table, absorb, **options), jm.iv(f"{FORMULA} + {dummies}", table, **options)
    assert list(absorbed.params) == ["x", "w", "v"]
    assert_allclose(numbers(absorbed), numbers(explicit, ["x", "w", "v"]), rtol=1e-9)
    assert_allclose(absorbed.first_stage, explicit.first_stage, rtol=1e-7)
    assert_allclose(absorbed.r_squared, explicit.r_squared)


def test_effects_nested_in_clusters_cost_one_degree_of_freedom(table):
    full, plain = (jm.iv("y ~ x", table, "g", cluster="g", correction=c).cov for c in ("full", "none"))
    assert_allclose(full / plain, 40 / 39 * 599 / 598)


@pytest.mark.parametrize("options", [{}, {"cov": "unadjusted"}, {"cluster": "g"}, {"absorb": "h + k"}])
def test_a_frequency_weight_is_the_row_repeated(table, options):
    weighted = jm.iv(FORMULA, table, weights="copies", weight_kind="frequency", **options)
    repeated = jm.iv(FORMULA, table.loc[table.index.repeat(table.copies)], **options)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-9)
    assert_allclose(weighted.j_test.statistic, repeated.j_test.statistic)
    assert weighted.n_obs == repeated.n_obs


def test_units_do_not_matter(table):
    scaled = jm.iv(FORMULA, table.assign(x=1e6 * table.x, z1=1e-6 * table.z1), "g")
    assert_allclose(numbers(scaled).mul([1e6, 1, 1], axis=0), numbers(jm.iv(FORMULA, table, "g")), rtol=1e-8)


def test_categories_and_interactions_can_be_instrumented(table):
    formula = "log(weight) ~ 1 + C(k) + [w + w:x ~ z1 + z1:x]"
    fit, peer = jm.iv(formula, table), IV2SLS.from_formula(formula, table).fit(debiased=True)
    assert_allclose(numbers(fit), np.c_[peer.params, peer.std_errors], rtol=1e-8)


def test_covariance_can_change_afterwards(table):
    fit = jm.iv(FORMULA, table, "g")
    assert_allclose(fit.with_cov(cluster=table.g).cov, jm.iv(FORMULA, table, "g", cluster="g").cov)
    assert_allclose(fit.with_cov("unadjusted").cov, jm.iv(FORMULA, table, "g", cov="unadjusted").cov)


@pytest.mark.parametrize("column", ["y", "x", "z2", "weight", "g", "h"])
def test_a_missing_value_is_named_or_dropped(table, column):
    options = {"weights": "weight", "cluster": "g", "absorb": "h"}
    broken = table.assign(**{column: table[column].mask(table.index == 17)})
    with pytest.raises(jm.InputError, match=f"'{column}'.* has no value in row 17"):
        jm.iv(FORMULA, broken, **options)
    fit = jm.iv(FORMULA, broken, missing="drop", **options)
    assert_allclose(numbers(fit), numbers(jm.iv(FORMULA, table.drop(17), **options)))
    assert "Dropped 1 rows" in fit.summary() and np.isnan(fit.residuals[17])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + I(2 * x)", {}, "combination of x"),
        ("y ~ I(k < 2) + I(k >= 2)", {}, "combination of Intercept"),
        ("y ~ x + g", {"absorb": "g"}, "g does not vary beyond the absorbed effects"),
        ("y ~ [w + v ~ z1]", {}, "2 endogenous regressors .* only 1 instruments"),
        ("y ~ w + [w ~ z1]", {}, "both exogenous and instrumented"),
        ("y ~ x:[w ~ z1]", {}, "inside the brackets"),
        ("h ~ x", {}, "one column of numbers"),
        ("x + w", {}, "Write the formula"),
        ("y ~ 1", {"absorb": "g"}, "nothing to estimate"),
        ("y ~ x", {"cluster": np.zeros(600)}, "one cluster"),
        ("y ~ x", {"weights": "x"}, "negative or infinite in rows"),
        ("y ~ x", {"weights": "wieght"}, "Did you mean 'weight'"),
        ("y ~ x", {"weights": pd.Series(1.0, np.arange(600) + 1)}, "index is not the table's"),
        ("y ~ x", {"cov": "hc1"}, "Choose from"),
    ],
)
def test_bad_input(table, formula, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.iv(formula, table, **options)


def test_fewer_clusters_than_parameters_warn(table):
    with pytest.warns(jm.JaxmatchWarning, match="only 2 clusters for 4 parameters"):
        jm.iv(FORMULA, table, cluster=table.g % 2)


def test_the_outcome_is_arithmetic(table):
    assert_allclose(numbers(jm.iv("y - x ~ w", table)), numbers(jm.iv("gap ~ w", table.assign(gap=table.y - table.x))))


def test_few_clusters_are_noted(table):
    assert "only 12 clusters" in jm.iv("y ~ x", table, cluster="h").summary()


def test_fits_on_reordered_rows_are_never_paired_by_position(table):
    def both(**options):
        return jm.stack({"a": jm.iv("y ~ x", table, **options), "b": jm.iv("y ~ x", table.sort_values("u"), **options)})

    with pytest.raises(jm.InputError, match="different orders"):
        both()
    cov = both(cluster="g").cov
    assert_allclose(cov.loc["a.x", "b.x"], cov.loc["a.x", "a.x"])


def sparse_table():
    a, b = (np.random.default_rng(seed).integers(levels, size=240) for seed, levels in [(1, 110), (2, 70)])
    return simulated().assign(a=a, b=b)


@pytest.mark.parametrize(("cluster", "error"), [(None, 0.17692797942414035), ("a", 0.17672791004907115)])
def test_dropping_singletons_matches_pyfixest(cluster, error):
    """The figures are from pyfixest 0.60.0."""
    fit = jm.iv("y ~ x + [w ~ z1 + z2]", sparse_table(), "a + b", cluster=cluster, drop_singletons=True)
    assert_allclose(numbers(fit, "w"), [0.5075076147315396, error], rtol=1e-7)
    assert fit.n_obs == 196 and np.isnan(fit.residuals).sum() == 44
    assert "Dropped 44 rows that are singletons" in fit.summary()


def test_singletons_are_counted_in_copies_under_frequency_weights():
    table, options = sparse_table(), {"absorb": "a + b", "cluster": "a", "drop_singletons": True}
    weighted = jm.iv("y ~ x", table, weights="copies", weight_kind="frequency", **options)
    repeated = jm.iv("y ~ x", table.loc[table.index.repeat(table.copies)], **options)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-9)
    assert weighted.n_obs == repeated.n_obs < table.copies.sum()
    sampled, positive = (jm.iv("y ~ x", t, weights="copies", **options) for t in (table, table[table.copies > 0]))
    assert_allclose(numbers(sampled), numbers(positive), rtol=1e-9)
    assert sampled.n_obs == positive.n_obs


def test_singletons_are_removed_until_none_is_left(table):
    chain = table.assign(a=np.arange(600) // 2, b=np.arange(1, 601) // 2)
    with pytest.raises(jm.InputError, match="Every observation is a singleton in a or b"):
        jm.iv("y ~ x", chain, "a + b", drop_singletons=True)
    assert jm.iv("y ~ x", table, drop_singletons=True).n_obs == 600


def test_newey_west_matches_linearmodels_in_every_test(table):
    fit, kernel = jm.iv(FORMULA, table, cov=jm.NeweyWest(4), correction="none"), {"kernel": "bartlett", "bandwidth": 4}
    peer, names = IV2SLS.from_formula(FORMULA, table).fit(cov_type="kernel", **kernel), list(fit.params)
    assert_allclose(fit.cov, peer.cov.loc[names, names], rtol=1e-8)
    assert_allclose(
        3 * fit.first_stage.f_statistic, peer.first_stage.diagnostics.loc[["w", "v"], "f.stat"].astype(float)
    )
    efficient = IVGMM.from_formula(FORMULA, table, weight_type="kernel", **kernel).fit()
    assert_allclose(fit.j_test.statistic, efficient.j_stat.stat)
    shuffled = table.assign(time=np.arange(600)).sort_values("u")
    assert_allclose(
        jm.iv(FORMULA, shuffled, cov=jm.NeweyWest(4, "time"), correction="none").first_stage, fit.first_stage
    )


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_t_distribution_matches_statsmodels(table, cluster):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": table.g}} if cluster else {"cov_type": "HC1"}
    peer = smf.ols("x ~ u + z1 + z2 + C(k)", table).fit(use_t=True, **options)
    fit = jm.iv("x ~ u + z1 + z2", table, "k", cluster=cluster, distribution="t")
    assert_allclose(fit.tidy().p_value, peer.pvalues[["u", "z1", "z2"]])
    stage = jm.iv("y ~ u + [x ~ z1 + z2]", table, "k", cluster=cluster, distribution="t").first_stage
    assert_allclose(stage.p_value["x"], peer.f_test("z1 = 0, z2 = 0").pvalue)


def test_two_way_clusters_on_the_automobile_data_have_a_first_stage():
    cars = pd.read_csv(pytest.importorskip("pyblp").data.BLP_PRODUCTS_LOCATION)
    cars["y"] = np.log(cars.shares) - np.log(1 - cars.groupby("market_ids").shares.transform("sum"))
    formula = f"y ~ hpwt + air + mpd + space + [prices ~ {' + '.join(f'demand_instruments{i}' for i in range(8))}]"
    with pytest.warns(jm.JaxmatchWarning, match="sum of the two one-way variances"):
        fit = jm.iv(formula, cars, cluster=["firm_ids", "market_ids"])
    one_way = [
        jm.iv(formula, cars, cluster=way).first_stage.f_statistic["prices"] for way in ("firm_ids", "market_ids")
    ]
    assert 0 < fit.first_stage.f_statistic["prices"] < min(one_way)
    assert fit.j_test.df == 7 and "nan" not in str(fit.summary()) and "variance of the first stage" in fit.summary()


@pytest.mark.parametrize("options", [{"cluster": np.arange(600) % 3}, {"weights": 1.0 * (np.arange(600) < 4)}])
def test_an_f_that_cannot_be_computed_gives_no_verdict(table, options):
    fit = jm.iv("y ~ [w ~ z1 + z2 + z3]", table, **options)
    assert np.isnan(fit.first_stage.f_statistic["w"]) and "weak" not in fit.summary()


def test_a_polynomial_of_degree_ten_keeps_its_digits():
    """The design is like NIST's Filip. The same regression on orthogonal polynomials is well conditioned."""
    x = np.linspace(-9, -3, 10_000)
    table = pd.DataFrame({f"x{i}": x**i for i in range(1, 11)}).assign(y=np.sin(2 * x) + np.cos(997 * x) / 100)
    fit = jm.iv("y ~ " + " + ".join(table.columns[:10]), table)
    assert_allclose(
        fit.params["x10"],
        np.polynomial.Legendre.fit(x, table.y, 10).convert(kind=np.polynomial.Polynomial).coef[10],
        rtol=1e-6,
    )


def test_a_regressor_that_weakly_linked_effects_absorb_is_refused():
    rng, worker = np.random.default_rng(0), np.arange(20_000) // 10
    firm = np.where(rng.random(len(worker)) < 0.03, rng.integers(200, size=len(worker)), worker // 10)
    table = pd.DataFrame({"worker": worker, "firm": firm, "x": np.sin(worker) + np.cos(firm), "y": np.sin(firm**2)})
    with pytest.raises(jm.InputError, match="x does not vary beyond the absorbed effects"):
        jm.iv("y ~ x", table, "worker + firm", rng.lognormal(0, 4, len(table)))


def test_tests_from_before_a_change_of_covariance_are_labelled(table):
    fit = jm.iv("y ~ [w ~ z1 + z2]", table)
    clustered = fit.with_cov(cluster=np.arange(600) % 30)
    assert "covariance that was fitted, robust" in clustered.summary()
    assert "Covariance of F and J" in jm.compare([fit, clustered]).to_text()
    assert clustered.with_cov("robust").summary() == fit.summary() and "F and J" not in jm.compare([fit]).to_text()
