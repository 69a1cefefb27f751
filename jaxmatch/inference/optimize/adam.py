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
    """The Adam gradient method, from optax. It suits rough starts, usually followed by the trust region.

    Each step uses the gradient of the whole sample. The learning rate decays to zero along a cosine.

    Attributes:
        learning_rate: The size of the first steps, in units that change a row's contribution by about one.
        max_steps: The most steps to take. The learning rate reaches zero at the last of them.
        tolerance: The search stops when the next Newton step is shorter than this many standard errors.

    Examples:
        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> fit = jm.mle(loglik, 0.0, y, optimizer=[jm.Adam(max_steps=100), jm.TrustRegion()])
        >>> round(float(fit.params), 3)
        3.0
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
