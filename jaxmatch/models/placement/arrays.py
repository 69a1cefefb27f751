"""From checked tables to the likelihood's arrays, with the draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.models.placement.data import Tables
from jaxmatch.models.placement.kernels.likelihood import Draws, Group, PlacementData, Side
from jaxmatch.numerics.batching import places
from jaxmatch.numerics.draws import normal_draws
from jaxmatch.parallel.shards import padded

Shapes = dict[float, tuple[int, int, int]]  # of each group's pairs, by its key

_BATCH_ENTRIES, _FEWEST_DRAWS = 2**17, 32  # in a batch of draws
ENTRIES_OF_A_PAIR = 8 * _FEWEST_DRAWS  # in the largest array, which is its payoff's interpolation
_APPROXIMATE = 100  # the keys of markets that are not summed exactly have widths from here
_MOST_SOBOL = 4096  # dimensions for one market. Any beyond them are pseudo-random.


def dimensions(tables: Tables) -> np.ndarray:
    """The normals in one draw of each market."""
    tastes = tables.sizes @ [len(tables.types(side)[0]) for side in ("home", "child")]
    return 2 * tables.sizes.prod(axis=1) + tastes * (tables.sizes.max(axis=1) > 1)


def _classes(needs: np.ndarray) -> np.ndarray:
    return np.minimum(2 ** np.ceil(np.log2(needs)), _MOST_SOBOL).astype(int)


def runs(needs: np.ndarray) -> np.ndarray:
    """Markets of about as many dimensions share a Sobol sequence. This is each one's run of it."""
    return places(_classes(needs), _MOST_SOBOL + 1)


def _normals(markets: list[np.ndarray], widths: list[int], run: np.ndarray, draws: int, seed: int) -> list[np.ndarray]:
    """(units, width, draws) for each kind of unit. A market's units are the dimensions of one run of Sobol points."""
    owner = np.concatenate([np.repeat(market, width) for market, width in zip(markets, widths, strict=True)])
    dimension, needs = places(owner, len(run)), np.bincount(owner, minlength=len(run))
    classes, found = _classes(needs), np.empty((len(owner), draws))
    for size in np.unique(classes):
        members, rows = np.flatnonzero(classes == size), np.flatnonzero((classes[owner] == size) & (dimension < size))
        points = normal_draws(run[members], draws, size, int(seed) * 2 * _MOST_SOBOL + int(size))
        found[rows] = points[np.searchsorted(members, owner[rows]), :, dimension[rows]]
    for market in np.flatnonzero(needs > _MOST_SOBOL):
        beyond = (owner == market) & (dimension >= _MOST_SOBOL)
        found[beyond] = np.random.default_rng([seed, run[market]]).normal(size=(beyond.sum(), draws))
    parts = np.split(found, np.cumsum([len(market) * width for market, width in zip(markets, widths, strict=True)]))
    return [
        part.reshape(len(market), width, draws) for part, market, width in zip(parts, markets, widths, strict=False)
    ]


def batch_size(pairs: int, draws: int) -> int:
    sizes = np.flatnonzero(draws % np.arange(1, draws + 1) == 0) + 1
    return int(sizes[np.argmin(np.abs(np.log(sizes / max(_FEWEST_DRAWS, _BATCH_ENTRIES / pairs))))])


def in_batches(normals: Sequence[Any]) -> Draws:
    pairs, _, draws = normals[0].shape
    size = batch_size(pairs, draws)
    return Draws._make(np.moveaxis(x.reshape(*x.shape[:2], draws // size, size), 2, 0) for x in normals)


def _keys(sizes: np.ndarray, largest_exact: int) -> np.ndarray:
    """Each market's group, or -1 if it is not contested. Each shape is compiled, so sizes are rounded up to a few."""
    larger, smaller = sizes.max(axis=1), sizes.min(axis=1)
    width = np.where(smaller <= largest_exact, smaller + smaller % 2, _APPROXIMATE + np.ceil(np.log2(smaller)))
    return np.where(larger > 1, 100 * width + np.ceil(np.log2(np.maximum(larger / np.maximum(4 * smaller, 24), 1))), -1)


def group_shapes(parts: list[np.ndarray], largest_exact: int) -> Shapes:
    """That have room for the markets of any part, given the `sizes` of each part's."""
    sizes, keys = np.concatenate(parts), [_keys(own, largest_exact) for own in parts]
    found, every = {}, np.concatenate(keys)
    for key in np.unique(every[every >= 0]):
        members = sizes[every == key]
        smaller = members.min(axis=1).max()
        found[key] = max(np.sum(own == key) for own in keys), np.ptp(members, axis=1).max() + smaller, smaller
    return found


def _groups(
    market: np.ndarray, row: np.ndarray, column: np.ndarray, sizes: np.ndarray, largest_exact: int, shapes: Shapes
) -> tuple[tuple[Group, ...], tuple[Group, ...]]:
    """The markets to sum exactly, and the rest. Where a group has room to spare, its market is -1."""
    keys = _keys(sizes, largest_exact)
    found: tuple[list[Group], list[Group]] = [], []
    for key, shape in shapes.items():
        members, inside = np.flatnonzero(keys == key), np.flatnonzero(keys[market] == key)
        smaller, larger = padded(np.sort(sizes[members]), shape[0]).T
        pairs = np.full(shape, len(market))
        pairs[np.searchsorted(members, market[inside]), row[inside], column[inside]] = inside
        for k in range(shape[2]):  # a member added to the smaller side has one partner, added for it alone
            short = np.flatnonzero(smaller + k < shape[2])
            pairs[short, larger[short] + k, smaller[short] + k] = len(market) + 1
        found[int(key >= 100 * _APPROXIMATE)].append(Group._make([padded(members, shape[0], value=-1), pairs]))
    return tuple(found[0]), tuple(found[1])


def _members(rows: np.ndarray, market: np.ndarray, markets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's member of one side, each member's market, and the place of each pair's member in its market."""
    _, first, member = np.unique(rows, return_index=True, return_inverse=True)
    return member, market[first], places(market[first], markets)[member]


def arrange(
    tables: Tables,
    design: np.ndarray,
    run: np.ndarray,
    shapes: Shapes,
    *,
    draws: int,
    seed: int,
    smoothing: float,
    nodes: int,
    largest_exact: int,
) -> PlacementData:
    """On the host, and with the draws not yet `in_batches`."""
    is_placed, count = tables.reason >= 0, len(tables.labels)
    # Placed pairs matter most, so within a market they come first and get the most even dimensions of the draws.
    contested = tables.contested[np.argsort(~is_placed[tables.contested], kind="stable")]
    order = np.r_[contested, np.setdiff1d(tables.placed, contested)]
    market = tables.market[contested]
    (child, child_market, child_place), (home, home_market, home_place) = (
        _members(rows[contested], market, count) for rows in (tables.child, tables.home)
    )
    (child_levels, child_types), (home_levels, home_types) = tables.types("child"), tables.types("home")
    placements = len(contested) - int(np.sum(~is_placed))
    kinds = [market[:placements], child_market, home_market, tables.market[order[placements:]]]
    first_pairs, *tastes, other_pairs = _normals(kinds, [2, len(home_levels), len(child_levels), 2], run, draws, seed)
    more_children = np.greater_equal(*tables.sizes.T)[market]
    row, column = np.where(more_children, [child_place, home_place], [home_place, child_place])
    both = np.stack([child, home + len(child_market)])
    larger, smaller = np.where(more_children, both, both[::-1])
    exact, approximate = _groups(market, row, column, tables.sizes, largest_exact, shapes)
    arrays: dict[str, Any] = {
        "market": tables.market[order],
        "design": design[order],
        "draws": Draws._make([np.concatenate([first_pairs, other_pairs]), *tastes]),
        "log_horizon": np.log(tables.horizon[tables.child[contested]]),
        "larger": larger,
        "smaller": smaller,
        "spare": (1 - tables.sizes.min(axis=1) / tables.sizes.max(axis=1))[np.r_[child_market, home_market]],
        "children": Side._make([child, home_types[tables.home[contested]], child_market]),
        "homes": Side._make([home, child_types[tables.child[contested]], home_market]),
        "placed": np.argsort(order)[tables.placed],
        "log_time": tables.outcomes[0],
        "ended": tables.outcomes[1],
        "smoothing": np.float64(smoothing),
    }
    return PlacementData(**arrays, exact=exact, approximate=approximate, markets=count, nodes=nodes)
