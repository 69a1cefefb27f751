"""Constrained parameters of which some entries are held: what `jm.Fixed(constraint, where)` becomes in a search."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import relabelled
from jaxmatch.inference.parameters.constraints import (
    NEAR,
    Covariance,
    Fixed,
    Interval,
    Parameter,
    Simplex,
    spread_flags,
)
from jaxmatch.numerics.control_flow import array_module, is_traced
from jaxmatch.numerics.factors import is_positive_definite


def as_parameter(leaf: Any) -> Parameter:
    """Return the parameter that a leaf of starting values describes."""
    if isinstance(leaf, Fixed) and leaf._constraint is not None:
        return holding(leaf._constraint, leaf._labelled, leaf.where) if leaf.where.any() else leaf._constraint
    return leaf if isinstance(leaf, Parameter) else Parameter(leaf)


def holding(constraint: Parameter, value: Any, where: np.ndarray) -> Parameter:
    """Return a parameter at `value` whose entries are held where `where` is true, and else keep the constraint."""
    if where.all() or not constraint._constrained:
        return Fixed(value, where)
    if isinstance(constraint, Interval):
        return HeldInterval(value, constraint.low, constraint.high, where)
    return (HeldSimplex if isinstance(constraint, Simplex) else HeldCovariance)(value, where)


class HeldInterval(Interval):
    """An array whose free entries lie between bounds. The held ones may lie anywhere."""

    def __init__(self, value: Any, low: Any, high: Any, where: np.ndarray) -> None:
        Parameter.__init__(self, value)
        self.low, self.high, self.where = low, high, where
        if not is_traced(self.value, low, high) and not np.all(where | ((low < self.value) & (self.value < high))):
            raise InputError(f"The free entries of {self!r} must start strictly between {low} and {high}.")

    def _fixed(self) -> np.ndarray:
        return self.where

    def _constants(self) -> tuple[np.ndarray, ...]:
        return self.value.ravel(), np.flatnonzero(~self.where), *self._bounds()

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        held, free, low, high = constants
        return Fixed._constrain(Interval._constrain(raw, raw.shape, low, high), shape, held, free)


class HeldSimplex(Simplex):
    """Shares of which the free ones divide what the held ones leave, starting in the proportions of their values."""

    def __init__(self, value: Any, where: np.ndarray) -> None:
        Parameter.__init__(self, value)
        xp, has_free = array_module(self.value), ~where.all(-1, keepdims=True)
        left, free = 1 - (self.value * where).sum(-1, keepdims=True), self.value * ~where
        if xp is np and not (
            np.all(np.where(where, self.value >= 0, self.value > 0))
            and np.all(np.where(has_free, left > 0, abs(left) < 2e-5))
        ):
            raise InputError(
                f"The held shares of {self!r} must not be negative, and must leave something of one for the free "
                "shares, which must start above zero. Hold smaller shares, or hold all of them at a sum of one."
            )
        self.value = xp.where(where, self.value, free * left / xp.where(has_free, free.sum(-1, keepdims=True), 1.0))
        self._labelled = relabelled(value, self.value) if xp is np else self.value
        self.where = where | ((~where).sum(-1, keepdims=True) == 1)  # a share that is free alone cannot move

    def _fixed(self) -> np.ndarray:
        return self.where

    @property
    def _has_coordinate(self) -> np.ndarray:
        """Each free share but the last has a coordinate: its log odds against all later free shares."""
        return ~self.where & (_sums_after(1.0 * ~self.where) > 0)

    def _constants(self) -> tuple[np.ndarray, ...]:
        return self.value, self.where, self._has_coordinate, np.flatnonzero(self._has_coordinate)

    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        at = np.flatnonzero(self._has_coordinate)
        return array_module(value).log(value.ravel()[at] / _sums_after(value * ~self.where).ravel()[at])

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        value, is_held, has_coordinate, at = constants
        odds = jnp.zeros(value.size, raw.dtype).at[at].set(raw).reshape(shape)
        taken, passed = (jnp.where(has_coordinate, jax.nn.log_sigmoid(x), 0.0) for x in (odds, -odds))
        before = jnp.concatenate([jnp.zeros((*shape[:-1], 1), raw.dtype), passed[..., :-1].cumsum(-1)], axis=-1)
        left = 1 - jnp.where(is_held, value, 0.0).sum(-1, keepdims=True)
        return jnp.where(is_held, value, left * jnp.exp(before + taken))

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        affected = spread_flags(coordinates, self._has_coordinate).any(-1, keepdims=True)
        left = 1 - (value * self.where).sum(-1, keepdims=True)
        return affected & ~self.where & ((value < NEAR * left) | (value > (1 - NEAR) * left))


class HeldCovariance(Covariance):
    """A positive definite matrix with some variances and covariances held.

    The coordinates fill a Cholesky factor, with the variables of held variance first. Where a covariance is held, the
    factor's entry is solved for. Where a variance is held, the factor's row is scaled to that length, which keeps
    covariances of zero but no others. So variables of held variance with other held covariances come first of all, and
    must form a block that is wholly held.
    """

    def __init__(self, value: Any, where: np.ndarray) -> None:
        Parameter.__init__(self, value)
        self.where = where = where | where.T
        has_variance = where.diagonal()
        links = where & np.outer(has_variance, has_variance) & ~np.eye(len(where), dtype=bool)
        if not is_traced(self.value):
            if not (np.allclose(self.value, self.value.T, atol=0) and is_positive_definite(self.value)):
                raise InputError(
                    f"{self!r} is not symmetric and positive definite. Hold other values, or give starting values for "
                    "the free entries that make it so."
                )
            links &= self.value != 0
        in_block = links.any(axis=1)
        if not where[np.ix_(in_block, in_block)].all():
            raise InputError(
                f"jm.Fixed cannot hold this pattern of {self!r}. The variables {np.flatnonzero(in_block).tolist()} "
                "have held variances and held covariances that are not known to be zero, so every covariance among "
                "them must be held too. Hold those, or free the variances, or build the matrix inside your function."
            )
        self._order = tuple(np.lexsort((~has_variance, ~in_block)).tolist())

    def _fixed(self) -> np.ndarray:
        return self.where

    def _reordered(self, matrix: Any) -> Any:
        return matrix[np.ix_(self._order, self._order)]

    @property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coordinate's row and column in the factor, and whether that row is scaled to a held variance."""
        is_held = self._reordered(self.where)
        row, column = np.nonzero(np.tril(~is_held))
        return row, column, is_held.diagonal()[row]

    def _constants(self) -> tuple[np.ndarray, ...]:
        row, column, is_scaled = self._entries
        return self._reordered(self.value), self._reordered(self.where), row, column, is_scaled, np.argsort(self._order)

    def _unconstrain(self, value: np.ndarray) -> np.ndarray:
        xp, (row, column, is_scaled) = array_module(value), self._entries
        factor = xp.linalg.cholesky(self._reordered(value))
        entry, pivot = factor[row, column], factor[row, row]
        return xp.where(row == column, xp.log(pivot), xp.where(is_scaled, xp.arcsinh(entry / pivot), entry))

    @staticmethod
    def _constrain(raw: Array, shape: tuple[int, ...], *constants: Array) -> Array:
        value, is_held, row, column, is_scaled, back = constants
        entries = jnp.where(is_scaled, jnp.sinh(jnp.where(is_scaled, raw, 0.0)), raw)  # a correlation is then a tanh
        given = jnp.zeros(shape, raw.dtype).at[row, column].set(entries)
        factor, position = jnp.zeros(shape, raw.dtype), np.arange(shape[0])
        for j in range(shape[0]):
            is_whole, squares = is_held[j, : j + 1].all(), jnp.sum(factor[j] ** 2)
            pivot = jnp.where(is_whole, jnp.sqrt(jnp.where(is_whole, value[j, j] - squares, 1.0)), jnp.exp(given[j, j]))
            stretch = jnp.sqrt(jnp.where(is_held[j, j] & ~is_whole, value[j, j] / (1 + squares), 1.0))
            own = stretch * jnp.where(position == j, pivot, factor[j])
            below = jnp.where(is_held[:, j], (value[:, j] - factor @ own) / own[j], given[:, j])
            factor = factor.at[:, j].set(jnp.where(position > j, below, 0.0)).at[j].set(own)
        return jnp.where(is_held, value, factor @ factor.T)[back][:, back]

    def _is_logarithmic(self, count: int) -> np.ndarray:
        row, column, is_scaled = self._entries
        return (row == column) | is_scaled

    def _near_bound(self, raw: np.ndarray) -> np.ndarray:
        row, column, is_scaled = self._entries
        least = array_module(self.value).log(self._reordered(self.value).diagonal().clip(max=1.0)[row] * NEAR)
        return ((row == column) & (2 * raw < least)) | (is_scaled & (2 * abs(raw) > -np.log(NEAR / 4)))

    def _pinned_by(self, coordinates: np.ndarray, value: np.ndarray) -> np.ndarray:
        rows = spread_flags(coordinates, np.tril(~self._reordered(self.where))).any(axis=1)
        singular = rows[np.argsort(self._order)]
        return (singular[:, None] | singular[None, :]) & ~self.where


def _sums_after(shares: Any) -> Any:
    """Return, for each entry, the sum of the later ones along the last axis."""
    later = shares[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return array_module(shares).concatenate([later, 0 * shares[..., :1]], axis=-1)
