"""Limited-memory BFGS, from optax."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxmatch.inference.optimize.optax_steps import OptaxOptimizer
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.limits import MOST_REPEATS, check_size


@dataclass(frozen=True, kw_only=True)
class LBFGS(OptaxOptimizer):
    """The limited-memory BFGS method, from optax, with a zoom line search. It suits thousands of parameters.

    Attributes:
        memory: How many past steps are used to approximate the curvature.
        max_steps: The most steps to take.
        tolerance: The search stops when the next Newton step is shorter than this many standard errors.

    Examples:
        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> fit = jm.mle(loglik, 0.0, y, optimizer=jm.LBFGS(memory=10))
        >>> round(float(fit.params), 3)
        3.0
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
