from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

import jaxmatch as jm
from jaxmatch.numerics.scores import with_item_slopes

RNG = np.random.default_rng(0)
DATA = {"x": RNG.normal(size=2000), "switch": RNG.normal(1, 0.5, 2000)}
DATA["y"] = DATA["x"] + RNG.normal(size=2000)
START = {"slope": 0.2, "scale": jm.Positive(2.0)}
EDGE = DATA["x"] @ DATA["y"] / (DATA["x"] @ DATA["x"]) + 0.01  # half an error above the estimate


def smooth(params, data):
    return norm.logpdf(data["y"], params["slope"] * data["x"], params["scale"])


def with_small_jumps(params, data):
    return smooth(params, data) + 0.01 * jnp.sign(data["x"]) * (params["slope"] > data["switch"])


rough = jm.Likelihood(with_small_jumps, START, smoothness="small_jumps")


def test_small_jumps_leave_the_estimates_errors_and_profile_of_the_smooth_function():
    fit, exact = jm.mle(rough, START, DATA), jm.mle(smooth, START, DATA, cov="opg")
    assert fit.converged and "opg" in str(fit.summary())
    assert np.abs((fit.tidy()["estimate"] - exact.tidy()["estimate"]) / exact.tidy()["std_error"]).max() < 0.5
    np.testing.assert_allclose(fit.tidy()["std_error"], exact.tidy()["std_error"], rtol=0.02)
    interval, row = jm.profile(rough, fit, DATA, "slope", points=3), exact.tidy().loc["slope"]
    np.testing.assert_allclose(
        [interval.ci_low, interval.ci_high], row[["ci_low", "ci_high"]], atol=row["std_error"] / 3
    )


def test_the_sandwich_under_small_jumps_is_the_smooth_one_if_they_do_not_matter():
    skewed = DATA | {"y": DATA["x"] + (DATA["y"] - DATA["x"]) * abs(DATA["x"])}
    fit, exact = jm.mle(rough, START, skewed, cov="robust"), jm.mle(smooth, START, skewed, cov="robust")
    np.testing.assert_allclose(fit.tidy()["std_error"], exact.tidy()["std_error"], rtol=0.03)
    outer = exact.with_cov("opg").tidy()["std_error"]
    np.testing.assert_allclose(fit.with_cov("opg").tidy()["std_error"], outer, rtol=0.03)
    with pytest.warns(jm.JaxmatchWarning, match="still take the model as right"):
        jm.mle(rough, START, skewed).with_cov("robust")
    assert (outer < fit.tidy()["std_error"] / 2).all()


def test_the_sandwich_under_small_jumps_does_not_depend_on_units():
    data = {"x": DATA["x"] / 1000, "y": (DATA["y"] - DATA["x"]) * abs(DATA["x"])}
    fit = jm.mle(jm.Likelihood(smooth, START, smoothness="small_jumps"), START, data, cov="robust")
    np.testing.assert_allclose(fit.tidy()["std_error"], jm.mle(smooth, START, data, "robust").tidy()["std_error"], 0.03)


def test_the_sandwich_counts_the_rows_that_switch():
    """Each row's mean jumps by a half at a uniform point, so the expected score is 1.5 times as steep as any row's."""

    def mean(location, switch):
        return location + 0.5 * (location > switch)

    rng = np.random.default_rng(0)
    data = {"switch": rng.uniform(0.5, 1.5, 100_000)}
    data["y"] = mean(1.0, data["switch"]) + rng.normal(size=100_000)
    problem = jm.Likelihood(lambda p, d: norm.logpdf(d["y"], mean(p, d["switch"])), 1.0, smoothness="small_jumps")
    fit = jm.mle(problem, 1.0, data, cov="robust")
    assert fit.converged and fit.std_errors == pytest.approx(100_000**-0.5 / 1.5, rel=0.05)


def test_intervals_stop_at_the_ends_of_a_range_and_a_lower_bound_is_saved(tmp_path):
    few = {name: x[:4] for name, x in DATA.items()}
    fit = jm.mle(smooth, {"slope": jm.Interval(0.5, -1, 3), "scale": jm.Positive(1.0)}, few)
    table = fit.tidy(1 - 1e-12)
    assert table["ci_low"].tolist() == [-1, 0] and table.loc["slope", "ci_high"] == 3
    np.testing.assert_allclose(table.loc["scale", "ci_high"], table.loc["scale"].iloc[:2] @ [1, 7.1305], rtol=1e-4)
    fit.with_lower_bound("scale", 0.25).save(tmp_path / "fit.jmfit")
    loaded = jm.load(tmp_path / "fit.jmfit")
    assert loaded.tidy().loc["scale", ["ci_low", "ci_high"]].tolist() == [0.25, np.inf]
    assert np.isnan(loaded.reparameterize(lambda p: p | {"scale": 9 * p["scale"]}).tidy().loc["scale", "ci_low"])
    assert "at least 0.25" in str(loaded.summary()) and np.isnan(loaded.tidy(0.9).loc["scale", "ci_low"])


def test_an_open_interval_keeps_its_error_and_its_lower_end(tmp_path):
    fit = jm.mle(smooth, {"slope": 0.5, "scale": jm.Positive(1.0)}, DATA)
    fit.with_open_intervals("slope").save(tmp_path / "fit.jmfit")
    loaded, expected = jm.load(tmp_path / "fit.jmfit"), fit.tidy(0.9)
    expected.loc["slope", "ci_high"] = np.inf
    np.testing.assert_allclose(loaded.tidy(0.9), expected)
    assert np.isfinite(loaded.reparameterize(lambda p: p | {"slope": -p["slope"]}).tidy()["ci_high"]).all()
    with pytest.raises(jm.InputError, match=r"no parameter slop\."):
        fit.with_open_intervals("slop")


def test_too_few_steps_are_not_called_converged():
    with pytest.warns(jm.ConvergenceWarning):
        assert not jm.mle(rough, START, DATA, max_steps=1).converged


def test_item_slopes_are_exact_to_second_order_in_both_modes():
    def direct(points, given):
        return jnp.sin(points[0] * given) * points[1] ** 3

    def looped(points, given):
        return jax.lax.while_loop(
            lambda s: s[1] < 3, lambda s: (s[0] * points[1], s[1] + 1), (jnp.sin(points[0] * given), 0)
        )[0]

    points, given = RNG.normal(size=(2, 21)), RNG.normal(size=21)
    expected = jax.hessian(lambda x: direct(x, given) @ given)(points)
    for outer in (jax.jacfwd, jax.jacrev):
        found = outer(jax.grad(lambda x: with_item_slopes(looped, x, given, 8) @ given))(points)
        np.testing.assert_allclose(found, expected, atol=1e-12)


SHOCKS = np.linspace(-0.3, 0.3, 4)


@pytest.fixture(scope="module")
def mean():
    """An estimate of 0.02 with an error of a third, so that the jumps below lie within one error."""
    return jm.mle(lambda b, y: -((y - b) ** 2) / 2, 0.0, np.linspace(-1, 1, 9) + 0.02)


def in_carry(step, b):
    return lax.scan(lambda last, e: (step(b + e), b + last), 0.0, SHOCKS)[1].sum()


def in_a_carry_three_turns_later(step, b):
    return lax.scan(lambda old, e: ((step(b + e), old[0], old[1]), old[2]), (0.0, 0.0, 0.0), SHOCKS)[1].sum()


def in_the_array_looped_over(step, b):
    return lax.scan(lambda total, x: (total + x, None), 0.0, step(b + SHOCKS))[0]


def in_an_output_that_is_not_used(step, b):
    return lax.scan(lambda old, e: ((old[0] + b * e**2, step(b + e)), step(b)), (0.0, 0.0), SHOCKS)[0][0]


def in_nested_scans(step, b):
    return lax.scan(lambda last, _: (in_carry(step, b), last), 0.0, length=2)[1].sum()


def in_a_while_loop(step, b):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, step(b), s[1]), (0, 0.0, 0.0))[2]


def in_a_branch(step, b):
    return lax.cond(jnp.sum(SHOCKS**2) > 0, step, jnp.sin, b)


def in_a_checkpoint(step, b):
    return jax.checkpoint(jax.jit(lambda b: in_carry(step, b)))(b)


def in_a_scatter(step, b):
    return jnp.full(2, b).at[0].set(step(b)).sum()


@pytest.mark.parametrize("step", [lambda x: (x > 0) * 1.0, jnp.floor, jnp.tanh], ids=["indicator", "floor", "smooth"])
@pytest.mark.parametrize(
    "place",
    [
        in_carry,
        in_a_carry_three_turns_later,
        in_the_array_looped_over,
        in_an_output_that_is_not_used,
        in_nested_scans,
        in_a_while_loop,
        in_a_branch,
        in_a_checkpoint,
        in_a_scatter,
    ],
)
def test_a_derived_number_loses_its_error_exactly_if_it_jumps(place, step, mean):
    values = jax.jit(jax.vmap(lambda b: place(step, b)))(np.linspace(-0.5, 0.5, 200))
    does_jump = np.abs(np.diff(values)).max() > 0.5
    with pytest.warns(jm.ConvergenceWarning, match="jumps") if does_jump else nullcontext():
        assert np.isnan(mean.derive(jax.jit(lambda b: place(step, b))).std_errors) == does_jump


def test_jumps_may_be_declared_harmless(mean):
    assert jm.mle(jm.Likelihood(with_large_jumps, START, smoothness="smooth"), START, DATA).converged
    assert jm.mle(lambda p, d: smooth(p, d) - (lax.stop_gradient(p["slope"]) > EDGE) * 1e-2, START, DATA).converged
    with pytest.warns(jm.ConvergenceWarning, match="jumps"):
        assert not jm.mle(with_large_jumps, START, DATA).converged
    with pytest.warns(jm.ConvergenceWarning, match="jumps"):  # one declaration does not cover another jump
        assert np.isnan(mean.derive(lambda b: (lax.stop_gradient(b) > 0.1) + in_carry(jnp.floor, b)).std_errors)


def with_large_jumps(params, data):
    return smooth(params, data) - (params["slope"] > EDGE) * 1e-2


def test_moments_with_an_indicator_in_the_carry_of_a_scan_get_no_errors():
    def moments(b, data):
        """Work in one period raises earnings in the next."""
        _, earnings = lax.scan(lambda worked, e: ((b + e > 0) * 1.0, b + 2 * worked + e), jnp.zeros(500), data["e"].T)
        return (data["y"] - earnings.mean(axis=0))[:, None]

    data = {"y": 1 + DATA["y"][:500], "e": DATA["x"].reshape(500, 4)}
    with pytest.warns(jm.ConvergenceWarning, match="jumps as the parameters move"):
        fit = jm.gmm(moments, 0.0, data)
    assert not fit.converged and np.isnan(fit.std_errors)


def test_an_exact_fit_has_no_jumps():
    x = np.c_[np.ones(100), np.cos(np.arange(100)), np.sin(np.arange(100) / 3)]
    fit = jm.gmm(lambda b, x: x * (x @ np.array([3.0, 0.7, 50]) - x @ jnp.exp(b))[:, None], np.zeros(3), x)
    assert fit.converged and np.all(fit.derive(jnp.exp).std_errors < 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda b: jnp.arctan2(b - 0.1, -1.0),
        lambda b: jm.root(lambda x, b: x - b - (b > 0.1), jnp.zeros(()), b).value,
        lambda b: jax.vmap(lambda c: jm.fixed_point(lambda x, c: x / 2 + (c > 0.1), 0.0, c).value)(b + SHOCKS).sum(),
        lambda b: b + (jnp.maximum(b, 0.1) == b),
    ],
    ids=["branch_cut", "inside_a_root", "inside_mapped_fixed_points", "equal_on_a_half_line"],
)
def test_a_jump_that_no_comparison_in_the_trace_shows(function, mean):
    with pytest.warns(jm.ConvergenceWarning, match="jumps"):
        assert np.isnan(mean.derive(function).std_errors)


def test_a_median_among_smooth_moments_is_found_in_small_samples():
    def moments(b, data):
        error = data["y"] - b[0] - b[1] * data["x"]
        return jnp.column_stack([error, error * data["x"], (error < 0) - 0.5])

    for seed in range(8):
        x, error = np.random.default_rng(seed).normal(size=(2, 50))
        with pytest.warns(jm.ConvergenceWarning):
            assert not jm.gmm(moments, np.array([1.0, 0.5]), {"x": x, "y": 1 + x / 2 + error}).converged


def test_comparisons_inside_a_function_of_jax_do_not_hide_a_jump():
    rng = np.random.default_rng(1)
    data = {"X": rng.normal(size=(1000, 2)), "Z": rng.normal(size=(1000, 2)), "x": rng.normal(size=1000)}
    is_first = (data["X"] + 0.5 * data["Z"]).argmax(axis=1) == 0
    data["y"] = np.sign(0.5 * data["x"] + 2 * is_first - 1 + rng.normal(size=1000))

    def loglik(params, data):
        utility = data["X"] + params[0] * data["Z"]
        index = params[0] * data["x"] + params[1] * (2 * (utility[:, 0] == utility.max(axis=1)) - 1)
        return jax.scipy.special.log_ndtr(data["y"] * index)

    with pytest.warns(jm.ConvergenceWarning, match="jumps"):
        jm.mle(loglik, np.array([0.4, 0.8]), data)
