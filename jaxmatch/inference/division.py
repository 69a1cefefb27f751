"""Dealing markets or rows out to devices and batches, and what processes must pool to fit one model."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.sharding import NamedSharding, PartitionSpec

from jaxmatch.errors import InputError, listing, warn
from jaxmatch.frames.formulas import Design
from jaxmatch.inference import calls
from jaxmatch.numerics import resources
from jaxmatch.numerics.draws import is_key
from jaxmatch.numerics.shares import Shares, padded
from jaxmatch.numerics.watchers import Watchers

_T = TypeVar("_T")
_COLUMNS_COMPARED = 32  # of each array
_watchers: Watchers[list[int]] = Watchers("shares")


def digest(*arrays: Any) -> bytes:
    return hashlib.blake2b(b"".join(map(calls.as_bytes, arrays)), digest_size=16).digest()


def check_same(what: str, value: Any, remedy: str) -> None:
    if any(other != value for other in resources.everyone(value)):
        raise InputError(f"The processes have different {what}. {remedy}")


def noting_shares() -> AbstractContextManager[list[list[int]]]:
    """A list that gets each process's number of markets or rows, for every fit in which they hold their own."""
    return _watchers.watching()


def _is_irregular(values: np.ndarray) -> bool:
    return len(np.unique(np.diff(values))) > 2


def _follows_periods(column: np.ndarray) -> bool:
    """As a balanced panel's dummies and aggregates do, which shares may well have in common."""
    return len(np.unique(column)) ** 2 <= len(column) and not _is_irregular(np.flatnonzero(column == column[0]))


def _signs(arrays: Sequence[Any], count: int) -> set[bytes]:
    """Digests that different rows would hardly share: of columns, as they are and in any order, and of all together."""
    by_row = (np.asarray(x).reshape(count, -1) for x in arrays if x.shape[:1] == (count,) and not is_key(x))
    columns = [column.astype(float) for matrix in by_row for column in matrix.T[:_COLUMNS_COMPARED]]
    observed = [x for x in columns if _is_irregular(x) and not _follows_periods(x)]
    in_any_order = [np.sort(x) for x in observed if _is_irregular(np.unique(x))]
    return {digest(*map(np.sort, columns)), *map(digest, observed), *map(digest, in_any_order)}


@dataclass(frozen=True)
class Holders:
    """The processes that hold different data. There is one if all hold the same, or if the fit has no others."""

    are_several: bool = False

    @classmethod
    def of_markets(cls, labels: pd.Index, *contents: Any) -> Holders:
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
    def of_rows(cls, trace: calls.Trace) -> Holders:
        """Processes have either the very same data, in all that the function reads, or each their own rows."""
        if not resources.current().has_several_processes:
            return cls()
        read = [array for array, used in zip(trace.call.arrays, trace.arrays_used(), strict=True) if used]
        everyones = resources.everyone(tuple(map(digest, read)))
        if len(set(everyones)) == 1:
            return cls()
        if len(set(everyones)) < len(everyones):
            raise InputError("Some processes have the same data. Give all of them the whole, or each its own rows.")
        counts = resources.everyone(trace.shape[0])
        if len(set(counts)) == 1 and set.intersection(*resources.everyone(_signs(read, counts[0]))):
            warn(
                f"The processes' data agree in some columns, or in all but their order. They are taken as "
                f"{sum(counts):,} different rows. If each has the whole data, make it identical, with any draws from "
                "one seed."
            )
        return cls._sharing(counts)

    @classmethod
    def _sharing(cls, counts: list[int]) -> Holders:
        _watchers.tell(counts)
        return cls(True)

    def counts(self, count: int) -> tuple[list[int], int]:
        """Each holder's count, and this one's place among them."""
        return self.each(count), jax.process_index() * self.are_several

    def each(self, value: _T) -> list[_T]:
        return resources.everyone(value) if self.are_several else [value]

    def joined(self, rows: Any) -> Any:
        """Everyone's rows, in order of process."""
        return np.concatenate(self.each(np.asarray(rows))) if self.are_several else rows

    def total(self, value: Any) -> Any:
        return sum(self.each(value))

    def condensed(self, matrix: np.ndarray) -> np.ndarray:
        """A few rows that have the same cross products as everyone's."""
        return self.joined(np.linalg.qr(matrix, mode="r")) if self.are_several else matrix

    def check_alike(self, designs: Sequence[Design], *labels: Any) -> None:
        """A formula must mean the same on each process's rows."""
        if self.are_several:
            check_same(
                "columns, levels or types",
                ([design._meaning() for design in designs], [list(own) for own in labels]),
                "Each share needs every level of each category and type, and no formula may scale or centre by the "
                "data. Make such columns beforehand, or give every process the whole tables.",
            )

    def dealt(self, costs: np.ndarray, in_order: bool = False) -> list[np.ndarray] | None:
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

    def shares(self, parts: Sequence[Any], rows: Sequence[np.ndarray], size: int, places: Any = None) -> Shares:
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
        return Shares(jax.tree.map(stacked, *parts), None if is_in_order else resources.put(order), len(order), mesh)


def is_divided(data: Any) -> bool:
    return any(isinstance(node, Shares) for node in jax.tree.leaves(data, lambda node: isinstance(node, Shares)))


def largest(sizes: Sequence[Any]) -> np.ndarray:
    """Each size's maximum over the parts of all processes."""
    return np.max(resources.everyone(np.max(sizes, axis=0)), axis=0)


def or_first(markets: np.ndarray) -> np.ndarray:
    """What a part computes. An empty one repeats the first market, and its rows are not used."""
    return markets if len(markets) else np.zeros(1, int)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Apart:
    """A likelihood or moments, as a function of the `Shares` of its data."""

    function: Callable[..., Any]

    def __call__(self, params: Any, shares: Shares, *inputs: Any) -> Any:
        def on_part(common: Any, part: Any) -> Any:
            function, params, inputs = common
            return calls.split_flags(function(params, part, *inputs))

        output, flags = shares.map(on_part, (self.function, params, inputs))
        return shares.rows(output), flags


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rejoined:
    """A function and its data, without the arrays that have rows."""

    others: list[Any]
    structure: Any = field(metadata={"static": True})
    has_rows: tuple[bool, ...] = field(metadata={"static": True})
    generators: tuple[Any, ...] = field(metadata={"static": True})  # of those arrays that are random keys

    def __call__(self, params: Any, part: list[Any], *inputs: Any) -> Any:
        pairs = zip(part, self.generators, strict=True)
        sources = iter(self.others), (x if own is None else jax.random.wrap_key_data(x, impl=own) for x, own in pairs)
        function, data = self.structure.unflatten([next(sources[own]) for own in self.has_rows])
        return function(params, data, *inputs)


@dataclass(frozen=True)
class ByRow:
    """Spreads any function whose data has a row for each value that it returns."""

    holders: Holders
    count: int  # of this process's rows
    entries: float  # that each adds to the largest array

    def __call__(self, function: Any, data: Any) -> tuple[Apart, Shares]:
        leaves, structure = jax.tree.flatten((function, data))
        has_rows = tuple(np.shape(leaf)[:1] == (self.count,) for leaf in leaves)
        others, arrays = ([x for x, own in zip(leaves, has_rows, strict=True) if own == kind] for kind in (False, True))
        if not arrays:
            raise not_by_row()
        shared = digest(*filter(calls.is_array, others)) if self.holders.are_several else None
        check_same("arrays besides their rows", shared, "Whatever has no entry for each row must be the same in all.")
        rows = self.holders.dealt(np.full(self.count, self.entries), in_order=True)
        assert rows is not None
        size = int(largest(list(map(len, rows))))
        generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in arrays)
        arrays = list(map(calls.on_host, arrays))
        parts = [[padded(array[or_first(own)], size, value=None) for array in arrays] for own in rows]
        return Apart(_Rejoined(others, structure, has_rows, generators)), self.holders.shares(parts, rows, size)


@contextmanager
def blaming_rows() -> Iterator[None]:
    """The user's function may refuse a part of the rows in any way."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise not_by_row() from error


def not_by_row() -> InputError:
    return InputError(
        "The function cannot be spread over devices, since its rows change when they are computed apart. Give the data "
        "a first axis with an entry for each row, such as a whole market or person, or use one device."
    )
