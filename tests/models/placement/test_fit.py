import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmatch as jm
from jaxmatch.models import duration, placement
from jaxmatch.models.duration.simulate import draw_times

pytestmark = pytest.mark.slow

FORMULA = placement.SIMULATED_FORMULA
NO_TASTES = {"child_type": None, "home_type": None}
HELD = ("gamma", "phi", "phi_bar", "frailty_root", "child_taste_root", "home_taste_root")


@pytest.fixture(scope="module")
def fit(county, model):
    return model.fit(fixed={name: county[3][name] for name in HELD}, check_draws=False)


def test_a_fit_is_near_the_truth_and_reports_its_draws(county, model, fit):
    precise = placement.Placement(*county[:3], FORMULA, draws=1024, seed=1)  # the fit's own draws add their noise
    statistic = 2 * (model.loglik(fit, precise.data) - model.loglik(county[3], precise.data)).sum()
    assert fit.converged and 0 < statistic < stats.chi2.ppf(0.99, 24)
    assert "32 draws, of which" in str(fit.summary())
    assert model.effective_draws(fit.params).between(1, 32 + 1e-9).all()


def test_ratios_of_preferences_are_fiellers(model, fit):
    table, expected = model.preference_ratios(fit, "mu[exit]"), jm.fieller(fit, lambda p: (p["mu"][0], p["mu"][1]))
    row = table.loc["mu[disruption] / mu[exit]"]
    assert_allclose(row["estimate"], fit.params["mu"][0] / fit.params["mu"][1])
    assert_allclose(np.sort(row[1:].dropna()), np.ravel(expected.intervals))
    narrow = model.preference_ratios(fit).loc["mu[disruption] / phi[disruption]"]  # the denominator is held
    assert_allclose(
        narrow[1:3], np.sort(fit.tidy().loc["mu[disruption]", ["ci_low", "ci_high"]] / fit.params["phi"][0])
    )
    assert len(table) == 6 and "Ratios to phi[disruption]" in str(fit.summary())
    wide = model.preference_ratios(
        jm.published(fit.params, std_errors=jax.tree.map(lambda x: abs(x) * 0.6, fit.params))
    )
    assert np.isinf(wide[["ci_low", "ci_high"]]).all(axis=None)
    with pytest.raises(jm.InputError, match="not held at zero"):
        model.preference_ratios(fit, "mu[emancipation]")


@pytest.mark.optimised
def test_tastes_are_freed_only_if_the_test_finds_them():
    simple = {"mu": [-2, 0, 0], "phi": [0, 0, 0], "phi_bar": [0, 0, 0], "frailty_root": np.diag([0.3, 0.3])}
    simple |= {"child_taste_root": np.zeros((3, 3))}
    fits = {}
    for spread in (0.0, 0.4):
        *tables, truth = placement.simulate(0, days=30, params=simple | {"home_taste_root": np.diag([0, spread])})
        model = placement.Placement(*tables, FORMULA, draws=128, nodes=6)
        held = {name: x for name, x in truth.items() if name not in ("mu", "home_taste_root")}
        fits[spread] = model.fit(fixed=held)
        assert fits[spread].converged and list(fits[spread].params) == list(truth)
    assert "does not reject" in str(fits[0].summary()) and not np.any(fits[0].params["home_taste_root"])
    row = fits[0.4].tidy().iloc[-1]
    assert (
        "so they are estimated" in str(fits[0.4].summary()) and abs(abs(row["estimate"]) - 0.4) < 3 * row["std_error"]
    )
    assert 0 < row["simulation_noise"] < row["std_error"] / 2

    none = model.fit(fixed=held, tastes="zero", check_draws=False)
    assert list(none.params) == list(truth) and jm.lr_test(none, fits[0.4]).statistic > 3.84
    assert model.refit_options(none, {})["tastes"] == "zero" and model.refit_options(fits[0.4], {})["tastes"] == "free"
    assert_allclose(model.fit(none, fixed=held, tastes="free").loglik, fits[0.4].loglik, atol=0.5)
    with pytest.raises(jm.InputError, match="contradicts"):
        model.fit(tastes="zero", fixed={"home_taste_root": np.eye(2)})


@pytest.mark.filterwarnings("ignore:.* effective draws")  # as a few markets have, under so large a second factor
def test_a_second_frailty_factor_is_freed_only_if_the_test_finds_it():
    simple = {"mu": [-2, 1, 0], "phi": [0, 0, 0], "phi_bar": [0, 0, 0], "gamma": [0, 0]}
    simple |= {"child_taste_root": np.zeros((3, 3)), "home_taste_root": np.zeros((2, 2))}
    for spread, root in enumerate([np.array([[0.7, 0], [-0.5, 0]]), np.eye(2)]):
        *tables, truth = placement.simulate(0, days=20, params=simple | {"frailty_root": root})
        model = placement.Placement(*tables, FORMULA, draws=256, nodes=6, **NO_TASTES)
        held = {name: x for name, x in truth.items() if name != "frailty_root" and "taste" not in name}
        fit = model.fit(fixed=held, check_draws=False)
        found, row = fit.params["frailty_root"][1, 1], fit.tidy().loc["frailty_root[exit, exit]"]
        assert fit.converged and model.refit_options(fit, {})["frailty_rank"] == 1 + spread
        assert abs(abs(found) - spread) < 3 * row["std_error"] if spread else found == 0
        assert ("test rejects frailties" if spread else "does not reject frailties") in str(fit.summary())
    one = model.fit(fixed=held, frailty_rank=1, check_draws=False)
    assert one.params["frailty_root"][1, 1] == 0 and jm.lr_test(one, fit).statistic > 3.84
    with pytest.raises(jm.InputError, match="contradicts"):
        model.fit(frailty_rank=1, fixed={"frailty_root": np.eye(2)})


def test_preferences_that_run_off_stop_the_search_and_are_named():
    sure = {"mu": [-2, 1, 0], "phi": [0, 0, 0], "phi_bar": [0, 0, 0], "frailty_root": np.zeros((2, 2))}
    sure |= {"child_taste_root": np.zeros((3, 3)), "home_taste_root": np.zeros((2, 2))}
    *tables, truth = placement.simulate(0, regions=4, days=15, smoothing=0, params=sure)
    held = {name: x for name, x in truth.items() if name != "mu" and "taste" not in name}
    model = placement.Placement(*tables, FORMULA, draws=2, nodes=4, **NO_TASTES)
    with pytest.warns(jm.ConvergenceWarning, match=r"run off to infinity along \(mu\[disruption\] -1, mu\[exit\] "):
        fit = model.fit(fixed=held)
    assert not fit.converged and fit.diagnostics.steps < 30
    logliks = [model.loglik(held | {"mu": 1e4 * mu}, model.data).sum() for mu in (fit.params["mu"], truth["mu"])]
    assert_allclose(*logliks, atol=1e-3)  # the direction explains every matching, as the true one does


def test_partial_effects_match_simulated_spells(county, model, fit, close_figures):
    effects, params = model.partial_effects(fit), {name: np.asarray(x) for name, x in fit.params.items()}
    placed = county[2].dropna().merge(county[0]).merge(county[1])
    design, horizon = jm.design(FORMULA, placed), np.tile(placed["horizon"], 2000)

    def outcomes(**columns):
        rng = np.random.default_rng(0)
        log_k = np.tile(design.apply(placed.assign(**columns)) @ params["beta"], (2000, 1))
        log_k += rng.normal(size=log_k.shape) @ params["frailty_root"].T
        ends = np.column_stack([draw_times(rng, log_k, params["shape"], params["gamma"]), horizon])
        return np.r_[np.bincount(ends.argmin(axis=1)) / len(ends), np.log(ends.min(axis=1)).mean()]

    for change, after, before in [
        ("age", {"age": placed["age"] + 1}, {}),
        ("no_school", {"no_school": 1}, {"no_school": 0}),
        ("home_type: agency vs relative", {"home_type": "agency"}, {"home_type": "relative"}),
    ]:
        found = effects["estimate"][change][["disruption", "exit", "emancipation", "log_duration"]]
        assert_allclose(found, outcomes(**after) - outcomes(**before), atol=2e-3, rtol=3e-3)
    assert (effects["std_error"] > 0).all()
    assert len(placement.plot_partial_effects(effects).axes) == 6


def test_a_fit_with_levels_in_another_order_is_refused(county, fit):
    other = placement.Placement(county[0], county[1].astype({"home_type": str}), county[2], FORMULA)
    with pytest.raises(jm.InputError, match="Use the model that made it"):
        other.partial_effects(fit)


def test_counterfactual_intervals_come_from_the_parameters(model, fit):
    options = {"pair_columns": placement.distance_to_school, "replicates": 40}
    table = model.counterfactuals(fit, placement.Scenario(pool_regions=True), **options)
    alone = model.counterfactuals(fit.params, placement.Scenario(pool_regions=True), **options)
    assert_allclose(table[alone.columns], alone, rtol=1e-12)
    row = table.loc["baseline", "disruption"]
    binomial = 2 * 1.96 * np.sqrt(row["estimate"] * (1 - row["estimate"]) / table["estimate"]["baseline", "placements"])
    assert row["ci_low"] < row["estimate"] < row["ci_high"]
    assert 0.4 < (row["ci_high"] - row["ci_low"]) / binomial < 1.6
    assert (table.loc["baseline", ["change_low", "change_high"]] == 0).all(axis=None)


def test_at_the_truth_predicted_outcomes_are_those_observed():
    *tables, truth = placement.simulate(0, params={"mu": [-4, 0, 0], "phi": [0, 0, 0], "phi_bar": [0, 0, 0]})
    table = placement.Placement(*tables, FORMULA, draws=64).goodness_of_fit(truth)
    placed = tables[2].dropna()
    logs = np.log(placed["duration"]).groupby(placed["reason"].replace("censored", "emancipation"))
    errors = np.sqrt(table["observed"][:3] * (1 - table["observed"][:3]) / len(placed))
    errors = np.r_[errors, logs.sem()[["disruption", "exit", "emancipation"]], np.log(placed["duration"]).sem()]
    assert np.abs((table["predicted"] - table["observed"]) / errors).max() < 3


@pytest.mark.study
def test_selection_on_frailty_biases_a_model_of_durations_alone():
    choosy = {"mu": [-2, 0, 0], "phi": [0, 0, 0], "phi_bar": [0, 0, 0], "frailty_root": np.diag([1.5, 0.3])}
    choosy |= {"child_taste_root": np.zeros((3, 3)), "home_taste_root": np.zeros((2, 2))}
    children, homes, pairs, truth = placement.simulate(0, homes_per_day=0.6, spare_children=4, params=choosy)
    held = {"gamma": truth["gamma"], "frailty_root[exit, exit]": 0.3, "frailty_root[exit, disruption]": 0}
    joint = placement.Placement(children, homes, pairs, FORMULA, draws=128, **NO_TASTES)
    joint = joint.fit(fixed=held | {"phi": 0, "phi_bar": 0}, check_draws=False)
    spells = pairs.dropna().merge(children).merge(homes).replace({"reason": {"emancipation": "censored"}})
    alone = duration.CompetingRisks(spells, FORMULA, "duration", "reason", frailty=True, censored="censored", nodes=21)
    alone = alone.fit(fixed=held)
    together, apart = (np.asarray((f.params["beta"] - truth["beta"]) / f.std_errors["beta"]) for f in (joint, alone))
    assert joint.converged and np.abs(together).max() < 3.3
    assert alone.converged and apart[jm.design(FORMULA, spells).names.index("home_type[T.agency]"), 0] < -4


def test_with_every_mu_free_the_flat_direction_is_named(county, model):
    fixed = {name: county[3][name] for name in (*HELD, "beta", "shape")}
    with pytest.warns(jm.IdentificationWarning, match=r"mu\[emancipation\]"):
        fit = model.fit(fixed=fixed, free="mu[emancipation]", check_draws=False)
    (flat,) = fit.diagnostics.flat
    assert flat == pytest.approx({"mu[disruption]": 1, "mu[exit]": 1, "mu[emancipation]": 1})
    assert np.isfinite(fit.derive(lambda p: p["mu"][0] - p["mu"][1]).std_errors)
    with pytest.warns(jm.JaxmatchWarning, match="Use 40 or more"):
        table = model.counterfactuals(fit, [], pair_columns=placement.distance_to_school, replicates=3)
    assert np.isfinite(table).all(axis=None)


@pytest.mark.optimised
def test_partial_effects_at_the_papers_estimates_are_near_its_table_3():
    """The simulator has only the published margins of the paper's covariates, so they cannot agree exactly."""
    *tables, truth = placement.simulate(0)
    centred = jm.mle(lambda p, d: -sum(((p[name] - truth[name]) ** 2).sum() for name in p) * d, truth, np.ones(99))
    found = placement.Placement(*tables, FORMULA).partial_effects(centred)["estimate"].xs("disruption", level="outcome")
    published = {"age": 0.01393, "distance": 0.004013, "no_school": 0.1136}
    published |= {
        f"home_type: {k} vs relative": x for k, x in {"county": 0.3168, "agency": 0.32, "group": 0.1652}.items()
    }
    assert found.to_dict() == pytest.approx(published, rel=0.15)
