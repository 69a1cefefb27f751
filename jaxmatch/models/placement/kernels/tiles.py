"""The arrays of a `Placement` model.

The markets are packed into tiles, which are batches of one shape that the likelihood takes one at a time. A tile is
small enough for a CPU's cache, so memory for intermediate results does not grow with the data. A tile is padded to its
shape with the pairs, members and placements of one dummy market, which has no draws.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.placement.kernels.circuits import Circuit


class Side(NamedTuple):
    """The children, or the homes, of contested markets."""

    of_pair: Int[Array, " pairs"]
    partner_type: Int[Array, " pairs"]
    market: Int[Array, " members"]


class Pairs(NamedTuple):
    """The pairs of contested markets, which are those with more than one pair."""

    market: Int[Array, " pairs"]
    design: Float[Array, "pairs K"]
    log_horizon: Float[Array, " pairs"]
    placement: Int[Array, " pairs"]  # or -1 if the pair was not placed
    larger: Int[Array, " pairs"]  # the pair's member of the larger side, among children and then homes
    smaller: Int[Array, " pairs"]
    chosen: Int[Array, " pairs"]  # the pair that was placed with the same member of the smaller side
    spare: Float[Array, " members"]  # for the larger side, the share of it that stays unmatched


class Placements(NamedTuple):
    """The pairs that were placed, with their outcomes."""

    market: Int[Array, " placements"]
    design: Float[Array, "placements K"]
    pair: Int[Array, " placements"]  # or -1 if its market is not contested
    log_time: Float[Array, " placements"]
    ended: Float[Array, "placements 2"]
    number: Int[Array, " placements"]  # its position among the model's placements, or -1 if it only fills the tile


class Grids(NamedTuple):
    """The pairs of large markets, padded to one shape.

    Two numbers past the last pair serve as padding: one for a pair that is impossible, and one for a pair that pays
    nothing.
    """

    pairs: Int[Array, "N M markets"]
    cells: Int[Array, " pairs"]  # where each pair stands in that array, flattened


class Tile(NamedTuple):
    """A batch of markets."""

    pairs: Pairs
    placements: Placements
    children: Side
    homes: Side
    matchings: Circuit | Grids
    draws: Int[Array, " markets"]  # how many each market has
    first_block: Int[Array, ""]  # where the tile's draws begin, among its group's blocks of normals


class Normals(NamedTuple):
    """Standard normals, in blocks of S draws. Without tastes, the last two have no types."""

    pairs: Float[Array, "*blocks 2 pairs S"]
    placements: Float[Array, "*blocks placements 2 S"]
    children: Float[Array, "*blocks members home_types S"]
    homes: Float[Array, "*blocks members child_types S"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Group:
    """Tiles of one shape, stacked on a first axis."""

    tiles: Tile
    normals: Normals
    blocks: int = field(metadata={"static": True})  # of draws, in the tile that has most
    is_exact: bool = field(metadata={"static": True})  # or else its sums over matchings are approximated


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PlacementData:
    """What `Placement.loglik` takes."""

    groups: tuple[Group, ...]
    order: Any  # where each market stands among those of all the tiles
    smoothing: Any
    share: Any  # the fraction of each market's draws that the likelihood uses
    nodes: int = field(metadata={"static": True})
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, for `Placement.loglik` to check
    costly_hessian: bool = field(default=True, metadata={"static": True})

    cheap_scores = True
