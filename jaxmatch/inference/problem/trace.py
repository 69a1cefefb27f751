"""One trace of a user's function: its output's shape, and the sizes from which memory is planned."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem.calls import Call, Signature
from jaxmatch.inference.problem.traits import Traits
from jaxmatch.numerics.programs import Program, nested
from jaxmatch.parallel.partition import is_divided


@dataclass(frozen=True)
class Trace:
    """What is known of a call before anything is compiled."""

    call: Call
    shape: tuple[int, ...]
    width: int  # entries in the largest intermediate array that depends on the parameters
    first_width: int  # the same among those that first derivatives copy for each parameter
    jaxpr: Any
    traits: Traits
    is_divided: bool  # whether the data are `Shards` already

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the jaxpr, which a search in another process does not need."""
        return vars(self) | {"jaxpr": None}

    def in_batches(self, size: int) -> Trace:
        """Return the same function, looping over its rows."""
        count, least = self.shape[0], math.prod(self.shape)
        call = replace(self.call, signature=replace(self.call.signature, batch=(count, size)))
        width, first_width = (max(least, entries * size // count) for entries in (self.width, self.first_width))
        return replace(self, call=call, width=width, first_width=first_width)

    def arrays_used(self) -> list[bool]:
        """Return whether the function reads each of the call's arrays."""
        from jax.interpreters.partial_eval import dce_jaxpr

        return dce_jaxpr(self.jaxpr, [i < 2 for i in range(len(self.jaxpr.outvars))])[1][1 : 1 + len(self.call.arrays)]

    def arrays_read(self) -> list[Any]:
        return [array for array, used in zip(self.call.arrays, self.arrays_used(), strict=True) if used]


def trace_function(
    function: Any, data: Any, space: Space, traits: Traits, inputs: ParameterValues | None = None, is_pure: bool = False
) -> Trace:
    """Trace a function of parameters and data at its starting values, with the estimates of any earlier fits."""
    call = Call.of(function, data, space.transform, None if inputs is None else inputs._layout)
    x = space.start if inputs is None else np.concatenate([space.start, inputs._values])
    return trace_call(call, x, traits.with_those_in((function, data)), is_divided(data), is_pure)


def trace_call(call: Call, x: Any, traits: Traits, is_divided: bool = False, is_pure: bool = False) -> Trace:
    """Trace a call afresh, so that a change in a global that it reads is seen.

    With `is_pure`, the result runs from this trace, and whatever the function closes over becomes an argument. It may
    then close over traced arrays, but cannot be run on a part of its rows.
    """
    closed = jax.make_jaxpr(lambda x, call: call.with_warm_starts(x))(x, call)
    program = Program.of(closed, with_constants=not is_pure)
    jaxpr = program.jaxpr  # on a refit it is the earlier, equal trace, of which every reading is remembered
    shape, width = closed.out_avals[0].shape, moving_width(jaxpr)
    first_width = width
    if traits.cheap_scores and len(shape) == 1:  # one reverse pass gives them all, and keeps many arrays at once
        first_width, width = shape[0], 16 * width
    is_reverse_only = lacks_forward_mode(program)
    if is_pure:
        signature = Signature(jax.tree.structure(None), (), None, program=program, runs_from_trace=True)
        call = replace(call, constants=tuple(closed.consts))
    else:
        is_small = first_width == width <= 2**16
        signature = replace(
            call.signature,
            program=program,
            is_small=is_small,
            small_operations=traits.small_operations,
            batches_itself=traits.batches_itself,
        )
    call = replace(call, signature=replace(signature, is_reverse_only=is_reverse_only))
    return Trace(call, shape, width, first_width, jaxpr, traits, is_divided)


_moving_widths: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def moving_width(jaxpr: Any) -> int:
    """Return the number of entries in the largest array that depends on a trace's first argument."""
    if jaxpr not in _moving_widths:
        moving, width = {jaxpr.invars[0]}, 1
        for equation in jaxpr.eqns:
            if equation.primitive.name == "stop_gradient":  # no derivative is carried through what follows from it
                continue
            if any(not hasattr(variable, "val") and variable in moving for variable in equation.invars):
                moving.update(equation.outvars)
                width = max(width, _width(equation))
        _moving_widths[jaxpr] = width
    return _moving_widths[jaxpr]


def lacks_forward_mode(closed: Any) -> bool:
    """Return whether a traced function differentiates through a `jax.custom_vjp`, which JAX can do only in reverse."""
    if not _survey(closed.jaxpr)[1]:
        return False
    try:
        Program(closed.jaxpr).lowered(in_reverse=False)
    except TypeError:
        return True
    return False


def largest_intermediate(jaxpr: Any) -> int:
    """Return the number of entries in the largest array that a trace makes."""
    return _survey(jaxpr)[0]


_surveys: WeakKeyDictionary[Any, tuple[int, bool]] = WeakKeyDictionary()  # so that a jitted kernel is read once


def _survey(jaxpr: Any) -> tuple[int, bool]:
    """Return the size of a trace's largest array, and whether it has a custom rule for reverse derivatives."""
    if jaxpr not in _surveys:
        inner = [_survey(own)[1] for equation in jaxpr.eqns for own in nested(equation)]
        has_rule = any(inner) or any("custom_vjp" in equation.primitive.name for equation in jaxpr.eqns)
        _surveys[jaxpr] = max(map(_width, jaxpr.eqns), default=1), has_rule
    return _surveys[jaxpr]


def _width(equation: Any) -> int:
    own = [getattr(variable.aval, "size", 1) for variable in equation.outvars]
    return max([1, *own, *(_survey(inner)[0] for inner in nested(equation))])
