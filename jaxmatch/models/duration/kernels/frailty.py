"""Integrating a spell's likelihood over normal frailties, `root @ z`, where z is standard normal.

The quadrature nodes or random draws are moved to where z is most likely, given the spell's outcome.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

_STEPS = 6


def _spread(root: Array, curvature: Array) -> tuple[Array, Array]:
    """Return a square root of `inv(I + root' diag(curvature) root)`, by rank-one updates, and its log determinant."""
    factor, log_volume = jnp.eye(len(root), dtype=root.dtype), jnp.zeros((), root.dtype)
    for row, bend in zip(root, curvature, strict=True):
        along = jnp.sum(row[:, None] * factor, axis=0)
        total = 1 + bend * jnp.sum(along**2)
        factor = factor - bend / (total + jnp.sqrt(total)) * jnp.outer(jnp.sum(factor * along[None], axis=1), along)
        log_volume = log_volume - jnp.log(total) / 2
    return factor, log_volume


class GivenFrailty(Protocol):
    """The likelihood of a spell, or of a group of them, as a function of the frailties."""

    def loglik(self, frailty: Float[Array, "R S"]) -> Float[Array, " S"]: ...

    def slopes(self, frailty: Float[Array, " R"]) -> tuple[Array, Array]:
        """Return the first derivative in each frailty, and minus the second. They need not be exact."""


class Posterior(NamedTuple):
    """A normal approximation to the distribution of z given a spell. A poor one needs more nodes, but adds no bias."""

    spell: GivenFrailty
    root: Float[Array, "R R"]
    mode: Float[Array, " R"]
    factor: Float[Array, "R R"]
    log_volume: Array

    @classmethod
    def of(cls, spell: GivenFrailty, root: Array, tilt: ArrayLike = 0.0, caution: float = 1.0) -> Posterior:
        """Approximate the posterior around the mode of the likelihood times the prior times `exp(tilt @ z)`.

        The mode is found by a fixed number of damped Newton steps, so that it is smooth in the parameters. A `caution`
        below one counts only that share of the likelihood's curvature, which keeps the approximation's tails heavy.
        """

        def step(_: int, z: Array) -> Array:
            slope, curvature = spell.slopes(_times(root, z))
            factor = _spread(root, curvature)[0]
            move = _times(factor, _times(factor.T, _times(root.T, slope) + tilt - z))
            return z + move * lax.rsqrt(1 + jnp.sum(_times(root, move) ** 2) / 4)

        mode = lax.fori_loop(0, _STEPS, step, jnp.zeros(len(root), root.dtype))
        return cls(spell, root, mode, *_spread(root, caution * spell.slopes(_times(root, mode))[1]))

    def sample(self, normals: Float[Array, "R S"]) -> tuple[Float[Array, "R S"], Float[Array, " S"]]:
        """Turn standard `normals` into frailties, and return those with their log importance-weighted likelihoods."""
        z = self.mode[:, None] + combined(self.factor, normals)
        frailty = combined(self.root, z)
        return frailty, sum((normals**2 - z**2) / 2, self.spell.loglik(frailty) + self.log_volume)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def combined(matrix: Float[Array, "A B"], rows: Float[Array, "B S"]) -> Float[Array, "A S"]:
    """Return `matrix @ rows` for a tiny matrix, as sums that the compiler can fuse with neighbouring operations."""
    terms = (matrix[:, k, None] * rows[k][None] for k in range(len(rows)))
    return sum(terms, jnp.zeros((len(matrix), rows.shape[1]), rows.dtype))
