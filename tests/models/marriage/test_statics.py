"""The propositions of Mourifié and Siow (2014), and the primitives behind the matching function."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import jaxmatch as jm
from jaxmatch.models import marriage


def random_market(rng):
    return rng.normal(-2, 1, (2, 3, 4)), rng.uniform(1, 10, 3), rng.uniform(1, 10, 4)


def test_proposition_2_constant_returns():
    rng = np.random.default_rng(0)
    for _ in range(100):
        (gamma, men, women), alpha = random_market(rng), rng.uniform(0.1, 0.9, (2, 3, 4))
        small, large = (marriage.equilibrium(gamma, alpha, 1 - alpha, k * men, k * women) for k in (1, 1000))
        assert_allclose(large.couples, 1000 * small.couples, rtol=1e-10)
        for elasticity in jax.tree.leaves(marriage.elasticities(gamma, alpha, 1 - alpha, men, women)):
            assert_allclose(np.sum(elasticity, -1), 1, atol=1e-10)
    assert np.all(np.sum(marriage.elasticities(gamma, alpha, 1.5 - alpha, men, women).couples, -1) > 1)


def test_theorem_2_signs():
    rng, checked, ordered = np.random.default_rng(1), 0, 0
    for _ in range(800):
        (gamma, men, women), (alpha, beta) = random_market(rng), rng.uniform(0.1, 1, (2, 2, 1, 1))
        solved = jax.device_get(marriage.equilibrium(gamma, alpha, beta, men, women))
        odds = solved.single_men / (men - solved.single_men), solved.single_women / (women - solved.single_women)
        if not ((beta - alpha).max() < odds[0].min() and (beta - alpha).min() > -odds[1].min()):
            continue
        checked += 1
        found = jax.device_get(marriage.elasticities(gamma, alpha, beta, men, women))
        assert np.all(found.single_men[:, :3] > np.eye(3)) and np.all(found.single_women[:, 3:] > np.eye(4))
        assert np.all(found.single_men[:, 3:] < 0) and np.all(found.single_women[:, :3] < 0)
        if alpha[0] > alpha[1] and beta[1] > beta[0]:
            ordered += 1
            ratio = found.couples[0] - found.couples[1]
            assert np.all(ratio[..., :3] > 0) and np.all(ratio[..., 3:] < 0)
    assert checked > 100 and ordered > 20


def test_elasticities_match_finite_differences():
    gamma, men, women = random_market(np.random.default_rng(2))
    up, down = (marriage.equilibrium(gamma, 0.6, 1.2, men, women * np.exp([0, h, 0, 0])) for h in (1e-5, -1e-5))
    found = marriage.elasticities(gamma, 0.6, 1.2, men, women)
    assert_allclose(found.couples[..., 4], np.log(up.couples / down.couples) / 2e-5, atol=1e-7)
    assert_allclose(found.single_men[:, 4], np.log(up.single_men / down.single_men) / 2e-5, atol=1e-7)


def test_local_log_odds_depend_on_the_gains_alone():
    gamma, men, women = random_market(np.random.default_rng(3))
    odds = marriage.local_log_odds(marriage.equilibrium(gamma, 0.6, 1.2, men, women).couples)
    assert_allclose(odds, gamma[:, :-1, :-1] + gamma[:, 1:, 1:] - gamma[:, 1:, :-1] - gamma[:, :-1, 1:])


def test_transfers_make_both_sides_choose_the_equilibrium():
    rng = np.random.default_rng(4)
    (his, men, women), hers = random_market(rng), rng.normal(size=(2, 3, 4))
    scales, peers, alone = (
        [rng.uniform(*r, (*lead, n)) for n in (3, 4)] for r, lead in [((1, 2), ()), ((0, 0.6), (2,)), ((0, 0.6), ())]
    )
    named = zip(("{}_scale", "{}_peer", "single_{}_peer"), (scales, peers, alone), strict=True)
    options = {
        name.format(side): value for name, pair in named for side, value in zip(("men", "women"), pair, strict=True)
    }
    primitives = marriage.Primitives(his, hers, **options)
    solved = marriage.equilibrium(*primitives.matching_function(), men, women)
    paid, logs = np.asarray(primitives.transfers(solved)), np.log(solved.couples)
    for i in range(3):
        options = np.r_[
            alone[0][i] * solved.log_single_men[i], (his[:, i] + peers[0][:, [i]] * logs[:, i] - paid[:, i]).ravel()
        ]
        assert_allclose(men[i] * softmax(options / scales[0][i])[1:], solved.couples[:, i].ravel())
    for j in range(4):
        values = hers[..., j] + peers[1][:, [j]] * logs[..., j] + paid[..., j]
        options = np.r_[alone[1][j] * solved.log_single_women[j], values.ravel()]
        assert_allclose(women[j] * softmax(options / scales[1][j])[1:], solved.couples[..., j].ravel())


def test_special_cases_of_the_primitives():
    gain = np.ones((1, 2, 2))

    def function(**options):
        return [part.ravel()[0] for part in marriage.Primitives(gain, 2 * gain, **options).matching_function()]

    assert_allclose(function(), [1.5, 0.5, 0.5])
    assert_allclose(function(men_scale=1.0, women_scale=3.0), [0.75, 0.25, 0.75])
    assert_allclose(function(men_peer=0.5, women_peer=0.5), [3, 1, 1])
    same = dict.fromkeys(("men_peer", "women_peer", "single_men_peer", "single_women_peer"), 0.4)
    assert_allclose(function(**same)[1:], [0.5, 0.5])  # Proposition 1
    with pytest.raises(jm.InputError, match="relationship, type"):
        function(men_peer=np.ones(2) / 2)
