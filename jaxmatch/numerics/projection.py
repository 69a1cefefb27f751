"""Fixed effects removed on the device, for outcomes that depend on parameters."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.numerics.iterations import reachable_tolerance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Groups of rows in one or more ways, with the levels of all ways numbered together."""

    codes: Int[Array, "ways rows"]
    weights: Float[Array, " rows"]
    mass: Float[Array, " levels"]

    @classmethod
    def of(cls, effects: list[np.ndarray], weights: np.ndarray) -> Effects:
        firsts = np.cumsum([0, *(codes.max() + 1 for codes in effects)])
        codes = np.array(effects, dtype=int).reshape(len(effects), len(weights)) + firsts[:-1, None]
        mass = np.bincount(codes.ravel(), np.tile(weights, len(effects)), firsts[-1])
        return cls(*jax.device_put((codes, weights, np.where(mass > 0, mass, 1.0))))

    def _sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(jnp.tile(values, len(self.codes)), self.codes.ravel(), len(self.mass))

    def _spread(self, levels: Array) -> Array:
        return levels[self.codes].sum(axis=0)

    def _fitted(self, weighted: Array) -> Array:
        """The effects' fit to some values, given those times the weights."""
        root = jnp.sqrt(self.mass)

        def normal(levels: Array) -> Array:
            return self._sums(self.weights * self._spread(levels / root)) / root

        # The system is singular, so the sums' rounding error, which no levels can match, must not be chased.
        sums = self._sums(weighted) / root
        limit = reachable_tolerance(1e-13, sums.dtype) * jnp.linalg.norm(self._sums(jnp.abs(weighted)) / root)
        levels, _ = jax.scipy.sparse.linalg.cg(normal, sums, tol=0, atol=limit)
        return self._spread(jnp.where(jnp.linalg.norm(normal(levels) - sums) <= 100 * limit, levels / root, jnp.nan))

    def remove(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The weighted residuals of `values` on the effects, or NaN if conjugate gradients do not find them."""
        if len(self.codes) == 0:
            return values
        if len(self.codes) == 1:
            return values - self._spread(self._sums(self.weights * values) / self.mass)
        # As a solve with the identity, the loop is known to JAX as a linear map with this transpose.
        return values - jax.lax.custom_linear_solve(
            lambda x: x,
            values,
            lambda _, b: self._fitted(self.weights * b),
            lambda _, b: self.weights * self._fitted(b),
        )
