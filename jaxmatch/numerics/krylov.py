"""Linear systems known only by their products. A solve that falls short gives NaN, never a rough answer unasked."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.numerics.iterations import VectorMap, choose, reachable_tolerance

_SWEEPS = 6


def gmres(product: VectorMap, rhs: Array) -> Array:
    import lineax

    tolerance = reachable_tolerance(1e-12, rhs.dtype)
    scale = jnp.max(jnp.abs(rhs))
    unit = rhs / jnp.where(scale > 0, scale, 1.0)
    operator = lineax.FunctionLinearOperator(product, jax.ShapeDtypeStruct(rhs.shape, rhs.dtype))
    solver: lineax.GMRES = lineax.GMRES(rtol=tolerance, atol=tolerance, restart=min(rhs.size, 50), max_steps=100)
    answer = lineax.linear_solve(operator, unit, solver, throw=False).value
    solved = jnp.max(jnp.abs(product(answer) - unit)) <= reachable_tolerance(1e-9, rhs.dtype)
    return jnp.where(scale == 0, 0.0, jnp.where(solved, answer * scale, jnp.nan))


def markov(product: VectorMap, rhs: Array, *, rough: bool = False, preconditioner: VectorMap | None = None) -> Array:
    """For `I - M`, where M is a law of motion. A `rough` answer is the best found, aiming at a relative 1e-4.

    Restarted GMRES stalls on a chain that mixes slowly, so this is BiCGSTAB, started again from the true residual. It
    works on a power of M, whose eigenvalues are less spread around the unit circle. A `preconditioner`, which is a
    rough inverse of `I - M`, takes the place of that power.
    """
    scale = jnp.linalg.norm(rhs)
    unit = rhs / jnp.where(scale > 0, scale, 1.0)
    tolerance = reachable_tolerance(1e-4 if rough else 1e-11, rhs.dtype)

    def series(v: Array) -> Array:
        if preconditioner is not None:
            return preconditioner(v)
        return lax.fori_loop(1, _SWEEPS, lambda _, total: v + total - product(total), v)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, left, rounds = state
        found, _ = jax.scipy.sparse.linalg.bicgstab(
            lambda v: product(series(v)), left, tol=0, atol=tolerance, maxiter=1000
        )
        is_better = jnp.linalg.norm(left - product(series(found))) < jnp.linalg.norm(left)
        x = x + series(choose(is_better, found, left))  # after a breakdown, plain sweeps give it another start
        return x, unit - product(x), rounds + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (jnp.linalg.norm(state[1]) > 10 * tolerance) & (state[2] < 5)

    x, left, _ = lax.while_loop(unfinished, refine, (jnp.zeros_like(unit), unit, jnp.int32(0)))
    solved = rough or jnp.linalg.norm(left) <= 100 * tolerance
    return jnp.where(solved, x * scale, jnp.nan)
