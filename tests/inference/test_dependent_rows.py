"""Few clusters, two-way clusters and time series."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IVGMM, IVGMMCUE
from numpy.testing import assert_allclose

import jaxmatch as jm


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 8, 25)).cumsum(axis=2).reshape(2, -1) / 3 + rng.normal(size=(2, 200))
    table = pd.DataFrame({"x": x, "y": 0.2 * x + e, "firm": np.repeat(range(8), 25), "t": np.tile(range(25), 8)})
    return table.assign(w=rng.uniform(1, 2, 200))


def both(params):
    return [params["Intercept"], params["x"]]


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster", "two-way"])
def test_t_and_f_match_statsmodels(panel, kind):
    groups = {"cluster": panel["firm"], "two-way": panel[["t", "firm"]]}.get(kind)
    options = {} if groups is None else {"cov_kwds": {"groups": groups.to_numpy()}}
    theirs = smf.ols("y ~ x", panel).fit(cov_type=kind if groups is None else "cluster", use_t=True, **options)
    fit = jm.iv("y ~ x", panel).with_cov(
        "unadjusted" if kind == "nonrobust" else None, cluster=groups, distribution="t"
    )
    assert_allclose(fit.tidy()[["ci_low", "ci_high"]], theirs.conf_int())
    assert_allclose(fit.tidy()["p_value"], theirs.pvalues)
    test, f = fit.wald(both), theirs.f_test(np.eye(2))
    assert_allclose([test.statistic, test.p_value, test.df, test.df_denominator], [f.fvalue, f.pvalue, 2, f.df_denom])


def test_the_distribution_is_inherited_and_can_be_undone(panel, tmp_path):
    normal = jm.iv("y ~ x", panel, cluster="firm")
    fit = normal.with_cov(distribution="t")
    assert 'distribution="t"' in " ".join(normal.summary().split()) and "too narrow" not in fit.summary()
    assert "Distribution: t(7)" in fit.summary() and isinstance(normal.wald(both), jm.ChiSquaredTest)
    for other in (fit.derive(both), fit.reparameterize(both), jm.stack({"a": fit, "b": normal})):
        assert_allclose(other.tidy()[:2], fit.tidy())
    assert fit.with_cov(cluster=panel["t"]).wald(both).df_denominator == 24
    assert fit.with_cov("robust").wald(both).df_denominator == 198
    assert fit.with_cov(distribution="normal").summary() == normal.summary()
    normal.save(tmp_path / "fit", scores=False)
    assert_allclose(jm.load(tmp_path / "fit").with_cov(distribution="t").tidy(), fit.tidy())
    with pytest.raises(jm.InputError, match="distribution"):
        normal.with_cov(distribution="student")


@pytest.mark.parametrize("kind", ["HAC", "hac-panel", "hac-groupsum"])
def test_newey_west_matches_statsmodels(panel, kind):
    given = {"hac-panel": {"groups": panel["firm"].to_numpy()}, "hac-groupsum": {"time": panel["t"].to_numpy()}}
    options = {"maxlags": 3, "use_correction": False} | given.get(kind, {})
    theirs = smf.wls("y ~ x", panel, weights=panel["w"]).fit(cov_type=kind, cov_kwds=options)
    cov = {"hac-panel": jm.NeweyWest(3, unit=panel["firm"]), "hac-groupsum": jm.NeweyWest(3, panel["t"])}
    fit = jm.iv("y ~ x", panel, weights="w", correction="none").with_cov(cov.get(kind, jm.NeweyWest(3)))
    assert_allclose(fit.cov, theirs.cov_params())
    assert "Newey-West (3 lags" in fit.summary()
    assert_allclose(fit.with_cov(correction="full").cov, fit.cov * 200 / 198)
    assert_allclose(fit.with_cov("robust").cov, smf.wls("y ~ x", panel, weights=panel["w"]).fit().cov_HC0)


def squares(mean, data):
    return -((data["y"] - mean) ** 2) / 2


def by_definition(scores, time, unit, lags):
    kernel = np.maximum(1 - abs(time[:, None] - time) / (lags + 1), 0) * (unit[:, None] == unit)
    return np.sqrt(scores @ kernel @ scores) / len(scores)


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize("unit", ["firm", None])
def test_gaps_dropped_rows_and_any_order(panel, time, unit):
    table = panel.sample(150, random_state=0)
    table.loc[table.index[::7], "y"] = np.nan
    fit = jm.mle(squares, 0.0, table, cov=jm.NeweyWest(4, time, unit), missing="drop")
    units = table["firm"] * (unit is not None)
    kept = table.assign(unit=units, time=table["t"] if time else units.groupby(units).cumcount()).dropna()
    expected = by_definition(*(x.to_numpy() for x in (kept["y"] - kept["y"].mean(), kept["time"], kept["unit"])), 4)
    assert_allclose(fit.std_errors, expected)


@pytest.mark.parametrize(
    "calendar",
    [
        *(pd.date_range("2001-01-01", periods=25, freq=step) for step in ("YS", "QE", "ME", "W", "B", "D", "15min")),
        pd.date_range("2001-03-20", periods=25, tz="Europe/Paris"),
        pd.date_range("2001-01-01", periods=25).date,
        pd.period_range("2001", periods=25, freq="Q"),
        np.arange(1990.0, 2015),
    ],
)
def test_dates_count_in_their_own_step(panel, calendar):
    table = panel[~panel["t"].isin([3, 9, 10])]
    dated = table.assign(date=calendar[table["t"].to_numpy()])
    fit = jm.iv("y ~ x", table)
    expected = fit.with_cov(jm.NeweyWest(2, table["t"], table["firm"])).cov
    assert_allclose(fit.with_cov(jm.NeweyWest(2, dated["date"][::-1], table["firm"])).cov, expected)
    assert_allclose(
        jm.iv("y ~ x", dated.set_index(["firm", "date"])).with_cov(jm.NeweyWest(2, "date", "firm")).cov, expected
    )


@pytest.mark.parametrize("steps", [2, "continuous"])
def test_newey_west_enters_the_weights_and_j_as_in_linearmodels(models, data, start, steps):
    arrays = data["outcome"], data["W"][:, :2], data["W"][:, 2:], data["Z"][:, 2:]
    kernel = {"kernel": "bartlett", "bandwidth": 5}
    first = np.linalg.inv(data["Z"].T @ data["Z"])
    fit = jm.gmm(models.linear, start, data, steps, cov=jm.NeweyWest(5), weight_matrix=first)
    if steps == 2:
        theirs = IVGMM(*arrays, weight_type="kernel", **kernel).fit(cov_type="kernel", **kernel)
        assert_allclose(fit.params["beta"], theirs.params)
        assert_allclose(fit.cov, theirs.cov, rtol=1e-6)
        assert_allclose(fit.weight_matrix, theirs.weight_matrix, rtol=1e-6)
    else:
        theirs = IVGMMCUE(*arrays, weight_type="kernel", center=False, **kernel).fit(cov_type="kernel", **kernel)
        assert_allclose(fit.params["beta"], theirs.params, atol=1e-4)
    assert_allclose(fit.j_test.statistic, theirs.j_stat.stat, rtol=1e-5)


def test_a_chain_has_the_errors_of_its_stacked_moments(panel):
    cov = jm.NeweyWest(3, "t", "firm")

    def spread(variance, data, mean):
        return ((data["y"] - mean + data["x"]) ** 2 - variance)[:, None]

    def stacked(p, data):
        return (data["y"] - p[0])[:, None] * np.array([[1, 0]]) + spread(p[1], data, p[0]) * np.array([[0, 1]])

    expected = jm.gmm(stacked, np.zeros(2), panel, cov=cov).std_errors[1]
    plain, serial = jm.mle(squares, 0.0, panel), jm.mle(squares, 0.0, panel, cov=cov)
    later = jm.gmm(spread, 1.0, panel, inputs=serial)
    for fit in (later, jm.gmm(spread, 1.0, panel, inputs=plain, cov=cov)):
        assert_allclose(fit.std_errors, expected)
        assert "Newey-West (3 lags within units), across 2 fits" in fit.summary()
    assert_allclose(later.with_cov("robust").cov, jm.gmm(spread, 1.0, panel, inputs=plain).cov)
    with pytest.raises(jm.InputError, match="one is clustered and one uses jm.NeweyWest"):
        jm.gmm(spread, 1.0, panel, inputs=serial, cluster="firm")
    with pytest.raises(jm.InputError, match="different times or units"):
        jm.stack({"a": serial, "b": plain.with_cov(jm.NeweyWest(3))})
    with pytest.raises(jm.InputError, match="NeweyWest"):
        jm.lr_test(plain, serial)
    with pytest.raises(jm.InputError, match="NeweyWest"):
        jm.profile(squares, serial, panel, "value")


def test_a_models_bootstrap_draws_a_panels_units_whole(panel):
    fit = jm.iv("y ~ x", panel).with_cov(jm.NeweyWest(2, unit=panel["firm"]))
    assert_allclose(jm.inference.Resampling.of_rows(fit).units, panel["firm"])


def test_bad_times_are_refused_or_warned_of(panel):
    fit, t = jm.iv("y ~ x", panel), panel["t"]
    refused = {"whole numbers": t / 4, "no value in row": t.where(t > 0), "one period": 0 * t, "no table": "t"}
    for message, time in refused.items():
        with pytest.raises(jm.InputError, match=message):
            fit.with_cov(jm.NeweyWest(2, time))
    with pytest.raises(jm.InputError, match="cannot be combined"):
        fit.with_cov(jm.NeweyWest(2), cluster=panel["firm"])
    with pytest.raises(jm.InputError, match="lags"):
        jm.NeweyWest(-1)
    with pytest.warns(jm.JaxmatchWarning, match="lags have no effect"):
        fit.with_cov(jm.NeweyWest(2, 5 * t))
    with pytest.warns(jm.JaxmatchWarning, match="span the whole sample"):
        fit.with_cov(jm.NeweyWest(24, t))


def test_an_indefinite_two_way_covariance_loses_its_negative_eigenvalues(panel):
    formula = "y ~ x + C(firm)"  # the dummies' scores cancel within firms, which makes the difference negative
    groups = panel[["firm", "t"]].to_numpy()
    theirs = smf.ols(formula, panel).fit(cov_type="cluster", cov_kwds={"groups": groups}).cov_params()
    scale = np.sqrt(np.abs(np.outer(np.diag(theirs), np.diag(theirs))))
    values, vectors = np.linalg.eigh(theirs / scale)
    with pytest.warns(jm.JaxmatchWarning) as caught:
        fit = jm.iv(formula, panel, cluster=["firm", "t"])
    assert any("negative eigenvalues" in str(warning.message) for warning in caught)
    assert_allclose(fit.cov.loc[theirs.index, theirs.columns], vectors * values.clip(0) @ vectors.T * scale)
    assert_allclose(fit.derive(lambda p: p["x"]).std_errors, fit.std_errors["x"])


@pytest.mark.filterwarnings("ignore::jaxmatch.JaxmatchWarning")
def test_the_repair_of_a_cubic_in_years_does_not_depend_on_their_origin(panel):
    def error_of_change(origin):
        fit = jm.iv("y ~ s + I(s**2) + I(s**3) + C(firm)", panel.assign(s=panel["t"] + origin), cluster=["firm", "t"])
        powers = zip(["s", "I(s ** 2)", "I(s ** 3)"], (1, 2, 3), strict=True)
        changes = {name: (origin + 20.0) ** k - (origin + 5.0) ** k for name, k in powers}
        return fit.derive(lambda p: sum(p[name] * change for name, change in changes.items())).std_errors

    assert_allclose(error_of_change(2000), error_of_change(1000), rtol=1e-5)


def test_a_bootstrap_that_breaks_up_a_series_or_its_units_warns(panel):
    def fit(weights, **options):
        return jm.iv("y ~ x", panel, weights=weights, weight_kind="frequency").with_cov(jm.NeweyWest(2, **options))

    with pytest.warns(jm.JaxmatchWarning, match="correlation over time"):
        jm.bootstrap(fit, len(panel), replicates=3)
    with pytest.warns(jm.JaxmatchWarning, match="not resampled whole"):
        jm.bootstrap(lambda weights: fit(weights, time=panel["t"], unit=panel["firm"]), len(panel), replicates=3)


def test_nested_clusters_are_the_coarser_ones(panel):
    fit = jm.iv("y ~ x", panel, cluster=[panel["firm"], panel["firm"] // 2])
    assert_allclose(fit.cov, jm.iv("y ~ x", panel, cluster=panel["firm"] // 2).cov)


@pytest.mark.parametrize("steps", [1, 2])
def test_two_way_j_keeps_its_moments_however_they_are_combined(models, data, start, steps):
    ways, found = [np.arange(500) % 4, np.arange(500) // 125], []
    for mix in (np.eye(5), np.random.default_rng(0).normal(size=(5, 5))):
        Z = data["Z"] @ mix
        with pytest.warns(jm.JaxmatchWarning, match="two-way clustered variance"):
            fit = jm.gmm(models.linear, start, data | {"Z": Z}, steps, ways, weight_matrix=np.linalg.inv(Z.T @ Z))
        assert fit.j_test.df == 2 and "variance of the moments is not positive definite" in fit.summary()
        found.append([fit.j_test.statistic, *fit.params["beta"], *fit.std_errors["beta"]])
    assert_allclose(*found, rtol=1e-6)
    if steps == 2:  # the errors use the variance that the weights did
        assert_allclose(fit.cov, sum(fit.with_cov(cluster=way).cov for way in ways))


def test_a_later_step_keeps_the_t_distribution_of_its_input(panel):
    first = jm.iv("y ~ 1", panel, cluster="firm", distribution="t")
    second = jm.gmm(lambda mean, _, target: jnp.array([[target["Intercept"] - mean]]), 0.0, None, inputs=first)
    assert_allclose(second.tidy(), first.tidy(), rtol=1e-6)


@pytest.mark.parametrize(("base", "per_year"), [(10, 4), (100, 12)])
def test_periods_written_as_a_year_and_its_part_are_reported(panel, base, per_year):
    codes = base * (1990 + panel["t"] // per_year) + panel["t"] % per_year + 1
    with pytest.warns(jm.JaxmatchWarning, match="look like a year"):
        jm.iv("y ~ x", panel, cov=jm.NeweyWest(2, codes, "firm"))
