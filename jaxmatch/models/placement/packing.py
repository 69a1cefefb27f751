"""How many draws each market gets, and which markets share a tile, the batch that the likelihood computes at once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxmatch.models.placement.kernels import circuits
from jaxmatch.parallel import resources

BLOCK = 64  # draws at a time
ROUGH_SHARE = 1 / 8  # the share of the draws to use where a rough answer will do
_MOST_PRODUCTS, _MOST_ROWS = 40_000, 64  # the largest market that is summed by a circuit, which allows 12 by 12
_PRODUCTS_OF_A_PAIR = 24  # a tile's room for circuit products, per pair, unless one market needs more


class Kind(NamedTuple):
    """Markets of one kind share a shape of tile, and so a compiled program."""

    method: str  # of summing over matchings: "circuit", "exact" or "bethe"
    width: int = 0  # the smaller side, rounded up
    length: int = 0  # how many times the larger side has been doubled beyond the usual


class Shape(NamedTuple):
    """The array sizes that the tiles of one kind are padded to."""

    tiles: int
    blocks: int  # of draws, in all the tiles
    most_blocks: int  # in one tile
    pairs: int
    placements: int
    children: int
    homes: int
    markets: int
    steps: int  # of a circuit
    contested: int  # markets with more than one pair
    columns: int  # the largest smaller side
    spare_rows: int  # the largest difference between the sides


def draws_by_market(sizes: np.ndarray, draws: int) -> np.ndarray:
    """Return each market's number of draws, given its numbers of children and homes.

    A larger market has fewer effective draws. One with four or more placements gets `draws`, one with two or three
    gets half, and one with a single placement an eighth. None gets less than a block, unless `draws` is less.
    """
    divisors = np.array([8, 8, 2, 2, 1])[np.minimum(sizes.min(axis=1), 4)]
    return np.maximum(draws // divisors, min(draws, BLOCK))


def _kind(smaller: int, larger: int, largest_exact: int) -> Kind:
    """Return the kind of tile for a market whose two sides have these sizes."""
    length = int(np.ceil(np.log2(max(larger / max(4 * smaller, 24), 1))))
    if smaller > largest_exact:
        return Kind("bethe", int(np.ceil(np.log2(smaller))), length)
    is_small = larger <= _MOST_ROWS and circuits.products(larger, smaller) <= _MOST_PRODUCTS
    return Kind("circuit") if is_small else Kind("exact", smaller, length)


def _filled_in_turn(needs: np.ndarray, room: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each tile's markets. A tile takes the next markets until their `needs` exceed `room`."""
    tiles, first, totals = list[np.ndarray](), 0, np.cumsum(np.vstack([0 * room, needs]), axis=0)
    while first < len(needs):
        last = min(
            np.searchsorted(own, own[first] + most, "right") - 1 for own, most in zip(totals.T, room, strict=True)
        )
        tiles, first = [*tiles, np.arange(first, last)], last
    return tiles


def pack(sizes: np.ndarray, markets: np.ndarray, largest_exact: int) -> dict[Kind, list[np.ndarray]]:
    """Return the markets of each tile, by kind. Those of about one size go together, since they have as many draws."""
    sides, by_kind, found = np.sort(sizes, axis=1), dict[Kind, list[int]](), {}
    singletons, contested = markets[sides[markets, 1] == 1], markets[sides[markets, 1] > 1]
    for market in contested[np.lexsort(-sides[contested].T[::-1])]:
        smaller, larger = sides[market].tolist()
        by_kind.setdefault(_kind(smaller, larger, largest_exact), []).append(market)
    pairs = max(8, resources.batch_entries() // (4 * BLOCK))
    usual = np.array([pairs, pairs // 3, pairs * _PRODUCTS_OF_A_PAIR])
    for kind, members in by_kind.items():
        is_circuit = kind.method == "circuit"
        needs = np.array([[a * b, a, circuits.products(b, a) if is_circuit else 0] for a, b in sides[members].tolist()])
        found[kind] = [np.array(members)[at] for at in _filled_in_turn(needs, np.maximum(usual, needs.max(axis=0)))]
    # A market of one pair needs room only for its placement, which most tiles have to spare.
    tiles = found.setdefault(Kind("circuit"), []) if len(singletons) else []
    taken = [sides[own, 0].sum() for own in tiles]
    room = max([*taken, min(usual[1], -(-(sum(taken) + len(singletons)) // max(len(tiles), 1)))])
    for k, count in enumerate(taken):
        tiles[k], singletons = np.r_[tiles[k], singletons[: room - count]], singletons[room - count :]
    tiles += [singletons[first : first + room] for first in range(0, len(singletons), room or 1)]
    return found


def shape_of(kind: Kind, tiles: list[np.ndarray], sizes: np.ndarray, draws: np.ndarray, block: int) -> Shape:
    """Return the array sizes that some tiles need, with one more of everything for the padding market."""
    rows = []
    for markets in tiles:
        own = sizes[markets][sizes[markets].max(axis=1) > 1]
        steps = circuits.steps_for(np.sort(own)[:, ::-1].tolist()) if kind.method == "circuit" else 0
        counts = np.array([own.prod(axis=1).sum(), sizes[markets].min(axis=1).sum(), *own.sum(axis=0), len(markets)])
        sides = own.min(axis=1).max(initial=0), np.ptp(own, axis=1).max(initial=0)
        rows.append([-(-draws[markets].max() // block), *counts + 1, max(steps, 1), len(own), *sides])
    return Shape(len(tiles), int(np.sum(rows, axis=0)[0]), *np.max(rows, axis=0).tolist())


def largest(shapes: Iterable[dict[Kind, Shape]]) -> dict[Kind, Shape]:
    """Return shapes that have room for any of several parts of the data."""
    found: dict[Kind, Shape] = {}
    for own in shapes:
        found |= {kind: Shape._make(map(max, shape, found.get(kind, shape))) for kind, shape in own.items()}
    return dict(sorted(found.items()))
