"""Fieller's and Stock and Wright's sets, against closed forms, brute force and other packages."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxmatch as jm
from jaxmatch.inference.estimators.inversion import Inversion

N = 200
WHOLE_LINE = ((-np.inf, np.inf),)
GROUP = np.arange(N) % 40


def sample(strength, instruments=1, direct=0.0):
    rng = np.random.default_rng(0)
    error, noise = rng.normal(size=(2, N))
    z = rng.normal(size=(instruments, N)).T
    x = strength * z.sum(axis=1) + 0.8 * error + 0.6 * noise
    return {"y": x + error + direct * z[:, 0], "x": x, "z": z}


def slope_only(slope, data):
    return data["z"] * (data["y"] - slope * data["x"])[:, None]


def with_constant(p, data):
    return jnp.column_stack([jnp.ones(len(data["z"])), data["z"]]) * (data["y"] - p["a"] - p["b"] * data["x"])[:, None]


def reduced_forms(p, data):
    errors = jnp.column_stack([data["y"], data["x"]]) - data["z"] * p[None]
    return data["z"] * errors


def means(p, y):
    return -jnp.sum((y - p[None]) ** 2, axis=1) / 2


def statistic(rows, weights=None, groups=None, center=False, extra=0.0):
    """S, with sampling weights."""
    weights = np.ones(len(rows)) if weights is None else weights
    total = weights @ rows
    units = weights[:, None] * (rows - center * total / weights.sum())
    units = units if groups is None else pd.DataFrame(units).groupby(groups).sum().to_numpy()
    return total @ np.linalg.solve((1 + extra) * units.T @ units, total)


def fit_of_means(values, errors):
    """Independent estimates with these values and standard errors."""
    fit = jm.mle(means, pd.Series(0.0, ["time", "comfort", "price"]), np.array([[-1.0] * 3, [1.0] * 3]))
    return fit.derive(lambda p: np.array(values) + p * np.sqrt(2) * np.array(errors))


@pytest.mark.parametrize(("price", "pieces", "bounded"), [(5.0, 1, True), (1.0, 2, False)])
@pytest.mark.parametrize("df", [np.inf, 7.0])
def test_fieller_ends_are_where_the_test_just_rejects(price, pieces, bounded, df):
    fit = replace(fit_of_means([6.0, 0.0, price], [1.0, 1.0, 1.0]), _df=df)
    found = jm.fieller(fit, lambda p: (p[0] + 0.5 * p[2], p[2]), 0.9)
    assert (len(found.intervals), found.is_bounded, found.level) == (pieces, bounded, 0.9) and 6 / price + 0.5 in found
    ends = np.array([end for end in np.ravel(found.intervals) if np.isfinite(end)]) - 0.5
    assert_allclose(abs(6 - ends * price) / np.sqrt(1 + ends**2), [stats.t.ppf(0.95, df)] * 2)


def test_fieller_labels_arrays_and_finds_the_whole_line():
    fit = fit_of_means([6.0, 0.5, 1.0], [1.0, 1.0, 1.0])
    found = jm.fieller(fit, lambda p: (p[:2], p[2]))
    assert list(found) == ["time", "comfort"] and found["comfort"].intervals == WHOLE_LINE
    assert found["time"].intervals == jm.fieller(fit, lambda p: (p[0], p[2])).intervals
    assert list(jm.fieller(fit, lambda p: (p[:2], p[1:]))) == ["time / comfort", "comfort / price"]
    assert list(jm.fieller(fit, lambda p: (p.cumsum()[1:], 2.0))) == ["ratio[0]", "ratio[1]"]
    assert list(jm.fieller(fit, lambda p: (p[:2], 2.0), names=["a", "b"])) == ["a", "b"]


def test_fieller_is_the_delta_method_for_a_precise_ratio_in_any_units():
    fit = fit_of_means([3e-100, 0.0, 1e-100], [1e-110, 1.0, 1e-110])
    ((low, high),) = jm.fieller(fit, lambda p: (p[0], p[2])).intervals
    assert_allclose([3 - low, high - 3], 1.959964 * np.sqrt(10) * 1e-10, rtol=1e-5)


def test_fieller_refuses_or_warns():
    fit = fit_of_means([6.0, 0.5, 1.0], [1.0, 1.0, 1.0])
    for fn, cause in [
        (lambda p: p[0] / p[2], "must return the pair"),
        (lambda p: (p, p[:2]), "broadcast"),
        (lambda p: (p[0], 0.0), "exactly zero"),
    ]:
        with pytest.raises(jm.InputError, match=cause):
            jm.fieller(fit, fn)
    with pytest.warns(jm.ConvergenceWarning, match="did not converge"):
        jm.fieller(replace(fit, converged=False), lambda p: (p[0], p[2]))
    with pytest.warns(jm.IdentificationWarning, match="whole line"):
        found = jm.fieller(replace(fit, _flat=np.eye(3)[:, :1]), lambda p: (p[:2], 1.0))
    assert found["time"].intervals == WHOLE_LINE and found["comfort"].is_bounded


@pytest.mark.parametrize(
    ("strength", "expected"),
    [
        (1.0, [(0.923307915, 1.162840594)]),
        (0.1, [(-0.167857187, 1.797719437)]),
        (0.05, [(-np.inf, 2.273268424), (59.042177661, np.inf)]),
        (0.0, WHOLE_LINE),
    ],
)
def test_with_one_instrument_fieller_is_anderson_and_rubins_set(strength, expected):
    """The figures are from `inverse_anderson_rubin_test` of ivmodels 0.10.0, with `fit_intercept=False`."""
    data = sample(strength)
    both, z = np.c_[data["y"], data["x"]], data["z"]
    errors = both - z @ np.linalg.lstsq(z, both)[0]
    whiten = np.linalg.cholesky(np.linalg.inv(errors.T @ errors / (N - 1)))
    fit = jm.mle(
        lambda p, d: -jnp.sum(((d[0] - d[1] * p[None]) @ d[2]) ** 2, axis=1) / 2, np.zeros(2), (both, z, whiten)
    )
    assert_allclose(jm.fieller(fit, tuple).intervals, expected, rtol=1e-7)


@pytest.mark.parametrize(("strength", "pieces"), [(1.0, 1), (0.2, 1), (-0.15, 2), (-0.05, 1)])
def test_with_one_instrument_the_centred_s_set_is_fiellers(strength, pieces):
    data = sample(strength)
    parts = np.c_[data["y"], data["x"]] * data["z"]
    expected = jm.fieller(jm.mle(means, np.zeros(2), parts, cov="robust"), tuple).intervals
    found = jm.stock_wright(slope_only, jm.gmm(slope_only, 0.0, data), data, "value", center=True)
    assert len(expected) == pieces
    assert_allclose(found.intervals, expected, rtol=1e-6)


@pytest.mark.parametrize(("strength", "direct", "pieces"), [(0.5, 0, 1), (0, 0, 1), (0.01, 0.4, 2), (0.5, 1.0, 0)])
def test_the_s_set_agrees_with_brute_force(strength, direct, pieces):
    data = sample(strength, 3, direct)
    found = jm.stock_wright(slope_only, jm.gmm(slope_only, 0.0, data), data, "value")
    grid = np.tan(np.linspace(-1.57, 1.57, 1001))
    accepted = [statistic(slope_only(at, data)) <= stats.chi2.ppf(0.95, 3) for at in grid]
    assert [at in found for at in grid] == accepted and len(found.intervals) == pieces
    assert "3 df, searched -" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "options"),
    [
        ({}, {}),
        ({"cluster": GROUP}, {"weight_type": "clustered", "clusters": GROUP}),
        ({"cov": jm.NeweyWest(3)}, {"weight_type": "kernel", "kernel": "bartlett", "bandwidth": 3}),
    ],
)
@pytest.mark.parametrize("center", [False, True])
def test_at_each_end_linearmodels_continuously_updated_j_is_critical(ours, options, center):
    from linearmodels.iv import IVGMMCUE

    data = sample(0.3, 3)
    fit = jm.gmm(with_constant, {"a": 0.0, "b": 0.0}, data, center=center, **ours)
    for projection, df in [(False, 3), (True, 4)]:
        (ends,) = jm.stock_wright(with_constant, fit, data, "b", projection=projection).intervals
        for end in ends:
            model = IVGMMCUE(data["y"] - end * data["x"], np.ones(N), None, data["z"], center=center, **options)
            assert_allclose(model.fit(display=False).j_stat.stat, stats.chi2.ppf(0.95, df), rtol=1e-6)


@pytest.mark.slow
def test_weights_dropped_rows_and_simulation_noise_are_the_fits():
    data, weights = sample(0.5, 2), np.random.default_rng(1).integers(1, 4, N).astype(float)
    repeated = {key: np.repeat(value, weights.astype(int), axis=0) for key, value in data.items()}
    counted = jm.stock_wright(slope_only, jm.gmm(slope_only, 0.0, data, weights=weights), data, "value")
    written_out = jm.stock_wright(slope_only, jm.gmm(slope_only, 0.0, repeated), repeated, "value")
    assert_allclose(counted.intervals, written_out.intervals, rtol=1e-6)

    data["x"][3], weights[7] = np.nan, np.nan
    options = {"weights": weights, "weight_kind": "sampling", "cluster": GROUP, "simulation_ratio": 4}
    fit = jm.gmm(slope_only, 0.0, data, center=True, missing="drop", **options)
    kept = ~np.isin(np.arange(N), [3, 7])
    (ends,) = jm.stock_wright(slope_only, fit, data, "value", missing="drop").intervals
    found = [statistic(slope_only(end, data)[kept], weights[kept], GROUP[kept], True, 0.25) for end in ends]
    assert_allclose(found, stats.chi2.ppf(0.95, 2), rtol=1e-6)


@pytest.mark.slow
def test_a_nonlinear_model_with_constraints_agrees_with_brute_force():
    def curved(p, data):
        return with_constant({"a": p["a"] ** 3, "b": p["b"]}, data)

    data = sample(0.15, 3)
    data["y"] = data["y"] + 2
    fit = jm.gmm(curved, {"a": jm.Positive(1.0), "b": jm.Interval(1.0, 0.8, 50)}, data)
    ((low, high),) = jm.stock_wright(curved, fit, data, "b").intervals

    def least(b):
        found = optimize.minimize_scalar(lambda a: statistic(np.asarray(curved({"a": a, "b": b}, data))), bounds=(1, 2))
        return found.fun

    assert low == 0.8 and least(low) < stats.chi2.ppf(0.95, 3)
    assert_allclose(least(high), stats.chi2.ppf(0.95, 3), rtol=1e-6)
    assert_allclose(jm.stock_wright(curved, fit, data, "b", grid=[0.8, 1, 5]).intervals, [[low, high]], rtol=1e-6)
    with pytest.raises(jm.InputError, match="outside the bounds"):
        jm.stock_wright(curved, fit, data, "b", grid=[0, 1])


@pytest.mark.slow
def test_a_set_in_two_bounded_pieces_and_a_model_that_is_undefined_in_places():
    data = sample(1.0, 2)
    (ends,) = np.array(jm.stock_wright(slope_only, jm.gmm(slope_only, 0.0, data), data, "value").intervals)

    def squared(root, data):
        return slope_only(root**2, data)

    found = jm.stock_wright(squared, jm.gmm(squared, 1.0, data), data, "value")
    assert_allclose(found.intervals, [-np.sqrt(ends[::-1]), np.sqrt(ends)], rtol=1e-6)

    def rooted(square, data):
        return slope_only(ends.mean() - 0.05 + jnp.sqrt(square), data)

    with pytest.warns(jm.JaxmatchWarning, match="cannot be computed further out"):
        found = jm.stock_wright(rooted, jm.gmm(rooted, 0.01, data), data, "value")
    assert_allclose(found.intervals, [[-np.inf, (ends[1] - ends.mean() + 0.05) ** 2]], rtol=1e-6)


def test_a_grid_is_refined_and_a_set_that_leaves_it_is_not_cut_short():
    data = sample(1.0)
    fit = jm.gmm(slope_only, 0.0, data)
    (ends,) = jm.stock_wright(slope_only, fit, data, "value").intervals
    coarse = jm.stock_wright(slope_only, fit, data, "value", grid=[-20, 30])
    assert_allclose(coarse.intervals, [ends], rtol=1e-6)
    assert "searched -20 to 30" in coarse.method
    with pytest.warns(jm.JaxmatchWarning, match="wider grid"):
        cut = jm.stock_wright(slope_only, fit, data, "value", grid=[0, fit.params])
    assert_allclose(cut.intervals, [[ends[0], np.inf]], rtol=1e-6)


def test_a_dip_between_grid_points_is_found():
    def vector(at):
        return np.array([1.9999 + (at - 0.3) ** 2 / 100])

    search = Inversion(vector, 4.0, {at: vector(at) for at in (-1.0, 0.0, 1.0, 2.0)})
    assert_allclose(search.intervals(), [[0.2, 0.4]], rtol=1e-6)


@pytest.mark.parametrize("center", [False, True])
def test_a_fit_saved_without_scores_keeps_its_centring(center, tmp_path):
    data = sample(0.5, 3)
    fit = jm.gmm(slope_only, 0.0, data, center=center)
    fit.save(tmp_path / "fit", scores=False)
    (ends,) = jm.stock_wright(slope_only, jm.load(tmp_path / "fit"), data, "value").intervals
    assert_allclose([statistic(slope_only(end, data), center=center) for end in ends], stats.chi2.ppf(0.95, 3))


def test_stock_wright_refuses_or_warns(tmp_path):
    data = sample(0.5, 3)
    fit = jm.gmm(slope_only, 0.0, data)
    clustered = fit.with_cov(cluster=GROUP)
    clustered.save(tmp_path / "fit", scores=False)
    for other, own, cause in [
        (replace(fit, _rows=replace(fit._rows, clusters=(GROUP, GROUP // 2))), data, "two-way clusters"),
        (fit.with_cov(cluster=np.arange(N) % 3), data, "With 3 clusters"),
        (fit.with_added_variance(np.eye(1), "", "other"), data, "earlier estimates"),
        (fit.derive(lambda p: p), data, "needs a fit by jm.gmm"),
        (jm.load(tmp_path / "fit"), data, "scores=False"),
        (fit, data | {"y": data["y"] + 1}, "do not give the fit's moments"),
        (clustered, {key: value[::-1] for key, value in data.items()}, "not in the order"),
    ]:
        with pytest.raises(jm.InputError, match=cause):
            jm.stock_wright(slope_only, other, own, "value")
    with pytest.raises(jm.InputError, match="has no 'slope'"):
        jm.stock_wright(slope_only, fit, data, "slope")
    with pytest.raises(jm.InputError, match="two or more finite"):
        jm.stock_wright(slope_only, fit, data, "value", grid=50)
    with pytest.warns(jm.ConvergenceWarning, match="did not converge"):
        jm.stock_wright(slope_only, replace(fit, converged=False), data, "value")
