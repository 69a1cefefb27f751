"""The two cases in which a function need not be tested for jumps by numbers, as `jumps.py` does.

One is a plain formula of continuous operations. The other is a function whose jumps the user has declared harmless, by
`jax.lax.stop_gradient` or by a derivative rule. Loops and unknown operations are never taken to be continuous, so a
change in JAX's traces can only cause a needless test.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp

from jaxmatch.numerics.implicit import equations_of_root
from jaxmatch.numerics.programs import nested

_CONSTANT, _SMOOTH, _UNKNOWN, _JUMPY = range(4)
_CONTINUOUS = frozenset(
    """abs add add_any atan broadcast_in_dim concatenate convert_element_type copy cos cumsum digamma div dot_general
    dynamic_slice erf erfc exp expm1 gather integer_pow lgamma log log1p logistic max min mul neg pad pow reduce_max
    reduce_min reduce_prod reduce_sum reshape rev rsqrt scatter scatter-add select_n sin slice split sqrt square squeeze
    stack sub tanh transpose""".split()  # noqa: SIM905
)
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_GUARDS = {"eq", "ne", "is_finite"}  # these usually change only at isolated points


def is_continuous_formula(jaxpr: Any, outputs: int) -> bool:
    """Return whether the first outputs follow from the first input by continuous operations alone."""
    return max(_follow(jaxpr, [_SMOOTH] + [_CONSTANT] * (len(jaxpr.invars) - 1), True)[:outputs]) <= _SMOOTH


def are_jumps_declared(jaxpr: Any, outputs: int) -> bool:
    """Return whether the first outputs compare or round the first input, but only behind a declaration."""
    inputs = [_SMOOTH] + [_CONSTANT] * (len(jaxpr.invars) - 1)
    with_declarations, without = (_JUMPY in _follow(jaxpr, inputs, obey)[:outputs] for obey in (True, False))
    return without and not with_declarations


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
    if obey and name.startswith("custom_"):
        return [worst] * count
    if inner := inner or equations_of_root(equation):
        is_jumpy = any(_JUMPY in _follow(own, [worst] * len(own.invars), obey, worst) for own in inner)
        return [_JUMPY if is_jumpy else max(worst, _UNKNOWN)] * count
    if name in _GUARDS:
        return [max(worst, _UNKNOWN)]
    is_real = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in equation.outvars]
    if worst == _UNKNOWN and not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.invars):
        return [worst] * count  # logic on the result of a guard
    worst = worst if name in _CONTINUOUS else max(worst, _UNKNOWN)
    return [worst if real and name not in _STEPS else _JUMPY for real in is_real]
