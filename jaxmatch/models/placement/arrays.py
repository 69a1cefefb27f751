"""From checked tables to the likelihood's arrays, with the draws."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxmatch.models.placement.likelihood import Draws, Group, PlacementData, Side
from jaxmatch.models.placement.tables import Tables
from jaxmatch.numerics.batching import places
from jaxmatch.numerics.draws import normal_draws

_BATCH_ENTRIES = 2**17
_MOST_SOBOL = 4096  # dimensions for one market. Any beyond them are pseudo-random.


def _normals(markets: list[np.ndarray], widths: list[int], draws: int, seed: int) -> list[np.ndarray]:
    """(units, width, draws) for each kind of unit. A market's units are the dimensions of one run of Sobol points."""
    owner = np.concatenate([np.repeat(market, width) for market, width in zip(markets, widths, strict=True)])
    count = owner.max() + 1
    dimension, needs = places(owner, count), np.bincount(owner, minlength=count)
    classes, found = np.minimum(2 ** np.ceil(np.log2(needs)), _MOST_SOBOL).astype(int), np.empty((len(owner), draws))
    for size in np.unique(classes):
        members, rows = np.flatnonzero(classes == size), np.flatnonzero((classes[owner] == size) & (dimension < size))
        points = normal_draws(len(members), draws, size, seed * 2 * _MOST_SOBOL + size)
        found[rows] = points[np.searchsorted(members, owner[rows]), :, dimension[rows]]
    beyond = dimension >= _MOST_SOBOL
    found[beyond] = np.random.default_rng(seed).normal(size=(beyond.sum(), draws))
    parts = np.split(found, np.cumsum([len(market) * width for market, width in zip(markets, widths, strict=True)]))
    return [
        part.reshape(len(market), width, draws) for part, market, width in zip(parts, markets, widths, strict=False)
    ]


def _in_batches(normals: list[np.ndarray]) -> Draws:
    pairs, _, draws = normals[0].shape
    sizes = np.flatnonzero(draws % np.arange(1, draws + 1) == 0) + 1
    size = sizes[np.argmin(np.abs(np.log(sizes / max(32, _BATCH_ENTRIES / pairs))))]
    return Draws._make(np.moveaxis(x.reshape(*x.shape[:2], draws // size, size), 2, 0) for x in normals)


def _groups(
    market: np.ndarray, row: np.ndarray, column: np.ndarray, sizes: np.ndarray, largest_exact: int
) -> tuple[tuple[Group, ...], tuple[Group, ...]]:
    """The markets to sum exactly, and the rest. Each shape is compiled, so sizes are rounded up to a few."""
    larger, smaller = sizes.max(axis=1), sizes.min(axis=1)
    is_exact = smaller <= largest_exact
    width = np.where(is_exact, smaller + smaller % 2, 100 + np.ceil(np.log2(smaller)))
    keys = np.where(larger > 1, 100 * width + np.ceil(np.log2(np.maximum(larger / np.maximum(4 * smaller, 24), 1))), -1)
    found: tuple[list[Group], list[Group]] = [], []
    for key in np.unique(keys[keys >= 0]):
        members = np.flatnonzero(keys == key)
        lacking = smaller[members].max() - smaller[members]
        pairs = np.full((len(members), (larger[members] + lacking).max(), smaller[members].max()), len(market))
        inside = np.flatnonzero(keys[market] == key)
        pairs[np.searchsorted(members, market[inside]), row[inside], column[inside]] = inside
        for k in range(lacking.max()):  # a member added to the smaller side has one partner, added for it alone
            short = np.flatnonzero(lacking > k)
            pairs[short, larger[members[short]] + k, smaller[members[short]] + k] = len(market) + 1
        found[int(not is_exact[members[0]])].append(Group(members, pairs))  # type: ignore[arg-type]
    return tuple(found[0]), tuple(found[1])


def _members(rows: np.ndarray, market: np.ndarray, markets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair's member of one side, each member's market, and the place of each pair's member in its market."""
    _, first, member = np.unique(rows, return_index=True, return_inverse=True)
    return member, market[first], places(market[first], markets)[member]


def arrange(
    tables: Tables, design: np.ndarray, *, draws: int, seed: int, smoothing: float, nodes: int, largest_exact: int
) -> PlacementData:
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
    first_pairs, *tastes, other_pairs = _normals(kinds, [2, len(home_levels), len(child_levels), 2], draws, seed)
    more_children = np.greater_equal(*tables.sizes.T)[market]
    row, column = np.where(more_children, [child_place, home_place], [home_place, child_place])
    both = np.stack([child, home + len(child_market)])
    larger, smaller = np.where(more_children, both, both[::-1])
    exact, approximate = _groups(market, row, column, tables.sizes, largest_exact)
    arrays: dict[str, Any] = {
        "market": tables.market[order],
        "design": design[order],
        "draws": _in_batches([np.concatenate([first_pairs, other_pairs]), *tastes]),
        "log_horizon": np.log(tables.horizon[tables.child[contested]]),
        "larger": larger,
        "smaller": smaller,
        "spare": (1 - tables.sizes.min(axis=1) / tables.sizes.max(axis=1))[np.r_[child_market, home_market]],
        "children": Side._make([child, home_types[tables.home[contested]], child_market]),
        "homes": Side._make([home, child_types[tables.child[contested]], home_market]),
        "placed": np.argsort(order)[tables.placed],
        "log_time": np.log(tables.duration),
        "ended": (tables.reason[tables.placed, None] == np.arange(2)).astype(float),
        "smoothing": np.float64(smoothing),
    }
    with jax.ensure_compile_time_eval():
        return jax.device_put(PlacementData(**arrays, exact=exact, approximate=approximate, markets=count, nodes=nodes))
