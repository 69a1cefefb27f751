"""A user's function with its data, as an argument for compiled code.

Every array is an argument and never a constant, so a refit on the same shapes compiles nothing.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.space import Transform
from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.numerics.outputs import WarmStart, is_array, is_warm_start, split_flags
from jaxmatch.numerics.platform import ONE_THREAD_PER_OPERATION, is_cpu, quick_compiling
from jaxmatch.numerics.programs import ByIdentity, Program, hashable
from jaxmatch.parallel import resources


@dataclass(frozen=True)
class Signature:
    """Everything about a call except its arrays."""

    structure: Any  # of the pair (function, data)
    others: tuple[Any, ...]  # the leaves, with None for each array
    inputs: Layout | None
    mesh: Any = None
    batch: tuple[int, int] | None = None  # rows in all and at a time, if the call loops over them itself
    program: Program | None = None  # the function as it was last traced, so that a changed global is compiled anew
    runs_from_trace: bool = False  # whether `program` is run in place of the function
    is_small: bool = False
    small_operations: bool = False  # as in `Traits`, like the next
    batches_itself: bool = False
    is_reverse_only: bool = False  # whether it has a `jax.custom_vjp`, and so no forward derivative

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, own.name) for own in fields(self)))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. A trace cannot be sent to another process, so a random tag takes its place."""
        return {own.name: getattr(self, own.name) for own in fields(self)} | {"program": secrets.token_hex()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Call:
    """Maps coordinates, followed by the estimates of earlier fits, to a function's output and its failed flags."""

    arrays: tuple[Any, ...]
    transform: Transform
    warm: tuple[WarmStart, ...]
    signature: Signature = field(metadata={"static": True})
    constants: tuple[Any, ...] = ()  # what the function closes over, if it is run from its trace

    @classmethod
    def of(cls, function: Callable[..., Any], data: Any, transform: Transform, inputs: Layout | None) -> Call:
        leaves, structure = jax.tree.flatten((function, data), is_warm_start)
        others = tuple(
            None if is_array(leaf) else WarmStart if is_warm_start(leaf) else hashable(leaf) for leaf in leaves
        )
        arrays, transform, warm = resources.put(
            (tuple(filter(is_array, leaves)), transform, tuple(filter(is_warm_start, leaves)))
        )
        return cls(arrays, transform, warm, Signature(structure, others, inputs, resources.current().mesh))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.with_warm_starts(x)[:2]

    def with_warm_starts(self, x: Array) -> tuple[Array, Array, tuple[WarmStart, ...]]:
        if self.signature.batch is not None:
            return *self._in_batches(x, *self.signature.batch), ()
        if self.signature.runs_from_trace and self.signature.program is not None:
            arguments = jax.tree.leaves((self.arrays, self.transform, self.warm))
            output, failures, *solutions = self.signature.program(self.constants, x, *arguments)
            return output, failures, tuple(map(WarmStart, solutions))
        arrays, warm = iter(self.arrays), iter(self.warm)

        def restored(other: Any) -> Any:
            if other is None or other is WarmStart:
                return next(arrays if other is None else warm)
            return other.value if isinstance(other, ByIdentity) else other

        function, data = self.signature.structure.unflatten(list(map(restored, self.signature.others)))
        free = self.transform.ends[-1]
        inputs = () if self.signature.inputs is None else (self.signature.inputs.unflatten(x[free:]),)
        result = function(self.transform.tree(x[:free]), data, *inputs)
        output, flags = split_flags(result)
        failures = sum((jnp.sum(~flag) for flag in flags), jnp.zeros((), int))
        return output, failures, tuple(filter(is_warm_start, jax.tree.leaves(result, is_warm_start)))

    def on_part(self, count: int, cut: Callable[[Array], Array]) -> Call:
        """The call on a part of every array whose first axis has `count` rows."""
        return replace(self, arrays=tuple(cut(a) if a.shape[:1] == (count,) else a for a in self.arrays))

    def on_rows(self, count: int, first: Any, size: int) -> Call:
        return self.on_part(count, lambda array: lax.dynamic_slice_in_dim(array, first, size))

    def _in_batches(self, x: Array, count: int, size: int) -> tuple[Array, Array]:
        """Evaluate the function a batch of rows at a time. The last batch overlaps the one before.

        Reverse differentiation recomputes each batch, so that only one batch's intermediate arrays are in memory.
        """
        plain = replace(self, signature=replace(self.signature, batch=None))
        firsts = np.minimum(np.arange(0, count, size), count - size)
        outputs, failures = lax.map(jax.checkpoint(lambda first: plain.on_rows(count, first, size)(x)), firsts)
        earlier = outputs[:-1].reshape(-1, *outputs.shape[2:])
        return jnp.concatenate([earlier, outputs[-1, len(earlier) - firsts[-1] :]]), failures.sum()


@lru_cache(maxsize=128)
def compiled(signature: Signature, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function`, jitted with its first arguments bound. Each signature has its own, so that old ones can be freed."""
    options = quick_compiling(fewer_passes=True) if signature.is_small or signature.batches_itself else None
    if signature.small_operations and is_cpu():
        options = (options or {}) | ONE_THREAD_PER_OPERATION
    return jax.jit(partial(function, *static), compiler_options=options)


def run_compiled(call: Call, function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
    """Return `function(*static, call, *arguments)`, compiled. The first argument must be traced if any is."""
    signature = call.signature
    has_options = signature.is_small or signature.small_operations or signature.batches_itself
    if has_options and is_traced(arguments[0]):  # only the outermost program can choose how it is compiled
        signature = replace(signature, is_small=False, small_operations=False, batches_itself=False)
    return compiled(signature, function, *static)(call, *arguments)


def _output(call: Call, x: Array) -> Array:
    return call(x)[0]


def output_at(call: Call, x: np.ndarray) -> Array:
    return run_compiled(call, _output, (), x)
