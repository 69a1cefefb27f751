from functools import cache
from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxmatch as jm
from jaxmatch.models import ranking
from jaxmatch.models.ranking.kernels.stages import bivariate_normal


def recursion(utility, acceptance, cost, scale):
    """The probabilities of the options, and last of the outside one, after any set has been listed."""

    @cache
    def values(listed):
        chance = acceptance[len(listed)]
        found = [
            -np.inf if j in listed else chance[j] * u + (1 - chance[j]) * value(listed | {j})
            for j, u in enumerate(utility)
        ]
        return (np.array([*found, 0.0]) - cost) / scale

    def value(listed):
        return -cost if len(listed) == len(acceptance) else scale * special.logsumexp(values(listed))

    return lambda listed: special.softmax(values(frozenset(listed)))


def test_the_reference_cases(reference):
    for case in reference("ranking.json"):
        expected = case.pop("expected")
        assert_allclose(ranking.strategic_log_probability(**case), expected, rtol=1e-12)


@pytest.mark.parametrize(("options", "slots"), [(1, 1), (2, 4), (4, 4), (6, 3)])
def test_every_list_matches_a_recursion_and_exact_stops_give_the_exact_likelihood(options, slots):
    rng = np.random.default_rng(options)
    utility, acceptance, total = 3 * rng.normal(size=options), rng.random((slots, options)), 0
    chances = recursion(utility, acceptance, 1.2, 0.7)
    for listed in (x for length in range(min(slots, options) + 1) for x in permutations(range(options), length)):
        choices = [*listed, -1][:slots]
        expected = sum(np.log(chances(listed[:r])[j]) for r, j in enumerate(choices))
        stops = np.full((slots - 1, options), np.nan)
        for r, j in np.ndindex(min(len(choices), slots - 1), options):
            stops[r, j] = np.nan if j in listed[:r] else chances([*listed[:r], j])[-1]
        given = utility, acceptance, choices + [-1] * (slots - len(choices)), 1.2, 0.7
        found = [ranking.strategic_log_probability(*given, stop_probability=x) for x in (None, stops)]
        assert_allclose(found, expected, atol=1e-9, rtol=0)
        total += np.exp(found[0])
    assert_allclose(total, 1)


def test_two_derivatives_and_extreme_values():
    acceptance = np.array([[0.3, 1, 0, 0.5]] * 3)

    def log_probability(x):
        return ranking.strategic_log_probability(x[:4], acceptance, np.array([2, 0, -1]), x[4], x[5])

    x, slopes = np.array([1, -0.5, 2, 0.3, 0.8, 1.4]), jax.jit(jax.value_and_grad(log_probability))
    steps = [jax.tree.map(lambda a, b: (a - b) / 2e-6, slopes(x + e), slopes(x - e)) for e in 1e-6 * np.eye(6)]
    assert_allclose(slopes(x)[1], [step[0] for step in steps], atol=1e-8)
    assert_allclose(jax.jit(jax.hessian(log_probability))(x), [step[1] for step in steps], atol=1e-7)
    assert all(np.isfinite(part).all() for part in slopes(x * [1e4, 1e4, 1e4, 1e4, 1, 1]))


@pytest.mark.parametrize(("listed", "message"), [([1, 1], "twice"), ([3, 0], "unknown"), ([-1, 0], "goes on after")])
def test_bad_lists_raise_and_under_jit_are_nan(listed, message):
    given = np.zeros(3), np.full((2, 3), 0.5), np.array(listed), 1.0, 1.0
    with pytest.raises(jm.InputError, match=message):
        ranking.strategic_log_probability(*given)
    assert np.isnan(jax.jit(ranking.strategic_log_probability)(*given))


def test_simulated_lists_have_the_exact_frequencies():
    rng, count = np.random.default_rng(0), 40_000
    utility, acceptance = rng.normal(size=3) + 1, rng.random((2, 3))
    lists = ranking.simulate_lists(np.tile(utility, (count, 1)), np.tile(acceptance, (count, 1, 1)), 1.0, 1.5)
    seen = pd.DataFrame(lists).value_counts()
    expected = [np.exp(ranking.strategic_log_probability(utility, acceptance, x, 1.0, 1.5)) for x in seen.index]
    assert stats.chisquare(seen, count * np.array(expected)).pvalue > 0.01


@pytest.mark.parametrize("correlation", [-0.99, -0.4, 0, 0.9])
def test_the_bivariate_normal(correlation):
    x, law = np.array([-3, -0.2, 0.4, 2.5]), stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    for y in (-1.0, 0.3):
        assert_allclose(bivariate_normal(jnp.array(x), y, correlation), [law.cdf([a, y]) for a in x], atol=1e-8)
    check_grads(bivariate_normal, (jnp.array(x), 0.3, float(correlation)), 2, atol=1e-4, rtol=1e-4, eps=1e-6)
