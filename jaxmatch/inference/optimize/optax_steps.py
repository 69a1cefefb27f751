"""Optimisers from optax, which run on the device and need no matrix over the parameters while they run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import InputError
from jaxmatch.inference.optimize.trust_region import Optimizer, Stage
from jaxmatch.inference.problem.calls import compiled
from jaxmatch.inference.problem.objective import Loss, Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.limits import MOST_REPEATS, check_size


def first_order_model(objective: Objective, raw: np.ndarray) -> Quadratic:
    """The model from first derivatives alone, whose scale frees a gradient method from the units of the data."""
    return objective.quadratic(raw, next(name for name in objective.curvatures if name != "exact"))


def gradient_scale(objective: Objective, model: Quadratic) -> np.ndarray:
    """Per coordinate, about the square root of the curvature; at least one for logs, which have no units."""
    return np.maximum(model.scale, objective.space.logarithmic * 1.0)


def _run(optimizer: _Optax, loss: Loss, origin: Array, scale: Array, offset: Array, state: Any, count: Array) -> Any:
    """Some steps in the scaled offset from `origin`. A step to where the objective is undefined ends the run."""

    def value(offset: Array) -> Array:
        return loss(origin + offset / scale)

    def step(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        offset, state, steps, _ = carry
        change, state = optimizer._update(value, offset, state)
        moving = jnp.all(jnp.isfinite(change)) & jnp.any(offset + change != offset)
        return jnp.where(moving, offset + change, offset), state, steps + 1, moving

    first = (offset, state, jnp.zeros_like(count), jnp.array(True))
    offset, state, steps, moving = lax.while_loop(lambda carry: carry[3] & (carry[2] < count), step, first)
    return offset, state, steps, moving, *jax.value_and_grad(value)(offset)


@dataclass(frozen=True, kw_only=True)
class _Optax(Optimizer):
    def _transformation(self) -> Any:
        raise NotImplementedError

    def _update(self, value: Any, offset: Array, state: Any) -> tuple[Array, Any]:
        raise NotImplementedError

    def _schedule(self, objective: Objective) -> tuple[int, float]:
        """Steps between reports, and a divisor of the scale."""
        raise NotImplementedError

    def _minimize(self, objective: Objective, raw: np.ndarray, stage: Stage) -> np.ndarray:
        model = first_order_model(objective, raw)
        if not model.is_finite:
            return raw
        between, spread = self._schedule(objective)
        loss = objective.loss()
        run = compiled(loss.call.program, _run, self)
        origin = stage.state.get("origin", raw)
        scale = stage.state.get("scale", gradient_scale(objective, model) / spread)
        offset = jnp.asarray((raw - origin) * scale)
        leaves, structure = jax.tree.flatten(self._transformation().init(offset))
        saved = zip(stage.state.get("memory", leaves), leaves, strict=True)
        state = jax.tree.unflatten(structure, [jnp.asarray(np.asarray(value), leaf.dtype) for value, leaf in saved])
        threshold = self.tolerance * spread
        while stage.steps < self.max_steps:
            count = min(between, self.max_steps - stage.steps)
            offset, state, steps, moving, value, gradient = run(loss, origin, scale, offset, state, count)
            if not np.isfinite(value):
                break
            raw = origin + np.asarray(offset) / scale
            memory = [np.asarray(leaf) for leaf in jax.tree.leaves(state)]
            stage.stepped(raw, float(value), int(steps), origin=origin, scale=scale, memory=memory)
            if not moving:
                break
            if np.linalg.norm(gradient) <= threshold:  # a cheap sign, which the full measure must confirm
                remaining = first_order_model(objective, raw).remaining
                if remaining <= self.tolerance / 3:
                    break
                threshold = float(np.linalg.norm(gradient)) / 2
        return raw


@dataclass(frozen=True, kw_only=True)
class LBFGS(_Optax):
    """optax's limited-memory BFGS with a zoom line search, for thousands of parameters.

    Attributes:
        memory: How many past steps approximate the curvature.
        max_steps: A limit on steps.
        tolerance: The remaining Newton step, in standard errors, at which to stop.
    """

    memory: int = 20
    max_steps: int = 5_000
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size("memory", self.memory, MOST_REPEATS)

    def _transformation(self) -> Any:
        import optax

        return optax.lbfgs(memory_size=self.memory)

    def _update(self, value: Any, offset: Array, state: Any) -> tuple[Array, Any]:
        import optax

        level, gradient = optax.value_and_grad_from_state(value)(offset, state=state)
        return self._transformation().update(gradient, state, offset, value=level, grad=gradient, value_fn=value)

    def _schedule(self, objective: Objective) -> tuple[int, float]:
        return 10, 1.0


@dataclass(frozen=True, kw_only=True)
class Adam(_Optax):
    """optax's Adam on the full gradient, with a learning rate that decays to zero along a cosine.

    Attributes:
        learning_rate: The first steps' size, in units that change a row's contribution by about one.
        max_steps: The length of the schedule.
        tolerance: The remaining Newton step, in standard errors, at which to stop.
    """

    learning_rate: float = 0.05
    max_steps: int = 5_000
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.learning_rate > 0:
            raise InputError(f"learning_rate must be positive, not {self.learning_rate!r}.")

    def _transformation(self) -> Any:
        import optax

        return optax.adam(optax.cosine_decay_schedule(self.learning_rate, max(self.max_steps, 1)), b2=0.99)

    def _update(self, value: Any, offset: Array, state: Any) -> tuple[Array, Any]:
        return self._transformation().update(jax.grad(value)(offset), state, offset)

    def _schedule(self, objective: Objective) -> tuple[int, float]:
        return 50, float(np.sqrt(objective.derivatives.trace.shape[0]))
