"""How much memory a device has for this process."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import jax

_UNKNOWN_HOST, _UNKNOWN_ACCELERATOR = 8e9, 4e9  # bytes, where the system does not say


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Yield the limits of this process's control group and of those above it, as Slurm and containers set them."""
    groups = [("", "/"), ("memory", "/")]  # a container may show its own group as the top one
    with suppress(OSError):
        lines = (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines())
        groups += [(parts[1], parts[2]) for parts in lines if len(parts) == 3]
    for controllers, path in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")  # versions 1 and 2
        own = PurePosixPath(path.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(ValueError, OSError):  # a group without a limit says "max"
                yield int((root / "sys/fs/cgroup" / top / folder / name).read_text())


def host_bytes(root: Path = Path("/")) -> float:
    """Return the machine's memory, or a lower limit that has been set on this job."""
    found = list(_cgroup_limits(root))
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return float(min(found, default=_UNKNOWN_HOST))


@cache
def capacity(device: Any) -> float:
    """Return a device's total memory in bytes.

    The free memory would vary, and a refit would then choose other batch sizes and compile again.
    """
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    return host_bytes() / jax.local_device_count("cpu") if device.platform == "cpu" else _UNKNOWN_ACCELERATOR
