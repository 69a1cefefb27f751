"""Dense linear solves that are safe under `vmap` on a CPU.

jaxlib hands a large batch of LAPACK calls to XLA's threads and waits for them on one of those same threads. When as
many batches wait as there are cores, the program hangs. So here a batch goes in pieces too small to be handed out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxmatch.numerics.batching import map_within_limit
from jaxmatch.numerics.platform import CACHE_ENTRIES, is_cpu

Solver = Callable[[Array], Array]


def _in_pieces(f: Callable[..., Any], arrays: tuple[Array, ...], cost: int) -> Any:
    """`f` on each matrix, over the leading axes that the arrays share. `cost` is the multiplications for one."""
    lead = arrays[0].shape[:-2]
    if not lead:
        return f(*arrays)
    flat = tuple(array.reshape(-1, *array.shape[len(lead) :]) for array in arrays)
    found = map_within_limit(lambda item: f(*item), flat, cost if is_cpu() else 0, CACHE_ENTRIES)
    return jax.tree.map(lambda leaf: leaf.reshape(*lead, *leaf.shape[1:]), found)


def _factorizer(f: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @custom_vmap
    def factorize(matrix: Array) -> Any:
        return _in_pieces(f, (matrix,), matrix.shape[-1] ** 3)

    @factorize.def_vmap
    def _(size: int, batched: Any, matrix: Array) -> Any:
        factors = factorize(matrix)
        return factors, jax.tree.map(lambda _: True, factors)

    return jax.jit(lambda matrix: lax.stop_gradient(factorize(lax.stop_gradient(matrix))))


def _substituter(f: Callable[..., Array]) -> Callable[[tuple[Array, ...], Array], Array]:
    """`f(*factors, columns)`, for one column. Right sides that share their factors become columns of one call."""

    @custom_vmap
    def substitute(factors: tuple[Array, ...], columns: Array) -> Array:
        return _in_pieces(f, (*factors, columns), columns.shape[-2] ** 2 * columns.shape[-1])

    @substitute.def_vmap
    def _(size: int, batched: Any, factors: tuple[Array, ...], columns: Array) -> tuple[Array, bool]:
        if not any(batched[0]):
            joined = jnp.moveaxis(columns, 0, -1)
            found = substitute(factors, joined.reshape(*joined.shape[:-2], -1))
            return jnp.moveaxis(found.reshape(joined.shape), -1, 0), True
        arrays = zip((*factors, columns), (*batched[0], batched[1]), strict=True)
        *spread, columns = (x if mapped else jnp.broadcast_to(x, (size, *x.shape)) for x, mapped in arrays)
        return substitute(tuple(spread), columns), True

    return jax.jit(lambda factors, b: substitute(factors, b[:, None])[:, 0])


def _lu_solve(transposed: bool, factor: Array, order: Array, columns: Array) -> Array:
    upper = partial(lax.linalg.triangular_solve, factor, left_side=True, transpose_a=transposed)
    lower = partial(upper, lower=True, unit_diagonal=True)
    if transposed:
        return jnp.zeros_like(columns).at[order].set(lower(upper(columns)), unique_indices=True)
    return upper(lower(columns[order]))


def _lu_with_order(matrix: Array) -> tuple[Array, Array]:
    """Return the factors, and the order of the rows. On a CPU, JAX finds that in a loop that is as slow as LAPACK.

    This loop visits only the rows that are swapped, and a matrix with a dominant diagonal has none.
    """
    factor, pivots, order = lax.linalg.lu(matrix)
    if not is_cpu() or not 32 <= len(pivots) <= 1024:
        return factor, order
    rows = jnp.arange(len(pivots), dtype=pivots.dtype)

    def next_swap(after: Any) -> Array:
        return jnp.where((pivots != rows) & (rows > after), rows, len(rows)).min()

    def swap(state: tuple[Array, Array]) -> tuple[Array, Array]:
        at, order = state
        return next_swap(at), jnp.where(rows == at, order[pivots[at]], jnp.where(rows == pivots[at], order[at], order))

    return factor, lax.while_loop(lambda state: state[0] < len(rows), swap, (next_swap(-1), rows))[1]


_cholesky = _factorizer(lambda matrix: (lax.linalg.cholesky(matrix, symmetrize_input=False),))
_lu = _factorizer(_lu_with_order)
_with_cholesky = _substituter(lambda factor, columns: jax.scipy.linalg.cho_solve((factor, True), columns))
_with_lu, _with_transposed_lu = (_substituter(partial(_lu_solve, flag)) for flag in (False, True))


def cholesky_solver(matrix: Array) -> Solver:
    """Applies the inverse of a positive definite matrix to a vector. It is not for differentiating."""
    return partial(_with_cholesky, _cholesky(matrix))


def lu_solvers(matrix: Array) -> tuple[Solver, Solver]:
    """Return functions that apply the inverse of a matrix, and of its transpose. They are not for differentiating."""
    factors = _lu(matrix)
    return partial(_with_lu, factors), partial(_with_transposed_lu, factors)


def solve(matrix: Array, b: Array) -> Array:
    """The x with `matrix @ x = b`, differentiable in both."""
    inverse, transposed = lu_solvers(matrix)
    return lax.custom_linear_solve(lambda x: matrix @ x, b, lambda _, b: inverse(b), lambda _, b: transposed(b))
