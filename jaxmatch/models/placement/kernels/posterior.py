"""Means over the frailties and tastes, given each market's matching and outcomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Float

from jaxmatch.models.duration.kernels.outcomes import moments
from jaxmatch.models.placement.kernels.likelihood import Means, over_tiles, used, weighted_means
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.kernels.sampler import Drawn, Sampler
from jaxmatch.models.placement.kernels.tiles import Group, Normals, PlacementData, Side, Tile


def _means(
    summed: Callable[[Drawn, Array], Any],
    like: Any,
    owners: Any,
    params: Params,
    tile: Tile,
    group: Group,
    data: PlacementData,
) -> Means:
    """Return the means over one tile's draws of what `summed` computes, weighted by the draws' likelihoods."""

    def of_markets(markets: Array) -> Params:
        return {name: jnp.broadcast_to(x, (len(markets), *x.shape)) for name, x in used(params, data).items()}

    sampler = Sampler.of(of_markets, tile, data.smoothing, data.nodes)

    def summand(normals: Normals) -> tuple[Array, Callable[[Array], Any]]:
        drawn = sampler.draw(normals, tile, group.is_exact)
        return drawn.logs, lambda weights: summed(drawn, weights)

    return weighted_means(summand, like, owners, tile, group, data.share)


def _curvatures(residuals: Array, weights: Array, tile: Tile, side: Side, types: int) -> Float[Array, "members k k"]:
    """Return the second derivatives of a matching's probability in each member's tastes, over that probability.

    With y for whether the member's partner is of each type, and p for the chances, they are
    `(y - p)(y - p)' + pp' - diag(p)`, in units of the smoothing.
    """
    cells, shape = side.of_pair * types + side.partner_type, (len(side.market), types, -1)
    gaps, seen = (
        segment_sum(x, cells, shape[0] * types).reshape(shape)
        for x in (residuals, 1.0 * (tile.pairs.placement >= 0)[:, None])
    )
    chances, weights = seen - gaps, weights[side.market][:, None]
    products = sum((weights * x) @ x.swapaxes(1, 2) for x in (gaps, chances))
    return products - jnp.sum(weights * chances, axis=2, keepdims=True) * np.eye(types)[None]


def by_market(params: Params, data: PlacementData, types: tuple[int, int]) -> Float[Array, "markets columns"]:
    """Return each market's log-likelihood, its effective draws, and its scores for the covariances of tastes.

    There is a score for each entry. They hold where those covariances are zero. `types` has the numbers of types
    of home and of child.
    """

    def of_tile(tile: Tile, group: Group) -> Array:
        sides = [(side, count) for side, count in zip((tile.children, tile.homes), types, strict=True) if count]

        def summed(drawn: Drawn, weights: Array) -> list[Array]:
            return [_curvatures(drawn.residuals, weights, tile, *side) for side in sides]

        like, owners = [np.zeros((len(x.market), k, k)) for x, k in sides], [side.market for side, _ in sides]
        means = _means(summed, like, owners, params, tile, group, data)
        sums = (
            segment_sum(x.reshape(len(x), -1), own, len(tile.draws))
            for x, own in zip(means.values, owners, strict=True)
        )
        return jnp.column_stack([means.loglik, means.effective_draws, *(x / (2 * data.smoothing**2) for x in sums)])

    return over_tiles(of_tile, data)[data.order]


@jax.jit
def predicted_outcomes(params: Params, data: PlacementData, log_horizon: Array) -> Float[Array, "placements 2 3"]:
    """Return each reason's probability, and that times the mean log duration, given the matching alone."""

    def of_tile(tile: Tile, group: Group) -> tuple[Array, Array]:
        # With spells censored at once, the draws' weights hold what the matching says of the frailties, and no more.
        placed = tile.placements
        placed = placed._replace(log_time=jnp.full_like(placed.log_time, -1e4), ended=jnp.zeros_like(placed.ended))

        def of_draw(log_k: Array, log_horizon: Array) -> Array:
            chance, mean = moments(log_k, params["shape"], params["gamma"], log_horizon, 32)
            return jnp.stack([chance, chance * mean])

        def summed(drawn: Drawn, weights: Array) -> Array:
            log_k = (placed.design @ params["beta"])[:, :, None] + drawn.frailties
            found = jax.vmap(jax.vmap(of_draw, (1, None)))(log_k, log_horizon[placed.number])
            return jnp.einsum("ps,psij->pij", weights[placed.market], found)

        like = np.zeros((len(placed.market), 2, 3))
        return placed.number, _means(
            summed, like, placed.market, params, tile._replace(placements=placed), group, data
        ).values

    numbers, values = over_tiles(of_tile, data)
    return segment_sum(values, numbers, len(log_horizon))
