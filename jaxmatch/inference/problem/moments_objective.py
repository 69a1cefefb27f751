"""The criterion of the generalised method of moments, as an objective to minimise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.objective import Objective, rounding_noise, usable_scale
from jaxmatch.inference.problem.quadratic import Quadratic, Residuals
from jaxmatch.numerics.control_flow import array_module, cond
from jaxmatch.numerics.guarded import rounding


def moment_errors(evaluation: Evaluation) -> Any:
    """Return the standard deviation of each summed moment, if its mean is zero."""
    return array_module(evaluation.squares).sqrt(evaluation.squares)


def unit_free_root(errors: Any, total_weight: Any) -> Any:
    """Return the root of the diagonal weight matrix under which the moments' units do not matter."""
    xp = array_module(errors)
    return xp.diag(1 / xp.where(errors > 0, errors, xp.sqrt(total_weight)))


def _loses_rank(slopes: Any, inert: Any) -> Any:
    """Return whether the columns that are not inert are linearly dependent."""
    xp = array_module(slopes)
    lengths = xp.linalg.norm(slopes, axis=0)
    columns = xp.vstack([slopes / xp.where(lengths > 0, lengths, 1.0)[None], xp.diag(1.0 * inert)])
    return cond(
        xp.isfinite(lengths).all(),
        lambda: xp.linalg.svd(columns, compute_uv=False)[-1] < max(1e-9, 10 * rounding()),
        lambda: np.False_,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentsObjective(Objective):
    """Half the squared length of `weights @ vector`, where the vector holds the moments summed over rows."""

    errors: Callable[[Evaluation], Any]  # gives the standard deviation of each entry of the vector

    _curvatures = ("gauss_newton", "exact", "secant")

    @classmethod
    def of(
        cls, derivatives: Derivatives, space: Space, root: Any, errors: Callable[[Evaluation], Any] = moment_errors
    ) -> MomentsObjective:
        memory = cls._first_memory(derivatives)
        return cls(derivatives=derivatives, space=space, weights=root, memory=memory, errors=errors)

    def total(self, vector: Any) -> Any:
        return ((self.weights @ vector) ** 2).sum() / 2

    def sampling_error(self, raw: Any) -> Any:
        return self.slopes(raw, self.evaluate(raw, 1))[1]

    def _order_for_value(self, curvature: str) -> int:
        return int(self.derivatives.is_one_pass(1))

    def _typical_error(self, evaluation: Evaluation) -> Any:
        """Return the standard deviation of a typical weighted moment. It is one under efficient weights."""
        if len(products := evaluation.products) != self.weights.shape[1]:
            return 1.0
        shrinkage = (self.errors(evaluation) ** 2).sum() / products.trace()  # from the rows' weights
        return (shrinkage * ((self.weights @ products) * self.weights).sum() / self.weights.any(axis=1).sum()) ** 0.5

    @np.errstate(all="ignore")
    def slopes(self, raw: Any, evaluation: Evaluation) -> tuple[Any, Any, Any]:
        """Return the vector's Jacobian with inert columns zeroed, each entry's standard error, and those columns."""
        xp, errors, jacobian = array_module(raw), self.errors(evaluation), evaluation.jacobian
        errors = xp.where(errors > 0, errors, abs(jacobian) @ abs(raw) * 1e-16 + 1e-150)
        size = errors * np.sqrt(self.derivatives.trace.shape[0])

        def moved(other: Any) -> Any:
            return (abs(self.probe(other).vector - evaluation.vector) / size).max()

        information = ((jacobian / errors[:, None]) ** 2).sum(axis=0)
        inert = self._inert(raw, (abs(jacobian) / size[:, None]).max(axis=0), moved, information)
        return jacobian * ~inert[None], errors, inert

    def _second_order(self, raw: Any, evaluation: Evaluation, is_required: bool) -> Any:
        """Return the part of the Hessian that Gauss-Newton leaves out, or NaN if the function has no Hessian."""
        cotangent = self.weights.T @ (self.weights @ evaluation.vector)
        try:
            hessian = self.derivatives.evaluate(raw, 2, cotangent, inner=evaluation.inner).hessian
        except (ValueError, TypeError, NotImplementedError):  # such as a while_loop, which has no reverse derivative
            if is_required:
                raise
            return np.full((len(raw),) * 2, np.nan)
        return (hessian + hessian.T) / 2

    @np.errstate(all="ignore")
    def quadratic(self, point: Any, curvature: str | None = None, *, prefer_exact: Any = False) -> Quadratic:
        xp, is_required = array_module(point), self.curvature(curvature) == "exact"
        raw = xp.asarray(point, dtype=float)
        evaluation = self.evaluate(raw, 1)
        slopes, errors, inert = self.slopes(raw, evaluation)
        if self.held is not None:
            slopes, inert = slopes * ~self.held[None], inert | self.held
        jacobian, values = self.weights @ slopes, self.weights @ evaluation.vector
        gradient, length = jacobian.T @ values, xp.linalg.norm(values)
        magnitude = length * (length + xp.linalg.norm(abs(self.weights) @ errors))

        second, is_exact = xp.zeros((len(raw),) * 2), np.False_
        if not self.has_jumps:
            # Gauss-Newton cannot see its way off a point where a direction has no slope, so the Hessian is used there.
            is_wanted = _loses_rank(slopes / errors[:, None], inert) | prefer_exact | is_required
            second = cond(is_wanted, lambda: self._second_order(raw, evaluation, is_required), lambda: second)
            is_exact = is_wanted & (xp.isfinite(second).all() | is_required)
            second = xp.where(is_exact, second - xp.diag(second.diagonal() * inert), 0.0)

        unit = self._typical_error(evaluation) if self.has_jumps else 1.0
        own = (jacobian**2).sum(axis=0) / unit**2
        memory = self._memory_after(evaluation, ((evaluation.jacobian / errors[:, None]) ** 2).sum(axis=0), own)
        added = xp.where(is_exact, 0.0, self._added_curvature(raw, gradient, own, memory.largest_curvature, unit**2))
        jacobian, values = xp.vstack([jacobian, xp.diag(xp.sqrt(added))]), xp.concatenate([values, xp.zeros(len(raw))])
        matrix = jacobian.T @ jacobian + second
        scale = usable_scale(xp.sqrt(xp.maximum((jacobian**2).sum(axis=0), abs(matrix.diagonal()))), raw, magnitude)
        metric = (
            jacobian / unit if self.has_jumps else slopes / errors[:, None]
        )  # jumps blur the gain, so it is measured
        noise = nonsmooth.NOISE * unit**2 if self.has_jumps else rounding_noise(magnitude)
        residuals, value = Residuals(values, jacobian, metric, ~is_exact), self.value_of(evaluation)
        return Quadratic(raw, value, gradient, matrix, scale, magnitude, noise, unit**2, residuals, memory).solved()
