"""Finds the equilibrium of one stage of the game: the limit of damped value iteration, or else any equilibrium.

Some families need ten times as many steps as others, so each round gathers the unsolved families into new batches.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.models.family.kernels import grid
from jaxmatch.models.family.kernels.bellman import GameStage, equations, gains
from jaxmatch.models.family.kernels.decisions import diagonal, eagerness
from jaxmatch.numerics.iterations import reachable_tolerance
from jaxmatch.numerics.platform import is_cpu

_DAMPING = 0.2
_STEPS_IN_A_ROUND, _STEPS_IN_A_CHECK = 140, 7
_DAMPED_ROUNDS = 5  # after which the iteration is taken to have no limit
_ROUNDS, _ROUNDS_UNDER_HARD_RULE = 60, 12  # under the hard rule there is often nothing to find
# Steps in later retries, which all families share, so that absurd parameters soon fail.
_EFFORT, _EFFORT_PER_FAMILY = 500_000, 3_000
_NEAR = 1e-3  # the error from which Newton's method is tried
# Cells in a batch on a CPU. Newton's method takes few families at a time, since all wait for the slowest.
_WIDE, _NARROW = 1600, 400


class StageEquilibrium(NamedTuple):
    values: Array
    converged: Array
    settled: Array  # whether it is the limit of damped iteration


def _size(x: Array) -> Array:
    """Return each family's largest absolute entry, counting NaN as infinite."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), axis=(0, 1, 2))


def _where(chosen: Array, new: Array, old: Array) -> Array:
    return jnp.where(chosen[None, None, None], new, old)


def _in_32_bits(tree: Any) -> Any:
    """Cast to 32 bits, in which damped iteration is three times as fast. It only has to come near its limit."""
    return jax.tree.map(lambda x: x if x.dtype == bool else jnp.maximum(x, -1e30).astype(jnp.float32), tree)


def _damped(stage: GameStage, start: Array, active: Array, near: Array) -> tuple[Array, Array]:
    """Run one round of damped value iteration. Return the values, and which families' errors fell below `near`."""

    def step(_: Array, values: Array) -> Array:
        errors, total, _stencil = equations(values, stage)
        return values - _DAMPING * errors / total

    def steps(state: Any) -> Any:
        values, moving, count = state
        later = _where(moving, lax.fori_loop(0, _STEPS_IN_A_CHECK, step, values), values)
        return later, moving & (_size(later - values) > near * _DAMPING * _STEPS_IN_A_CHECK), count + _STEPS_IN_A_CHECK

    values, moving, _ = lax.while_loop(lambda s: s[1].any() & (s[2] < _STEPS_IN_A_ROUND), steps, (start, active, 0))
    return values, active & ~moving


class _Attempt(NamedTuple):
    most: Array  # steps
    reach: Array  # the longest step, in units of value
    overshoot: Array  # how far to go past a change of payer, in widths of the region where both pay
    drag: Array  # how far to bend the step towards value iteration while the error is large


def _newton(stage: GameStage, start: Array, active: Array, attempt: _Attempt) -> tuple[Array, Array]:
    """Smale's (1976) global Newton method, and a mask of the families that it solved.

    Plain steps leap between the father paying and the mother paying, and miss the narrow region where both do. So a
    step ends just past the first such change, and is reversed where the Jacobian's determinant is negative. The
    reversal also repels the search from the saddle points that lie between equilibria.
    """
    tolerance = reachable_tolerance(1e-12, start.dtype)
    most, reach, overshoot, drag = attempt

    def step(state: Any) -> Any:
        values, moving, count, solved = state
        errors, total, stencil = equations(values, stage)
        size = _size(errors / total)
        added = total * (drag * jnp.minimum(1.0, 300 * size))[None, None, None]
        solve, sign = grid.solver(stencil._replace(own=stencil.own + diagonal(added)))
        move = -sign[None, None, None] * solve(errors)
        length = jnp.minimum(1.0, reach / _size(move))
        if (budget := stage.budget) is not None:
            margin, change = jax.jvp(lambda x: eagerness(gains(x), budget), (values,), (move,))
            past = jnp.abs(margin) + overshoot * jnp.abs(margin[:1] + margin[1:])
            length = jnp.minimum(length, jnp.where(margin * change < 0, past / jnp.abs(change), 1.0).min((0, 1, 2)))
        solved |= moving & (size / jnp.maximum(1.0, _size(values)) <= tolerance)
        moving &= ~solved & jnp.isfinite(size)
        return _where(moving, values + length[None, None, None] * move, values), moving, count + 1, solved

    first = start, active, 0, jnp.zeros_like(active)
    return lax.while_loop(lambda state: state[1].any() & (state[2] < most), step, first)[::3]


def _in_batches(f: Callable[..., Any], given: Any, chosen: Array, cells: int) -> tuple[Array, Array]:
    """Apply `f(stage, values, active)` to the chosen families only, in batches of about `cells` states.

    Both `f` and this function return the new values and a mask of the families that succeeded.
    """
    _, rows, columns, count = given[1].shape
    size = min(count, max(1, cells // (rows * columns))) if is_cpu() else count
    (queue,) = jnp.nonzero(chosen, size=-(-count // size) * size, fill_value=count)

    def visit(batch: Array, found: Any) -> Any:
        own = lax.dynamic_slice_in_dim(queue, batch * size, size)
        new = f(*jax.tree.map(lambda x: jnp.take(x, own, axis=-1, mode="clip"), given), own < count)
        return jax.tree.map(lambda old, part: old.at[..., own].set(part, mode="drop"), found, new)

    return lax.fori_loop(0, -(-chosen.sum() // size), visit, (given[1], jnp.zeros_like(chosen)))


def _retries(stage: GameStage, number: Array) -> Array:
    """Return how many rounds have been of Newton's method alone. It is negative while damped iteration goes on."""
    return number - (0 if stage.budget is None else _DAMPED_ROUNDS)


def _steps_in_retry(retries: Array) -> Array:
    return jnp.minimum(100 + 20 * retries**2, 1000)


def _round(stage: GameStage, found: StageEquilibrium, waiting: Array, number: Array) -> StageEquilibrium:
    """Take more damped steps, and then try Newton's method on families that are near a limit or will reach none."""
    is_monotone = stage.budget is None  # then there is one equilibrium, and Newton's method needs no help
    retries = _retries(stage, number)
    is_free, retries, orbit, near = retries >= 0, jnp.maximum(retries, 0), found.values, waiting
    if not is_monotone:
        damped = partial(_damped, near=_NEAR / 2.0**number)
        moved, near = _in_batches(damped, _in_32_bits((stage, orbit)), waiting & ~is_free, _WIDE)
        orbit = _where(waiting & ~is_free, moved.astype(orbit.dtype), orbit)

    # A path may close on itself, so each retry starts from elsewhere and steps in another way.
    nudges = jnp.sin(retries * (1.0 + jnp.arange(2 * orbit.shape[1])) ** 2).reshape(2, -1, 1, 1).cumsum(axis=1)
    start = orbit + jnp.array([0.1, 0.03, 0.1, 0.3])[retries % 4] * nudges
    attempt = _Attempt(
        most=jnp.where(is_free, _steps_in_retry(retries), 8),
        reach=100 / (1.0 + retries) ** 2 if is_monotone else jnp.array([0.2, 0.3, 0.05, 0.2, 0.1])[retries % 5],
        overshoot=jnp.array([0.1, 0.1, 0.02])[retries % 3],
        drag=0.1 * (retries % 2),
    )
    newton, cells = partial(_newton, attempt=attempt), _WIDE if is_monotone else _NARROW
    values, solved = _in_batches(newton, (stage, start), near | (waiting & is_free), cells)
    settled = solved & (is_monotone | (~is_free & (_size(values - orbit) < 100 * _NEAR)))
    solved = settled | (solved & is_free)
    return StageEquilibrium(_where(solved, values, orbit), found.converged | solved, found.settled | settled)


def search(stage: GameStage, start: Array) -> StageEquilibrium:
    """Return each family's equilibrium values, without derivatives.

    A family that did not converge gets the last values of the damped iteration.
    """
    stage, start = lax.stop_gradient((stage, start))
    is_smooth = jnp.array(True) if stage.divorce is None else stage.divorce.smoothing[0, 0, 0] > 0
    rounds = jnp.where(is_smooth, _ROUNDS, _ROUNDS_UNDER_HARD_RULE)

    def waiting(found: StageEquilibrium, number: Array) -> Array:
        return ~found.converged & (number < rounds) & jnp.isfinite(_size(found.values))

    def play(state: tuple[StageEquilibrium, Array, Array]) -> tuple[StageEquilibrium, Array, Array]:
        found, number, effort = state
        left, retries = waiting(found, number), _retries(stage, number)
        effort += jnp.where(retries > 1, left.sum() * _steps_in_retry(retries), 0)
        return _round(stage, found, left, number), number + 1, effort

    none = jnp.zeros(start.shape[-1], bool)
    first = StageEquilibrium(start, none, none), jnp.array(0), jnp.array(0)
    most = _EFFORT + _EFFORT_PER_FAMILY * len(none)
    return lax.while_loop(lambda state: waiting(*state[:2]).any() & (state[2] < most), play, first)[0]
