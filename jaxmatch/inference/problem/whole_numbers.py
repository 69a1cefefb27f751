"""Whole numbers and Booleans in a user's data, given to their function as floats wherever it accepts floats.

In JAX a whole number wraps around beyond 9e18, so that `data["gdp"] ** 2` may be negative, and Booleans add as "or".
Floats do neither. An array that serves as an index or a mask cannot be a float, and JAX then raises an error.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import as_errors, listing, warn
from jaxmatch.inference.problem.data import as_arrays, naming_columns
from jaxmatch.inference.problem.trace import Trace
from jaxmatch.numerics.control_flow import is_traced
from jaxmatch.numerics.outputs import is_array, is_warm_start
from jaxmatch.numerics.programs import nested

Result = TypeVar("Result")

_EXACT = 2**53  # a float holds every whole number up to this one
_GROWING = ("mul", "integer_pow", "square")
_kept_whole: WeakKeyDictionary[Any, set[Any]] = WeakKeyDictionary()  # by function, so that a refit traces only once


def is_built_in(item: Any) -> bool:
    """Whether a function or a container of data belongs to one of jaxmatch's models, which choose their own types."""
    module = str(getattr(item.func if isinstance(item, partial) else item, "__module__", ""))
    return module.startswith("jaxmatch.") and module != "jaxmatch.inference.problem.composition"


def _is_whole(leaf: Any) -> bool:
    if isinstance(leaf, np.signedinteger):  # such as a column's max(), which wraps around as the column does
        return True
    if not isinstance(leaf, np.ndarray | jax.Array):
        return False
    kind, is_here = getattr(leaf.dtype, "kind", ""), is_traced(leaf) or getattr(leaf, "is_fully_addressable", True)
    return is_here and leaf.size > 0 and ((kind == "i" and leaf.ndim > 0) or (kind == "b" and leaf.ndim in (1, 2)))


def _largest(leaf: Any) -> float:
    values = np.zeros(1) if is_traced(leaf) else np.asarray(leaf)
    return float(max(-int(values.min()), int(values.max())))


def _named_leaves(data: Any) -> tuple[dict[tuple[int, str], Any], Any]:
    pairs, structure = jax.tree.flatten_with_path(data, is_built_in)
    return {(i, f"data{jax.tree_util.keystr(path)}"): leaf for i, (path, leaf) in enumerate(pairs)}, structure


def with_floats(function: Any, data: Any, run: Callable[[Any], Result]) -> tuple[Any, Result]:
    """Return the data with floats in place of as many whole numbers as the function allows, and `run` of that data.

    `run` traces or calls the function. Most functions take floats throughout, and it is then called once.
    """
    leaves, structure = _named_leaves(None if is_built_in(function) else data)
    possible = [name for name, x in leaves.items() if _is_whole(x) and _largest(x) <= _EXACT]  # or ids would merge

    def attempt(floats: set[Any]) -> tuple[Any, Result] | None:
        changed = structure.unflatten([x.astype(float) if name in floats else x for name, x in leaves.items()])
        with suppress(Exception), as_errors(DeprecationWarning, ".*(integer|bool)"):  # JAX refuses in many ways
            return changed, run(changed)
        return None

    chosen = set(possible)
    with suppress(TypeError):  # not every function can be a key
        chosen -= _kept_whole.get(function, set())
    if not chosen:
        return data, run(data)
    if found := attempt(chosen):
        return found
    found, chosen, arrays = (data, run(data)), set(), _arrays(function, data)
    is_read = found[1].arrays_used() if isinstance(found[1], Trace) else [True] * len(arrays)
    read = set(map(id, compress(arrays, is_read)))
    for name in possible:
        may_be_read = id(leaves[name]) in read or not is_array(leaves[name])
        if may_be_read and (better := attempt(chosen | {name})):
            found, chosen = better, chosen | {name}
    with suppress(TypeError):
        _kept_whole[function] = set(possible) - chosen
    return found


def call_on_columns(function: Any, table: pd.DataFrame, call: Callable[[Any], Result]) -> tuple[Any, Result]:
    """Call a user's function on a table's columns, converted to arrays as `jm.mle` converts its data.

    Whole numbers and Booleans become floats, except in columns that the function uses as indices or masks. To find out
    which those are, the function may be called several times.

    Args:
        function: The user's function. It is only a key, under which the columns that must stay whole are remembered.
        table: The table, whose numeric columns become a dict of arrays.
        call: A function of that dict, which calls the user's function. Asking the dict for a column that it lacks is
            an error that names the column.

    Returns:
        The dict of columns, and what `call` returned.

    Examples:
        As a whole number, this square would overflow.

        >>> def square(columns):
        ...     return columns["gdp"] ** 2
        >>> columns, result = jm.inference.call_on_columns(square, pd.DataFrame({"gdp": [4 * 10**9]}), square)
        >>> result.tolist()
        [1.6e+19]
    """
    with naming_columns(table):
        return with_floats(function, jax.device_put(as_arrays(table.rename(columns=str))), call)


def warn_of_wrapping(function: Any, data: Any, trace: Trace) -> None:
    """Warn if an array that had to stay whole enters a product or a power that could be too large for its type."""
    leaves = _named_leaves(None if is_built_in(function) else data)[0]
    whole = {id(x): name for (_, name), x in leaves.items() if _is_whole(x) and x.dtype != bool}
    inputs = zip(trace.jaxpr.invars[1:], _arrays(function, data), strict=False) if whole else ()
    largest = {variable: _largest(array) for variable, array in inputs if id(array) in whole}
    if largest and math.inf in _sizes(trace.jaxpr, largest).values():
        warn(
            "The function multiplies whole numbers so large that the result may wrap around and be wrong. Of "
            f"{listing(whole.values())}, convert the quantities before any arithmetic, as in x.astype(float) ** 2."
        )


def _arrays(function: Any, data: Any) -> list[Any]:
    """Return the arrays of a call, in the order in which its trace takes them."""
    return list(filter(is_array, jax.tree.leaves((function, data), is_warm_start)))


def _sizes(jaxpr: Any, sizes: dict[Any, float]) -> dict[Any, float]:
    """Add the size of each whole number that is computed from the given ones. It is infinite if the number may wrap."""
    for equation in jaxpr.eqns:
        given = [sizes.get(v, 0) if not hasattr(v, "val") else 0 for v in equation.invars]
        if not any(given):
            continue
        name, size = equation.primitive.name, max(given)
        if name == "mul":
            size = math.prod(
                float(np.abs(v.val).max()) if hasattr(v, "val") else sizes.get(v, 1) for v in equation.invars
            )
        elif name in _GROWING:
            size = math.exp(min(equation.params.get("y", 2) * math.log(size), 100))
        elif name == "gather":
            size = given[0]
        for inner in nested(equation):
            found = _sizes(inner, dict(zip(inner.invars[::-1], given[::-1], strict=False)))
            size = max(found.get(v, 0) for v in [*inner.outvars, None] if not hasattr(v, "val"))
            sizes[inner] = math.inf if math.inf in found.values() else 0
        for variable in equation.outvars:
            dtype = getattr(variable.aval, "dtype", None)
            if size and getattr(dtype, "kind", "") == "i":
                most = np.iinfo(dtype).max
                sizes[variable] = math.inf if size > most and name in _GROWING else min(size, most)
    return sizes
