"""Finding indices that are out of range. JAX raises no error for one: it reads the last entry, or drops the update.

JAX's `checkify` does this too, but it refuses batched loops, misses `one_hot`, and objects to the padding that
jaxmatch's own kernels use on purpose.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmatch.numerics.programs import nested

_JAXMATCH, _JAX = (os.path.dirname(x) + os.sep for x in (os.path.dirname(__file__), jax.__file__))
# JAX's own algorithms, such as `nonzero` and `histogram`, step out of range on purpose. These files hold them.
_ALGORITHMS = ("lax_numpy.py", "setops.py", f"{os.sep}scipy{os.sep}")
_WITH_MODES = ("get", "set", "add", "take", "_take", "take_along_axis")
_CALLS = ("jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
_indexing: WeakKeyDictionary[Any, bool] = WeakKeyDictionary()  # so that a jitted function is read once


def has_indices(jaxpr: Any) -> bool:
    """Return whether a trace looks anything up by an index, other than in jaxmatch's or JAX's own algorithms."""
    if jaxpr not in _indexing:
        _indexing[jaxpr] = any(_lookups(x) or _calls_lookups(x) for x in jaxpr.eqns)
    return _indexing[jaxpr]


def _calls_lookups(equation: Any) -> bool:
    return equation.primitive.name in (*_CALLS, "scan") and has_indices(nested(equation)[0])


def _lookups(equation: Any) -> list[tuple[int, int | None, int]]:
    """Return for each axis that an operation indexes: which operand holds the index, in which column, and its limit."""
    name, options, found = equation.primitive.name, equation.params, list[tuple[int, int | None, int]]()
    if name == "gather" and (options["fill_value"] is None or np.isnan(options["fill_value"])):
        axes, shape = options["dimension_numbers"].start_index_map, equation.invars[0].aval.shape
        found = [(1, column, shape[axis]) for column, axis in enumerate(axes) if options["slice_sizes"][axis] == 1]
    elif name.startswith("scatter"):
        axes, shape = options["dimension_numbers"].scatter_dims_to_operand_dims, equation.invars[0].aval.shape
        found = [(1, column, shape[axis]) for column, axis in enumerate(axes)]
    elif name == "dynamic_slice":
        sizes = zip(equation.invars[0].aval.shape, options["slice_sizes"], strict=True)
        found = [(1 + axis, None, length) for axis, (length, size) in enumerate(sizes) if size == 1]
    elif options.get("name") == "_one_hot":
        found = [(0, None, equation.outvars[0].aval.size // max(equation.invars[0].aval.size, 1))]
    return found if found and not _is_deliberate(equation) else []


def _is_deliberate(equation: Any) -> bool:
    """Return whether a lookup belongs to a library's algorithm, or is one for which the user asked for clipping."""
    is_clipped = equation.params.get("mode") == lax.GatherScatterMode.CLIP  # as `vmap` makes `x[i]` too
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_JAX):
            return frame.file_name.startswith(_JAXMATCH)
        if any(part in frame.file_name for part in _ALGORITHMS):
            return True
        if is_clipped and frame.function_name.rpartition(".")[2] in _WITH_MODES:
            return True
    return False


def worst_index(closed: Any, *arguments: Any) -> Array:
    """Return the index that a trace takes furthest out of range, and the length of its axis.

    If all are in range, so is that one. Those inside a `while_loop` or a `cond` are not examined.
    """
    return _run(closed.jaxpr, closed.consts, arguments)[1]


def _worst(pairs: Array) -> Array:
    return pairs[jnp.argmax(jnp.maximum(pairs[:, 0] - pairs[:, 1] + 1, -pairs[:, 0] - pairs[:, 1]))]


def _run(jaxpr: Any, constants: Sequence[Any], arguments: Sequence[Any]) -> tuple[list[Any], Array]:
    """Evaluate a trace one operation at a time. Return its outputs, and its worst index with that axis's length."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
    found = [jnp.array([0, 1])]

    def read(variables: Any) -> list[Any]:
        return [v.val if hasattr(v, "val") else values[v] for v in variables]

    for equation in jaxpr.eqns:
        given, primitive = read(equation.invars), equation.primitive
        for operand, column, length in _lookups(equation):
            indices = jnp.asarray(given[operand] if column is None else given[operand][..., column], dtype=int)
            found.append(jnp.array([indices.max(initial=0), max(length, 1)]))
            if primitive.name in ("gather", "dynamic_slice"):  # by now, JAX has added the length to a negative index
                found.append(jnp.array([indices.min(initial=0) - length, length]))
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
    return [*carry, *stacked], _worst(jnp.vstack([jnp.array([0, 1]), worst]))
