import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmatch as jm
from jaxmatch.cli.main import main
from jaxmatch.models import ranking
from jaxmatch.models.ranking import Scenario

PLAIN = {"outside": True, "slots": 5, "price": "I(10 * income_based * (1 + low_income))"}
PARAMS = {"beta": np.array([20, -2.0]), "scale": 6.0}
NO_FEEDBACK = {"enrolled": None, "share": None}


@pytest.fixture(scope="module")
def town():
    return ranking.simulate(0, families=2000, nurseries=15)


@pytest.fixture(scope="module")
def outcomes(town):
    table, earlier, truth = town
    models = {
        name: ranking.RankedChoice(
            table[table["disadvantaged"] == g], ranking.SIMULATED_FORMULA, **ranking.SIMULATED_OPTIONS
        )
        for g, name in enumerate(truth)
    }
    rules = {"kttc": {}, "kda": {"mechanism": "kda"}, "tkda": {"mechanism": "tkda"}, "quota": {"quota": 0.3}}
    rules |= {
        "seats": {"more_capacity": 0.09},
        "free": {"prices": 0},
        "progressive": {"prices": ranking.progressive_prices()},
    }
    scenarios = {name: Scenario(tie_breaker="-travel", **rule) for name, rule in rules.items()}
    scenarios |= {name: Scenario(mechanism="kda", priority=name) for name in ("acceptance", "frictionless")}
    scenarios |= {name: Scenario(mechanism=name) for name in ("decentralized", "demand")}
    scenarios["home"] = Scenario(mechanism="demand", averaged=["travel", "bus"])
    return ranking.City(models, earlier).simulate(truth, scenarios, replicates=5)


def test_the_papers_findings_hold_on_simulated_data(outcomes, close_figures):
    table, change = outcomes.table, outcomes.change
    assert change["quota"]["unmatched", "disadvantaged"] < 0 < change["quota"]["unmatched", "others"]
    assert change["kda"]["first_choice", "all"] < 0 and change["kda"]["envy", "all"] < 0
    assert change["seats"]["unmatched", "all"] < 0 < change["seats"]["government_cost", "all"]
    assert change["free"]["parental_benefit", "others"] > change["free"]["parental_benefit", "disadvantaged"] > 0
    assert change["progressive"]["parental_benefit", "disadvantaged"] > 0
    assert table["acceptance"]["first_choice", "all"] > table["frictionless"]["first_choice", "all"]
    assert_allclose(1 - 2 * np.trapezoid(outcomes.curves, dx=0.01, axis=0), table.loc["gini", "all"], atol=0.01)
    assert len(ranking.plot_segregation(outcomes, ["demand", "home"]).axes[0].lines) == 3


def test_without_scarcity_every_mechanism_gives_the_logits_demand_and_surplus(town):
    table = town[0].assign(capacity=10_000)
    city = ranking.City(ranking.RankedChoice(table, "travel", **PLAIN), burn_in=0, **NO_FEEDBACK)
    found = city.simulate(PARAMS, {name: Scenario(mechanism=name) for name in ("demand", "kda", "kttc")}, replicates=10)
    assert_allclose(found.change, 0, atol=1e-9)
    price = (10 * table["income_based"] * (1 + table["low_income"])).to_numpy().reshape(-1, 15)
    values = np.pad((20 - 2 * table["travel"].to_numpy().reshape(-1, 15) - price) / 6, [(0, 0), (1, 0)])
    shares, days = special.softmax(values, axis=1), table["days_of_care"].to_numpy()[::15]
    costs = np.where(table["income_based"][:15], 60 - price, 8.44)
    expected = shares[:, 0], days * 6 * special.logsumexp(values, axis=1), days * np.sum(shares[:, 1:] * costs, axis=1)
    rows = [(name, "all") for name in ("unmatched", "parental_benefit", "government_cost")]
    assert_allclose(found.table["demand"][rows], np.mean(expected, axis=1), rtol=0.03)


def test_averaging_every_channel_leaves_only_the_segregation_of_chance(town):
    city = ranking.City(ranking.RankedChoice(town[0], "travel", **PLAIN), burn_in=0, **NO_FEEDBACK)
    channels = {"none": [], "home": ["travel"], "all": ["travel", "low_income"]}
    scenarios = {name: Scenario(mechanism="demand", averaged=columns) for name, columns in channels.items()}
    gini = city.simulate(PARAMS, scenarios, replicates=10).table.loc["gini", "all"]
    assert gini["all"] < min(gini["home"], gini["none"], 0.2)


def test_seats_free_up_and_enrolment_feeds_back(town):
    days = dict.fromkeys(("monday", "tuesday", "wednesday", "thursday", "friday"), 1)
    table = town[0].assign(capacity=2, leaves=town[0]["period"] + 5, **days)
    model = ranking.RankedChoice(table, "enrolled", **PLAIN)

    def matched(beta, earlier=None):
        city = ranking.City(model, earlier, burn_in=0, share=None)
        found = city.simulate({"beta": np.array(beta), "scale": 1.0}, {"base": Scenario()}, replicates=2)
        return round(2000 * (1 - found.table["base"]["unmatched", "all"]))

    assert matched([500, 0.0]) == 30 * 4  # every seat fills in periods 0, 5, 10 and 15
    assert matched([500, -1000.0]) == 30 * 4  # nobody applies where there were children, so in 0, 6, 12 and 18
    assert matched([500, 0.0], table.head(15).assign(period=0, leaves=99)) == 15 * 4
    assert matched([500, -1000.0], table.head(15).assign(period=-1, leaves=99)) == 0


def test_a_quota_looks_at_those_enrolled_or_at_those_admitted(town):
    days = dict.fromkeys(("monday", "tuesday", "wednesday", "thursday", "friday"), 1)
    table = town[0].query("option == 0 and period < 2").assign(capacity=20, income_based=1, leaves=9, **days)
    table = table.assign(points=1 - table["disadvantaged"], rank=1).eval("leaves = period + 1")
    earlier = table.head(10).assign(period=-5, disadvantaged=1, leaves=9)
    city = ranking.City(ranking.RankedChoice(table, "1", outside=True, slots=1), earlier, burn_in=0, **NO_FEEDBACK)
    scenarios = {name: Scenario(quota=0.3, quota_on=name) for name in ("enrolled", "admitted")}
    found = city.simulate({"beta": np.array([99.0])}, scenarios, replicates=2).table.loc["unmatched", "disadvantaged"]
    count = table["disadvantaged"].sum()  # half of the enrolled are in the group, and none of those first admitted
    assert_allclose(count * (1 - found), [0, 10], atol=1e-9)


@pytest.mark.parametrize("income_based", [0, 1])
def test_ties_go_by_the_columns_sign_and_policies_reach_only_income_based_nurseries(town, income_based):
    """Everyone wants the one nursery, whose ten seats fill in the first period and stay full."""
    days = dict.fromkeys(("monday", "tuesday", "wednesday", "thursday", "friday"), 1)
    table = town[0].query("option == 0 and period < 2")
    table = table.assign(capacity=10, income_based=income_based, leaves=9, points=0, rank=1, **days)
    model, gone = ranking.RankedChoice(table, "1", outside=True, slots=1), table.head(1).assign(period=-5, leaves=-4)
    rules = {"last": {}, "quota": {"quota": 0.3}, "seats": {"more_capacity": 0.5}}
    scenarios = {name: Scenario(tie_breaker="-disadvantaged", **rule) for name, rule in rules.items()}
    scenarios["first"] = Scenario(tie_breaker="disadvantaged")
    city = ranking.City(model, gone, burn_in=0, **NO_FEEDBACK)
    found = city.simulate({"beta": np.array([99.0])}, scenarios, replicates=2).table
    assert_allclose(len(table) * (1 - found.loc["unmatched", "all"]), [10, 10, 10 + 5 * income_based, 10])
    in_group = table["disadvantaged"].sum() * (1 - found.loc["unmatched", "disadvantaged"])
    assert_allclose(in_group, [0, 10 * income_based, 0, 10], atol=1e-9)
    assert_allclose(found.loc["first_choice", "all"], 1)  # a share of the matched


def test_a_quota_in_a_single_period_warns(town):
    city = ranking.City(ranking.RankedChoice(town[0].query("period == 0"), "travel", **PLAIN), burn_in=0, **NO_FEEDBACK)
    with pytest.warns(jm.JaxmatchWarning, match="absolute priority.*reserves"):
        city.simulate(PARAMS, {"quota": Scenario(quota=0.01)}, replicates=2)


def test_the_command_simulates_the_librarys_policies_by_group(town, tmp_path, close_figures):
    table = town[0].query("period < 4")
    table.to_parquet(tmp_path / "lists.parquet")
    town[1].to_csv(tmp_path / "others.csv", index=False)
    flags = "--formula travel+enrolled --outside --slots 5 --by disadvantaged --burn-in 1 --replicates 3 --policy base"
    flags += f" --policy quota:quota=0.3,mechanism=kda --others {tmp_path / 'others.csv'} --out {tmp_path / 'out'}"
    with pytest.raises(SystemExit, match="0"):
        main(["ranking", str(tmp_path / "lists.parquet"), *flags.split()])
    models = {
        g: ranking.RankedChoice(x, "travel+enrolled", outside=True, slots=5) for g, x in table.groupby("disadvantaged")
    }
    fits = {g: jm.load(tmp_path / f"out/group{g + 1}/fit.jmfit") for g in models}
    scenarios = {"base": Scenario(), "quota": Scenario(quota=0.3, mechanism="kda")}
    expected = ranking.City(models, town[1], burn_in=1, share=None).simulate(fits, scenarios, replicates=3)
    assert_allclose(pd.read_csv(tmp_path / "out/policies.csv", index_col=[0, 1]), expected.table)
    intervals = pd.read_csv(tmp_path / "out/policy_intervals.csv", index_col=[0, 1, 2])
    assert_allclose(intervals["change_low"].xs("quota", level=2), expected.change_low["quota"])


def test_the_decentralized_market_repeats_the_datas_offers(town, outcomes):
    table = town[0].query("period >= 8")
    offered = table["offered"].fillna(0).groupby(table["chooser"]).max()
    assert abs(1 - outcomes.table["decentralized"]["unmatched", "all"] - 0.85 * offered.mean()) < 3 * offered.sem()


def test_the_first_releases_example_still_finds_that_families_dislike_the_price():
    table, price = ranking.simulate(seed=0, families=1000, nurseries=10)[0], "I(income_based * (16 - 9 * low_income))"
    assert (
        ranking.RankedChoice(table, "travel + sibling + income_based", outside=True, slots=5, price=price)
        .fit()
        .converged
    )


def test_bad_input(town):
    table, earlier, _ = town
    model = ranking.RankedChoice(table, "travel", **PLAIN)
    with pytest.raises(jm.InputError, match="unknown nursery in rows"):
        ranking.City(model, earlier.assign(option=earlier["option"] + 1))
    with pytest.raises(jm.InputError, match="'capacity' is negative"):
        ranking.City(ranking.RankedChoice(table.assign(capacity=-1), "travel", **PLAIN))
    with pytest.raises(jm.InputError, match="does not depend on enrolled"):
        ranking.City(model).simulate(PARAMS, {"base": Scenario()})
    with pytest.raises(jm.InputError, match="linear in enrolled"):
        ranking.City(ranking.RankedChoice(table, "np.minimum(enrolled, 44)", **PLAIN), share=None).simulate(
            PARAMS, {"": Scenario()}
        )
    with pytest.raises(jm.InputError, match="positive scale"):
        ranking.City(model, **NO_FEEDBACK).simulate(PARAMS | {"scale": -1.0}, {"base": Scenario()})
    with pytest.raises(jm.InputError, match="chances of an offer"):
        ranking.City(model, **NO_FEEDBACK).simulate(PARAMS, {"base": Scenario(mechanism="decentralized")})
    for options in ({"quota": 30}, {"mechanism": "demand", "quota": 0.3}, {"prices": "free"}, {"averaged": "travel"}):
        with pytest.raises(jm.InputError):
            Scenario(**options)


@pytest.mark.slow
def test_intervals_come_from_the_fit_and_leave_the_means_alone(town, close_figures):
    table = town[0]
    utility = table.eval("30 - 2 * travel - 10 * income_based * (1 + low_income)").to_numpy().reshape(-1, 15)
    lists = ranking.simulate_lists(utility, np.ones((2000, 5, 15)), 0.0, 6.0, strategic=False)
    (who, slot), rank = np.nonzero(lists >= 0), np.full(utility.shape, np.nan)
    rank[who, lists[who, slot]] = slot + 1
    model = ranking.RankedChoice(table.assign(rank=rank.ravel()), "travel + income_based", **PLAIN)
    city, scenarios = ranking.City(model, town[1], **NO_FEEDBACK), {"base": Scenario(), "free": Scenario(prices=0)}
    fit, vague = model.fit(), model.fit(weights=np.full(len(model.choosers), 1 / 16), weight_kind="frequency")
    known, found, wide = (city.simulate(x, scenarios, replicates=12) for x in (fit.params, fit, vague))
    assert known.ci_low is None and known.table.equals(found.table) and known.curves.equals(found.curves)
    assert (found.ci_low <= found.table).all(axis=None) and (found.change <= found.change_high).all(axis=None)
    narrow, broad = ((x.ci_high - x.ci_low)["base"]["parental_benefit", "all"] for x in (found, wide))
    assert 2.5 < broad / narrow < 6  # the estimates' errors are four times as large
    assert len(ranking.plot_segregation(found).axes[0].collections) == 2
    half = city.simulate(fit, {"base": Scenario()}, replicates=12, level=0.5)
    width = (half.ci_high - half.ci_low)["base"]["parental_benefit", "all"]
    assert_allclose(width / narrow, stats.t.ppf(0.75, 11) / stats.t.ppf(0.975, 11))
