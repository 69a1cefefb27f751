"""Moments `instruments * residuals(params)`, in which `gmm` solves for the coefficients that enter linearly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.inference.parameters.changes import held_at_zero
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.derivatives import InnerSolutions
from jaxmatch.inference.problem.evaluation import Batches, Derivatives, Evaluation, LatestEvaluation
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel import resources
from jaxmatch.parallel.processes import whole


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InstrumentedMoments:
    """Moments that are instruments times residuals, in which `jm.gmm` solves for the linear coefficients directly.

    At every step of the search, the coefficients that enter the residuals linearly are set to their best values given
    the other parameters, as is usual in demand estimation. Pass this object to `jm.gmm` in place of a function. The
    data must have the matrices `regressors` and `instruments` as attributes.

    Attributes:
        residuals: A JAX function of the parameters and the data. It returns the residuals, with shape (rows,
            equations), and the convergence flags of any inner solvers, which may be an empty list.
        instruments: For each column of `data.instruments`, the equation whose residual it multiplies, counted from 0.
        coefficients: For each parameter to solve for, a tuple of its label, its equation and its column of
            `data.regressors`. Such a parameter may have no constraint. It must enter only by the residual subtracting
            the parameter times that column.

    Examples:
        With one instrument z, the slope is `sum(z * y) / sum(z * x)`, which is 18 / 9.

        >>> from collections import namedtuple
        >>> Data = namedtuple("Data", "y regressors instruments")
        >>> data = Data(np.array([3.0, 3.0, 6.0]), np.array([[1.0], [2.0], [3.0]]), np.array([[1.0], [1.0], [2.0]]))
        >>> def residuals(params, data):
        ...     return data.y[:, None] - params["slope"] * data.regressors, []
        >>> moments = jm.inference.InstrumentedMoments(residuals, instruments=(0,), coefficients=(("slope", 0, 0),))
        >>> round(float(jm.gmm(moments, {"slope": 0.0}, data).params["slope"]), 3)
        2.0
    """

    residuals: Callable[[Any, Any], tuple[Any, Any]] = field(metadata={"static": True})
    instruments: tuple[int, ...] = field(metadata={"static": True})
    coefficients: tuple[tuple[str, int, int], ...] = field(default=(), metadata={"static": True})

    def __call__(self, params: Any, data: Any) -> Any:
        residuals, flags = self.residuals(params, data)
        return data.instruments * residuals[:, np.array(self.instruments, dtype=int)], flags

    def _free_in(self, space: Space) -> np.ndarray:
        """Return three rows: the position among the labels, the equation and the column of each that is not held."""
        places = {label: at for at, label in enumerate(space.labels)}
        found = sorted((places[label], *rest) for label, *rest in self.coefficients if not space.fixed[places[label]])
        return np.array(found, dtype=int).reshape(-1, 3).T


def _instrumented(residuals: Array, extra: tuple[Array, Array, Array]) -> Array:
    instruments, weights, equations = extra
    return ((weights[None] * residuals.T) @ instruments * equations).sum(axis=0)


@jax.jit
def _moments(residuals: Array, coefficients: Array, regressors: Array, extra: tuple[Array, ...]) -> tuple[Array, Array]:
    """Return each row's moments, and their weighted sums of squares."""
    instruments, weights, equations = extra
    found = instruments * ((residuals - regressors @ coefficients) @ equations)
    return found, weights @ found**2


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedSums(Derivatives):
    """The summed moments. The residuals are compiled, and kept, as a function of the other parameters alone."""

    residuals: Derivatives
    regressors: Array
    is_solved: np.ndarray  # for each free coordinate
    equations: np.ndarray  # (solved, equations) indicators
    cross: np.ndarray  # (instruments, solved)
    _latest: LatestEvaluation = field(default_factory=LatestEvaluation)

    @classmethod
    def of(cls, plain: Derivatives, problem: Any) -> InstrumentedSums:
        """Return the evaluator for a prepared problem, given `plain`, the ordinary evaluator of its moments."""
        moments, data, space = problem.function, problem.data, problem.space
        places, equations, columns = moments._free_in(space)
        rest = replace(problem, space=held_at_zero(space, places)).with_function(moments.residuals).derivatives()
        identity, regressors = np.eye(rest.trace.shape[1]), np.asarray(data.regressors, float)[:, columns]
        of_instruments = identity[list(moments.instruments)]
        extra = resources.put((data.instruments, plain.weights, of_instruments.T))
        cross = (np.asarray(data.instruments, float).T * problem.multipliers) @ regressors
        return cls(
            **{own.name: getattr(plain, own.name) for own in fields(plain)},
            residuals=replace(rest, reduce=_instrumented, weights=None, extra=extra),
            regressors=resources.put(regressors),
            is_solved=space.natural(space.start)[1][places].any(axis=0),
            equations=identity[equations],
            cross=cross * of_instruments[:, equations],
        )

    def is_one_pass(self, order: int) -> bool:
        return self.residuals.is_one_pass(order)

    def first_inner_solutions(self) -> InnerSolutions | None:
        return self.residuals.first_inner_solutions()

    def _without_solved(self, raw: np.ndarray, order: int, cotangent: Any, inner: Any) -> Evaluation:
        rest = raw[~self.is_solved]
        if order == 2:
            return self.residuals.evaluate(rest, 2, cotangent, inner=inner)
        return self._latest.at(rest, order, lambda: self.residuals.evaluate(rest, order, inner=inner))

    @np.errstate(all="ignore")
    def evaluate(
        self, raw: np.ndarray, order: int, cotangent: Any = None, *, inner: Any = None, in_inputs: bool = False
    ) -> Evaluation:
        found, solved = self._without_solved(raw, order, cotangent, inner), self.is_solved
        jacobian, hessian = np.zeros((len(self.cross), self.free)), np.zeros((self.free, self.free))
        jacobian[:, solved] = -self.cross
        if found.jacobian.size:
            jacobian[:, ~solved] = found.jacobian
        if order == 2:
            hessian[np.ix_(~solved, ~solved)] = found.hessian
        coefficients = raw[solved, None] * self.equations
        output, squares = _moments(next(found.batches()).output, coefficients, self.regressors, self.residuals.extra)
        return Evaluation(
            found.vector - self.cross @ raw[solved],
            found.failures,
            jacobian,
            hessian,
            whole(squares).astype(float),
            lambda: iter([Batches(output)]),
            inner=found.inner,
        )

    def concentrated(self, raw: np.ndarray, root: np.ndarray, inner: Any) -> np.ndarray:
        sums, best = self._without_solved(raw, int(self.is_one_pass(1)), None, inner).vector, np.array(raw)
        if np.isfinite(sums).all() and self.is_solved.any():
            best[self.is_solved] = least_squares(root @ self.cross, (root @ sums)[:, None])[:, 0]
        return best
