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
    """The result of `jm.estimate`: estimates and standard errors that can pass through `jit`, `vmap` and `grad`.

    Unlike a `jm.Fit`, it is a pytree of JAX arrays, and has no summary or tests. Under `jax.vmap` every array gains a
    first axis.

    Attributes:
        objective: The value that was minimised: minus the log-likelihood, or the GMM objective.
        converged: Whether the search reached an optimum. If it is false, do not use the other numbers.
        steps: The number of steps that the optimiser took, summed over the stages of GMM.
        labels: The name of each row of `cov`.

    Examples:
        >>> problem = jm.Likelihood(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0})
        >>> fit = jm.estimate(problem, np.array([1.0, 2.0, 3.0, 6.0]))
        >>> isinstance(fit, jm.Estimate), bool(fit.converged)
        (True, True)
        >>> round(float(fit.params["mean"]), 3), round(float(fit.std_errors["mean"]), 3)
        (3.0, 0.5)
    """

    objective: Array
    converged: Array
    steps: Array
    _values: Array
    _is_flat: Array  # the mask of the parameters that the data do not identify
    _covariance: Array | Callable[[], Array]  # a function, so that its derivative is computed only if it is used
    _layout: Layout
    labels: tuple[str, ...]
    _given_errors: Any  # a separate leaf, since the errors' derivative is not the root of the covariance's derivative

    def tree_flatten(self) -> tuple[Any, Any]:
        """Split the result into its arrays and its static description. JAX calls this to treat it as a pytree.

        Returns:
            A tuple of the arrays, and a tuple of the parameters' structure and labels.

        Examples:
            >>> problem = jm.Likelihood(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0})
            >>> fit = jm.estimate(problem, np.array([1.0, 2.0, 3.0, 6.0]))
            >>> arrays, (structure, labels) = fit.tree_flatten()
            >>> labels
            ('mean',)
        """
        cov = self.cov
        errors = errors_from(cov) if callable(self._covariance) else self._given_errors
        arrays = self.objective, self.converged, self.steps, self._values, self._is_flat, cov, errors
        return arrays, (self._layout, self.labels)

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> Estimate:
        """Rebuild a result from the two parts that `tree_flatten` returns. JAX calls this.

        Args:
            static: The parameters' structure and labels.
            arrays: The arrays.

        Returns:
            An `Estimate`.

        Examples:
            >>> problem = jm.Likelihood(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0})
            >>> fit = jm.estimate(problem, np.array([1.0, 2.0, 3.0, 6.0]))
            >>> arrays, static = fit.tree_flatten()
            >>> round(float(jm.Estimate.tree_unflatten(static, arrays).params["mean"]), 3)
            3.0
        """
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
