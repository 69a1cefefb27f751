import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import marriage
from jaxmatch.models.marriage import Scenario


@pytest.fixture(scope="module")
def model(panel):
    return marriage.Marriage(
        panel.assign(late=1.0 * (panel["year"] > 2000)), "relationship + relationship:late + man * woman"
    )


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(cluster="state:year")


def test_observed_gains_reproduce_the_table_beside_people_matched_outside(panel, model, fit):
    solved = model.counterfactual(fit.params, baseline="observed")
    assert_allclose(solved.couples.ravel(), panel["couples"], rtol=1e-9)
    assert_allclose(
        solved.single_men.ravel(), panel.groupby(["market", "man"], observed=True)["single_men"].first(), rtol=1e-9
    )


def test_a_scenario_is_the_kernel_on_changed_inputs(model, fit):
    base, params = jax.device_get((model.counterfactual(fit.params, baseline="fitted"), fit.params))
    scenario = Scenario(
        scale_men={"high": 1.2}, scale_women=0.9, add_gains={"marriage": -0.3}, covariates={"late": 1.0}
    )
    alpha, beta = params["alpha"][:, None, None], params["beta"][:, None, None]
    gamma = np.log(base.couples[0]) - alpha * base.log_single_men[0][:, None] - beta * base.log_single_women[0]
    late = fit.tidy()["estimate"].filter(like="late").to_numpy()
    men = (base.single_men[0] + base.couples[0].sum((0, 2))) * [1, 1, 1.2]
    women = (base.single_women[0] + base.couples[0].sum((0, 1))) * 0.9
    expected = marriage.equilibrium(gamma + (late + np.array([0, -0.3]))[:, None, None], alpha, beta, men, women)
    assert_allclose(model.counterfactual(params, scenario, baseline="fitted").couples[0], expected.couples, rtol=1e-9)


@pytest.mark.parametrize("baseline", ["observed", "fitted"])
def test_effects_equal_the_delta_method_by_finite_differences(model, fit, baseline):
    scenario = Scenario(scale_men=1.1)

    def change(params):
        after, before = (model.counterfactual(params, s, baseline=baseline).couples for s in (scenario, None))
        return (after - before).sum((0, 2, 3))

    point, count = fit.tidy()["estimate"].to_numpy(), len(model.gains_names)

    def at(x):
        return np.asarray(change({"gains": x[:count], "alpha": x[count:-2], "beta": x[-2:]}))

    slopes = np.array([(at(point + h) - at(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))])
    table = model.effects(fit, scenario, baseline=baseline)
    assert_allclose(table["change"][:2], at(point), rtol=1e-8)
    assert_allclose(table["std_error"][:2], np.sqrt(np.diag(slopes.T @ fit.cov.to_numpy() @ slopes)), rtol=1e-5)
    assert_allclose(fit.derive(change).std_errors, table["std_error"][:2], rtol=1e-6)
    assert table.loc["men matched (%)", "change"] < 0 < table.loc["women matched (%)", "change"]


def test_effects_by_type_pair_and_market_add_up(model, fit):
    scenario, chosen = Scenario(scale_women={"high": 1.3}), list(model.markets[-2:])
    pairs = model.effects(fit, scenario, by="pair", market=chosen)
    totals = sum(model.effects(fit, scenario, by="type", market=market)["change"] for market in chosen)
    assert_allclose(pairs["change"].filter(like="[marriage").sum(), totals["couples[marriage]"])
    assert totals["women matched (%)[high]"] < 0


def test_scenarios_can_be_differentiated_and_agree_with_elasticities(model, fit):
    def log_single(growth):
        scenario = Scenario(scale_women={"low": 1 + growth})
        return model.counterfactual(fit.params, scenario, baseline="observed").log_single_men[-1, 2]

    row = model.elasticities(fit, model.markets[-1]).loc[("single_men[high]", "women[low]")]
    assert_allclose(row["estimate"], jax.grad(log_single)(0.0))
    assert row["std_error"] > 0


def test_predictions_with_absorbed_effects_equal_those_with_explicit_ones():
    table = marriage.simulate(seed=3, states=12, sampling=False)[0]
    explicit, absorbed = marriage.Marriage(table, marriage.SIMULATED_GAINS), marriage.Marriage(table)
    fit = absorbed.fit(absorb="man:woman + state + year")
    assert_allclose(absorbed.predict(fit)["predicted"], explicit.predict(explicit.fit())["predicted"], rtol=1e-7)
    with pytest.raises(jm.InputError, match="absorbed effects"):
        absorbed.effects(fit, Scenario(), baseline="fitted")
    with pytest.raises(jm.InputError, match="absorbed effects"):
        absorbed.counterfactual(fit.params, baseline="fitted")
    with pytest.raises(jm.InputError, match="other parameters"):
        explicit.predict(fit)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (Scenario(scale_men={"hihg": 2}), "Did you mean 'high'"),
        (Scenario(scale_men=-1), "not negative"),
        (Scenario(scale_women=np.ones(5)), "shape"),
        (Scenario(add_gains=np.ones(3)), "shape"),
        (Scenario(add_gains=abs), "must be a number"),
        (Scenario(covariates={"late": np.ones(3)}), "each of the table"),
        (Scenario(covariates={"state": "s01"}), "does not use state"),
        (Scenario(covariates={"man": "doctor"}), "doctor"),
        ({"scale_men": 2}, "marriage.Scenario"),
    ],
)
def test_bad_scenarios(model, fit, scenario, message):
    with pytest.raises(jm.InputError, match=message):
        model.effects(fit, scenario)


def test_heat_maps_show_the_tables(model, fit, close_figures):
    images = [axes.images[0].get_array() for axes in marriage.plot_fit(model, fit).axes if axes.images]
    cells = model.predict(fit).query("relationship == 'marriage'")
    assert len(images) == 6
    assert_allclose(images[4].ravel(), cells["predicted"].to_numpy().reshape(-1, 9).sum(0))
    assert_allclose(images[5], images[3] / images[4])
    scenario = Scenario(scale_men={"low": 2})
    figure = marriage.plot_counterfactual(model, fit, scenario)
    table = model.effects(fit, scenario, by="pair")
    assert_allclose(figure.axes[0].images[0].get_array().ravel(), (100 * table["change"] / table["baseline"])[:9])
    figure.canvas.draw()


def test_intervals_and_heat_maps_follow_the_level_and_the_market_asked_for(model, fit, close_figures):
    market, scenario = model.markets[-1], Scenario(scale_men={"low": 2})
    pairs = model.effects(fit, scenario, by="pair", market=market, level=0.5)
    for table in (pairs, model.elasticities(fit, market, level=0.5)):
        assert_allclose(table["ci_high"] - table["ci_low"], 2 * 0.6744897502 * table["std_error"], atol=1e-9)
    shown = marriage.plot_counterfactual(model, fit, scenario, market=market).axes[0].images[0].get_array()
    assert_allclose(shown.ravel(), (100 * pairs["change"] / pairs["baseline"])[:9])
    shown = marriage.plot_fit(model, fit, market=market).axes[0].images[0].get_array()
    assert_allclose(shown.ravel(), model.predict(fit).query("market == @market")["observed"][:9])


def test_the_scales_of_heat_maps_stay_in_range_and_grey_has_a_key(close_figures):
    table = pd.DataFrame(
        {"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [900, 0, 5, 5], "men": 1e3, "women": 1e3}
    )
    model = marriage.Marriage(table, "1", "choo_siow")
    fit = model.fit("moments")
    observed, predicted, ratio = (axes for axes in marriage.plot_fit(model, fit).axes if axes.images)
    assert ratio.get_title() == "observed / predicted" and ratio.images[0].norm.vmin > 0
    assert_allclose(ratio.images[0].norm(1.0), 0.5)
    assert [x.get_legend().texts[0].get_text() for x in (observed, ratio)] == ["no couples observed"] * 2
    assert predicted.get_legend() is None
    norm = marriage.plot_counterfactual(model, fit, Scenario(scale_men={0: 50})).axes[0].images[0].norm
    assert norm.vmin == -100 and norm.vmax > 100 and norm(0.0) == 0.5


def test_expected_utility_is_the_expected_maximum_of_a_logit(population):
    table = population(0.5, 0.5).query("market == 0")
    model = marriage.Marriage(table, "relationship + gap", "choo_siow")
    fit = model.fit("moments")
    found = model.effects(fit, Scenario(scale_women=1.5), by="utility")
    men, women = table.groupby("man")["men"].first(), table.groupby("woman")["women"].first()
    gain = np.zeros((2, 3, 4)) - 3 + 0.5 * np.arange(2)[:, None, None] - 0.7 * np.abs(np.subtract(*np.indices((3, 4))))
    primitives = marriage.Primitives(gain, gain)
    for column, factor in {"baseline": 1, "counterfactual": 1.5}.items():
        solved = marriage.equilibrium(*primitives.matching_function(), men.to_numpy(), factor * women.to_numpy())
        paid = np.asarray(primitives.transfers(solved))
        expected = np.log1p(np.r_[np.exp(gain - paid).sum((0, 2)), np.exp(gain + paid).sum((0, 1))])
        assert_allclose(found[column], expected, rtol=1e-6)
    assert found.index[0] == "men's expected utility[0]" and (found["change"][:3] > 0).all()


def test_the_summary_has_the_ratio_and_sum_of_the_exponents_under_any_covariance(panel, tmp_path):
    fit = marriage.Marriage(panel, "relationship * C(year)").fit(absorb="man:woman").with_cov(cluster=panel["state"])
    fit.save(tmp_path / "fit.jmfit")
    for sign, function in {"/": jnp.divide, "+": jnp.add}.items():
        own = fit.derive(lambda p, function=function: function(p["alpha"], p["beta"])[1]).tidy().iloc[0]
        for shown in (fit, jm.load(tmp_path / "fit.jmfit")):
            (line,) = (x for x in shown.summary().splitlines() if x.startswith(f"(alpha {sign} beta)[marriage]"))
            assert line.split()[3:5] == [f"{own['estimate']:.4f}", f"{own['std_error']:.4f}"]
    assert "alpha /" not in fit.reparameterize(lambda p: p["gains"]).summary()


def test_absorbed_effects_are_never_taken_as_zero(panel):
    model = marriage.Marriage(panel.assign(tax=np.sin(np.arange(len(panel)))), "0 + tax")
    fit = model.fit(absorb="man:woman + state + year")
    with pytest.raises(jm.InputError, match="may omit absorbed effects"):
        model.counterfactual(fit.params, baseline="fitted")
    cells = model.predict(fit)
    assert cells["predicted"].isna().equals(cells["observed"] == 0)


def test_a_fit_of_other_exponents_is_refused(panel, fit):
    other = marriage.Marriage(panel, exponents="choo_siow").fit()
    with pytest.raises(jm.InputError, match="or exponents"):
        marriage.Marriage(panel, exponents="dagsvik_menzel").effects(other, Scenario())


def test_new_covariates_follow_the_tables_rows_and_survive_absorbing(panel):
    table = panel.sample(frac=1, random_state=0)
    model = marriage.Marriage(table, "relationship:C(year)")
    fit = model.fit(absorb="man:woman + state")
    early = np.where(table["state"] == "s12", 1990, table["year"])
    by_value, by_function = (
        model.counterfactual(fit.params, Scenario(covariates={"year": year}), baseline="observed").couples
        for year in (early, lambda t: t["year"].mask(t["state"] == "s12", 1990))
    )
    usual = marriage.Marriage(table, "0 + relationship + relationship:C(year)").fit(absorb="man:woman + state")
    shift = np.zeros((36, 2, 1, 1))
    shift[-2:, :, 0, 0] = -usual.params["gains"].reshape(2, 2)
    expected = model.counterfactual(fit.params, Scenario(add_gains=shift), baseline="observed").couples
    assert_allclose(by_value, expected, rtol=1e-8)
    assert_allclose(by_function, expected, rtol=1e-8)
