import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmatch as jm

MIX = np.random.default_rng(0).normal(size=(3, 3)) / 5
START = {"a": np.zeros(3), "b": 0.0}
THETAS = np.array([[0.3, 0.8], [-0.5, 1.2]])


def contraction(x, theta):
    return {"a": jnp.tanh(theta[1] * MIX @ x["a"] + theta[0] + x["b"] / 5), "b": jnp.sin(x["a"].sum() * theta[0]) / 4}


def as_root(x, theta):
    return jax.tree.map(jnp.subtract, x, contraction(x, theta))


def outcome(x, theta):
    return jnp.sum(x["a"] ** 3) + jnp.exp(x["b"] * theta[1])


def unrolled(theta):
    start = jax.tree.map(jnp.asarray, START)
    return outcome(jax.lax.scan(lambda x, _: (contraction(x, theta), None), start, length=300)[0], theta)


def own_solve(x, theta, rhs):
    flat, unravel = jax.flatten_util.ravel_pytree(x)
    jacobian = jax.jacfwd(lambda v: jax.flatten_util.ravel_pytree(as_root(unravel(v), theta))[0])(flat)
    return unravel(jnp.linalg.solve(jax.lax.stop_gradient(jacobian), jax.flatten_util.ravel_pytree(rhs)[0]))


def derivatives(f):
    fwd, rev = jax.jacfwd, jax.jacrev
    modes = [f, fwd(f), rev(f), fwd(fwd(f)), fwd(rev(f)), rev(fwd(f)), rev(rev(f))]
    return jax.jit(jax.vmap(lambda theta: [mode(theta) for mode in modes]))(THETAS)


@pytest.fixture(scope="module")
def reference():
    return derivatives(unrolled)


@pytest.mark.parametrize(
    ("solver", "function", "method", "linear_solve"),
    [
        (jm.fixed_point, contraction, "iterate", "dense"),
        (jm.fixed_point, contraction, "anderson", "matrix_free"),
        (jm.fixed_point, contraction, "newton", own_solve),
        (jm.root, as_root, "newton", "dense"),
        (jm.root, as_root, "anderson", own_solve),
    ],
)
@pytest.mark.slow
def test_derivatives_match_an_unrolled_loop_in_every_mode(reference, solver, function, method, linear_solve):
    def solved(theta):
        return outcome(solver(function, START, theta, method=method, linear_solve=linear_solve).value, theta)

    for ours, theirs in zip(derivatives(solved), reference, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-8)


@pytest.mark.parametrize("method", ["iterate", "anderson", "newton"])
def test_derivatives_reach_parameters_in_a_closure(reference, method):
    def solved(theta):
        return outcome(jm.fixed_point(lambda x, _: contraction(x, theta), START, method=method).value, theta)

    assert_allclose(jax.jit(jax.hessian(solved))(THETAS[0]), reference[4][0], atol=1e-8)


def test_numpy_arguments_can_be_mapped():
    roots = jax.vmap(lambda a: jm.root(lambda x, a: x**2 - a, 1.0, a))(np.array([4.0, 9.0]))
    assert_allclose(roots.value, [2, 3])
    assert roots.converged.all()
    assert roots.steps.dtype == jnp.int32


def test_acceleration_and_newton_save_steps():
    def slow(x, _):
        return 0.99 * x + 0.01 * jnp.cos(x[::-1]) + jnp.arange(4) / 100

    plain, fast, newton = (jm.fixed_point(slow, np.zeros(4), method=m) for m in ("iterate", "anderson", "newton"))
    assert plain.converged and fast.converged and newton.converged
    assert newton.steps < 15 and fast.steps < plain.steps / 10
    assert_allclose(fast.value, plain.value, atol=1e-8)


def test_newton_solves_a_bellman_equation_with_a_discount_near_one():
    rng = np.random.default_rng(1)
    moves, utility = rng.dirichlet(np.full(30, 0.05), size=(2, 30)), rng.normal(size=(2, 30)) * 3

    def bellman(value, scale):
        return jm.logsumexp(scale * utility + 0.9999 * moves @ value, axis=0)

    def solve(scale):
        return jm.fixed_point(bellman, np.zeros(30), scale, method="newton")

    solution = solve(1.0)
    assert solution.converged and solution.steps < 30
    choice = np.exp(utility + 0.9999 * moves @ solution.value - solution.value[None])
    exact = np.linalg.solve(np.eye(30) - 0.9999 * np.einsum("as,ast->st", choice, moves), (choice * utility).sum(0))
    assert_allclose(jax.jacrev(lambda scale: solve(scale).value)(1.0), exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("f", "start", "answer"),
    [
        (lambda x, _: jnp.arctan(x), 10.0, 0.0),  # full steps diverge
        (lambda x, _: jnp.log(x) - 1, 50.0, np.e),  # the full step is undefined
        (lambda x, _: x**2 - 4, 0.0, 2.0),  # the Jacobian starts singular
    ],
)
def test_newton_is_safeguarded(f, start, answer):
    solution = jm.root(f, start)
    assert solution.converged
    assert_allclose(solution.value, answer, atol=1e-10)


def test_newton_without_a_matrix_solves_a_large_system():
    target = np.linspace(0, 1, 20_000)
    solution = jm.root(lambda x, t: x + jnp.tanh(jnp.roll(x, 1)) / 2 - t, np.zeros(20_000), target)
    assert solution.converged and solution.steps < 10


@pytest.mark.parametrize("method", ["iterate", "anderson", "newton"])
def test_nan_and_exhaustion_never_look_converged(method):
    assert not jm.fixed_point(lambda x, _: x * jnp.nan, 1.0, method=method).converged
    assert not jm.root(lambda x, _: x**2 + 1, 1.0, method=method, max_steps=20).converged


def test_an_unconverged_solution_has_a_value_but_no_derivative():
    def rough(a):
        return jm.fixed_point(lambda x, a: jnp.cos(a * x), 0.0, a, method="iterate", max_steps=2).value

    value, slope = jax.value_and_grad(rough)(1.0)
    assert_allclose(value, np.cos(1.0))
    assert np.isnan(slope)


def test_a_failed_matrix_free_solve_gives_nan():
    def cyclic(target):  # restarted GMRES makes no progress on a long cyclic shift
        return jm.root(lambda x, t: jnp.roll(x, 1) - t, np.zeros(200), target, linear_solve="matrix_free").value

    assert np.isnan(jax.jvp(cyclic, (np.zeros(200),), (np.eye(200)[0],))[1]).all()


def test_damping_settles_an_oscillation():
    def flip(x, _):
        return 1 - 1.5 * x

    assert not jm.fixed_point(flip, 0.0, method="iterate", max_steps=50).converged
    assert_allclose(jm.fixed_point(flip, 0.0, method="iterate", damping=0.5).value, 0.4)


def test_bad_calls_are_explained():
    with pytest.raises(jm.InputError, match="Did you mean 'newton'"):
        jm.root(lambda x, _: x, 1.0, method="newtons")
    with pytest.raises(jm.InputError, match="shaped like x0"):
        jm.fixed_point(lambda x, _: x + jnp.ones(3), 1.0)
    with pytest.raises(jm.InputError, match="2 unknowns but f returns 1"):
        jm.root(lambda x, _: x.sum(), np.ones(2))


@pytest.mark.parametrize("size", [1e-13, 1.0, 1e13])
def test_newtons_tolerance_ignores_the_units_of_the_equations(size):
    solution = jm.root(lambda x, _: size * (x**2 - 2e7 - 0.1), 1.0)
    assert solution.converged
    assert_allclose(solution.value, np.sqrt(2e7 + 0.1), rtol=1e-11)
    assert not jm.root(lambda x, _: size * jnp.exp(x), 0.0).converged


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint], ids=["bare", "jit", "checkpoint"])
def test_hessians_are_right_inside_a_scan(wrap):
    """With `lax.custom_root` they are zero on JAX 0.10."""

    def total(cube_root):
        return lambda a: jnp.sin(jax.lax.map(wrap(lambda x: cube_root(a * x)), jnp.arange(1.0, 4.0))).sum()

    solved, expected = total(lambda y: jm.root(lambda x, _: x**3 - y, 1.0).value), jax.hessian(total(jnp.cbrt))(2.0)
    assert_allclose([jax.hessian(solved)(2.0), jax.grad(jax.grad(solved))(2.0)], expected, rtol=1e-10)
