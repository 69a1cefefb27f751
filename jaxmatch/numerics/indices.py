"""Finding indices that are out of range. JAX raises no error for one: it reads the last entry, or drops the update.

JAX's `checkify` does this too, but it refuses batched loops, misses `one_hot`, and objects to the padding that
jaxmatch's own kernels use on purpose.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.numerics.programs import nested

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
_indexing: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()  # so that a jitted function is read once


def has_indices(jaxpr: Any) -> bool:
    """Return whether a trace looks anything up by an index, outside jaxmatch's own jitted kernels."""
    if jaxpr not in _indexing:
        _indexing[jaxpr] = any(_lookups(x) or _calls_lookups(x) for x in jaxpr.eqns)
    return _indexing[jaxpr]


def _calls_lookups(equation: Any) -> bool:
    if equation.primitive.name not in (*_CALLS, "scan"):
        return False
    inner = nested(equation)[0]
    return not ("name" in equation.params and _PACKAGE in str(inner.debug_info.func_src_info)) and has_indices(inner)


def _lookups(equation: Any) -> list[tuple[int, int | None, int]]:
    """Return for each axis that an operation indexes: which operand holds the index, in which column, and its limit."""
    name, options, shape = equation.primitive.name, equation.params, equation.invars and equation.invars[0].aval.shape
    if name == "gather" and (options["fill_value"] is None or np.isnan(options["fill_value"])):
        axes, sizes = options["dimension_numbers"].start_index_map, options["slice_sizes"]
        return [(1, column, shape[axis]) for column, axis in enumerate(axes) if sizes[axis] == 1]
    if name.startswith("scatter"):
        axes = options["dimension_numbers"].scatter_dims_to_operand_dims
        return [(1, column, shape[axis]) for column, axis in enumerate(axes)]
    if name == "dynamic_slice":
        return [(1 + axis, None, shape[axis]) for axis, size in enumerate(options["slice_sizes"]) if size == 1]
    if options.get("name") == "_one_hot":
        return [(0, None, equation.outvars[0].aval.size // max(equation.invars[0].aval.size, 1))]
    return []


def worst_index(closed: Any, *arguments: Any) -> Array:
    """Return the index that a trace takes furthest past the end of an axis, and that axis's length.

    The index is below the length if all are in range. Those inside a `while_loop` or a `cond` are not examined.
    """
    return _run(closed.jaxpr, closed.consts, arguments)[1]


def _worst(pairs: Array) -> Array:
    return pairs[jnp.argmax(pairs[:, 0] - pairs[:, 1])]


def _run(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> tuple[list[Any], Array]:
    """Evaluate a trace one operation at a time. Return its outputs, and its worst index with that axis's length."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    found = [jnp.array([-1, 0])]

    def read(variables: Any) -> list[Any]:
        return [v.val if hasattr(v, "val") else values[v] for v in variables]

    for equation in jaxpr.eqns:
        given, primitive = read(equation.invars), equation.primitive
        for operand, column, length in _lookups(equation):
            indices = jnp.asarray(given[operand] if column is None else given[operand][..., column], dtype=int)
            found.append(jnp.array([indices.max(initial=-1), length]))
        if _calls_lookups(equation):
            inner = nested(equation)[0]
            held = next((x.consts for x in equation.params.values() if hasattr(x, "consts")), ())
            outputs, worst = (
                _scan(equation, inner, held, given) if primitive.name == "scan" else _run(inner, held, given)
            )
            found.append(worst)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*given, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), _worst(jnp.stack(found))


def _scan(equation: Any, body: Any, constants: Sequence[Any], given: list[Any]) -> tuple[list[Any], Array]:
    """Run a scan by `_run`. What it loops over, unlike what it holds or carries, has one axis fewer in its body."""
    whole, carried = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True))
        for pair in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )

    def step(carry: list[Any], items: list[Any]) -> tuple[list[Any], Any]:
        outputs, worst = _run(body, constants, [*given[: whole - carried], *carry, *items])
        return outputs[:carried], (outputs[carried:], worst)

    options = {name: equation.params[name] for name in ("length", "reverse")}
    carry, (stacked, worst) = lax.scan(step, given[whole - carried : whole], given[whole:], **options)
    return [*carry, *stacked], _worst(jnp.vstack([jnp.array([-1, 0]), worst]))
