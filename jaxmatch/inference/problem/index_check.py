"""The warning that a user's function takes an index past the end of an array, as with categories coded from 1."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.errors import warn
from jaxmatch.inference.problem.calls import Call, run_compiled
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.numerics.indices import has_indices, worst_index


def _worst_index(call: Call, x: Array) -> Array:
    return worst_index(jax.make_jaxpr(call)(x), x)


def warn_of_bad_index(trace: Trace, x: np.ndarray) -> None:
    """Warn of an index that is out of range at a point. It is no error, since the function may mask such rows."""
    if not has_indices(trace.jaxpr):
        return
    call = replace(trace.call, signature=replace(trace.call.signature, is_small=True))
    _warn_if_out_of_range(*np.asarray(run_compiled(call, _worst_index, (), x)))


def warn_of_bad_constant_index(closed: Any, x: np.ndarray) -> None:
    """Check a traced function of the parameters alone, unless finding its indices would mean evaluating it."""
    from jax.interpreters.partial_eval import dce_jaxpr

    if not has_indices(closed.jaxpr):
        return
    search = jax.make_jaxpr(partial(worst_index, closed))(x)
    needed, (reads_parameters,) = dce_jaxpr(search.jaxpr, [True])
    if not reads_parameters:
        _warn_if_out_of_range(*np.asarray(jax.core.eval_jaxpr(needed, search.consts)[0]))


def _warn_if_out_of_range(index: int, length: int) -> None:
    if not -length <= index < length:
        warn(
            f"The function uses the index {index} on an axis of length {length}, whose last index is {length - 1}. JAX "
            "raises no error for that, so the results are probably wrong. Python counts from 0: subtract 1 from codes "
            "that start at 1, and drop rows whose code means a missing value. If those rows are masked on purpose, "
            "keep the index in range with jnp.clip."
        )
