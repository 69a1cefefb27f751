"""The simulated likelihood of each market's matching and outcomes (Robinson-Cortés 2019, equations 23 to 28)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.ops import segment_sum
from jaxtyping import Float

from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.kernels.sampler import TASTES, Sampler
from jaxmatch.models.placement.kernels.tiles import Group, Normals, PlacementData, Tile
from jaxmatch.numerics.scores import with_own_slopes, with_row_scores

# Takes a block of S draws of normals. Returns each draw's log weighted likelihood, with shape (markets, S), and a
# function that takes the draws' weights and returns the weighted sums that are wanted.
Summand = Callable[[Normals], tuple[Array, Callable[[Array], Any]]]


class Means(NamedTuple):
    """Means over a tile's draws."""

    loglik: Float[Array, " markets"]
    effective_draws: Float[Array, " markets"]
    values: Any  # weighted by the draws' likelihoods


def weighted_means(summand: Summand, like: Any, owners: Any, tile: Tile, group: Group, share: Array) -> Means:
    """Return each market's simulated log-likelihood, its effective draws, and means weighted by the likelihood.

    Draws are summed block by block. To avoid underflow, the sums are kept relative to each market's likeliest draw so
    far. The means are shaped as `like`, and `owners` is the same tree with the market of each entry along a first axis.
    """
    size = group.normals.pairs.shape[-1]
    counts = jnp.minimum(tile.draws, jnp.maximum(tile.draws * share, size))

    def scaled(factor: Array, sums: Any) -> Any:
        return jax.tree.map(lambda x, own: x * jnp.expand_dims(factor[own], range(1, x.ndim)), sums, owners)

    def add(state: tuple[Any, ...], block: Array) -> tuple[Any, ...]:
        logs, summed = summand(jax.tree.map(lambda x: x[tile.first_block + block].astype(float), group.normals))
        logs = jnp.where(block * size + jnp.arange(size)[None] < counts[:, None], logs, -jnp.inf)
        peak = jnp.maximum(state[0], lax.stop_gradient(logs).max(axis=1))
        weights, kept = jnp.exp(logs - peak[:, None]), jnp.exp(state[0] - peak)
        totals = kept * state[1] + weights.sum(axis=1), kept**2 * state[2] + jnp.sum(weights**2, axis=1)
        return peak, *totals, jax.tree.map(jnp.add, scaled(kept, state[3]), summed(weights))

    def visit(state: Any, block: Any) -> tuple[Any, None]:
        return lax.cond(block * size < counts.max(), add, lambda same, _: same, state, block), None

    is_unused, counts = 1.0 * (counts == 0), jnp.ceil(counts)
    lowest = (1 - is_unused) * jnp.finfo(is_unused.dtype).min
    first = lowest, is_unused, is_unused, jax.tree.map(lambda x: jnp.zeros(x.shape), like)
    peak, total, squares, sums = lax.scan(visit, first, np.arange(group.blocks))[0]
    return Means(peak + jnp.log(total / (counts + is_unused)), total**2 / squares, scaled(1 / total, sums))


def _log_means(sampler: Sampler, given: tuple[Tile, Group, Array]) -> tuple[Float[Array, " markets"], Sampler]:
    """Return the log of each market's mean likelihood over draws, and its derivatives in the sampler."""
    tile, group, _ = given

    def summand(normals: Normals) -> tuple[Array, Callable[[Array], Sampler]]:
        logs, pull = jax.vjp(lambda own: own.loglik(normals, tile, group.is_exact), sampler)
        return logs, lambda weights: pull(weights)[0]

    means = weighted_means(summand, sampler, sampler.markets(tile), *given)
    return means.loglik, means.values


def _by_market(products: Sampler, given: tuple[Tile, Group, Array]) -> Float[Array, " markets"]:
    """Sum a tree shaped as a `Sampler` over all the entries that belong to each market."""
    parts = zip(jax.tree.leaves(products), jax.tree.leaves(products.markets(given[0])), strict=True)
    return sum((segment_sum(x.sum(range(1, x.ndim)), own, len(given[0].draws)) for x, own in parts), jnp.zeros(()))


def used(params: Params, data: PlacementData) -> dict[str, Array]:
    """Return the parameters without the roots of any tastes that the data have no draws for."""
    widths = dict(zip(TASTES, (x.shape[2] for x in data.groups[0].normals[2:]), strict=True))
    return {name: jnp.asarray(value, dtype=float) for name, value in params.items() if widths.get(name, 1)}


def over_tiles(f: Callable[[Tile, Group], Any], data: PlacementData) -> Any:
    """Return `f(tile, group)` for every tile, joined along the first axis of each array."""

    def over(group: Group) -> Any:
        return lax.map(lambda tile: f(tile, replace(group, tiles=tile)), group.tiles)

    found = list(map(over, data.groups))
    return jax.tree.map(lambda *parts: jnp.concatenate([x.reshape(-1, *x.shape[2:]) for x in parts]), *found)


@jax.jit
def loglik(params: Params, data: PlacementData) -> Float[Array, " markets"]:
    """Return each market's simulated log-likelihood."""
    vector, unravel = ravel_pytree(used(params, data))
    nodes = data.nodes

    @with_row_scores
    def of_tile(copies: Float[Array, "markets parameters"], given: tuple[Any, ...]) -> Float[Array, " markets"]:
        sampler = Sampler.of(lambda markets: jax.vmap(unravel)(copies[markets]), given[0], given[3], nodes)
        return with_own_slopes(_log_means, _by_market, sampler, given[:3])

    def rows(tile: Tile, group: Group) -> Array:
        return of_tile(len(tile.draws), vector, (tile, group, data.share, data.smoothing))

    return over_tiles(rows, data)[data.order]
