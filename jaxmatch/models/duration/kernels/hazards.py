"""The Burr hazard, `k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape)`, and its special cases.

Everything depends on time through the index `log k + shape * log t`. Risks are on the first axis.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float


def integrated_hazard(level: Array, gamma: ArrayLike | None) -> Array:
    """Return `log(1 + gamma**2 * level) / gamma**2`, where `level` is `k * t**shape`. A gamma of None is zero."""
    if gamma is None:
        return level
    z = jnp.square(gamma) * level
    is_small = z < 2e-3  # there the series keeps two derivatives exact, down to a gamma of zero
    s = jnp.where(is_small, z, 0.0)
    series = 1 - s * (1 / 2 - s * (1 / 3 - s * (1 / 4 - s * (1 / 5 - s / 6))))
    return jnp.where(
        is_small, level * series, jnp.log(1 + z) * (1 / jnp.where(jnp.abs(gamma) < 1e-30, 1.0, gamma) ** 2)
    )


class Spell(NamedTuple):
    """One spell's likelihood as a function of its frailties."""

    last_index: Float[Array, " R"]  # log k + shape * log t at the spell's end, with frailties of zero
    ended: Float[Array, " R"]  # one for the risk that ended it, if any
    gamma: Float[Array, " R"] | None
    constant: Array

    @classmethod
    def of(cls, log_k: Array, shape: Array, gamma: Array | None, log_time: Array, ended: Array) -> Spell:
        return cls(log_k + shape * log_time, ended, gamma, jnp.sum(ended * (jnp.log(shape) - log_time)))

    def loglik(self, frailty: Float[Array, "R S"]) -> Float[Array, " S"]:
        """Return the log survival plus the log hazard of any risk that ended the spell, at each column of frailties."""
        index, ended = self.last_index[:, None] + frailty, self.ended[:, None]
        gamma = None if self.gamma is None else self.gamma[:, None]
        factor = 1.0 if gamma is None else 1 + ended * gamma**2
        return sum(ended * index - factor * integrated_hazard(jnp.exp(index), gamma), self.constant)

    def slopes(self, frailty: Float[Array, " R"]) -> tuple[Array, Array]:
        """Return the first derivative of `loglik` in each frailty, and minus the second derivative."""
        level, square = jnp.exp(self.last_index + frailty), 0.0 if self.gamma is None else self.gamma**2
        pull = (1 + self.ended * square) * level / (1 + square * level)
        return self.ended - pull, pull / (1 + square * level)
