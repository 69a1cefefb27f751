"""Where a fit runs, and how much memory it may plan on. The choice holds for everything that the fit calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import wraps
from numbers import Real
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmatch.errors import InputError, Misuse, warn
from jaxmatch.numerics.batching import map_within_limit
from jaxmatch.numerics.draws import is_key
from jaxmatch.numerics.guarded import rounding
from jaxmatch.numerics.platform import CACHE_ENTRIES, default_device, is_cpu
from jaxmatch.parallel import processes
from jaxmatch.parallel.capacity import capacity

DeviceOption = Any  # None, a platform's name, a device, a list of devices, or a mesh
Reach = Literal["device", "devices", "processes"]  # how far an estimator can spread

AXIS = "markets"
_P = ParamSpec("_P")
_T = TypeVar("_T")


@dataclass(frozen=True)
class Resources:
    device: Any = None  # under a mesh, this process's first; None is JAX's default
    mesh: Mesh | None = None  # of one axis, in order of process
    memory: float | None = None  # bytes on each device
    is_job: bool = False  # of an executor, which runs jobs in no fixed order

    @property
    def has_several_processes(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process


_current: ContextVar[Resources] = ContextVar("resources", default=Resources())  # noqa: B039  (it is frozen)
current = _current.get
_planned_for = jax.make_user_context()  # so that a jitted kernel is not reused with batches for another memory


def device_remarks() -> tuple[str, ...]:
    """Return a sentence that names the devices in use, unless they are CPUs."""
    device, mesh = default_device(), current().mesh
    if device.platform == "cpu":
        return ()
    kind = device.platform.upper()
    return (f"Computed on {f'a {kind}' if mesh is None else f'{mesh.size} {kind}s'}: {device.device_kind}.",)


def largest_array() -> int:
    """The entries allowed in one intermediate array. Derivatives keep dozens alive, beside the data."""
    entries = int((current().memory or capacity(default_device())) / 1024)
    return max(1, min(entries, 2**24) if is_cpu() else entries)  # a CPU gains nothing from more


def batch_entries() -> int:
    """Return the entries allowed in one of a kernel's own batches, leaving room for their derivatives.

    An accelerator gets larger batches, since it needs them to keep busy.
    """
    room = max(1, largest_array() // 16)
    return min(CACHE_ENTRIES, 4 * room) if is_cpu() else room


def map_in_batches(f: Callable[[Any], Any], items: Any, entries: int) -> Any:
    """Return `vmap(f)(items)` within the memory budget. `entries` is the size of `f`'s largest array for one item."""
    return map_within_limit(f, items, entries, batch_entries())


@contextmanager
def _in_force(own: Resources) -> Iterator[None]:
    token = _current.set(own)
    try:
        with nullcontext() if own.memory is None else _planned_for(own.memory):
            yield
    finally:
        _current.reset(token)


def replicated(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec())


def put(tree: Any) -> Any:
    """Return a pytree with its arrays on the fit's device, or copied to each of its devices.

    Arrays that are already spread over the devices stay so.
    """
    own = current()
    if (mesh := own.mesh) is None:
        return jax.device_put(tree, own.device)

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and getattr(leaf.sharding, "mesh", None) == mesh:
            return leaf
        if not mesh.is_multi_process or is_key(leaf):
            return jax.device_put(leaf, replicated(mesh))
        values = np.asarray(leaf, jax.typeof(leaf).dtype)
        return jax.make_array_from_callback(values.shape, replicated(mesh), values.__getitem__)

    return jax.tree.map(copied, tree)


def everyone(value: _T) -> list[_T]:
    """Return a value from each of the fit's processes. Every process must make this call."""
    return processes.exchange(value) if current().has_several_processes else [value]


def _devices(option: DeviceOption) -> list[Any]:
    if isinstance(option, str):
        try:
            return jax.local_devices(backend=option)[:1]
        except RuntimeError:
            raise InputError(
                f"JAX has no {option!r} device here, only {jax.default_backend()!r}. For an NVIDIA GPU, install "
                "jaxmatch with its `cuda` extra, or `cuda12` for an older card such as the V100."
            ) from None
    found = list(
        option.devices.flat if isinstance(option, Mesh) else option if isinstance(option, Sequence) else [option]
    )
    if not found or not all(isinstance(x, jax.Device) for x in found) or len(set(found)) < len(found):
        raise InputError(
            f'device must be a name such as "gpu", one of jax.devices(), a list of them, or a mesh, not {option!r}.'
        )
    return sorted(found, key=lambda device: device.process_index)


def _chosen(option: DeviceOption, reach: Reach) -> Resources:
    devices = _devices(option)
    processes = {device.process_index for device in devices}
    if len(devices) > 1 and reach == "device":
        raise InputError("This model's rows share one solution, so they cannot be spread. Give it one device.")
    if len(processes) > 1 and reach != "processes":
        raise InputError("This model is spread within one process only. Pass device=jax.local_devices().")
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise InputError("The devices must be this process's own, or come from every process, as jax.devices() do.")
    if len(processes) > 1 and current().is_job:
        raise Misuse("A fit over several processes cannot run on an executor, since they must keep in step. Use one.")
    is_cached = jax.config.jax_compilation_cache_dir and jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    if len(processes) > 1 and devices[0].platform == "cpu" and is_cached:
        warn("With JAX's compilation cache, processes on CPUs can hang. Unset JAX_COMPILATION_CACHE_DIR.")
    own = next(device for device in devices if device.process_index == jax.process_index())
    return Resources(own, Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,)) if devices[1:] else None)


@contextmanager
def using(device: DeviceOption, memory: float | None = None, reach: Reach = "processes") -> Iterator[None]:
    """Run on a device or several, in so many gigabytes on each. None keeps the choice of an enclosing fit."""
    if not (memory is None or (isinstance(memory, Real) and 0 < memory < np.inf)):
        raise InputError(f"memory must be a positive number of gigabytes, not {memory!r}.")
    outer = current()
    own = outer if device is None else replace(_chosen(device, reach), is_job=outer.is_job)
    own = replace(own, memory=outer.memory if memory is None else 1e9 * memory)
    is_joining = own.has_several_processes and not outer.has_several_processes
    with (
        nullcontext() if device is None else jax.default_device(own.device),
        nullcontext() if device is None or jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None),
        nullcontext() if rounding() < 1e-15 else jax.default_matmul_precision("highest"),  # a GPU would drop bits
        processes.sharing_errors() if is_joining else nullcontext(),
    ):
        if is_joining:  # every process must cut its work alike
            own = replace(own, memory=min(processes.exchange(own.memory or capacity(own.device))))
        with _in_force(own):
            yield


def as_job(memory: float | None) -> AbstractContextManager[None]:
    """Return a context for a job of an executor, with the memory budget of the process that sent it."""
    return _in_force(replace(current(), memory=memory, is_job=True))


def undivided() -> Any:
    """A context for work that each process does whole, on one device."""
    return using(None if current().mesh is None else current().device)


def applied(reach: Reach) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Decorates an estimator, to run it as its keyword options `device` and `memory` say."""

    def decorate(estimator: Callable[_P, _T]) -> Callable[_P, _T]:
        @wraps(estimator)
        def run(*arguments: _P.args, **options: _P.kwargs) -> _T:
            given: dict[str, Any] = options
            with using(given.get("device"), given.get("memory"), reach):
                return estimator(*arguments, **options)

        return run

    return decorate
