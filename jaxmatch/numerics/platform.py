"""Facts about the device on which JAX is computing."""

from __future__ import annotations

import math
import os
from typing import Any

import jax
import numpy as np

CACHE_ENTRIES = 2**16  # small enough that a batch and its derivatives stay in a CPU's cache
# XLA shares an operation of a few microseconds among a CPU's threads, and the hand-over then doubles its time.
ONE_THREAD_PER_OPERATION = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def is_cpu() -> bool:
    return bool(default_device().platform == "cpu")


def empty_for_device(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array to fill. It starts on a multiple of 64 bytes, so JAX on a CPU takes it without a copy."""
    buffer = np.empty(math.prod(shape) + 8)
    return buffer[-buffer.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def quick_compiling(fewer_passes: bool) -> dict[str, Any] | None:
    """Return XLA's options for a program that is mostly small operations, which then compiles in half the time.

    They choose JAX 0.10's older code generator. `fewer_passes` also leaves out some of LLVM's passes, which costs
    nothing if the arrays are small or are taken a few rows at a time.
    """
    if not is_cpu() or jax.__version_info__ >= (0, 11) or "xla_backend_optimization" in os.environ.get("XLA_FLAGS", ""):
        return None
    return {"xla_cpu_use_fusion_emitters": False} | ({"xla_backend_optimization_level": 1} if fewer_passes else {})
