"""What optax's optimisers share. They take several steps at a time on the device, and need no matrix meanwhile."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.problem.calls import Call, run_compiled
from jaxmatch.inference.problem.objective import Loss, Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import array_module, cond, select


def first_order_model(objective: Objective, raw: np.ndarray) -> Quadratic:
    """Return the quadratic model from first derivatives alone, whose scale makes a gradient method free of units."""
    return objective.quadratic(raw, next(name for name in objective.curvatures if name != "exact"))


def _run(
    optimizer: OptaxOptimizer,
    call: Call,
    point: Array,
    loss: Loss,
    origin: Array,
    scale: Array,
    state: Any,
    count: Array,
) -> Any:
    """Take up to `count` steps in the scaled offset from `origin`, stopping early where the objective is undefined."""

    def value(offset: Array) -> Array:
        return loss(call, origin + offset / scale)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        offset, state, steps, _ = carry
        change, state = optimizer._update(value, offset, state)
        moving = jnp.all(jnp.isfinite(change)) & jnp.any(offset + change != offset)
        return jnp.where(moving, offset + change, offset), state, steps + 1, moving

    first = ((point - origin) * scale, state, jnp.zeros_like(count), jnp.array(True))
    offset, state, steps, moving = lax.while_loop(lambda carry: carry[3] & (carry[2] < count), step, first)
    level, gradient = jax.value_and_grad(value)(offset)
    return (origin + offset / scale, level, steps, moving, jnp.linalg.norm(gradient)), state


class OptaxState(NamedTuple):
    point: Any
    value: Any
    steps: Any
    done: Any
    origin: Any  # optax moves the offset from this point, times the scale
    scale: Any
    memory: Any  # optax's own state
    threshold: Any  # the length of the gradient under which convergence is checked


@dataclass(frozen=True, kw_only=True)
class OptaxOptimizer(Optimizer):
    """The base of the optimisers from optax. A subclass gives the transformation, its update and a schedule."""

    def _transformation(self) -> Any:
        raise NotImplementedError

    def _update(self, value: Any, offset: Array, state: Any) -> tuple[Array, Any]:
        raise NotImplementedError

    def _schedule(self, objective: Objective) -> tuple[int, float]:
        """Return the number of steps between reports of progress, and a number to divide the scale by."""
        raise NotImplementedError

    def init(self, objective: Objective, point: Any) -> OptaxState:
        """Return the state at a starting point, with a scale for each coordinate that is taken from the curvature.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            point: The starting values, as a vector of unconstrained coordinates.

        Returns:
            The state, with the `point`, the objective's `value`, the count of `steps`, and whether it is `done`.

        Examples:
            >>> class Reporting(jm.Adam):
            ...     def init(self, objective, point):
            ...         state = super().init(objective, point)
            ...         print(f"Starting from {state.value:.1f}")
            ...         return state
            >>> def loglik(mean, y):
            ...     return -((y - mean) ** 2) / 2
            >>> y = np.array([1.0, 2.0, 6.0])
            >>> fit = jm.mle(loglik, 0.0, y, optimizer=[Reporting(max_steps=100), "trust_region"])  # (1 + 4 + 36) / 2
            Starting from 20.5
        """
        model, spread = first_order_model(objective, point), self._schedule(objective)[1]
        scale = (
            array_module(point).maximum(model.scale, objective.space.logarithmic * 1.0) / spread
        )  # logs have no units
        memory = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), self._transformation().init(jnp.zeros(len(point))))
        return OptaxState(point, model.value, 0, ~model.is_finite, point, scale, memory, self.tolerance * spread)

    def step(self, objective: Objective, state: OptaxState) -> OptaxState:
        """Take several steps on the device, and check for convergence if the gradient has become small.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            state: The state that `init` or the last step returned.

        Returns:
            The state after up to 10 steps of L-BFGS, or 50 of Adam.

        Examples:
            >>> class Reporting(jm.Adam):
            ...     def step(self, objective, state):
            ...         state = super().step(objective, state)
            ...         print(f"{state.steps} steps taken")
            ...         return state
            >>> def loglik(mean, y):
            ...     return -((y - mean) ** 2) / 2
            >>> y = np.array([1.0, 2.0, 6.0])
            >>> fit = jm.mle(loglik, 0.0, y, optimizer=[Reporting(max_steps=100), "trust_region"])
            50 steps taken
            100 steps taken
        """
        xp, (call, loss) = array_module(state.point), objective.loss()
        count = xp.minimum(self._schedule(objective)[0], self.max_steps - state.steps)
        found, memory = run_compiled(
            call, _run, (self,), state.point, loss, state.origin, state.scale, state.memory, count
        )
        point, value, steps, is_moving, slope = (xp.asarray(x)[()] for x in found)
        is_checked = is_moving & xp.isfinite(value) & (slope <= state.threshold)
        is_near = cond(
            is_checked, lambda: first_order_model(objective, point).remaining <= self.tolerance / 3, lambda: np.False_
        )
        threshold = xp.where(is_checked, slope / 2, state.threshold)[()]
        done = is_near | ~is_moving
        moved = OptaxState(point, value, state.steps + steps, done, state.origin, state.scale, memory, threshold)
        return select(xp.isfinite(value), moved, state._replace(done=np.True_))
