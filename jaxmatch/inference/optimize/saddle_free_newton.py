"""A cautious trust region, for a second search of a likelihood that is not concave.

`TrustRegion` follows negative curvature as far as its region allows. That is quick, but it may leap to a plateau or to
another optimum. This method differs in three ways:

- It turns negative curvature positive (Dauphin and others 2014), so its steps resemble those of Gauss-Newton.
- A coordinate's scale never shrinks (Moré 1978), so that one which has lost its effect cannot run away.
- After a poor step it tries a short one back to the floor of the valley, which lets it follow a narrow, curved one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmatch.inference.optimize import trial_steps
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.quadratic import Quadratic, Spectrum
from jaxmatch.numerics.control_flow import array_module, cond, select

_CORRECTION = 0.03  # the length of the step back to the valley's floor, as a share of the poor step's


class SaddleFreeState(NamedTuple):
    point: Any
    value: Any
    done: Any
    model: Quadratic
    radius: Any
    scale: Any  # the largest of each coordinate so far


@dataclass(frozen=True, kw_only=True)
class SaddleFreeNewton(Optimizer):
    """Newton's method on the absolute values of the Hessian's eigenvalues, within a trust region.

    It stops when a step's gain is lost in rounding, so `TrustRegion` should follow it.
    """

    def _name(self, objective: Objective) -> str:
        return "Saddle-free Newton"

    def init(self, objective: Objective, point: Any) -> SaddleFreeState:
        model = objective.quadratic(point)
        radius = trial_steps.first_radius(model)
        return SaddleFreeState(model.point, model.value, ~model.is_finite, model, radius, model.scale)

    def step(self, objective: Objective, state: SaddleFreeState) -> SaddleFreeState:
        xp, here, objective = array_module(state.point), state.model, objective.near(state.model)
        longest = xp.where(objective.space.logarithmic, trial_steps.LONGEST_LOG_STEP, np.inf)

        def step_from(model: Quadratic, radius: Any) -> tuple[Quadratic, Any, Any]:
            """Return the model after the best step within a radius, with the step's length and predicted gain."""
            values, vectors = xp.linalg.eigh(model.matrix / xp.outer(state.scale, state.scale))
            vectors = vectors / state.scale[:, None]
            spectrum = Spectrum.of(abs(values), vectors, vectors.T @ model.gradient, 1e-16)
            weights = spectrum.within(radius)
            weights = weights / (abs(vectors @ weights) / longest).max(initial=1.0)
            return objective.quadratic(model.point + vectors @ weights), xp.linalg.norm(weights), spectrum.gain(weights)

        def corrected() -> Quadratic:
            floor = step_from(first, _CORRECTION * length)[0]
            return select(floor.is_finite & (floor.value < first.value), floor, first)

        first, length, gain = step_from(here, state.radius)
        there = cond(first.is_finite & (here.value - first.value < gain / 4), corrected, lambda: first)
        ratio = xp.where(there.is_finite, (here.value - there.value) / gain, -np.inf)
        model = select(ratio > 1e-4, there, here)
        done = ~(gain > here.noise) | (first.point == here.point).all()
        radius = trial_steps.next_radius(state.radius, length, ratio)
        return SaddleFreeState(model.point, model.value, done, model, radius, xp.maximum(state.scale, model.scale))
