"""The adapter for jaxopt's L-BFGS-B. jaxopt is no longer maintained, so nothing else imports it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.inference.optimize.optax_steps import first_order_model
from jaxmatch.inference.optimize.trust_region import Optimizer, Stage
from jaxmatch.inference.problem.calls import compiled
from jaxmatch.inference.problem.objective import Loss, Objective
from jaxmatch.limits import MOST_REPEATS, check_size

_BETWEEN = 100  # steps between reports; the curvature's memory and the scale start afresh at each


def _coordinates(box: Array, low: Array, high: Array) -> Array:
    """From natural units to coordinates. The inverse of `Interval._constrain`, and the identity without bounds."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    logs = jnp.log(jnp.where(has_low, box - low, 1.0)) - jnp.log(jnp.where(has_high, high - box, 1.0))
    return jnp.where(has_low | has_high, logs, box)


def _run(
    memory: int, steps: int, loss: Loss, box: Array, scale: Array, bounds: Any, inside: Any, tolerance: Array
) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    def value(scaled: Array) -> Array:
        return loss(_coordinates(scaled / scale, *bounds))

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

    def _minimize(self, objective: Objective, raw: np.ndarray, stage: Stage) -> np.ndarray:
        space, loss = objective.space, objective.loss()
        run = compiled(loss.call.program, _run, self.memory, min(_BETWEEN, self.max_steps))
        low, high = space.bounds()
        # The box stops a hair inside each bound, where coordinates are still finite.
        start = space.in_box(space.start)[0]
        inside = [np.where(np.isfinite(b), b + 1e-13 * (start - np.nan_to_num(b)), b) for b in (low, high)]
        inside = [
            np.maximum(inside[0], low + 8 * np.spacing(np.abs(np.nan_to_num(low, neginf=0)))),
            np.minimum(inside[1], high - 8 * np.spacing(np.abs(np.nan_to_num(high, posinf=0)))),
        ]
        scale = None
        while stage.steps < self.max_steps:
            model = first_order_model(objective, raw)
            if not model.is_finite:
                break
            box, slope = space.in_box(raw)
            scale = (
                np.where(space.near_bound(raw), scale, model.scale / slope)
                if scale is not None
                else model.scale / slope
            )
            point, value, steps = run(loss, np.clip(box, *inside), scale, (low, high), inside, self.tolerance * 1e-3)
            if not value < model.value:
                break
            raw = np.asarray(point, dtype=float)
            stage.stepped(raw, float(value), max(int(steps), 1))
        return raw
