"""What every optimiser has in common."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

from jaxmatch.errors import InputError, check_count
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.guarded import rounding
from jaxmatch.numerics.programs import hashable


def acceptable_step() -> float:
    """Return the remaining step, in standard errors, at which a point is an optimum if rounding allows no better."""
    return max(1e-4, 100 * rounding() ** 0.5)


@dataclass(frozen=True, kw_only=True, eq=False)
class Optimizer(ABC):
    """The base class of every optimiser. To write your own, subclass it and define `init` and `step`.

    Both are pure functions of an explicit state, which is a named tuple of arrays. The state has `point`, the
    parameters as unconstrained coordinates (a `jm.Positive` parameter enters by its log, for instance), and `done`,
    which ends the search. It may have `steps` if one call takes several, and `value` for the progress bar.

    `jm.mle` and `jm.gmm` call the two functions from Python, and `jm.estimate` calls them inside `jax.lax.while_loop`.
    Whatever the optimiser, the estimator then judges convergence for itself. Keep any settings of your own as
    attributes, and not as globals.

    Attributes:
        max_steps: The most steps to take.
        tolerance: A point counts as converged when the next Newton step is shorter than this many standard errors.

    Examples:
        >>> from collections import namedtuple
        >>> State = namedtuple("State", "point done")
        >>> class Newton(jm.Optimizer):
        ...     def init(self, objective, point):
        ...         return State(point, False)
        ...
        ...     def step(self, objective, state):
        ...         model = objective.quadratic(state.point)
        ...         return State(state.point + model.newton, model.remaining < self.tolerance)
        >>> fit = jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.array([1.0, 3.0]), optimizer=Newton())
        >>> round(float(fit.params), 6)
        2.0
    """

    max_steps: int = 500
    tolerance: float = 1e-7

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps, 0)
        if not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}.")

    def __init_subclass__(cls) -> None:
        for name in ("__eq__", "__hash__"):  # or `dataclass` would write its own, which see only declared fields
            setattr(cls, name, vars(cls).get(name, getattr(Optimizer, name)))

    def _key(self) -> tuple[Any, ...]:
        """Return every attribute, so that a subclass with other settings never gets this one's compiled search."""
        return type(self), tuple((name, hashable(value)) for name, value in sorted(vars(self).items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optimizer) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _with(self, **changes: Any) -> Self:
        """Return a copy with other options. Unlike `dataclasses.replace`, this allows a subclass any constructor."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        Optimizer.__post_init__(changed)
        return changed

    @abstractmethod
    def init(self, objective: Objective, point: Any) -> Any:
        """Return the optimiser's state at a starting point.

        Args:
            objective: The function to minimise: minus the log-likelihood, or half the GMM criterion.
                `objective(point)` is its value, which `jax.grad` can differentiate. `objective.quadratic(point)` has
                its `value`, `gradient` and curvature `matrix`, Newton's step as `newton`, and that step's length in
                standard errors as `remaining`.
            point: The starting values, as a vector of unconstrained coordinates.

        Returns:
            A named tuple of arrays, with at least the fields `point` and `done`.

        Examples:
            >>> from collections import namedtuple
            >>> State = namedtuple("State", "point done")
            >>> class Newton(jm.Optimizer):
            ...     def init(self, objective, point):
            ...         return State(point, False)
            ...
            ...     def step(self, objective, state):
            ...         model = objective.quadratic(state.point)
            ...         return State(state.point + model.newton, model.remaining < self.tolerance)
            >>> fit = jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.array([1.0, 3.0]), optimizer=Newton())
            >>> round(float(fit.params), 6)
            2.0
        """

    @abstractmethod
    def step(self, objective: Objective, state: Any) -> Any:
        """Take one step of the search.

        Args:
            objective: The function to minimise, as described in `init`.
            state: The state that `init` or the last step returned.

        Returns:
            The next state, whose fields must keep their shapes and types. The search ends when its `done` is true.

        Examples:
            >>> from collections import namedtuple
            >>> State = namedtuple("State", "point done")
            >>> class Newton(jm.Optimizer):
            ...     def init(self, objective, point):
            ...         return State(point, False)
            ...
            ...     def step(self, objective, state):
            ...         model = objective.quadratic(state.point)
            ...         return State(state.point + model.newton, model.remaining < self.tolerance)
            >>> fit = jm.mle(lambda mean, y: -((y - mean) ** 2) / 2, 0.0, np.array([1.0, 3.0]), optimizer=Newton())
            >>> round(float(fit.params), 6)
            2.0
        """

    def failure_at(self, objective: Objective, point: Any) -> str:
        """Return a reason why the last point of `jm.mle`'s search is no optimum, if the optimiser knows of one.

        Args:
            objective: The function that was minimised.
            point: The point at which the search ended, in unconstrained coordinates.

        Returns:
            The text to follow "The fit did not converge: ". By default it is empty, and the estimator alone judges.

        Examples:
            >>> class Suspicious(jm.TrustRegion):
            ...     def failure_at(self, objective, point):
            ...         return "a coefficient is over 100. Rescale the data." if abs(point).max() > 100 else ""
            >>> Suspicious().failure_at(None, np.array([1.0, 250.0]))
            'a coefficient is over 100. Rescale the data.'
        """
        return ""

    def _name(self, objective: Objective) -> str:
        return type(self).__name__

    def _suited_to(self, objective: Objective) -> Optimizer:
        """Return the optimiser that does this one's job on an objective."""
        return self

    def _converged_within(self, objective: Objective, is_exhausted: Any) -> Any:
        """Return the remaining step, in standard errors, that counts as convergence after this optimiser."""
        return max(self.tolerance, nonsmooth.NEAR if objective.has_jumps else acceptable_step())

    def _final_model(self, state: Any) -> Quadratic | None:
        """Return the objective's default quadratic model at the last point, if the state holds it."""
        return None
