import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxmatch as jm
from jaxmatch.models import demand


def log_shares(x, deviations, weights, outside_good=True):
    utility = np.asarray(x)[..., None] + deviations
    rows = np.concatenate([utility, np.zeros_like(utility[..., :1, :])], axis=-2) if outside_good else utility
    return logsumexp(utility - logsumexp(rows, axis=-2, keepdims=True), axis=-1, b=weights[..., None, :])


def market(products=4, consumers=6):
    rng = np.random.default_rng(0)
    return rng.normal(-1.5, 0.5, products), rng.normal(size=(products, consumers)), rng.dirichlet(np.ones(consumers))


@pytest.mark.parametrize("method", ["newton", "accelerated", "contraction"])
@pytest.mark.parametrize("outside_good", [True, False])
def test_inversion_undoes_the_shares(method, outside_good):
    x, deviations, weights = market()
    shares = demand.market_shares(x, deviations, weights, outside_good=outside_good)
    assert_allclose(np.log(shares), log_shares(x, deviations, weights, outside_good), rtol=1e-13)
    solved = demand.invert_shares(shares, deviations, weights, method=method, outside_good=outside_good)
    assert solved.converged
    assert_allclose(solved.value, x if outside_good else x - x.mean(), atol=1e-10)


@pytest.mark.parametrize(("products", "consumers"), [(30, 50), (40, 5)])
@pytest.mark.parametrize("outside_good", [True, False])
def test_tiny_shares_a_tiny_outside_share_and_huge_deviations(products, consumers, outside_good):
    rng, shape = np.random.default_rng(0), (100, products, consumers)
    by_rank = 50 * rng.uniform(-1, 1, (100, products, 1)) * rng.uniform(-1, 1, (100, 1, consumers))
    deviations = np.concatenate([rng.uniform(-50, 50, shape), rng.choice([-50.0, 50.0], shape), by_rank])
    shares = 10.0 ** (rng.uniform(-11, 0, (300, products)) * rng.choice([0.1, 1], (300, 1)))
    shares[:, 0] = 0
    shares *= (1 - 1e-4 * outside_good - 1e-12) / shares.sum(axis=1, keepdims=True)
    shares[:, 0] = 1e-12
    weights = np.where(np.arange(300)[:, None] % 2, 1 / consumers, rng.dirichlet(np.full(consumers, 0.3), 300))
    solved = jax.vmap(lambda *parts: demand.invert_shares(*parts, outside_good=outside_good))(
        shares, deviations, weights
    )
    assert solved.converged.all() and solved.steps.max() < 100
    assert_allclose(log_shares(solved.value, deviations, weights, outside_good), np.log(shares), rtol=0, atol=1e-11)


@pytest.mark.parametrize(("products", "consumers", "outside_good"), [(4, 6, True), (7, 2, True), (4, 6, False)])
@pytest.mark.slow
def test_derivatives_to_second_order_match_the_unrolled_contraction(products, consumers, outside_good):
    x, deviations, weights = market(products, consumers)

    def parts(theta):
        moved = jax.nn.softmax(jnp.log(weights) * theta[2])
        return (
            demand.market_shares(x * theta[0], 0 * deviations, moved, outside_good=outside_good),
            deviations * theta[1],
            moved,
        )

    def implicit(theta):
        return jnp.sum(jnp.sin(demand.invert_shares(*parts(theta), outside_good=outside_good).value))

    def unrolled(theta):
        shares, *rest = parts(theta)

        def step(_, x):
            return x + jnp.log(shares / demand.market_shares(x, *rest, outside_good=outside_good))

        found = jax.lax.fori_loop(0, 400, step, jnp.zeros(products))
        return jnp.sum(jnp.sin(found if outside_good else found - found.mean()))

    theta = jnp.array([1.1, 0.9, 0.8])
    expected = jax.jit(jax.jacfwd(jax.jacfwd(unrolled)))(theta)
    for hessian in (jax.hessian(implicit), jax.jacrev(jax.grad(implicit))):
        assert_allclose(jax.jit(hessian)(theta), expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("outside_good", [True, False])
def test_padding_changes_nothing(outside_good):
    x, deviations, weights = market()
    shares = np.asarray(demand.market_shares(x, deviations, weights, outside_good=outside_good))
    padded = np.pad(np.pad(deviations, [(0, 0), (0, 2)]), [(0, 2), (0, 0)], constant_values=np.nan)

    def total(deviations, available):
        solved = demand.invert_shares(
            np.pad(shares, (0, 2)), deviations, np.pad(weights, (0, 2)), available=available, outside_good=outside_good
        )
        return jnp.where(available, solved.value, 0.0)[0], solved

    masks = np.array([np.arange(6) < 4, np.zeros(6, dtype=bool)])
    slopes, solved = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))(padded, masks)
    assert solved.converged.all() and np.isneginf(solved.value[~masks]).all() and np.isfinite(slopes).all()
    assert_allclose(solved.value[0, :4], x if outside_good else x - x.mean(), atol=1e-10)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ([0.1, 0, 0.1, 0.1], "positions 1 are zero"),
        ([0.25] * 4, "nothing for the outside good"),
        ([0.4] * 4, "sum to 1.6"),
    ],
)
def test_bad_shares_raise_and_under_jit_are_flagged(shares, message):
    _, deviations, weights = market()
    with pytest.raises(jm.InputError, match=message):
        demand.invert_shares(shares, deviations, weights)
    assert not jax.jit(demand.invert_shares)(np.array(shares), deviations, weights).converged


def test_wrong_shapes_and_too_few_steps():
    _, deviations, weights = market()
    with pytest.raises(jm.InputError, match="must have shapes"):
        demand.invert_shares(np.full(4, 0.1), deviations.T, weights)
    assert not demand.invert_shares(np.full(4, 0.1), deviations, weights, max_steps=1).converged
