"""Telling whether a function, traced again, is a program that has been compiled already.

`jax.jit` recognises a function by its identity. It therefore runs stale code after a global that the function reads has
changed, and compiles again for every new closure. Here a function is traced at each use, and the traces are compared.
Two are the same program if all their operations, options and constants are equal. If they differ only in Python objects
such as derivative rules, which each trace makes anew, they are the same if JAX lowers them to the same module.
"""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.numerics.draws import on_host

_MOST_KEPT, _MOST_ALIKE = 128, 4


class ByIdentity:
    """Wraps an object that has no hash, so that it can be part of a cache's key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value


class _Operations:
    """Every operation, option and constant of a trace, but for Python objects. The hash is computed once."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self._hash == other._hash and self._parts == other._parts


_described: WeakKeyDictionary[Any, tuple[_Operations, tuple[Any, ...]]] = WeakKeyDictionary()


def _constant(value: Any) -> Any:
    """An array stands as a checksum, since it may be large, or be changed in place later."""
    if is_traced(value):
        return ByIdentity(value)
    values = on_host(value)
    return values.dtype, values.shape, hashlib.blake2b(values.tobytes(), digest_size=16).digest()


def _describe(jaxpr: Any) -> tuple[_Operations, tuple[Any, ...]]:
    """Return a trace's operations, and the Python objects among their options. A jitted kernel is read only once."""
    if jaxpr in _described:
        return _described[jaxpr]
    objects: list[Any] = []

    def option(value: Any) -> Any:
        if hasattr(value, "eqns"):
            operations, inner = _describe(getattr(value, "jaxpr", value))
            objects.append(inner)
            return operations, tuple(map(_constant, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(map(option, value))
        if isinstance(value, partial):
            return option((value.func, value.args, list(value.keywords.items())))
        if isinstance(value, int | float | str | None):
            return repr(value)
        objects.append(hashable(value))
        return type(value)

    position = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def sources(variables: Any) -> tuple[Any, ...]:
        return tuple(_constant(v.val) if hasattr(v, "val") else position[v] for v in variables)

    parts: list[Any] = [len(jaxpr.constvars), *(variable.aval for variable in position)]
    for equation in jaxpr.eqns:
        outputs = tuple(variable.aval for variable in equation.outvars)
        parts.append((equation.primitive, sources(equation.invars), option(list(equation.params.items())), outputs))
        position.update({variable: len(position) + i for i, variable in enumerate(equation.outvars)})
    _described[jaxpr] = _Operations((*parts, sources(jaxpr.outvars))), tuple(objects)
    return _described[jaxpr]


class Program:
    """A traced function that takes its constants as arguments. `Program.of` gives equal traces the same object.

    It can therefore be a static argument of `jax.jit`.
    """

    _kept: ClassVar[OrderedDict[Any, list[Program]]] = OrderedDict()
    _lock: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr, self._objects = jaxpr, _describe(jaxpr)[1]

    @classmethod
    def of(cls, closed: Any, *, with_constants: bool = False) -> Program:
        """Return the program of a result of `jax.make_jaxpr`.

        With `with_constants`, traces that close over different arrays are different programs.
        """
        new = cls(closed.jaxpr)
        key = _describe(closed.jaxpr)[0], tuple(map(_constant, closed.consts)) if with_constants else None
        with cls._lock:
            alike = cls._kept[key] = cls._kept.pop(key, [])
            if len(cls._kept) > _MOST_KEPT:
                cls._kept.popitem(last=False)
        same = next((old for old in alike if old._objects == new._objects), None)
        same = same or next((old for old in alike if old._module is not None and old._module == new._module), None)
        if same is None:
            alike[:] = [new, *alike][:_MOST_ALIKE]
            if _has_fresh_rule(new.jaxpr):
                _ = new._module  # JAX traces a rule at its first use, by when a global that it reads may have changed
        return same or new

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)

    def lowered(self, in_reverse: bool) -> str:
        """Return JAX's module for the program with its derivative in the first argument, so that custom rules count."""
        constants, (first, *rest) = (
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in variables]
            for variables in (self.jaxpr.constvars, self.jaxpr.invars)
        )

        def derivative(constants: Any, first: Array, rest: Any) -> Any:
            if not jnp.issubdtype(first.dtype, jnp.floating):
                return self(constants, first, *rest)
            if not in_reverse:
                return jax.jvp(lambda x: self(constants, x, *rest), (first,), (first,))
            value, pull = jax.vjp(lambda x: self(constants, x, *rest)[0], first)
            return self(constants, first, *rest), pull(value)

        return jax.jit(derivative).lower(constants, first, rest).as_text()

    @cached_property
    def _module(self) -> str | None:
        """The lowered module, or None if that cannot tell programs apart, as when it calls back to Python."""
        for in_reverse in (False, True):
            with suppress(TypeError, ValueError, NotImplementedError):  # a function may lack either derivative
                text = self.lowered(in_reverse)
                return None if "callback" in text else text
        return None


def _has_fresh_rule(jaxpr: Any) -> bool:
    """Return whether a trace has a derivative rule outside any jitted function, which JAX would not trace anew."""
    fresh = [equation for equation in jaxpr.eqns if equation.primitive.name not in ("jit", "pjit")]
    return any(x.primitive.name.startswith("custom_") or any(map(_has_fresh_rule, nested(x))) for x in fresh)


def nested(equation: Any) -> list[Any]:
    """Return the traces inside one operation, such as the body of a loop or of a jitted function."""
    values = [v for value in equation.params.values() for v in (value if isinstance(value, tuple | list) else [value])]
    return [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]
