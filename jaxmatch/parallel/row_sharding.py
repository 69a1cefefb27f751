"""Likelihoods and moments whose rows are computed in shards, on several devices or in batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.numerics.draws import is_key, on_host
from jaxmatch.numerics.outputs import is_array, split_flags
from jaxmatch.parallel.partition import DataOwners, check_same, digest, largest, or_first
from jaxmatch.parallel.shards import Shards, padded


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OverShards:
    """A likelihood or moments, as a function of the `Shards` of its data."""

    function: Callable[..., Any]

    def __call__(self, params: Any, shards: Shards, *inputs: Any) -> Any:
        def on_part(common: Any, part: Any) -> Any:
            function, params, inputs = common
            return split_flags(function(params, part, *inputs))

        output, flags = shards.map(on_part, (self.function, params, inputs))
        return shards.rows(output), flags


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FunctionOfRows:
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
class RowSharding:
    """Spreads any function whose data has a row for each value that it returns."""

    owners: DataOwners
    count: int  # of this process's rows
    entries: float  # that each adds to the largest array

    def __call__(self, function: Any, data: Any) -> tuple[OverShards, Shards]:
        leaves, structure = jax.tree.flatten((function, data))
        has_rows = tuple(np.shape(leaf)[:1] == (self.count,) for leaf in leaves)
        others, arrays = ([x for x, own in zip(leaves, has_rows, strict=True) if own == kind] for kind in (False, True))
        if not arrays:
            raise not_by_row()
        shared = digest(*filter(is_array, others)) if self.owners.are_several else None
        check_same("arrays besides their rows", shared, "Whatever has no entry for each row must be the same in all.")
        rows = self.owners.partition(np.full(self.count, self.entries), in_order=True)
        assert rows is not None
        size = int(largest(list(map(len, rows))))
        generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in arrays)
        arrays = list(map(on_host, arrays))
        parts = [[padded(array[or_first(own)], size, value=None) for array in arrays] for own in rows]
        return OverShards(_FunctionOfRows(others, structure, has_rows, generators)), self.owners.sharded(
            parts, rows, size
        )


@contextmanager
def explaining_row_errors() -> Iterator[None]:
    """Turn any error that a user's function raises on a part of the rows into one that gives the remedy."""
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
