"""The result of `jm.estimate`: arrays only, so that it can pass through `jit`, `vmap` and `grad`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.inference.parameters.layout import Layout


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimates and their standard errors, as a pytree. Under `jax.vmap` every array gains a first axis.

    Attributes:
        objective: What was minimised: minus the log-likelihood, or `n g'Wg`.
        converged: Whether the search reached an optimum. If it is false, do not use the other numbers.
        steps: The optimiser's steps, over all steps of GMM.
        labels: The name of each row of `cov`.
    """

    objective: Array
    converged: Array
    steps: Array
    _values: Array
    _is_flat: Array  # the mask of the parameters that the data do not identify
    _covariance: Array | Callable[[], Array]  # a function, so that its derivative is computed only if it is used
    _layout: Layout
    labels: tuple[str, ...]
    _given_errors: Any  # a leaf of its own, since in a derivative it is not the covariance's root

    def tree_flatten(self) -> tuple[Any, Any]:
        cov = self.cov
        errors = errors_from(cov) if callable(self._covariance) else self._given_errors
        arrays = self.objective, self.converged, self.steps, self._values, self._is_flat, cov, errors
        return arrays, (self._layout, self.labels)

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> Estimate:
        return cls(*(*arrays[:-1], *static, arrays[-1]))

    @property
    def params(self) -> Any:
        """The estimates in natural units, as a pytree shaped like the starting values."""
        return self._layout.unflatten(self._values)

    @property
    def cov(self) -> Array:
        """The covariance of the estimates, as a matrix in the order of `labels`."""
        return self._covariance() if callable(self._covariance) else self._covariance

    @property
    def std_errors(self) -> Any:
        """Standard errors, shaped like `params`: zero if fixed, and NaN if not identified or on a bound."""
        return self._layout.unflatten(self._errors)

    @property
    def _errors(self) -> Array:
        return errors_from(self.cov) if callable(self._covariance) else self._given_errors

    def __repr__(self) -> str:
        return f"Estimate(params={self.params}, std_errors={self.std_errors}, converged={self.converged})"


@jax.jit
def errors_from(covariance: Array) -> Array:
    """Return the square roots of the diagonal, with a derivative of zero where a variance is zero."""
    variances = jnp.diagonal(covariance, axis1=-2, axis2=-1)
    return jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1.0)), jnp.maximum(variances, 0))
