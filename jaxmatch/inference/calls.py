"""A user's function with its data, as an argument for compiled code.

Every array is an argument and never a constant, so a refit on the same shapes compiles nothing.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.errors import InputError
from jaxmatch.inference.layout import Layout
from jaxmatch.inference.roughness import Roughness
from jaxmatch.inference.space import Transform
from jaxmatch.numerics import scores

# JAX 0.10's older code generator compiles in two thirds of the time, but is slower on large arrays.
_QUICK_COMPILING = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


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


def _is_array(leaf: Any) -> bool:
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
        others = tuple(None if _is_array(leaf) else WarmStart if _is_warm(leaf) else _hashable(leaf) for leaf in leaves)
        arrays = tuple(jax.device_put([leaf for leaf in leaves if _is_array(leaf)]))
        return cls(arrays, transform, tuple(filter(_is_warm, leaves)), Program(structure, others, inputs))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return self.with_warm_starts(x)[:2]

    def with_warm_starts(self, x: Array) -> tuple[Array, Array, tuple[WarmStart, ...]]:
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

    def on_rows(self, count: int, first: Any, size: int) -> Call:
        """The call on a run of rows of every array whose first axis has `count` of them."""
        cut = [lax.dynamic_slice_in_dim(a, first, size) if a.shape[:1] == (count,) else a for a in self.arrays]
        return replace(self, arrays=tuple(cut))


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
    _latest: list[Any] = field(default_factory=list)

    def remember(self, x: np.ndarray, warm: Any, slopes: Any, tangents: np.ndarray) -> None:
        """Keep an evaluation's warm starts, with their derivatives along some tangents (or none)."""
        if warm and len(warm) == len(self.call.warm):
            self._latest[:] = x, warm, slopes, tangents

    def resumed(self, x: np.ndarray) -> Call:
        """The call with the last warm starts, moved to `x` along their derivatives."""
        if not self._latest:
            return self.call
        point, warm, slopes, tangents = self._latest
        if slopes is not None:
            step, pairs = tangents @ (x - point), zip(warm, slopes, strict=True)
            moves = [(np.asarray(start.value), np.asarray(slope.value) @ step) for start, slope in pairs]
            if all(np.isfinite(move).all() for _, move in moves):
                warm = tuple(WarmStart((value + move).astype(value.dtype)) for value, move in moves)
        return replace(self.call, warm=warm)

    def arrays_used(self) -> list[bool]:
        from jax.interpreters.partial_eval import dce_jaxpr

        return dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))[1][1 : 1 + len(self.call.arrays)]


def trace(call: Call, x: np.ndarray) -> Trace:
    """Trace afresh. The fingerprint changes if a global that the function reads has, so stale code is never reused."""
    closed = jax.make_jaxpr(lambda x, call: call(x))(x, call)
    live, width, first_width = {closed.jaxpr.invars[0]}, 1, 1
    for equation in closed.jaxpr.eqns:
        if any(not hasattr(variable, "val") and variable in live for variable in equation.invars):
            live.update(equation.outvars)
            if equation.params.get("name") == scores.MARK:  # its reverse pass keeps many arrays at once
                width = max(width, 16 * _width(equation))
            else:
                width, first_width = (max(old, _width(equation)) for old in (width, first_width))
    is_small = first_width == width <= 2**16
    program = replace(call.program, fingerprint=_survey(closed)[0], is_small=is_small)
    roughness = Roughness() if _survey(closed)[2] else None
    return Trace(replace(call, program=program), closed.out_avals[0].shape, width, first_width, closed.jaxpr, roughness)


def _nested(equation: Any) -> list[Any]:
    values = [v for value in equation.params.values() for v in (value if isinstance(value, tuple | list) else [value])]
    return [value for value in values if hasattr(value, "eqns")]


def _bytes(constant: Any) -> bytes:
    is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()


def _is_plain(value: Any) -> bool:
    return isinstance(value, int | float | str) or (isinstance(value, tuple) and all(map(_is_plain, value)))


_surveys: WeakKeyDictionary[Any, tuple[bytes, int, bool]] = WeakKeyDictionary()  # a jitted kernel is walked once


def _survey(jaxpr: Any) -> tuple[bytes, int, bool]:
    """A digest of a program's operations and constants, the size of its largest array, and whether it is rough."""
    if jaxpr not in _surveys:
        digest, is_rough = hashlib.blake2b(digest_size=16), False
        for constant in getattr(jaxpr, "consts", ()):
            digest.update(_bytes(constant))
        position = {variable: i for i, variable in enumerate(getattr(jaxpr, "jaxpr", jaxpr).invars)}
        for equation in jaxpr.eqns:
            sources = [_bytes(v.val) if hasattr(v, "val") else position.get(v) for v in equation.invars]
            options = list(filter(_is_plain, equation.params.values()))
            surveys = list(map(_survey, _nested(equation)))
            inner = [survey[0] for survey in surveys]
            is_rough |= equation.params.get("name") == scores.ROUGH or any(survey[2] for survey in surveys)
            digest.update(repr((equation.primitive.name, sources, options, inner)).encode())
            position.update({variable: len(position) + i for i, variable in enumerate(equation.outvars)})
        _surveys[jaxpr] = digest.digest(), max(map(_width, jaxpr.eqns), default=1), is_rough
    return _surveys[jaxpr]


def _width(equation: Any) -> int:
    own = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
    return max([1, *own, *(_survey(nested)[1] for nested in _nested(equation))])


@lru_cache(maxsize=128)
def compiled(program: Program, function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`function`, jitted with its first arguments bound. Each program has its own, so that old ones can be freed."""
    return jax.jit(partial(function, *static), compiler_options=_QUICK_COMPILING if program.is_small else None)
