"""The loops behind the solvers. They work on one flat vector and are never differentiated."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmatch.numerics import direct

State = TypeVar("State")
VectorMap = Callable[[Array], Array]
Measure = Callable[[Array, Array], Array]  # (point, residual) -> the number held against the tolerance


class Outcome(NamedTuple):
    """Where a loop ended."""

    value: Array
    residual: Array
    steps: Array


def largest(vector: Array) -> Array:
    """The largest absolute entry, or infinity if any is NaN, so that NaN never looks small."""
    return jnp.max(jnp.where(jnp.isnan(vector), jnp.inf, jnp.abs(vector)), initial=0.0)


def reachable_tolerance(wanted: float, dtype: Any) -> float:
    """A default tolerance, raised to what the floating-point type can resolve."""
    return max(wanted, 200 * float(jnp.finfo(dtype).eps))


def choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _packed_loop(unfinished: Callable[[State], Array], step: Callable[[State], State], first: State) -> State:
    """A `while_loop` whose state, all floats, travels as one vector.

    On a CPU, XLA hands a loop body with many independent small copies to its thread pool, and the hand-over costs more
    than a small problem's arithmetic.
    """
    packed, unpack = ravel_pytree(first)
    return unpack(lax.while_loop(lambda p: unfinished(unpack(p)), lambda p: ravel_pytree(step(unpack(p)))[0], packed))


def iterate(
    change: VectorMap, x0: Array, measure: Measure, tolerance: float, max_steps: int, damping: float
) -> Outcome:
    """Repeat `x += damping * change(x)`."""
    return _repeat(lambda x, residual: x + damping * residual, change, x0, measure, tolerance, max_steps)


def _repeat(
    advance: Callable[[Array, Array], Array],
    f: VectorMap,
    x0: Array,
    measure: Measure,
    tolerance: float,
    max_steps: int,
) -> Outcome:
    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        x, residual, steps = state
        size = measure(x, residual)
        return (size > tolerance) & jnp.isfinite(size) & (steps < max_steps)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, steps = state
        x = advance(x, residual)
        return x, f(x), steps + 1

    x, residual, steps = lax.while_loop(unfinished, step, (x0, f(x0), jnp.int32(0)))
    return Outcome(x, measure(x, residual), steps)


def secant(f: VectorMap, x0: Array, tolerance: ArrayLike, max_steps: int) -> Outcome:
    """Solve `x = f(x)` by Anderson acceleration with one step of memory and no safeguard.

    It is for maps so cheap that the bookkeeping of `anderson` would dominate. The residual is the last step's length.
    """

    def unfinished(state: tuple[Array, ...]) -> Array:
        *_, size, steps = state
        return (size > tolerance) & (steps < max_steps)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, old_image, old_change, _, steps = state
        image = f(x)
        change = image - x
        difference = change - old_change
        length, overlap, spread = lax.reduce(
            (change**2, change * difference, difference**2),
            (zero, zero, zero),
            lambda a, b: (a[0] + b[0], a[1] + b[1], a[2] + b[2]),
            (0,),
        )
        mix = jnp.where((steps > 1) & (spread > 0) & (length > tolerance**2), overlap / spread, 0.0)
        return image - mix * (image - old_image), image, change, jnp.sqrt(length), steps + 1

    zero = jnp.zeros((), x0.dtype)
    first: tuple[Array, ...] = (x0, x0, x0, zero + jnp.inf, zero)
    x, _, _, size, steps = _packed_loop(unfinished, step, first)
    return Outcome(x, size, steps.astype(jnp.int32))


class _Anderson(NamedTuple):
    trial: Array
    point: Array  # the last accepted point
    residual: Array
    size: Array
    best: Array
    moves: Array  # (memory, n) differences of plain steps' end points
    changes: Array  # (memory, n) differences of residuals
    run: Array  # points accepted since the history was cleared
    steps: Array


def anderson(
    change: VectorMap,
    x0: Array,
    measure: Measure,
    tolerance: ArrayLike,
    max_steps: int,
    damping: float = 1.0,
    memory: int = 5,
) -> Outcome:
    """Anderson (1965) acceleration of `iterate`.

    An extrapolated point whose residual is over four times the best so far is discarded with the history, and a plain
    step is taken in its place.
    """
    ridge = float(jnp.finfo(x0.dtype).eps) ** 0.75
    tiny = float(jnp.finfo(x0.dtype).tiny) ** 0.5

    def step(old: _Anderson) -> _Anderson:
        residual = change(old.trial)
        size = measure(old.trial, residual)
        accept = (old.run < 2) | (size <= 4 * old.best)
        point, residual, size = choose(accept, (old.trial, residual, size), (old.point, old.residual, old.size))
        remember = accept & (old.run > 0)
        newest = (np.arange(memory) == old.run % memory)[:, None]
        difference = residual - old.residual
        move = point - old.point + damping * difference
        moves = jnp.where(remember, jnp.where(newest, move[None], old.moves), 0.0)
        changes = jnp.where(remember, jnp.where(newest, difference[None], old.changes), 0.0)
        gram = changes @ changes.T
        gram = gram + np.eye(memory, dtype=x0.dtype) * (ridge * gram + tiny)
        mix = direct.cholesky_solver(gram)(changes @ residual)
        trial = point + damping * residual - mix @ moves
        run = jnp.where(accept, old.run + 1, 1)
        return _Anderson(trial, point, residual, size, jnp.minimum(old.best, size), moves, changes, run, old.steps + 1)

    def unfinished(state: _Anderson) -> Array:
        return (state.steps < 0) | ((state.size > tolerance) & jnp.isfinite(state.size) & (state.steps < max_steps))

    history = jnp.zeros_like(x0, shape=(memory, x0.size))
    infinite, run, steps = (jnp.full((), value, x0.dtype) for value in (jnp.inf, 0, -1))
    first = _Anderson(x0, x0, jnp.zeros_like(x0), infinite, infinite, history, history, run, steps)
    last = _packed_loop(unfinished, step, first)
    return Outcome(last.point, last.size, last.steps.astype(jnp.int32))


def undamped_newton(
    f: VectorMap, solve: Callable[[Array, Array], Array], x0: Array, measure: Measure, tolerance: float, max_steps: int
) -> Outcome:
    """Full Newton steps for `f(x) = 0`, where those converge from any start, as for a Bellman equation."""
    return _repeat(lambda x, residual: x - solve(x, residual), f, x0, measure, tolerance, max_steps)


class _Newton(NamedTuple):
    point: Array
    residual: Array
    best_point: Array
    best_residual: Array
    patience: Array  # full steps that may still fail to improve on the best point
    steps: Array


def _length(vector: Array) -> Array:
    return jnp.nan_to_num(jnp.linalg.norm(vector), nan=jnp.inf, posinf=jnp.inf)


def _backtrack(f: VectorMap, x: Array, direction: Array, ceiling: Array) -> tuple[Array, Array, Array]:
    """Halve the step until the residual's length is under the ceiling. Returns point, residual and success."""

    def too_long(state: tuple[Array, Array]) -> Array:
        fraction, residual = state
        return ~(_length(residual) < ceiling * (1 - 1e-4 * fraction)) & (fraction > 1e-9)

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] / 2, f(x + state[0] / 2 * direction)

    fraction, residual = lax.while_loop(too_long, halve, (jnp.full((), 2.0, x.dtype), jnp.full_like(x, jnp.inf)))
    return x + fraction * direction, residual, _length(residual) < ceiling


def newton(
    f: VectorMap,
    x0: Array,
    measure: Measure,
    tolerance: float,
    max_steps: int,
    *,
    solve: Callable[[Array, Array], Array],
    fallback: Callable[[Array, Array], Array],
    patience: int,
) -> Outcome:
    """Newton's method for `f(x) = 0`, with a line search on the residual's length.

    `solve(x, b)` applies the inverse Jacobian. Where no fraction of Newton's step helps, the next point is
    `fallback(x, f(x))`. Up to `patience` full steps in a row may raise the residual, as policy iteration does on its
    way to a Bellman equation's solution. If they do not pay off, the search resumes from the best point without them.
    """

    def step(old: _Newton) -> _Newton:
        bold = old.patience > 0
        x, residual = choose(old.patience == 0, (old.best_point, old.best_residual), (old.point, old.residual))
        trial, found, improved = _backtrack(f, x, -solve(x, residual), jnp.where(bold, jnp.inf, _length(residual)))

        def retreat() -> tuple[Array, Array]:
            other = fallback(x, residual)
            return other, f(other)

        x, residual = lax.cond(improved, lambda: (trial, found), retreat)
        record = _length(residual) < _length(old.best_residual)
        best = choose(record, (x, residual), (old.best_point, old.best_residual))
        left = jnp.where(bold & record, patience, old.patience - 1)
        return _Newton(x, residual, best[0], best[1], left, old.steps + 1)

    def unfinished(state: _Newton) -> Array:
        size = measure(state.point, state.residual)
        return (size > tolerance) & jnp.isfinite(size) & (state.steps < max_steps)

    residual = f(x0)
    last = lax.while_loop(unfinished, step, _Newton(x0, residual, x0, residual, jnp.int32(patience), jnp.int32(0)))
    return Outcome(last.point, measure(last.point, last.residual), last.steps)


class _Relaxation(NamedTuple):
    point: Array
    residual: Array
    workings: Any
    caution: Array
    best: Array
    stalled: Array
    steps: Array


def relaxed_newton(
    evaluate: Callable[[Array], tuple[Array, Any]],
    solve: Callable[[Any, Array, Array], Array],
    x0: Array,
    ceiling: Array,
    tolerance: float,
    max_steps: ArrayLike,
) -> Outcome:
    """Follow the adjustment process `dx/dt = -f(x)` to rest in implicit steps that grow into Newton's.

    This is pseudo-transient continuation. It suits market-clearing conditions in logs, whose adjustment process is
    stable even where the Jacobian is singular to rounding and a line search stalls. `evaluate(x)` returns `f(x)` and
    any workings; `solve(workings, shift, b)` applies the inverse of `Jacobian + shift * identity`. Iterates stay under
    `ceiling`.

    A step is judged by how well the linearisation predicted it, not by the residual, which may have to rise. The
    allowance shrinks while the best residual stands still, which breaks cycles.
    """
    rounding = 5 * float(jnp.finfo(x0.dtype).eps)

    def step(old: _Relaxation) -> _Relaxation:
        size = largest(old.residual)
        shift = old.caution * size + rounding
        move = -solve(old.workings, shift, old.residual)
        trial = jnp.minimum(old.point + move, ceiling)
        residual, workings = evaluate(trial)
        allowance = jnp.maximum(size, 1.0) * jnp.maximum(0.97**old.stalled, 0.01)
        error = largest(residual + shift * move) / allowance
        accept = error < 1
        bolder = jnp.where(error < 0.5, jnp.maximum(old.caution / 2, 1e-4), old.caution)
        caution = jnp.where(accept, bolder, jnp.maximum(4 * old.caution, 1 / largest(move)))
        point, residual, workings = choose(accept, (trial, residual, workings), old[:3])
        record = largest(residual) < 0.9 * old.best
        best, stalled = jnp.where(record, largest(residual), old.best), jnp.where(record, 0.0, old.stalled + 1)
        return _Relaxation(point, residual, workings, caution, best, stalled, old.steps + 1)

    def unfinished(state: _Relaxation) -> Array:
        size = largest(state.residual)
        return (size > tolerance) & jnp.isfinite(size) & (state.steps < max_steps)

    caution, best, stalled = (jnp.full((), value, x0.dtype) for value in (0.02, jnp.inf, 0.0))
    last = _packed_loop(unfinished, step, _Relaxation(x0, *evaluate(x0), caution, best, stalled, stalled))
    return Outcome(last.point, largest(last.residual), last.steps.astype(jnp.int32))
