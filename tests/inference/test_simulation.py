"""`jm.Draws`, and the simulation noise that `jm.mle` reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.inference.problem import simulation
from jaxmatch.parallel import resources


def log_density(params, y, z):
    return norm.logpdf(y[:, None], params["mean"] + params["sd"] * z[:1]).sum(axis=0)


def loglik(params, data):
    return data["draws"].log_mean(log_density, params, data["y"])


def test_each_units_draws_are_even_and_its_own():
    values = np.asarray(jm.Draws(3, 64, 2, distribution="uniform").values())
    assert np.array_equal(np.sort(np.floor(64 * values)), np.broadcast_to(np.arange(64), (3, 2, 64)))
    draws = jm.Draws(3, 100, 2, seed=4)
    assert_allclose(draws.first(10).values(), draws.values()[:, :, :10])
    others = [draws.values()[0], draws.values()[1], draws.fresh().values()[0], jm.Draws(3, 100, 2).values()[0]]
    assert len(np.unique(others)) == np.size(others)


def test_draws_that_are_not_kept_are_the_same(monkeypatch):
    kept = jm.Draws(5, 300, 3)
    monkeypatch.setattr(simulation, "_MOST_KEPT", 0)
    streamed = jm.Draws(5, 300, 3)
    assert sum(x.size for x in jax.tree.leaves(streamed)) == 3 * (300 + 5)
    assert_allclose(streamed.values(), kept.values(), atol=1e-12)


@pytest.mark.parametrize("entries", [100, 1000, 10**6])  # several blocks; overlapping batches of units; all at once
def test_means_and_their_derivatives_in_everything(entries, monkeypatch):
    monkeypatch.setattr(resources, "batch_entries", lambda: entries)
    draws, point = jm.Draws(7, 101), np.random.default_rng(0).normal(size=3 + 21)

    def by(method):
        def total(x):
            def f(params, y, z):
                return x[2] * log_density(params, y, z)

            return jnp.sin(method(f, {"mean": x[0], "sd": x[1]}, x[3:].reshape(7, 3))).sum()

        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(total), (x,), (jnp.cos(x),)))(point)

    def at_once(f, params, y):
        return jnp.log(jnp.exp(jax.vmap(f, (None, 0, 0))(params, y, draws.values())).mean(axis=1))

    expected = by(at_once)
    for method in (draws.log_mean, lambda f, *given: jnp.log(draws.mean(lambda *x: jnp.exp(f(*x)), *given))):
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), by(method), expected)


def test_the_reported_noise_is_the_spread_over_sets_of_draws(tmp_path):
    rng = np.random.default_rng(0)
    y, start = rng.normal(size=(300, 1)) + rng.normal(size=(300, 2)), {"mean": 0.0, "sd": jm.Positive(1.0)}
    problem, fits = jm.Likelihood(jax.jit(loglik), start, smoothness="smooth", cheap_scores=True), []
    for seed in range(60):
        draws = jm.Draws(300, 16, seed=seed)
        fits.append(jm.mle(problem, start, {"y": y, "draws": draws}, fresh_draws={"y": y, "draws": draws.fresh()}))
    estimates, noise = (np.array([fit.tidy()[name] for fit in fits]) for name in ("estimate", "simulation_noise"))
    assert_allclose(noise.mean(axis=0), estimates.std(axis=0), rtol=0.25)  # 60 sets measure a spread to within 9%
    fits[0].save(tmp_path / "fit")
    assert "sim. noise" in fits[0].summary() and jm.load(tmp_path / "fit").summary() == fits[0].summary()
    assert "simulation_noise" not in fits[0].reparameterize(lambda p: p | {"sd": 10 * p["sd"]}).tidy()


@pytest.mark.parametrize(("cov", "times"), [("hessian", 1), ("robust", 0)])
def test_noise_from_several_sets_of_draws_is_added_to_the_errors(cov, times, tmp_path):
    def shifted(mean, data):
        return -((data["y"] + data["error"] - mean) ** 2) / 2

    rng = np.random.default_rng(0)
    y, errors = rng.normal(size=400), 0.5 * rng.normal(size=(4, 400))
    own, *fresh = ({"y": y, "error": error} for error in errors)
    plain, fit = jm.mle(shifted, 0.0, own, cov), jm.mle(shifted, 0.0, own, cov, fresh_draws=iter(fresh), add_noise=True)
    noise = errors.var(axis=0, ddof=1).sum() / 400**2  # a sandwich holds it already
    assert_allclose(fit.std_errors**2, plain.std_errors**2 + times * noise)
    assert_allclose(fit.tidy()["simulation_noise"] ** 2, noise)
    both = jm.mle(lambda mean, sets: jnp.logaddexp(*(shifted(mean, x) for x in sets)), 0.0, (own, fresh[0]))
    assert_allclose([*fit.diagnostics.draws_shift.values()], (both.params - fit.params) / fit.std_errors, rtol=0.15)
    with pytest.raises(jm.InputError, match="needs fresh_draws"):
        jm.mle(shifted, 0.0, own, add_noise=True)
    with pytest.raises(jm.InputError, match="is empty"):
        jm.mle(shifted, 0.0, own, fresh_draws=iter([]))
    fit.save(tmp_path / "fit")
    assert "errors include the simulation's noise" in jm.load(tmp_path / "fit").summary()
    with pytest.warns(jm.JaxmatchWarning, match="noise .* Use more draws"):  # 20 copies of a row share its draws
        copies = jm.mle(shifted, 0.0, own, cov, weights=np.full(400, 20), fresh_draws=fresh[0], add_noise=True)
    assert copies.diagnostics.adds_noise == (cov == "hessian")


def test_noise_as_large_as_the_error_warns():
    def shifted(mean, data):
        return -((data["y"] + 3 * data["draws"].values().mean(axis=(1, 2)) - mean) ** 2) / 2

    data = {"y": np.zeros(50), "draws": jm.Draws(50, 1)}
    with pytest.warns(jm.JaxmatchWarning, match="simulation noise .* Use more draws"):
        jm.mle(shifted, 0.0, data, fresh_draws=data | {"draws": data["draws"].fresh()})


def test_bad_shapes():
    with pytest.raises(jm.InputError, match="a row for each of the 4 units"):
        jm.Draws(4).log_mean(lambda p, x, z: z[0], 0.0, np.zeros(5))
    with pytest.raises(jm.InputError, match="one value for each draw"):
        jm.Draws(4).log_mean(lambda p, x, z: z.sum(), 0.0, np.zeros(4))
