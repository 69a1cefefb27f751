"""Likelihoods and moments made from others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames.pairing import Axes, check_pairing, labelled_axes
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem.data import as_arrays, naming_columns, with_pandas
from jaxmatch.inference.problem.problems import Problem
from jaxmatch.inference.problem.whole_numbers import with_floats
from jaxmatch.numerics.guarded import logsumexp
from jaxmatch.numerics.outputs import split_flags


@jax.tree_util.register_pytree_node_class
class Joint:
    """Several models' likelihoods, or their moments, joined as one function of shared parameters.

    Pass it to `jm.mle` or `jm.gmm` in place of a function. Each part is called as `part(params, data[name])`, so the
    data is a dict with the names of the parts.

    Args:
        parts: A dict of the functions, by name.
        same_rows: True if row i of every part is the same observation: log-likelihoods then add, and moments stand side
            by side. False if the parts have their own observations: rows then follow one another in the order of
            `parts`, which is also the order of any weights and cluster labels.

    Examples:
        Two separate surveys measure one mean.

        >>> def loglik(mean, y):
        ...     return -((y - mean) ** 2) / 2
        >>> both = jm.Joint({"north": loglik, "south": loglik}, same_rows=False)
        >>> fit = jm.mle(both, 0.0, {"north": np.array([1.0, 2.0]), "south": np.array([6.0])})
        >>> round(float(fit.params), 3)
        3.0
    """

    def __init__(self, parts: Mapping[str, Callable[..., Any]], *, same_rows: bool) -> None:
        if not (isinstance(parts, Mapping) and parts):
            raise InputError('Give the parts as a dict of functions, such as {"demand": f, "supply": g}.')
        if any(isinstance(part, Problem) and part.weights is not None for part in parts.values()):
            raise InputError(
                "A part has weights of its own. Join its `function`, and give the estimator all the weights."
            )
        self.parts, self.same_rows = dict(parts), same_rows

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Take the object apart, so that JAX can pass it through `jit`. You need not call this yourself.

        Returns:
            The list of functions, and a tuple of their names and `same_rows`.

        Examples:
            >>> jm.Joint({"demand": jnp.add, "supply": jnp.subtract}, same_rows=True).tree_flatten()[1]
            (('demand', 'supply'), True)
        """
        return list(self.parts.values()), (tuple(self.parts), self.same_rows)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], parts: list[Any]) -> Joint:
        """Rebuild the object that `tree_flatten` took apart. JAX calls this, and you need not.

        Args:
            static: The names of the parts, and `same_rows`.
            parts: The functions.

        Returns:
            A `Joint`.

        Examples:
            >>> parts, static = jm.Joint({"demand": jnp.add, "supply": jnp.subtract}, same_rows=True).tree_flatten()
            >>> list(jm.Joint.tree_unflatten(static, parts).parts)
            ['demand', 'supply']
        """
        return cls(dict(zip(static[0], parts, strict=True)), same_rows=static[1])

    def _as_arrays(self, data: Any) -> dict[str, Any]:
        if not (isinstance(data, Mapping) and set(self.parts) <= set(data)):
            raise InputError(f"The data of a jm.Joint must be a dict with an entry for each of {list(self.parts)}.")
        return {name: as_arrays(data[name], part) for name, part in self.parts.items()}

    def _labelled_axes(self, data: Any) -> list[Axes]:
        """Return the data's labels, in a group for each set of rows."""
        groups = [labelled_axes(data[name], f"data[{name!r}]") for name in self.parts]
        return [{name: labels for axes in groups for name, labels in axes.items()}] if self.same_rows else groups

    def __call__(self, params: Any, data: Any, *inputs: Any) -> Any:
        params = _parameters(params)
        results = [split_flags(part(params, data[name], *inputs)) for name, part in self.parts.items()]
        outputs, flags = [output for output, _ in results], [flag for _, flags in results for flag in flags]
        shapes = dict(zip(self.parts, (output.shape for output in outputs), strict=True))
        if {output.ndim for output in outputs} not in ({1}, {2}):
            raise InputError(f"The parts must all return (rows,) or all return (rows, moments), not {shapes}.")
        if self.same_rows and len({len(output) for output in outputs}) > 1:
            raise InputError(f"With same_rows=True every part must have as many rows, but the shapes are {shapes}.")
        if outputs[0].ndim == 1:
            joined = sum(outputs[1:], outputs[0]) if self.same_rows else jnp.concatenate(outputs)
        else:
            joined = jnp.hstack(outputs) if self.same_rows else jax.scipy.linalg.block_diag(*outputs)
        return (joined, flags) if flags else joined


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    """The log-likelihood of a finite mixture, in which each row belongs to one of several unobserved types.

    A row's log-likelihood is the log of the sum over types of `exp(log_joint)`. Pass the mixture to `jm.mle` in place
    of a function, with any optimiser, `"em"` included.

    Attributes:
        log_joint: A JAX function `log_joint(params, data)` that returns shape (rows, types): the log of each type's
            share times the row's likelihood under that type. The shares may be a `jm.Simplex`, or depend on covariates.

    Examples:
        >>> def log_joint(means, y):  # two types of equal shares, and normal errors
        ...     return jnp.log(0.5) - (y[:, None] - means[None]) ** 2 / 2
        >>> fit = jm.mle(jm.Mixture(log_joint), np.array([2.0, 9.0]), np.array([0.0, 2.0, 10.0, 12.0]))
        >>> fit.params.round(3).tolist()
        [1.0, 11.0]
    """

    log_joint: Callable[..., Any]

    def __call__(self, params: Any, data: Any, *inputs: Any) -> Any:
        params = _parameters(params)
        joint, flags = split_flags(self.log_joint(params, data, *inputs))
        if joint.ndim != 2:
            raise InputError(f"log_joint must return shape (rows, types), not {joint.shape}.")
        return (logsumexp(joint, axis=1), flags) if flags else logsumexp(joint, axis=1)

    def posterior(self, params: Any, data: Any, *inputs: Any) -> Array:
        """Return the probability of each type given each row's data, by Bayes' rule.

        Args:
            params: A fit, or its parameters.
            data: The rows to classify, in any form that `jm.mle` takes.
            inputs: If the fit was made with `inputs=`, that earlier fit or its parameters.

        Returns:
            An array with shape (rows, types), each of whose rows sums to one.

        Examples:
            The types' means are 0 and 2, so an observation of 1 is as likely to come from either.

            >>> def log_joint(means, y):  # two types of equal shares, and normal errors
            ...     return jnp.log(0.5) - (y[:, None] - means[None]) ** 2 / 2
            >>> jm.Mixture(log_joint).posterior(np.array([0.0, 2.0]), np.array([0.0, 1.0])).round(2).tolist()
            [[0.88, 0.12], [0.5, 0.5]]
        """
        data, (params, *earlier) = with_pandas(data), map(_parameters, (params, *inputs))

        def log_joint(arrays: Any) -> Array:
            return split_flags(self.log_joint(params, arrays, *earlier))[0]

        with naming_columns(data):
            joint = with_floats(self, as_arrays(data), log_joint)[1]
        check_pairing(labelled_axes(data, "data"), len(joint))
        return jax.nn.softmax(joint, axis=1)


def _parameters(given: Any) -> Any:
    """Return a fit's parameters, or those of each fit in a dict. Anything else is returned as it is."""
    if isinstance(given, dict) and given and all(isinstance(fit, ParameterValues) for fit in given.values()):
        return {name: fit.params for name, fit in given.items()}
    return given.params if isinstance(given, ParameterValues) else given
