"""Late entry, ends within intervals, covariates that change, piecewise hazards and shared frailties."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxmatch as jm
from jaxmatch.models import duration
from jaxmatch.models.duration import CompetingRisks
from tests.models.duration.peer_spells import episodes, patients

CLOSE = {"rtol": 1e-6, "atol": 1e-9}
BURR = {"beta": np.array([[-0.3, -1.0], [0.5, -0.4]]), "shape": np.array([0.6, 1.8]), "gamma": np.array([0.0, 0.8])}
PIECES = {"beta": BURR["beta"], "baseline": np.array([[0.5, -0.2], [-0.3, 0.9]])}


def hazards(params, x, time, frailty=0.0):
    """Each risk's hazard and its integral, from the definitions. The pieces break at 1 and 2.5."""
    k = np.exp(params["beta"][0] + x * params["beta"][1] + frailty)
    if "baseline" in params:
        levels = np.exp(np.vstack([np.zeros(2), params["baseline"]]))
        return k * levels[int(time > 1) + int(time > 2.5)], k * (np.diff(np.minimum([0, 1, 2.5, time], time)) @ levels)
    shape, square = params["shape"], np.maximum(params["gamma"] ** 2, 1e-30)
    level = k * time**shape
    return level * shape / max(time, 1e-300) / (1 + square * level), np.log1p(square * level) / square


@pytest.mark.parametrize(("params", "options"), [(BURR, {}), (PIECES, {"hazard": "piecewise", "breaks": [1, 2.5]})])
def test_each_kind_of_row_has_the_likelihood_that_integration_gives(params, options):
    rows = [(0, 0, 1, 1), (0, 0, 40, 2), (0.5, 0.7, 3, 1), (1, 2, 2.001, 2), (0.2, 0.2, 9, 2), (0, 1e-4, 20, 1)]
    rows += [(0.3, 2.6, 2.6, 1), (0, 1, 1, 2), (0.4, 3, np.nan, 0), (0, 0, np.inf, 0), (2, 30, 31, 1)]
    table = pd.DataFrame(rows, columns=["entry", "low", "high", "event"]).assign(x=np.linspace(-1, 1, len(rows)))

    def likelihood(row):
        def lasting(time):
            return np.exp((hazards(params, row.x, row.entry)[1] - hazards(params, row.x, time)[1]).sum())

        def density(time):
            return hazards(params, row.x, time)[0][row.event - 1] * lasting(time)

        if not row.event or row.low == row.high:
            return density(row.low) if row.event else lasting(row.low)
        limits = np.sqrt([row.low, row.high])
        found = integrate.quad(lambda u: 2 * u * density(u**2), *limits, points=[1, 2.5**0.5], epsabs=0, epsrel=1e-10)
        return found[0]

    model = CompetingRisks(table, "x", ("low", "high"), entry="entry", **options)
    assert_allclose(model.loglik(params, model.data), np.log(list(map(likelihood, table.itertuples()))), atol=1e-7)
    gradient = jax.grad(lambda p: model.loglik(p, model.data).sum())(params)
    moved = (model.loglik({k: x + h for k, x in params.items()}, model.data).sum() for h in (1e-6, -1e-6))
    assert_allclose(sum(x.sum() for x in gradient.values()), np.subtract(*moved) / 2e-6, rtol=1e-6)


def test_a_groups_frailties_are_conditional_on_all_its_spells_lasting_until_entry():
    rows = [
        ("a", 1, 0.5, 1.0, 0, 0.2),
        ("b", 3, 1.5, 4.0, 0, -1.0),
        ("a", 1, 1.0, 2.0, 1, 0.9),
        ("a", 2, 0, 0.7, 2, 0.0),
    ]
    table = pd.DataFrame(rows, columns=["family", "id", "entry", "time", "event", "x"])
    root = np.array([[0.9, 0.0], [-0.4, 0.6]])
    axis = np.linspace(-7, 7, 141)
    normals = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    def at(x, time):
        return hazards(BURR, x, time, normals @ root.T)

    def mean(log_values):
        return np.log(stats.norm.pdf(normals).prod(axis=1) @ np.exp(log_values) / 100)

    first = -(at(0.2, 1)[1] + at(0.9, 2)[1] - at(0.9, 1)[1] + at(0, 0.7)[1]).sum(axis=1)
    first += np.log(at(0.9, 2)[0][:, 0] * at(0, 0.7)[0][:, 1])
    expected = [mean(first) - mean(-at(0.2, 0.5)[1].sum(1)), mean(-at(-1, 4)[1].sum(1)) - mean(-at(-1, 1.5)[1].sum(1))]
    model = CompetingRisks(table, "x", entry="entry", spell="id", group="family", nodes=25)
    assert_allclose(model.loglik(BURR | {"frailty_root": root}, model.data), expected, atol=1e-7)


def test_groups_of_very_different_sizes_keep_their_order():
    table = duration.simulate(0, rows=400)[0].assign(event=lambda t: 1 * (t["event"] > 0))
    table["family"] = np.where(table.index % 2, -1, table.index)
    params = {"beta": np.array([[-6.0]]), "frailty_root": np.array([[0.7]])}

    def by_group(part):
        model = CompetingRisks(part, hazard="exponential", group="family")
        return model.loglik(params, model.data), len(getattr(model.data, "blocks", ()))

    found, blocks = by_group(table)
    assert blocks == 2
    assert_allclose(found, np.insert(by_group(table[::2])[0], 1, by_group(table[1::2])[0]), rtol=1e-10)


def in_accelerated_time(fit):
    """The coefficients and log shape of lifelines and R, with their errors."""
    found = fit.derive(lambda p: jnp.append(-p["beta"][:, 0] / p["shape"][0], jnp.log(p["shape"]))).tidy()
    return np.r_[fit.loglik, found["estimate"], found["std_error"]]


# These figures are printed by benchmarks/duration_peers.py.
ENTRY = [-914.2430596, 2.020787683, -0.06576243562, 1.67826102, 0.01518616465, 0.01224136007, 0.04890150439]
CHANGING = [
    -5467.465056,
    8.911736588,
    -0.05540584443,
    -1.645534982,
    -0.01124228423,
    0.2460414352,
    0.003284855345,
    0.1264425119,
    0.0287814086,
]
INTERVALS = [
    -3132.459025,
    6.303667599,
    -0.05270352789,
    -0.3149980451,
    0.06923513585,
    0.2311162652,
    0.00302427184,
    0.06112775887,
    0.03009292621,
]


def test_late_entry_agrees_with_lifelines(public_data):
    table = patients(public_data("mgus2.csv"))
    fit = CompetingRisks(table, "male", "exit", "death", "weibull", entry="enter").fit()
    assert_allclose(in_accelerated_time(fit), ENTRY, **CLOSE)


def test_intervals_agree_with_survreg(public_data):
    table = patients(public_data("mgus2.csv"))
    fit = CompetingRisks(table, "age + male", ("low", "high"), None, "weibull").fit()
    assert_allclose(in_accelerated_time(fit), INTERVALS, **CLOSE)


def test_changing_covariates_agree_with_lifelines(public_data):
    table = episodes(public_data("mgus2.csv"))
    for columns in ({"entry": "start"}, {"spell": "id"}):
        fit = CompetingRisks(table, "age + progressed", "stop", "death", "weibull", **columns).fit()
        assert_allclose(in_accelerated_time(fit), CHANGING, **CLOSE)


def test_piecewise_hazards_are_a_poisson_regression_on_the_pieces(public_data):
    import statsmodels.api as sm

    table, edges = episodes(public_data("mgus2.csv")), [0, 12, 60, 120, np.inf]
    pieces = pd.concat(table.assign(piece=k, low=edges[k], high=edges[k + 1]) for k in range(4))
    pieces["exposure"] = pieces[["stop", "high"]].min(axis=1) - pieces[["start", "low"]].max(axis=1)
    pieces = pieces[pieces["exposure"] > 0].assign(death=lambda t: t["death"] * (t["stop"] <= t["high"]))
    columns = np.column_stack([pieces["age"] * 0 + 1, pieces[["age", "progressed"]], np.eye(4)[pieces["piece"], 1:]])
    expected = sm.GLM(pieces["death"], columns, sm.families.Poisson(), exposure=pieces["exposure"]).fit(tol=1e-12)
    fit = CompetingRisks(table, "age + progressed", "stop", "death", "piecewise", spell="id", breaks=edges).fit()
    assert_allclose(fit.tidy()[["estimate", "std_error"]], np.c_[expected.params, expected.bse], **CLOSE)
    assert fit.labels[-1] == "baseline[after 120, 1]"


def split(table):
    """Cut every other spell in two, and shuffle the rows."""
    cut = table[::2].assign(time=lambda t: (t["entry"] + t["time"]) / 2, event=0)
    rest = table.assign(entry=cut["time"].reindex(table.index).fillna(table["entry"]))
    return pd.concat([cut, rest], ignore_index=True).sample(frac=1, random_state=0)


def late_entrants(seed, count, frailty, size=1):
    """Weibull spells with a shape of 1.5, in groups that are seen only if all their spells last until entry."""
    rng, family = np.random.default_rng(seed), np.arange(count) // size
    x, entry = rng.normal(size=count), rng.uniform(-0.3, 1, count).clip(0)
    time = (rng.exponential(size=count) / np.exp(-0.5 + 0.7 * x + frailty * rng.normal(size=count)[family])) ** (
        1 / 1.5
    )
    table = pd.DataFrame({"x": x, "entry": entry, "time": time.clip(max=3), "event": 1 * (time < 3), "family": family})
    return table[pd.Series(time > entry).groupby(family).transform("all")].assign(id=lambda t: t.index)


@pytest.mark.parametrize("options", [{}, pytest.param({"frailty": True}, marks=pytest.mark.slow)])
def test_splitting_rows_changes_nothing(options):
    table = late_entrants(0, 1500, 1.0).assign(w=lambda t: 1 + t["id"] % 3)
    whole = CompetingRisks(table, "x", hazard="weibull", entry="entry", **options)
    parts = CompetingRisks(split(table), "x", hazard="weibull", entry="entry", spell="id", **options)
    expected, found = (model.fit(weights="w", cov="robust") for model in (whole, parts))
    assert_allclose(found.tidy(), expected.tidy(), rtol=1e-6)
    assert_allclose([found.loglik, found.n_obs], [expected.loglik, expected.n_obs])
    assert_allclose(parts.predict(found, [0.5, 2]), whole.predict(expected, [0.5, 2]), rtol=1e-6)
    curves = (
        duration.aalen_johansen(split(table), entry="entry", spell="id"),
        duration.aalen_johansen(table, entry="entry"),
    )
    assert_allclose(curves[0].loc[curves[1].index], curves[1])


@pytest.mark.slow
def test_shared_frailties_with_late_entry_are_recovered(close_figures):
    model = CompetingRisks(late_entrants(0, 9000, 0.8, 3), "x", hazard="weibull", entry="entry", group="family")
    fit = model.fit()
    assert (
        fit.wald(lambda p: jnp.concatenate([x.ravel() for x in p.values()]) - np.r_[-0.5, 0.7, 1.5, 0.8]).p_value > 0.01
    )
    assert len(duration.plot_incidence(model, fit).axes) == 2


def test_the_nonparametric_curve_counts_only_those_who_have_entered():
    table = pd.DataFrame({"entry": [0, 0, 1, 2, 0], "time": [1, 3, 2, 4, 2], "event": [1, 1, 1, 0, 0]})
    assert_allclose(duration.aalen_johansen(table, entry="entry")["survival"], [2 / 3, 4 / 9, 2 / 9, 2 / 9])


def test_whole_years_warn_as_exact_times_and_are_right_as_intervals():
    years = np.ceil(np.random.default_rng(0).exponential(np.e, 6000))
    table = pd.DataFrame({"low": (years - 1).clip(max=6), "time": years.clip(max=6), "event": 1 * (years <= 6)})
    with pytest.warns(jm.JaxmatchWarning, match="only 6 distinct times"):
        as_exact = CompetingRisks(table, hazard="weibull").fit()
        assert "distinct times" in str(as_exact.summary())
    model = CompetingRisks(table, time=("low", "time"), hazard="weibull")
    fit = model.fit()
    assert abs(fit.params["shape"][0] - 1) < 2 * fit.std_errors["shape"][0] < 0.04
    # docs/validation/duration.md quotes these three figures.
    assert_allclose([as_exact.params["shape"][0], fit.params["shape"][0]], [1.49, 0.98], rtol=0, atol=0.005)
    assert fit.std_errors["shape"][0] == pytest.approx(0.014, abs=0.0005)
    assert_allclose(duration.aalen_johansen(table, time=("low", "time"))["survival"], (years > np.c_[1:7]).mean(axis=1))


def test_codes_of_one_and_two_alone_warn():
    table = pd.DataFrame({"time": [1.0, 2, 3], "event": [1, 2, 2]})
    with pytest.warns(jm.JaxmatchWarning, match="pass censored=1"):
        CompetingRisks(table)
    assert [list(CompetingRisks(table, censored=x).causes) for x in (1, None)] == [[2], [1, 2]]


@pytest.mark.parametrize(("params", "options"), [(BURR, {}), (PIECES, {"hazard": "piecewise", "breaks": [1, 2.5]})])
def test_predictions_at_traced_times_have_the_hazard_as_their_slope(params, options):
    table = pd.DataFrame({"time": [0.5, 2, 3] * 2, "event": [1, 1, 1, 2, 2, 2], "x": [0.3, 1, 0, 2, 1, 4]})
    model, times = CompetingRisks(table, "x", censored=None, **options), np.array([0.0, 0.4, 2.0, 6.0])
    rates, integrals = np.transpose([hazards(params, 0.3, time) for time in times], (1, 0, 2))
    lasting = np.exp(-integrals.sum(axis=1))
    survival, falls = jax.jvp(lambda t: model.survival(params, t)[0], (times,), (np.ones(4),))
    incidence, rises = jax.jvp(lambda t: model.incidence(params, t)[0], (times,), (np.ones(4),))
    assert_allclose(survival, lasting)
    assert_allclose(incidence, model.incidence(params, times)[0], atol=1e-7)
    assert_allclose(falls[1:], -(rates.sum(axis=1) * lasting)[1:])
    assert_allclose(rises[1:], (rates * lasting[:, None])[1:], atol=1e-6)


def test_averaged_incidence_holds_no_array_for_all_the_rows():
    from jaxmatch.models.duration.kernels.predictions import Family, incidence_on_grid, summed_incidence

    grid, family = np.geomspace(0.1, 3, 20), Family("burr", 0)
    design, weights = np.c_[np.ones(301), np.linspace(-1, 1, 301)], np.arange(301.0)
    expected = np.tensordot(weights, incidence_on_grid(BURR, family, design, grid), 1)
    assert_allclose(summed_incidence(BURR, family, design, grid, weights), expected)
    slope = jax.jit(jax.grad(lambda p, x, w: summed_incidence(p, family, x, grid, w).sum()))
    sizes = [slope.lower(BURR, np.ones((n, 2)), np.ones(n)).compile().memory_analysis() for n in (10_000, 200_000)]
    assert sizes[1].temp_size_in_bytes < 1.2 * sizes[0].temp_size_in_bytes


def test_a_spell_is_censored_where_it_first_lacks_a_value():
    ends = np.random.default_rng(0).exponential(8, 3000)
    unit, year = np.nonzero(ends[:, None] > np.arange(12))
    table = pd.DataFrame({"id": unit, "time": np.minimum(ends[unit], year + 1), "event": 1 * (ends[unit] < year + 1)})
    table["x"] = np.where(np.random.default_rng(1).random(len(table)) < 0.1, np.nan, unit % 2)
    seen = table[table["x"].isna().groupby(table["id"]).cumsum() == 0]
    options = {"hazard": "exponential", "spell": "id"}
    fit = CompetingRisks(table.sample(frac=1, random_state=0), "x", missing="drop", **options).fit()
    assert f"{len(table) - len(seen):,} rows were left out" in " ".join(fit.diagnostics.remarks)
    assert_allclose(fit.loglik, CompetingRisks(seen, "x", **options).fit().loglik)
    assert fit.wald(lambda p: p["beta"][:, 0] - np.r_[-np.log(8), 0]).p_value > 0.01


def test_rows_that_continue_one_another_in_a_group_warn():
    with pytest.warns(jm.JaxmatchWarning, match="name its column with spell="):
        CompetingRisks(split(late_entrants(0, 60, 0.0).assign(entry=0.0)), entry="entry", group="id")


def test_an_empty_lower_limit_is_zero():
    table = pd.DataFrame({"low": [np.nan, 1.0], "high": [2.0, np.nan]})
    model = CompetingRisks(table, time=("low", "high"), event=None, hazard="exponential", missing="drop")
    assert_allclose(model.loglik({"beta": np.zeros((1, 1))}, model.data), [np.log(1 - np.exp(-2)), -1])


def test_the_bootstrap_draws_spells():
    model = CompetingRisks(split(late_entrants(0, 300, 0.0)), "x", hazard="weibull", entry="entry", spell="id")
    fit = model.fit(cov="robust")
    assert_allclose(model.bootstrap(fit, replicates=40).tidy()["std_error"], fit.tidy()["std_error"], rtol=0.35)


ROWS = pd.DataFrame({"id": [1, 1, 2], "entry": [0, 1, 0.5], "time": [1, 2, 3], "high": [1, 4, 3], "event": [0, 1, 1]})


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"entry": [0, 2, 0]}, {"entry": "entry"}, "ends at that moment, in row 1"),
        ({"entry": [-1, 1, 0]}, {"entry": "entry"}, "'entry' is negative in row 0"),
        ({"entry": [0, 0.5, 0]}, {"entry": "entry", "spell": "id"}, "rows overlap in row 1"),
        ({"event": 1}, {"spell": "id"}, "ends, but has a later row, in row 0"),
        ({}, {"time": ("high", "time")}, "upper limit is below 'high' in row 1"),
        ({"high": [1, np.inf, 3], "event": [0, 1, 2]}, {"time": ("time", "high")}, "no upper limit in row 1"),
        ({"high": [1, np.nan, 3]}, {"time": ("time", "high")}, "no upper limit in row 1"),
        ({"g": [1, 2, 2]}, {"spell": "id", "group": "g"}, "'g' changes within an observation in row 1"),
        ({}, {"breaks": [1]}, "go together"),
        ({}, {"hazard": "piecewise", "breaks": [2, 1]}, "must be rising"),
        ({}, {"hazard": "piecewise", "breaks": [1]}, "between the times 0 and 1"),
        ({}, {"frailty": "id"}, "pass group='id'"),
    ],
)
def test_bad_histories(changes, options, message):
    with pytest.raises(jm.InputError, match=message):
        CompetingRisks(ROWS.assign(**changes), **options)


def test_weights_and_clusters_are_the_spells_own():
    for option in ("weights", "cluster"):
        with pytest.raises(jm.InputError, match="changes within an observation in row 1"):
            CompetingRisks(ROWS, spell="id").fit(**{option: "time"})
