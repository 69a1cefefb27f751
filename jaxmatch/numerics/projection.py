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
        weighted = jnp.tile(self.weights * values, len(self.codes))
        return jax.ops.segment_sum(weighted, self.codes.ravel(), len(self.mass))

    def _spread(self, levels: Array) -> Array:
        return levels[self.codes].sum(axis=0)

    def remove(self, values: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The weighted residuals of `values` on the effects, or NaN if conjugate gradients do not find them."""
        if len(self.codes) == 0:
            return values
        if len(self.codes) == 1:
            return values - self._spread(self._sums(values) / self.mass)
        root = jnp.sqrt(self.mass)

        def normal(levels: Array) -> Array:
            return self._sums(self._spread(levels / root)) / root

        def solve(_: object, sums: Array) -> Array:
            # The system is singular, so rounding must not be chased: it is held against the size of the sums.
            tolerance = reachable_tolerance(1e-13, sums.dtype)
            levels, _ = jax.scipy.sparse.linalg.cg(lambda x: normal(x) + tolerance * x, sums, tol=tolerance)
            left = jnp.linalg.norm(normal(levels) - sums)
            return jnp.where(left <= 1e4 * tolerance * jnp.linalg.norm(sums), levels, jnp.nan)

        levels = jax.lax.custom_linear_solve(normal, self._sums(values) / root, solve, symmetric=True)
        return values - self._spread(levels / root)
