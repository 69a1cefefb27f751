"""What an optimiser minimises: a function of unconstrained coordinates, with a quadratic model at any point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import is_
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem import nonsmooth
from jaxmatch.inference.problem.calls import Call, run_compiled
from jaxmatch.inference.problem.derivatives import InnerSolutions, Reduce, possible
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation, LatestEvaluation
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.numerics.control_flow import array_module, cond, is_traced, while_loop
from jaxmatch.numerics.guarded import rounding
from jaxmatch.parallel import resources


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Loss:
    """An objective's value as a pytree, so that compiled code takes the data as arguments."""

    inputs: Any
    extra: Any
    weights: Any  # of the rows, or the root of the weight matrix
    reduce: Reduce | None = field(metadata={"static": True})

    def __call__(self, call: Call, raw: Array) -> Array:
        output, failures = call(jnp.concatenate([raw, self.inputs]))
        if self.reduce is None:
            value = -jnp.vdot(self.weights, possible(output))
        else:
            value = jnp.sum((self.weights @ self.reduce(output, self.extra)) ** 2) / 2
        return jnp.where(jnp.isfinite(value) & (failures == 0), value, jnp.inf)


def _loss_at(call: Call, raw: Array, loss: Loss) -> Array:
    return loss(call, raw)


class CarriedState(NamedTuple):
    """What one evaluation leaves for the next. An optimiser carries it in its state, inside a `Quadratic`."""

    inner: InnerSolutions | None
    largest_curvature: Any  # of each coordinate so far, if the function has small jumps


@dataclass(frozen=True, eq=False, kw_only=True)
class Objective(ABC):
    """Minus a log-likelihood, or half a GMM criterion.

    An optimiser needs two methods. `objective(point)` is the value, which `jax.grad` can differentiate.
    `objective.quadratic(point)` adds the gradient, a curvature and Newton's step. Both work under `jit`.
    """

    derivatives: Derivatives
    space: Space
    weights: Any  # of the rows of a likelihood, or the root of the weight matrix of moments
    memory: CarriedState
    correction: Any = None  # what the secant method has learnt, for a later search to start with
    held: Any = None  # a mask of the coordinates that a profile holds still
    _latest: LatestEvaluation = field(default_factory=LatestEvaluation)

    _curvatures: ClassVar[tuple[str, ...]]  # the first is the default

    @staticmethod
    def _first_memory(derivatives: Derivatives) -> CarriedState:
        has_jumps = derivatives.trace.traits.smoothness == "small_jumps"
        return CarriedState(derivatives.first_inner_solutions(), np.zeros(derivatives.free) if has_jumps else None)

    @property
    def has_jumps(self) -> bool:
        return self.memory.largest_curvature is not None

    @property
    def curvatures(self) -> tuple[str, ...]:
        return tuple(name for name in self._curvatures if not self.has_jumps or name in ("bhhh", "gauss_newton"))

    def curvature(self, wanted: str | None) -> str:
        if wanted is not None and wanted not in self.curvatures:
            raise InputError(f"This estimator has no {wanted!r} curvature. Choose from {self.curvatures}.")
        return wanted or self.curvatures[0]

    def near(self, model: Quadratic) -> Self:
        """Return the same objective, with any inner solvers starting from their solutions at `model.point`."""
        return self if all(map(is_, model.memory, self.memory)) else replace(self, memory=model.memory)

    def __call__(self, point: Any) -> Array:
        """Return the value, or infinity where it is undefined or an inner solver failed."""
        call, loss = self.loss()
        return run_compiled(call, _loss_at, (), point, loss)

    @abstractmethod
    def quadratic(self, point: Any, curvature: str | None = None, *, prefer_exact: Any = False) -> Quadratic:
        """Return the quadratic model at a point.

        Args:
            point: The unconstrained coordinates.
            curvature: One of those of `jm.TrustRegion`.
            prefer_exact: Whether to use the Hessian in place of a default of Gauss-Newton, if the function has one.
        """

    def loss(self) -> tuple[Call, Loss]:
        source = self.derivatives
        inputs, weights = resources.put((source.inputs, self.weights))
        return source.whole_trace().call, Loss(inputs, source.extra, weights, source.reduce)

    def evaluate(self, raw: Any, order: int) -> Evaluation:
        """Return the sums over rows with `order` derivatives, which are kept until another point is asked for."""
        return self._latest.at(raw, order, lambda: self.derivatives.evaluate(raw, order, inner=self.memory.inner))

    def forget(self) -> None:
        self._latest.forget()

    def probe(self, raw: Any, curvature: str | None = None, inputs: Any = None) -> Evaluation:
        """Return the sums at another point or other inputs, by a program that is compiled already. Nothing is kept."""
        is_free = is_traced(raw) or self.derivatives.batch is not None  # checking the batches has compiled order 0
        order = 0 if is_free else self._order_for_value(self.curvature(curvature))
        derivatives = self.derivatives if inputs is None else replace(self.derivatives, inputs=inputs)
        return derivatives.evaluate(raw, order, inner=self.memory.inner)

    def value(self, raw: Any, curvature: str | None = None) -> Any:
        """Return the value, from the program that a search with this curvature uses."""
        return self.value_of(self.evaluate(raw, self._order_for_value(self.curvature(curvature))))

    @np.errstate(all="ignore")
    def value_of(self, evaluation: Evaluation) -> Any:
        value = self.total(evaluation.vector)
        xp = array_module(value)
        return xp.where(xp.isfinite(value) & (evaluation.failures == 0), value, np.inf)[()]

    def try_step(
        self, here: Quadratic, trial: Any, ceiling: Any, curvature: str | None, prefer_exact: Any = False
    ) -> tuple[Any, Quadratic]:
        """Return the value at a trial point, and the model there. Above `ceiling`, the model may be `here` instead."""
        there = partial(self.quadratic, trial, curvature, prefer_exact=prefer_exact)
        if is_traced(trial) and self._order_for_value(self.curvature(curvature)):  # the value would cost as much
            return (model := there()).value, model
        value = self.value(trial, curvature)
        return value, cond(value <= ceiling, there, lambda: here)

    def model_for_convergence(self, raw: Any, tolerance: Any, known: Quadratic | None = None) -> Quadratic:
        """Return the model by which to judge a point. Gauss-Newton misjudges an optimum at which a slope vanishes."""
        model = self.quadratic(raw) if known is None else known
        if "exact" not in self.curvatures[1:]:
            return model
        return cond(model.remaining > tolerance, lambda: self.quadratic(raw, prefer_exact=True), lambda: model)

    def concentrated(self, raw: Any) -> Any:
        """Return the point with any coordinates that have a closed form set to their best values."""
        return self.derivatives.concentrated(raw, self.weights, self.memory.inner)

    @abstractmethod
    def total(self, vector: Any) -> Any:
        """Return the value, given the sums over rows."""

    @abstractmethod
    def sampling_error(self, raw: Any) -> Any:
        """Return the variation in each sum over rows that matters for inference."""

    @abstractmethod
    def _order_for_value(self, curvature: str) -> int:
        """Return the order of derivatives to compute when only the value is wanted.

        A small problem gets its value from the program that also gives derivatives, so that it compiles only that one.
        """

    def _added_curvature(self, raw: Any, gradient: Any, own: Any, largest: Any, unit: Any = 1.0) -> Any:
        """Return what first derivatives cannot show of each coordinate's curvature, given that they show `own`.

        A log coordinate that presses on its bound bends by its own slope. With small jumps, there is also a floor.
        """
        xp = array_module(raw)
        added = xp.zeros(len(raw))
        if self.space.has_constraints:
            added += abs(gradient) * (self.space.near_bound(raw) & (gradient * raw < 0))
        if self.has_jumps:
            added += unit * xp.maximum(nonsmooth.least_curvature(raw, largest, self.space.logarithmic) - own, 0.0)
        return added

    def _memory_after(self, evaluation: Evaluation, *curvatures: Any) -> CarriedState:
        largest = self.memory.largest_curvature
        return CarriedState(
            evaluation.inner, reduce(nonsmooth.larger_curvature, curvatures, largest) if self.has_jumps else None
        )

    def _inert(self, raw: Any, slopes: Any, moved: Callable[[Any], Any], information: Any) -> Any:
        """Return the mask of coordinates whose derivatives are only rounding error.

        A constant that is added to every option's utility is one. Scaling would blow its error up into a signal, so a
        coordinate with a tiny slope is moved each way. If nothing changes, it may still be in tiny units, so it is
        moved far enough for a true slope to show. `slopes` and `moved(point)` are relative to the sums' size.
        """
        if self.has_jumps:
            return nonsmooth.is_too_flat(raw, information, self.memory.largest_curvature, self.space.logarithmic)
        xp, visible = array_module(raw), rounding() ** 0.375
        reach = xp.maximum(abs(raw), 1.0)

        def test_next(state: tuple[Any, Any]) -> tuple[Any, Any]:
            tests_left, inert = state
            which, test = xp.arange(len(raw)) == tests_left.argmax(), tests_left.max()
            far = xp.where((slopes > 0) & ~self.space.logarithmic, visible / slopes, 0.0)
            change = moved(raw + xp.where(which, xp.where(test > 1, reach * (2 * test - 5), far), 0.0))
            is_predicted = abs(change / visible - 1) < min(100 * visible, 1e-2)
            is_still = xp.where(test > 1, change < max(1e-9, 100 * rounding()), ~is_predicted)
            return xp.where(which, (tests_left - 1) * is_still, tests_left), inert & (is_still | ~which)

        suspect = slopes * reach < max(1e-10, 10 * rounding())
        if not (is_traced(suspect) or suspect.any()):
            return suspect
        return while_loop(lambda state: state[0].any(), test_next, (3 * suspect, suspect))[1]


def usable_scale(scale: Any, raw: Any, magnitude: Any) -> Any:
    """Return the scale, with a guess from the coordinate's size wherever the curvature is zero."""
    xp = array_module(scale)
    guess = xp.sqrt(xp.where(magnitude == 0, 1.0, magnitude)) / xp.maximum(abs(raw), 1.0)
    return xp.where(scale > 1e-150, scale, guess)


def rounding_noise(magnitude: Any) -> Any:
    """Return the rounding error of a value whose terms have this total size."""
    return max(1e-11, 100 * rounding()) * magnitude
