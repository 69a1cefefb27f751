"""Adam, from optax."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.inference.optimize.optax_steps import OptaxOptimizer
from jaxmatch.inference.problem.objective import Objective


@dataclass(frozen=True, kw_only=True)
class Adam(OptaxOptimizer):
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
