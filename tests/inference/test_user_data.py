"""What a user's own function sees of their table, and how labelled arguments are matched to its rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.frames.value_labels import labelled_categorical


@pytest.fixture(scope="module")
def table():
    r = np.random.default_rng(0)
    x, group = r.normal(size=60), np.arange(60) % 3
    columns = {"x": x, "y": x + r.normal(size=60), "gdp": r.integers(4 * 10**9, 9 * 10**9, 60), "group": group}
    columns |= {"a": r.random(60) < 0.5, "b": r.random(60) < 0.5, "town": r.choice(list("abcdefghij"), 60)}
    return pd.DataFrame(columns, index=r.permutation(60) + 100).assign(
        school=labelled_categorical(group, {0: "none", 1: "some", 2: "much"}), weight=1 + r.integers(0, 3, 60)
    )


def slope(b, data):
    return -((data["y"] - b * data["x"]) ** 2) / 2


def mean_of(values, data, estimator="mle"):
    if estimator == "gmm":
        return jm.gmm(lambda m, d: (values(d) - m)[:, None], 0.0, data).params
    return jm.mle(lambda m, d: -((values(d) - m) ** 2) / 2, 0.0, data).params


@pytest.mark.parametrize("estimator", ["mle", "gmm"])
def test_whole_numbers_and_booleans_are_real_numbers(table, estimator):
    found = mean_of(lambda d: d["gdp"] ** 2 / 1e19 + (d["a"] + d["b"]) + d["school"], table, estimator)
    assert_allclose(found, (table.gdp.astype(float) ** 2 / 1e19 + 1 * table.a + table.b + table.group).mean())


@pytest.mark.parametrize(
    "form", [lambda t: t, lambda t: {k: jnp.asarray(t[k].to_numpy()) for k in ("gdp", "group", "a")}]
)
def test_indices_and_masks_stay_whole_beside_quantities(table, form, compilations):
    traces = []

    def loglik(m, d):
        traces.append(None)
        mean = m[d["group"]] + jax.nn.one_hot(d["group"], 3) @ jnp.zeros(3)
        return jnp.where(~d["a"], -((d["gdp"] ** 2 / 1e19 - mean) ** 2), 0.0)

    data, rest = form(table), table[~table.a]
    assert_allclose(jm.mle(loglik, np.zeros(3), data).params, (rest.gdp / 1e19 * rest.gdp).groupby(rest.group).mean())
    compilations.clear(), traces.clear()
    jm.mle(loglik, np.zeros(3), data)
    assert len(traces) == 1 and not compilations


def test_one_array_of_both_indices_and_quantities_warns(table):
    both, shifts = table[["group", "gdp"]].to_numpy(), jnp.zeros(3)
    with pytest.warns(jm.JaxmatchWarning, match="may wrap around"):
        mean_of(lambda d: shifts[d[:, 0]] + jnp.square(d[:, 1]) / 1e19, both)
    assert_allclose(mean_of(lambda d: shifts[d[:, 0]] + (d[:, 1] / 1e9) ** 2, both), np.mean((table.gdp / 1e9) ** 2))


def test_long_identifiers_stay_distinct():
    ids = 2**60 + np.arange(8)
    assert_allclose(mean_of(lambda d: 1.0 * (d["own"] == d["other"]), {"own": ids, "other": ids[[0, 1] * 4]}), 0.25)


def test_a_mixtures_posterior_takes_a_fit_and_real_numbers(table):
    def log_joint(p, d):
        return -(((d["gdp"] ** 2 / 1e19)[:, None] - p["means"][None]) ** 2) / 2

    mixture = jm.Mixture(log_joint)
    fit = jm.mle(mixture, {"means": np.array([2.0, 7.0])}, table)
    expected = jax.nn.softmax(log_joint(fit.params, {"gdp": table.gdp.to_numpy(float)}), axis=1)
    assert_allclose(mixture.posterior(fit, table), expected)
    assert_allclose(jax.jit(mixture.posterior)(fit.params, {"gdp": table.gdp.to_numpy(float)}), expected)
    with pytest.raises(jm.InputError, match="Did you mean 'gpd'"):
        mixture.posterior(fit, table.rename(columns={"gdp": "gpd"}))


@pytest.mark.parametrize("frame", [pl.from_pandas, pa.Table.from_pandas, lambda t: dict(pl.from_pandas(t).to_dict())])
def test_polars_and_arrow(table, frame):
    options = {"cluster": "town", "weights": "weight"}
    found = jm.mle(slope, 0.0, frame(table[["x", "y", "town", "weight"]]), **options)
    assert_allclose(found.tidy(), jm.mle(slope, 0.0, table, **options).tidy())


@pytest.mark.parametrize(
    "wrap",
    [lambda f, t: (f, t), lambda f, t: (f, dict(t)), lambda f, t: (jm.Joint({"p": f}, same_rows=True), {"p": t})],
)
@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda d: d["town"], "'town'.* holds text"),
        (lambda d: jnp.where(d["town"] == "a", 1.0, d["x"]), "'town'.* holds text"),
        (lambda d: jnp.log(d["town"]), "'town'.* holds text"),
        (lambda d: d["x"] * d["town"], "'town'.* holds text"),
        (lambda d: d["gpd"], "asks for 'gpd'.* Did you mean 'gdp'"),
    ],
)
def test_a_column_of_text_or_a_misspelt_one_is_named(table, wrap, use, message):
    function, data = wrap(lambda m, d: use(d) - m, table)
    with pytest.raises(jm.InputError, match=message):
        jm.mle(function, 0.0, data)


def test_series_in_different_orders_are_refused(table):
    shuffled = table.sort_values("x")
    with pytest.raises(jm.InputError, match=r"different orders in the index of data\['x'\]"):
        jm.mle(slope, 0.0, {"y": table.y, "x": shuffled.x})
    with pytest.raises(jm.InputError, match="different orders"):
        jm.mle(jm.Joint({"a": slope, "b": slope}, same_rows=True), 0.0, {"a": table, "b": shuffled})
    with pytest.raises(jm.InputError, match=r"columns of data\['X'\] .* and in start"):
        jm.mle(lambda b, d: -((d["X"] @ b) ** 2), pd.Series(0.0, ["y", "x"]), {"X": table[["x", "y"]]})
    apart = jm.mle(jm.Joint({"a": slope, "b": slope}, same_rows=False), 0.0, {"a": table, "b": shuffled})
    assert_allclose(apart.params, jm.mle(slope, 0.0, table).params)


def test_a_series_and_its_lag_are_paired_by_position_with_a_warning(table):
    with pytest.warns(jm.JaxmatchWarning, match="pairs them by position"):
        fit = jm.mle(slope, 0.0, {"y": table.y.iloc[1:], "x": table.y.iloc[:-1]})
    y = table.y.to_numpy()
    assert_allclose(fit.params, y[1:] @ y[:-1] / (y[:-1] @ y[:-1]))


@pytest.mark.parametrize(
    "estimate",
    [
        lambda t, **options: jm.mle(slope, 0.0, t, **options),
        lambda t, **options: jm.mle(slope, 0.0, {"x": t.x, "y": t.y}, **options),
        lambda t, **options: jm.gmm(lambda b, d: (d["x"] * (d["y"] - b * d["x"]))[:, None], 0.0, t, **options),
        lambda t, **options: jm.iv("y ~ x", t, **options),
    ],
)
def test_weights_and_clusters_are_matched_by_label(table, estimate):
    shuffled = table.sort_values("x")
    expected = estimate(table, weights=table.weight.to_numpy(), cluster=table.town.to_numpy()).tidy()
    assert_allclose(estimate(table, weights=shuffled.weight, cluster=shuffled.town).tidy(), expected)
    fit = estimate(table, weights=table.weight)
    assert_allclose(fit.with_cov(cluster=shuffled.town).tidy(), expected)
    with pytest.raises(jm.InputError, match="index"):
        fit.with_cov(cluster=shuffled.town.set_axis(shuffled.index + 1))


def test_a_loaded_fit_refuses_clusters_in_another_order(table, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    jm.iv("y ~ x", table).save("~/a.jmfit")
    with pytest.raises(jm.InputError, match="not the fitted table's"):
        jm.load("~/a.jmfit").with_cov(cluster=table.sort_values("x").town)


def test_long_cluster_labels_with_a_gap_do_not_merge(table):
    codes = pd.Series(pd.factorize(table.town)[0], table.index, dtype="Int64").mask(np.arange(60) == 0)
    found, expected = (jm.iv("y ~ x", table, cluster=labels, missing="drop") for labels in (codes + 2**60, codes))
    assert_allclose(found.tidy(), expected.tidy())


def test_bounds_flags_and_covariances_are_matched_by_label():
    start = pd.Series({"a": 1.0, "b": 10.0})
    assert jm.Interval(start, pd.Series({"b": 5.0, "a": 0.0}), 20).low.tolist() == [0, 5]
    assert jm.Fixed(start, pd.Series({"b": True, "a": False})).where.tolist() == [False, True]
    matrix = pd.DataFrame([[2.0, 1], [1, 3]], ["a", "b"], ["a", "b"])
    assert_allclose(jm.Covariance(matrix[["b", "a"]]).value, matrix)
    with pytest.raises(jm.InputError, match="lacks 'a'"):
        jm.Fixed(start, pd.Series({"b": True, "c": False}))
    assert_allclose(jm.logsumexp(start, weights=pd.Series({"b": 0.0, "a": 1.0})), 1.0)


def test_starts_are_matched_by_label_and_may_be_fits(table):
    def loglik(p, d):
        return slope(p[0], d) - (p[1] - 5) ** 2

    start = jm.Interval(pd.Series({"slope": 0.0, "level": 4.0}), np.array([-2, 3]), np.array([2, 9]))
    fit = jm.mle(loglik, start, table)
    again = jm.mle(loglik, fit, table, starts=[pd.Series({"level": 8.0, "slope": 1.0}), fit])
    assert_allclose(again.tidy().loc[["slope", "level"]], fit.tidy(), rtol=1e-6)


def test_a_weight_matrix_is_matched_by_label(table):
    def fit(weight_matrix, **options):
        def moments(b, d):
            return jnp.column_stack([d["x"], d["x"] ** 3]) * (d["y"] - b * d["x"])[:, None]

        return jm.gmm(moments, 0.0, table, steps=1, weight_matrix=weight_matrix, **options).params

    matrix = pd.DataFrame([[9.0, 1], [1, 2]], [1, 3], [1, 3])
    assert_allclose(fit(matrix.iloc[::-1], moment_names=[1, 3]), expected := fit(matrix.to_numpy()))
    assert_allclose(fit(matrix[[3, 1]]), expected)
    with pytest.raises(jm.InputError, match="each moment once"):
        fit(matrix, moment_names=["x", "cube"])


def test_a_bootstraps_series_are_matched_or_refused(table):
    def run(units, **options):
        return jm.bootstrap(lambda w: jm.iv("y ~ x", table, weights=w), units, replicates=3, **options).draws

    shuffled = table.sort_values("x")
    assert_allclose(run(table.town, frequencies=shuffled.weight), run(table.town, frequencies=table.weight.to_numpy()))
    with pytest.raises(jm.InputError, match="another order than the table"):
        run(shuffled.town)


def test_a_studys_truth_is_matched_or_refused(table):
    def experiment(seed):
        return jm.mle(lambda p, d: slope(p["b"][0], d) - p["b"][1] ** 2, {"b": pd.Series(0.0, ["x", "z"])}, table)

    with pytest.warns(jm.JaxmatchWarning, match="same numbers"):
        assert_allclose(jm.monte_carlo(experiment, experiment(0), replicates=2).tidy()["bias"], 0)
    with pytest.raises(jm.InputError, match=r"truth has b\[w\] where the fit has b\[z\]"):
        jm.monte_carlo(experiment, {"b": pd.Series(0.0, ["z", "w"])}, replicates=2)


def test_a_columns_maximum_and_a_table_of_booleans_are_real_numbers(table):
    data = {"flags": table[["a", "b"]], "top": table["gdp"].max(), "count": np.int64(2)}

    def loglik(m, d):
        first, second = (d["flags"][:, j] for j in range(d["count"]))
        return -((first + second + d["top"] ** 2 / 1e19 - m) ** 2)

    expected = (1 * table.a + table.b).mean() + float(data["top"]) ** 2 / 1e19
    assert_allclose(jm.mle(loglik, 0.0, data).params, expected)


def test_a_path_as_data_and_a_column_as_an_attribute_name_the_remedy():
    with pytest.raises(jm.InputError, match="read_table"):
        jm.mle(lambda mean, data: -((data["y"] - mean) ** 2), 0.0, "survey.dta")
    with pytest.raises(jm.InputError, match=r'\["y"\] in place of .y'):
        jm.mle(lambda mean, data: -((data.y - mean) ** 2), 0.0, pd.DataFrame({"y": [1.0, 2.0]}))
