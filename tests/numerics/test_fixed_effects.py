import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmatch.inference.covariance.absorbed_effects import count_effects
from jaxmatch.numerics.fixed_effects import Effects

ROWS = np.arange(400)


def drawn(*levels):
    return [np.random.default_rng(count).integers(count, size=len(ROWS)) for count in levels]


DESIGNS = {
    "one": drawn(30),
    "dense": drawn(5, 30),
    "sparse": drawn(150, 200),
    "chain": [ROWS // 4, (ROWS + 2) // 4],
    "nested": [ROWS // 40, ROWS // 8],
    "apart": [ROWS // 5, ROWS // 100 * 3 + ROWS % 3],
    "three": drawn(7, 90, 40),
}


def dummies(effects):
    return np.hstack([np.eye(codes.max() + 1)[codes] for codes in effects])


@pytest.mark.parametrize("is_compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", DESIGNS)
def test_numpy_and_jit_remove_what_dummies_do(design, is_compiled):
    effects, rng = DESIGNS[design], np.random.default_rng(0)
    weights, columns = rng.uniform(0.1, 5, len(ROWS)) * (ROWS % 17 > 0), rng.normal(size=(len(ROWS), 2))
    root, absorbed = np.sqrt(weights)[:, None], Effects.of(effects, weights)
    expected = root * columns - root * dummies(effects) @ np.linalg.lstsq(root * dummies(effects), root * columns)[0]
    found, converged = absorbed.demean(columns)
    assert converged
    if is_compiled:
        found = np.column_stack([absorbed.remove(column) for column in columns.T])
    assert_allclose(root * found, expected, atol=1e-10)
    assert count_effects(effects) == np.linalg.matrix_rank(dummies(effects))


@pytest.mark.slow
def test_the_gradient_is_the_transposed_projection():
    weights, values, cotangent = np.random.default_rng(0).uniform(0.1, 5, (3, len(ROWS)))
    absorbed = Effects.of(DESIGNS["three"], weights)
    expected = weights * absorbed.demean((cotangent / weights)[:, None])[0][:, 0]
    assert_allclose(jax.jit(jax.grad(lambda x, own: own.remove(x) @ cotangent))(values, absorbed), expected, atol=1e-10)


def test_long_sums_of_equal_numbers_do_not_derail_the_iteration():
    """Their rounding errors do not cancel, and no effects can match them."""
    rows = np.arange(1_000_000)
    first = rows * 2 // len(rows)
    second = 1 * (np.random.default_rng(0).random(len(rows)) < 0.3 + 0.2 * first)
    column = 1.0 * (rows < 300_000)
    found, converged = Effects.of([first, second], np.full(len(rows), 0.1)).demean(column[:, None])
    design = np.column_stack([first, 1 - first, second])
    assert converged
    assert_allclose(found[:, 0], column - design @ np.linalg.solve(design.T @ design, design.T @ column), atol=1e-10)
