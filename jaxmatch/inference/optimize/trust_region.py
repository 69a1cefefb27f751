"""The default optimiser. SciPy's trust regions depend on the units of the data, which is why this one is our own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import check_choice
from jaxmatch.inference.optimize import secant, trial_steps
from jaxmatch.inference.optimize.nonsmooth_trust_region import NonsmoothTrustRegion
from jaxmatch.inference.optimize.optimizer import Optimizer, acceptable_step
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import array_module, cond, select

_PATIENCE = 20  # steps of Gauss-Newton


class TrustRegionState(NamedTuple):
    point: Any
    value: Any
    steps: Any
    done: Any
    model: Quadratic
    radius: Any
    nearest: Any  # the shortest remaining step so far
    idle: Any  # the steps since that was reached
    correction: Any  # what the secant method adds to the curvature
    uncorrected: Quadratic | None  # the secant method's model without that
    met_saddle: Any = np.False_  # whether the curvature has been negative at any point so far


@dataclass(frozen=True, kw_only=True)
class TrustRegion(Optimizer):
    """The default optimiser: Newton's method, with each step kept within a region where it can be trusted.

    The region is rescaled at every step, so the units of the data do not matter. The search steps back from NaN and
    from points where an inner solver failed, and it moves away from saddle points.

    Attributes:
        curvature: The matrix of second derivatives to use: `"exact"` (the default for likelihoods); `"bhhh"` (the outer
            product of the scores); `"gauss_newton"` (for moments); or `"secant"` (BHHH or Gauss-Newton, corrected by
            how the gradient has changed). For moments the default is Gauss-Newton for 20 steps and exact after that,
            since Gauss-Newton is slow if the moments stay far from zero.
        max_steps: The most steps to take, counting those that are tried and refused.
        tolerance: The search stops when the next Newton step is shorter than this many standard errors.

    Examples:
        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> y = np.array([1.0, 2.0, 6.0])
        >>> fit = jm.mle(loglik, 0.0, y, optimizer=jm.TrustRegion(max_steps=20, tolerance=1e-5))
        >>> round(float(fit.params), 3)
        3.0
    """

    curvature: str | None = None
    max_steps: int = 500
    tolerance: float = 1e-7

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curvature is not None:
            check_choice("curvature", self.curvature, ("exact", "bhhh", "secant", "gauss_newton"))

    def _name(self, objective: Objective) -> str:
        return f"Trust region ({objective.curvature(self.curvature)})"

    def _suited_to(self, objective: Objective) -> Optimizer:
        return NonsmoothTrustRegion(max_steps=self.max_steps, tolerance=self.tolerance) if objective.has_jumps else self

    def _final_model(self, state: TrustRegionState) -> Quadratic | None:
        return state.model if self.curvature is None else None

    def init(self, objective: Objective, point: Any) -> TrustRegionState:
        """Return the state at a starting point, with the objective's quadratic model and the region's first radius.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            point: The starting values, as a vector of unconstrained coordinates.

        Returns:
            The state, with the `point`, the objective's `value`, the count of `steps`, and whether it is `done`.

        Examples:
            >>> class Reporting(jm.TrustRegion):
            ...     def init(self, objective, point):
            ...         state = super().init(objective, point)
            ...         print(f"Starting from {state.value:.1f}")
            ...         return state
            >>> def loglik(mean, y):
            ...     return -((y - mean) ** 2) / 2
            >>> y = np.array([1.0, 2.0, 6.0])
            >>> fit = jm.mle(loglik, 0.0, y, optimizer=Reporting())  # (1 + 4 + 36) / 2
            Starting from 20.5
        """
        model = objective.quadratic(objective.concentrated(point), self.curvature)
        correction = uncorrected = None
        if self.curvature == "secant":
            correction = np.zeros((len(point),) * 2) + (0.0 if objective.correction is None else objective.correction)
            model, uncorrected = secant.corrected(model, correction), model
        radius = trial_steps.first_radius(model)
        state = TrustRegionState(model.point, model.value, 0, False, model, radius, np.inf, 0, correction, uncorrected)
        return self._arrived(state, model)

    def step(self, objective: Objective, state: TrustRegionState) -> TrustRegionState:
        """Try the best step within the region, keep it if it lowers the objective, and resize the region.

        Args:
            objective: The function to minimise, as described in `jm.Optimizer.init`.
            state: The state that `init` or the last step returned.

        Returns:
            The next state. If the step was refused, the point is the old one and the region is smaller.

        Examples:
            The objective is quadratic, so one step reaches the mean.

            >>> class Reporting(jm.TrustRegion):
            ...     def step(self, objective, state):
            ...         state = super().step(objective, state)
            ...         print(f"Step {state.steps} ends at {state.point[0]:.2f}")
            ...         return state
            >>> def loglik(mean, y):
            ...     return -((y - mean) ** 2) / 2
            >>> y = np.array([1.0, 2.0, 6.0])
            >>> fit = jm.mle(loglik, 2.5, y, optimizer=Reporting())
            Step 1 ends at 3.00
        """
        xp, here = array_module(state.point), state.model
        longest = xp.where(objective.space.logarithmic, trial_steps.LONGEST_LOG_STEP, np.inf)
        step, length, gain = trial_steps.propose(here, state.radius, longest)
        can_move = (gain > 0) & (here.point + step != here.point).any() & (length >= 1e-14 * xp.sqrt(here.magnitude))
        attempt = partial(self._attempt, objective.near(here), state, here.point + step, length, gain)
        return cond(can_move, attempt, lambda: state._replace(done=np.True_))

    def _attempt(self, objective: Objective, state: Any, trial: Any, length: Any, gain: Any) -> TrustRegionState:
        here, trial = state.model, objective.concentrated(trial)
        if state.uncorrected is None:
            is_slow = (state.steps >= _PATIENCE) & (self.curvature is None)
            ceiling = trial_steps.highest_acceptable(here, gain)
            value, there = objective.try_step(here, trial, ceiling, self.curvature, is_slow)
        else:
            value = (there := objective.quadratic(trial, "secant")).value
        ratio = trial_steps.gain_ratio(here, there, value, gain)
        state = state._replace(steps=state.steps + 1, radius=trial_steps.next_radius(state.radius, length, ratio))
        if state.uncorrected is None:
            return self._arrived(state, select(ratio > 1e-4, there, here))
        correction = secant.updated_correction(state.correction, state.uncorrected, there)
        state = state._replace(correction=correction, uncorrected=select(ratio > 1e-4, there, state.uncorrected))
        return self._arrived(state, secant.corrected(state.uncorrected, correction))

    def _arrived(self, state: TrustRegionState, model: Quadratic) -> TrustRegionState:
        """Move to a model's point. The search is done at the tolerance, or close to it once steps get no nearer."""
        is_nearer = ~model.is_saddle & (model.remaining < state.nearest)
        nearest, idle = select(is_nearer, (model.remaining, 0), (state.nearest, state.idle + ~model.is_saddle))
        is_settled = (model.remaining <= self.tolerance) | ((model.remaining <= acceptable_step()) & (idle >= 4))
        done = ~model.is_finite | (is_settled & ~model.is_saddle)
        state = state._replace(met_saddle=state.met_saddle | model.is_saddle)
        return state._replace(point=model.point, value=model.value, done=done, model=model, nearest=nearest, idle=idle)
