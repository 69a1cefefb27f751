"""Constrained parameters. Optimisers move unconstrained coordinates, and users see only natural units."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import by_label, is_reordering
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.numerics.control_flow import array_module, is_traced
from jaxmatch.numerics.guarded import is_known

NEAR = 1e-5  # how close to a bound a parameter must be, on the constraint's own scale, to count as on it


def unbounded(value: Any, low: Any, high: Any) -> Any:
    """Return the coordinates of values between bounds: log odds between two, a log beside one, and else the value."""
    xp, has_low, has_high = array_module(value, low, high), low > -np.inf, high < np.inf
    above = xp.log(xp.where(has_low, xp.maximum(value - low, 1e-300), 1.0))
    below = xp.log(xp.where(has_high, xp.maximum(high - value, 1e-300), 1.0))
    return xp.where(has_low | has_high, above - below, value)


def spread_flags(flags: Any, places: np.ndarray) -> Any:
    """Return a mask shaped like `places`, with the flags in order at its true entries."""
    padded = array_module(flags).concatenate([np.zeros(1, bool), flags])
    return padded[places.cumsum().reshape(places.shape) * places]


class Parameter:
    """A leaf of starting values, and the map from unconstrained coordinates to it. This base is unconstrained.

    The static methods depend on the leaf only through its shape and `constants`, which enter compiled code as
    arguments, so that a refit with other bounds or fixed values compiles nothing.
    """

    _constrained: ClassVar[bool] = False
    _order: tuple[int, ...] = ()  # of a matrix's variables, if the coordinates take them in another

    def __init__(self, value: Any) -> None:
        self._labelled = value  # a Series or DataFrame names the entries
        if hasattr(value, "shape"):
            check_size("The number of starting values", math.prod(value.shape), MOST_PARAMETERS, 0)
        try:
            self.value = (np if is_known(value) else jnp).array(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"A starting value must be a number or an array of numbers, not {value!r}.") from None

    def __repr__(self) -> str:
        kind = type(self).__name__.removeprefix("Held")  # as the user wrote it
        return f"{kind}({self.value if is_traced(self.value) else self.value.tolist()})"

    @property
    def labelled(self) -> Any:
        """The starting value as it was given, so that a Series or DataFrame still names its entries."""
        return self._labelled

    @property
    def is_fixed(self) -> np.ndarray:
        """For each entry, whether it is held at its starting value."""
        return self._fixed().copy()

    def _matched(self, option: str, values: Any) -> Any:
        """Return a Series or DataFrame of bounds or flags in the order of the value's own labels."""
        if not (isinstance(self._labelled, pd.Series | pd.DataFrame) and isinstance(values, pd.Series | pd.DataFrame)):
            return values
        return by_label(option, values, *self._labelled.axes[-values.ndim :], of="starting values")

    def _take_apart(self) -> tuple[dict[str, Any], Any]:
        """Return the arrays, which `jit` may trace, and a hashable record of what decides the coordinates' number."""
        arrays: dict[str, Any] = {name: vars(self)[name] for name in ("value", "low", "high") if name in vars(self)}
        record = vars(self).get("_record") or (type(self), self.value.shape, self._fixed().tobytes(), self._order)
        return arrays, record

    @staticmethod
    def _put_together(arrays: dict[str, Any], record: Any) -> Parameter:
        kind, shape, fixed, order = record
        leaf = object.__new__(kind)
        where = np.frombuffer(fixed, bool).reshape(shape)
        vars(leaf).update(arrays, _record=record, _labelled=arrays["value"], where=where, _order=order)
        return leaf

    def _constants(self) -> tuple[np.ndarray, ...]:
        return ()

    def _fixed(self) -> np.ndarray:
        return np.zeros(self.value.shape, dtype=bool)

    def _free(self, entries: Any) -> Any:
        """Return the entries that are not held, of an array shaped like the value."""
        fixed = self._fixed()
        return entries.ravel()[np.flatnonzero(~fixed)] if fixed.any() else entries.ravel()

    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        return self._free(value)

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        return raw.reshape(shape)

    def _near_bound(self, raw: np.ndarray) -> np.ndarray:
        """Which coordinates have run so far that the value is on a bound."""
        return np.zeros(raw.shape, dtype=bool)

    def _is_logarithmic(self, count: int) -> np.ndarray:
        """Which coordinates are logs or log odds. They have no units, and a step of five in one is large."""
        return np.full(count, self._constrained)

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Which entries of the value are on a bound, given a mask of the coordinates that are."""
        return np.zeros(self.value.shape, dtype=bool)

    def _range(self) -> tuple[Any, Any]:
        """Return the least and the greatest value of the free entries, which broadcast against the value."""
        return -np.inf, np.inf


class Interval(Parameter):
    """A starting value for a parameter that must stay strictly between two bounds.

    Your function sees the parameter in its natural units. The optimiser moves its log odds between two finite bounds,
    or the log of its distance from a single finite bound.

    Args:
        value: The starting value: a number or an array. A pandas Series or DataFrame names its entries.
        low: The lower bound: a number, or an array with a bound for each entry. It may be `-np.inf`.
        high: The upper bound, in the same forms. It may be `np.inf`.

    Examples:
        >>> def loglik(p, y):  # of tosses of a coin
        ...     return y * jnp.log(p) + (1 - y) * jnp.log(1 - p)
        >>> fit = jm.mle(loglik, jm.Interval(0.5, 0.0, 1.0), np.array([1.0, 1.0, 0.0, 1.0]))
        >>> round(float(fit.params), 3)
        0.75
    """

    _constrained = True

    def __init__(self, value: Any, low: Any, high: Any) -> None:
        super().__init__(value)
        low, high = self._matched("low", low), self._matched("high", high)
        xp = np if is_known(self.value, low, high) else jnp
        try:
            self.low, self.high = (xp.broadcast_to(xp.asarray(b, dtype=float), self.value.shape) for b in (low, high))
        except ValueError:
            raise InputError(f"The bounds of {self!r} must be numbers, or arrays of its shape.") from None
        if xp is np and not np.all((self.low < self.value) & (self.value < self.high)):
            raise InputError(f"{self!r} must start strictly between {low} and {high}. To hold it there, use jm.Fixed.")

    def _constants(self) -> tuple[np.ndarray, ...]:
        return self.low, self.high

    def _range(self) -> tuple[Any, Any]:
        return self.low, self.high

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of each coordinate's entry."""
        return self._free(self.low), self._free(self.high)

    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        return unbounded(self._free(value), *self._bounds())

    def _is_logarithmic(self, count: int) -> np.ndarray:
        return self._free((self.low > -np.inf) | (self.high < np.inf))

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        raw = raw.reshape(shape)
        has_low, has_high = (jnp.isfinite(bound) for bound in constants)
        low, high = (jnp.where(jnp.isfinite(bound), bound, 0.0) for bound in constants)
        distance = jnp.exp(jnp.where(has_low == has_high, 0.0, jnp.where(has_low, raw, -raw)))
        between = low * jax.nn.sigmoid(-raw) + high * jax.nn.sigmoid(raw)
        return jnp.select([has_low & has_high, has_low, has_high], [between, low + distance, high - distance], raw)

    def _near_bound(self, raw: np.ndarray) -> np.ndarray:
        start, (low, high) = self._unconstrain(self.value), self._bounds()
        at_low = (low > -np.inf) & (raw < start.clip(max=0) + np.log(NEAR))
        return at_low | ((high < np.inf) & (raw > start.clip(min=0) - np.log(NEAR)))

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        return spread_flags(coordinates, ~self._fixed())


class Positive(Interval):
    """A starting value for a parameter that must stay above zero, such as a standard deviation.

    Your function sees the parameter in its natural units, and the optimiser moves its log.

    Args:
        value: The starting value: a number or an array. A pandas Series or DataFrame names its entries.

    Examples:
        >>> def loglik(params, times):  # of exponential waiting times
        ...     return jnp.log(params["rate"]) - params["rate"] * times
        >>> times = np.array([1.0, 2.0, 2.0, 3.0])
        >>> fit = jm.mle(loglik, {"rate": jm.Positive(1.0)}, times)
        >>> round(float(fit.params["rate"]), 3)
        0.5
    """

    def __init__(self, value: Any) -> None:
        super().__init__(value, 0.0, np.inf)

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        return jnp.exp(raw).reshape(shape)


class Simplex(Parameter):
    """Starting values for shares that must stay positive and sum to one, such as the probabilities of types.

    Args:
        value: The starting shares, which sum to one along the last axis. So each row of a matrix is a set of shares, as
            in a transition matrix. A pandas Series or DataFrame names the entries.

    Examples:
        >>> choices = np.array([0, 0, 1, 2, 2, 2, 2, 2])
        >>> fit = jm.mle(lambda shares, y: jnp.log(shares[y]), jm.Simplex([0.3, 0.3, 0.4]), choices)
        >>> fit.params.round(3).tolist()
        [0.25, 0.125, 0.625]
    """

    _constrained = True

    def __init__(self, value: Any) -> None:
        super().__init__(value)
        if is_traced(self.value):
            return
        if self.value.ndim == 0 or not (np.all(self.value > 0) and np.allclose(self.value.sum(-1), 1, atol=1e-8)):
            raise InputError(f"{self!r} must hold positive shares that sum to one along the last axis.")

    def _range(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    # Each coordinate is the log odds of a share against all later ones, so that any bound is one coordinate's limit.
    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        later = value[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        return array_module(value).log(value[..., :-1] / later).ravel()

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        raw = raw.reshape(*shape[:-1], shape[-1] - 1)
        zero = jnp.zeros((*shape[:-1], 1), raw.dtype)
        left = jnp.concatenate([zero, jnp.cumsum(jax.nn.log_sigmoid(-raw), axis=-1)], axis=-1)
        return jnp.exp(left + jnp.concatenate([jax.nn.log_sigmoid(raw), zero], axis=-1))

    def _near_bound(self, raw: np.ndarray) -> np.ndarray:
        return abs(raw) > -np.log(NEAR)

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        affected = coordinates.reshape(*value.shape[:-1], value.shape[-1] - 1).any(-1, keepdims=True)
        return affected & ((value < NEAR) | (value > 1 - NEAR))


class Covariance(Parameter):
    """A starting value for a matrix that must stay symmetric and positive definite.

    Your function sees the whole matrix, and the optimiser moves its Cholesky factor.

    Args:
        value: The starting matrix, such as the identity. A pandas DataFrame names its rows and columns.

    Examples:
        >>> def loglik(cov, x):  # of a bivariate normal with mean zero
        ...     determinant = cov[0, 0] * cov[1, 1] - cov[0, 1] ** 2
        ...     form = cov[1, 1] * x[0] ** 2 - 2 * cov[0, 1] * x[0] * x[1] + cov[0, 0] * x[1] ** 2
        ...     return -(jnp.log(determinant) + form / determinant) / 2
        >>> x = np.array([[1.0, -1.0, 1.0, -1.0], [2.0, -2.0, 0.0, 0.0]])
        >>> jm.mle(loglik, jm.Covariance(np.eye(2)), x).params.round(3).tolist()  # x @ x.T / 4
        [[1.0, 1.0], [1.0, 2.0]]
    """

    _constrained = True

    def __init__(self, value: Any) -> None:
        if isinstance(value, pd.DataFrame) and is_reordering(value.index, value.columns):
            value = by_label("The covariance", value, None, value.index)
        super().__init__(value)
        if is_traced(matrix := self.value):
            return
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and np.isfinite(matrix).all()
        if not (square and np.allclose(matrix, matrix.T, atol=0) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise InputError(f"{self!r} must be a symmetric positive definite matrix. The identity is a safe start.")

    def _range(self) -> tuple[Any, Any]:
        return np.where(np.eye(len(self.value)), 0.0, -np.inf), np.inf

    # The coordinates are the Cholesky factor's lower triangle, with logs on the diagonal.
    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        xp = array_module(value)
        factor = xp.linalg.cholesky(value)
        return (xp.tril(factor, -1) + xp.diag(xp.log(xp.diag(factor))))[np.tril_indices(len(factor))]

    def _is_logarithmic(self, count: int) -> np.ndarray:
        return np.equal(*np.tril_indices(len(self.value)))

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        factor = jnp.zeros(shape, raw.dtype).at[np.tril_indices(shape[0])].set(raw)
        factor = jnp.tril(factor, -1) + jnp.diag(jnp.exp(jnp.diag(factor)))
        return factor @ factor.T

    def _near_bound(self, raw: np.ndarray) -> np.ndarray:
        row, column = np.tril_indices(len(self.value))
        return (row == column) & (
            2 * raw < array_module(self.value).log(self.value.diagonal().clip(max=1.0)[row] * NEAR)
        )

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        singular = coordinates[np.flatnonzero(self._is_logarithmic(len(coordinates)))]
        return singular[:, None] | singular[None, :]


class Fixed(Parameter):
    """A parameter that is held at its given value and not estimated, either wholly or in some of its entries.

    Args:
        value: A number or an array; or a `Positive`, `Interval`, `Simplex` or `Covariance`, whose constraint the free
            entries keep. The free shares of a `Simplex` divide what the held ones leave. Holding entry (i, j) of a
            `Covariance` holds entry (j, i) too.
        where: True for each entry to hold. By default all are held.

    Examples:
        The first share is held at 0.2, and the others divide the remaining 0.8 as their counts do, 10 to 30.

        >>> start = jm.Fixed(jm.Simplex([0.2, 0.4, 0.4]), where=[True, False, False])
        >>> fit = jm.mle(lambda shares, _: jnp.log(shares), start, None, weights=np.array([50, 10, 30]))
        >>> np.round(fit.params.tolist(), 6).tolist()
        [0.2, 0.2, 0.6]
    """

    _constraint: Parameter | None = None

    def __init__(self, value: Any, where: Any = True) -> None:
        inner = value if isinstance(value, Parameter) else None
        super().__init__(value if inner is None else inner._labelled)
        where = self._matched("where", where)
        try:
            self.where = np.broadcast_to(np.asarray(where, dtype=bool), self.value.shape)
        except ValueError:
            raise InputError(f"`where` must be true or false for each entry of {self!r}.") from None
        if inner is not None:
            self.where = self.where | inner._fixed()
            self._constraint = inner._constraint if isinstance(inner, Fixed) else inner

    def _constants(self) -> tuple[np.ndarray, ...]:
        return self.value.ravel(), np.flatnonzero(~self.where)

    def _fixed(self) -> np.ndarray:
        return self.where

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        held, free = constants
        return jnp.asarray(held).at[free].set(raw).reshape(shape)
