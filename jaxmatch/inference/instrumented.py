"""Moments `instruments * (outcome(params) - regressors @ beta)`, in which `gmm` concentrates `beta` out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmatch.inference.derivatives import Derivatives, Evaluation
from jaxmatch.inference.linear import least_squares
from jaxmatch.inference.problems import Problem
from jaxmatch.inference.space import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Instrumented:
    """The moments. The data has `regressors` and `instruments`, and the parameters are a dict that starts with `beta`.

    `outcome(params, data)` does not read `beta`, and returns a value per row with its flags.
    """

    outcome: Callable[[Any, Any], tuple[Any, Any]] = field(metadata={"static": True})

    def __call__(self, params: Any, data: Any) -> Any:
        outcome, flags = self.outcome(params, data)
        return data.instruments * (outcome - data.regressors @ params["beta"])[:, None], flags


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedSums(Derivatives):
    """The summed moments. Only the outcome is compiled and differentiated, and it is kept while `beta` alone moves."""

    outcome: Derivatives
    regressors: np.ndarray
    instruments: np.ndarray
    _latest: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, plain: Derivatives) -> InstrumentedSums:
        whole, data = problem.space, problem.data
        layout = replace(whole.layout, keys=whole.layout.keys[1:], children=whole.layout.children[1:])
        rest = Space(layout, whole.leaves[1:], whole.labels[data.regressors.shape[1] :])
        outcome = replace(problem, space=rest).with_function(problem.function.outcome).derivatives()  # type: ignore[attr-defined]
        regressors, instruments = np.asarray(data.regressors), np.asarray(data.instruments)
        return cls(**vars(plain), outcome=outcome, regressors=regressors, instruments=instruments)

    def is_one_pass(self, order: int) -> bool:
        return self.outcome.is_one_pass(order)

    @cached_property
    def _adder(self) -> np.ndarray:
        return self.instruments.T * np.asarray(self.extra)

    @cached_property
    def _cross(self) -> np.ndarray:
        return self._adder @ self.regressors

    def _outcome(self, raw: np.ndarray, order: int, cotangent: Any = None) -> Evaluation:
        rest, latest = raw[self.regressors.shape[1] :], self._latest
        if order == 2:
            return self.outcome.evaluate(rest, 2, cotangent @ self._adder)
        if latest.get("point") != rest.tobytes() or latest["order"] < order:
            latest.update(point=rest.tobytes(), order=order, found=self.outcome.evaluate(rest, order))
        return latest["found"]

    @np.errstate(all="ignore")
    def evaluate(self, raw: np.ndarray, order: int, cotangent: Any = None, *, in_inputs: bool = False) -> Evaluation:
        found, count = self._outcome(raw, order, cotangent), self.regressors.shape[1]
        residuals = found.vector - self.regressors @ raw[:count]
        jacobian = np.hstack([-self._cross, self._adder @ found.jacobian])
        hessian = np.zeros((self.free, self.free))
        if order == 2:
            hessian[count:, count:] = found.hessian
        output = self.instruments * residuals[:, None]
        return Evaluation(self._adder @ residuals, output, found.failures, jacobian, hessian)

    def concentrated(self, raw: np.ndarray, root: np.ndarray) -> np.ndarray:
        sums = self._adder @ self._outcome(raw, int(self.is_one_pass(1))).vector
        if not np.isfinite(sums).all():
            return raw
        beta = least_squares(root @ self._cross, (root @ sums)[:, None])[:, 0]
        return np.r_[beta, raw[len(beta) :]]
