"""Roots and fixed points of functions of pytrees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmatch.errors import InputError, check_choice
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.numerics import implicit, iterations
from jaxmatch.numerics.iterations import VectorMap, largest

LinearSolve = str | Callable[[Any, Any, Any], Any]

_DEFAULT_STEPS = {"iterate": 100_000, "anderson": 10_000, "newton": 200}
_LARGEST_DENSE = 2_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The result of `jm.root` or `jm.fixed_point`. It is a pytree, so it can be returned from `jit` and `vmap`.

    Attributes:
        value: The solver's last point, shaped like the starting point. Its derivatives are NaN unless `converged`.
        converged: Whether `residual` is finite and within the tolerance.
        steps: The number of steps taken.
        residual: The largest error in any equation at `value`, on the scale of the tolerance.

    Examples:
        Three steps from 0 towards the fixed point at 2 are too few, and the result says so.

        >>> solution = jm.fixed_point(lambda x, _: 1 + x / 2, 0.0, method="iterate", max_steps=3)
        >>> isinstance(solution, jm.Solution), float(solution.value), bool(solution.converged)
        (True, 1.75, False)
    """

    value: Any
    converged: Array
    steps: Array
    residual: Array


def fixed_point(
    f: Callable[[Any, Any], Any],
    x0: Any,
    args: Any = None,
    *,
    method: str = "anderson",
    tolerance: float | None = None,
    max_steps: int | None = None,
    damping: float = 1.0,
    memory: int = 5,
    linear_solve: LinearSolve = "auto",
) -> Solution:
    """Solve `x = f(x, args)` for x, with derivatives of any order from the implicit function theorem.

    Args:
        f: A JAX function `f(x, args)` that returns a pytree shaped like `x`.
        x0: The starting point: a number, an array or any pytree of these.
        args: Any pytree. The solution can be differentiated in it, and in anything else that `f` uses.
        method: `"iterate"`, `"anderson"` (accelerated iteration) or `"newton"` (with a line search, falling back on a
            plain step). If there are several fixed points, only `"iterate"` is sure to end at the stable one that
            `x0` leads to.
        tolerance: The solver stops when every `|f(x) - x| / max(1, |x|)` is within this. The default is 1e-12 with
            64-bit floats.
        max_steps: The most steps to take. The default is 100,000 for iteration, 10,000 for Anderson and 200 for Newton.
        damping: The fraction of a plain step to take. A plain step goes to `x + damping * (f(x) - x)`.
        memory: How many past steps Anderson acceleration combines.
        linear_solve: How to solve the linear systems behind derivatives and Newton steps: `"dense"`, `"matrix_free"`
            (GMRES), `"auto"` (dense up to 2,000 unknowns), or your own function `solve(x, args, b)` that returns d
            with `(I - df/dx) d = b`, as pytrees like `x`.

    Returns:
        A `jm.Solution`, with the fixed point as `value`, and the flag `converged`.

    Examples:
        One dollar a year for ever is worth `1 / (1 - discount)`, whose derivative is `1 / (1 - discount)**2`.

        >>> def worth(discount):
        ...     return jm.fixed_point(lambda value, discount: 1 + discount * value, 0.0, discount).value
        >>> [round(float(x), 3) for x in jax.jit(jax.value_and_grad(worth))(0.9)]
        [10.0, 100.0]
    """
    return _solve(f, x0, args, True, method, tolerance, max_steps, damping, memory, linear_solve)


def root(
    f: Callable[[Any, Any], Any],
    x0: Any,
    args: Any = None,
    *,
    method: str = "newton",
    tolerance: float | None = None,
    max_steps: int | None = None,
    damping: float = 1.0,
    memory: int = 5,
    linear_solve: LinearSolve = "auto",
) -> Solution:
    """Solve `f(x, args) = 0` for x, with derivatives of any order from the implicit function theorem.

    Args:
        f: A JAX function `f(x, args)` that returns as many numbers as `x` has.
        x0: The starting point: a number, an array or any pytree of these.
        args: Any pytree. The solution can be differentiated in it, and in anything else that `f` uses.
        method: `"newton"` (with a line search, falling back on steepest descent), `"iterate"` (plain steps) or
            `"anderson"` (accelerated plain steps).
        tolerance: The solver stops when every `|f(x)| / max(1, |x|)` is within this. The default is 1e-12 with 64-bit
            floats. Under Newton's method each equation's error is instead divided by how much it would change if `x`
            moved by `max(1, |x|)`, so that the units of `f` do not matter.
        max_steps: The most steps to take. The default is 200 for Newton, 100,000 for iteration and 10,000 for Anderson.
        damping: The size of a plain step, which goes to `x - damping * f(x)`.
        memory: How many past steps Anderson acceleration combines.
        linear_solve: How to solve the linear systems behind derivatives and Newton steps: `"dense"`, `"matrix_free"`
            (GMRES), `"auto"` (dense up to 2,000 unknowns), or your own function `solve(x, args, b)` that returns d
            with `(df/dx) d = b`.

    Returns:
        A `jm.Solution`, with the root as `value`, and the flag `converged`.

    Examples:
        Demand `income / p` equals supply `p` at the square root of income.

        >>> def price(income):
        ...     return jm.root(lambda p, income: income / p - p, 1.0, income).value
        >>> [round(float(x), 3) for x in jax.jit(jax.value_and_grad(price))(4.0)]
        [2.0, 0.25]
    """
    return _solve(f, x0, args, False, method, tolerance, max_steps, damping, memory, linear_solve)


def _solve(
    f: Callable[[Any, Any], Any],
    x0: Any,
    args: Any,
    is_map: bool,
    method: str,
    tolerance: float | None,
    max_steps: int | None,
    damping: float,
    memory: int,
    linear_solve: LinearSolve,
) -> Solution:
    check_choice("method", method, _DEFAULT_STEPS)
    check_size("memory", memory, MOST_REPEATS)
    args = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, args)
    x0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), x0)
    start, unravel = ravel_pytree(x0)
    output = jax.eval_shape(lambda x: f(x, args), x0)
    _check_shapes(x0, output, is_map)
    limit = iterations.reachable_tolerance(1e-12, start.dtype) if tolerance is None else tolerance
    steps = _DEFAULT_STEPS[method] if max_steps is None else max_steps

    def residual(x: Array) -> Array:
        value = ravel_pytree(f(unravel(x), args))[0].astype(x.dtype)
        return x - value if is_map else value

    def measure(x: Array, error: Array) -> Array:
        size = jnp.maximum(1.0, jnp.abs(x))
        if is_map or method != "newton":
            return largest(error / size)
        # Two moves, since an equation may happen not to respond to one of them.
        moves = jnp.stack([size, size * np.cos(np.arange(1, x.size + 1) ** 2).astype(x.dtype)])
        response = jnp.abs(jax.vmap(lambda move: jax.jvp(residual, (x,), (move,))[1])(moves)).max(axis=0)
        floor = 1e-9 * jnp.abs(error) + jnp.finfo(x.dtype).tiny  # keeps the measure finite where there is no response
        return lax.stop_gradient(largest(error / jnp.maximum(jnp.nan_to_num(response, posinf=1.0), floor)))

    if callable(linear_solve):
        _, like_output = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, start.dtype), output))
        invert = implicit.supplied(lambda x, b: ravel_pytree(linear_solve(unravel(x), args, like_output(b)))[0])
    else:
        check_choice("linear_solve", linear_solve, ("auto", "dense", "matrix_free"))
        small = linear_solve == "dense" or (linear_solve == "auto" and start.size <= _LARGEST_DENSE)
        invert = implicit.dense(residual) if small else implicit.matrix_free(residual)

    # The loops see no derivatives, whether `f` takes its parameters from `args` or from a closure.
    start = lax.stop_gradient(start)
    frozen = _frozen(residual)
    if method == "iterate":
        end = iterations.iterate(lambda x: -frozen(x), start, measure, limit, steps, damping)
    elif method == "anderson":
        end = iterations.anderson(lambda x: -frozen(x), start, measure, limit, steps, damping, memory)
    else:
        end = iterations.newton(
            frozen,
            start,
            measure,
            limit,
            steps,
            solve=_frozen(lambda x, b: invert(x)[0](b)),
            fallback=_frozen((lambda x, error: x - damping * error) if is_map else _steepest_descent(residual)),
            patience=8 if is_map else 0,
        )
    converged = lax.stop_gradient(end.residual) <= limit
    value = implicit.differentiable_root(residual, end.value, converged, invert)
    return Solution(unravel(value), converged, end.steps, lax.stop_gradient(end.residual))


def _frozen(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *arrays: lax.stop_gradient(function(*arrays))


def _steepest_descent(residual: VectorMap) -> Callable[[Array, Array], Array]:
    """The step to the least squared linearised residual along its gradient, or a nudge where that gradient is zero."""

    def step(x: Array, error: Array) -> Array:
        _, product = jax.linearize(residual, x)
        (gradient,) = jax.linear_transpose(product, x)(error)
        move = gradient * jnp.sum(gradient**2) / jnp.sum(product(gradient) ** 2)
        return x - jnp.where(jnp.all(jnp.isfinite(move)), move, -1e-3 * jnp.maximum(1.0, jnp.abs(x)))

    return step


def _check_shapes(x0: Any, output: Any, is_map: bool) -> None:
    given, returned = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (x0, output))
    if is_map and (given != returned or len({jax.tree.structure(x0), jax.tree.structure(output)}) > 1):
        raise InputError(
            f"f must return a pytree shaped like x0, but x0 is {jax.tree.map(jnp.shape, x0)} and f returns "
            f"{jax.tree.map(lambda leaf: leaf.shape, output)}. Start from arrays of the solution's shape."
        )
    unknowns, equations = (int(sum(np.prod(shape) for shape in shapes)) for shapes in (given, returned))
    if unknowns != equations:
        raise InputError(f"x0 has {unknowns} unknowns but f returns {equations} equations. They must be as many.")
