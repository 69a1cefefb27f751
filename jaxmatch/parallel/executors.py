"""Running independent jobs on any `concurrent.futures` executor, or in this process if there is none."""

from __future__ import annotations

import io
import os
import pickle
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from functools import cached_property, lru_cache
from typing import Any

import jax

from jaxmatch.errors import InputError, warn
from jaxmatch.parallel import resources

_MOST_TRIES = 3
_unpacking = threading.Lock()


def check_executor(executor: Any) -> None:
    if executor is None:
        return
    if not isinstance(executor, Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. For Dask, pass "
            "client.get_executor()."
        )
    if (context := getattr(executor, "_mp_context", None)) and context.get_start_method() == "fork":
        raise InputError(
            "JAX can hang in a forked process. Use jm.process_pool, or give the pool "
            'mp_context=multiprocessing.get_context("spawn").'
        )
    if resources.current().mesh is not None:
        raise InputError("A fit can be spread over devices, or its starts over an executor, but not both. Choose one.")


class _Job:
    """A function that can travel even if it is a closure. A worker unpacks it once, and so compiles it once."""

    def __init__(self, function: Callable[[Any], Any], memory: float | None) -> None:
        self._function, self._memory = function, memory

    @cached_property
    def _packed(self) -> bytes:
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, item: Any) -> Any:
                if isinstance(item, jax.Device):
                    return _own_device, (item.platform, jax.local_devices(backend=item.platform).index(item))
                return super().reducer_override(item)

        stream = io.BytesIO()
        Pickler(stream).dump((self._function, self._memory))
        return stream.getvalue()

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._packed,)

    def __call__(self, item: Any) -> tuple[Any, Exception | None]:
        """Run the job, and return any error that it raises, so that an error from the executor means a lost worker."""
        try:
            with resources.as_job(self._memory):
                return self._function(item), None
        except Exception as error:
            return None, error


def _own_device(platform: str, place: int) -> Any:
    """Return the worker's device that stands for one of the sender's: that of the same platform and place."""
    devices = jax.local_devices(backend=platform)
    return devices[place % len(devices)]


def _received(packed: bytes) -> _Job:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each worker would take 75% of the first GPU
    with _unpacking:
        return _unpacked(packed)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> _Job:
    job = _Job(*pickle.loads(packed))
    job._packed = packed  # in case it is passed on
    return job


def each(function: Callable[[Any], Any], items: Iterable[int], executor: Executor | None) -> Iterator[tuple[int, Any]]:
    """Yield each item with `function(item)`, as the jobs finish.

    A job that a worker loses is sent again, and in the end is run in this process.
    """
    if executor is None:
        yield from ((item, function(item)) for item in items)
        return
    job = _Job(function, resources.current().memory)
    tries, pending, lost = Counter[int](), dict[Future, int](), dict[int, BaseException]()

    def send(item: int) -> None:
        tries[item] += 1
        try:
            pending[executor.submit(job, item)] = item
        except BrokenExecutor as error:
            lost[item] = error

    try:
        for item in items:
            send(item)
        while pending:
            for future in as_completed(list(pending)):
                item = pending.pop(future)
                try:
                    result, error = future.result()
                except Exception as failure:
                    if tries[item] < _MOST_TRIES:
                        send(item)
                    else:
                        lost[item] = failure
                    continue
                if error is not None:
                    raise error
                yield item, result
    finally:
        for future in pending:
            future.cancel()
    if lost:
        warn(f"The executor could not finish {len(lost)} jobs, so they are run here: {next(iter(lost.values()))!r}")
    yield from each(function, sorted(lost), None)
