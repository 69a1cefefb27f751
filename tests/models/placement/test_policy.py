import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxmatch as jm
from jaxmatch.models import placement
from jaxmatch.models.placement import Scenario
from jaxmatch.models.placement.counterfactuals.averaging import AveragedProspects
from jaxmatch.models.placement.kernels.payoffs import prospects

FORMULA = placement.SIMULATED_FORMULA
NO_SHOCKS = {
    "frailty_root": np.zeros((2, 2)),
    "child_taste_root": np.zeros((3, 3)),
    "home_taste_root": np.zeros((2, 2)),
}


def play(model, params, scenarios, **options):
    options = {"pair_columns": placement.distance_to_school, "replicates": 2} | options
    return model.counterfactuals(params, scenarios, **options)


def payoffs(table, truth, design):
    found = []
    for log_k, horizon in zip(design.apply(table) @ truth["beta"], table["horizon"], strict=True):
        chance, mean = map(np.asarray, placement.outcome_moments(log_k, truth["shape"], truth["gamma"], horizon))
        found.append([chance @ (truth["mu"] + truth["phi"] * mean + truth["phi_bar"] * np.log(horizon)), chance[0]])
    return np.array(found)


@pytest.mark.parametrize("seed", range(3))
def test_pooling_never_lowers_the_payoff_when_every_child_is_placed(seed):
    children, homes, pairs, truth = placement.simulate(seed, regions=6, days=12, spare_children=-1, homes_per_day=2)
    placed = pairs.dropna()[["market", "child"]]
    model = placement.Placement(children.merge(placed), homes, pairs.merge(placed), FORMULA)
    scenarios = [Scenario(pool_regions=True), Scenario(every=math.inf), Scenario(pool_regions=True, every=math.inf)]
    for shocks in range(3):
        table = play(model, truth, scenarios, seed=shocks)["estimate"].unstack()
        total = table["total_payoff"]
        assert (table["unplaced_children"] == 0).all()
        assert total["baseline"] < total["pooled"] < total["pooled, all at once"]
        assert total["baseline"] < total["all at once"] < total["pooled, all at once"]


def test_without_shocks_the_baseline_is_the_data_and_pooling_is_one_assignment():
    children, homes, pairs, truth = placement.simulate(0, regions=4, days=12, smoothing=0, params=NO_SHOCKS)
    table = play(
        placement.Placement(children, homes, pairs, FORMULA), truth, Scenario(pool_regions=True, every=math.inf)
    )
    placed = pairs.dropna().merge(children).merge(homes)
    design = jm.design(FORMULA, placed)
    seen, baseline = payoffs(placed, truth, design), table["estimate"]["baseline"]
    waited = placed["day"] - placed["child"].map(children.groupby("child")["day"].min())
    assert_allclose(
        baseline[["placements", "distance", "waiting_days"]], [len(placed), placed["distance"].mean(), waited.mean()]
    )
    assert_allclose(baseline[["total_payoff", "disruption"]], [seen[:, 0].sum(), seen[:, 1].mean()], rtol=1e-3)
    assert_allclose(baseline["placements_per_child"], 1 / (1 - baseline["disruption"]))

    is_kin = placed["home_type"] == "relative"
    waiting = children[~children["child"].isin(placed["child"][is_kin])].drop_duplicates("child", keep="last")
    every = waiting.merge(homes.query("home_type != 'relative'"), how="cross")
    grid = payoffs(every.assign(**placement.distance_to_school(every)), truth, design)[:, 0].reshape(len(waiting), -1)
    best = grid[linear_sum_assignment(grid, maximize=True)].sum() + seen[is_kin, 0].sum()
    assert_allclose(table["estimate"]["pooled, all at once", "total_payoff"], best, rtol=1e-5)


@pytest.mark.parametrize("root", [[[0.93, 0], [0.17, 0.07]], [[2, 0], [-1.5, 1]], [[0, 0], [0, 0]]])
def test_averages_over_frailties_match_a_fine_quadrature(county, root):
    params, rng = county[3] | {"frailty_root": np.array(root, float)}, np.random.default_rng(0)
    log_k, log_horizon = np.r_[rng.uniform(-12, 0, (10, 2)), [[9, -5], [-6, -30]]], rng.uniform(3, 8.5, 12)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    shifts, weights = (
        np.dstack(np.meshgrid(nodes, nodes)).reshape(-1, 2) @ np.transpose(root),
        np.outer(weights, weights),
    )
    found = prospects(params, (log_k[:, None] + shifts).reshape(-1, 2), np.repeat(log_horizon, 1600)).reshape(12, -1, 7)
    found[:, :, 4:] *= found[:, :, 1:4]
    expected, averaged = weights.ravel() @ found / weights.sum(), AveragedProspects(params)
    assert_allclose(averaged.payoffs(log_k, log_horizon), expected[:, 0], atol=2e-4)
    assert_allclose(averaged.outcomes(log_k, log_horizon).reshape(12, 6), expected[:, 1:], atol=2e-4)


@pytest.mark.parametrize("frailties", ["selected", "unseen"])
def test_pooling_lowers_disruption_and_distance_as_in_the_paper(county, model, frailties):
    change = play(model, county[3], Scenario(pool_regions=True), frailties=frailties)["change"]["pooled"]
    assert change["disruption"] < 0 and change["distance"] < 0 and change["total_payoff"] > 0


def test_unseen_frailties_leave_nothing_to_chance_and_beat_the_observed_assignment(county, model):
    params = county[3] | {name: x for name, x in NO_SHOCKS.items() if "taste" in name}
    solved = play(model, params, Scenario(every=3), frailties="unseen")
    assert not solved["change_noise"].any()
    observed = play(model, params, Scenario(every=3), frailties="unseen", baseline="observed")
    assert_allclose(observed["estimate"]["every 3 days"], solved["estimate"]["every 3 days"])
    assert observed["estimate"]["baseline", "total_payoff"] < solved["estimate"]["baseline", "total_payoff"]
    with pytest.raises(jm.InputError, match="observed"):
        play(model, params, [], baseline="data")


@pytest.mark.parametrize("frailties", [pytest.param("selected", marks=pytest.mark.slow), "unseen"])
def test_without_shocks_the_observed_baseline_is_the_solved_one(frailties):
    *tables, truth = placement.simulate(0, regions=4, days=12, smoothing=0, params=NO_SHOCKS)
    model = placement.Placement(*tables, FORMULA, draws=2)
    solved, observed = (play(model, truth, [], frailties=frailties, baseline=x) for x in ("solved", "observed"))
    assert_allclose(observed["estimate"], solved["estimate"], rtol=1e-3)


def test_thicker_markets_trade_waiting_for_payoff(county, model, close_figures):
    table = play(model, county[3], placement.thicker_markets([1, 4, 16, math.inf]), replicates=5)
    estimate = table["estimate"].unstack()
    assert estimate["waiting_days"][["baseline", "every 4 days", "every 16 days"]].is_monotonic_increasing
    assert (estimate["total_payoff"].drop("baseline") > estimate["total_payoff"]["baseline"]).all()
    assert_allclose(estimate[["disruption", "exit", "emancipation"]].sum(axis=1), 1)
    assert not table["change"]["baseline"].any()
    assert len(placement.plot_counterfactuals(table, ["disruption", "distance"]).axes) == 2
    pooled = estimate["distance"][["pooled", "pooled, every 4 days", "pooled, every 16 days"]]
    for changes, expected in {False: pooled, True: pooled - estimate["distance"]["baseline"]}.items():
        lines = placement.plot_counterfactuals(table, "distance", changes=changes).axes[0].lines
        (line,) = (x for x in lines if x.get_label() == "regions pooled")
        assert_allclose(line.get_xydata(), np.column_stack([[1, 4, 16], expected]))


def test_intervals_have_the_level_asked_for(county, model):
    """If only one mu is uncertain, the observed placements' total payoff is linear in it, and so is normal."""
    params = county[3] | NO_SHOCKS
    errors = {name: 0.0 * x for name, x in params.items()} | {"mu": np.array([0.1, 0, 0])}
    options = {"frailties": "unseen", "baseline": "observed", "replicates": 30, "level": 0.5}
    table = play(model, jm.published(params, std_errors=errors), [], **options).loc["baseline"]
    error = 0.1 * table["estimate"]["disruption"] * table["estimate"]["placements"]
    assert_allclose(table["ci_high"]["total_payoff"] - table["ci_low"]["total_payoff"], 2 * 0.6745 * error, rtol=0.5)


@pytest.mark.parametrize(("kind", "sign"), [("relatives", -1), ("agency", 1)])
def test_more_homes_on_both_margins(county, model, kind, sign, close_figures):
    table = play(model, county[3], placement.more_homes(kind, [0.25]), replicates=5)
    change, count = table["change"].unstack(), county[2].dropna().merge(county[1])["home_type"].value_counts()
    assert sign * change["disruption"][f"{kind} +25% intensive"] > 0
    assert abs(change["placements"][f"{kind} +25% intensive"]) < 0.02 * count.sum()
    assert 0 < change["placements"][f"{kind} +25% extensive"] <= 0.25 * count[kind.removesuffix("s")]
    assert len(placement.plot_counterfactuals(table, changes=True).axes) == 9


def test_what_a_scenario_lacks_is_named(county, model):
    with pytest.raises(jm.InputError, match="Pass pair_columns"):
        model.counterfactuals(county[3], Scenario(pool_regions=True), replicates=2)
    with pytest.warns(jm.JaxmatchWarning, match="Check its units"):
        play(
            model, county[3], [], pair_columns=lambda t: {"distance": 1.6 * placement.distance_to_school(t)["distance"]}
        )
    for options, message in [({"relative": "kin"}, "No home has the type"), ({"day": "date"}, "each market's 'date'")]:
        with pytest.raises(jm.InputError, match=message):
            play(model, county[3], [], **options)
    with pytest.raises(jm.InputError, match="Ask for fewer"):
        play(model, county[3], Scenario(more_agency=5))
    for options in ({"every": 0}, {"every": 1.5}, {"more_agency": -1}, {"margin": "both"}):
        with pytest.raises(jm.InputError):
            Scenario(**options)


def test_tables_that_a_replay_would_misread_are_refused(county):
    children, homes, pairs, truth = county
    dummies = homes.assign(agency=1 * (homes["home_type"] == "agency"))
    model = placement.Placement(children, dummies, pairs, "home_type + age:agency")
    with pytest.raises(jm.InputError, match="agency would not change"):
        play(model, truth, Scenario(more_agency=0.1))
    local = children.assign(local=children.groupby("market").cumcount())
    renumbered = pairs.merge(local[["market", "child", "local"]])
    with pytest.raises(jm.InputError, match="theirs in every market"):
        play(placement.Placement(local, homes, renumbered, FORMULA, child="local"), truth, [])


def test_days_may_be_dates_and_a_home_may_change_region(county, model):
    children, homes, pairs, truth = county
    expected = play(model, truth, [])

    def dated(table):
        return table.assign(day=pd.to_datetime(table["day"], unit="D").dt.strftime("%Y%m%d").astype(int))

    assert_allclose(play(placement.Placement(dated(children), dated(homes), pairs, FORMULA), truth, []), expected)
    late = homes.query("home_type != 'relative'").merge(pairs.dropna()[["home"]]).tail(1)
    earlier = pd.concat([homes, late.assign(market=-1, region=99, day=late["day"] - 1)], ignore_index=True)
    found = play(placement.Placement(children, earlier, pairs, FORMULA), truth, [])
    assert found["estimate"]["baseline", "placements"] == expected["estimate"]["baseline", "placements"]
