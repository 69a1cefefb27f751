import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import special

import jaxmatch as jm
from benchmarks.placement_baseline import Baseline
from jaxmatch.models import placement
from jaxmatch.models.placement.kernels.payoffs import prospects
from jaxmatch.parallel import resources
from tests.models.placement.test_kernels import every_matching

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


@pytest.mark.slow
def test_large_markets_agree_by_every_method(monkeypatch):
    *tables, truth = placement.simulate(0, regions=2, days=4, homes_per_day=4, relatives_per_day=3, spare_children=1)
    sides = tables[2].groupby("market")[["child", "home"]].nunique().min(axis=1).to_numpy()
    assert len(set(sides[sides > 4])) > 1 and sides.min() == 1

    def values_and_scores(**options):
        model = placement.Placement(*tables, FORMULA, draws=8, nodes=4, child_type=None, home_type=None, **options)
        own = {name: x for name, x in truth.items() if "taste" not in name}
        return jax.jit(lambda data: jax.jvp(lambda x: model.loglik(x, data), (own,), (own,)))(model.data)

    in_circuits = values_and_scores()
    with pytest.warns(jm.JaxmatchWarning, match="Bethe"):
        errors = values_and_scores(largest_exact=4)[0] - in_circuits[0]
    assert_allclose(errors[sides <= 4], 0, atol=1e-10)
    assert 0 < np.abs(errors[sides > 4]).max() < 0.5
    monkeypatch.setattr(placement.packing, "_MOST_ROWS", sides.max() - 1)
    assert_allclose(values_and_scores(), in_circuits, rtol=1e-9)


def test_a_market_has_the_same_draws_in_any_tile_and_more_if_it_is_larger(county):
    model = placement.Placement(*county[:3], FORMULA, draws=256)
    sides = county[2].groupby("market")[["child", "home"]].nunique().min(axis=1).to_numpy()
    with resources.using(None, 0.01):
        cramped = placement.Placement(*county[:3], FORMULA, draws=256).data
    (usual,), (small,) = model.data.groups, cramped.groups
    assert len(small.tiles.draws) > 2 * len(usual.tiles.draws)
    counts = np.ravel(usual.tiles.draws)[model.data.order]
    assert dict(zip(sides, counts, strict=True)).items() >= {1: 64, 2: 128, 3: 128, 4: 256, 6: 256}.items()
    assert_allclose(model.loglik(county[3], cramped), model.loglik(county[3], model.data), rtol=1e-12)


@pytest.mark.slow
def test_the_scores_of_taste_variances_match_second_differences_by_enumeration(small):
    """A taste of variance s**2 changes the likelihood as the mean of the tastes s and -s does, member by member."""
    tables, truth = small
    none = truth | {name: 0 * x for name, x in truth.items() if name.endswith("_root")}
    model = placement.Placement(*tables, FORMULA, smoothing=0.3, draws=2)
    scores = np.hsplit(placement.checks.MarketChecks.of(none, model.data, (3, 2)).taste_scores, [9])
    pairs = tables[2].merge(tables[0]).merge(tables[1]).sort_values(["market", "child", "home"])
    log_k = jm.design(FORMULA, pairs).matrix @ truth["beta"]
    pairs["payoff"] = prospects(none, log_k, np.log(pairs["horizon"].to_numpy()))[:, 0]

    def chance(market, added):
        shape = market["child"].nunique(), -1
        totals, matches = every_matching(np.reshape((market["payoff"] + added).to_numpy(), shape) / 0.3)
        placed = market["duration"].notna().to_numpy().reshape(shape)
        return special.softmax(totals)[
            (matches == np.where(placed.any(axis=1), placed.argmax(axis=1), -1)).all(axis=1)
        ][0]

    sides = ("child", "home_type", [0, 1, -1]), ("home", "child_type", [0, 1])
    for own, (member, kind, v) in zip(scores, sides, strict=True):
        expected = []
        for _, market in pairs.groupby("market"):
            taste = 1e-4 * np.array(v)[market[kind].cat.codes - (kind == "home_type")]
            each = [
                chance(market, sign * taste * (market[member] == x)) for x in set(market[member]) for sign in (1, -1)
            ]
            expected.append(np.sum(np.array(each) / chance(market, 0) - 1) / (2 * 1e-4**2))
        assert np.abs(expected).max() > 0.5
        assert_allclose(own @ np.outer(v, v).ravel(), expected, atol=2e-3)
