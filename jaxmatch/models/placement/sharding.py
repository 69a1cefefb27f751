"""The markets in parts of one shape, for several devices or for batches.

A part is filled up with pairs, members and placements of one further market, whose likelihood is not used.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmatch.models.placement import arrays
from jaxmatch.models.placement.kernels.likelihood import Group, PlacementData, Side
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners, largest, or_first
from jaxmatch.parallel.shards import Shards, padded


def data_owners(spec: Specification) -> DataOwners:
    tables = spec.tables
    owners = DataOwners.of_markets(tables.labels, spec.design.matrix, tables.duration)
    settings = spec.normalization, spec.smoothing, spec.draws, spec.seed, spec.nodes, spec.largest_exact
    owners.check_alike([spec.design], tables.types("child")[0], tables.types("home")[0], settings)
    return owners


def _counts(data: PlacementData) -> tuple[int, ...]:
    contested, sides = len(data.log_horizon), (len(side.market) for side in (data.children, data.homes))
    return data.markets, contested, len(data.market) - contested, *sides, len(data.placed)


def _filled(data: PlacementData, counts: Any) -> PlacementData:
    """With room for at least one more of everything that `_counts` lists. The draws are not yet in batches."""
    markets, contested, singletons, children, homes, placements = (int(count) + 1 for count in counts)
    _, own_contested, _, own_children, _, _ = _counts(data)
    spare_market = markets - 1

    def by_pair(values: Any, value: Any = 0) -> np.ndarray:
        first, rest = np.split(values, [own_contested])
        return np.concatenate([padded(first, contested, value=value), padded(rest, singletons, value=value)])

    def members(index: Any, filler: int) -> np.ndarray:
        return padded(index + (index >= own_children) * (children - own_children), contested, value=filler)

    def side(own: Side, size: int) -> Side:
        of_pair, kinds = padded(own.of_pair, contested, value=size - 1), padded(own.partner_type, contested)
        return Side._make([of_pair, kinds, padded(own.market, size, value=spare_market)])

    def moved(pairs: Any) -> np.ndarray:
        return pairs + (pairs >= own_contested) * (contested - own_contested)

    def groups(own: tuple[Group, ...]) -> tuple[Group, ...]:
        return tuple(Group._make([np.where(x.markets < 0, spare_market, x.markets), moved(x.pairs)]) for x in own)

    spare = [padded(x, size) for x, size in zip(np.split(data.spare, [own_children]), (children, homes), strict=True)]
    changes: dict[str, Any] = {
        "market": by_pair(data.market, spare_market),
        "design": by_pair(data.design, 0.0) + by_pair(np.zeros((len(data.design), 1)), 1.0) * data.design[:1],
        "draws": arrays.in_batches(
            [by_pair(data.draws.pairs), padded(data.draws.children, children), padded(data.draws.homes, homes)]
        ),
        "log_horizon": padded(data.log_horizon, contested, value=data.log_time[0]),
        "larger": members(data.larger, children - 1),
        "smaller": members(data.smaller, children + homes - 1),
        "spare": np.concatenate(spare),
        "children": side(data.children, children),
        "homes": side(data.homes, homes),
        "placed": padded(moved(data.placed), placements, value=contested + singletons - 1),
        "log_time": padded(data.log_time, placements, value=None),
        "ended": padded(data.ended, placements),
    }
    return replace(data, **changes, exact=groups(data.exact), approximate=groups(data.approximate), markets=markets)


@dataclass(frozen=True, eq=False)
class MarketPartition:
    spec: Specification
    owners: DataOwners
    groups: list[np.ndarray] | None  # the markets of each part, or None if they need no dividing

    @classmethod
    def of(cls, spec: Specification, owners: DataOwners) -> MarketPartition:
        pairs = np.bincount(spec.tables.market)
        return cls(spec, owners, owners.partition(pairs * arrays.ENTRIES_OF_A_PAIR))

    def with_each(self, counts: Sequence[int]) -> Mapping[int, PlacementData | Shards]:
        """The data for each number of draws."""
        if self.groups is None:
            return self.spec.with_each(counts)
        return {draws: self._shares(self.groups, draws) for draws in counts}

    def _shares(self, groups: list[np.ndarray], draws: int) -> Shards:
        """Each market has the draws that it would have undivided."""
        spec, owners, tables = self.spec, self.owners, self.spec.tables
        labels, needs = owners.concatenate(tables.labels), owners.concatenate(arrays.dimensions(tables))
        order = np.argsort(labels, kind="stable") if owners.are_several else np.arange(len(labels))
        counts, own = owners.counts(len(tables.labels))
        runs = np.empty(len(order), int)
        runs[order] = arrays.runs(needs[order])
        runs, chosen = runs[sum(counts[:own]) :], list(map(or_first, groups))
        sizes = [x for theirs in resources.everyone([tables.sizes[markets] for markets in chosen]) for x in theirs]
        shapes = arrays.group_shapes(sizes, spec.largest_exact)
        parts = [spec.arranged(draws, markets, runs[markets], shapes) for markets in chosen]
        most = largest(list(map(_counts, parts)))
        return owners.sharded([_filled(parts.pop(0), most) for _ in chosen], groups, most[0] + 1)
