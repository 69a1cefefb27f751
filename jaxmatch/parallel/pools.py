"""A pool of processes that divide a machine's GPUs among them."""

from __future__ import annotations

import itertools
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

import jax

from jaxmatch.errors import InputError
from jaxmatch.limits import check_size

_MOST_WORKERS = 1024
_USUAL_FRACTION = 0.75  # of a GPU's memory, which JAX lets one process take
_starting = threading.Lock()


class _Worker(SpawnProcess):
    """A process that starts with its own environment variables.

    An initializer would set them too late, since the worker imports the user's script first.
    """

    environment: dict[str, str]

    def start(self) -> None:
        with _starting:
            before = {name: os.environ[name] for name in self.environment if name in os.environ}
            os.environ.update(self.environment)
            try:
                super().start()
            finally:
                for name in self.environment:
                    del os.environ[name]
                os.environ.update(before)


class _Context(SpawnContext):
    def __init__(self, environments: list[dict[str, str]]) -> None:
        self._environments = itertools.cycle(environments)

    def Process(self, *arguments: Any, **options: Any) -> _Worker:  # type: ignore[override]
        worker = _Worker(*arguments, **options)
        worker.environment = next(self._environments)
        return worker


def _visible_gpus() -> list[str]:
    """Return the GPUs that this job may use, by the names that CUDA knows them by."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        names = (name.strip() for name in os.environ["CUDA_VISIBLE_DEVICES"].split(","))
        return list(itertools.takewhile(lambda name: name not in ("", "-1", "NoDevFiles"), names))
    return [str(device.local_hardware_id) for device in jax.local_devices() if device.platform == "gpu"]


def process_pool(workers: int | None = None) -> ProcessPoolExecutor:
    """Return a pool of processes for `executor=`, in which each worker has its own NVIDIA GPU or a share of one.

    The workers take the GPUs in turn, and those on one GPU divide its memory equally. Without GPUs this is a plain pool
    of processes, started in the way that JAX needs. In a script, use it under `if __name__ == "__main__":`.

    Args:
        workers: How many processes. The default is one for each GPU.

    Returns:
        A `concurrent.futures.ProcessPoolExecutor`.

    Examples:
        Pass the pool as in `model.bootstrap(fit, executor=pool)`, or give it work of your own:

        >>> with jm.process_pool(1) as pool:
        ...     pool.submit(pow, 2, 10).result()
        1024
    """
    gpus = _visible_gpus()
    if workers is None and not gpus:
        raise InputError("There is no GPU here, so say how many workers to start, as in jm.process_pool(4).")
    workers = len(gpus) if workers is None else workers
    check_size("workers", workers, _MOST_WORKERS)
    own = list(itertools.islice(itertools.cycle(gpus), workers))
    environments = [
        {
            "CUDA_VISIBLE_DEVICES": gpu,
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "XLA_PYTHON_CLIENT_MEM_FRACTION": f"{_USUAL_FRACTION / own.count(gpu):.4g}",
        }
        for gpu in own
    ]
    return ProcessPoolExecutor(workers, _Context(environments or [{}]))
