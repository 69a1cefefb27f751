"""Ways in which a plausible program could get a wrong standard error without being told."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxmatch as jm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(400, 3)) + np.array([[1, 2, 0]]), columns=["x", "y", "e"])
TABLE["group"] = np.arange(400) // 8


def means(params, data):
    return jnp.column_stack([data["x"], data["y"]]) - params[None]


def normal(params, data):
    return norm.logpdf(data["x"], params["mean"], params["spread"])


START = {"mean": 0.0, "spread": jm.Positive(1.0)}


@pytest.fixture(scope="module")
def fit():
    return jm.mle(normal, START, TABLE)


def test_minimum_distance_takes_its_variance_from_the_targets():
    targets = jm.gmm(means, np.zeros(2), TABLE)
    found = jm.gmm(lambda a, _, t: (t - a * jnp.array([1.0, 2.0]))[None], 0.0, None, inputs=targets)
    slopes, weight = np.array([1.0, 2.0]), np.linalg.inv(targets.cov)
    information = slopes @ weight @ slopes
    assert_allclose(
        [found.params, found.std_errors], [slopes @ weight @ targets.params / information, information**-0.5]
    )
    with pytest.raises(jm.InputError, match="the same in every row"):
        jm.gmm(lambda a, d: jnp.full((400, 1), d["x"].mean() - a), 0.0, TABLE)


def test_a_frequency_simulator_is_not_called_converged():
    def moments(a, data):
        return (data["x"] / 2 - 0.1 * a - (a + data["e"] > 0))[:, None]

    with pytest.warns(jm.ConvergenceWarning, match="jumps as the parameters move"):
        found = jm.gmm(moments, 0.0, TABLE)
    assert not found.converged and np.isnan(found.std_errors)


def test_a_sharp_bend_is_not_a_jump(fit):
    centre, error = float(fit.params["mean"]), float(fit.std_errors["mean"])

    def steep(p):
        z = (p["mean"] - centre) / error
        return jnp.where(z > -5, z + jnp.tanh(30 * (z - 0.64)), z - 1)

    assert_allclose(fit.derive(steep).std_errors, 1)


def test_a_derived_share_that_jumps_has_no_error_but_a_kink_has(fit):
    x = TABLE["x"].to_numpy()
    with pytest.warns(jm.ConvergenceWarning, match="share jumps"):
        found = fit.derive(
            lambda p: {"share": jnp.mean(x > p["mean"]), "kink": jnp.where(x > p["mean"], x - p["mean"], 0).mean()}
        )
    assert np.isnan(found.std_errors["share"])
    assert_allclose(found.std_errors["kink"], np.mean(x > x.mean()) * fit.std_errors["mean"])
    assert fit.derive(lambda p: jnp.mean(x > jax.lax.stop_gradient(p["mean"]))).std_errors == 0


def test_each_step_keeps_its_own_small_sample_factor():
    first = jm.iv("y ~ x", TABLE, absorb="group")
    second = jm.gmm(lambda a, d, b: (d["e"] - a)[:, None], 0.0, TABLE, inputs=first)
    errors = jm.stack({"a": first, "b": second}).tidy()["std_error"]
    assert_allclose(errors, [*first.tidy()["std_error"], TABLE["e"].std(ddof=0) / 20], rtol=1e-9)


def test_another_correction_keeps_the_clusters_and_shuffled_labels_are_matched(fit):
    clustered = fit.with_cov(cluster=TABLE["group"])
    assert_allclose(clustered.with_cov(correction="none").cov, clustered.cov * 49 / 50)
    assert_allclose(fit.with_cov(cluster=TABLE["group"].sample(frac=1, random_state=0)).cov, clustered.cov)


def test_fits_on_other_rows_are_not_paired(fit):
    with pytest.raises(jm.InputError, match="indexes differ"):
        jm.stack({"a": fit, "b": jm.mle(normal, START, TABLE.set_axis(range(400, 800)))})
    restricted = jm.mle(normal, START | {"mean": jm.Fixed(0.0)}, TABLE.set_axis(range(400, 800)))
    with pytest.raises(jm.InputError, match="different rows"):
        jm.lr_test(restricted, fit)


def test_the_bootstrap_sees_a_step_that_ignores_the_weights_or_the_clusters():
    def estimate(weights, first=None, **options):
        level = jm.mle(normal, START, TABLE, weights=first).params["mean"]
        return jm.mle(normal, START, TABLE, weights=weights, **options).params["spread"] / level

    with pytest.raises(jm.InputError, match="ignores the weights"):
        jm.bootstrap(estimate, 400, replicates=3)
    with pytest.warns(jm.JaxmatchWarning, match="not resampled whole"):
        jm.bootstrap(lambda w: estimate(w, w, cluster="group"), 400, replicates=3)


def test_strata_keep_their_sizes():
    found = jm.bootstrap(lambda w: np.array([w[:10].sum(), w[0]]), 40, strata=np.arange(40) < 10, replicates=20)
    assert (found.draws.iloc[:, 0] == 10).all() and found.std_errors[1] > 0


def test_a_derived_solve_that_fails_is_left_out_of_the_bootstrap():
    found = jm.bootstrap(lambda w: w @ TABLE["x"].to_numpy() / 400, 400, replicates=20)
    edge = np.sort(found.draws.iloc[:, 0])[1:3].mean()
    with pytest.warns(jm.ConvergenceWarning, match="not finite at 2 replicates"):
        assert found.derive(jax.jit(lambda m: jm.root(lambda z, _: z**2 - m + edge, 1.0).value)).failed == 2


def test_moments_at_a_saddle_or_a_bound():
    def squared(a, data):
        return (data["x"] - a**2)[:, None]

    assert_allclose(jm.gmm(squared, 0.0, TABLE).params ** 2, TABLE["x"].mean())
    with pytest.warns(jm.IdentificationWarning, match="bound"):
        found = jm.gmm(means, jm.Interval(np.full(2, 0.5), 0, 1.5), TABLE, steps=1)
    assert found.converged and np.isnan(found.std_errors[1])
    assert_allclose(found.params, [TABLE["x"].mean(), 1.5], rtol=1e-5)


def test_gauss_newton_gives_way_where_the_moments_stay_far_from_zero():
    def moments(a, data):  # the optimum is at zero, where Gauss-Newton gains 0.5% a step
        return jnp.column_stack([a + 1 + data["e"], 0.995 * a**2 + a - 1 + data["y"]])

    centred = TABLE - TABLE.mean()
    found = jm.gmm(moments, 1.0, centred, steps=1, max_steps=60, weight_matrix=np.ones(2))
    assert found.converged and abs(found.params) < 1e-4
    with pytest.warns(jm.ConvergenceWarning):
        jm.gmm(moments, 1.0, centred, steps=1, optimizer=jm.TrustRegion(curvature="gauss_newton", max_steps=60))


def test_many_zeros_that_are_fixed_are_counted_and_not_shown():
    start = START | {"unused": jm.Fixed(np.zeros(7))}
    text = str(jm.mle(normal, start, TABLE).summary())
    assert "7 entries fixed at zero" in text and "unused" not in text


ZERO, TENTH = np.zeros(50), np.full(50, 0.1)


@pytest.mark.parametrize(
    "residual",
    [
        lambda m, y, k: (y - m, y - m - 0.1)[k],
        lambda m, y, k: y - m - jax.jit(lambda x: (x * 0, x * 0 + 0.1)[k])(y),
        lambda m, y, k: (lambda a, b: y - m + (a + b) * 0 - (a, b)[k])(jnp.asarray(ZERO), jnp.asarray(TENTH)),
        lambda m, y, k: y - m - (y * 0 + 0.1).astype((jnp.int32, jnp.float32)[k]).astype(float),
    ],
    ids=["which result", "which result of a jitted function", "which constant", "which type"],
)
def test_a_refit_follows_a_setting_that_changes_only_the_wiring(residual):
    setting, y = {}, np.linspace(0, 1, 50)

    def loglik(m, y):
        values = residual(m, y, setting["k"])
        return -(values**2)

    for setting["k"], expected in enumerate([0.5, 0.4]):
        assert_allclose(jm.mle(loglik, 0.0, y).params, expected)
