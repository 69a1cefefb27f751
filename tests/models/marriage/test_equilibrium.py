import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jaxmatch as jm
from jaxmatch.models import marriage


def assert_equilibrium(solved, gamma, alpha, beta, men, women):
    """Supplies are met to a relative 1e-10 and the matching function holds, checked in NumPy."""
    solved = jax.device_get(solved)
    assert solved.converged
    assert_allclose(solved.single_men + solved.couples.sum((0, 2)), men, rtol=1e-10, atol=0)
    assert_allclose(solved.single_women + solved.couples.sum((0, 1)), women, rtol=1e-10, atol=0)
    implied = np.exp(gamma + alpha * solved.log_single_men[:, None] + beta * solved.log_single_women)
    assert_allclose(solved.couples, implied, rtol=1e-10, atol=1e-300)
    assert_allclose(solved.single_men, np.exp(solved.log_single_men), rtol=1e-12, atol=1e-300)


def extreme_market(rng, shape):
    low, high = (-30, 30) if rng.random() < 0.5 else np.sort(rng.uniform(-30, 30, 2))
    gamma = np.where(rng.random(shape) < rng.choice([0, 0.2, 0.7]), -np.inf, rng.uniform(low, high, shape))
    alpha, beta = (rng.uniform(0.1, 2, shape) if rng.random() < 0.8 else rng.choice([0.1, 2], shape) for _ in "ab")
    low, high = (-3, 9) if rng.random() < 0.5 else np.sort(rng.uniform(-3, 9, 2))
    men, women = (10 ** rng.uniform(low, high, n) * (rng.random(n) > rng.choice([0, 0.3])) for n in shape[1:])
    if rng.random() < 0.3 and men.any() and women.any():  # balanced sides are the hard case
        women *= men.sum() / women.sum() * rng.choice([1, 1.0001])
    return gamma, alpha, beta, men, women


@pytest.mark.parametrize(
    ("shape", "count", "method", "by_cell"),
    [
        ((1, 1, 1), 300, "auto", True),
        ((2, 6, 5), 2000, "auto", True),
        ((1, 4, 15), 500, "accelerated", True),
        ((2, 40, 45), 100, "auto", False),
        ((1, 160, 155), 6, "auto", True),
    ],
)
def test_supplies_are_met_in_extreme_markets(shape, count, method, by_cell):
    rng = np.random.default_rng(0)
    for _ in range(count):
        gamma, alpha, beta, men, women = extreme_market(rng, shape)
        market = gamma, *((power if by_cell else power[:, :1, :1]) for power in (alpha, beta)), men, women
        assert_equilibrium(marriage.equilibrium(*market, method=method), *market)


SHAPE = (2, 3, 4)
POWERS = arrays(float, SHAPE, elements=st.floats(0.1, 2))
SUPPLY = st.one_of(st.just(0.0), st.floats(-3, 9).map(lambda x: 10**x))


@settings(max_examples=400)
@given(
    arrays(float, SHAPE, elements=st.one_of(st.floats(-30, 30), st.just(-np.inf))),
    POWERS,
    POWERS,
    arrays(float, 3, elements=SUPPLY),
    arrays(float, 4, elements=SUPPLY),
)
def test_supplies_are_met_with_ties_and_edge_values(gamma, alpha, beta, men, women):
    assert_equilibrium(marriage.equilibrium(gamma, alpha, beta, men, women), gamma, alpha, beta, men, women)


@pytest.mark.parametrize("method", ["newton", "accelerated"])
@pytest.mark.parametrize("single", [0.5, 1e-2, 1e-4])
def test_recovers_a_known_matching(method, single):
    rng = np.random.default_rng(1)
    for _ in range(20):
        couples = rng.lognormal(5, 2, (2, 12, 9))
        alpha, beta = rng.uniform(0.1, 2, (2, *couples.shape))
        men, women = couples.sum((0, 2)) / (1 - single), couples.sum((0, 1)) / (1 - single)
        gamma = np.log(couples) - alpha * np.log(single * men)[:, None] - beta * np.log(single * women)
        solved = marriage.equilibrium(gamma, alpha, beta, men, women, method=method)
        assert_equilibrium(solved, gamma, alpha, beta, men, women)
        assert_allclose(solved.couples, couples, rtol=1e-7)


def test_one_type_has_a_closed_form():
    kernel, men, women = np.exp(2 * 0.7), 3.0, 5.0  # couples**2 = kernel * (men - couples) * (women - couples)
    roots = np.roots([1 - kernel, kernel * (men + women), -kernel * men * women])
    assert_allclose(marriage.equilibrium([[[0.7]]], 0.5, 0.5, [men], [women]).couples.item(), roots.min())


@pytest.mark.parametrize(("method", "types"), [("newton", (3, 4)), ("accelerated", (4, 3))])
@pytest.mark.slow
def test_derivatives_match_an_unrolled_loop_in_every_mode(method, types):
    rng = np.random.default_rng(2)
    base, weights, powers = (
        rng.normal(size=(2, *types)) - 1,
        rng.normal(size=(2, *types)),
        rng.uniform(0.4, 1, (2, *types)),
    )
    base[0, 1, 2] = -np.inf

    def market(theta):
        men, women = jnp.arange(1.0, types[0] + 1) ** theta[3], jnp.full(types[1], 2.0)
        return base + theta[0] * weights, theta[1] * powers, theta[2], men, women

    def solved(theta):
        result = marriage.equilibrium(*market(theta), method=method)
        return jnp.sum(weights * result.couples) + result.single_women[0] ** 2

    def unrolled(theta):
        gamma, alpha, beta, men, women = market(theta)

        def couples(u, v):
            return jnp.exp(gamma + alpha * u[None, :, None] + beta * v[None, None, :])

        def step(logs, _):
            u, v = logs
            u = u + jnp.log(men / (jnp.exp(u) + couples(u, v).sum((0, 2))))
            return (u, v + jnp.log(women / (jnp.exp(v) + couples(u, v).sum((0, 1))))), None

        u, v = jax.lax.scan(step, (jnp.log(men), jnp.log(women)), length=400)[0]
        return jnp.sum(weights * couples(u, v)) + jnp.exp(2 * v[0])

    thetas = np.array([[0.3, 0.9, 0.6, 1.0], [-0.2, 1.1, 0.8, 0.5]])
    fwd, rev = jax.jacfwd, jax.jacrev
    gradient, hessian = jax.jit(jax.vmap(lambda t: (fwd(unrolled)(t), fwd(fwd(unrolled))(t))))(thetas)
    modes = [fwd(solved), rev(solved), fwd(fwd(solved)), fwd(rev(solved)), rev(fwd(solved)), rev(rev(solved))]
    for i, ours in enumerate(jax.jit(jax.vmap(lambda t: [mode(t) for mode in modes]))(thetas)):
        assert_allclose(ours, gradient if i < 2 else hessian, rtol=0, atol=1e-8)


def test_padding_changes_nothing_and_keeps_derivatives_finite():
    gamma = np.random.default_rng(3).normal(size=(1, 3, 3))

    def total(gamma, alpha, men, women):
        return marriage.equilibrium(gamma, alpha, 0.6, men, women).couples.sum()

    slopes = jax.jit(jax.value_and_grad(total, (0, 1, 2, 3)))
    padded = slopes(gamma, 0.4, np.array([1.0, 2, 0]), np.array([3.0, 1, 0]))
    plain = slopes(gamma[:, :2, :2], 0.4, np.array([1.0, 2]), np.array([3.0, 1]))
    assert_allclose(padded[0], plain[0])
    assert_allclose(padded[1][0], np.pad(plain[1][0], ((0, 0), (0, 1), (0, 1))))
    assert_allclose(padded[1][1], plain[1][1])
    empty = slopes(gamma, 0.4, np.zeros(3), np.zeros(3))
    assert empty[0] == 0 and all(np.isfinite(part).all() for part in (*empty[1], *padded[1]))


def test_a_batch_mixes_easy_and_hard_markets():
    rng = np.random.default_rng(4)
    markets = [extreme_market(rng, (1, 4, 4)) for _ in range(20)]
    solved = jax.vmap(lambda *m: marriage.equilibrium(*m, method="accelerated"))(
        *map(np.stack, zip(*markets, strict=True))
    )
    for i, market in enumerate(markets):
        assert_equilibrium(jax.tree.map(lambda x, i=i: x[i], jax.device_get(solved)), *market)


@pytest.mark.parametrize(
    ("gain", "alpha", "men"), [(np.nan, 0.5, 1.0), (0.0, 0.0, 1.0), (0.0, -1.0, 1.0), (0.0, 0.5, -1.0)]
)
def test_invalid_values_are_flagged(gain, alpha, men):
    assert not marriage.equilibrium(np.full((1, 2, 2), gain), alpha, 0.5, np.full(2, men), np.ones(2)).converged


def test_too_few_steps_are_flagged():
    assert not marriage.equilibrium(np.full((1, 2, 2), 5.0), 0.5, 0.5, np.ones(2), np.ones(2), max_steps=1).converged


def test_shapes_are_checked():
    with pytest.raises(jm.InputError, match=r"gamma\[None\]"):
        marriage.equilibrium(np.zeros((2, 2)), 0.5, 0.5, np.ones(2), np.ones(2))
    with pytest.raises(jm.InputError, match=r"alpha\[:, None, None\]"):
        marriage.equilibrium(np.zeros((2, 2, 2)), np.array([0.4, 0.6]), 0.5, np.ones(2), np.ones(2))
