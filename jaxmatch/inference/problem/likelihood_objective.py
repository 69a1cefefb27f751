"""Minus a log-likelihood, as an objective to minimise."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.calls import Call, run_compiled
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.objective import Objective, rounding_noise, usable_scale
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.numerics.control_flow import array_module
from jaxmatch.numerics.factors import gram
from jaxmatch.parallel.processes import whole


def _posterior(call: Call, x: Array, weights: Array) -> Array:
    return jax.nn.softmax(call(x)[0], axis=1) * weights[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodObjective(Objective):
    """Minus the weighted sum of a log-likelihood's rows."""

    unit: Any = 1.0  # the change in value that counts as one squared standard error
    components: Trace | None = None  # for a mixture, the function with a column for each type

    _curvatures = ("exact", "bhhh", "secant")

    @classmethod
    def of(cls, derivatives: Derivatives, space: Space, components: Trace | None = None) -> LikelihoodObjective:
        memory = cls._first_memory(derivatives)
        return cls(
            derivatives=derivatives, space=space, weights=derivatives.weights, memory=memory, components=components
        )

    def scaled_to(self, at_start: Evaluation) -> LikelihoodObjective:
        """Shrink the unit of convergence if the whole log-likelihood is smaller than one."""
        size = at_start.magnitude
        return replace(self, unit=array_module(size).where((size > 0) & (size < 1), size, 1.0)[()])

    def expected(self, raw: Any) -> LikelihoodObjective:
        """Return the objective of EM's M step: the types' log-likelihoods, weighted by their posterior at a point."""
        assert self.components is not None
        by_type = replace(self.derivatives, trace=self.components)
        x = array_module(raw).concatenate([raw, by_type.inputs])
        weights = run_compiled(by_type.whole_trace().call, _posterior, (), x, by_type.weights)
        return LikelihoodObjective.of(replace(by_type, weights=weights), self.space)

    def total(self, vector: Any) -> Any:
        return -vector[0]

    def sampling_error(self, raw: Any) -> Any:
        return np.array([2 * self.unit])

    def outer_product(self, raw: Any, scores: Any) -> Any:
        """Return the information of a function with small jumps, without the coordinates that are too flat to move."""
        matrix = gram(scores, whole(self.weights))
        live = ~nonsmooth.is_too_flat(raw, matrix.diagonal(), self.memory.largest_curvature, self.space.logarithmic)
        return matrix * live[:, None] * live[None]

    def _order_for_value(self, curvature: str) -> int:
        trace, derivatives = self.derivatives.trace, self.derivatives
        if trace.traits.cheap_value:
            return 0
        if derivatives.has_differenced_hessian:
            return 1
        if curvature == "exact" and derivatives.is_one_pass(2):
            return 2
        return int(derivatives.is_one_pass(1) and (curvature != "exact" or trace.first_width < trace.width))

    @np.errstate(all="ignore")
    def quadratic(self, point: Any, curvature: str | None = None, *, prefer_exact: Any = False) -> Quadratic:
        xp, exact = array_module(point), self.curvature(curvature) == "exact"
        raw = xp.asarray(point, dtype=float)
        evaluation = self.evaluate(raw, 2 if exact else 1)
        outer = evaluation.outer if evaluation.outer.ndim == 1 else evaluation.outer.diagonal()
        size, magnitude = xp.sqrt(evaluation.squares[0]), evaluation.magnitude

        def moved(other: Any) -> Any:
            change = self.probe(other, curvature).output - evaluation.output
            return xp.sqrt(xp.vdot(whole(self.weights), change**2)) / size

        if exact:
            matrix = -(evaluation.hessian + evaluation.hessian.T) / 2
        elif evaluation.outer.ndim == 2:
            matrix = (evaluation.outer + evaluation.outer.T) / 2
        else:  # a Hessian was computed here before
            matrix = gram(evaluation.scores, whole(self.weights).ravel())
        is_untouched = (outer == 0) & (matrix.diagonal() == 0)
        live = ~self._inert(raw, xp.where(is_untouched, np.inf, xp.sqrt(outer) / size), moved, outer)
        gradient, memory = -evaluation.jacobian[0] * live, self._memory_after(evaluation, outer)
        diagonal = matrix.diagonal() * live
        if not exact:
            diagonal += self._added_curvature(raw, gradient, outer, memory.largest_curvature)
        if self.has_jumps:
            matrix = matrix * xp.outer(live, live)
        scale = usable_scale(xp.sqrt(xp.maximum(abs(diagonal), outer * live)), raw, magnitude)
        if self.held is not None:
            gradient, matrix = gradient * ~self.held, matrix * xp.outer(~self.held, ~self.held)
            diagonal = xp.where(self.held, scale**2, diagonal)
        matrix = xp.where(xp.eye(len(raw), dtype=bool), xp.diag(diagonal), matrix)
        noise = nonsmooth.NOISE if self.has_jumps else rounding_noise(magnitude)
        value = self.value_of(evaluation)
        return Quadratic(raw, value, gradient, matrix, scale, magnitude, noise, self.unit, None, memory).solved()
