"""Labelled, reordered and oddly stored inputs give what plain ones give."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxmatch as jm
from jaxmatch.cli.main import app
from jaxmatch.frames.value_labels import labelled_categorical
from jaxmatch.models import duration

FORMULA, TIMES = "age + agency", [30.0, 40.0]
EVENTS = {0: "still there", 1: "moved", 2: "adopted", 9: "unknown"}


def build(table, formula=FORMULA, hazard="weibull", **options):
    return duration.CompetingRisks(table, formula, hazard=hazard, **options)


@pytest.fixture(scope="module")
def spells():
    table = duration.simulate(0, rows=300)[0]
    return table.assign(time=np.ceil(table["time"]), age=table["age"].round(), home=np.arange(300) % 40)


@pytest.fixture(scope="module")
def model(spells):
    return build(spells)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


STORED = {
    "labelled": lambda t: t.assign(event=labelled_categorical(t["event"], EVENTS)),
    "categories": lambda t: t.assign(event=pd.Categorical(t["event"], [0, 1, 2, 9]), time=t["time"].astype("category")),
    "narrow": lambda t: t.astype({"event": "int8", "time": "int16", "age": "float32", "agency": bool}),
    "nullable": lambda t: t.astype({"event": "Int8", "time": "Int32", "age": "Float64"}),
    "long identifiers": lambda t: t.assign(event=(2**60 + t["event"]) * (t["event"] > 0)),
    "odd names": lambda t: t.assign(index=1, values=2, outcome=3, survival=4, weights=5),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", STORED)
def test_the_way_columns_are_stored_changes_nothing(spells, fit, form):
    table = STORED[form](spells)
    assert_allclose(build(table).fit().tidy(), fit.tidy())
    assert_allclose(duration.aalen_johansen(table), duration.aalen_johansen(spells))


def test_one_risk_may_be_written_true_or_false(spells):
    ended = spells["event"] > 0
    expected = duration.aalen_johansen(spells.assign(event=1.0 * ended))
    for event in (ended, ended.astype("boolean"), np.where(ended, "TRUE", "FALSE")):
        assert_allclose(duration.aalen_johansen(spells.assign(event=event)), expected)


def test_censoring_is_named_by_its_code_or_its_label(spells):
    table = STORED["labelled"](spells)
    for censored in (0, "still there"):
        assert list(build(table, censored=censored).causes) == ["moved", "adopted"]
    with pytest.raises(jm.InputError, match="No row of 'event' is 'still'"):
        build(table, censored="still")


def test_a_fit_serves_as_its_parameters_and_as_a_start(model, fit):
    assert_allclose(model.survival(fit, TIMES), model.survival(fit.params, TIMES))
    assert_allclose(model.loglik(fit, model.data).sum(), fit.loglik)
    assert_allclose(jax.jit(model.loglik)(fit.params, model.data).sum(), fit.loglik)
    beta = pd.DataFrame(fit.params["beta"], model.names, model.causes)
    shuffled = {"shape": pd.Series(fit.params["shape"], model.causes)[::-1], "beta": beta.iloc[::-1, ::-1]}
    assert_allclose(model.loglik(shuffled, model.data).sum(), fit.loglik)
    assert_allclose(model.incidence(shuffled, TIMES), model.incidence(fit, TIMES))
    for start in (fit, shuffled):
        assert_allclose(model.fit(start, max_steps=0).loglik, fit.loglik)
    assert_allclose(model.fit(starts=[fit, shuffled]).loglik, fit.loglik)
    assert_allclose(model.fit(fixed=fit.tidy()["estimate"][["shape[2]"]]).loglik, fit.loglik)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"formula": "agency + age"}, "where this model has"), ({"hazard": "loglogistic"}, "hazard is 'loglogistic'")],
)
def test_the_fit_of_another_model_is_refused(spells, fit, options, message):
    other = build(spells, **options)
    for call in (other.incidence, other.survival, other.predict, lambda fit, _: other.loglik(fit, other.data)):
        with pytest.raises(jm.InputError, match=message):
            call(fit, TIMES)
    with pytest.raises(jm.InputError, match=message):
        duration.plot_incidence(other, fit)


def test_a_simulator_takes_a_fit_with_its_own_hazard(spells):
    fit = build(spells, duration.SIMULATED_FORMULA).fit()
    truth = duration.simulate(rows=5, params=fit)[1]
    assert_allclose(truth["beta"], fit.params["beta"])
    assert not truth["gamma"].any() and not truth["frailty_root"].any()
    assert list(duration.simulate(rows=5, params={"shape": pd.Series({2: 3.0, 1: 0.5})})[1]["shape"]) == [0.5, 3]


def test_weights_and_clusters_follow_their_rows(spells, model, fit):
    other, weights = spells.sort_values("age"), 1 + spells["age"]
    assert_allclose(fit.with_cov(cluster=other["home"]).cov, fit.with_cov(cluster=spells["home"].to_numpy()).cov)
    weighted = model.fit(weights=weights[other.index], cluster=other["home"])
    assert_allclose(weighted.tidy(), model.fit(weights=weights.to_numpy(), cluster="home").tidy())
    expected = np.average(model.survival(weighted, TIMES), axis=0, weights=weights)
    assert_allclose(build(other).predict(weighted, TIMES).loc["survival", "estimate"], expected)


def test_new_rows_are_coded_as_the_fitted_ones(spells, tmp_path):
    table = spells.assign(
        agency=spells["agency"].astype("category"), pop=5_000_000 + 100_000 * spells["age"].astype(int)
    )
    model = build(table, "I(age - age.mean()) + agency + I(pop**3 / 1e20)")
    assert_allclose(model.data.columns[:, 3], table["pop"].astype(float) ** 3 / 1e20)
    params = {"beta": np.array([[-8, -7], [0.1, 0], [1, 0.5], [0.2, -0.1]]), "shape": np.ones(2)}
    rows = np.flatnonzero(spells["agency"] == 1)[:3]
    new = table.iloc[rows].astype({"agency": int})
    new.to_csv(tmp_path / "new.csv", index=False)
    hazard = np.exp(np.asarray(model.data.columns)[rows, :4] @ params["beta"]).sum(axis=1)
    for given in (new, pl.from_pandas(new), tmp_path / "new.csv"):
        assert_allclose(model.survival(params, TIMES, given), np.exp(-np.outer(hazard, TIMES)))


def test_misspelt_and_text_inputs_are_named(spells, model, fit):
    calls = {
        "no column 'tiem'": lambda: build(spells, time="tiem"),
        "'soon', not a finite number": lambda: build(spells.assign(time="soon")),
        "no column 'agency'": lambda: model.predict(fit, TIMES, spells[["age"]]),
        "no column 'agncy'": lambda: duration.plot_incidence(model, fit, by="agncy"),
        "times must hold only numbers": lambda: model.survival(fit, ["soon"]),
    }
    for message, call in calls.items():
        with pytest.raises(jm.InputError, match=message):
            call()


@pytest.mark.slow
def test_odd_labels_stay_text_in_the_plot(spells, close_figures):
    table = spells.assign(event=spells["event"].map({0: "no", 1: "survival", 2: "$x$"}), _a=spells["agency"])
    model = build(table, censored="no")
    axes = duration.plot_incidence(model, model.fit(), by="_a").axes
    assert [x.get_title() for x in axes] == ["survival", r"incidence of \$x\$", "incidence of survival"]
    texts = [text.get_text() for text in axes[0].get_legend().get_texts()]
    assert texts == ["_a 0, with 95% band", "Aalen-Johansen", "_a 1, with 95% band"]


@pytest.mark.slow
@pytest.mark.parametrize("censored", ["0", "still there"])
def test_the_command_names_censoring_by_a_stata_code_or_label(spells, fit, tmp_path, censored):
    spells.astype({"event": "int8"}).to_stata(tmp_path / "spells.dta", value_labels={"event": EVENTS})
    options = ["--formula", FORMULA, "--hazard", "weibull", "--censored", censored]
    result = CliRunner().invoke(app, ["duration", str(tmp_path / "spells.dta"), *options])
    assert result.exit_code == 0 and f"{fit.loglik:,.3f}" in result.output and "shape[adopted]" in result.output


def test_events_that_are_a_factor_of_numbers():
    spells = pd.DataFrame({"time": [1.0, 2, 3, 4, 5], "event": [0, 1, 2, 0, 1]})
    factor = duration.CompetingRisks(spells.assign(event=pd.Categorical(spells["event"].astype(str))))
    assert factor.causes.tolist() == ["1", "2"]
    np.testing.assert_array_equal(factor.data.ended, duration.CompetingRisks(spells).data.ended)
