"""Calls of one compiled program side by side, for programs whose operations are too small for XLA to share out."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, cast

import jax

from jaxmatch.numerics.platform import is_cpu
from jaxmatch.parallel import resources

_MOST_THREADS = 4  # since each holds its own intermediate arrays


def on_spare_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return `function(item)` for each item, in order, computed on up to four threads.

    One thread is used on a GPU, in an executor's job, or if the user has chosen the devices or a memory budget.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads, config = min(cores, len(items), _MOST_THREADS), cast(Any, jax.config)
    if threads < 2 or not is_cpu() or resources.current() != resources.Resources() or config.jax_default_device:
        return list(map(function, items))
    is_double = config.jax_enable_x64  # which a `with` block sets for its own thread alone

    def run(item: Any) -> Any:
        with jax.enable_x64(is_double):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        return [job.result() for job in [pool.submit(copy_context().run, run, item) for item in items]]
    finally:
        pool.shutdown(cancel_futures=True)
