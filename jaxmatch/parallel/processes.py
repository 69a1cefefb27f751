"""What the processes of a `jax.distributed` job tell one another before and after a search."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.numerics.watchers import Watchers

exchanges: Watchers[None] = Watchers("exchanges")  # code that makes one must run in step in all processes


class _ErrorInEveryProcess(InputError):
    """An error that every process knows of already."""


def is_alone() -> bool:
    """Return whether this is the job's only process."""
    return jax.process_count() == 1


def before_this_one(counts: Sequence[int]) -> int:
    """Return the total of the earlier processes' counts, given a count for every process."""
    return sum(counts[: jax.process_index()])


def _gathered(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    content = np.frombuffer(pickle.dumps(value), np.uint8)
    lengths = process_allgather(np.int32(len(content)))
    size = 1 << max(12, int(lengths.max() - 1).bit_length())  # each size is compiled
    return [pickle.loads(row.tobytes()) for row in process_allgather(np.pad(content, (0, size - len(content))))]


def exchange(value: Any) -> list[Any]:
    """Each process's value, in order. They are pickled, so the processes must trust one another."""
    exchanges.tell(None)
    found = _gathered(value)
    for process, other in enumerate(found):
        if isinstance(other, InputError):
            raise _ErrorInEveryProcess(f"In process {process}: {other}")
    return found


@contextmanager
def sharing_errors() -> Iterator[None]:
    """Return a context that raises one process's bad input in the others too, which would otherwise wait for ever."""
    try:
        yield
    except InputError as error:
        if not isinstance(error, _ErrorInEveryProcess):
            _gathered(InputError(str(error)))
        raise


def whole(array: Any) -> Any:
    """Return an array on the host, even if other processes hold parts of it. A traced array is returned as it is."""
    if is_traced(array):
        return array
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(array, tiled=True))
