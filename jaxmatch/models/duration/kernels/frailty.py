"""Integrating a spell's likelihood over normal frailties, `root @ z`, with nodes or draws moved to its mass."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

_STEPS = 6


def _spread(root: Array, curvature: Array) -> tuple[Array, Array]:
    """A square root of `inv(I + root' diag(curvature) root)` by rank-one updates, and the log of its determinant."""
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
    """A normal approximation to where a spell's z lies. A poor one costs nodes or draws, but biases nothing."""

    spell: GivenFrailty
    root: Float[Array, "R R"]
    mode: Float[Array, " R"]
    factor: Float[Array, "R R"]
    log_volume: Array

    @classmethod
    def of(cls, spell: GivenFrailty, root: Array, tilt: ArrayLike = 0.0, caution: float = 1.0) -> Posterior:
        """By a fixed number of damped Newton steps on the likelihood times `exp(tilt @ z)`, so that it is smooth.

        A `caution` below one counts only that much of the curvature, which keeps the tails heavy.
        """

        def step(_: int, z: Array) -> Array:
            slope, curvature = spell.slopes(_times(root, z))
            factor = _spread(root, curvature)[0]
            move = _times(factor, _times(factor.T, _times(root.T, slope) + tilt - z))
            return z + move * lax.rsqrt(1 + jnp.sum(_times(root, move) ** 2) / 4)

        mode = lax.fori_loop(0, _STEPS, step, jnp.zeros(len(root), root.dtype))
        return cls(spell, root, mode, *_spread(root, caution * spell.slopes(_times(root, mode))[1]))

    def sample(self, normals: Float[Array, "R S"]) -> tuple[Float[Array, "R S"], Float[Array, " S"]]:
        """Frailties, and the logs of weighted likelihoods whose mean over standard `normals` is the spell's own."""
        z = self.mode[:, None] + combined(self.factor, normals)
        frailty = combined(self.root, z)
        return frailty, sum((normals**2 - z**2) / 2, self.spell.loglik(frailty) + self.log_volume)


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)


def combined(matrix: Float[Array, "A B"], rows: Float[Array, "B S"]) -> Float[Array, "A S"]:
    """`matrix @ rows` for a tiny matrix, in a form that fuses with its neighbours."""
    terms = (matrix[:, k, None] * rows[k][None] for k in range(len(rows)))
    return sum(terms, jnp.zeros((len(matrix), rows.shape[1]), rows.dtype))
