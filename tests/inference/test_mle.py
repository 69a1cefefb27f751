import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.inference.problem import evaluation

TIGHT = {"disp": 0, "method": "newton", "tol": 1e-14}


def numbers(fit):
    return fit.tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize(("name", "peer", "outcome"), [("probit", sm.Probit, "y"), ("poisson", sm.Poisson, "count")])
def test_every_covariance_matches_statsmodels(models, data, start, name, peer, outcome):
    model, loglik = peer(data[outcome], data["X"]), getattr(models, name)
    plain, fit = model.fit(**TIGHT), jm.mle(loglik, start, data)
    assert_allclose(fit.params["beta"], plain.params, rtol=1e-6)
    assert_allclose(fit.loglik, plain.llf, rtol=1e-12)
    assert_allclose(fit.tidy()[["p_value", "ci_low", "ci_high"]], np.c_[plain.pvalues, plain.conf_int()], atol=1e-7)

    def clustered(groups, **options):
        return model.fit(**TIGHT, cov_type="cluster", cov_kwds={"groups": groups, **options}).cov_params()

    scores, group, both = model.score_obs(plain.params), data["group"], [data["group"], data["other"]]
    expected = [
        ({"cov": "hessian"}, plain.cov_params()),
        ({"cov": "opg"}, np.linalg.inv(scores.T @ scores)),
        ({"cov": "robust"}, model.fit(**TIGHT, cov_type="HC0").cov_params()),
        ({"cluster": group, "correction": "full"}, clustered(group)),
        ({"cluster": group, "correction": "none"}, clustered(group, use_correction=False)),
        ({"cluster": group}, clustered(group, use_correction=False) * 30 / 29),
        ({"cluster": both, "correction": "full"}, clustered(np.column_stack(both))),
    ]
    for options, cov in expected:
        assert_allclose(jm.mle(loglik, start, data, **options).cov, cov, rtol=1e-6)
        assert_allclose(fit.with_cov(**options).cov, cov, rtol=1e-6)


def test_the_outer_product_is_not_replaced_in_silence(models, data, start):
    with pytest.warns(jm.JaxmatchWarning, match='cov="opg" is not used'):
        fit = jm.mle(models.probit, start, data, cov="opg", cluster=data["group"])
    assert_allclose(fit.cov, jm.mle(models.probit, start, data, cluster=data["group"]).cov)


def test_floats_that_serve_as_an_index_get_a_remedy():
    def loglik(params, data):
        return jnp.log(params["shares"])[data["kind"]]

    with pytest.raises((TypeError, IndexError)) as caught:
        jm.mle(loglik, {"shares": jm.Simplex([0.5, 0.5])}, pd.DataFrame({"kind": [0.0, 1.0, 1.0]}))
    assert ".astype(int)" in caught.value.__notes__[-1]


@pytest.mark.parametrize("options", [{}, {"cov": "opg"}, {"cov": "robust", "correction": "full"}, {"cluster": "group"}])
def test_a_frequency_weight_is_the_row_repeated(models, data, start, options):
    weighted = jm.mle(models.probit, start, data, weights="copies", **options)
    repeated = jm.mle(models.probit, start, {k: np.repeat(v, data["copies"], 0) for k, v in data.items()}, **options)
    assert_allclose(numbers(weighted), numbers(repeated), rtol=1e-8)
    assert_allclose([weighted.loglik, weighted.n_obs], [repeated.loglik, repeated.n_obs])
    assert "frequency weights" in weighted.summary()


def test_sampling_weights_get_a_sandwich_at_any_scale(models, data, start):
    weights = 1 + np.abs(data["X"][:, 1])
    fit = jm.mle(models.poisson, start, data, weights=1000 * weights, weight_kind="sampling")
    peer = sm.GLM(data["count"], data["X"], sm.families.Poisson(), var_weights=weights).fit(cov_type="HC0", tol=1e-13)
    assert_allclose(numbers(fit), np.c_[peer.params, peer.bse], rtol=1e-6)
    assert fit.n_obs == 500 and "Covariance: robust" in fit.summary()
    with pytest.raises(jm.InputError, match="not valid with sampling weights"):
        fit.with_cov("hessian")
    with pytest.warns(jm.JaxmatchWarning, match="not whole numbers"):
        jm.mle(models.poisson, start, data, weights=weights)


def on_columns(params, data):
    return -((data["y"] - params[0] - params[1] * data["x"]) ** 2) / 2


@pytest.fixture
def table(data):
    columns = {"y": data["level"], "x": data["X"][:, 1], "w": data["copies"] + 1, "g": data["group"].astype(str)}
    return pd.DataFrame(columns | {"unused": np.nan}, index=range(100, 600))


@pytest.mark.parametrize("column", ["y", "x", "w", "g"])
def test_a_missing_value_is_named_or_dropped(table, column):
    options = {"weights": "w", "cluster": "g"}
    broken = table.assign(**{column: table[column].mask(table.index == 117)})
    with pytest.raises(jm.InputError, match=f"'{column}'.* has no value in row 117"):
        jm.mle(on_columns, np.zeros(2), broken, **options)
    fit = jm.mle(on_columns, np.zeros(2), broken, missing="drop", **options)
    assert_allclose(numbers(fit), numbers(jm.mle(on_columns, np.zeros(2), table.drop(117), **options)))
    assert fit.diagnostics.dropped == {"rows with missing values": 1}
    assert_allclose(fit.with_cov(cluster=table["g"]).cov, fit.cov)


def test_a_missing_value_is_found_in_a_matrix_and_behind_a_comparison(models, data, start):
    X = data["X"].copy()
    X[4, 2] = np.nan
    with pytest.raises(jm.InputError, match=r"Column 2 of data\['X'\] has no value in row 4"):
        jm.mle(models.probit, start, data | {"X": X})

    def hides_it(p, y):
        return jnp.log(jnp.where(y == 1, p, 1 - p))

    y = np.array([1, 0, np.nan, 1])
    with pytest.raises(jm.InputError, match="row 2"):
        jm.mle(hides_it, jm.Interval(0.3, 0, 1), y)
    assert_allclose(jm.mle(hides_it, jm.Interval(0.3, 0, 1), y, missing="allow").params, 0.5)


@pytest.mark.parametrize(
    ("loglik", "options", "message"),
    [
        (lambda p, d: on_columns(p, d).sum(), {}, "not their sum"),
        (lambda p, d: jnp.log(p[0] + d["x"]), {}, "not finite at the starting values in rows 1"),
        (on_columns, {"cov": "robst"}, "Did you mean 'robust'"),
        (on_columns, {"optimizer": "bfgs"}, "Did you mean 'lbfgs'"),
        (on_columns, {"optimizer": "em"}, "jm.Mixture"),
        (on_columns, {"optimizer": jm.TrustRegion(curvature="gauss_newton")}, "no 'gauss_newton' curvature"),
        (on_columns, {"cluster": np.ones(500)}, "one cluster"),
        (on_columns, {"cluster": np.arange(499)}, "each of the 500 rows"),
        (on_columns, {"weights": -np.ones(500)}, "negative"),
        (on_columns, {"weights": "w", "weight_kind": "survey"}, "Choose from"),
        (on_columns, {"inputs": {"a": np.ones(2)}}, "must be a fit"),
    ],
)
def test_bad_input(table, loglik, options, message):
    with pytest.raises(jm.InputError, match=message):
        jm.mle(loglik, np.zeros(2), table, **options)


def test_a_misspelt_option_is_an_error(table):
    with pytest.raises(TypeError, match="clusters"):
        jm.mle(on_columns, np.zeros(2), table, clusters="g")


def test_fewer_clusters_than_parameters_warn(models, data, start):
    with pytest.warns(jm.JaxmatchWarning, match="only 2 clusters for 3 parameters"):
        fit = jm.mle(models.probit, start, data, cluster=data["group"] % 2)
    with pytest.raises(jm.InputError, match="Only 1 of the 3 restrictions"):
        fit.wald(lambda p: p["beta"])


def test_a_refit_on_the_same_shapes_compiles_nothing(models, data, compilations):
    def fit(shift):
        start = {"beta": jm.Fixed([shift, 0, 0], where=[True, False, False]), "sigma": jm.Interval(1.0, 0, 9 + shift)}
        return jm.mle(models.normal, start, data | {"level": data["level"] + shift}, weights=data["copies"] + shift)

    fit(0)
    compilations.clear()
    assert fit(1).params["beta"].tolist()[0] == 1
    assert not compilations


def test_a_changed_global_is_never_served_from_stale_code():
    settings = {"shift": 1.0, "offsets": np.zeros(4)}

    def loglik(mean, y):
        return -((y + settings["shift"] + settings["offsets"] - mean) ** 2)

    y = np.arange(4.0)
    assert_allclose(jm.mle(loglik, 0.0, y).params, 2.5)
    settings["shift"] = 2.0
    assert_allclose(jm.mle(loglik, 0.0, y).params, 3.5)
    settings["offsets"] = np.ones(4)
    assert_allclose(jm.mle(loglik, 0.0, y).params, 4.5)


def centred(params, data):
    return -((data["level"] - (data["X"] - data["X"].mean(0)[None] / 2) @ params["beta"]) ** 2)


@pytest.mark.parametrize("rows_interact", [False, True])
def test_batches_and_blocks_change_nothing(models, data, start, monkeypatch, rows_interact):
    loglik, data = (
        centred if rows_interact else models.probit,
        {k: np.concatenate([v, v[:277]]) for k, v in data.items()},
    )
    whole = jm.mle(loglik, start, data, "robust", weights="copies")
    batches, evaluate = [], evaluation.Derivatives.evaluate
    monkeypatch.setattr(
        evaluation.Derivatives,
        "evaluate",
        lambda s, *a, **k: batches.append((s.batch, s.block(2))) or evaluate(s, *a, **k),
    )
    assert_allclose(
        numbers(jm.mle(loglik, start, data, "robust", weights="copies", memory=5.5e-4)), numbers(whole), rtol=1e-10
    )
    assert ((None, 1) if rows_interact else (256, 2)) in batches


def test_scores_leave_the_device_as_they_reach_the_host(monkeypatch):
    rng = np.random.default_rng(0)
    data = {"X": rng.normal(size=(8_000, 10)), "y": rng.normal(size=8_000)}
    held, on_host = [], evaluation.Batches.on_host

    def counting(self, array, transposed=False):
        for batch in on_host(self, array, transposed):
            if transposed:
                held.append(sum(x.shape == array.shape for x in jax.live_arrays()) // len(self.scores))
            yield batch

    monkeypatch.setattr(evaluation.Batches, "on_host", counting)
    fit = jm.mle(lambda b, d: -((d["y"] - d["X"] @ b) ** 2) / 2, np.zeros(10), data, "robust", memory=0.02)
    assert held[0] > 2
    assert held[-1] == 1
    assert_allclose(fit.std_errors, sm.OLS(data["y"], data["X"]).fit(cov_type="HC0").bse, rtol=1e-8)


def test_many_rows_need_no_square_matrix():
    import tracemalloc

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=75_000), "y": rng.normal(size=75_000), "g": np.arange(75_000) // 2})
    tracemalloc.start()
    fit = jm.mle(on_columns, np.zeros(2), table, cluster="g")
    errors = fit.derive(lambda p: p[0] + p[1] * table["x"].to_numpy()).tidy()["std_error"]
    jm.iv("y ~ x", table, absorb="g", cluster="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    row = np.array([1, table["x"][7]])
    assert_allclose(errors.iloc[7], np.sqrt(row @ fit.cov @ row))


@pytest.mark.slow
def test_32_bit_floats_warn_and_still_work():
    code = (
        "import numpy as np, jaxmatch as jm\n"
        "fit = jm.mle(lambda m, y: -(y - m) ** 2 / 2, 0.0, np.arange(100.0))\n"
        "root = jm.root(lambda x, _: x * x - 2, 1.0)\n"
        "print(fit.converged, round(float(fit.params), 3), root.converged, root.value.dtype)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JAX_ENABLE_X64": "0"}, capture_output=True, text=True
    )
    assert done.stdout.split() == ["True", "49.5", "True", "float32"]
    assert "32-bit floats" in done.stderr


def test_narrow_integers_do_not_wrap_around():
    ages = np.array([20, 60, 90], dtype=np.int8)
    assert_allclose(jm.mle(lambda m, age: -((age**2 - m) ** 2), 0.0, ages).params, 12100 / 3)
