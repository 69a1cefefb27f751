"""The one derivative rule for every root and fixed point, and the linear solves behind it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmatch.numerics import direct, krylov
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

    def solve(x: Array, rhs: Array) -> Array:
        inverse, transposed = invert(lax.stop_gradient(x))
        jacobian = jax.linearize(residual, x)[1]
        step = lax.custom_linear_solve(jacobian, rhs, lambda _, b: inverse(b), lambda _, b: transposed(b))
        return step * lax.stop_gradient(jnp.where(converged, -1.0, jnp.nan).astype(step.dtype))

    # Tracing turns whatever the two functions close over into explicit operands.
    equations, solver = jax.make_jaxpr(residual)(solution), jax.make_jaxpr(solve)(solution, solution)
    rule = partial(_tangent, equations.jaxpr, solver.jaxpr, len(equations.consts))
    return _root.bind(solution, *map(jnp.asarray, [*equations.consts, *solver.consts]), rule=rule)


def _tangent(equations: Any, solver: Any, count: int, x: Array, operands: list[Array], moves: list[Any]) -> Array:
    """How the root moves with the first `count` operands, which are the residual's. A move of None is zero."""
    moving = {i: move for i, move in enumerate(moves[:count]) if move is not None}

    def at_root(moved: dict[int, Array]) -> Array:
        return jax.core.eval_jaxpr(equations, [moved.get(i, operands[i]) for i in range(count)], x)[0]

    if not moving:
        return jnp.zeros_like(x)
    rhs = jax.jvp(at_root, ({i: operands[i] for i in moving},), (moving,))[1]
    return jax.core.eval_jaxpr(solver, operands[count:], x, rhs)[0]


def _root_jvp(primals: Any, tangents: Any, *, rule: Any) -> tuple[Array, Array]:
    x = _root.bind(*primals, rule=rule)
    moves = [None if isinstance(t, ad.Zero) or t.dtype == jax.dtypes.float0 else t for t in tangents[1:]]
    return x, rule(x, list(primals[1:]), moves)


def _root_vmap(arguments: Any, axes: Any, *, rule: Any) -> tuple[Array, int]:
    (x, *operands), (axis, *rest) = arguments, axes
    size = next(argument.shape[at] for argument, at in zip(arguments, axes, strict=True) if at is not None)
    x = jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
    return _root.bind(x, *operands, rule=jax.vmap(rule, in_axes=(0, rest, rest))), 0


# The identity on a solution, with the derivatives of a root. It is a primitive because JAX 0.10 discards the rule of a
# `lax.custom_root` or `custom_jvp` inside a scan after one reverse pass, which makes Hessians silently wrong.
_root = Primitive("implicit_root")
_root.def_impl(lambda x, *_, rule: x)
_root.def_abstract_eval(lambda x, *_, rule: x)
mlir.register_lowering(_root, lambda context, x, *_, rule: [x])
ad.primitive_jvps[_root] = _root_jvp
batching.primitive_batchers[_root] = _root_vmap


def equations_of_root(operation: Any) -> list[Any]:
    """Return a list with the residual's trace if an operation is a root, and otherwise an empty list."""
    rule = inspect.unwrap(operation.params["rule"]) if operation.primitive is _root else None
    return [rule.args[0]] if isinstance(rule, partial) and rule.func is _tangent else []


def void_derivatives_unless(valid: Array, x: Array) -> Array:
    """Return `x` unchanged, but with derivatives that are NaN unless `valid` is true."""
    return _scale_derivatives(x, lax.stop_gradient(jnp.where(valid, 1.0, jnp.nan).astype(x.dtype)))


@jax.custom_jvp
def _scale_derivatives(x: Array, factor: Array) -> Array:
    return x


@_scale_derivatives.defjvp
def _scale_derivatives_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _scale_derivatives(*primals), tangents[0] * primals[1]


def dense(residual: VectorMap) -> Inverter:
    """Return a linear solver that forms the residual's Jacobian and factorises it."""
    return factorized(jax.jacfwd(residual))


def factorized(jacobian: VectorMap) -> Inverter:
    """Return a linear solver that factorises a Jacobian which has a formula."""
    return lambda x: direct.lu_solvers(jacobian(x))


def matrix_free(residual: VectorMap, solve: Callable[[VectorMap, Array], Array] = krylov.gmres) -> Inverter:
    """Return a linear solver that uses only Jacobian-vector products, and never forms the Jacobian."""

    def invert(x: Array) -> tuple[VectorMap, VectorMap]:
        _, product = jax.linearize(residual, x)
        transposed = jax.linear_transpose(product, x)
        return (lambda b: solve(product, b)), (lambda b: solve(lambda v: transposed(v)[0], b))

    return invert


def with_transpose(inverse: VectorMap) -> tuple[VectorMap, VectorMap]:
    """Return a linear map and its transpose, which comes from reverse-mode differentiation."""
    return inverse, lambda b: jax.vjp(inverse, jnp.zeros_like(b))[1](b)[0]


def supplied(solve: Callable[[Array, Array], Array]) -> Inverter:
    """Return a linear solver that calls the user's `solve(x, b)`, which must be linear in `b`."""
    return lambda x: with_transpose(partial(solve, x))


def with_derivatives_of(f: Callable[[Any], Array], arguments: Any, value: Array) -> Array:
    """Return `value`, which equals `f(arguments)`, with the derivatives of `f`.

    `f` is traced only if a derivative is taken. It must close over no traced array.
    """
    operands, structure = jax.tree.flatten(arguments)
    return _root.bind(value, *map(jnp.asarray, operands), rule=partial(_tangent_of, f, structure))


def _tangent_of(f: Callable[[Any], Array], structure: Any, x: Array, operands: list[Array], moves: list[Any]) -> Array:
    moving = {i: move for i, move in enumerate(moves) if move is not None}

    def moved(changed: dict[int, Array]) -> Array:
        return f(structure.unflatten([changed.get(i, operand) for i, operand in enumerate(operands)]))

    return jax.jvp(moved, ({i: operands[i] for i in moving},), (moving,))[1] if moving else jnp.zeros_like(x)
