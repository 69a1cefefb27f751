"""A function of the parameters, to first order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmatch.errors import InputError, held_warnings
from jaxmatch.inference.parameters.layout import Layout, flatten, take_apart
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem import jumps
from jaxmatch.inference.problem.index_check import warn_of_bad_constant_index
from jaxmatch.inference.problem.jump_risk import lines_to_screen
from jaxmatch.inference.problem.trace import lacks_forward_mode, moving_width
from jaxmatch.inference.results.derived_labels import given_labels, inherited_labels
from jaxmatch.parallel import resources

_BLOCK_ENTRIES = 2**22
_in_use: ContextVar[tuple[Any, Any]] = ContextVar("in_use", default=(None, None))  # parameters, and their fit


def fit_behind(params: Any) -> Any:
    """Return the fit that a set of parameters came from, inside a function passed to `derive`.

    `derive`, `wald` and `reparameterize` give their function only a pytree of arrays. A model's method calls
    `fit_behind` to recover the fit, so that it can check the fit's labels and settings against its own.

    Args:
        params: The very object that the function was given, and not a copy or a part of it.

    Returns:
        The fit that is being differentiated, or `params` itself in any other case.

    Examples:
        >>> from jaxmatch.inference import fit_behind
        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> fit = jm.iv("y ~ x", table)
        >>> methods = set()
        >>> def slope(params):
        ...     methods.add(fit_behind(params).method)
        ...     return params["x"]
        >>> derived = fit.derive(slope)
        >>> methods, fit_behind({"x": 1.0})
        ({'ols'}, {'x': 1.0})
    """
    passed, fit = _in_use.get()
    return fit if params is passed and fit is not None else params


class FlatFunction(NamedTuple):
    """A user's function of the parameters, wrapped to take one vector and return another."""

    on_leaves: Callable[[list[Any]], list[Any]]
    layout: Layout
    jaxpr: Any

    def at(self, point: np.ndarray) -> np.ndarray:
        """Return the outputs at one point. If the function's input checks refuse the point, trace it to skip them."""
        try:
            with held_warnings():
                return _joined(self.on_leaves(jax.device_put(self.layout.split(point))), 1)[0]
        except InputError:
            return self.at_each(point[None])[0]

    def at_each(self, points: np.ndarray) -> np.ndarray:
        """Return a row of outputs for each row of `points`."""
        return _joined(jax.lax.map(self.on_leaves, self.layout.split(points)), len(points))

    def jumps(self, point: np.ndarray, linear: Linearization, factor: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return the mask of the outputs that jump within about a standard error. `factor` is the covariance's root."""
        none, count = np.zeros(len(errors), bool), lines_to_screen(self.jaxpr, len(self.jaxpr.outvars))
        if count == 0:
            return none
        lines, errors = jumps.lines_to_test(factor), jumps.above_rounding(errors, linear.jacobian, point)

        def may_jump(line: np.ndarray) -> bool:
            slope = np.where(line != 0, linear.jacobian, 0.0) @ line
            return jumps.may_jump(lambda t: (self.at(point + t * line), None), linear.values, slope, errors)

        if count and not any(map(may_jump, lines[:count])):
            return none
        return jumps.find_jumps(self.at_each, point, lines, errors)


class Linearization(NamedTuple):
    """The value and the Jacobian of a function at a fit's estimates.

    `derive`, `wald` and `reparameterize` accept one in place of the function, and then differentiate nothing.
    `linearize` makes one by automatic differentiation, and `Linearization.of` from a Jacobian that you know.

    Attributes:
        layout: The pytree structure of the function's result.
        labels: A name for each output.
        values: The outputs at the estimates, as one vector.
        jacobian: The derivatives, with a row for each output and a column for each of the fit's `labels`.
        function: The function itself, which `derive` tests for jumps near the estimates, or None to skip that test.

    Examples:
        >>> from jaxmatch.inference import Linearization, linearize
        >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
        >>> gap = linearize(lambda p: p["men"] - p["women"], wages)
        >>> isinstance(gap, Linearization), gap.values.tolist(), gap.jacobian.tolist()
        (True, [0.5], [[1.0, -1.0]])
    """

    layout: Layout
    labels: list[str]
    values: np.ndarray
    jacobian: np.ndarray
    function: FlatFunction | None = None  # itself, if it is to be tested for jumps

    @classmethod
    def of(cls, values: Any, jacobian: np.ndarray, labels: Sequence[str] | None = None) -> Linearization:
        """Return a linearisation from values and a Jacobian that you have computed yourself.

        Args:
            values: The function's result at the estimates, as any pytree of numbers.
            jacobian: The derivatives, with a row for each number in `values` and a column for each of the fit's
                `labels`.
            labels: A name for each number in `values`. By default the names come from the pytree.

        Returns:
            A `Linearization`.

        Examples:
            >>> from jaxmatch.inference import Linearization
            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> gap = Linearization.of({"gap": 0.5}, np.array([[1.0, -1.0]]))
            >>> round(float(wages.derive(gap).std_errors["gap"]), 3)
            0.05
        """
        layout, _, own = take_apart(values)
        return cls(layout, own if labels is None else list(labels), flatten(values), jacobian)

    def named(self, names: Any) -> Linearization:
        """Return this linearisation with other labels for its outputs.

        Args:
            names: A label for each output, a labelled Series or DataFrame, or a dict of these for some of the arrays
                that the function returns. None keeps the labels.

        Returns:
            A new `Linearization`.

        Examples:
            >>> from jaxmatch.inference import Linearization
            >>> Linearization.of(np.array([0.5, 5.5]), np.array([[1.0, -1.0], [1.0, 1.0]])).named(["gap", "sum"]).labels
            ['gap', 'sum']
        """
        return self._replace(labels=given_labels(self.layout, self.labels, names))

    def part(self, key: Any) -> Linearization:
        """Return the linearisation of one entry, for a function that returns a dict.

        Args:
            key: The entry's key in that dict.

        Returns:
            A `Linearization` with only that entry's values and rows of the Jacobian.

        Examples:
            >>> from jaxmatch.inference import Linearization
            >>> both = Linearization.of({"gap": 0.5, "sum": 5.5}, np.array([[1.0, -1.0], [1.0, 1.0]]))
            >>> both.part("sum").values.tolist(), both.part("sum").jacobian.tolist()
            ([5.5], [[1.0, 1.0]])
        """
        position = self.layout.keys.index(key)
        first = sum(child.size for child in self.layout.children[:position])
        rows = slice(first, first + self.layout.children[position].size)
        return Linearization(self.layout.children[position], self.labels[rows], self.values[rows], self.jacobian[rows])


def _joined(leaves: list[Any], rows: int) -> np.ndarray:
    """Return a pytree's leaves side by side, as a matrix with the given number of rows."""
    return np.hstack([np.asarray(leaf, dtype=float).reshape(rows, leaf.size // rows) for leaf in leaves])


def linearize(
    fn: Callable[[Any], Any] | Linearization, fit: ParameterValues, *, memory: float | None = None
) -> Linearization:
    """Return `fn(fit.params)` with its Jacobian, so that one differentiation can serve several tests or tables.

    The Jacobian is computed in forward mode, unless the outputs are far fewer than the parameters or the function
    supports only reverse mode. `fn` is not compiled as a whole. A compiled kernel that it calls is therefore compiled
    only once, and without the data as constants.

    An output array inherits the names of a labelled parameter array if each output depends on a different single entry
    of that array, as in `jnp.exp(params["beta"])`.

    Args:
        fn: A JAX function from `params` to a pytree of numbers. A `Linearization` is checked and returned as it is.
        fit: A fit, or any other estimates.
        memory: The memory, in gigabytes, within which to compute the derivatives. The default is the fit's own.

    Returns:
        A `Linearization`, which `derive`, `wald` and `reparameterize` accept in place of `fn`.

    Examples:
        >>> from jaxmatch.inference import linearize
        >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
        >>> product = linearize(lambda p: p["men"] * p["women"], wages)
        >>> product.values.tolist(), product.jacobian.tolist()
        ([7.5], [[2.5, 3.0]])
    """
    allowed = resources.current().memory or getattr(fit, "_memory", None)
    with resources.using(None, allowed and allowed / 1e9 if memory is None else memory):
        return _linearized(fn, fit)


def _linearized(fn: Callable[[Any], Any] | Linearization, fit: ParameterValues) -> Linearization:
    layout, point = fit._layout, fit._values
    if isinstance(fn, Linearization):
        if fn.jacobian.shape != (wanted := (len(fn.values), len(point))):
            raise InputError(f"The Jacobian has shape {fn.jacobian.shape}. For this fit it must have {wanted}.")
        return fn
    seen = []

    def on_leaves(leaves: list[Any]) -> list[Any]:
        token = _in_use.set((params := layout.build(iter(leaves)), fit))
        try:
            shape, outputs, labels = take_apart(fn(params))
        finally:
            _in_use.reset(token)
        seen.append((shape, labels))
        return [jnp.asarray(output, dtype=float) for output in outputs]

    leaves = jax.device_put(layout.split(point))
    closed = jax.make_jaxpr(lambda x: on_leaves(layout.split(x)))(point)
    shape, labels = seen[0]
    if not labels:
        raise InputError("The function returns no numbers. Return a number, an array or a dict of them.")
    warn_of_bad_constant_index(closed, point)
    in_reverse = 8 * len(labels) < len(point) or lacks_forward_mode(closed)
    size, width = len(labels if in_reverse else point), max(1, _BLOCK_ENTRIES // max(len(labels), len(point)))
    width = min(width, max(1, 4 * resources.largest_array() // moving_width(closed.jaxpr)))
    width = -(-size // -(-size // width))  # blocks of one size share their compiled kernels
    if in_reverse:
        values, pull = jax.vjp(on_leaves, leaves)
    push = jax.vmap(lambda tangents: jax.jvp(on_leaves, (leaves,), (tangents,)), out_axes=(None, 0))
    blocks = []
    for first in range(0, size, width):
        units = np.eye(width, size, first)
        if in_reverse:
            (slopes,) = jax.vmap(pull)(jax.device_put(shape.split(units)))
        else:
            values, slopes = push(jax.device_put(layout.split(units)))
        blocks.append(_joined(slopes, width)[: size - first])
    jacobian = np.vstack(blocks) if in_reverse else np.vstack(blocks).T
    function = FlatFunction(on_leaves, layout, closed.jaxpr)
    labels = inherited_labels(fit, shape, labels, function.at, jacobian)
    return Linearization(shape, labels, _joined(values, 1)[0], jacobian, function)
