"""What `jm.estimate` hands to compiled code, and what comes back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.inference.covariance.identification import Identification, is_separated
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.calls import Call
from jaxmatch.inference.problem.derivatives import Reduce
from jaxmatch.inference.problem.evaluation import Derivatives
from jaxmatch.inference.problem.quadratic import Quadratic
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.inference.problem.traits import Traits
from jaxmatch.numerics.implicit import dense, differentiable_root


class StaticOptions(NamedTuple):
    """The choices that are compiled in. The first four are the fields of the same names in `Trace`."""

    shape: tuple[int, ...]
    width: int
    first_width: int
    traits: Traits
    allowed: int  # entries in one array
    optimizers: tuple[Optimizer, ...]
    cov: str
    steps: int = 1  # of GMM
    center: bool = False  # whether GMM centres the moments


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Task:
    """A problem with its data and weights, as a pytree."""

    call: Call
    components: Call | None  # of a mixture
    space: Space
    weights: Array
    clusters: Array | None
    first_root: Any  # of the first weight matrix of GMM, if it is given
    settings: StaticOptions = field(metadata={"static": True})

    def trace(self, call: Call) -> Trace:
        own = self.settings
        return Trace(call, own.shape, own.width, own.first_width, None, own.traits, False)

    def derivatives(self, reduce: Reduce | None = None) -> Derivatives:
        """Return the evaluator of a log-likelihood, or of `reduce(moments, weights)`."""
        extra, free = None if reduce is None else self.weights, len(self.space.start)
        return Derivatives(
            self.trace(self.call), free, np.zeros(0), self.weights, reduce, extra, allowed=self.settings.allowed
        )


class Optimum(NamedTuple):
    """What a search found, in unconstrained coordinates. None of it has derivatives."""

    points: Array  # a row for each step of GMM, or one row
    roots: Array | None  # of each step's weight matrix
    identified: Identification
    objective: Array
    covariance: Array
    converged: Array
    steps: Array


def is_optimum(model: Quadratic, tolerance: Any, identified: Identification) -> Array:
    """Return whether a search has converged: its last point is finite, stationary, and no saddle or asymptote."""
    is_saddle = identified.indefinite | (model.is_saddle & ~identified.at_bound.any())
    return model.is_finite & (model.remaining <= tolerance) & ~is_saddle & ~is_separated(model, identified)


def differentiable_minimum(f: Callable[[Array], Array], point: Array, optimum: Optimum) -> Array:
    """Give a minimum of `f` the derivatives that its first-order conditions imply, in whatever `f` closes over.

    The point moves only in the identified directions, so a parameter on a bound stays there.
    """
    basis = optimum.identified.basis

    def conditions(offset: Array) -> Array:
        return jax.grad(f)(point + basis @ offset) @ basis + ~basis.any(axis=0) * offset

    zero = jnp.zeros_like(point)
    return point + basis @ differentiable_root(conditions, zero, optimum.converged, dense(conditions))
