"""Branches and loops that run in Python on known numbers, and on the device under `jit`.

An algorithm that is written with these, and with `array_module` in place of `numpy`, serves both drivers of the
optimisers. In Python it compiles nothing, which saves about a second in a first fit.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")


@cache
def _is_tracer(kind: Any) -> bool:
    """Return whether a type is one of JAX's tracers.

    This is asked hundreds of times in a step, and `isinstance` is slow for JAX's classes.
    """
    return issubclass(kind, jax.core.Tracer)


def is_traced(*arrays: Any) -> bool:
    """Return whether any of the arrays is a placeholder of `jit`, `vmap` or `grad`, with no value for Python to see."""
    return any(map(_is_tracer, map(type, arrays)))


def computing_now() -> AbstractContextManager[Any]:
    """Return a context in which JAX computes values even inside a `jit`, for arrays that are kept for later calls.

    Outside a `jit` it does nothing, since JAX would otherwise compile each constant of a kernel on its own.
    """
    return jax.ensure_compile_time_eval() if is_traced(jax.device_put(0.0)) else nullcontext()


def array_module(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of the arrays is traced, and otherwise `numpy`. By convention it is named `xp`."""
    return jnp if any(map(_is_tracer, map(type, arrays))) else np


def cond(condition: Any, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """Call one of two functions, which must return the same structure, shapes and types."""
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def select(condition: Any, if_true: State, if_false: State) -> State:
    """Choose between two pytrees that are both computed already."""
    if is_traced(condition):
        return jax.tree.map(partial(jnp.where, condition), if_true, if_false)
    return if_true if condition else if_false


def while_loop(keep_going: Callable[[State], Any], body: Callable[[State], State], state: State) -> State:
    """Apply `body` to the state for as long as `keep_going(state)` is true."""
    while not is_traced(going := keep_going(state)):
        if not going:
            return state
        state = body(state)
    return lax.while_loop(keep_going, body, state)


def scan(body: Callable[[State, Any], tuple[State, Any]], state: State, items: Any) -> tuple[State, list[Any]]:
    """Call `state, output = body(state, item)` for each row of `items`. Return the last state and every output."""
    if is_traced(items) and len(items) > 1:
        state, stacked = lax.scan(body, state, items)
        return state, [jax.tree.map(itemgetter(i), stacked) for i in range(len(items))]
    outputs = []
    for item in items:
        state, output = body(state, item)
        outputs.append(output)
    return state, outputs
