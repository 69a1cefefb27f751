"""Fixed effects, removed by weighted projection without forming their dummies: in NumPy, or under `jit`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxmatch.numerics.control_flow import array_module, is_traced, while_loop
from jaxmatch.numerics.iterations import reachable_tolerance

_MOST_STEPS = 100_000


def dummies(effects: Sequence[np.ndarray]) -> Any:
    """Return the sparse matrix with a column for each level of each effect."""
    from scipy import sparse

    rows = np.arange(len(effects[0]))
    return sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in effects], format="csr")


class _ConjugateGradients(NamedTuple):
    fitted: Any  # (rows, columns)
    weighted_residuals: Any  # (rows, columns)
    direction: Any  # (levels, columns)
    size: Any  # of each column's gradient
    steps: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Groups of rows in one or more ways, with the levels of all ways numbered together."""

    codes: Any  # (ways, rows)
    weights: Any
    mass: Any  # the total weight of each level

    @classmethod
    def of(cls, effects: Sequence[np.ndarray], weights: np.ndarray) -> Effects:
        firsts = np.cumsum([0, *(codes.max() + 1 for codes in effects)])
        codes = np.array(effects, dtype=int).reshape(len(effects), len(weights)) + firsts[:-1, None]
        mass = np.bincount(codes.ravel(), np.tile(weights, len(effects)), firsts[-1])
        return cls(codes, weights, np.where(mass > 0, mass, 1.0))

    @cached_property
    def _dummies(self) -> Any:
        return dummies([codes - (self.codes[way - 1].max() + 1 if way else 0) for way, codes in enumerate(self.codes)])

    def _by_level(self, columns: Any) -> Any:
        if isinstance(columns, np.ndarray):
            return self._dummies.T @ columns
        return jax.ops.segment_sum(jnp.tile(columns, (len(self.codes), 1)), self.codes.ravel(), len(self.mass))

    def _by_row(self, levels: Any) -> Any:
        return self._dummies @ levels if isinstance(levels, np.ndarray) else levels[self.codes].sum(axis=0)

    def _fitted(self, weighted: Any) -> tuple[Any, Any]:
        """Return the effects' fit to some columns, given those times the weights, and whether each converged."""
        xp, mass = array_module(weighted), self.mass[:, None]
        if len(self.codes) == 1:
            return self._by_row(self._by_level(weighted) / mass), np.ones(weighted.shape[1], bool)
        # The system is singular, so the sums' rounding error, which no levels can match, must not be chased.
        target = reachable_tolerance(1e-13, weighted.dtype) ** 2 * (self._by_level(abs(weighted)) ** 2 / mass).sum(0)

        def gradient(weighted_residuals: Any) -> tuple[Any, Any]:
            sums = self._by_level(weighted_residuals)
            return sums / mass, (sums**2 / mass).sum(axis=0)

        def step(old: _ConjugateGradients) -> _ConjugateGradients:
            is_active, move = old.size > target, self._by_row(old.direction)
            move = move * (is_active * old.size / xp.where(is_active, self.weights @ move**2, 1.0))[None]
            residuals = old.weighted_residuals - self.weights[:, None] * move
            downhill, size = gradient(residuals)
            direction = downhill + (is_active * size / xp.where(is_active, old.size, 1.0))[None] * old.direction
            return _ConjugateGradients(old.fitted + move, residuals, direction, size, old.steps + 1)

        first = _ConjugateGradients(xp.zeros_like(weighted), weighted, *gradient(weighted), 0)
        last = while_loop(lambda state: (state.size > target).any() & (state.steps < _MOST_STEPS), step, first)
        return last.fitted, last.size <= target

    def demean(self, columns: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the weighted residuals of each column on the effects, and whether conjugate gradients found them."""
        centred = columns - np.average(columns, axis=0, weights=self.weights)
        fitted, converged = self._fitted(self.weights[:, None] * centred)
        return centred - fitted, bool(converged.all())

    def remove(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """Return what `demean` does for one column, as a differentiable JAX function. Failure gives NaN."""
        if len(self.codes) == 0:
            return values
        if not is_traced(values):
            return jax.jit(Effects.remove)(self, values)

        def fitted(weighted: Array) -> Array:
            found, converged = self._fitted(weighted[:, None])
            return found[:, 0] * jnp.where(converged[0], 1.0, jnp.nan)

        if len(self.codes) == 1:
            return values - fitted(self.weights * values)
        # As a solve with the identity, the loop is known to JAX as a linear map with this transpose.
        return values - jax.lax.custom_linear_solve(
            lambda x: x, values, lambda _, b: fitted(self.weights * b), lambda _, b: self.weights * fitted(b)
        )
