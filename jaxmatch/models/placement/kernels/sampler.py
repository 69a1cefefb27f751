"""The importance sampler of a tile's frailties and tastes, and each draw's weighted likelihood.

Each draw is moved towards where the market's matching and outcomes are likely, by a smooth function of the parameters,
and weighted back. How far the draws move affects the simulation's variance, never its mean.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_max, segment_sum
from jaxtyping import Float

from jaxmatch.models.duration.kernels.frailty import Posterior
from jaxmatch.models.duration.kernels.hazards import Spell
from jaxmatch.models.placement.kernels import circuits, matching, payoffs
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.kernels.tiles import Grids, Normals, Pairs, Tile
from jaxmatch.numerics.scores import with_own_slopes

TASTES = ("child_taste_root", "home_taste_root")
_BALANCING_SWEEPS, _NEWTON_STEPS = 6, 3
_TEMPER = 0.75  # shrinks the payoffs in the search for the mode, since shocks around it make the matching less certain


def _placement_residuals(logs: Float[Array, " pairs"], pairs: Pairs) -> Float[Array, " pairs"]:
    """Return whether each pair was placed, less its approximate probability, from a few Sinkhorn iterations."""
    count = len(pairs.spare)

    def sweep(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, spare = state
        totals = segment_sum(chance, pairs.larger, count) + spare + 1e-9
        return in_columns(chance / totals[pairs.larger]), spare / totals

    def in_columns(chance: Array) -> Array:
        return chance / segment_sum(chance, pairs.smaller, count)[pairs.smaller]

    peak = segment_max(lax.stop_gradient(logs), pairs.smaller, count)
    first = in_columns(jnp.exp(logs - peak[pairs.smaller]))
    return (pairs.placement >= 0) - lax.fori_loop(0, _BALANCING_SWEEPS, sweep, (first, pairs.spare))[0]


def _pull(means: Array, variance: Any, pairs: Pairs) -> Float[Array, " pairs"]:
    """Return how far the observed matching moves each pair's likeliest payoff from its mean, over its variance.

    At the posterior mode, that ratio equals the pair's residual from `_placement_residuals`. Newton's steps towards the
    mode assume a curvature of 1/4, the most that a logit can have.
    """

    def step(_: int, pull: Array) -> Array:
        return pull + (_placement_residuals(_TEMPER * (means + pull * variance), pairs) - pull) / (1 + variance / 4)

    return lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(means))


class Taste(NamedTuple):
    """The sampler of the children's tastes, or of the homes'."""

    roots: Float[Array, "pairs types"]  # each pair's row of the covariance's root, over the smoothing
    shift: Float[Array, "members types"]


class Drawn(NamedTuple):
    """The results for a block of S draws."""

    logs: Float[Array, "markets S"]  # of the weighted likelihood
    frailties: Float[Array, "placements 2 S"]
    residuals: Float[Array, "pairs S"]  # whether each pair was placed, less the probability of that


class Sampler(NamedTuple):
    """Everything that the draws need from the parameters. Each entry along a first axis belongs to one market."""

    coefficients: Float[Array, "pairs n n"]  # of the payoff over the smoothing, in the standardised frailties
    maps: Float[Array, "pairs 2 3"]  # from a one and a pair's two normals to those frailties
    shift: Float[Array, "pairs 2"]  # of the normals, for a pair that was not placed
    tastes: tuple[Taste | None, ...]  # the children's and the homes'
    posteriors: Posterior

    @classmethod
    def of(cls, of_markets: Callable[[Array], Params], tile: Tile, smoothing: Array, nodes: int) -> Sampler:
        """Build a tile's sampler. `of_markets(markets)` returns the parameters, with a copy per market given."""
        pairs, placed = tile.pairs, tile.placements
        own, theirs = of_markets(pairs.market), of_markets(placed.market)
        log_k = jnp.sum(pairs.design[:, :, None] * own["beta"], axis=1)
        root, spread = own["frailty_root"], payoffs.spreads(own["frailty_root"])
        coefficients = payoffs.surfaces(own, log_k, spread, pairs.log_horizon, nodes) / smoothing
        means, slopes = payoffs.means_and_slopes(coefficients)
        root = root / spread[:, :, None]
        slopes = jnp.sum(root * slopes[:, :, None], axis=1)
        sides = dict(zip(TASTES, (tile.children, tile.homes), strict=True))
        every = np.arange(len(means))
        roots = {name: own[name][every, side.partner_type] / smoothing for name, side in sides.items() if name in own}
        pull = _pull(means, sum(jnp.sum(part**2, axis=1) for part in (slopes, *roots.values())), pairs)[:, None]
        shift = pull * slopes
        tastes = tuple(
            Taste(roots[name], segment_sum(pull * roots[name], side.of_pair, len(side.market))) if name in own else None
            for name, side in sides.items()
        )

        log_k = jnp.sum(placed.design[:, :, None] * theirs["beta"], axis=1)
        spells = jax.vmap(Spell.of)(log_k, theirs["shape"], theirs["gamma"], placed.log_time, placed.ended)
        tilt = jnp.where(placed.pair[:, None] >= 0, shift[placed.pair], 0.0)
        posteriors = jax.vmap(partial(Posterior.of, caution=0.5))(spells, theirs["frailty_root"], tilt)

        is_placed = (pairs.placement >= 0)[:, None]
        if_placed = jnp.concatenate([posteriors.mode[:, :, None], posteriors.factor], axis=2)[pairs.placement]
        moves = jnp.where(is_placed[:, None], if_placed, shift[:, :, None] * np.eye(1, 3)[None] + np.eye(2, 3, 1)[None])
        maps = root[:, :, :1] * moves[:, :1] + root[:, :, 1:] * moves[:, 1:]
        return cls(coefficients, maps, jnp.where(is_placed, 0.0, shift), tastes, posteriors)

    def markets(self, tile: Tile) -> Sampler:
        """Return the same tree, with the market of each entry."""
        paired, sides = tile.pairs.market, (tile.children, tile.homes)
        tastes = tuple(taste and Taste(paired, side.market) for taste, side in zip(self.tastes, sides, strict=True))
        return Sampler(paired, paired, paired, tastes, jax.tree.map(lambda _: tile.placements.market, self.posteriors))

    def loglik(self, normals: Normals, tile: Tile, is_exact: bool) -> Float[Array, "markets S"]:
        """Return the log of each draw's weighted likelihood. It is `draw` with a faster reverse pass."""
        logs, _, payoff = self._before_matching(normals, tile)
        return logs + with_own_slopes(partial(_log_matchings, is_exact=is_exact), _by_market, payoff, tile)

    def draw(self, normals: Normals, tile: Tile, is_exact: bool) -> Drawn:
        """Return the draws' log weighted likelihoods, with their frailties and the pairs' residuals."""
        logs, frailties, payoff = self._before_matching(normals, tile)
        matchings, residuals = _log_matchings(payoff, tile, is_exact)
        return Drawn(logs + matchings, frailties, residuals)

    def _before_matching(self, normals: Normals, tile: Tile) -> tuple[Array, Array, Float[Array, "pairs S"]]:
        """Return the logs of the outcomes' weighted likelihoods, the frailties, and the payoffs over the smoothing."""
        markets, (first, second) = len(tile.draws), normals.pairs
        frailties, logs = jax.vmap(Posterior.sample)(self.posteriors, normals.placements)
        logs = segment_sum(logs, tile.placements.market, markets)
        x, y = (self.maps[:, k, :1] + self.maps[:, k, 1:2] * first + self.maps[:, k, 2:] * second for k in range(2))
        payoff, (one, other) = payoffs.interpolated(self.coefficients, x, y), self.shift.T[:, :, None]
        logs -= segment_sum(one * (first + one / 2) + other * (second + other / 2), tile.pairs.market, markets)
        for taste, side, own in zip(self.tastes, (tile.children, tile.homes), normals[2:], strict=True):
            if taste is not None:
                shift = taste.shift[:, :, None]
                payoff += sum(taste.roots[:, k, None] * (own + shift)[side.of_pair, k] for k in range(own.shape[1]))
                logs -= segment_sum(jnp.sum(shift * (own + shift / 2), axis=1), side.market, markets)
        return logs, frailties, payoff


def _by_market(values: Float[Array, "pairs S"], tile: Tile) -> Float[Array, "markets S"]:
    return segment_sum(values, tile.pairs.market, len(tile.draws))


def _log_matchings(
    payoff: Float[Array, "pairs S"], tile: Tile, is_exact: bool
) -> tuple[Float[Array, "markets S"], Float[Array, "pairs S"]]:
    """Return the log probability of each market's matching, and its derivatives in the pairs' payoffs.

    A pair's derivative is whether it was placed, less the probability of that.
    """
    pairs, markets = tile.pairs, len(tile.draws)
    logs = payoff - payoff[pairs.chosen]  # so that the matching that was seen has a weight of one
    if isinstance(tile.matchings, Grids):
        totals, chances = matching.in_grids(tile.matchings.pairs, logs, is_exact)
        totals, chances = jnp.pad(totals, [(0, markets - len(totals)), (0, 0)]), chances[tile.matchings.cells]
    else:
        peaks = segment_max(lax.stop_gradient(logs).max(axis=1), pairs.chosen, len(logs))
        bound = segment_sum(jnp.maximum(peaks, 0.0), pairs.market, markets).max()
        totals, chances = circuits.log_totals(tile.matchings, logs, pairs.market, bound)
    return -totals, (pairs.placement >= 0)[:, None] - chances
