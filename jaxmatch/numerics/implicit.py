"""The one derivative rule for every root and fixed point, and the linear solves behind it."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.numerics import krylov
from jaxmatch.numerics.iterations import VectorMap

# Given a point, returns the maps that apply the inverse of the residual's Jacobian there, and of its transpose.
Inverter = Callable[[Array], tuple[VectorMap, VectorMap]]


def differentiable_root(residual: VectorMap, solution: Array, converged: Array, invert: Inverter) -> Array:
    """Give `solution`, found by any means, the derivatives of the root of `residual`.

    The implicit function theorem is applied again at each order, so Hessians are exact in forward and reverse mode.
    Derivatives flow only through `residual`; `invert` need not be differentiable. Where the solver did not converge
    the theorem does not hold, and the derivatives are NaN.
    """
    solution = lax.stop_gradient(solution)

    def tangent_solve(jacobian: VectorMap, rhs: Array) -> Array:
        inverse, transposed = invert(solution)
        return lax.custom_linear_solve(jacobian, rhs, lambda _, b: inverse(b), lambda _, b: transposed(b))

    root = lax.custom_root(residual, solution, lambda _, x: x, tangent_solve)
    return void_derivatives_unless(converged, root)


def void_derivatives_unless(valid: Array, x: Array) -> Array:
    """`x`, with NaN derivatives unless `valid`."""
    return _scale_derivatives(x, lax.stop_gradient(jnp.where(valid, 1.0, jnp.nan).astype(x.dtype)))


@jax.custom_jvp
def _scale_derivatives(x: Array, factor: Array) -> Array:
    return x


@_scale_derivatives.defjvp
def _scale_derivatives_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _scale_derivatives(*primals), tangents[0] * primals[1]


def dense(residual: VectorMap) -> Inverter:
    """Form the Jacobian and factorise it."""
    return factorized(jax.jacfwd(residual))


def factorized(jacobian: VectorMap) -> Inverter:
    """Factorise a Jacobian that has a formula."""

    def invert(x: Array) -> tuple[VectorMap, VectorMap]:
        factors = jax.scipy.linalg.lu_factor(lax.stop_gradient(jacobian(x)))
        return (lambda b: jax.scipy.linalg.lu_solve(factors, b)), (lambda b: jax.scipy.linalg.lu_solve(factors, b, 1))

    return invert


def matrix_free(residual: VectorMap, solve: Callable[[VectorMap, Array], Array] = krylov.gmres) -> Inverter:
    """Use Jacobian-vector products alone."""

    def invert(x: Array) -> tuple[VectorMap, VectorMap]:
        _, product = jax.linearize(residual, x)
        transposed = jax.linear_transpose(product, x)
        return (lambda b: solve(product, b)), (lambda b: solve(lambda v: transposed(v)[0], b))

    return invert


def supplied(solve: Callable[[Array, Array], Array]) -> Inverter:
    """Use `solve(x, b)`, which is linear in `b`, and get its transpose by reverse-mode differentiation."""

    def invert(x: Array) -> tuple[VectorMap, VectorMap]:
        def inverse(b: Array) -> Array:
            return solve(x, b)

        return inverse, lambda b: jax.vjp(inverse, jnp.zeros_like(b))[1](b)[0]

    return invert
