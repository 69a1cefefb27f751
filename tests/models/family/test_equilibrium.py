from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit, ndtr, ndtri

import jaxmatch as jm
from jaxmatch.models import family

INCOMES = (9.168, 4.944)
BORN = np.outer(np.arange(1, 11), np.arange(2, 7)) / (55 * 20)
THETA = ndtri(np.arange(0.1, 1, 0.2))
FIELDS = ("married_value", "divorced_value", "married_investment", "divorced_investment", "stay")


def test_reference_cases(reference):
    for case in reference("family.json"):
        options = {name: case[name] for name in ("incomes", "divorce_cost", "support", "custody", "smoothing")}
        eq = family.equilibrium(family.Primitives(**case["primitives"]), **options)
        assert eq.converged and eq.settled
        for name in FIELDS:
            np.testing.assert_allclose(getattr(eq, name), case[name], rtol=0, atol=1e-9)
        np.testing.assert_allclose(family.distribution(eq, case["born"], case["age"]), case["distribution"], atol=1e-10)


def best_replies(p, incomes, cost, support, custody, eq):
    """The paper's Bellman equations, state by state: how far each value is from the best reply on a grid."""
    weight, (up, down) = np.broadcast_to(p.consumption_weight, 2), np.broadcast_to(p.marriage_shock_rate, 2)
    married, divorced, stay = map(np.asarray, (eq.married_value, eq.divorced_value, eq.stay))
    arrival = stay * married + (1 - stay) * divorced[..., None]
    after = incomes + support * incomes[0] * np.array([-1, 1])
    errors, gains = [], []
    for parent, k, m in np.ndindex(2, 10, 6):
        child, setback = (1 - weight[parent]) * np.log(k + 1), p.setback_rate * (k > 0)
        if m == 5:
            income, spent, values, theta = (
                after[parent],
                np.asarray(eq.divorced_investment)[:, k],
                divorced[parent, 0],
                0,
            )
            flow = child * (custody, 1 - custody)[parent] - cost
            events = [(setback, values[k - 1]), (0.06, divorced[parent, 1, k])]
            errors.append(divorced[parent, 1, k] - (weight[parent] * np.log(income) + flow) / 0.05)
        else:
            income, spent = incomes[parent], np.asarray(eq.married_investment)[:, k, m]
            values, theta, flow = married[parent, 0, :, m], THETA[m], child + THETA[m]
            early, late = (
                [(up * (m < 4), x[min(m + 1, 4)]), (down * (m > 0), x[m - 1])] for x in arrival[parent, :, k]
            )
            events = [*early, (setback, arrival[parent, 0, k - 1, m]), (0.06, arrival[parent, 1, k, m])]
            over = (weight[parent] * np.log(income) + flow + sum(r * v for r, v in late)) / (
                0.05 + sum(r for r, _ in late)
            )
            errors.append(married[parent, 1, k, m] - over)
        own = np.r_[spent[parent], income * np.linspace(0, 0.999, 200) ** 3]
        rise = p.productivity * ndtr(theta) * (own + spent[1 - parent]) ** p.curvature * (k < 9)
        reply = (
            weight[parent] * np.log(income - own) + flow + rise * values[min(k + 1, 9)] + sum(r * v for r, v in events)
        )
        reply /= 0.05 + rise + sum(r for r, _ in events)
        errors.append(reply[0] - values[k])
        gains.append(reply.max() - reply[0])
    return np.abs(errors).max(), max(gains)


def random_families(count):
    rng = np.random.default_rng(0)
    ranges = [(0.6, 0.97), (0.1, 0.8), (0.4, 0.85), (0.03, 0.15), (0.1, 0.4), (0, 0.3), (0.1, 0.5)]
    costs = rng.uniform(0, 1, count) * (rng.random(count) < 0.5)
    for *numbers, support, custody, cost in zip(*(rng.uniform(*ends, count) for ends in ranges), costs, strict=True):
        yield family.Primitives(*numbers), rng.lognormal([2.1, 1.4], 0.9), cost, support, custody


def test_a_thousand_random_families_converge_to_equilibria():
    solved = [(given, family.equilibrium(*given)) for given in random_families(1000)]
    assert all(eq.converged for _, eq in solved)
    unsettled = [pair for pair in solved if not pair[1].settled]
    print(f"{len(unsettled)} did not settle")
    assert 0 < len(unsettled) < 80
    for given, eq in solved[:100] + unsettled:
        error, gain = best_replies(*given, eq)
        assert error < 1e-9 and gain < 1e-10


def test_the_hard_rule_flags_families_without_a_solution():
    solved = [(given, family.equilibrium(*given, smoothing=0.0)) for given in random_families(60)]
    assert 0 < sum(not eq.converged for _, eq in solved) < 15
    for given, eq in solved:
        assert bool(eq.converged) == (best_replies(*given, eq)[0] < 1e-9)
        np.testing.assert_array_equal(eq.stay, np.all(eq.married_value >= eq.divorced_value[..., None], axis=0))
        assert np.isfinite(family.distribution(eq, BORN, 5.0)).all() == bool(eq.converged)
        if not eq.converged:
            with pytest.raises(jm.InputError, match="did not converge"):
                family.simulate_paths(eq, BORN, 5.0)


@pytest.mark.parametrize("cost", [1e4, 1e20, 1e60])
def test_all_prohibitive_costs_give_the_same_play(primitives, cost):
    """A fit's checks try such costs, which must not round away the values."""
    usual, found = (family.equilibrium(primitives, INCOMES, own) for own in (50.0, cost))
    assert found.converged and found.settled
    for name in ("married_value", "married_investment", "divorced_investment", "stay"):
        np.testing.assert_allclose(getattr(found, name), getattr(usual, name), atol=1e-9)
    np.testing.assert_allclose(found.divorced_value, usual.divorced_value - (cost - 50) / 0.05)


def test_the_equilibrium_is_the_limit_of_damped_iteration(primitives):
    """These divorced parents have a second equilibrium, in which both pay at the lowest quality."""
    from benchmarks.family_baseline import solve

    incomes = np.array([[29.4, 14.19, 14.4, 9.168], [7.51, 1.02, 2.19, 4.944]])
    supports = np.array([0.04, 0.17, 0.1, 0.17])
    slow = solve([0.7612, 0.2681, 0.6077, 0.0558, 0.3348], incomes, np.zeros(4), supports, 0.2, 1e-10)
    for i in range(4):
        eq = family.equilibrium(primitives, incomes[:, i], support=supports[i])
        np.testing.assert_allclose(eq.divorced_value[:, 0], slow.divorced[:, i, :, 0], atol=1e-7)
        np.testing.assert_allclose(eq.married_value[:, 0], slow.married[:, i], atol=1e-7)


@pytest.mark.parametrize("smoothing", [0.0, 0.25])
def test_bilateral_divorce_with_unequal_weights_and_shocks(primitives, smoothing):
    given = (
        replace(primitives, consumption_weight=(0.8, 0.7), marriage_shock_rate=(0.2, 0.35)),
        np.array(INCOMES),
        0.1,
        0.25,
        0.1,
    )
    eq, unilateral = (family.equilibrium(*given, smoothing, law=law) for law in ("bilateral", "unilateral"))
    assert max(best_replies(*given, eq)) < 1e-9
    surplus = np.asarray(eq.married_value - eq.divorced_value[..., None])
    np.testing.assert_allclose(eq.stay, 1 - np.prod(expit(-surplus / max(smoothing, 1e-12)), axis=0), atol=1e-12)
    assert family.distribution(eq, BORN, 8.0)[:, 1].sum() < family.distribution(unilateral, BORN, 8.0)[:, 1].sum()


def test_the_patterns_of_figure_1(primitives):
    solved = [family.equilibrium(primitives, INCOMES, support=support) for support in (0.0, 0.17, 0.25)]
    for eq in solved:
        married, divorced = np.asarray(eq.married_investment)[:, :, 3], np.asarray(eq.divorced_investment)
        assert np.all(np.diff(married.sum(axis=0)) < 0) and np.all(np.diff(divorced.sum(axis=0)) < 0)
        assert married[0].sum() > married[1].sum() and divorced[1].sum() > divorced[0].sum()
        assert not married[:, -1].any() and not divorced[:, -1].any()
    assert np.all(np.diff([eq.divorced_investment[1, :-1] for eq in solved], axis=0) > 0)


def generator(p, eq):
    """Over (phase, quality, marriage level or divorced), written out event by event."""
    matrix, stay = np.zeros((2, 10, 6, 2, 10, 6)), np.asarray(eq.stay)
    spent = np.column_stack([eq.married_investment.sum(axis=0), eq.divorced_investment.sum(axis=0)])
    for s, k, m in np.ndindex(2, 10, 6):
        moves = [(0.06 * (s == 0), 1, k, m), (p.setback_rate * (s == 0), s, k - 1, m)]
        moves += [(p.marriage_shock_rate, s, k, m + step) for step in (-1, 1) if m < 5 and 0 <= m + step < 5]
        for rate, *to in (move for move in moves if move[2] >= 0):
            kept = stay[tuple(to)] if m < 5 else 0
            matrix[s, k, m, *to] += rate * kept
            matrix[s, k, m, *to[:2], 5] += rate * (1 - kept)
        if s == 0 and k < 9:
            matrix[s, k, m, s, k + 1, m] += p.productivity * ndtr(np.r_[THETA, 0][m]) * spent[k, m] ** p.curvature
    matrix = matrix.reshape(120, 120)
    start = np.stack([np.column_stack([BORN * stay[0], (BORN * (1 - stay[0])).sum(axis=1)]), np.zeros((10, 6))])
    return matrix - np.diag(matrix.sum(axis=1)), start.ravel()


def shown(mass):
    mass = mass.reshape(*mass.shape[:-1], 2, 10, 6).sum(axis=-3)
    return np.stack([mass[..., :5].sum(axis=-1), mass[..., 5]], axis=-1)


@pytest.mark.parametrize("incomes", [INCOMES, (2000.0, 300.0)])
def test_distributions_equal_the_matrix_exponential(primitives, incomes):
    eq = family.equilibrium(primitives, incomes, 0.1)
    matrix, start = generator(primitives, eq)
    ages = [0.0, 5.6, 7.5, 40.0]
    exact = [shown(start @ expm(matrix * age)) for age in ages]
    np.testing.assert_allclose(family.distribution(eq, BORN, ages), exact, atol=1e-11)
    masks = shown(np.eye(120)).transpose(1, 2, 0)
    both = shown((start @ expm(matrix * 5.6) * masks) @ expm(matrix * 1.9))
    np.testing.assert_allclose(family.joint_distribution(eq, BORN, [5.6, 7.5]), both, atol=1e-11)
    assert family.sequence_probability(eq, BORN, [5.6, 7.5], [4, 3], [0, 1]) == pytest.approx(
        both[3, 0, 2, 1], rel=1e-8
    )


def test_simulated_paths_agree_with_the_exact_distribution(primitives):
    eq, paths = family.equilibrium(primitives, INCOMES), 400_000
    quality, divorced = family.simulate_paths(eq, BORN, [5.6, 7.5], paths, seed=0)
    counts = np.zeros((10, 2, 10, 2))
    np.add.at(counts, (quality[:, 0] - 1, 1 * divorced[:, 0], quality[:, 1] - 1, 1 * divorced[:, 1]), 1)
    expected = paths * np.asarray(family.joint_distribution(eq, BORN, [5.6, 7.5]))
    assert not counts[expected == 0].any()
    common = expected > 10
    statistic, cells = np.sum((counts - expected)[common] ** 2 / expected[common]), common.sum()
    assert abs(statistic - cells) < 3.5 * np.sqrt(2 * cells)


@pytest.mark.slow
def test_batches_and_vmap_equal_single_families(primitives):
    fathers = np.random.default_rng(0).lognormal(2.1, 0.9, 70)
    batch = family.equilibrium(primitives, (fathers, 5.0), divorce_cost=0.1)
    mapped = jax.vmap(lambda income: family.equilibrium(primitives, (income, 5.0), 0.1))(fathers[:3])
    ages = np.linspace(4, 9, 70)[:, None]
    found = family.distribution(batch, BORN, ages)
    for i in np.flatnonzero(batch.settled):
        single = family.equilibrium(primitives, (fathers[i], 5.0), 0.1)
        np.testing.assert_allclose(batch.married_value[i], single.married_value, atol=1e-9)
        np.testing.assert_allclose(found[i, 0], family.distribution(single, BORN, ages[i, 0]), atol=1e-10)
    np.testing.assert_allclose(mapped.married_investment, batch.married_investment[:3], atol=1e-9)


@pytest.mark.slow
def test_gradients_and_hessians_match_finite_differences():
    def outcome(x):
        eq = family.equilibrium(family.Primitives(*x[:5]), x[5:7], *x[7:10])
        return (
            jnp.sum(family.distribution(eq, BORN, x[10]) * np.outer(np.arange(10), [1, -2])) + eq.married_value.mean()
        )

    def with_gradient(x):
        gradient = jax.grad(outcome)(x)
        return gradient, gradient

    x = np.array([0.7612, 0.2681, 0.6077, 0.0558, 0.3348, 7.5, 6.5, 0.1, 0.17, 0.2, 5.6])
    eq = family.equilibrium(family.Primitives(*x[:5]), x[5:7], *x[7:10])
    assert np.all(np.asarray(eq.married_investment) > 0, axis=0).any()  # so that both kinds of solution are covered
    second = jax.jit(jax.jacfwd(with_gradient, has_aux=True))
    hessian, gradient = second(x)
    steps = 1e-6 * np.diag(x)
    np.testing.assert_allclose(
        gradient, [(outcome(x + h) - outcome(x - h)) / (2 * h.sum()) for h in steps], rtol=1e-5, atol=1e-6
    )
    differences = [(second(x + h)[1] - second(x - h)[1]) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(hessian, differences, rtol=1e-5, atol=1e-5)


def test_bad_arguments(primitives):
    with pytest.raises(jm.InputError, match="incomes must lie"):
        family.equilibrium(primitives, (9.0, 0.0))
    with pytest.raises(jm.InputError, match="curvature must lie"):
        family.equilibrium(replace(primitives, curvature=1.0), INCOMES)
    with pytest.raises(jm.InputError, match="divorce_cost must lie"):
        family.equilibrium(primitives, INCOMES, -0.5)
    with pytest.raises(jm.InputError, match="bilateral"):
        family.equilibrium(primitives, INCOMES, law="mutual")
    eq = family.equilibrium(primitives, INCOMES)
    with pytest.raises(jm.InputError, match="rising order"):
        family.distribution(eq, BORN, [7.0, 5.0])
    with pytest.raises(jm.InputError, match="sum to one"):
        family.distribution(eq, 2 * BORN, 5.0)
    with pytest.raises(jm.InputError, match="whole numbers from 1 to 10"):
        family.sequence_probability(eq, BORN, [5.0], [0], [0])


def test_figures(primitives, close_figures):
    eq = family.equilibrium(primitives, INCOMES, support=0.17)
    first, second = family.plot_investment(primitives), family.plot_investment_by_marriage(primitives)
    np.testing.assert_allclose(first.axes[1].lines[1].get_ydata(), 2500 * eq.divorced_investment[1, :-1])
    np.testing.assert_allclose(first.axes[4].lines[0].get_ydata(), 2500 * eq.married_investment[0, :-1, 3])
    np.testing.assert_allclose(second.axes[4].lines[0].get_ydata(), 2500 * eq.married_investment[0, 3])
