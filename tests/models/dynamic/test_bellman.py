import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from scipy.special import logsumexp, softmax

import jaxmatch as jm
from jaxmatch.models import dynamic

RNG = np.random.default_rng(0)
UTILITY, TRANSITION = RNG.normal(size=(5, 3)), RNG.dirichlet(np.full(5, 0.4), (3, 5))
UTILITY[1, 2] = -np.inf


def backward(utility, transition, discount, periods, value=0.0):
    values = [value + np.zeros(len(utility))]
    for _ in range(periods):
        choices = utility + discount * (transition @ values[0]).T
        values.insert(0, logsumexp(choices, axis=1))
    return np.array(values[:-1]), softmax(choices, axis=1)


@pytest.mark.parametrize("method", ["newton", "iterate"])
@pytest.mark.parametrize("discount", [0.0, 0.95])
def test_the_solution_is_the_limit_of_backward_induction(method, discount):
    solved = dynamic.solve(UTILITY, TRANSITION, discount, method=method)
    values, probabilities = backward(UTILITY, TRANSITION, discount, 1000)
    assert solved.converged and solved.choice_probability[1, 2] == 0 and solved.log_choice_probability[1, 2] == -np.inf
    assert_allclose(solved.value, values[0], rtol=1e-11)
    assert_allclose(solved.choice_probability, probabilities, rtol=1e-11)


def test_a_finite_horizon_with_terminal_values_and_changing_primitives():
    terminal = np.arange(5.0)
    solved = dynamic.solve(UTILITY, TRANSITION, 1.0, horizon=4, terminal=terminal)
    assert_allclose(solved.value, backward(UTILITY, TRANSITION, 1.0, 4, terminal)[0])
    varying = dynamic.solve(np.stack([2 * UTILITY, UTILITY]), np.stack([TRANSITION[::-1], TRANSITION]), 0.9, horizon=2)
    values, probabilities = backward(2 * UTILITY, TRANSITION[::-1], 0.9, 1, logsumexp(UTILITY, axis=1))
    assert varying.converged
    assert_allclose(varying.value[0], values[0])
    assert_allclose(varying.choice_probability[0], probabilities)


@pytest.mark.parametrize("discount", [0.9, 0.9999])
@pytest.mark.slow
def test_derivatives_to_second_order_match_unrolled_value_iteration(discount):
    def primitives(theta):
        utility = jnp.where(np.isinf(UTILITY), -np.inf, np.nan_to_num(UTILITY, neginf=0) * theta[0])
        return utility, jax.nn.softmax(theta[1] * np.log(TRANSITION), axis=2), 1 - (1 - discount) * theta[2]

    def outcome(value, logs):
        return jnp.array([value[0] * (1 - discount), logs[0, 0] + logs[3, 1]])

    def implicit(theta):
        solved = dynamic.solve(*primitives(theta))
        return outcome(solved.value, solved.log_choice_probability)

    def unrolled(theta):
        utility, transition, factor = primitives(theta)

        def choices(value):
            return utility + factor * (transition @ value).T

        # Values relative to the first state's. Plain iteration loses eight digits at the higher discount.
        value = jax.lax.fori_loop(0, 400, lambda _, v: jax.nn.logsumexp(choices(v - v[0]), axis=1), jnp.zeros(5))
        return outcome(value / (1 - factor), jax.nn.log_softmax(choices(value - value[0]), axis=1))

    theta = jnp.array([1.2, 0.8, 1.0])
    expected = jax.jit(jax.jacfwd(jax.jacfwd(unrolled)))(theta)
    for hessian in (jax.hessian(implicit), jax.jacrev(jax.jacrev(implicit))):
        assert_allclose(jax.jit(jax.vmap(hessian))(theta[None])[0], expected, rtol=1e-8, atol=1e-9)


def test_the_derivative_in_one_entry_of_the_transition():
    slopes = jax.grad(lambda t: dynamic.solve(UTILITY, t, 0.9).value[0])(TRANSITION)
    step = 1e-6 * (np.arange(75).reshape(3, 5, 5) == 7)
    up, down = (backward(UTILITY, TRANSITION + h, 0.9, 400)[0][0, 0] for h in (step, -step))
    assert_allclose(slopes.ravel()[7], (up - down) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("discount", [0.9999, 1 - 1e-9])
def test_patient_agents_and_an_absorbing_state(discount):
    transition = np.array([[[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]], [[0, 0, 1.0]] * 3])
    utility = np.array([[1, 3], [-0.5, 2], [0, -np.inf]])
    solved = dynamic.solve(utility, transition, discount)
    assert solved.converged and solved.steps < 20
    image = logsumexp(utility + discount * (transition @ np.asarray(solved.value)).T, axis=1)
    assert_allclose(image, solved.value, rtol=0, atol=1e-12 * solved.value.max())
    assert_allclose(solved.value[0], 0.5 / (1 - discount), rtol=1e-2)


@pytest.mark.parametrize(("states", "form"), [(40, "function"), (40, "scipy"), (600, "sparse"), (600, "function")])
@pytest.mark.slow
def test_sparse_forms_equal_the_matrix(states, form):
    increments = np.array([0.35, 0.6, 0.05])
    matrix = np.asarray(dynamic.renewal_transition(increments, states))
    reached = np.minimum(np.outer(np.arange(states), [1, 0])[..., None] + np.arange(3), states - 1)
    forms = {
        "function": lambda value: value[reached] @ increments,
        "scipy": [sparse.csr_array(part) for part in matrix],
        "sparse": dynamic.SparseTransition(reached, increments),
    }

    def rate(theta, transition):
        utility = -jnp.column_stack([theta[1] * np.arange(states) / 1000, jnp.full(states, theta[0])])
        solved = dynamic.solve(utility, transition, 0.9999)
        return dynamic.stationary_distribution(solved.choice_probability, transition)[:, 1].sum()

    derivative, theta = jax.hessian if form == "sparse" else jax.grad, jnp.array([10.0, 2.6])
    found, expected = (jax.jit(derivative(lambda x, t=t: rate(x, t)))(theta) for t in (forms[form], matrix))
    assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(("states", "floor"), [(30, 1e-6), (30, 1e-8), (600, 1e-8)])
def test_a_ruinous_state_costs_the_others_no_digits(states, floor):
    wealth, saved = np.arange(states)[:, None], np.arange(-2, 3)[None]
    reached = np.clip((wealth + saved)[:, :, None] + np.arange(3), 0, states - 1)
    spent = np.where(wealth > 0, 3.0 - saved, floor)
    motion = dynamic.SparseTransition(reached, np.array([0.3, 0.4, 0.3]))
    motion = motion if states > 500 else jax.jacfwd(motion)(jnp.zeros(states)).swapaxes(0, 1)

    def logs(scale, **options):
        solved = dynamic.solve(-scale * spent**-2, motion, 0.95, **options)
        return solved.choice_probability.reshape(-1, states, 5)[0, 1:], solved.converged

    (found, converged), (slopes, _) = jax.jvp(logs, (4.0,), (1.0,))
    expected, expected_slopes = jax.jvp(lambda scale: logs(scale, horizon=800)[0], (4.0,), (1.0,))
    assert converged
    assert_allclose([found, slopes], [expected, expected_slopes], atol=1e-9)
    assert_allclose(jax.grad(lambda scale: logs(scale)[0][3, 0])(4.0), expected_slopes[3, 0], atol=1e-9)


def test_a_vastly_good_state_that_would_cost_digits_is_flagged():
    assert not dynamic.solve([[0.0, 1.0], [1e14, 0.0]], np.stack([np.eye(2)] * 2), 0.9).converged


def test_the_stationary_distribution():
    policy = np.asarray(dynamic.solve(UTILITY, TRANSITION, 0.9).choice_probability)
    limit = np.linalg.matrix_power(np.einsum("sa,ast->st", policy, TRANSITION), 500)[0]
    assert_allclose(dynamic.stationary_distribution(policy, TRANSITION), limit[:, None] * policy, atol=1e-13)
    apart = np.array([linalg.block_diag(TRANSITION[a], TRANSITION[a - 1]) for a in range(3)])
    assert np.isnan(dynamic.stationary_distribution(np.vstack([policy, policy]), apart)).all()


def with_row(row, action=0, state=3):
    transition = TRANSITION.copy()
    transition[action, state] = row
    return transition


@pytest.mark.parametrize(
    ("utility", "transition", "discount", "message"),
    [
        (UTILITY, with_row(0.19), 0.9, r"do not sum to one at \(state 3, action 0\): the first sums to 0.95"),
        (UTILITY, with_row(0), 0.9, "do not sum to one"),
        (UTILITY, with_row([1.5, -0.5, 0, 0, 0]), 0.9, "negative"),
        (UTILITY, dynamic.SparseTransition(np.full((5, 3, 1), 5), 1.0), 0.9, "no known state"),
        (UTILITY, dynamic.SparseTransition(np.full((5, 3, 1), -1), 1.0), 0.9, "no known state"),
        (UTILITY, TRANSITION, 1.0, "discount of 1, values over an infinite horizon"),
        (UTILITY, TRANSITION, -0.1, "zero or more"),
        (np.where(np.arange(5)[:, None] == 2, -np.inf, UTILITY), TRANSITION, 0.9, "In states 2"),
    ],
)
def test_bad_values_raise_and_under_jit_are_flagged(utility, transition, discount, message):
    with pytest.raises(jm.InputError, match=message):
        dynamic.solve(utility, transition, discount)
    assert not jax.jit(dynamic.solve)(utility, transition, discount).converged


def test_other_bad_input_and_a_row_that_cannot_be_reached():
    for arguments, message in [
        ((UTILITY.T, TRANSITION), "transition has shape"),
        ((UTILITY, lambda v: 0.9 * (TRANSITION @ v).T), "do not sum to one"),
        ((UTILITY, lambda v: TRANSITION @ v), "expectations of shape"),
    ]:
        with pytest.raises(jm.InputError, match=message):
            dynamic.solve(*arguments, 0.9)
    assert_allclose(*(dynamic.solve(UTILITY, t, 0.9).value for t in (TRANSITION, with_row(0, action=2, state=1))))


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_the_preconditioned_solver_agrees_with_the_matrix_in_any_order_of_states(order):
    wear, price = np.indices((60, 10)).reshape(2, -1)
    rise, move = np.indices((3, 3)).reshape(2, -1)
    worn = np.minimum(np.stack([wear, 0 * wear], axis=1)[:, :, None] + rise, 59)
    reached = 10 * worn + np.clip(price[:, None, None] + move - 1, 0, 9)
    at = {"rising": np.arange(600), "falling": np.arange(600)[::-1]}.get(
        order, np.random.default_rng(0).permutation(600)
    )
    law = dynamic.SparseTransition(np.argsort(at)[reached[at]], np.full(9, 1 / 9))
    matrix = np.eye(600)[law.next_state].mean(axis=2).swapaxes(0, 1)

    def replacements(cost, transition):
        flow = -jnp.column_stack([wear[at] / 100, cost * (0.5 + price[at] / 10)])
        return dynamic.solve(flow, transition, 0.9999).choice_probability[:, 1].mean()

    expected = jax.value_and_grad(replacements)(6.0, matrix)
    assert_allclose(jax.value_and_grad(replacements)(6.0, law), expected, rtol=1e-8)
    assert_allclose(jax.jacfwd(replacements)(6.0, law), expected[1], rtol=1e-8)
