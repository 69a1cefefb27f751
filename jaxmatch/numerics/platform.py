"""Facts about the device on which JAX is computing."""

from __future__ import annotations

from typing import Any

import jax

CACHE_ENTRIES = 2**16  # small enough that a batch and its derivatives stay in a CPU's cache


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_cpu() -> bool:
    return bool(default_device().platform == "cpu")
