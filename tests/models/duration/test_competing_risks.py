import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxmatch as jm
from jaxmatch.models import duration
from jaxmatch.models.duration.kernels.hazards import integrated_hazard

FORMULA = duration.SIMULATED_FORMULA


@pytest.fixture(scope="module")
def patients(public_data):
    table = public_data("mgus2.csv")
    event = np.where(table["pstat"], 1, 2 * table["death"])
    return table.assign(time=table["ptime"].where(table["pstat"] == 1, table["futime"]), event=event)


@pytest.fixture(scope="module")
def weibull(patients):
    model = duration.CompetingRisks(patients, "age + sex + mspike", hazard="weibull", missing="drop")
    return model, model.fit()


@pytest.fixture(scope="module")
def spells():
    return duration.simulate(0)


def laws(params, log_k):
    """Each risk's time as one of SciPy's distributions."""
    for index, shape, gamma in zip(log_k.T, params["shape"], params["gamma"], strict=True):
        if gamma == 0:
            yield stats.weibull_min(shape, scale=np.exp(-index / shape))
        else:
            yield stats.burr12(shape, gamma**-2, scale=(gamma**2 * np.exp(index)) ** (-1 / shape))


def by_scipy(params, table, frailty=0.0):
    log_k = jm.design(FORMULA, table).matrix @ params["beta"] + frailty
    parts = [(law.logpdf(table["time"]), law.logsf(table["time"])) for law in laws(params, log_k)]
    return sum(np.where(table["event"] == cause + 1, *part) for cause, part in enumerate(parts))


def test_the_weibull_fit_matches_lifelines(patients, weibull):
    model, fit = weibull
    assert fit.converged and fit.diagnostics.dropped == {"rows with missing values": len(patients) - 1373}
    assert_allclose(-fit.objective, -905.083918 - 4951.297758, atol=2e-6)
    assert_allclose(fit.params["shape"], [1.207237, 0.988188], atol=2e-5)
    alone = patients.assign(event=patients["event"] == 1)
    first = duration.CompetingRisks(alone, "age + sex + mspike", hazard="weibull", missing="drop").fit()
    assert_allclose(-first.objective, -905.083918, atol=1e-6)
    assert list(model.causes) == [1, 2] and "shape[2]" in fit.tidy().index


def test_exponential_hazards_are_a_poisson_regression(patients):
    sm = pytest.importorskip("statsmodels.api")
    table = patients.dropna(subset="mspike")
    fit = duration.CompetingRisks(table, "age + sex + mspike", hazard="exponential").fit().tidy()
    design = jm.design("age + sex + mspike", table).matrix
    for cause in (1, 2):
        peer = sm.GLM(table["event"] == cause, design, sm.families.Poisson(), exposure=table["time"]).fit(tol=1e-13)
        assert_allclose(fit[["estimate", "std_error"]].iloc[cause - 1 :: 2].T, [peer.params, peer.bse], rtol=1e-6)


@pytest.mark.parametrize(
    ("hazard", "held"),
    [
        ("burr", {}),
        ("weibull", {"gamma": [0, 0]}),
        ("loglogistic", {"gamma": [1, 1]}),
        ("exponential", {"gamma": [0, 0], "shape": [1, 1]}),
    ],
)
def test_each_family_is_scipys_distribution(spells, hazard, held):
    table, truth = spells
    model = duration.CompetingRisks(table, FORMULA, hazard=hazard)
    assert_allclose(model.loglik(truth, model.data), by_scipy(truth | held, table), rtol=1e-10, atol=1e-12)


def test_frailties_are_integrated_as_on_a_fine_grid(spells):
    table, truth = spells[0].head(60), spells[1] | {"frailty_root": np.array([[1.2, 0], [-0.5, 0.8]])}
    model = duration.CompetingRisks(table, FORMULA, frailty=True)
    grid = np.stack(np.meshgrid(*[np.arange(-7, 7.1, 0.35)] * 2), axis=-1).reshape(-1, 2)
    logs = by_scipy(truth, table.loc[table.index.repeat(len(grid))], np.tile(grid @ truth["frailty_root"].T, (60, 1)))
    expected = np.log(np.exp(logs).reshape(60, -1) @ stats.norm.pdf(grid).prod(axis=1) * 0.35**2)
    assert_allclose(model.loglik(truth, model.data), expected, atol=1e-5)


@pytest.mark.parametrize("gamma", [0.0, 1e-200, 1e-9, 1e-3, 0.0258, 0.0259, 0.3])
def test_two_derivatives_hold_as_gamma_vanishes(gamma):
    def exact(integrand):
        return integrate.quad(integrand, 0, 3, epsabs=0, epsrel=1e-13)[0]

    def ours(gamma):
        return integrated_hazard(jnp.array(3.0), gamma)

    assert_allclose(ours(gamma), exact(lambda u: 1 / (1 + gamma**2 * u)), rtol=1e-12)
    assert_allclose(jax.grad(ours)(gamma), -2 * gamma * exact(lambda u: u / (1 + gamma**2 * u) ** 2), rtol=1e-9)
    bend = exact(lambda u: (6 * gamma**2 * u**2 - 2 * u) / (1 + gamma**2 * u) ** 3)
    assert_allclose(jax.hessian(ours)(gamma), bend, rtol=1e-8)


@pytest.mark.slow
def test_a_burr_fit_recovers_the_truth_with_positive_gammas():
    table, truth = duration.simulate(0, rows=20_000, params={"frailty_root": np.zeros((2, 2)), "gamma": [0.95, 0.6]})
    model = duration.CompetingRisks(table, FORMULA)
    fit = model.fit({"gamma": [-0.5, 0.5]})
    assert fit.converged and np.all(fit.params["gamma"] > 0)
    assert 0 < 2 * (-fit.objective - model.loglik(truth, model.data).sum()) < stats.chi2.ppf(0.99, 12)
    assert_allclose(
        fit.derive(lambda p: p["gamma"].sum()).tidy(), model.fit().derive(lambda p: p["gamma"].sum()).tidy(), rtol=1e-4
    )


def test_a_gamma_of_zero_is_remarked(patients, weibull):
    fit = duration.CompetingRisks(patients, "age + sex + mspike", missing="drop").fit()
    assert fit.converged and fit.objective <= weibull[1].objective
    assert abs(fit.params["gamma"][1]) < 1e-4 and "At or near zero" in str(fit.summary())


@pytest.mark.slow
@pytest.mark.optimised
def test_a_frailty_fit_recovers_the_truth():
    root = np.array([[1.0, 0], [0.6, 0.7]])
    table, truth = duration.simulate(0, rows=4000, params={"frailty_root": root, "gamma": [0, 0]})
    model = duration.CompetingRisks(table, FORMULA, hazard="weibull", frailty=True)
    fit = model.fit()
    assert fit.converged and 0 < 2 * (-fit.objective - model.loglik(truth, model.data).sum()) < stats.chi2.ppf(0.99, 13)
    found = fit.derive(model.covariances).tidy()
    assert np.all(np.abs(found["estimate"] - (root @ root.T).ravel()) < 3 * found["std_error"])


@pytest.mark.parametrize("shape", [[1.091, 0.9665], [0.4, 3.0]])
def test_incidence_is_the_integral_of_the_density(spells, shape):
    table, truth = (
        spells[0].head(20),
        {name: spells[1][name] for name in ("beta", "gamma")} | {"shape": np.array(shape)},
    )
    model, times = duration.CompetingRisks(table, FORMULA), [900, 0, 2.5, 40]
    first, second = laws(truth, jm.design(FORMULA, table).matrix[3] @ truth["beta"])

    def ended(own, other, time):
        return integrate.quad(lambda u: 4 * u**3 * own.pdf(u**4) * other.sf(u**4), 0, time**0.25)[0]

    expected = [[ended(first, second, time), ended(second, first, time)] for time in times]
    assert_allclose(model.incidence(truth, times)[3], expected, atol=1e-7)
    assert_allclose(model.survival(truth, times, table.iloc[[3]])[0], first.sf(times) * second.sf(times), atol=1e-12)


def test_predictions_with_frailty_match_simulated_shares():
    table, truth = duration.simulate(1, rows=400_000)
    model, times = duration.CompetingRisks(table.head(100), FORMULA, frailty=True), [10, 100, 1000]
    cells = pd.MultiIndex.from_product(
        [18 * (np.arange(6) + 0.5) / 6, stats.expon(scale=20).ppf((np.arange(30) + 0.5) / 30), [0, 1]],
        names=["age", "distance", "agency"],
    )
    seen = duration.aalen_johansen(table).reindex(times, method="ffill")
    assert_allclose(model.incidence(truth, times, cells.to_frame(index=False)).mean(axis=0), seen[[1, 2]], atol=0.003)


def test_aalen_johansen_matches_statsmodels(patients):
    survfunc = pytest.importorskip("statsmodels.duration.survfunc")
    with np.errstate(all="ignore"):
        peer = survfunc.CumIncidenceRight(patients["time"], patients["event"])
    ours = duration.aalen_johansen(patients)
    assert_allclose(ours.loc[peer.times, [1, 2]].T, peer.cinc, atol=1e-12)
    assert_allclose(ours.sum(axis=1), 1, atol=1e-12)


@pytest.mark.slow
def test_intervals_on_predictions_and_their_plot(patients, weibull, close_figures):
    model, fit = weibull
    table = model.predict(fit, [0, 60, 240])
    assert_allclose(table["estimate"].groupby("time").sum(), 1)
    assert ((table["ci_low"] >= 0) & (table["ci_low"] <= table["estimate"] + 1e-12) & (table["ci_high"] <= 1)).all()
    assert_allclose(table.loc[(2, 60), "estimate"], model.incidence(fit.params, [60])[:, 0, 1].mean())
    women = model.predict(fit, [60], patients.query("sex == 'F'").dropna(subset="mspike"))
    assert women.loc[(2, 60), "estimate"] < table.loc[(2, 60), "estimate"]
    assert [len(axes.lines) for axes in duration.plot_incidence(model, fit, by="sex").axes] == [4, 4, 4]


def test_constant_hazards_give_known_intervals_and_curves_for_each_group(close_figures):
    table = pd.DataFrame({"time": [1.0, 4.0, 0.5, 2.0], "event": [1, 0, 1, 1], "x": [0, 0, 1, 1], "n": [2, 2, 4, 1]})
    model = duration.CompetingRisks(table, "x", hazard="exponential")
    fit, rates = model.fit(weights="n"), np.array([2 / 10, 5 / 4])
    lasting = np.exp(-rates[0])
    reach = stats.norm.ppf(0.9) * rates[0] / np.sqrt(2) / (1 - lasting)  # in log odds, from two events
    found = model.predict(fit, [1], table[:1], level=0.8).loc[("survival", 1), "ci_high"]
    assert_allclose(found, special.expit(special.logit(lasting) + reach), rtol=1e-5)
    fitted = duration.plot_incidence(model, fit, by="x").axes[0].lines[::2]
    for line, rate in zip(fitted, rates, strict=True):
        assert_allclose(line.get_ydata(), np.exp(-rate * line.get_xdata()), rtol=1e-5)
    assert_allclose(duration.aalen_johansen(table, weights="n")["survival"], np.array([5, 3, 2, 2]) / 9)


def test_weights_count_as_copies_and_labels_are_free(spells):
    table = spells[0].head(300).assign(copies=np.arange(300) % 3)
    named = table.loc[table.index.repeat(table["copies"])].replace({"event": {0: "open", 1: "a", 2: "b"}})
    model = duration.CompetingRisks(table, FORMULA, hazard="weibull")
    other = duration.CompetingRisks(named, FORMULA, hazard="weibull", censored="open")
    fit, copied = model.fit(weights="copies", weight_kind="frequency"), other.fit()
    assert_allclose(fit.tidy(), copied.tidy(), rtol=1e-5, atol=1e-9)
    assert_allclose(model.predict(fit, [50]), other.predict(copied, [50]), rtol=1e-6)
    held = other.fit(fixed={"shape[a]": 1.0})
    assert held.params["shape"][0] == 1 and jm.lr_test(held, copied).df == 1


def test_newey_west_without_lags_clusters_by_period(spells):
    table = spells[0].head(300).assign(month=np.arange(300) % 30)
    model = duration.CompetingRisks(table, FORMULA, hazard="weibull")
    assert_allclose(model.fit(cov=jm.NeweyWest(0, "month")).cov, model.fit(cluster="month", correction="none").cov)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(time=t["time"].mask(t.index == 7, 0)), {}, "not positive in row 7"),
        (lambda t: t.assign(time=t["time"].mask(t.index == 7, np.inf)), {}, "row 7"),
        (lambda t: t.assign(age=t["age"].mask(t.index == 7)), {}, "row 7"),
        (lambda t: t.assign(event=0), {}, "0 causes"),
        (lambda t: t.assign(event=t["time"]), {}, "which of a few risks"),
        (lambda t: t.assign(event=t["event"].map({0: "open", 1: "a", 2: "b"})), {}, "censored="),
        (lambda t: t, {"hazard": "gompertz"}, "weibull"),
        (lambda t: t, {"time": "days"}, "days"),
        (lambda t: t.assign(event=t.index % 9), {"frailty": True}, "too many"),
    ],
)
def test_bad_tables_are_refused(spells, change, options, message):
    with pytest.raises(jm.InputError, match=message):
        duration.CompetingRisks(change(spells[0]), FORMULA, **options)


def test_bad_options_are_refused(spells):
    model = duration.CompetingRisks(spells[0], FORMULA, hazard="weibull")
    with pytest.raises(jm.InputError, match="no parameter 'gamma'"):
        model.fit(fixed={"gamma": 0})
    with pytest.raises(jm.InputError, match="shape"):
        model.fit({"beta": np.zeros(3)})
    with pytest.raises(jm.InputError, match="times"):
        model.survival({name: spells[1][name] for name in ("beta", "shape")}, [-1])


def test_clock_times_odd_codes_and_another_familys_fit_are_refused(spells):
    table = spells[0]
    with pytest.raises(jm.InputError, match="spans of time"):
        duration.CompetingRisks(table.assign(time=table["time"].astype(int).astype("timedelta64[s]")))
    for given, options in [(table.replace({"event": {0: 9}}), {}), (table, {"censored": "0"})]:
        with pytest.raises(jm.InputError, match="would be causes"):
            duration.CompetingRisks(given, **options)
    fit = duration.CompetingRisks(table, hazard="weibull").fit()
    with pytest.raises(jm.InputError, match="The fit is of Weibull"):
        duration.CompetingRisks(table, hazard="loglogistic").predict(fit, [1])
