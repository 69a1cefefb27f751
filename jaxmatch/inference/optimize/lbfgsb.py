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
    """The L-BFGS-B method, from jaxopt. It suits an optimum that lies on the bound of a parameter.

    It moves `jm.Positive` and `jm.Interval` parameters in their natural units, and so can reach a bound in one step.
    The other optimisers move logs or log odds, and only approach a bound.

    Attributes:
        memory: How many past steps are used to approximate the curvature.
        max_steps: The most steps to take.
        tolerance: The search stops when the next Newton step is shorter than this many standard errors.

    Examples:
        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> fit = jm.mle(loglik, jm.Positive(1.0), y, optimizer=jm.LBFGSB())
        >>> round(float(fit.params), 3)
        3.0
    """

    memory: int = 20
    max_steps: int = 2_000
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size("memory", self.memory, MOST_REPEATS)

    def init(self, objective: Objective, point: Any) -> LBFGSBState:
        """Return the state at a starting point, without evaluating the objective.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            point: The starting values, as a vector of unconstrained coordinates.

        Returns:
            The state, with the `point`, the count of `steps`, and whether it is `done`. Its `value` is infinite until
            the first step.

        Examples:
            >>> state = jm.LBFGSB().init(None, np.array([1.0, 2.0]))
            >>> state.point.tolist(), state.steps
            ([1.0, 2.0], 0)
        """
        return LBFGSBState(point, np.inf, 0, np.False_, np.full(len(point), np.nan))

    def step(self, objective: Objective, state: LBFGSBState) -> LBFGSBState:
        """Take up to a hundred steps, in units that are scaled by the curvature at the point where they begin.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            state: The state that `init` or the last step returned.

        Returns:
            The state after those steps. If they did not lower the objective, it is the old state, marked as `done`.

        Examples:
            >>> values = []
            >>> class Recording(jm.LBFGSB):
            ...     def step(self, objective, state):
            ...         state = super().step(objective, state)
            ...         values.append(float(state.value))
            ...         return state
            >>> def loglik(mean, y):
            ...     return -((y - mean) ** 2) / 2
            >>> y = np.array([1.0, 2.0, 6.0])
            >>> fit = jm.mle(loglik, jm.Positive(1.0), y, optimizer=Recording())
            >>> round(values[0], 3)  # the minimum, (4 + 1 + 9) / 2
            7.0
        """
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
