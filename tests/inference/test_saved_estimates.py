"""What version 2 of the format adds: estimates that are not fits, further fields, and a user's own classes."""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import jaxmatch as jm
from jaxmatch.inference import Linearization

Y = np.random.default_rng(0).normal(size=(41, 2)) + np.array([1.0, 2.0])
BETA = pd.Series(0.0, ["educ", "age"])


def means(p, y):
    return -jnp.sum((y - jnp.hstack(jax.tree.leaves(p))[None]) ** 2, axis=1) / 2


def reloaded(estimates, folder, scores=True, **options):
    estimates.save(folder / "saved", scores=scores)
    return jm.load(folder / "saved", **options)


def longest_axis(path):
    with zipfile.ZipFile(path) as archive:
        return max(max(np.load(archive.open(name)).shape, default=0) for name in archive.namelist()[1:])


@pytest.fixture(scope="module")
def fit():
    return jm.mle(means, {"beta": BETA}, Y, cluster=np.arange(41) % 21)


@pytest.mark.parametrize("scores", [True, False])
def test_derived_and_stacked_estimates_come_back_whole(fit, scores, tmp_path):
    derived = fit.derive(lambda p: {"odds": jnp.exp(p["beta"]), "one": 1.0})
    for estimates in (derived, jm.stack({"fit": fit, "derived": derived})):
        loaded = reloaded(estimates, tmp_path, scores)
        assert type(loaded) is jm.Estimates and loaded.summary() == estimates.summary()
        assert_allclose(loaded.cov, estimates.cov, rtol=1e-12)
        assert_allclose(loaded.derive(lambda p: p).tidy(), estimates.tidy(), rtol=1e-9)
        assert (longest_axis(tmp_path / "saved") == 41) if scores else (longest_axis(tmp_path / "saved") < 6)


def test_loaded_derived_estimates_keep_their_covariance_with_the_fit(fit, tmp_path):
    derived = fit.derive(lambda p: 2 * p["beta"])
    assert_allclose(*(jm.stack({"a": fit, "b": own}).cov for own in (reloaded(derived, tmp_path), derived)))
    with pytest.raises(jm.InputError, match="scores=False"):
        jm.stack({"a": fit, "b": reloaded(derived, tmp_path, scores=False)})


def test_a_function_of_a_fit_whose_two_way_variance_was_repaired_keeps_its_errors(tmp_path):
    scores = np.c_[np.arange(36) // 6 % 2 == np.arange(36) % 2, np.arange(36) // 6] + Y[:36] / 10
    with pytest.warns(jm.JaxmatchWarning, match="negative eigenvalues"):
        repaired = jm.mle(means, {"beta": BETA}, scores, cluster=(np.arange(36) // 6, np.arange(36) % 6))
    derived = repaired.derive(lambda p: p["beta"][1])
    for keeps_scores in (True, False):
        loaded = reloaded(derived, tmp_path, keeps_scores)
        assert loaded.summary() == derived.summary()
        assert_allclose(loaded.derive(lambda x: x).cov, derived.cov)


def test_many_derived_values_need_no_square_matrix(fit, tmp_path):
    many = fit.derive(Linearization.of(np.arange(2000.0), np.ones((2000, 2))))
    assert_allclose(reloaded(many, tmp_path, scores=False).std_errors, many.std_errors)
    assert (tmp_path / "saved").stat().st_size < 300_000


@pytest.mark.parametrize("scores", [True, False])
def test_a_bootstrap_keeps_its_draws_and_failures(scores, tmp_path):
    def estimate(weights):
        return {"beta": pd.Series(weights @ Y / 41 if weights[0] else np.nan, BETA.index)}

    with pytest.warns(jm.ConvergenceWarning, match="failed"):
        boot = jm.bootstrap(estimate, 41, replicates=12)
    loaded = reloaded(boot, tmp_path, scores)
    assert isinstance(loaded, jm.Bootstrap) and loaded.failures == boot.failures and loaded.failed > 0
    assert loaded.summary() == boot.summary()
    assert_frame_equal(loaded.draws, boot.draws, check_exact=True)
    assert_frame_equal(*(own.derive(lambda p: jnp.exp(p["beta"])).tidy(0.8) for own in (loaded, boot)))


@pytest.mark.parametrize("scores", [True, False])
def test_degrees_of_freedom_lags_and_the_weight_matrix_are_saved(fit, scores, tmp_path):
    rows = replace(fit._rows, lags=3, periods=np.arange(41) % 7, units=np.arange(41) // 7, _sums_ways=True)
    weights = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], ["m", "n"], ["m", "n"])
    loaded = reloaded(replace(fit, _df=20.0, weight_matrix=weights, _rows=rows), tmp_path, scores)
    assert (loaded._df, loaded._rows.lags) == (20, 3)
    assert_frame_equal(loaded.weight_matrix, weights)
    if scores:
        assert loaded._rows._sums_ways
        assert_array_equal([loaded._rows.periods, loaded._rows.units], [rows.periods, rows.units])
    else:
        assert longest_axis(tmp_path / "saved") == 2


def test_the_factor_survives_where_the_matrix_would_lose_it(fit, tmp_path):
    close = fit.reparameterize(lambda p: p["beta"][0] + jnp.array([0, 1e-10]) * p["beta"][1])
    for estimates in (close, close.derive(lambda p: p)):
        gap = reloaded(estimates, tmp_path, scores=False).derive(lambda p: 1e10 * (p[1] - p[0]))
        assert_allclose(gap.std_errors, fit.std_errors["beta"][1], rtol=1e-4)


def test_every_field_has_a_place_in_the_file(fit, tmp_path):
    """A field that is added to one of these records must be saved, or be listed here."""
    fit.save(tmp_path / "saved")
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        manifest = json.loads(archive.read("manifest.json"))
    saved, source = manifest["content"], fit._variance.terms[0][0]
    assert manifest["version"] == 2
    for record, keys, others in [
        (fit, saved, {"given_factor", "given_slopes", "space", "arguments", "memory"}),
        (fit._variance, saved, {"terms", "size", "must_invert"}),
        (fit._rows, saved["rows"], {"index"}),
        (fit._basis, saved["basis"], set()),
        (fit.diagnostics, saved["diagnostics"], set()),
        (source, saved["sources"][0], set()),
    ]:
        assert {field.name.lstrip("_") for field in fields(record)} - set(keys) == others


class Pair(NamedTuple):
    low: float
    high: float


class Swapped(NamedTuple):
    high: float
    low: float


@jax.tree_util.register_dataclass
@dataclass
class Costs:
    fixed: float
    variable: float


class Module(eqx.Module):
    beta: jax.Array
    periods: int = 3
    link: Callable = jnp.tanh


def module_means(p, y):
    return means(p["own"].beta, y)


@pytest.mark.parametrize("own", [Pair(0.0, jm.Positive(1.0)), Costs(0.0, 0.0), Module(BETA)], ids=type)
def test_like_restores_the_users_classes(own, tmp_path):
    loglik, start = module_means if isinstance(own, Module) else means, {"own": own, "none": None}
    fit = jm.mle(loglik, start, Y)
    for like in ({"none": None, "own": own}, fit.params, fit):
        loaded = reloaded(fit, tmp_path, like=like)
        assert type(loaded.params["own"]) is type(own) and eqx.tree_equal(loaded.params, fit.params)
    assert type(jm.mle(loglik, loaded, Y).params["own"]) is type(own)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"pair": Swapped(0.0, 0.0)}, "at pair: .* fields low, high where like has .* fields high, low"),
        ({"pair": Costs(0.0, 0.0)}, "at pair: the file has 'low', 'high' where like has no such part"),
        ({"pair": {"low": 0.0, "high": 0.0}}, "where like has a dict"),
        ({"extra": 0.0}, "no such part where like has 'extra'"),
        ({"own": Module(np.zeros(3))}, r"at own.beta: .* shape \(2,\) where like has an array of shape \(3,\)"),
        ({"own": Module(BETA[::-1])}, "the entry 'educ' where like has the entry 'age'"),
        ({"own": Module(BETA, 4)}, "at own.periods: the file has the setting 3 where like has the setting 4"),
    ],
)
def test_like_must_match(fit, change, difference, tmp_path):
    tree = {"pair": Pair(0.0, 0.0), "own": Module(BETA)}
    with pytest.raises(jm.InputError, match=difference):
        reloaded(fit.derive(Linearization.of(tree, np.ones((4, 2)))), tmp_path, like=tree | change)
