"""One compiled function, run on a batch of arguments at a time and spread over the devices."""

from __future__ import annotations

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxmatch.numerics.platform import is_cpu, quick_compiling
from jaxmatch.numerics.programs import Program
from jaxmatch.parallel import resources
from jaxmatch.parallel.shards import padded

_MOST_ON_A_CPU = 64  # in one batch, so that progress and checkpoints come often


def batch_size(width: int, argument_size: int, count: int) -> int:
    """Return how many of `count` calls to make at a time. One call's largest array has `width` entries.

    A CPU makes the calls one after another, so only their arguments take memory.
    """
    mesh, allowed = resources.current().mesh, resources.largest_array()
    devices = 1 if mesh is None else mesh.size
    most = min(_MOST_ON_A_CPU, allowed // argument_size, 2**24 // width) if is_cpu() else allowed // width
    return devices * max(1, min(most, -(-count // devices) if not is_cpu() else most))


def _run(program: Program, mesh: Any, is_sequential: bool, constants: Any, arguments: Array, is_wanted: Array) -> Any:
    def on_device(constants: Any, arguments: Array, is_wanted: Array) -> Any:
        call = partial(program, constants)
        if not is_sequential:
            return jax.vmap(call)(arguments)
        nothing = [jnp.zeros(out.aval.shape, out.aval.dtype) for out in program.jaxpr.outvars]
        return lax.map(lambda item: lax.cond(item[1], call, lambda _: nothing, item[0]), (arguments, is_wanted))

    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(resources.AXIS)
        spread = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
        return spread(constants, arguments, is_wanted)
    return on_device(constants, arguments, is_wanted)


@cache
def _compiled(is_sequential: bool) -> Any:
    return jax.jit(_run, static_argnums=(0, 1, 2), compiler_options=quick_compiling(False) if is_sequential else None)


def run_batch(program: Program, constants: Any, arguments: np.ndarray, size: int) -> list[Array]:
    """Start `program` on each row of `arguments`, and return its outputs without waiting for them.

    The batch is filled up to `size` rows, so that one compilation serves all. On a CPU `lax.map` is faster than `vmap`.
    """
    filled, is_wanted = padded(arguments, size, value=None), np.arange(size) < len(arguments)
    return _compiled(is_cpu())(program, resources.current().mesh, is_cpu(), constants, filled, is_wanted)
