import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxmatch as jm
from benchmarks.placement_baseline import Baseline
from jaxmatch.models import placement

FORMULA = placement.SIMULATED_FORMULA
# Everything matters more than in the paper, so that an error in any part would show.
STRONG = {
    "frailty_root": [[0.9, 0], [-0.3, 0.5]],
    "child_taste_root": [[0.3, 0, 0], [0.1, 0.4, 0], [-0.2, 0.1, 0.3]],
    "home_taste_root": [[0.2, 0], [0.2, 0.4]],
    "phi_bar": [0.3, -0.1, 0.4],
}


@pytest.fixture(scope="module")
def small():
    """Markets of up to four a side, with more children, more homes, and singletons."""
    *tables, truth = placement.simulate(0, regions=4, days=12, spare_children=0.3, smoothing=0.3, params=STRONG)
    sizes = tables[2].groupby("market")[["child", "home"]].nunique()
    assert {-1, 0, 1} <= set(sizes["child"] - sizes["home"])
    return [table[table["market"].map(sizes.max(axis=1)) <= 4] for table in tables], truth


def test_the_likelihood_matches_plain_draws_and_enumeration(small):
    tables, truth = small
    model = placement.Placement(*tables, FORMULA, smoothing=0.3, draws=4096)
    logs = Baseline(*tables, lambda table: jm.design(FORMULA, table).matrix, 30_000).draws(truth, 0.3)
    ratios = np.exp(logs - np.asarray(model.loglik(truth, model.data))[:, None])
    z = (ratios.mean(axis=1) - 1) / ratios.std(axis=1) * np.sqrt(30_000)
    assert len(z) > 40 and np.abs(z).max() < 4 and abs(z.mean()) < 3 / np.sqrt(len(z)) and z.std() < 1.5
    assert np.abs(ratios.mean(axis=1) - 1).max() < 0.1


@pytest.mark.slow
def test_scores_and_the_hessian_match_finite_differences(small):
    tables, truth = small
    model = placement.Placement(*tables, FORMULA, smoothing=0.3, draws=16)
    x, unravel = ravel_pytree(truth)
    weights = np.random.default_rng(0).normal(size=len(model.markets))

    @jax.jit
    def derivatives(x, tangent):
        return jax.jvp(jax.value_and_grad(lambda x: weights @ model.loglik(unravel(x), model.data)), (x,), (tangent,))

    (_, gradient), _ = derivatives(x, x)
    for k, step in enumerate(1e-6 * np.eye(len(x))):
        (high, high_slope), (low, low_slope) = derivatives(x + step, step)[0], derivatives(x - step, step)[0]
        assert_allclose(gradient[k], (high - low) / 2e-6, rtol=1e-6, atol=1e-6)
        assert_allclose(derivatives(x, step * 1e6)[1][1], (high_slope - low_slope) / 2e-6, rtol=1e-5, atol=1e-4)


def test_a_large_market_is_approximated_with_a_warning():
    *tables, truth = placement.simulate(0, regions=1, days=3, homes_per_day=40, relatives_per_day=20, smoothing=0)
    with pytest.warns(jm.JaxmatchWarning, match="Bethe"):
        model = placement.Placement(*tables, FORMULA, draws=8)
    assert np.isfinite(model.loglik(truth, model.data)).all()


@pytest.mark.slow
def test_several_numbers_of_draws_share_one_program_and_keep_their_values(small, monkeypatch, compilations):
    tables, truth = small
    monkeypatch.setattr(placement.arrays, "_BATCH_ENTRIES", 1)  # batches of 32 draws, as in a large county
    model = placement.Placement(*tables, FORMULA, smoothing=0.3, draws=64)
    curved = jax.jit(
        lambda data: jax.jvp(jax.value_and_grad(lambda x: model.loglik(x, data).sum()), (truth,), (truth,))
    )
    shared = model._spec.with_each([32, 64, 128])
    fewer, expected = curved(shared[32]), curved(model.data)
    compilations.clear()
    found = curved(shared[64])
    assert not compilations and fewer[0][0] != found[0][0]
    jax.tree.map(lambda ours, plain: assert_allclose(ours, plain, rtol=1e-10, atol=1e-10), found, expected)
