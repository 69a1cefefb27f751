"""The hand-written derivatives and the chord steps, against plain automatic differentiation and the contraction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxmatch.models import demand
from jaxmatch.models.demand.kernels import sums
from jaxmatch.models.demand.kernels.shares import ChoiceRule, Factored


@pytest.mark.parametrize("outside_good", [True, False])
@pytest.mark.parametrize("name", ["shares", "expectations", "marginal_profits"])
def test_each_rule_gives_the_derivatives_in_every_argument(name, outside_good):
    draw = np.random.default_rng(0).normal
    utility, slopes = (sums.Utility(draw(size=4), Factored(draw(size=(4, 2)), draw(size=(2, 5)))) for _ in range(2))
    rule = ChoiceRule(np.arange(4) < 3, outside_good, -np.abs(draw(size=(4, 5))))
    others = {
        "shares": [draw(size=5)],
        "expectations": [draw(size=(3, 4))],
        "marginal_profits": [slopes, draw(size=5), draw(size=4), draw(size=(4, 2)), draw(size=(2, 5))],
    }
    point, unravel = ravel_pytree([utility, *others[name]])

    def derivatives(f):
        def total(x):
            utility, *rest = unravel(x)
            return jnp.sin(f(utility, rule, *rest)).sum()

        return jax.jit(lambda x: (jax.jacfwd(total)(x), jax.grad(total)(x), jax.hessian(total)(x)))(point)

    for found, expected in zip(derivatives(getattr(sums, name)), derivatives(getattr(sums, name).fun), strict=True):
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("level", "spread"), [(-7.0, 1.0), (-2.0, 4.0), (-25.0, 15.0)])
def test_a_market_large_enough_for_chord_steps_is_inverted(level, spread):
    rng = np.random.default_rng(1)
    available, weights = np.arange(80) < 70, np.full(90, 1 / 90)
    truth = np.where(available, level + rng.normal(size=80), -np.inf)
    deviations = spread * rng.normal(size=(80, 2)) @ rng.normal(size=(2, 90))
    shares = demand.market_shares(truth, deviations, weights)
    solved = demand.invert_shares(shares, deviations, weights, available=available)
    assert solved.converged
    assert_allclose(solved.value, truth, atol=1e-6)
