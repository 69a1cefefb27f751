import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

import jaxmatch as jm
from jaxmatch.models import demand, sorting

CASES = [(method, known) for method in ("ml", "inversion") for known in (True, False)]


def test_flow_utility_matches_the_reference(reference):
    for case in reference("sorting.json"):
        expected = case.pop("expected")
        np.testing.assert_allclose(sorting.flow_utility(**case), expected, atol=1e-10)
        case["transition"][2] = [0, 0, 0]
        found = sorting.flow_utility(**case)
        np.testing.assert_allclose(found[:2], expected[:2], atol=1e-10)
        assert np.isnan(found[2]).all()


def moves(value, cost):
    """From each neighbourhood: the chance of staying, and of moving to each."""
    p = softmax(value)
    stay = p / (p + np.exp(cost))
    return stay, np.outer(1 - stay, p)


def cohorts(known):
    """Three ages in seven neighbourhoods, solved backwards and followed forwards."""
    rng = np.random.default_rng(0)
    cost, value, later = np.array([-2.0, -3.0, -3.5]), rng.normal(size=(3, 7)) / 2, np.zeros(7)
    for age in (2, 1, 0):
        value[age] += 0.95 * later
        later = np.logaddexp(value[age], cost[age] + logsumexp(value[age]))
    origin, rows = rng.dirichlet(np.full(7, 5)), []
    for age in range(3):
        stay, move = moves(value[age], cost[age])
        origin = origin if known else origin @ np.linalg.matrix_power(np.diag(stay) + move, 5000)
        rows.append([origin * stay, origin @ move, origin])
        origin = rows[-1][0] + rows[-1][1]
    return *np.moveaxis(rows, 1, 0), log_softmax(value, axis=1), cost


@pytest.mark.parametrize(("method", "known"), CASES)
def test_population_counts_give_back_the_truth(method, known):
    stayers, movers, origin, value, cost = cohorts(known)
    origin = origin if known else None
    np.testing.assert_allclose(sorting.choice_shares(value, cost, origin), [stayers, movers], atol=1e-11)
    found = sorting.fit_values(1e4 * stayers, 1e4 * movers, origin, method=method)
    assert found.converged.all()
    np.testing.assert_allclose(found.value, value, atol=1e-9)
    np.testing.assert_allclose(found.moving_cost, cost, atol=1e-9)


def sampled(known, size=2000, seed=0):
    stayers, movers, origin, *_ = cohorts(known)
    shares = np.hstack([stayers, movers])
    counts = np.random.default_rng(seed).multinomial(size, shares / shares.sum(axis=1, keepdims=True)) * 1.0
    return counts[:, :7], counts[:, 7:], origin if known else None


def loglik(value, cost, stayers, movers, origin):
    stay, move = moves(value, cost)
    origin = np.linalg.matrix_power(np.diag(stay) + move, 2**20)[0] if origin is None else origin
    return stayers @ np.log(origin * stay / origin.sum()) + movers @ np.log(origin @ move / origin.sum())


@pytest.mark.parametrize("known", [True, False])
def test_maximum_likelihood_equals_a_general_search(known):
    stayers, movers, origin = sampled(known)
    found, own = sorting.fit_values(stayers, movers, origin), (stayers[1], movers[1], origin[1] if known else None)
    best = minimize(lambda x: -loglik(np.r_[0, x[1:]], x[0], *own), np.r_[-3, np.zeros(6)], jac="3-point").x
    np.testing.assert_allclose(np.r_[found.moving_cost[1], found.value[1, 1:] - found.value[1, 0]], best, atol=1e-5)


def test_inversion_equals_the_demand_model_inside_a_search():
    """The families of each origin are one type of consumer, who has a taste for it."""
    stayers, movers, origin = sampled(True)

    def inverted(cost):
        shares = (stayers + movers)[1] / 2000
        return demand.invert_shares(shares, np.log(np.exp(cost) + np.eye(7)), origin[1], outside_good=False).value

    best = minimize_scalar(lambda x: -loglik(inverted(x), x, stayers[1], movers[1], origin[1]), (-4, -2), tol=1e-10).x
    found = sorting.fit_values(stayers, movers, origin, method="inversion")
    assert found.moving_cost[1] == pytest.approx(best, abs=1e-6)
    np.testing.assert_allclose(found.value[1], log_softmax(inverted(best)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "known"), [("ml", True), ("inversion", False)])
def test_derivatives_in_the_counts(method, known):
    stayers, movers, origin = sampled(known)
    direction = np.cos(np.arange(21)).reshape(3, 7)

    def outcome(step):
        found = sorting.fit_values(stayers + step * direction, movers - step * direction[::-1], origin, method=method)
        return jnp.sum(found.value * direction) + found.moving_cost.sum()

    first, second = jax.jvp(jax.grad(outcome), (0.0,), (1.0,))
    low, middle, high = (float(outcome(step)) for step in (-0.02, 0.0, 0.02))
    assert first == pytest.approx((high - low) / 0.04, rel=1e-5)
    assert second == pytest.approx((high - 2 * middle + low) / 0.02**2, rel=1e-3)


def as_table(stayers, movers, origin):
    group, place = np.indices(stayers.shape).reshape(2, -1)
    table = pd.DataFrame({"group": group, "neighborhood": place, "stayers": stayers.ravel(), "movers": movers.ravel()})
    return table if origin is None else table.assign(origin=origin.ravel())


def test_free_origins_give_back_the_truth_whatever_the_origins_were():
    stayers, movers, _, value, cost = cohorts(known=True)
    found = sorting.Sorting(as_table(1e4 * stayers, 1e4 * movers, None).assign(free=0.5)).valuation()
    np.testing.assert_allclose(found.value.T, value, atol=1e-9)
    np.testing.assert_allclose(found.groups["moving_cost"], cost, atol=1e-9)


def test_a_group_with_a_cell_of_no_movers_gets_half_a_mover_in_every_cell():
    stayers, movers = np.full((2, 3), 20.0), np.array([[0.0, 2, 5], [1, 2, 5]])
    found = sorting.Sorting(as_table(stayers, movers, None)).valuation()
    np.testing.assert_allclose(np.exp(found.value.T), [np.array([0.5, 2.5, 5.5]) / 8.5, movers[1] / 8])
    assert found.groups["empty_cells"].tolist() == [1, 0]
    with pytest.raises(jm.InputError, match="no mover of group 0 in 0"):
        sorting.Sorting(as_table(stayers, movers, None), empty_cell=0)


@pytest.mark.parametrize("size", [150, 20_000])
def test_the_test_of_stationarity_is_valid_even_in_thin_cells_and_has_power(size):
    rng = np.random.default_rng(0)
    value = rng.normal(size=(1, 30)) / 2

    def rejections(origin):
        shares = np.hstack(sorting.choice_shares(value, np.array([-4.0]), origin))[0]
        counts = rng.multinomial(size, shares / shares.sum(), 400)
        model = sorting.Sorting(as_table(counts[:, :30], counts[:, 30:], None))
        return np.mean([model.test_stationarity([group]).p_value < 0.05 for group in range(400)])

    assert 0.02 * (size > 1000) < rejections(None) < 0.08  # thin cells make it conservative
    assert rejections(np.exp(-value)) > (0.99 if size > 1000 else 0.35)  # with five households a cell, it is 0.45


@pytest.mark.parametrize(("method", "known"), [("ml", True), ("inversion", False), ("free", False)])
def test_standard_errors_match_the_spread_of_estimates(method, known):
    draws = [sorting.fit_values(*sampled(known, 50_000, seed), method=method) for seed in range(1500)]
    options = {} if method == "free" else {"method": method, "origin": "origin" if known else "stationary"}
    found = sorting.Sorting(as_table(*sampled(known, 50_000)), **options).valuation()
    np.testing.assert_allclose(found.groups["std_error"], np.std([x.moving_cost for x in draws], axis=0), rtol=0.07)
    np.testing.assert_allclose(found.value_std_error.T, np.std([x.value for x in draws], axis=0), rtol=0.09)


def test_households_counts_and_weights_agree():
    wide = as_table(*sampled(False, 15))
    long = wide.melt(["group", "neighborhood"], value_name="count").assign(moved=lambda x: x["variable"] == "movers")
    rows = long.loc[long.index.repeat(long["count"])].drop(columns="count").assign(weight=6.5)
    expected = sorting.Sorting(wide, origin="stationary", method="inversion").valuation()
    empty = (wide["stayers"] + wide["movers"] == 0).groupby(wide["group"]).sum()
    assert empty.any() and expected.groups["empty_cells"].tolist() == empty.tolist()
    assert (expected.groups["households"] == 15).all()
    for table, options in [
        (long, {}),
        (long.assign(w=3.5), {"weights": "w", "weight_kind": "sampling"}),
        (rows, {}),
        (rows, {"weights": "weight", "weight_kind": "sampling"}),
    ]:
        found = sorting.Sorting(table, origin="stationary", method="inversion", **options).valuation()
        pd.testing.assert_frame_equal(found.groups, expected.groups)
        pd.testing.assert_frame_equal(found.value, expected.value)


def test_american_community_survey(public_data):
    table = public_data("acs_movers.csv").query("year == 2010").assign(movers=lambda x: x["total"] - x["same_house"])
    columns = {"group": "age_group", "neighborhood": "state_fips", "stayers": "same_house"}
    model = sorting.Sorting(table, origin="stationary", **columns)
    found = model.valuation().groups
    assert model.test_stationarity().p_value < 1e-10
    assert found["converged"].all() and found["moving_cost"].idxmax() in ("18-19", "20-24")
    assert found["misplaced"].between(0.005, 0.2).all() and (found["deviance"] > 100 * found["df"]).all()


def test_32_bits_keep_the_values_of_groups_that_seldom_move():
    rng, shape = np.random.default_rng(0), (240, 40)
    size, rate = 10 ** rng.uniform(1, 7, (240, 1)), 10 ** rng.uniform(-6, -0.3, (240, 1))
    origin, destination = rng.dirichlet(np.full(40, 3), (2, 240))
    counts = size * origin * np.exp(0.1 * rng.normal(size=shape)), size * rate * destination, origin
    exact = jax.tree.map(np.asarray, sorting.fit_values(*counts))
    with jax.enable_x64(False):
        found = jax.tree.map(np.asarray, sorting.fit_values(*counts))
    assert found.converged.all()
    # With next to no movers there are several maxima.
    for group in np.flatnonzero(np.abs(found.value - exact.value).max(axis=1) > 1e-3):
        own = [x[group] for x in counts]
        heights = [loglik(x.value[group].astype(float), float(x.moving_cost[group]), *own) for x in (found, exact)]
        assert own[1].sum() < 1 and heights[0] > heights[1]


@pytest.mark.parametrize("known", [False, True])
def test_groups_in_batches_get_their_own_values(known):
    rng = np.random.default_rng(0)
    stayers, movers, origin = rng.uniform(50, 100, (3, 301, 500))
    counts = stayers, movers / 10, origin if known else None
    whole = sorting.fit_values(*counts, method="inversion")
    last = sorting.fit_values(*(x if x is None else x[-2:] for x in counts), method="inversion")
    assert whole.converged.all()
    np.testing.assert_allclose(whole.value[-2:], last.value, rtol=1e-10)
