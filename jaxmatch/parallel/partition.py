"""Dealing markets or rows out to devices and batches, and what processes must pool to fit one model."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.sharding import NamedSharding, PartitionSpec

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.numerics.draws import as_bytes, is_key
from jaxmatch.numerics.watchers import Watchers
from jaxmatch.parallel import resources
from jaxmatch.parallel.shards import Shards

_T = TypeVar("_T")
_COLUMNS_COMPARED = 32  # of each array
_watchers: Watchers[list[int]] = Watchers("shares")


def digest(*arrays: Any) -> bytes:
    return hashlib.blake2b(b"".join(map(as_bytes, arrays)), digest_size=16).digest()


def check_same(what: str, value: Any, remedy: str) -> None:
    if any(other != value for other in resources.everyone(value)):
        raise InputError(f"The processes have different {what}. {remedy}")


def watching_local_data() -> AbstractContextManager[list[list[int]]]:
    """A list that gets each process's number of markets or rows, for every fit in which they hold their own."""
    return _watchers.watching()


def _is_irregular(values: np.ndarray) -> bool:
    return len(np.unique(np.diff(values))) > 2


def _follows_periods(column: np.ndarray) -> bool:
    """Return whether a column has a few values in a regular pattern, as a balanced panel's dummies and aggregates do.

    Processes with different rows may well have such a column in common.
    """
    return len(np.unique(column)) ** 2 <= len(column) and not _is_irregular(np.flatnonzero(column == column[0]))


def _signs(arrays: Sequence[Any], count: int) -> set[bytes]:
    """Return checksums that different rows would hardly share: of each column, in order and sorted, and of all."""
    by_row = (np.asarray(x).reshape(count, -1) for x in arrays if x.shape[:1] == (count,) and not is_key(x))
    columns = [column.astype(float) for matrix in by_row for column in matrix.T[:_COLUMNS_COMPARED]]
    observed = [x for x in columns if _is_irregular(x) and not _follows_periods(x)]
    in_any_order = [np.sort(x) for x in observed if _is_irregular(np.unique(x))]
    return {digest(*map(np.sort, columns)), *map(digest, observed), *map(digest, in_any_order)}


@dataclass(frozen=True)
class DataOwners:
    """The processes that hold different data. There is one if all hold the same, or if the fit has no others."""

    are_several: bool = False

    @classmethod
    def of_markets(cls, labels: pd.Index, *contents: Any) -> DataOwners:
        """Processes have either the same markets, with the same `contents`, or none in common."""
        if not resources.current().has_several_processes:
            return cls()
        everyones = resources.everyone(labels)
        if all(other.equals(labels) for other in everyones):
            check_same("data for the same markets", digest(*contents), "Give each market one label, and one process.")
            return cls()
        joined = everyones[0].append(everyones[1:])
        if joined.has_duplicates:
            raise InputError(
                f"The markets {listing(joined[joined.duplicated()].unique())} are in several processes. Give every "
                "process the whole tables, or each one whole markets of its own."
            )
        return cls._sharing(list(map(len, everyones)))

    @classmethod
    def of_rows(cls, read: Sequence[Any], count: int) -> DataOwners:
        """Find whether the processes have the very same data, or each their own `count` rows of the arrays `read`."""
        if not resources.current().has_several_processes:
            return cls()
        everyones = resources.everyone(tuple(map(digest, read)))
        if len(set(everyones)) == 1:
            return cls()
        if len(set(everyones)) < len(everyones):
            raise InputError("Some processes have the same data. Give all of them the whole, or each its own rows.")
        counts = resources.everyone(count)
        if len(set(counts)) == 1 and set.intersection(*resources.everyone(_signs(read, counts[0]))):
            warn(
                f"The processes' data agree in some columns, or in all but their order. They are taken as "
                f"{sum(counts):,} different rows. If each has the whole data, make it identical, with any draws from "
                "one seed."
            )
        return cls._sharing(counts)

    @classmethod
    def _sharing(cls, counts: list[int]) -> DataOwners:
        _watchers.tell(counts)
        return cls(True)

    def counts(self, count: int) -> tuple[list[int], int]:
        """Each process's count, and this one's place among them."""
        return self.gather(count), jax.process_index() * self.are_several

    def gather(self, value: _T) -> list[_T]:
        return resources.everyone(value) if self.are_several else [value]

    def concatenate(self, rows: Any) -> Any:
        """Return the rows of all processes, in order of process."""
        return np.concatenate(self.gather(np.asarray(rows))) if self.are_several else rows

    def total(self, value: Any) -> Any:
        return sum(self.gather(value))

    def condensed(self, matrix: np.ndarray) -> np.ndarray:
        """Return a few rows that have the same cross products as the rows of all processes together."""
        return self.concatenate(np.linalg.qr(matrix, mode="r")) if self.are_several else matrix

    def check_alike(self, designs: Sequence[Any], *labels: Any) -> None:
        """Refuse a formula that is coded differently on different processes' rows."""
        if self.are_several:
            check_same(
                "columns, levels or types",
                ([design._meaning() for design in designs], [list(own) for own in labels]),
                "Each share needs every level of each category and type, and no formula may scale or centre by the "
                "data. Make such columns beforehand, or give every process the whole tables.",
            )

    def partition(self, costs: np.ndarray, in_order: bool = False) -> list[np.ndarray] | None:
        """The positions of the markets in each of this process's parts, or None if they need no dividing.

        `costs` are the entries that each adds to the largest array. A part may be empty.
        """
        mesh = resources.current().mesh
        owners = np.array([jax.process_index()] if mesh is None else [x.process_index for x in mesh.devices.flat])
        mine = owners == jax.process_index()
        mine = mine[mine] if self.are_several else mine
        wanted = min(np.sum(costs) / resources.largest_array(), len(costs))
        batches = max(1, *resources.everyone(int(np.ceil(wanted / len(mine)))))
        if mesh is None and batches == 1:
            return None
        mine = np.repeat(mine, batches)
        if in_order:
            size = -(-len(costs) // len(mine))
            return [np.arange(len(costs))[k * size : k * size + size] for k in np.flatnonzero(mine)]
        dearest_first = np.argsort(-np.asarray(costs), kind="stable")
        return [np.sort(dearest_first[k :: len(mine)]) for k in np.flatnonzero(mine)]

    def sharded(self, parts: Sequence[Any], rows: Sequence[np.ndarray], size: int, places: Any = None) -> Shards:
        """`parts` have one shape in every process, and give `size` rows each. The first of those, or those at
        `places`, are this process's `rows`.
        """
        mesh, places = resources.current().mesh, places or [np.arange(len(own)) for own in rows]
        everyones, sources, targets = resources.everyone((rows, places)), list[np.ndarray](), list[np.ndarray]()
        for their_rows, their_places in everyones:
            earlier = sum(map(len, targets)) * self.are_several
            targets += [earlier + own for own in their_rows]
            sources += [k * size + own for k, own in enumerate(their_places, len(sources))]
        order = np.concatenate(sources)[np.argsort(np.concatenate(targets))]

        def stacked(*leaves: Any) -> jax.Array:
            local = np.stack(leaves).astype(jax.dtypes.canonicalize_dtype(np.result_type(leaves[0])), copy=False)
            if mesh is None:
                return resources.put(local)
            sharding = NamedSharding(mesh, PartitionSpec(resources.AXIS))
            return jax.make_array_from_process_local_data(sharding, local, (len(sources), *local.shape[1:]))

        is_in_order = np.array_equal(order, np.arange(len(order)))
        return Shards(jax.tree.map(stacked, *parts), None if is_in_order else resources.put(order), len(order), mesh)


def is_divided(data: Any) -> bool:
    return any(isinstance(node, Shards) for node in jax.tree.leaves(data, lambda node: isinstance(node, Shards)))


def largest(sizes: Sequence[Any]) -> np.ndarray:
    """Each size's maximum over the parts of all processes."""
    return np.max(resources.everyone(np.max(sizes, axis=0)), axis=0)


def or_first(markets: np.ndarray) -> np.ndarray:
    """Return the markets that a part computes. An empty part repeats the first market, and its rows are not used."""
    return markets if len(markets) else np.zeros(1, int)
