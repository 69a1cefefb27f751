import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxmatch as jm


def test_matches_scipy():
    rng = np.random.default_rng(0)
    values, weights = 400 * rng.normal(size=(4, 5)), rng.uniform(size=(4, 5))
    assert_allclose(jm.logsumexp(values), logsumexp(values))
    assert_allclose(jm.logsumexp(values, 1, weights=weights, keepdims=True), logsumexp(values, 1, weights, True))


def test_a_fully_masked_sum_has_zero_derivatives():
    def total(x):
        return jm.logsumexp(x, where=jnp.zeros(2, bool))

    x = jnp.array([1.0, jnp.nan])
    assert total(x) == -jnp.inf
    assert (jax.grad(total)(x) == 0).all() and (jax.hessian(total)(x) == 0).all()
    assert (jax.grad(jm.logsumexp)(jnp.full(2, -jnp.inf)) == 0).all()


def test_the_derivative_in_a_zero_weight_is_the_true_one():
    slopes = jax.grad(lambda w: jm.logsumexp(jnp.array([0.0, 2.0]), weights=w))(jnp.array([0.5, 0.0]))
    assert_allclose(slopes, np.exp([0.0, 2.0]) / 0.5)
    assert jm.logsumexp(jnp.array([0.0, 5000.0]), weights=jnp.array([1.0, 0.0])) == 0
