"""`Likelihood` and `Moments`: what is to be estimated, apart from the data and from how it is solved."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.sampling import as_weights
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.traits import Traits
from jaxmatch.inference.problem.weight_matrix import by_moment
from jaxmatch.limits import MOST_REPEATS, check_size
from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.numerics.programs import ByIdentity, hashable

_DEFAULTS = {"optimizer": "trust_region", "steps": 2, "weight_matrix": None, "center": False}


class Problem:
    """A function of parameters and data, with starting values. It is a pytree, so it can be an argument under `jit`.

    Calling a problem calls its function, so a problem can stand for that function in `jm.mle`, `jm.gmm`, `jm.profile`
    and `jm.Joint`.
    """

    _axes: ClassVar[int]  # of what the function returns
    _array_fields: ClassVar[tuple[str, ...]] = ("function", "_space", "weights")
    _static_fields: ClassVar[tuple[str, ...]] = ("_traits", "optimizer", "_weights_index", "_warning_of_weights")

    def __init__(self, function: Callable[..., Any], start: Any, weights: Any, optimizer: Any, traits: Traits) -> None:
        if not callable(function):
            raise InputError(f"The first argument must be a function of params and data, not {function!r}.")
        self.function, self._space, self._traits = function, Space.of(start), traits
        self._weights_index = ByIdentity(weights.index) if isinstance(weights, pd.Series) else None
        is_array = not (weights is None or isinstance(weights, str) or is_traced(weights))
        self.weights = as_weights(weights) if is_array else weights
        self._warning_of_weights = ""  # for `jm.estimate` to give if it gets weights that the function cannot apply
        self.optimizer = tuple(optimizer) if isinstance(optimizer, list) else optimizer

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._take_apart, cls._put_together)

    def _take_apart(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten([vars(self)[name] for name in self._array_fields], lambda x: x is None)
        others = tuple(hashable(leaf) if _is_static(leaf) else None for leaf in leaves)
        static = structure, others, tuple(vars(self)[name] for name in self._static_fields)
        return [None if _is_static(leaf) else leaf for leaf in leaves], static

    @classmethod
    def _put_together(cls, static: Any, arrays: Any) -> Self:
        structure, others, settings = static
        others = [other.value if isinstance(other, ByIdentity) else other for other in others]
        leaves = [array if other is None else other for array, other in zip(arrays, others, strict=True)]
        problem = object.__new__(cls)
        vars(problem).update(zip(cls._array_fields, structure.unflatten(leaves), strict=True))
        vars(problem).update(zip(cls._static_fields, settings, strict=True))
        return problem

    @property
    def smoothness(self) -> str:
        """What the problem declares about jumps: `"unknown"`, `"smooth"` or `"small_jumps"`."""
        return self._traits.smoothness

    @property
    def cheap_scores(self) -> bool:
        """Whether the function gives every row's score in one pass."""
        return self._traits.cheap_scores

    @property
    def costly_hessian(self) -> bool:
        """Whether the Hessian comes from differences of the gradient."""
        return self._traits.costly_hessian

    @property
    def _own_weights(self) -> Any:
        """The weights with any index that they came with, by which they are matched to a table's rows."""
        is_labelled = self._weights_index is not None and not is_traced(self.weights)
        return pd.Series(self.weights, self._weights_index.value) if is_labelled else self.weights  # type: ignore[union-attr]

    def _warn_of_unused(self, estimator: str, **given: Any) -> None:
        """Warn if `jm.mle` or `jm.gmm` is left at a default although this problem has another value."""
        for name, value in given.items():
            default, own = _DEFAULTS[name], getattr(self, name, _DEFAULTS[name])
            if _is_same(value, default) and not _is_same(own, default):
                warn(
                    f"{estimator} uses its own option `{name}`, and not the problem's. Pass it to {estimator} too, or "
                    "use jaxmatch.inference.fit_problem."
                )

    @property
    def start(self) -> Any:
        """The starting values in natural units, as a pytree without constraints."""
        return self._space.transform.tree(self._space.start)

    def __call__(self, params: Any, data: Any, *inputs: Any) -> Any:
        return self.function(params, data, *inputs)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({listing(self._space.labels, 12)})"

    def with_weights_warning(self, message: str) -> Self:
        """Return a copy of the problem that makes `jm.estimate` give a warning whenever it is passed weights.

        Use this for a model in which weights cannot apply in full, as when an earlier step is not estimated again.

        Args:
            message: The text of the warning.

        Returns:
            The copy.

        Examples:
            >>> import warnings
            >>> problem = jm.Likelihood(lambda mean, y: -((y - mean) ** 2) / 2, 0.0)
            >>> problem = problem.with_weights_warning("The first step ignores these weights.")
            >>> with warnings.catch_warnings(action="error"):
            ...     jm.estimate(problem, np.array([1.0, 2.0]), weights=np.array([1.0, 3.0]))
            Traceback (most recent call last):
            jaxmatch.errors.JaxmatchWarning: The first step ignores these weights.
        """
        return self._with(_warning_of_weights=message)

    def _with_default_options(self) -> Self:
        return self._with(**{name: default for name, default in _DEFAULTS.items() if name in vars(self)})

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def _is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def _is_static(leaf: Any) -> bool:
    return callable(leaf) or isinstance(leaf, str)


class Likelihood(Problem):
    """A log-likelihood function with its starting values: what `jm.estimate` maximises, and a model's `problem()`.

    The estimates maximise `sum(weights * loglik(params, data))`. The object can also be passed to `jm.mle` in place of
    the function, to declare `smoothness`, `cheap_scores` or `costly_hessian`.

    Args:
        loglik: A JAX function that returns each observation's log-likelihood, with shape (n,). If it solves an
            equilibrium, it may return `(values, solution.converged)`.
        start: The starting values: a number, an array, or a pytree such as a dict of these. Wrap a value in
            `jm.Positive`, `jm.Interval`, `jm.Simplex`, `jm.Covariance` or `jm.Fixed` to constrain it. Given an earlier
            fit, the search starts from its estimates.
        weights: How many observations each row stands for, as values or a column's name. Weights that are given to
            the estimator replace these.
        optimizer: The optimiser for `jm.estimate` and a model's `fit`, in any form that `jm.mle` takes.
        smoothness: With `"unknown"`, `jm.mle` tests for jumps near the estimate, and `"smooth"` skips that test.
            `"small_jumps"` is for a function with many small jumps, such as a simulated one: the search then uses
            first derivatives only, and stops within a fraction of a standard error.
        cheap_scores: Whether the function has a derivative rule that gives every row's score in one pass, as
            `jm.Draws.log_mean` has. Memory then need be planned only for the Hessian.
        costly_hessian: Whether the Hessian is slow to compile. It then comes from differences of the exact gradient,
            one for each parameter, and has about six correct digits. That suits `optimizer="secant"`.

    Examples:
        >>> problem = jm.Likelihood(lambda rate, y: jnp.log(rate) - rate * y, jm.Positive(1.0))
        >>> round(float(jm.inference.fit_problem(problem, np.array([1.0, 2.0, 3.0])).params), 6)
        0.5
    """

    _axes = 1

    def __init__(
        self,
        loglik: Callable[..., Any],
        start: Any,
        *,
        weights: Any = None,
        optimizer: Any = "trust_region",
        smoothness: str = "unknown",
        cheap_scores: bool = False,
        costly_hessian: bool = False,
    ) -> None:
        super().__init__(loglik, start, weights, optimizer, Traits(smoothness, cheap_scores, costly_hessian))


class Moments(Problem):
    """A moment function with its starting values: what `jm.estimate` matches, and a model's `problem()`.

    The estimates minimise `n g'Wg`, where n is the number of observations, g is the mean over rows of
    `moments(params, data)`, and W is the weight matrix.

    Args:
        moments: A JAX function that returns each observation's moments, with shape (n, m) and mean zero at the true
            parameters. If it solves an equilibrium, it may return `(values, solution.converged)`.
        start: The starting values, with any constraints, as for `jm.Likelihood`.
        steps: The number of GMM steps: 1, or 2 or more for the efficient weight matrix.
        weight_matrix: The first step's W: an (m, m) matrix, its diagonal, or `"identity"`. The default is the identity
            if that step is the only one, and otherwise one over each moment's mean square at `start`.
        center: Whether to subtract the moments' means in estimating their variance.
        weights: How many observations each row stands for, as values or a column's name. Weights that are given to
            the estimator replace these.
        optimizer: The optimiser for `jm.estimate` and a model's `fit`, in any form that `jm.gmm` takes.
        smoothness: `"unknown"`, to test for jumps near the estimate; `"smooth"`, to skip that test; or
            `"small_jumps"`, for a function with many small jumps, which is searched with first derivatives only.

    Examples:
        >>> problem = jm.Moments(lambda mean, y: (y - mean)[:, None], 0.0)
        >>> round(float(jm.inference.fit_problem(problem, np.array([1.0, 2.0, 6.0])).params), 6)
        3.0
    """

    _axes = 2
    _array_fields = (*Problem._array_fields, "weight_matrix")
    _static_fields = (*Problem._static_fields, "steps", "center")

    def __init__(
        self,
        moments: Callable[..., Any],
        start: Any,
        steps: int = 2,
        *,
        weight_matrix: Any = None,
        center: bool = False,
        weights: Any = None,
        optimizer: Any = "trust_region",
        smoothness: str = "unknown",
    ) -> None:
        check_size("steps", steps, MOST_REPEATS)
        super().__init__(moments, start, weights, optimizer, Traits(smoothness))
        if not (weight_matrix is None or isinstance(weight_matrix, str) or is_traced(weight_matrix)):
            weight_matrix = np.asarray(by_moment(weight_matrix, [], are_named=False), dtype=float)
        self.steps, self.weight_matrix, self.center = steps, weight_matrix, bool(center)
