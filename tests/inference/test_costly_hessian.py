import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.inference import fit_problem


def logit(beta, data):
    index = data["x"] @ beta
    return data["y"] * index - jnp.logaddexp(0.0, index)


def sample(*columns):
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, 500)
    return {"x": np.column_stack([f(year) for f in columns]), "y": 1.0 * (rng.logistic(size=500) < (year - 2005) / 10)}


def test_differences_give_the_errors_of_an_ill_conditioned_problem():
    data = sample(np.ones_like, lambda year: year, lambda year: 1e4 * year**2)
    exact, problem = jm.mle(logit, np.zeros(3), data), jm.Likelihood(logit, np.zeros(3), costly_hessian=True)
    fit = fit_problem(problem, data)
    assert problem.costly_hessian and exact.diagnostics.condition_number > 1e10
    assert_allclose(fit.std_errors, exact.std_errors, rtol=1e-3)
    assert_allclose(jax.jit(jm.estimate)(problem, data).std_errors, exact.std_errors, rtol=1e-3)


def test_differences_find_a_flat_direction():
    data = sample(np.ones_like, lambda year: year - 2000, lambda year: 2 * (year - 2000))
    with pytest.warns(jm.IdentificationWarning):
        fit = fit_problem(jm.Likelihood(logit, np.zeros(3), costly_hessian=True), data)
    assert fit.converged and list(fit.diagnostics.flat[0].values()) == pytest.approx([1, -0.5], rel=1e-4)


def test_differences_find_the_curvature_where_every_score_vanishes():
    def loglik(params, y):
        return -((y - params[0]) ** 2) / 2 - jnp.log1p(params[1] ** 2)

    y = np.random.default_rng(0).normal(size=100)
    fit = fit_problem(jm.Likelihood(loglik, np.ones(2), costly_hessian=True), y)
    assert_allclose(fit.std_errors, [0.1, 200**-0.5], rtol=1e-5)
