"""How hard `jumps.py` should look for jumps in a function. Only its test by numbers ever reports one.

Two kinds of function need no test: a plain formula of continuous operations, and one whose jumps the user has declared
harmless, by `jax.lax.stop_gradient` or by a derivative rule. Loops and unknown operations are never taken to be
continuous, so a change in JAX's traces can only cause a needless test.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp

from jaxmatch.numerics.implicit import equations_of_root
from jaxmatch.numerics.programs import nested

_CONSTANT, _SMOOTH, _UNKNOWN, _SUSPECT, _JUMPY = range(5)  # a suspect is a loop that may compare or round
_CONTINUOUS = frozenset(
    """abs add add_any atan broadcast_in_dim concatenate convert_element_type copy cos cumsum digamma div dot_general
    dynamic_slice erf erfc exp expm1 gather integer_pow lgamma log log1p logistic max min mul neg pad pow reduce_max
    reduce_min reduce_prod reduce_sum reshape rev rsqrt scatter scatter-add select_n sin slice split sqrt square squeeze
    stack sub tanh transpose""".split()  # noqa: SIM905
)
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_GUARDS = {"eq", "ne", "is_finite"}  # these usually change only at isolated points
_JAX = os.path.dirname(jax.__file__) + os.sep  # whose own functions, such as log_ndtr, compare but do not jump


def lines_to_screen(jaxpr: Any, outputs: int) -> int | None:
    """Return along how many lines to screen the first outputs for jumps in the first input.

    Zero means that they have none. None means that they plainly compare or round, and go straight to the fine test.
    """
    inputs = [_SMOOTH] + [_CONSTANT] * (len(jaxpr.invars) - 1)
    level = max(_follow(jaxpr, inputs, True)[:outputs])
    if level <= _SMOOTH or (level == _UNKNOWN and max(_follow(jaxpr, inputs, False)[:outputs]) >= _SUSPECT):
        return 0
    return {_UNKNOWN: 1, _SUSPECT: 3, _JUMPY: None}[level]


_followed: WeakKeyDictionary[Any, dict[Any, list[int]]] = WeakKeyDictionary()  # so that a jitted kernel is read once


def _follow(jaxpr: Any, inputs: Sequence[int], obey: bool, constants: int = _CONSTANT) -> list[int]:
    """Return how each output moves, given how the inputs and constants do. With `obey`, declarations count."""
    known, key = _followed.setdefault(jaxpr, {}), (*inputs, obey, constants)
    if key in known:
        return known[key]
    level = dict(zip(jaxpr.invars, inputs, strict=True)) | dict.fromkeys(jaxpr.constvars, constants)

    def read(variables: Any) -> list[int]:
        return [_CONSTANT if hasattr(v, "val") else level.get(v, _CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        if any(given) and not (obey and equation.primitive.name == "stop_gradient"):
            level.update(zip(equation.outvars, _through(equation, given, obey), strict=True))
    return known.setdefault(key, read(jaxpr.outvars))


def _through(equation: Any, given: list[int], obey: bool) -> list[int]:
    name, inner, count, worst = equation.primitive.name, nested(equation), len(equation.outvars), max(given)
    if name in ("jit", "pjit"):
        return _follow(inner[0], given, obey)
    if name.startswith("custom_") and (obey or (inner and _JAX in str(inner[0].debug_info.func_src_info))):
        return [worst] * count
    if inner := inner or equations_of_root(equation):
        is_jumpy = any(x >= _SUSPECT for own in inner for x in _follow(own, [worst] * len(own.invars), obey, worst))
        return [max(worst, _SUSPECT if is_jumpy else _UNKNOWN)] * count
    if name in _GUARDS:
        return [max(worst, _UNKNOWN)]
    is_real = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in equation.outvars]
    if worst == _UNKNOWN and not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.invars):
        return [worst] * count  # logic on the result of a guard
    worst = worst if name in _CONTINUOUS else max(worst, _UNKNOWN)
    return [worst if real and name not in _STEPS else _JUMPY for real in is_real]
