from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxmatch as jm
from benchmarks.sorting_monte_carlo import APART
from jaxmatch.inference.parameters.layout import flatten
from jaxmatch.models import sorting


@pytest.fixture(scope="module")
def census():
    return sorting.simulate(0, households=15_310_200)


@pytest.fixture(scope="module")
def model(census):
    return sorting.Sorting(*census[:4])


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**APART)


def test_the_simulated_population_gives_back_values_costs_and_flows():
    *tables, truth = sorting.simulate(1, population=True)
    found = sorting.Sorting(*tables).valuation()
    np.testing.assert_allclose(found.value.T, truth["value"], atol=1e-9)
    np.testing.assert_allclose(found.groups["moving_cost"], truth["moving_cost"], atol=1e-9)
    assert list(found.value.columns.difference(found.flow_utility.columns)) == [19, 50]
    gaps = found.flow_utility - pd.DataFrame(truth["flow_utility"].T, *found.value.axes).drop(columns=[19, 50])
    assert np.ptp(gaps.to_numpy(), axis=0).max() < 1e-8
    counts = tables[0].groupby("group")[["stayers", "movers"]].sum()
    np.testing.assert_allclose((counts["movers"] / counts.sum(axis=1))[[0, 18, 31]], [0.37, 0.06, 0.35])


def test_the_printed_flow_utility_is_the_released_function(census):
    found = sorting.Sorting(*census[:4], flow="printed").valuation()
    counts = census[0].set_index(["group", "neighborhood"])
    shares = (counts["stayers"] / counts[["stayers", "movers"]].sum(axis=1).groupby("group").transform("sum")).unstack()
    transition = census[2].pivot(index="group", columns="next_group", values="probability")
    transition = transition.reindex(index=shares.index, columns=shares.index).fillna(0)
    expected = np.asarray(sorting.flow_utility(found.value.T, found.groups["moving_cost"], shares, transition, 0.95))
    np.testing.assert_allclose(found.flow_utility.T, expected[transition.any(axis=1)], atol=1e-4)


def test_stationary_origins_are_tested_and_warned_of(census):
    with pytest.warns(jm.JaxmatchWarning, match="reject stationary origins"):
        sorting.Sorting(*census[:4], origin="stationary").fit(**sorting.SIMULATED_BANDS)


def test_costs_and_benefits_are_the_papers_sums(census, model, fit):
    students = pd.Series(np.linspace(60_000, 70_000, 13))
    table = model.cost_benefit(fit, students[::-1], 2850)
    yearly = 12 * census[1]["quality"].std()
    benefit = fit.derive(lambda p: yearly * students.to_numpy() @ p["willingness_to_pay"])
    cost, gain = 2850 * students.sum(), float(benefit.params)
    np.testing.assert_allclose(table["estimate"], [gain, cost, gain - cost, gain / cost, gain / students.sum()])
    np.testing.assert_allclose(table.loc[["benefit", "net benefit"], "std_error"], float(benefit.std_errors))
    with pytest.raises(jm.InputError, match="a number for each of the grades"):
        model.cost_benefit(fit, [1, 2], 2850)


def test_willingness_to_pay_is_recovered_and_equals_step_2_solved_for_grades(census, model, fit, compilations):
    truth, children = census[4], census[3].pivot(index="group", columns="grade", values="children").fillna(0)
    assert fit.converged and fit.j_test.p_value > 0.001
    assert fit.wald(lambda p: p["willingness_to_pay"] - truth["willingness_to_pay"]).p_value > 0.001
    table = census[1].join(model.valuation().flow_utility, on="neighborhood")
    alone = sorting.proxy_iv(table, range(6, 19), **APART).derive(
        lambda p: np.linalg.inv(children) @ sorting.willingness_to_pay(p)
    )
    np.testing.assert_allclose(fit.params["willingness_to_pay"], alone.params, rtol=1e-8)
    assert np.all(
        (fit.std_errors["willingness_to_pay"] / alone.std_errors > 0.999)
        & (fit.std_errors["willingness_to_pay"] < 1.1 * alone.std_errors)
    )
    compilations.clear()
    sorting.Sorting(*census[:4], discount=0.9).fit(**APART)
    assert not compilations


def test_the_level_the_payments_per_year_and_the_rise_are_used(census, model, fit, close_figures):
    amount, error = fit.params["willingness_to_pay"][0], fit.std_errors["willingness_to_pay"][0]
    options = {"payments_per_year": 52, "level": 0.5}
    for table in (
        model.money(fit, {"first": 0}, changes={"ten": 10}, **options).xs("year", level="per"),
        model.present_value(fit, 0, 0, change=10, **options),
        model.cost_benefit(fit, np.eye(13)[0], 1, change=10, **options).loc[["benefit"]],
    ):
        expected = 520 * amount, 520 * (amount + 0.6745 * error)
        np.testing.assert_allclose(table[["estimate", "ci_high"]].iloc[0], expected, rtol=1e-3)
    drawn = sorting.plot_willingness_to_pay(model, fit, rise=0.2).axes[0].lines[0].get_ydata()[0]
    assert drawn == pytest.approx(20 * amount * census[1]["quality"].mean() / census[1]["rent"].mean())


def test_a_neighbourhoods_weight_counts_as_copies_of_it(census, model):
    weights = 1 + np.arange(345) % 3
    table = census[1].join(model.valuation().flow_utility, on="neighborhood")
    copies = table.loc[table.index.repeat(weights)].assign(one=1.0)
    expected = np.linalg.lstsq(copies[["quality", "rent", "one"]], copies[6])[0][:2]
    found = model.fit(targets=[6], by="group", weights=weights).params
    np.testing.assert_allclose([found["quality"][0], found["price"][0]], expected, rtol=1e-6)


def test_composition_and_saving(model, fit, tmp_path):
    np.testing.assert_allclose(
        model.moments(fit.params, model.moment_data(**APART)).mean(axis=0), fit.moments["mean"], atol=1e-9
    )
    fit.save(tmp_path / "fit.jmfit")
    loaded = jm.load(tmp_path / "fit.jmfit")
    pd.testing.assert_frame_equal(model.money(loaded), model.money(fit))
    assert str(model.compare({"a": loaded})) == str(model.compare({"a": fit}))


def test_tables_5_and_6_follow_from_table_4(census, model, fit):
    """At the paper's estimates, with its 16% for one standard deviation."""
    truth = census[4]["willingness_to_pay"]
    paper = replace(fit, _values=np.r_[truth, flatten(fit.params)[13:]])
    money = model.money(paper, changes={"5%": 0.05 * 1387})["estimate"]
    assert money["middle", "5%", "payment"] == pytest.approx(36, abs=0.5)
    assert money["high", "5%", "year"] == pytest.approx(840, abs=4)
    values = model.present_value(paper, change=0.16 * 1387)["estimate"]
    published = {(0, 2): 6972, (0, 12): 21692, (3, 8): 9882, (6, 8): 3928, (9, 12): 9912}
    np.testing.assert_allclose(values[list(published)], list(published.values()), rtol=0.02)
    early = model.present_value(paper, 0, 2, wait=3, change=0.16 * 1387)["estimate"]
    assert early.item() == pytest.approx(5978, rel=1e-3)
    scale = 5 * census[1]["quality"].mean() / census[1]["rent"].mean()
    np.testing.assert_allclose(model.percent_of_rent(paper).params, scale * truth)


@pytest.mark.slow
def test_six_specifications_side_by_side(model, close_figures):
    with pytest.warns(jm.JaxmatchWarning, match="share sampling error.*3 and 4"):
        fits = {name: model.fit(**options) for name, options in sorting.SPECIFICATIONS.items()}
    text = str(model.compare(fits))
    assert all(word in text for word in ("grade 12", "J test", "34 41 2 4", "36 37 38", "first-stage F", "4,485"))
    assert fits["I"].j_test is None and fits["VI"].j_test.df == 13 * 6
    axes = sorting.plot_willingness_to_pay(model, {name: fits[name] for name in ("I", "VI")}).axes[0]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), model.percent_of_rent(fits["VI"]).params)


@pytest.mark.slow
def test_assumptions_2_and_3(census, model):
    roles = sorting.SIMULATED_BANDS | {"proxies": (range(2), range(31, 35), (41, 42)), "targets": range(7, 19)}
    assert min(test.p_value for test in model.test_exclusions([43, 44], **roles).values()) > 0.01
    assert model.test_exclusions([43, 6], **roles)["quality"].p_value < 1e-6
    with pytest.raises(jm.InputError, match="restricts nothing"):
        model.test_children(**APART)
    for amounts, holds in [(np.full(13, 0.8), True), (np.linspace(0.1, 2, 13), False)]:
        *tables, children, _ = sorting.simulate(2, households=153_102_000, params={"willingness_to_pay": amounts})
        pooled = sorting.Sorting(
            *tables, children.assign(grade="any").groupby(["group", "grade"], as_index=False).sum()
        )
        assert (pooled.test_children(**APART).p_value > 0.01) == holds
        if holds:
            assert pooled.fit(**APART).wald(lambda p: p["willingness_to_pay"] - 0.8).p_value > 0.01


@pytest.mark.slow
def test_shared_error_is_what_resampling_adds_to_each_cells_own():
    """For a group's mean flow utility, in which the errors of two moving costs do not average out."""
    households, places, transitions, *_ = sorting.simulate(0, households=153_102_000, population=True)
    model = sorting.Sorting(households, places, transitions, flow="printed")
    table = places.join(model.valuation().flow_utility, on="neighborhood")

    def mean_flow(params):
        return (
            params["controls"][0, 0]
            + params["quality"][0] * places["quality"].mean()
            + params["price"][0] * places["rent"].mean()
        )

    carried, clustered = (
        fit.derive(mean_flow).std_errors ** 2 for fit in (model.fit(targets=[0]), sorting.proxy_iv(table, [0]))
    )
    stayers, movers, origin = (
        households[name].to_numpy().reshape(40, -1)[:2] for name in ("stayers", "movers", "origin")
    )
    rng, flows = np.random.default_rng(0), []
    for _ in range(2000):
        stayed, moved = rng.poisson([stayers, movers]) * 1.0
        found, shares = sorting.fit_values(stayed, moved, origin), stayed / (stayed + moved).sum(axis=1, keepdims=True)
        flows.append(np.asarray(sorting.flow_utility(found.value, found.moving_cost, shares, np.eye(2, k=1), 0.95))[0])
    means = np.mean(flows, axis=1)
    own = np.var(flows - means[:, None], axis=0).sum() / 345**2
    assert abs(carried - clustered) > 0.2 * own
    assert float(own + carried - clustered) == pytest.approx(means.var(), rel=0.1)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"proxies": (34, 41), "instruments": (36,)}, r"proxies \(34, 41\) outnumber the instruments \(36\)"),
        ({"proxies": (34,), "instruments": (34, 36)}, "Group 34 is among the proxies and again among the instruments"),
        ({"proxies": (34,), "instruments": (7, 36)}, "Group 7 is among the targets and again"),
        ({"targets": (6, 19)}, "Group 19 has no successor"),
        ({"proxies": (50,), "instruments": (36,)}, "Group 50 has no successor"),
        ({"proxies": ("34",), "instruments": (36,)}, "proxies has '34', but the groups are"),
        ({"targets": range(6, 18)}, "do not identify grade 12"),
        ({"targets": (6,), "proxies": (9,), "instruments": (36,)}, "Group 9 has children in school"),
        ({"targets": range(5, 19)}, "children lacks group 5"),
        ({"controls": "0 + income"}, "intercept"),
    ],
)
def test_bad_roles(model, roles, message):
    with pytest.raises(jm.InputError, match=message):
        model.fit(**roles)


def test_text_labels_in_any_order_give_the_same_estimates(census, model, fit):
    def relabelled(table):
        named = {name: "g" + table[name].astype(str) for name in ("group", "next_group", "grade") if name in table}
        return table.assign(**named).sample(frac=1, random_state=0)

    other = sorting.Sorting(*map(relabelled, census[:4]))
    again = other.fit(**{role: [f"g{group}" for group in groups] for role, groups in APART.items()})
    with pytest.raises(jm.InputError, match="years="):
        other.present_value(again)
    found = other.present_value(again, years={f"g{grade}": 1 for grade in range(13)})
    np.testing.assert_allclose(found, model.present_value(fit), rtol=1e-6, atol=1e-30)


def test_a_first_step_that_fails_is_returned_with_a_warning(census, monkeypatch):
    solve = sorting.kernels.values.solve
    monkeypatch.setattr(sorting.kernels.values, "solve", lambda *given: (*solve(*given)[:2], np.arange(40) != 3))
    with pytest.warns(jm.ConvergenceWarning, match="did not converge for group 3"):
        assert repr(sorting.Sorting(*census[:4]).valuation()).startswith("NOT CONVERGED")


def test_thin_cells_are_warned_of():
    with pytest.warns(jm.JaxmatchWarning, match="movers in its median neighbourhood"):
        sorting.Sorting(*sorting.simulate(0)[:4]).fit()


def test_bad_tables(census):
    households, places, transitions, children, _ = census
    cases = {
        "neighborhoods lacks the neighborhood 8,": (households, places[places["neighborhood"] != 8]),
        "No household lives in the neighbourhood 8": (households[households["neighborhood"] != 8], places),
        "Group 33 has no movers": (households.assign(movers=households["movers"] * (households["group"] != 33)),),
        "'movers' is negative in row 0": (households.assign(movers=np.r_[-1, households["movers"][1:]]),),
        "'origin' has no row for group 0 in 3": (households.drop(2),),
        "successors of group 31 do not sum": (households, places, transitions.drop(19)),
        "households lacks the group 99": (households, places, transitions, children.replace({"group": {18: 99}})),
    }
    for message, tables in cases.items():
        with pytest.raises(jm.InputError, match=message):
            sorting.Sorting(*tables)
    with pytest.raises(jm.InputError, match="no household of group 0 in 3"):
        sorting.Sorting(households.drop(2), origin="stationary", empty_cell=0)
