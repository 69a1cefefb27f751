import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmatch.numerics import direct

RNG = np.random.default_rng(0)
MATRICES, SIDES = RNG.normal(size=(7, 30, 30)), RNG.normal(size=(2, 7, 30))


@pytest.mark.parametrize("markets_inside", [True, False])
def test_batches_of_matrices_and_of_right_sides(markets_inside):
    def solutions(matrix, b):
        return *(solve(b) for solve in direct.lu_solvers(matrix)), direct.cholesky_solver(matrix @ matrix.T)(b)

    if markets_inside:
        found = jax.vmap(jax.vmap(solutions), (None, 0))(MATRICES, SIDES)
    else:
        found = jax.vmap(jax.vmap(solutions, (None, 0)), (0, 1), 1)(MATRICES, SIDES)
    for x, matrix in zip(found, (MATRICES, MATRICES.mT, MATRICES @ MATRICES.mT), strict=True):
        assert_allclose(np.einsum("tij,stj->sti", matrix, x), SIDES, atol=1e-8)


def test_the_hessian_of_a_solve():
    def total(solve):
        return lambda t: jax.vmap(solve, (0, None))(MATRICES + 20 * t[0] * np.eye(30)[None], SIDES[0, 0] + t[1]).sum()

    found, expected = (jax.jit(jax.hessian(total(f)))(np.ones(2)) for f in (direct.solve, jax.numpy.linalg.solve))
    assert_allclose(found, expected, atol=1e-11)


def test_no_large_batch_reaches_lapack():
    """Several at once can hang, as in the Hessian of the automobile data on two cores."""

    def batches(solve):
        program = jax.jit(jax.vmap(solve)).lower(np.ones((4, 150, 150)), np.ones((4, 150))).as_text()
        return [line for line in program.splitlines() if "@lapack" in line and "4x150x150" in line]

    assert batches(jax.numpy.linalg.solve) and not batches(direct.solve)


def test_matrices_that_need_many_swaps_of_rows_few_or_none():
    rng = np.random.default_rng(0)
    dominant, b = rng.normal(size=(40, 40)) + 50 * np.eye(40), rng.normal(size=40)
    matrices = np.array([rng.normal(size=(40, 40)), dominant[[39, *range(1, 39), 0]], dominant])
    plain, transposed = jax.vmap(lambda matrix: [solve(b) for solve in direct.lu_solvers(matrix)])(matrices)
    assert_allclose(plain, np.linalg.inv(matrices) @ b, atol=1e-10)
    assert_allclose(transposed, b @ np.linalg.inv(matrices), atol=1e-10)
