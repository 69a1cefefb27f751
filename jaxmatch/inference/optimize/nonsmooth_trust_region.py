"""The trust region for a function with many small jumps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.inference.optimize import trial_steps
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import array_module, cond, select

_REMEMBERED = 64  # points


class NonsmoothState(NamedTuple):
    point: Any
    value: Any
    steps: Any
    done: Any
    model: Quadratic
    radius: Any
    boldness: Any  # the share of the longest safe step that each coordinate may take
    visited: Any  # a row for each recent point, oldest first: its value, its remaining step, and its coordinates


@dataclass(frozen=True, kw_only=True)
class NonsmoothTrustRegion(Optimizer):
    """The trust region that `TrustRegion` hands over to when a function has many small jumps.

    The search ends when the gradient is near zero, or once its steps gain nothing.
    """

    def _converged_within(self, objective: Objective, is_exhausted: Any) -> Any:
        xp = array_module(is_exhausted)
        return xp.maximum(self.tolerance, xp.where(is_exhausted, nonsmooth.NEAR, nonsmooth.BLURRED))

    def init(self, objective: Objective, point: Any) -> NonsmoothState:
        model = objective.quadratic(objective.concentrated(point))
        visited = np.full((_REMEMBERED, 2 + len(point)), np.inf)
        state = NonsmoothState(model.point, model.value, 0, False, model, trial_steps.first_radius(model), 1.0, visited)
        return self._arrived(state, model)

    def step(self, objective: Objective, state: NonsmoothState) -> NonsmoothState:
        xp, here, objective = array_module(state.point), state.model, objective.near(state.model)
        longest = nonsmooth.longest_steps(here.point, here.memory.largest_curvature, objective.space.logarithmic)
        step, _, gain = trial_steps.propose(here, state.radius, state.boldness * longest)

        def attempt() -> NonsmoothState:
            value, there = objective.try_step(here, here.point + step, trial_steps.highest_acceptable(here, gain), None)
            ratio, length = trial_steps.gain_ratio(here, there, value, gain), xp.linalg.norm(step * here.scale)
            wider = xp.maximum(state.radius, 3 * length), xp.minimum(1.0, 2 * state.boldness)
            kept = select(ratio > 0.75, wider, (state.radius, state.boldness))
            radius, boldness = select(ratio < 0.25, (length / 3, state.boldness / 2), kept)
            moved = state._replace(steps=state.steps + 1, radius=radius, boldness=boldness)
            return self._arrived(moved, select(ratio > 1e-4, there, here))

        return cond(gain > 0, attempt, lambda: state._replace(done=np.True_))

    def _arrived(self, state: NonsmoothState, model: Quadratic) -> NonsmoothState:
        """Move to a model's point. A search that has stalled ends at the best of the points that it has visited."""
        xp = array_module(model.value)
        visited = xp.vstack([state.visited[1:], xp.hstack([model.value, model.remaining, model.point])])
        values, remaining = visited[:, 0], visited[:, 1]
        is_close = ~(model.remaining > max(self.tolerance, nonsmooth.CLOSE))
        gets_no_nearer = (remaining[-4:].argmin() == 0) & (remaining[-4] <= nonsmooth.NEAR)
        is_about_lowest = values < values.min() + 0.4 * model.noise
        gains_nothing = is_about_lowest[: -nonsmooth.PATIENCE].any()
        best = xp.where(gets_no_nearer, -4, xp.where(is_about_lowest, remaining, np.inf).argmin())
        is_stalled = ~is_close & (gets_no_nearer | gains_nothing)
        point = xp.where(is_stalled, visited[best, 2:], model.point)
        return state._replace(point=point, value=model.value, done=is_close | is_stalled, model=model, visited=visited)
