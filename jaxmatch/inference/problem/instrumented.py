"""Moments `instruments * (outcome(params) - regressors @ beta)`, in which `gmm` concentrates `beta` out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.inference.problem.derivatives import InnerSolutions
from jaxmatch.inference.problem.evaluation import Batches, Derivatives, Evaluation, LatestEvaluation
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel import resources
from jaxmatch.parallel.processes import whole


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InstrumentedMoments:
    """The moments `instruments * (outcome(params, data) - regressors @ beta)`, in which `jm.gmm` solves for `beta`.

    The data has the attributes `regressors` and `instruments`, and the parameters are a dict that starts with `beta`.

    Attributes:
        outcome: A function that does not read `beta`, and returns a value for each row together with its flags.
    """

    outcome: Callable[[Any, Any], tuple[Any, Any]] = field(metadata={"static": True})

    def __call__(self, params: Any, data: Any) -> Any:
        outcome, flags = self.outcome(params, data)
        return data.instruments * (outcome - data.regressors @ params["beta"])[:, None], flags


def _instrumented(outcome: Array, extra: tuple[Array, Array]) -> Array:
    return (extra[1] * outcome) @ extra[0]


@jax.jit
def _moments(outcome: Array, beta: Array, regressors: Array, instruments: Array, weights: Array) -> tuple[Array, Array]:
    """Return each row's moments, and their weighted sums of squares."""
    found = instruments * (outcome - regressors @ beta)[:, None]
    return found, weights @ found**2


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedSums(Derivatives):
    """The summed moments. Only the outcome is compiled and differentiated, and it is kept while `beta` alone moves."""

    outcome: Derivatives
    regressors: Array
    cross: np.ndarray  # (instruments, regressors)
    _latest: LatestEvaluation = field(default_factory=LatestEvaluation)

    @classmethod
    def of(cls, plain: Derivatives, outcome: Derivatives, data: Any, weights: np.ndarray) -> InstrumentedSums:
        """`plain` evaluates the moments, and `outcome` their outcome as a function of all parameters but `beta`."""
        regressors, instruments = resources.put((data.regressors, data.instruments))
        outcome = replace(outcome, reduce=_instrumented, weights=None, extra=(instruments, plain.weights))
        cross = (np.asarray(data.instruments, float).T * weights) @ np.asarray(data.regressors, float)
        return cls(
            **{own.name: getattr(plain, own.name) for own in fields(plain)},
            outcome=outcome,
            regressors=regressors,
            cross=cross,
        )

    def is_one_pass(self, order: int) -> bool:
        return self.outcome.is_one_pass(order)

    def first_inner_solutions(self) -> InnerSolutions | None:
        return self.outcome.first_inner_solutions()

    def _outcome(self, raw: np.ndarray, order: int, cotangent: Any, inner: Any) -> Evaluation:
        rest = raw[self.cross.shape[1] :]
        if order == 2:
            return self.outcome.evaluate(rest, 2, cotangent, inner=inner)
        return self._latest.at(rest, order, lambda: self.outcome.evaluate(rest, order, inner=inner))

    @np.errstate(all="ignore")
    def evaluate(
        self, raw: np.ndarray, order: int, cotangent: Any = None, *, inner: Any = None, in_inputs: bool = False
    ) -> Evaluation:
        found, count = self._outcome(raw, order, cotangent, inner), self.cross.shape[1]
        hessian = np.zeros((self.free, self.free))
        if order == 2:
            hessian[count:, count:] = found.hessian
        output, squares = _moments(next(found.batches()).output, raw[:count], self.regressors, *self.outcome.extra)
        return Evaluation(
            found.vector - self.cross @ raw[:count],
            found.failures,
            np.hstack([-self.cross, found.jacobian]),
            hessian,
            whole(squares).astype(float),
            lambda: iter([Batches(output)]),
            inner=found.inner,
        )

    def concentrated(self, raw: np.ndarray, root: np.ndarray, inner: Any) -> np.ndarray:
        sums = self._outcome(raw, int(self.is_one_pass(1)), None, inner).vector
        if not np.isfinite(sums).all():
            return raw
        beta = least_squares(root @ self.cross, (root @ sums)[:, None])[:, 0]
        return np.r_[beta, raw[len(beta) :]]
