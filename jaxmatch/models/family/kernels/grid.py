"""Linear equations that link each cell of a grid to its four neighbours, solved for many grids at once.

Unknowns have shape (2, rows, columns, batch). The batch is last so that its arithmetic is vectorised.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Stencil(NamedTuple):
    """The coefficients of each cell's two equations on its own two unknowns, and on those of its four neighbours.

    Each field has the shape (2, 2, rows, columns, batch).
    """

    own: Array
    below: Array  # the row before
    above: Array
    left: Array | None = None  # the column before
    right: Array | None = None


def neighbour(x: Array, axis: int, step: int) -> Array:
    """Return `x[i + step]` at each position i along an axis, with zero beyond the axis's ends."""
    return lax.pad(x, x.dtype.type(0), [(-step, step, 0) if i == axis % x.ndim else (0, 0, 0) for i in range(x.ndim)])


def _inverse(block: Array) -> tuple[Array, Array]:
    """Invert (n, n, batch) matrices by Gauss-Jordan without pivoting. Also return their determinants' signs."""
    if len(block) == 2:
        (a, b), (c, d) = block
        determinant = a * d - b * c
        return jnp.array([[d, -b], [-c, a]]) / determinant[None, None], jnp.sign(determinant)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, sign = state
        is_j = (jnp.arange(len(matrix)) == j)[:, None]
        pivot = matrix[j, j]
        row = (jnp.where(is_j, 1.0, matrix[j]) / pivot[None])[None]
        rest = jnp.where(is_j[None], 0.0, matrix) - matrix[:, j][:, None] * row
        return jnp.where(is_j[:, None], row, rest), sign * jnp.sign(pivot)

    return lax.fori_loop(0, len(block), eliminate, (block, jnp.ones_like(block[0, 0])))


def _times(coefficients: Array, x: Array) -> Array:
    """Multiply matrices of shape (2, 2, ...) by vectors of shape (2, ...)."""
    return coefficients[:, 0] * x[:1] + coefficients[:, 1] * x[1:]


def solver(stencil: Stencil) -> tuple[Callable[[Array], Array], Array]:
    """Return a function that solves the equations by block elimination over rows, and each determinant's sign."""
    _, _, _, columns, batch = stencil.own.shape
    by_row = Stencil(*(None if x is None else jnp.moveaxis(x, 2, 0) for x in stencil))  # type: ignore[arg-type]
    square = 2, columns, 2, columns, batch

    def spread(coefficients: Array, offset: int) -> Array:
        band = np.eye(columns, k=offset, dtype=bool)[None, :, None, :, None]
        return jnp.where(band, jnp.swapaxes(coefficients, 1, 2)[:, :, :, None], 0.0)

    def factorize(carried: Array, row: Stencil) -> tuple[Array, tuple[Array, Array]]:
        block = spread(row.own, 0) - _times(row.below[:, :, :, None, None], carried)
        if row.left is not None and row.right is not None:
            block += spread(row.left, -1) + spread(row.right, 1)
        inverse, sign = _inverse(block.reshape(2 * columns, 2 * columns, batch))
        inverse = inverse.reshape(square)
        carried = inverse[:, :, :1] * row.above[None, None, 0] + inverse[:, :, 1:] * row.above[None, None, 1]
        return carried, (inverse, sign)

    inverses, signs = lax.scan(factorize, jnp.zeros(square, stencil.own.dtype), by_row)[1]

    def divided(inverse: Array, x: Array) -> Array:
        return sum(inverse[:, :, p, m] * x[p, m][None, None] for p, m in np.ndindex(2, columns))  # type: ignore[return-value]

    def forwards(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return (divided(row[0], row[2] - _times(row[1], before)),) * 2

    def backwards(after: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        return (row[2] - divided(row[0], _times(row[1], after)),) * 2

    def solve(b: Array) -> Array:
        b = jnp.moveaxis(b, 1, 0)
        half = lax.scan(forwards, jnp.zeros_like(b[0]), (inverses, by_row.below, b))[1]
        return jnp.moveaxis(
            lax.scan(backwards, jnp.zeros_like(b[0]), (inverses, by_row.above, half), reverse=True)[1], 0, 1
        )

    return solve, signs.prod(axis=0)
