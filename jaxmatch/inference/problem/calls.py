"""A user's function with its data, as an argument for compiled code.

Every array is an argument and never a constant, so a refit on the same shapes compiles nothing.
"""

from __future__ import annotations

import copy
import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import InputError
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.space import Transform
from jaxmatch.inference.problem.nonsmooth import Roughness
from jaxmatch.numerics import scores
from jaxmatch.numerics.draws import as_bytes
from jaxmatch.numerics.platform import is_cpu
from jaxmatch.parallel import resources, shards

# JAX 0.10's older code generator, with fewer of LLVM's passes, compiles in half the time. It is slower on large arrays.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class _ByIdentity:
    """Makes an unhashable object part of a cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.floating | float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmStart:
    """An array from which an inner solver starts.

    If the data holds one, and the function returns one among its flags, each evaluation starts from the last good one.
    """

    value: Any


def _is_warm(node: Any) -> bool:
    return isinstance(node, WarmStart)


@dataclass(frozen=True)
class Program:
    """Everything about a call except its arrays."""

    structure: Any  # of the pair (function, data)
    others: tuple[Any, ...]  # the leaves, with None for each array
    inputs: Layout | None
    mesh: Any = None
    batch: tuple[int, int] | None = None  # rows in all and at a time, if the call loops over them itself
    fingerprint: bytes = b""
    is_small: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Call:
    """Maps coordinates, followed by the estimates of earlier fits, to a function's output and its failed flags."""

    arrays: tuple[Any, ...]
    transform: Transform
    warm: tuple[WarmStart, ...]
    program: Program = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], data: Any, transform: Transform, inputs: Layout | None) -> Call:
        leaves, structure = jax.tree.flatten((function, data), _is_warm)
        others = tuple(None if is_array(leaf) else WarmStart if _is_warm(leaf) else _hashable(leaf) for leaf in leaves)
        arrays, transform, warm = resources.put(
            (tuple(filter(is_array, leaves)), transform, tuple(filter(_is_warm, leaves)))
        )
        return cls(arrays, transform, warm, Program(structure, others, inputs, resources.current().mesh))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.with_warm_starts(x)[:2]

    def with_warm_starts(self, x: Array) -> tuple[Array, Array, tuple[WarmStart, ...]]:
        if self.program.batch is not None:
            return *self._in_batches(x, *self.program.batch), ()
        arrays, warm = iter(self.arrays), iter(self.warm)

        def restored(other: Any) -> Any:
            if other is None or other is WarmStart:
                return next(arrays if other is None else warm)
            return other.value if isinstance(other, _ByIdentity) else other

        function, data = self.program.structure.unflatten(list(map(restored, self.program.others)))
        free = self.transform.ends[-1]
        inputs = () if self.program.inputs is None else (self.program.inputs.unflatten(x[free:]),)
        result = function(self.transform.tree(x[:free]), data, *inputs)
        output, flags = split_flags(result)
        failures = sum((jnp.sum(~flag) for flag in flags), jnp.zeros((), int))
        return output, failures, tuple(filter(_is_warm, jax.tree.leaves(result, _is_warm)))

    def on_part(self, count: int, cut: Callable[[Array], Array]) -> Call:
        """The call on a part of every array whose first axis has `count` rows."""
        return replace(self, arrays=tuple(cut(a) if a.shape[:1] == (count,) else a for a in self.arrays))

    def on_rows(self, count: int, first: Any, size: int) -> Call:
        return self.on_part(count, lambda array: lax.dynamic_slice_in_dim(array, first, size))

    def _in_batches(self, x: Array, count: int, size: int) -> tuple[Array, Array]:
        """The last batch overlaps the one before. A reverse pass computes each again, so that it keeps only one's."""
        plain = replace(self, program=replace(self.program, batch=None))
        firsts = np.minimum(np.arange(0, count, size), count - size)
        outputs, failures = lax.map(jax.checkpoint(lambda first: plain.on_rows(count, first, size)(x)), firsts)
        earlier = outputs[:-1].reshape(-1, *outputs.shape[2:])
        return jnp.concatenate([earlier, outputs[-1, len(earlier) - firsts[-1] :]]), failures.sum()


def split_flags(result: Any) -> tuple[Array, list[Array]]:
    """Separate what a user's function returns into its array and any flags that say inner solves converged."""
    output, flags = result if isinstance(result, tuple) and len(result) == 2 else (result, [])
    flags = [jnp.asarray(flag) for flag in jax.tree.leaves(flags, _is_warm) if not _is_warm(flag)]
    if not isinstance(output, jax.Array | np.ndarray) or any(flag.dtype != bool for flag in flags):
        raise InputError(
            "The function must return one array with a row per observation, or that array and boolean flags such as "
            "solution.converged. Join several columns with jnp.column_stack."
        )
    return jnp.asarray(output, dtype=float), flags


@dataclass(frozen=True)
class Trace:
    """What one trace of a call shows, without compiling it."""

    call: Call  # with its fingerprint
    shape: tuple[int, ...]
    width: int  # entries in the largest intermediate array that depends on the parameters
    first_width: int  # the same among those that first derivatives copy for each parameter
    jaxpr: Any
    roughness: Roughness | None = None  # if the function says that it has many small jumps
    is_divided: bool = False  # into `Shards`
    _latest: list[Any] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        """For a search in another process, which needs no jaxpr."""
        return vars(self) | {"jaxpr": None}

    def afresh(self) -> Trace:
        return replace(self, roughness=copy.copy(self.roughness), _latest=list(self._latest))

    def in_batches(self, size: int) -> Trace:
        """The same function, looping over its rows."""
        count, least = self.shape[0], math.prod(self.shape)
        call = replace(self.call, program=replace(self.call.program, batch=(count, size)))
        width, first_width = (max(least, entries * size // count) for entries in (self.width, self.first_width))
        return replace(self, call=call, width=width, first_width=first_width, _latest=[])

    def remember(self, x: np.ndarray, column: int, warm: Any, drift: Any) -> None:
        """Keep an evaluation's warm starts on the device, with any derivatives in the coordinates from `column` on."""
        if warm and len(warm) == len(self.call.warm):
            self._latest[:] = x, column, replace(self.call, warm=warm), drift

    @cached_property
    def _still(self) -> dict[int, Any]:
        return {}

    def resumed(self, x: np.ndarray, reach: int) -> tuple[Call, Any, np.ndarray]:
        """The call with the last warm starts, their slopes in `reach` coordinates, and the step to `x` in those."""
        point, column, call, drift = self._latest or (x, 0, self.call, None)
        step = np.zeros(reach)
        if drift and drift[0].shape[-1] == reach:
            moved = (x - point)[column : column + reach]
            step[: len(moved)] = moved
            return call, drift, step
        if reach not in self._still:
            zeros = tuple(np.zeros((*start.value.shape, reach), start.value.dtype) for start in call.warm)
            self._still[reach] = resources.put(zeros)
        return call, self._still[reach], step

    def arrays_read(self) -> list[Any]:
        return [array for array, used in zip(self.call.arrays, self.arrays_used(), strict=True) if used]

    def arrays_used(self) -> list[bool]:
        from jax.interpreters.partial_eval import dce_jaxpr

        return dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))[1][1 : 1 + len(self.call.arrays)]


def trace(call: Call, x: np.ndarray) -> Trace:
    """Trace afresh. The fingerprint changes if a global that the function reads has, so stale code is never reused."""
    closed = jax.make_jaxpr(lambda x, call: call(x))(x, call)
    live, width, first_width, survey = {closed.jaxpr.invars[0]}, 1, 1, _survey(closed)
    for equation in closed.jaxpr.eqns:
        if any(not hasattr(variable, "val") and variable in live for variable in equation.invars):
            live.update(equation.outvars)
            name = equation.params.get("name")
            if name == scores.MARK or (name == shards.MARK and scores.MARK in survey.marks):
                # Its reverse pass keeps many arrays at once.
                width = max(width, 16 * _width(equation))
            else:
                width, first_width = (max(old, _width(equation)) for old in (width, first_width))
    is_small = first_width == width <= 2**16
    program = replace(call.program, fingerprint=survey.digest, is_small=is_small)
    found = closed.out_avals[0].shape, width, first_width, closed.jaxpr
    roughness = Roughness() if scores.ROUGH in survey.marks else None
    return Trace(replace(call, program=program), *found, roughness, shards.MARK in survey.marks)


def _nested(equation: Any) -> list[Any]:
    values = [v for value in equation.params.values() for v in (value if isinstance(value, tuple | list) else [value])]
    return [value for value in values if hasattr(value, "eqns")]


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | float | str | Enum | None) or (
        isinstance(value, tuple) and all(map(_is_plain, value))
    )


class _Survey(NamedTuple):
    digest: bytes  # of a program's operations and constants
    width: int  # the size of its largest array
    marks: frozenset[str]


_MARKS = {scores.MARK, scores.ROUGH, shards.MARK}
_surveys: WeakKeyDictionary[Any, _Survey] = WeakKeyDictionary()  # a jitted kernel is walked once


def _survey(jaxpr: Any) -> _Survey:
    if jaxpr not in _surveys:
        digest, marks = hashlib.blake2b(digest_size=16), set[str]()
        for constant in getattr(jaxpr, "consts", ()):
            digest.update(as_bytes(constant))
        body = getattr(jaxpr, "jaxpr", jaxpr)
        position = {variable: i for i, variable in enumerate([*body.constvars, *body.invars])}

        def sources(variables: Any) -> list[Any]:
            return [as_bytes(v.val) if hasattr(v, "val") else position.get(v) for v in variables]

        for equation in jaxpr.eqns:
            types = [(getattr(v.aval, "shape", ()), type(getattr(v.aval, "dtype", None))) for v in equation.outvars]
            options = list(filter(_is_plain, equation.params.values()))
            surveys = list(map(_survey, _nested(equation)))
            inner = [survey.digest for survey in surveys]
            marks.update(_MARKS.intersection(options), *(survey.marks for survey in surveys))
            digest.update(repr((equation.primitive.name, sources(equation.invars), types, options, inner)).encode())
            position.update({variable: len(position) + i for i, variable in enumerate(equation.outvars)})
        digest.update(repr(sources(body.outvars)).encode())
        _surveys[jaxpr] = _Survey(digest.digest(), max(map(_width, jaxpr.eqns), default=1), frozenset(marks))
    return _surveys[jaxpr]


def _width(equation: Any) -> int:
    own = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
    return max([1, *own, *(_survey(nested).width for nested in _nested(equation))])


@lru_cache(maxsize=128)
def compiled(program: Program, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function`, jitted with its first arguments bound. Each program has its own, so that old ones can be freed."""
    is_open = jax.__version_info__ < (0, 11) and "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", "")
    options = _QUICK_COMPILING if program.is_small and is_cpu() and is_open else None
    return jax.jit(partial(function, *static), compiler_options=options)


def _output(call: Call, x: Array) -> Array:
    return call(x)[0]


def output_at(call: Call, x: np.ndarray) -> Array:
    return compiled(call.program, _output)(call, x)
