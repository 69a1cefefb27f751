"""A preconditioner for the value of a policy under a sparse transition: one Gauss-Seidel sweep over the states.

States that mostly rise, as wear, age and experience do, are swept from the last to the first, and others the opposite
way. Each state then reads values that are already updated, so one sweep does the work of many periods.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.dynamic.kernels.transitions import SparseTransition
from jaxmatch.numerics.iterations import VectorMap

_BLOCKS, _SMALLEST_BLOCK = 200, 16  # a block's states are updated together
_VISITS = 6  # consecutive updates of each block, to follow the moves that stay within the block
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _expected(chances: Float[Array, "K B"], reached: Array, values: Array) -> Float[Array, " B"]:
    terms = (chance * values.at[to].get(**_UNCHECKED) for chance, to in zip(chances, reached, strict=True))
    return sum(terms, jnp.zeros(chances.shape[1], values.dtype))


def gauss_seidel(transition: SparseTransition, weights: Float[Array, "S A"]) -> tuple[VectorMap, VectorMap]:
    """Return rough inverses of `I - M` and of its transpose, where M sums each action's moves times its `weights`."""
    states = len(weights)
    size = max(_SMALLEST_BLOCK, -(-states // _BLOCKS))
    blocks, reached = -(-states // size), jnp.asarray(transition.next_state)
    chances = (weights[:, :, None] * jnp.broadcast_to(transition.probability, reached.shape)).reshape(states, -1)
    reached = jnp.clip(reached, 0, states - 1).astype(jnp.int32).reshape(states, -1)
    mostly_rise = jnp.sum(chances * jnp.sign(reached // size - jnp.arange(states)[:, None] // size)) > 0

    def in_blocks(x: Array) -> Array:
        """Return the shape (blocks, ..., size)."""
        padded = jnp.pad(x, [(0, blocks * size - states)] + [(0, 0)] * (x.ndim - 1))
        return jnp.moveaxis(padded.reshape(blocks, size, *x.shape[1:]), 1, -1)

    chances, reached = in_blocks(chances), in_blocks(reached)

    def block_at(visit: Array, descends: Array) -> Array:
        return jnp.where(descends, blocks - 1 - visit // _VISITS, visit // _VISITS)

    def inverse(b: Array) -> Array:
        def update(number: Array, x: Array) -> Array:
            """Later visits pass on the change within the block alone, which is quicker than reading all of `x`."""
            at = block_at(number * _VISITS, mostly_rise)
            near = reached[at] - (at * size).astype(jnp.int32)
            within, near = jnp.where((near >= 0) & (near < size), chances[at], 0.0), near.clip(0, size - 1)
            first = _expected(chances[at], reached[at], x)
            change = lax.fori_loop(1, _VISITS, lambda _, own: first + _expected(within, near, own), first)
            return lax.dynamic_update_slice_in_dim(x, rhs[at] + change, at * size, 0, allow_negative_indices=False)

        rhs = in_blocks(b)
        return lax.fori_loop(0, blocks, update, rhs.ravel())[:states]

    def transposed(b: Array) -> Array:
        def pass_on(visit: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Send on what has reached a block since its last visit. Reading only after writing spares XLA a copy."""
            (received, own, sent), at = state, block_at(visit, ~mostly_rise)
            amounts = chances[at] * (own - jnp.where(visit % _VISITS == 0, 0.0, sent))[None]
            received = received.at[reached[at]].add(amounts, **_UNCHECKED)
            return received, received.reshape(blocks, size)[block_at(visit + 1, ~mostly_rise)], own

        rhs = in_blocks(b)
        first = rhs[block_at(jnp.array(0), ~mostly_rise)]
        return lax.fori_loop(0, blocks * _VISITS, pass_on, (rhs.ravel(), first, first))[0][:states]

    return inverse, transposed
