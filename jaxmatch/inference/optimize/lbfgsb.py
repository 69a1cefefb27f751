"""The adapter for jaxopt's L-BFGS-B. jaxopt is no longer maintained, so nothing else imports it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.inference.optimize.optax_steps import first_order_model
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.calls import Call, run_compiled
from jaxmatch.inference.problem.objective import Loss, Objective
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.numerics.control_flow import array_module, select

_BETWEEN = 100  # steps between reports; the curvature's memory and the scale start afresh at each


def _coordinates(box: Array, low: Array, high: Array) -> Array:
    """From natural units to coordinates. The inverse of `Interval._constrain`, and the identity without bounds."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    logs = jnp.log(jnp.where(has_low, box - low, 1.0)) - jnp.log(jnp.where(has_high, high - box, 1.0))
    return jnp.where(has_low | has_high, logs, box)


def _run(
    memory: int,
    steps: int,
    call: Call,
    box: Array,
    loss: Loss,
    scale: Array,
    bounds: Any,
    inside: Any,
    tolerance: Array,
) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    def value(scaled: Array) -> Array:
        return loss(call, _coordinates(scaled / scale, *bounds))

    solver = jaxopt.LBFGSB(value, maxiter=steps, history_size=memory, tol=0.0, implicit_diff=False, unroll=False)
    limits = (inside[0] * scale, inside[1] * scale)
    first = jaxopt.OptStep(box * scale, solver.init_state(box * scale, limits))

    def unfinished(step: Any) -> Array:
        return (step.state.iter_num < steps) & (step.state.error > tolerance)

    def advance(old: Any) -> Any:  # a step that is undefined or goes uphill ends the run at the point before it
        new = solver.update(old.params, old.state, limits)
        good = jnp.isfinite(new.state.error) & (new.state.value <= old.state.value)
        stopped = old._replace(state=old.state._replace(error=jnp.zeros_like(old.state.error)))
        return jax.tree.map(lambda a, b: jnp.where(good, a, b), new, stopped)

    last = jax.lax.while_loop(unfinished, advance, first)
    return _coordinates(last.params / scale, *bounds), last.state.value, last.state.iter_num


def _just_inside(space: Space) -> list[Any]:
    """Return a box that stops a hair inside each bound, where the coordinates are still finite."""
    xp, start, ends = array_module(space.start), space.in_box(space.start)[0], []
    for bound, inwards in zip(space.bounds(), (1, -1), strict=True):
        finite = xp.where(xp.isfinite(bound), bound, 0.0)
        ends.append(bound + inwards * xp.maximum(1e-13 * abs(start - finite), 8 * xp.spacing(abs(finite))))
    return ends


class LBFGSBState(NamedTuple):
    point: Any
    value: Any
    steps: Any
    done: Any
    scale: Any


@dataclass(frozen=True, kw_only=True)
class LBFGSB(Optimizer):
    """jaxopt's L-BFGS-B. It moves `Positive` and `Interval` parameters in natural units, so reaches a bound at once.

    Attributes:
        memory: How many past steps approximate the curvature.
        max_steps: A limit on steps.
        tolerance: The remaining Newton step, in standard errors, at which to stop.
    """

    memory: int = 20
    max_steps: int = 2_000
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size("memory", self.memory, MOST_REPEATS)

    def init(self, objective: Objective, point: Any) -> LBFGSBState:
        """Return the state at a starting point."""
        return LBFGSBState(point, np.inf, 0, np.False_, np.full(len(point), np.nan))

    def step(self, objective: Objective, state: LBFGSBState) -> LBFGSBState:
        """Run up to a hundred steps, in a scale that is taken from the curvature where they begin."""
        xp, space, (call, loss) = array_module(state.point), objective.space, objective.loss()
        model, (box, slope) = first_order_model(objective, state.point), space.in_box(state.point)
        scale = xp.where(space.near_bound(state.point) & ~xp.isnan(state.scale), state.scale, model.scale / slope)
        inside, static = _just_inside(space), (self.memory, min(_BETWEEN, self.max_steps))
        arguments = xp.clip(box, *inside), loss, scale, space.bounds(), inside, self.tolerance * 1e-3
        point, value, steps = (xp.asarray(x)[()] for x in run_compiled(call, _run, static, *arguments))
        moved = LBFGSBState(
            xp.asarray(point, dtype=float), value, state.steps + xp.maximum(steps, 1).astype(int), np.False_, scale
        )
        return select(model.is_finite & (value < model.value), moved, state._replace(done=np.True_))
