"""Builds the likelihood's arrays and simulation draws from the checked tables, for one device or for several.

Markets are packed into tiles, which are batches of one fixed shape. `kernels.tiles` describes them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.models.placement import packing
from jaxmatch.models.placement.data import Tables
from jaxmatch.models.placement.kernels import circuits
from jaxmatch.models.placement.kernels.tiles import Grids, Group, Normals, Pairs, PlacementData, Placements, Side, Tile
from jaxmatch.models.placement.packing import Kind, Shape
from jaxmatch.numerics.batching import places
from jaxmatch.numerics.draws import SOBOL_BITS, sobol_digits
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners, or_first
from jaxmatch.parallel.shards import Shards, padded

_ENTRIES_OF_A_PAIR = 256  # a pair's size in array entries, for dividing the markets among devices
_MOST_SOBOL = 4096  # dimensions for one market. Any beyond them are pseudo-random.
_QUANTILE_BITS = 20


@cache
def _quantiles() -> np.ndarray:
    """Return a million normal quantiles. Looking one up takes a tenth of the time of computing it."""
    from scipy.special import ndtri

    return ndtri((np.arange(2**_QUANTILE_BITS) + 0.5) / 2**_QUANTILE_BITS).astype(np.float32)


def dimensions(tables: Tables) -> np.ndarray:
    """Return, for each market, the number of standard normals that one draw of its frailties and tastes takes."""
    tastes = tables.sizes @ [len(tables.types(side)[0]) for side in ("home", "child")]
    return 2 * tables.sizes.prod(axis=1) + tastes * (tables.sizes.max(axis=1) > 1)


class _Part(NamedTuple):
    """The markets of one device or batch, without their draws."""

    groups: dict[Kind, tuple[Tile, list[Normals]]]  # each tile's `Normals` hold positions among all the dimensions
    order: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The position of every pair in the tiles. A market has the same draws however the markets are divided."""

    tables: Tables
    design: np.ndarray
    draws: int
    seed: int
    smoothing: float
    nodes: int
    largest_exact: int
    owners: DataOwners
    parts: list[np.ndarray] | None  # the markets of each, or None if they are not divided

    @staticmethod
    def partition(tables: Tables, owners: DataOwners) -> list[np.ndarray] | None:
        """Return the markets of each device or batch, balanced by their pairs, or None if they are not divided."""
        return owners.partition(np.bincount(tables.market) * _ENTRIES_OF_A_PAIR)

    @cached_property
    def _counts(self) -> np.ndarray:
        """Each market's number of draws."""
        return packing.draws_by_market(self.tables.sizes, self.draws)

    @property
    def _block(self) -> int:
        """The number of draws that are computed at a time."""
        return min(self.draws, packing.BLOCK)

    @cached_property
    def _pairs(self) -> list[np.ndarray]:
        """Each market's pairs. The placed ones matter most, so they come first and get the best Sobol dimensions."""
        tables = self.tables
        return np.split(np.lexsort((tables.reason < 0, tables.market)), np.cumsum(np.bincount(tables.market))[:-1])

    @cached_property
    def _first_dimensions(self) -> np.ndarray:
        """Where each market's normals begin, among those of all markets."""
        return np.r_[0, np.cumsum(dimensions(self.tables))]

    @cached_property
    def _types(self) -> tuple[tuple[Any, np.ndarray], ...]:
        return self.tables.types("home"), self.tables.types("child")

    @cached_property
    def _packed(self) -> tuple[dict[Kind, Shape], list[_Part]]:
        """The shape of each kind of tile, which all parts share, and each part's tiles."""
        sizes = self.tables.sizes
        chosen = [np.arange(len(sizes))] if self.parts is None else list(map(or_first, self.parts))
        plans = [packing.pack(sizes, markets, self.largest_exact) for markets in chosen]
        needs = [
            {kind: packing.shape_of(kind, tiles, sizes, self._counts, self._block) for kind, tiles in plan.items()}
            for plan in plans
        ]
        shapes, parts = packing.largest(needs), []
        shapes = shapes if self.parts is None else packing.largest(resources.everyone(shapes))
        for markets, plan in zip(chosen, plans, strict=True):
            groups, order, first = {}, np.zeros(len(sizes), int), 0
            for kind, shape in shapes.items():
                members = [*plan.get(kind, []), *[markets[:0]] * shape.tiles][: shape.tiles]
                tiles, positions = zip(*(self._tile(own, kind, shape) for own in members), strict=True)
                stacked = jax.tree.map(lambda *x: np.stack(x), *tiles)
                blocks = -(-stacked.draws.max(axis=1) // self._block)
                groups[kind] = stacked._replace(first_block=np.cumsum(blocks) - blocks), list(positions)
                for own in members:
                    order[own], first = first + np.arange(len(own)), first + shape.markets
            parts.append(_Part(groups, order[markets]))
        return shapes, parts

    def _tile(self, markets: np.ndarray, kind: Kind, shape: Shape) -> tuple[Tile, Normals]:
        """Return the tile of some markets, and the position of each of its normals among those of all markets.

        Markets with more than one pair must come first in `markets`.
        """
        tables, sizes, filler = self.tables, self.tables.sizes[markets], shape.markets - 1
        rows = np.concatenate([markets[:0], *(self._pairs[own] for own in markets)])
        local = np.repeat(np.arange(len(markets)), sizes.prod(axis=1))
        frailties = (self._first_dimensions[markets][local] + 2 * places(local, len(markets)))[:, None] + np.arange(2)
        placed, count = np.flatnonzero(tables.reason[rows] >= 0), np.count_nonzero(sizes.max(axis=1)[local] > 1)
        number = np.searchsorted(tables.placed, rows[placed])

        def by_placement(values: Any, value: Any = 0) -> np.ndarray:
            return padded(values, shape.placements, value=value)

        def by_pair(values: Any, value: Any = 0) -> np.ndarray:
            return padded(values[:count], shape.pairs, value=value)

        numbers = by_placement(number)  # padding repeats the first placement, so that it computes finite numbers
        placements = Placements._make(
            [
                by_placement(local[placed], filler),
                self.design[tables.placed[numbers]],
                by_placement(np.where(placed < count, placed, -1), -1),
                *(outcome[numbers] for outcome in tables.outcomes),
                by_placement(number, -1),
            ]
        )
        sides, members, within, tastes = [], list[np.ndarray](), list[np.ndarray](), []
        begins = self._first_dimensions[markets] + 2 * sizes.prod(axis=1)
        both = (tables.child, tables.home, shape.children), (tables.home, tables.child, shape.homes)
        for k, ((own, partner, room), (levels, types)) in enumerate(zip(both, self._types, strict=True)):
            _, first, member = np.unique(own[rows[:count]], return_index=True, return_inverse=True)
            market, place = local[first], places(local[first], len(markets))
            of_pair, partner_type = by_pair(member, room - 1), by_pair(np.maximum(types[partner[rows]], 0))
            sides.append(Side._make([of_pair, partner_type, padded(market, room, value=filler)]))
            tastes.append(padded((begins[market] + len(levels) * place)[:, None] + np.arange(len(levels)), room))
            members, within = [*members, of_pair + k * shape.children], [*within, place[member]]
            begins = begins + len(levels) * sizes[:, k]
        more_children = by_pair(np.greater_equal(*sizes.T)[local])
        larger, smaller = np.where(more_children, members, members[::-1])
        chosen = np.full(shape.children + shape.homes, shape.pairs - 1)
        chosen[smaller[placed[placed < count]]] = placed[placed < count]
        spare = padded(1 - sizes.min(axis=1) / sizes.max(axis=1), shape.markets)
        sources = by_pair(rows, tables.placed[0])
        pairs = Pairs._make(
            [
                by_pair(local, filler),
                self.design[sources],
                np.log(tables.horizon[tables.child[sources]]),
                by_pair(np.where(tables.reason[rows] >= 0, np.searchsorted(placed, np.arange(len(rows))), -1), -1),
                larger,
                smaller,
                chosen[smaller],
                spare[np.concatenate([side.market for side in sides])],
            ]
        )
        row, column = np.where(more_children[:count], within, within[::-1])
        matchings = _matchings(local[:count], row, column, np.sort(sizes[sizes.max(axis=1) > 1]), kind, shape)
        tile = Tile._make([pairs, placements, *sides, matchings, padded(self._counts[markets], shape.markets), 0])
        return tile, Normals._make([by_pair(frailties).T, by_placement(frailties[placed]), *tastes])

    def _digits(self, scramble: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return Sobol points as integers, and for each normal of each market, its row of them and its random shift."""
        owners, needs = self.owners, np.diff(self._first_dimensions)
        widest, seed = max(owners.gather(needs.max())), [self.seed, scramble]
        count = -(-max(owners.gather(self._counts.max())) // self._block) * self._block
        rng, sobol = np.random.default_rng(seed), min(widest, _MOST_SOBOL)
        points = sobol_digits(count, sobol, int(rng.integers(2**62))).T
        points = np.vstack([points, rng.integers(2**SOBOL_BITS, size=(widest - sobol, count), dtype=np.uint32)])
        ranks = np.arange(len(needs))
        if owners.are_several:
            counts, own = owners.counts(len(needs))
            ranks = np.argsort(np.argsort(owners.concatenate(self.tables.labels), kind="stable"))[sum(counts[:own]) :]
        shifts = [
            np.random.default_rng([*seed, 1 + int(rank)]).integers(2**SOBOL_BITS, size=need, dtype=np.uint32)
            for rank, need in zip(ranks, needs, strict=False)
        ]
        return points, np.concatenate(list(map(np.arange, needs))), np.concatenate(shifts)

    def data(self, has_tastes: bool = True, scramble: int = 0, costly_hessian: bool = True) -> PlacementData | Shards:
        """Return the likelihood's arrays on the device. Each value of `scramble` gives independent draws."""
        (shapes, parts), (points, rows, shifts), size = self._packed, self._digits(scramble), self._block

        def normals(shape: Shape, tiles: Tile, field: int, positions: list[Any]) -> np.ndarray:
            positions = [at[:, : at.shape[1] * (has_tastes or field < 2)] for at in positions]
            found = np.zeros((shape.blocks, *positions[0].shape, size), np.float32)
            for at, first, count in zip(positions, tiles.first_block, tiles.draws.max(axis=1), strict=True):
                for block in range(-(-count // size)):
                    digits = points[rows[at], block * size : (block + 1) * size] ^ shifts[at][:, :, None]
                    found[first + block] = _quantiles()[digits >> (SOBOL_BITS - _QUANTILE_BITS)]
            return found

        found, most = [], max(len(part.order) for part in parts)
        most = most if self.parts is None else max(resources.everyone(most))
        for part in parts:
            groups = []
            for kind, (tiles, positions) in part.groups.items():
                drawn = Normals._make(normals(shapes[kind], tiles, k, [x[k] for x in positions]) for k in range(4))
                groups.append(Group(tiles, drawn, shapes[kind].most_blocks, kind.method != "bethe"))
            numbers = np.float64(self.smoothing), np.float64(1)
            found.append(
                PlacementData(tuple(groups), padded(part.order, most), *numbers, self.nodes, None, costly_hessian)
            )
        return jax.device_put(found[0]) if self.parts is None else self.owners.sharded(found, self.parts, most)


def _matchings(
    market: np.ndarray, row: np.ndarray, column: np.ndarray, sides: np.ndarray, kind: Kind, shape: Shape
) -> circuits.Circuit | Grids:
    """Return the structure that sums over the markets' matchings.

    Each pair has a `market`, a `row` on its larger side and a `column` on its smaller side. `sides` has the sizes of
    each market's smaller and larger side.
    """
    if kind.method == "circuit":
        order, ends = np.lexsort((column, row, market)), np.cumsum(sides.prod(axis=1))
        grids = [own.reshape(-1, smaller) for own, smaller in zip(np.split(order, ends), sides[:, 0], strict=False)]
        return circuits.build(grids, shape.pairs, shape.markets, shape.steps)
    pairs = np.full((shape.columns + shape.spare_rows, shape.columns, shape.contested), shape.pairs)
    pairs[row, column, market] = np.arange(len(market))
    smaller, larger = padded(sides, shape.contested).T
    for k in range(shape.columns):  # a member added to the smaller side has one partner, added for it alone
        short = np.flatnonzero(smaller + k < shape.columns)
        pairs[larger[short] + k, smaller[short] + k, short] = shape.pairs + 1
    return Grids._make([pairs, padded(np.ravel_multi_index((row, column, market), pairs.shape), shape.pairs)])
