from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxmatch as jm
from jaxmatch.models import placement
from jaxmatch.models.placement.kernels import circuits, matching, payoffs
from jaxmatch.models.placement.simulate import draw_matching


@pytest.fixture(scope="module")
def cases(reference):
    return reference("placement.json")


def every_matching(payoff):
    """Each matching's total, and each child's home in it."""
    children, homes = payoff.shape
    if children <= homes:
        matches = np.array(list(permutations(range(homes), children)))
    else:
        chosen = np.array(list(permutations(range(children), homes)))
        matches = np.full((len(chosen), children), -1)
        np.put_along_axis(matches, chosen, np.arange(homes)[None], axis=1)
    return np.sum(payoff[np.arange(children)[None], matches], axis=1, where=matches >= 0), matches


def test_the_reference_values(cases):
    for case in cases["outcome_moments"]:
        found = placement.outcome_moments(*(case[name] for name in ("log_k", "shape", "gamma", "horizon")))
        assert_allclose(found, [case["probability"], case["mean_log_duration"]], rtol=0, atol=1e-9)
    for case in cases["log_matching_probability"]:
        found = placement.log_matching_probability(case["payoff"], case["match"], case["smoothing"])
        assert_allclose(found, case["expected"], rtol=0, atol=1e-9)
    assert len(cases["outcome_moments"]) == len(cases["log_matching_probability"]) == 4


@pytest.mark.parametrize("seed", range(6))
def test_moments_match_a_fine_grid_far_from_the_papers_estimates(seed):
    rng = np.random.default_rng(seed)
    log_k, shape, gamma = rng.uniform(-9, 2, 3), rng.uniform(0.4, 3, 3), rng.uniform(0.05, 2, 3)
    laws = [
        stats.burr12(a, g**-2, scale=(g**2 * np.exp(k)) ** (-1 / a))
        for k, a, g in zip(log_k, shape, gamma, strict=True)
    ]

    x = np.linspace(-90, np.log(500), 40_001)
    logs = np.array([[law.logpdf(np.exp(x)), law.logsf(np.exp(x))] for law in laws])
    density = np.exp(logs[:, 0] - logs[:, 1] + logs[:, 1].sum(axis=0) + x)
    chance, product = (integrate.simpson(density * power, x=x) for power in (1, x))
    found = placement.outcome_moments(log_k, shape, gamma, 500.0)
    assert_allclose([found[0][:3], found[1][:3]], [chance, product / chance], rtol=0, atol=1e-6)
    assert_allclose([found[0].sum(), found[1][3]], [1, np.log(500)], rtol=1e-14)


def test_moments_have_closed_forms_for_constant_hazards_and_derivatives_there():
    def chance(gamma):
        return placement.outcome_moments(np.log([0.02, 0.06]), np.ones(2), gamma, 30.0)[0]

    assert_allclose(chance(np.zeros(2)), [*np.array([0.25, 0.75]) * -np.expm1(-2.4), np.exp(-2.4)], rtol=1e-12)
    bend = jax.jit(jax.hessian(lambda gamma: chance(gamma)[0]))(jnp.zeros(2))
    assert_allclose(np.diag(bend), [2 * (chance(1e-3 * e)[0] - chance(0 * e)[0]) / 1e-6 for e in np.eye(2)], rtol=1e-5)


@pytest.mark.parametrize("size", [(1, 1), (1, 6), (7, 1), (2, 3), (4, 4), (7, 3), (5, 7), (7, 6), (7, 7)])
def test_matching_probabilities_match_enumeration(size):
    rng = np.random.default_rng(size)
    for scale, smoothing in [(1, 1), (1, 0.1), (50, 0.1), (1, 1e-4)]:
        payoff = scale * rng.normal(size=size) + 3
        totals, matches = every_matching(payoff / smoothing)
        for k in (totals.argmax(), rng.integers(len(totals))):
            found = placement.log_matching_probability(payoff, matches[k], smoothing)
            assert_allclose(found, special.log_softmax(totals)[k], rtol=1e-12, atol=1e-9)
        upright = (payoff if size[0] >= size[1] else payoff.T)[:, :, None] / smoothing
        total, slopes = jax.jit(matching.exact)(upright)
        chances = np.tensordot(special.softmax(totals), matches[:, :, None] == np.arange(size[1]), 1)
        assert_allclose(total, special.logsumexp(totals), rtol=1e-13)
        assert_allclose(slopes[:, :, 0], chances if size[0] >= size[1] else chances.T, atol=1e-9)


@pytest.mark.parametrize("scale", [1, 3000])
def test_a_circuit_of_many_shapes_matches_enumeration_even_where_weights_overflow(scale):
    rng, shapes = np.random.default_rng(0), [(2, 1), (9, 1), (2, 2), (6, 3), (5, 5), (7, 6), (6, 3)]
    counts = np.prod(shapes, axis=1)
    grids = [
        x.reshape(shape)
        for x, shape in zip(np.split(rng.permutation(counts.sum()), counts.cumsum()), shapes, strict=False)
    ]
    logs, market = np.zeros((counts.sum() + 1, 1)), np.full(counts.sum() + 1, len(shapes))
    for k, grid in enumerate(grids):
        own = scale * rng.normal(size=grid.shape)
        logs[grid, 0], market[grid] = own - np.diag(own), k
    circuit = circuits.build(grids, len(logs), len(shapes) + 1, 3 * circuits.steps_for(shapes))
    totals, chances = jax.jit(circuits.log_totals)(circuit, logs, market, 6 * logs.max())
    for k, grid in enumerate(grids):
        sums, matches = every_matching(logs[grid, 0])
        assert_allclose(totals[k], special.logsumexp(sums), rtol=1e-12, atol=1e-14)
        expected = np.tensordot(special.softmax(sums), matches[:, :, None] == np.arange(grid.shape[1]), 1)
        assert_allclose(chances[grid, 0], expected, atol=1e-10)
    assert totals[-1] == 0 and chances[-1] == 0


def test_the_gradient_is_the_surprise_of_each_pair_even_with_some_ruled_out():
    payoff = np.random.default_rng(0).normal(size=(5, 3))
    payoff[0, 1] = payoff[3, 0] = -np.inf
    totals, matches = every_matching(payoff / 0.3)
    k, pairs = totals.argmax(), matches[:, :, None] == np.arange(3)
    found = jax.jit(jax.grad(placement.log_matching_probability))(payoff, matches[k], 0.3)
    assert_allclose(found, (pairs[k] - np.tensordot(special.softmax(totals), pairs, 1)) / 0.3, atol=1e-12)
    assert placement.log_matching_probability(payoff, matches[totals.argmin()], 0.3) == -np.inf


def test_twelve_a_side_is_exact_and_more_is_approximated_with_a_warning():
    assert_allclose(
        placement.log_matching_probability(np.ones((15, 12)), [*range(12), -1, -1, -1], 0.1),
        -np.log(special.perm(15, 12)),
    )
    payoff = np.random.default_rng(0).normal(size=(13, 13))
    exact = placement.log_matching_probability(payoff, np.arange(13), 0.5, largest_exact=13)
    with pytest.warns(jm.JaxmatchWarning, match="Bethe"):
        assert abs(placement.log_matching_probability(payoff, np.arange(13), 0.5) - exact) < 0.15  # Bethe's own is 1.5
    with pytest.warns(jm.JaxmatchWarning, match="Bethe"):
        large = placement.log_matching_probability(np.zeros((200, 200)), np.arange(200), 0.1)
    assert_allclose(large, -special.gammaln(201), atol=0.01)


def test_the_simulator_draws_matchings_from_the_kernel():
    rng = np.random.default_rng(0)
    for payoff in (rng.normal(size=(4, 2)), rng.normal(size=(2, 3))):
        totals, matches = every_matching(payoff)
        counts = np.zeros(len(totals))
        for _ in range(3000):
            match = np.full(len(payoff), -1)
            rows, columns = draw_matching(rng, payoff, 1.0)
            match[rows] = columns
            counts += (matches == match).all(axis=1)
        assert stats.chisquare(counts, 3000 * special.softmax(totals)).pvalue > 0.001
        assert_allclose(payoff[draw_matching(rng, payoff, 0)].sum(), totals.max())


def test_interpolated_payoffs_are_far_finer_than_the_smoothing(county):
    truth, rng = county[3], np.random.default_rng(0)
    frailty, log_k = truth["frailty_root"] @ rng.normal(size=(2, 500)), np.array([-5.5, -5.9])
    copies, spread = {name: x[None] for name, x in truth.items()}, payoffs.spreads(truth["frailty_root"][None])
    coefficients = jax.jit(payoffs.surfaces, static_argnums=4)(copies, log_k[None], spread, np.log([3400.0]), 8)
    (found,) = jax.jit(payoffs.interpolated)(coefficients, *(frailty / spread.T)[:, None])
    chance, mean = jax.vmap(lambda x: placement.outcome_moments(x, truth["shape"], truth["gamma"], 3400.0))(
        log_k + frailty.T
    )
    expected = np.sum(
        np.array(chance) * (truth["mu"] + truth["phi"] * np.array(mean) + truth["phi_bar"] * np.log(3400)), axis=1
    )
    assert np.sqrt(np.mean((found - expected) ** 2)) < 1e-3


@pytest.mark.parametrize(
    ("match", "smoothing", "message"),
    [
        ([0, 0, 1], 1, "different home"),
        ([0, -1, -1], 1, "2 children"),
        ([0, 1, 2], 1, "from 0 to 1"),
        ([0, 1, -1], 0, "positive"),
    ],
)
def test_bad_matchings_are_refused_or_nan_under_jit(match, smoothing, message):
    with pytest.raises(jm.InputError, match=message):
        placement.log_matching_probability(np.ones((3, 2)), match, smoothing)
    assert np.isnan(jax.jit(placement.log_matching_probability)(np.ones((3, 2)), np.array(match), smoothing))


def test_bad_hazards_are_refused():
    with pytest.raises(jm.InputError, match="horizon must be positive"):
        placement.outcome_moments([0, 0], [1, 1], [0, 0], 0)
    with pytest.raises(jm.InputError, match="one entry per risk"):
        placement.outcome_moments([0, 0], [1], [0, 0], 1)
