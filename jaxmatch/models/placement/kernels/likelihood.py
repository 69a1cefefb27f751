"""The simulated likelihood of each market's matching and outcomes: equations 23 to 28 of Robinson-Cortés (2019).

The draws are importance samples. Each is moved towards where the market's matching and outcomes are likely, by a smooth
function of the parameters, and weighted back. How far they move affects the simulation's variance, never its mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_max, segment_sum
from jaxtyping import Float, Int

from jaxmatch.models.duration.kernels.frailty import Posterior, combined
from jaxmatch.models.duration.kernels.hazards import Spell
from jaxmatch.models.placement.kernels import matching, payoffs
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.numerics.scores import with_own_slopes, with_row_scores
from jaxmatch.parallel.resources import map_in_batches

_BALANCING_SWEEPS = 8
_KERNEL_ENTRIES = 2**20


class Side(NamedTuple):
    """The children, or the homes, of contested markets."""

    of_pair: Int[Array, " contested"]
    partner_type: Int[Array, " contested"]
    market: Int[Array, " members"]


class Draws(NamedTuple):
    """Standard normals, in batches of S draws along a leading axis so that memory does not grow with their number."""

    pairs: Float[Array, "*batches pairs 2 S"]
    children: Float[Array, "*batches children home_types S"]
    homes: Float[Array, "*batches homes child_types S"]


class Group(NamedTuple):
    """Contested markets of about one size. Past the last pair come one that is impossible and one that pays nothing."""

    markets: Int[Array, " B"]
    pairs: Int[Array, "B N M"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlacementData:
    """The arrays of a `Placement` model. The pairs of contested markets come first, and then those of singletons."""

    market: Int[Array, " pairs"]
    design: Float[Array, "pairs K"]
    draws: Draws
    log_horizon: Float[Array, " contested"]
    larger: Int[Array, " contested"]  # the pair's member of the larger side, among children and then homes
    smaller: Int[Array, " contested"]
    spare: Float[Array, " members"]  # for the larger side, the share of it that stays unmatched
    children: Side
    homes: Side
    exact: tuple[Group, ...]
    approximate: tuple[Group, ...]
    placed: Int[Array, " placements"]  # their pairs
    log_time: Float[Array, " placements"]
    ended: Float[Array, "placements 2"]
    smoothing: Any
    markets: int = field(metadata={"static": True})
    nodes: int = field(metadata={"static": True})
    used: Any = None  # a mask of the batches of draws that count in the likelihood, if not all
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, for `Placement.loglik` to check

    cheap_scores = True


def _placement_residuals(logs: Array, data: PlacementData) -> Float[Array, " contested"]:
    """Whether each pair was placed, less its rough chance of that, from a few of Sinkhorn's sweeps."""
    count = len(data.spare)

    def in_columns(chance: Array) -> Array:
        return chance / segment_sum(chance, data.smaller, count)[data.smaller]

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, spare = state
        totals = segment_sum(chance, data.larger, count) + spare + 1e-9
        return in_columns(chance / totals[data.larger]), spare / totals

    peak = lax.stop_gradient(segment_max(logs, data.smaller, count))
    first = in_columns(jnp.exp(logs - peak[data.smaller]))
    chance = lax.fori_loop(0, _BALANCING_SWEEPS, sweep, (first, data.spare))[0]
    return jnp.zeros_like(logs).at[data.placed].set(1.0, mode="drop") - chance


class _Taste(NamedTuple):
    roots: Float[Array, "contested types"]  # each pair's row of the covariance's root, over the smoothing
    shift: Float[Array, "members types"]


class _ImportanceSampler(NamedTuple):
    """What all the draws of the contested pairs share."""

    surfaces: payoffs.Surface
    roots: Float[Array, "contested 2 2"]
    shift: Float[Array, "contested 2"]
    tastes: tuple[_Taste, _Taste]


def _importance_sampler(copies: Params, log_k: Array, data: PlacementData) -> _ImportanceSampler:
    market = data.market[: len(data.log_horizon)]
    own = {name: copies[name][market] for name in ("shape", "gamma", "frailty_root", "mu", "phi", "phi_bar")}
    build = jax.checkpoint(lambda item: payoffs.surface(item[0], item[1], item[2], data.nodes))
    surfaces = map_in_batches(build, (own, log_k[: len(market)], data.log_horizon), 6 * data.nodes**2)
    means, slopes = jax.vmap(payoffs.Surface.linear)(surfaces)
    slopes = jnp.sum(own["frailty_root"] * slopes[:, :, None], axis=1) / data.smoothing
    sides = {"child_taste_root": data.children, "home_taste_root": data.homes}
    roots = [
        copies[name][market, side.partner_type] / data.smoothing if name in copies else slopes[:, :0]
        for name, side in sides.items()
    ]
    # A Newton step towards the matching, with the most curvature that a logit can have, so that it never overshoots.
    variance = sum(jnp.sum(part**2, axis=1) for part in (slopes, *roots))
    pull = (_placement_residuals(means / data.smoothing, data) / (1 + variance / 4))[:, None]
    first, second = (
        _Taste(root, segment_sum(pull * root, side.of_pair, len(side.market)))
        for root, side in zip(roots, sides.values(), strict=True)
    )
    return _ImportanceSampler(surfaces, own["frailty_root"], pull * slopes, (first, second))


def _in_batches(kernel: Callable[[Array], Any], entries: int, logs: Float[Array, "N M B"], _: None) -> Any:
    """A kernel's results, where each of the B keeps that many `entries` for its slopes."""
    *shape, count = logs.shape
    batches = -(-count // max(8, _KERNEL_ENTRIES // entries))
    if batches == 1:
        return kernel(logs)
    padded = jnp.pad(logs, [(0, 0), (0, 0), (0, -count % batches)]).reshape(*shape, batches, -1)
    totals, slopes = lax.map(kernel, jnp.moveaxis(padded, 2, 0))
    return totals.ravel()[:count], jnp.moveaxis(slopes, 0, 2).reshape(*shape, -1)[:, :, :count]


def _by_column(products: Float[Array, "N M B"], _: None) -> Float[Array, " B"]:
    return products.sum(axis=(0, 1))


def _log_totals(logs: Float[Array, "contested S"], data: PlacementData) -> Float[Array, "markets S"]:
    draws, found = logs.shape[1], jnp.zeros((data.markets, logs.shape[1]), logs.dtype)
    logs = jnp.concatenate([logs, jnp.full((2, draws), np.array([[matching.IMPOSSIBLE], [0.0]]), logs.dtype)])
    for kernel, groups in ((matching.exact, data.exact), (matching.approximate, data.approximate)):
        for group in groups:
            count, larger, smaller = group.pairs.shape
            columns = logs[group.pairs.transpose(1, 2, 0)].reshape(larger, smaller, -1)
            entries = larger * (2**smaller if kernel is matching.exact else 300 * smaller)
            totals = with_own_slopes(partial(_in_batches, kernel, entries), _by_column, columns, None)
            found = found.at[group.markets].set(totals.reshape(count, draws))
    return found


def _matching(
    sampler: _ImportanceSampler, draws: Draws, frailties: Array, data: PlacementData
) -> Float[Array, "markets S"]:
    """Each matching's log probability, plus the log weights of all draws but the placements' frailties."""
    count, at = len(data.log_horizon), data.placed
    is_placed = jnp.zeros((count, 1), bool).at[at].set(True, mode="drop")
    normals, shift = draws.pairs[:count], sampler.shift[:, :, None]
    moved = jax.vmap(combined)(sampler.roots, normals + shift).at[at].set(frailties, mode="drop")
    logs = jax.vmap(payoffs.Surface.__call__)(sampler.surfaces, moved) / data.smoothing
    weights, totals = -jnp.sum(shift * (normals + shift / 2), axis=1), jnp.zeros(())
    for taste, side, normals in zip(sampler.tastes, (data.children, data.homes), draws[1:], strict=True):
        shift = taste.shift[:, :, None]
        logs += sum(taste.roots[:, k, None] * (normals + shift)[side.of_pair, k] for k in range(shift.shape[1]))
        totals -= segment_sum(jnp.sum(shift * (normals + shift / 2), axis=1), side.market, data.markets)
    totals += segment_sum(jnp.where(is_placed, logs, weights), data.market[:count], data.markets)
    return totals - _log_totals(logs, data)


class _MarketTerms(NamedTuple):
    """All that the draws need of the parameters. Each entry along a leading axis belongs to one market."""

    sampler: _ImportanceSampler | None
    posteriors: Posterior

    @classmethod
    def of(cls, copies: Params, data: PlacementData) -> _MarketTerms:
        log_k = jnp.sum(data.design[:, :, None] * copies["beta"][data.market], axis=1)
        sampler = _importance_sampler(copies, log_k, data) if len(data.log_horizon) else None
        at, market = data.placed, data.market[data.placed]
        tilt = jnp.zeros((len(at), 2)) if sampler is None else sampler.shift.at[at].get(mode="fill", fill_value=0.0)
        shape, gamma, root = (copies[name][market] for name in ("shape", "gamma", "frailty_root"))
        spells = jax.vmap(Spell.of)(log_k[at], shape, gamma, data.log_time, data.ended)
        return cls(sampler, jax.vmap(partial(Posterior.of, caution=0.5))(spells, root, tilt))

    def markets(self, data: PlacementData) -> Any:
        """The same tree, with the market of each entry."""
        paired, placed = data.market[: len(data.log_horizon)], data.market[data.placed]
        sampler = jax.tree.map(lambda _: paired, self.sampler)
        if sampler is not None:
            sampler = sampler._replace(
                tastes=tuple(_Taste(paired, side.market) for side in (data.children, data.homes))
            )
        return _MarketTerms(sampler, jax.tree.map(lambda _: placed, self.posteriors))

    def weighted(self, draws: Draws, data: PlacementData) -> tuple[Float[Array, "markets S"], Array]:
        """The log of each draw's weighted likelihood, and the placements' (2, S) frailties."""
        frailties, weights = jax.vmap(Posterior.sample)(self.posteriors, draws.pairs[data.placed])
        totals = segment_sum(weights, data.market[data.placed], data.markets)
        return totals if self.sampler is None else totals + _matching(self.sampler, draws, frailties, data), frailties


def _log_means(shared: _MarketTerms, data: PlacementData) -> tuple[Float[Array, " markets"], _MarketTerms]:
    """Return the log of each market's mean likelihood over draws, and its derivatives in `shared`.

    Both are summed batch by batch, relative to each market's likeliest draw so far.
    """
    markets = shared.markets(data)

    def scaled(factor: Array, slopes: _MarketTerms) -> _MarketTerms:
        return jax.tree.map(lambda x, own: x * jnp.expand_dims(factor[own], range(1, x.ndim)), slopes, markets)

    def add(state: tuple[Array, Array, _MarketTerms], batch: Array) -> tuple[Array, Array, _MarketTerms]:
        draws = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, batch, keepdims=False), data.draws)
        logs, pull = jax.vjp(lambda shared: shared.weighted(draws, data)[0], shared)
        peak = lax.stop_gradient(jnp.maximum(state[0], logs.max(axis=1)))
        weights, kept = jnp.exp(logs - peak[:, None]), jnp.exp(state[0] - peak)
        slopes = jax.tree.map(jnp.add, scaled(kept, state[2]), pull(weights)[0])
        return peak, kept * state[1] + weights.sum(axis=1), slopes

    def visit(state: Any, batch: Array) -> tuple[Any, None]:
        if data.used is None:
            return add(state, batch), None
        return lax.cond(data.used[batch], add, lambda same, _: same, state, batch), None

    zeros = jnp.zeros(data.markets)
    first = zeros + jnp.finfo(zeros.dtype).min, zeros, jax.tree.map(jnp.zeros_like, shared)
    batches, *_, size = data.draws.pairs.shape
    peak, total, slopes = lax.scan(visit, first, jnp.arange(batches))[0]
    return peak + jnp.log(total / (size * (batches if data.used is None else data.used.sum()))), scaled(
        1 / total, slopes
    )


def _by_market(copies: Params, data: PlacementData) -> Float[Array, " markets"]:
    def summed(products: _MarketTerms, data: PlacementData) -> Array:
        parts = zip(jax.tree.leaves(products), jax.tree.leaves(products.markets(data)), strict=True)
        return sum((segment_sum(x.sum(range(1, x.ndim)), own, data.markets) for x, own in parts), jnp.zeros(()))

    return with_own_slopes(_log_means, summed, _MarketTerms.of(copies, data), data)


_with_scores = with_row_scores(_by_market)


def loglik(params: Params, data: PlacementData) -> Float[Array, " markets"]:
    return _with_scores(data.markets, {name: jnp.asarray(value, dtype=float) for name, value in params.items()}, data)


@jax.jit
def draws_at(params: Params, data: PlacementData) -> tuple[Array, Array]:
    """The log of each draw's weighted likelihood, (markets, S), and the placements' frailties, (placements, 2, S)."""
    shared = _MarketTerms.of({name: jnp.broadcast_to(x, (data.markets, *x.shape)) for name, x in params.items()}, data)
    found = lax.map(lambda draws: shared.weighted(draws, data), data.draws)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), found)
