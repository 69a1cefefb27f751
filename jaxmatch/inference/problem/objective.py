"""The two kinds of objective that optimisers minimise: a sum over rows, and a sum of squares."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.calls import Call
from jaxmatch.inference.problem.derivatives import Reduce, possible
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.nonsmooth import NOISE
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.factors import gram
from jaxmatch.numerics.guarded import rounding
from jaxmatch.parallel import resources
from jaxmatch.parallel.processes import whole


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """An objective as a pure function of the coordinates, for optimisers that run on the device."""

    call: Call
    inputs: Any
    extra: Any
    weights: Any  # of the rows, or the root of the weight matrix
    reduce: Reduce | None = field(metadata={"static": True})

    def __call__(self, raw: Array) -> Array:
        output, failures = self.call(jnp.concatenate([raw, self.inputs]))
        if self.reduce is None:
            value = -jnp.vdot(self.weights, possible(output))
        else:
            value = jnp.sum((self.weights @ self.reduce(output, self.extra)) ** 2) / 2
        return jnp.where(jnp.isfinite(value) & (failures == 0), value, jnp.inf)


class Objective(ABC):
    """Keeps the latest evaluation, since an optimiser asks for a point's value and then for its derivatives."""

    curvatures: tuple[str, ...]  # the first is the default

    def __init__(self, derivatives: Derivatives, space: Space, weights: np.ndarray) -> None:
        self.derivatives, self.space, self.weights = derivatives, space, weights
        self.roughness = derivatives.trace.roughness
        if self.roughness is not None:
            self.curvatures = tuple(name for name in self.curvatures if name in ("bhhh", "gauss_newton"))
        self._latest: tuple[bytes, int, Evaluation] | None = None
        self.correction: Any = np.zeros(())  # what the secant method has learnt, for a later search to start with

    def afresh(self) -> Self:
        """A copy for a search of its own, which learns nothing from the searches of other copies."""
        other = copy.copy(self)
        other.derivatives, other._latest = self.derivatives.afresh(), None
        other.roughness = other.derivatives.trace.roughness
        return other

    def curvature(self, wanted: str | None) -> str:
        if wanted is not None and wanted not in self.curvatures:
            raise InputError(f"This estimator has no {wanted!r} curvature. Choose from {self.curvatures}.")
        return wanted or self.curvatures[0]

    def evaluate(self, raw: np.ndarray, order: int) -> Evaluation:
        if self._latest is None or self._latest[0] != raw.tobytes() or self._latest[1] < order:
            cotangent = self._cotangent(raw) if order == 2 else None
            self._latest = None  # free the old scores before making new ones
            self._latest = raw.tobytes(), order, self.derivatives.evaluate(raw, order, cotangent)
        return self._latest[2]

    def second_try(self, raw: np.ndarray) -> Quadratic | None:
        """The exact model, for when the default curvature is not that and has done badly."""
        if "exact" not in self.curvatures[1:]:
            return None
        try:
            model = self.quadratic(raw, "exact")
        except (ValueError, TypeError, NotImplementedError):  # such as a while_loop, which has no reverse derivative
            return None
        return model if model.is_finite else None

    def verdict(self, raw: np.ndarray, tolerance: float) -> Quadratic:
        """The model by which to judge a point. Gauss-Newton misjudges an optimum at which a slope vanishes."""
        model = self.quadratic(raw)
        return (self.second_try(raw) or model) if model.is_finite and model.remaining > tolerance else model

    def concentrated(self, raw: np.ndarray) -> np.ndarray:
        """The point with any coordinates that have a closed form set to their best values."""
        return self.derivatives.concentrated(raw, self.weights)

    def forget(self) -> None:
        self._latest = None

    def value(self, raw: np.ndarray, curvature: str | None = None) -> float:
        """The objective, or infinity where it is undefined or an inner solve failed."""
        evaluation = self.evaluate(raw, self._order_for_value(self.curvature(curvature)))
        with np.errstate(all="ignore"):
            value = self._total(evaluation.vector)
        return value if np.isfinite(value) and not evaluation.failures else np.inf

    def elsewhere(self, raw: np.ndarray, curvature: str | None = None) -> Evaluation:
        """At another point, leaving the latest evaluation in place."""
        return self.derivatives.evaluate(raw, self._order_for_probe(self.curvature(curvature)))

    def totals(self, raw: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """What is summed over rows, at any point and inputs: the log-likelihood, or each moment."""
        return replace(self.derivatives, inputs=inputs).evaluate(raw, self._order_for_probe(self.curvatures[0])).vector

    def _order_for_probe(self, curvature: str) -> int:
        """No derivatives are wanted there. Checking the batches has compiled a pass without them."""
        return self._order_for_value(curvature) if self.derivatives.batch is None else 0

    @abstractmethod
    def noise(self, raw: np.ndarray) -> np.ndarray:
        """The sampling variation in `totals` that matters for inference."""

    def _bound_curvature(self, raw: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """What first derivatives cannot show: a log coordinate that presses on its bound bends by its own slope."""
        if not self.space.logarithmic.any():
            return np.zeros(len(raw))
        return np.abs(gradient) * (self.space.near_bound(raw) & (gradient * raw < 0))

    def _added_curvature(self, raw: np.ndarray, gradient: np.ndarray, own: np.ndarray, unit: float = 1.0) -> np.ndarray:
        """To the diagonal of a curvature that is made from first derivatives."""
        floor = 0.0 if self.roughness is None else self.roughness.floor(raw, own, self.space.logarithmic)[0]
        return self._bound_curvature(raw, gradient) + unit * floor

    def loss(self) -> Loss:
        source = self.derivatives
        inputs, weights = resources.put((source.inputs, self.weights))
        return Loss(source.whole_trace().call, inputs, source.extra, weights, source.reduce)

    def _inert(
        self, raw: np.ndarray, slopes: np.ndarray, moved: Callable[[np.ndarray], float], information: np.ndarray
    ) -> np.ndarray:
        """Coordinates whose derivatives are only rounding error, as for a constant added to every option's utility.

        Scaling would blow that error up into a signal. `slopes` and `moved` are relative to the vector's size.
        """
        if self.roughness is not None:
            return self.roughness.floor(raw, information, self.space.logarithmic)[1]
        reach = np.maximum(np.abs(raw), 1.0)
        inert, still = slopes * reach < max(1e-10, 10 * rounding()), max(1e-9, 100 * rounding())
        for i in np.flatnonzero(inert):
            shift = np.where(np.arange(len(raw)) == i, reach, 0.0)
            inert[i] = moved(raw + shift) < still and moved(raw - shift) < still
        return inert

    @abstractmethod
    def quadratic(self, raw: np.ndarray, curvature: str | None = None) -> Quadratic: ...

    @abstractmethod
    def _total(self, vector: np.ndarray) -> float: ...

    def _cotangent(self, raw: np.ndarray) -> np.ndarray | None:
        return None

    @abstractmethod
    def _order_for_value(self, curvature: str) -> int:
        """A small problem gets its value from the pass that also gives derivatives, so that it compiles only that."""


def _usable(scale: np.ndarray, raw: np.ndarray, magnitude: float) -> np.ndarray:
    return np.where(scale > 1e-150, scale, np.sqrt(magnitude or 1.0) / np.maximum(np.abs(raw), 1.0))


class RowSum(Objective):
    """Minus the weighted sum of a log-likelihood's rows."""

    curvatures = ("exact", "bhhh", "secant")
    unit = 1.0  # the change in value that counts as one squared standard error; smaller if the whole value is small
    expected: Callable[[np.ndarray], RowSum] | None = None  # for a mixture, the objective of the M step from a point

    def __init__(self, derivatives: Derivatives, space: Space) -> None:
        super().__init__(derivatives, space, derivatives.weights)

    def _total(self, vector: np.ndarray) -> float:
        return -float(vector[0])

    def noise(self, raw: np.ndarray) -> np.ndarray:
        return np.array([2 * self.unit])

    def information(self, raw: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """The outer product of a rough function's scores, without the coordinates that are too flat to move."""
        assert self.roughness is not None
        live = ~self.roughness.floor(raw, np.diag(matrix), self.space.logarithmic)[1]
        return matrix * np.outer(live, live)

    def _order_for_value(self, curvature: str) -> int:
        trace, derivatives = self.derivatives.trace, self.derivatives
        if curvature == "exact" and derivatives.is_one_pass(2):
            return 2
        return int(derivatives.is_one_pass(1) and (curvature != "exact" or trace.first_width < trace.width))

    @np.errstate(all="ignore")
    def quadratic(self, raw: np.ndarray, curvature: str | None = None) -> Quadratic:
        exact = self.curvature(curvature) == "exact"
        evaluation = self.evaluate(raw, 2 if exact else 1)
        outer = evaluation.outer if evaluation.outer.ndim == 1 else np.diag(evaluation.outer)
        size, magnitude = np.sqrt(evaluation.squares[0]), evaluation.magnitude

        def moved(other: np.ndarray) -> float:
            change = self.elsewhere(other, curvature).output - evaluation.output
            return float(np.sqrt(np.vdot(whole(self.weights), change**2)) / size)

        if exact:
            matrix = -(evaluation.hessian + evaluation.hessian.T) / 2
        elif evaluation.outer.ndim == 2:
            matrix = (evaluation.outer + evaluation.outer.T) / 2
        else:  # a Hessian was computed here before
            matrix = gram(evaluation.scores, whole(self.weights).ravel())
        untouched = (outer == 0) & (np.diag(matrix) == 0)
        live = ~self._inert(raw, np.where(untouched, np.inf, np.sqrt(outer) / size), moved, outer)
        gradient = -evaluation.jacobian[0] * live
        if self.roughness is not None:
            matrix *= np.outer(live, live)
        np.fill_diagonal(matrix, np.diag(matrix) * live + (0 if exact else self._added_curvature(raw, gradient, outer)))
        scale = _usable(np.sqrt(np.maximum(np.abs(np.diag(matrix)), outer * live)), raw, magnitude)
        value, unit = np.inf if evaluation.failures else self._total(evaluation.vector), self.unit
        noise = None if self.roughness is None else NOISE
        return Quadratic(
            raw, value, magnitude, gradient, scale, lambda d: np.sqrt(abs(gradient @ d) / unit), matrix, noise=noise
        )


def _loses_rank(slopes: np.ndarray) -> bool:
    lengths = np.linalg.norm(slopes, axis=0)
    if not (lengths.size and np.isfinite(lengths).all()):
        return False
    return not lengths.all() or np.linalg.svd(slopes / lengths, compute_uv=False)[-1] < max(1e-9, 10 * rounding())


class SumOfSquares(Objective):
    """Half the squared length of `weights @ vector`, where the vector holds summed moments."""

    curvatures = ("gauss_newton", "exact")

    def __init__(
        self, derivatives: Derivatives, space: Space, root: np.ndarray, spread: Callable[[Evaluation], np.ndarray]
    ) -> None:
        super().__init__(derivatives, space, root)
        self._spread = spread  # the standard deviation of each entry of the vector

    def _total(self, vector: np.ndarray) -> float:
        return float(np.sum((self.weights @ vector) ** 2)) / 2

    def noise(self, raw: np.ndarray) -> np.ndarray:
        return self.slopes(raw)[1]

    def _cotangent(self, raw: np.ndarray) -> np.ndarray:
        return self.weights.T @ (self.weights @ self.evaluate(raw, 1).vector)

    def _order_for_value(self, curvature: str) -> int:
        return int(self.derivatives.is_one_pass(1))

    def _typical_error(self, raw: np.ndarray) -> float:
        """Of a weighted moment. It is one under efficient weights."""
        evaluation = self.evaluate(raw, 1)
        if len(products := evaluation.products) != self.weights.shape[1]:
            return 1.0
        shrinkage = np.sum(self._spread(evaluation) ** 2) / np.trace(products)  # from the rows' weights
        return float(np.sqrt(shrinkage * np.vdot(self.weights @ products, self.weights) / len(self.weights)))

    @np.errstate(all="ignore")
    def slopes(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vector's Jacobian with inert columns zeroed, the standard deviation of each entry, and those columns."""
        evaluation = self.evaluate(raw, 1)
        spread = self._spread(evaluation)
        spread = np.where(spread > 0, spread, np.abs(evaluation.jacobian) @ np.abs(raw) * 1e-16 + 1e-150)
        size = spread * np.sqrt(self.derivatives.trace.shape[0])

        def moved(other: np.ndarray) -> float:
            return float(np.max(np.abs(self.elsewhere(other).vector - evaluation.vector) / size))

        information = np.sum((evaluation.jacobian / spread[:, None]) ** 2, axis=0)
        inert = self._inert(raw, np.max(np.abs(evaluation.jacobian) / size[:, None], axis=0), moved, information)
        return evaluation.jacobian * ~inert, spread, inert

    @np.errstate(all="ignore")
    def quadratic(self, raw: np.ndarray, curvature: str | None = None) -> Quadratic:
        slopes, spread, inert = self.slopes(raw)
        # Gauss-Newton cannot see its way off a point where a direction has no slope, so the Hessian is used there.
        exact = self.curvature(curvature) == "exact"
        exact = exact or (self.roughness is None and _loses_rank((slopes / spread[:, None])[:, ~inert]))
        evaluation = self.evaluate(raw, 2 if exact else 1)
        root, residual = self.weights @ slopes, self.weights @ evaluation.vector
        value = np.inf if evaluation.failures else self._total(evaluation.vector)
        length = np.linalg.norm(residual)
        magnitude = float(length * (length + np.linalg.norm(np.abs(self.weights) @ spread)))
        unit = 1.0 if self.roughness is None else self._typical_error(raw)
        bends = (
            np.zeros(len(raw))
            if exact
            else self._added_curvature(raw, root.T @ residual, np.sum(root**2, axis=0) / unit**2, unit**2)
        )
        root = np.vstack([root, np.diag(np.sqrt(bends))[bends > 0]])
        residual = np.pad(residual, (0, len(root) - len(residual)))
        diagonal, matrix = np.sum(root**2, axis=0), None
        if exact:
            second = (evaluation.hessian + evaluation.hessian.T) / 2
            matrix = root.T @ root + second - np.diag(np.diag(second) * inert)
            diagonal = np.maximum(diagonal, np.abs(np.diag(matrix)))
        scale = _usable(np.sqrt(diagonal), raw, magnitude)

        def measure(step: np.ndarray) -> float:
            if self.roughness is not None:  # by the gain, which is what jumps blur
                return float(np.linalg.norm(root @ step) / unit)
            return float(np.linalg.norm(slopes @ step / spread))

        noise = None if self.roughness is None else NOISE * unit**2
        return Quadratic(raw, value, magnitude, root.T @ residual, scale, measure, matrix, root, residual, noise)
