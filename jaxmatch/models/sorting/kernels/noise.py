"""The sampling error of step 1, split into what belongs to one neighbourhood and what a whole group shares.

Clustering by neighbourhood captures the first part. The second part acts through the K numbers that a group's
neighbourhoods share, such as its moving cost. It therefore comes from only K directions in the space of the group's
counts. Along those directions, clustering misses the variance of a statistic's whole response, less the variance of its
response with the shared numbers held fixed.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.models.sorting.kernels.choice import bellman_flow, choice_shares, printed_flow
from jaxmatch.models.sorting.kernels.values import FREE, GroupCounts, Slopes, equations
from jaxmatch.numerics import direct


class Estimated(NamedTuple):
    """The inputs of the flow utilities, with groups on the first axis. `x` has the log odds of staying."""

    x: Array
    stayers: Array
    shared: Array
    transition: Array

    @partial(jax.jit, static_argnums=2)
    def flow(self, discount: Array, is_printed: bool) -> Array:
        """Return the flow utilities, by the Bellman equation or as the paper prints them."""
        cost, size = -self.shared[:, 0], jnp.exp(self.shared[:, 1:2])
        value = self.x + cost[:, None]
        if is_printed:
            return printed_flow(value, 0 * cost, cost, self.stayers / size, self.transition, discount)
        return bellman_flow(value, cost, self.transition, discount)


class Noise(NamedTuple):
    """How step 1's quantities respond when the counts move by one standard deviation in each shared direction.

    Groups are the first axis, and the K directions are the last. J is the number of neighbourhoods.
    """

    stayers: Array  # (groups, J, K)
    own_x: Array  # with the shared numbers held
    x: Array
    shared: Array  # (groups, K, K)
    value_variance: Array  # (groups, J), from all directions


def _of_group(method: str, x: Array, shared: Array, cells: GroupCounts) -> Noise:
    origin = None if cells.origin is None else cells.origin[None]
    expected = jnp.exp(shared[1]) * jnp.concatenate(choice_shares(x[None], -shared[:1], origin))
    spread = jnp.sqrt(jnp.stack(cells[:2]) if method == FREE else expected)  # free origins fit every count
    slopes = Slopes.at(method, x, shared, cells)

    def response(move: Array) -> tuple[Array, Array]:
        """Return how each x and each neighbourhood's terms respond to its own count of one kind."""
        own, terms = jax.jvp(
            lambda counts: equations(method, x, shared, GroupCounts(counts[0], counts[1], cells.origin)),
            (cells[:2],),
            (tuple(move),),
        )[1]
        return -own / slopes.own_in_x, terms - slopes.terms_in_x * (own / slopes.own_in_x)[:, None]

    own_x, terms = jax.vmap(response)(jnp.eye(2)[:, :, None] * spread[None])
    in_counts = -jax.vmap(partial(direct.solve, slopes.reduced))(terms.reshape(-1, len(shared)))
    directions, moves = jnp.linalg.qr(in_counts)
    directions = directions.reshape(2, len(x), -1)
    along = (own_x[:, :, None] * directions).sum(axis=0)
    whole = along + slopes.x_in_shared @ moves.T
    variance = (own_x**2).sum(axis=0) + ((whole - moves.T[:1]) ** 2 - along**2).sum(axis=1)
    return Noise(spread[0][:, None] * directions[0], along, whole, moves.T, variance)


@partial(jax.jit, static_argnums=0)
def noise(method: str, x: Array, shared: Array, cells: GroupCounts) -> Noise:
    """Return every group's `Noise`, at step 1's solution."""
    return jax.lax.map(lambda group: _of_group(method, *group), (x, shared, cells))


def responses(slopes: Estimated, estimated: Estimated, noise: Noise, sizes: Any) -> tuple[Array, Array]:
    """Return a statistic's responses to the shared directions: in whole, and with the shared numbers held fixed.

    `slopes` has the statistic's derivatives in `estimated`. The whole response includes the sampling error in each
    group's chances of its successors, which are taken as shares in a sample of `sizes` households.
    """
    direct_part = jnp.einsum("cj,cjk->ck", slopes.stayers, noise.stayers)
    own = direct_part + jnp.einsum("cj,cjk->ck", slopes.x, noise.own_x)
    whole = (
        direct_part
        + jnp.einsum("cj,cjk->ck", slopes.x, noise.x)
        + jnp.einsum("cs,csk->ck", slopes.shared, noise.shared)
    )
    chances = estimated.transition
    centred = slopes.transition - (slopes.transition * chances).sum(axis=1, keepdims=True)
    return jnp.concatenate([whole.ravel(), (centred * jnp.sqrt(chances / sizes[:, None])).ravel()]), own.ravel()
