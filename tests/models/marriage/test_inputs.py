"""Labelled, reordered and oddly stored inputs give what plain ones give."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import marriage
from jaxmatch.models.marriage import Scenario

GAINS, LEVELS = "relationship + gap", {0: "low", 1: "middle", 2: "high", 3: "top"}
COUNTS = ["couples", "men", "women"]


def build(table, gains=GAINS, **options):
    return marriage.Marriage(table, gains, "choo_siow", **options)


@pytest.fixture(scope="module")
def table(population):
    exact = population(0.5, 0.5)
    return exact.assign(**exact[COUNTS].round(), year=1990 + 10 * (exact["market"] % 3))


@pytest.fixture(scope="module")
def model(table):
    return build(table)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit("ols")


def labelled(table):
    labels = {"man": LEVELS, "woman": LEVELS, "market": {code: f"city {9 - code}" for code in range(6)}}
    labels["couples"] = {code: f"{code:g} couples" for code in table["couples"]}
    return table.assign(**{name: labelled_categorical(table[name], own) for name, own in labels.items()})


def couples(model, fit, **changes):
    return model.counterfactual(fit, Scenario(**changes), baseline="fitted").couples


STORED = {
    "labelled": labelled,
    "categories": lambda t: t.astype(dict.fromkeys([*COUNTS, "man", "woman", "market"], "category")),
    "narrow": lambda t: t.astype(dict.fromkeys(COUNTS, "int16") | {"man": "int8", "woman": "uint8", "gap": "float32"}),
    "nullable": lambda t: t.astype(dict.fromkeys([*COUNTS, "man", "market", "gap"], "Int32")),
    "long identifiers": lambda t: t.assign(market=2**60 + t["market"]),
    "odd names": lambda t: t.assign(index=1, values=2, observed=3, groupby=4).rename_axis("man"),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", STORED)
def test_the_way_columns_are_stored_changes_nothing(table, model, fit, form):
    other = build(STORED[form](table))
    found = other.fit("ols")
    assert_allclose(found.tidy(), fit.tidy())
    assert_allclose(other.predict(found)["predicted"], model.predict(fit)["predicted"])
    assert_allclose(other.log_odds(found).params, model.log_odds(fit).params)


def test_columns_may_share_names_with_the_index_and_the_results(table, model, fit):
    joined = build(table.set_index("year", drop=False), market="market:year")
    assert_allclose(joined.fit("ols").tidy(), fit.tidy())
    found = build(table.rename(columns={"market": "observed"}), market="observed").predict(fit)
    assert_allclose(found[["observed_", "observed"]], model.predict(fit)[["market", "observed"]])


def test_a_fit_serves_as_its_parameters(model, fit):
    assert_allclose(couples(model, fit), couples(model, fit.params))
    shuffled = {"gains": pd.Series(fit.params["gains"], model.gains_names)[::-1]}
    assert_allclose(couples(model, shuffled), couples(model, fit))
    for params in (fit, shuffled):
        assert_allclose(model.loglik(params, model.data), model.loglik(fit.params, model.data))


def test_the_fit_of_another_model_is_refused(table, fit):
    for other in (build(table, "gap + relationship"), marriage.Marriage(table, GAINS, "dagsvik_menzel")):
        with pytest.raises(jm.InputError, match="Use the model that made it"):
            couples(other, fit)
        with pytest.raises(jm.InputError, match="Use the model that made it"):
            other.loglik(fit, other.data)
    with pytest.raises(jm.InputError, match="Use the model that made it"):
        build(table, "gap + relationship").fit("ml", start=fit)


def test_scenarios_are_matched_by_label(table, model, fit):
    scales = 1 + np.arange(18).reshape(6, 3) / 50
    expected, named = couples(model, fit, scale_men=scales), build(labelled(table))
    assert_allclose(couples(model, fit, scale_men=pd.DataFrame(scales).iloc[::-1, ::-1]), expected)
    frame = pd.DataFrame(scales, named.markets, named.men_types).iloc[::-1, ::-1]
    assert_allclose(couples(named, fit, scale_men=frame), expected)
    for change in ({2: 1.2}, {"high": 1.2}, pd.Series({"high": 1.2, "low": 1.0}), pd.DataFrame({"high": [1.2] * 6})):
        assert_allclose(couples(named, fit, scale_men=change), couples(model, fit, scale_men=[1, 1, 1.2]))
    expected = couples(model, fit, covariates={"gap": 2 * table["gap"].to_numpy()})
    for gap in (2 * table["gap"].sort_values(), pl.Series(2 * table["gap"].to_numpy()), lambda t: 2 * t["gap"]):
        assert_allclose(couples(model, fit, covariates={"gap": gap}), expected)
    assert_allclose(couples(named, fit, covariates={"gap": lambda t: 2 * abs(t["man"] - t["woman"])}), expected)


def test_misspelt_and_unmatched_labels_are_named(table, model, fit):
    calls = {
        "names 7, not one of 0, 1, 2": lambda: couples(model, fit, scale_men={7: 1.1}),
        "names 1 twice": lambda: couples(model, fit, scale_men=pd.Series([1.1, 1.2], [1, 1])),
        "one number for each label": lambda: couples(model, fit, scale_men=dict.fromkeys(range(3), np.ones(6))),
        "matched to the rows by its index": lambda: couples(model, fit, covariates={"gap": table["gap"][1:]}),
        "Did you mean 'gap'": lambda: couples(model, fit, covariates={"gap": lambda t: t["gaps"]}),
        "There is no market 'x'": lambda: model.effects(fit, Scenario(), market=[0, "x"]),
        "no column 'yaer'": lambda: model.log_odds(by="yaer"),
        "lacks the markets 5": lambda: model.fit("ml", sample_size=dict.fromkeys(range(5), 100)),
    }
    for message, call in calls.items():
        with pytest.raises(jm.InputError, match=message):
            call()


def test_a_scenarios_rows_are_coded_as_the_fitted_ones(table):
    def changed(rows, gains, **covariates):
        model = build(rows, gains)
        return couples(model, model.fit("ols"), covariates=covariates)

    expected = changed(table, "gap + C(year)", year=2010)
    years = labelled_categorical(table["year"], {1990: "first", 2000: "second", 2010: "third"})
    assert_allclose(changed(table.astype({"year": "category"}), "gap + year", year=2010), expected)
    for year in (2010, "third"):
        assert_allclose(changed(table.assign(year=years), "gap + year", year=year), expected)
    expected = changed(table, "gap + year", year=2010)
    assert_allclose(changed(table, "gap + I(year - year.mean())", year=2010), expected)
    whole = table.assign(pop=5_000_000 + 100_000 * table["market"])
    cubes = whole.assign(cube=whole["pop"].astype(float) ** 3 / 1e20)
    expected = changed(cubes, "gap + cube", cube=8 * cubes["cube"])
    assert_allclose(changed(whole, "gap + I(pop**3 / 1e20)", pop=lambda t: 2 * t["pop"]), expected)
    assert_allclose(changed(cubes, "gap + cube", cube=lambda t: (2 * t["pop"]) ** 3 / 1e20), expected)


def test_weights_clusters_and_residuals_follow_their_rows(table, model, fit):
    other = table.sort_values("couples")
    assert_allclose(fit.with_cov(cluster=other["market"]).cov, model.fit("ols", cluster="market").cov)
    found = model.fit("ols", weights=other["men"], cluster=other["market"])
    assert_allclose(found.tidy(), model.fit("ols", weights="men", cluster="market").tidy())
    absorbed = model.fit("ols", absorb="market")
    assert_allclose(build(other).predict(absorbed)["predicted"], model.predict(absorbed)["predicted"])


def test_the_kernels_match_their_arguments_by_label():
    men, women = pd.Series([100, 120], ["a", "b"], "int8"), pd.Series([90.0, 50, 70], ["x", "y", "z"])
    gain = pd.DataFrame([[100, 0, 1], [-2, 1, 0]], men.index, women.index, "int8")
    plain = gain.to_numpy(float)[None]
    expected = marriage.equilibrium(plain / 50, 0.5, 0.5, men.to_numpy(float), women.to_numpy())
    assert_allclose(marriage.equilibrium([gain / 50], 0.5, 0.5, men[::-1], women[::-1]).couples, expected.couples)
    found = marriage.Primitives([gain], [gain[::-1]], women_scale=women[::-1] / 50)
    exact = marriage.Primitives(plain, plain, women_scale=women.to_numpy() / 50)
    jax.tree.map(assert_allclose, found.matching_function(), exact.matching_function())
    assert_allclose(marriage.local_log_odds(np.int8([[7, 3], [2, 9]])), [[np.log(63 / 6)]], rtol=1e-12)


def test_a_plot_without_intervals_says_so(table, close_figures):
    model = build(table, "C(year)")
    fit, scenario = model.fit("iv", absorb="man:woman"), Scenario(scale_men=1.1)
    assert model.effects(fit, scenario)["ci_low"].isna().all()
    texts = [text.get_text() for text in marriage.plot_counterfactual(model, fit, scenario).axes[0].texts]
    assert texts == ["There are no intervals."]


def test_odd_labels_stay_text_in_a_plot(table, fit, close_figures):
    model = build(table.assign(man=table["man"].map({0: "$a$", 1: "-1+2", 2: "_a"})))
    ticks = marriage.plot_fit(model, fit).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == [r"\$a\$", "-1+2", "_a"]


@pytest.mark.slow
def test_the_likelihoods_start_and_sample_sizes_are_matched_by_label(table, model, fit):
    sizes = pd.Series(100.0 * np.arange(1, 7))
    expected = model.fit("ml", sample_size=sizes.to_numpy())
    found = build(labelled(table)).fit("ml", sample_size=sizes[::-1], start=expected, max_steps=0)
    assert_allclose(found.tidy(), expected.tidy())
    with pytest.raises(jm.InputError, match="cluster"):
        expected.with_cov(cluster=pd.Series(np.arange(len(model.counts)) % 9)[::-1])
