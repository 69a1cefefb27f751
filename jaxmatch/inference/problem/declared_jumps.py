"""Whether a user has declared a function's jumps harmless, by `jax.lax.stop_gradient` or by a derivative rule.

Numbers find the jumps (`jumps.py`), but only the trace shows a declaration. It is read cautiously: inside a loop or any
operation that is not known here, everything is taken to move. A misreading therefore leaves a jump reported.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jaxmatch.numerics.programs import nested

_CONSTANT, _SMOOTH, _JUMPY = range(3)
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_GUARDS = {"eq", "ne", "is_finite"}  # these change only at isolated points


def are_jumps_declared(jaxpr: Any, outputs: int) -> bool:
    """Return whether the first outputs compare or round the first input, but only behind a declaration."""
    inputs = [_SMOOTH] + [_CONSTANT] * (len(jaxpr.invars) - 1)
    with_declarations, without = (_JUMPY in _follow(jaxpr, inputs, obey)[:outputs] for obey in (True, False))
    return without and not with_declarations


def _follow(jaxpr: Any, inputs: Sequence[int], obey: bool) -> list[int]:
    level = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Any) -> list[int]:
        return [_CONSTANT if hasattr(v, "val") else level.get(v, _CONSTANT) for v in variables]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        if any(given) and not (obey and equation.primitive.name == "stop_gradient"):
            level.update(zip(equation.outvars, _through(equation, given, obey), strict=True))
    return read(jaxpr.outvars)


def _through(equation: Any, given: list[int], obey: bool) -> list[int]:
    name, inner, count, worst = equation.primitive.name, nested(equation), len(equation.outvars), max(given)
    if name in ("jit", "pjit"):
        return _follow(inner[0], given, obey)
    if obey and name.startswith("custom_"):
        return [worst] * count
    if inner:
        is_jumpy = any(_JUMPY in _follow(own, [worst] * len(own.invars), obey) for own in inner)
        return [_JUMPY if is_jumpy else worst] * count
    if name in _GUARDS:
        return [_JUMPY if worst == _JUMPY else _CONSTANT]
    is_real = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in equation.outvars]
    return [worst if real and name not in _STEPS else _JUMPY for real in is_real]
