"""Keeping BLAS to one thread during small work.

After even a small product, its threads spin for a while on the cores that XLA needs.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_LARGEST_SMALL = 1e9  # multiplications in the largest product
_owner = threading.Lock()  # the limit is the whole process's, so only one caller sets and restores it


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS, which JAX calls too, must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(multiplications: float) -> Iterator[None]:
    """Return a context that limits BLAS to one thread, unless the work is large enough to gain from more."""
    if multiplications > _LARGEST_SMALL or not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _owner.release()
