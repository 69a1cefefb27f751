"""Finding functions that jump as parameters move. Their automatic derivatives miss the jumps, and so would the errors.

A trace shows at no cost whether a function could jump. Only then is it evaluated along lines to see whether it does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np

from jaxmatch.numerics.guarded import rounding
from jaxmatch.numerics.scores import SMOOTH

REMEDY = (
    "Automatic derivatives miss jumps. Smooth them, as with jax.nn.sigmoid(index / bandwidth) for index > 0, or "
    "integrate them out"
)
_CONSTANT, _SMOOTH, _JUMPY = range(3)
_STEPS = {"sign", "floor", "ceil", "round", "rem"}
_GUARDS = {"eq", "ne", "is_finite"}  # these change only at isolated points
_levels: WeakKeyDictionary[Any, dict[tuple[int, ...], list[int]]] = WeakKeyDictionary()


def may_jump(jaxpr: Any, moving: int, outputs: int) -> bool:
    """Whether any of a program's first outputs depends on a comparison or rounding of its first inputs."""
    inputs = [_SMOOTH] * moving + [_CONSTANT] * (len(jaxpr.invars) - moving)
    return _JUMPY in _follow(jaxpr, inputs)[:outputs]


def _follow(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = _levels.setdefault(jaxpr, {})
    if tuple(inputs) not in known:
        level = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(variables: Any) -> list[int]:
            return [_CONSTANT if hasattr(v, "val") else level.get(v, _CONSTANT) for v in variables]

        for equation in jaxpr.eqns:
            given = read(equation.invars)
            if any(given) and equation.primitive.name != "stop_gradient":
                level.update(zip(equation.outvars, _through(equation, given), strict=True))
        known[tuple(inputs)] = read(jaxpr.outvars)
    return known[tuple(inputs)]


def _through(equation: Any, given: list[int]) -> list[int]:
    name, params, count, worst = equation.primitive.name, equation.params, len(equation.outvars), max(given)
    if name.startswith("custom_"):  # a function with its own derivative rule answers for itself
        return [worst] * count
    if params.get("name") == SMOOTH:
        return [_SMOOTH]
    if name == "cond":
        return np.max([[given[0]] * count, *(_follow(branch, given[1:]) for branch in params["branches"])], 0).tolist()
    body = params.get("body_jaxpr", params.get("jaxpr", params.get("call_jaxpr")))
    body = getattr(body, "jaxpr", body)
    if name == "while":
        given = given[len(given) - len(body.invars) :]  # the rest decide only when the loop stops
        return _through_loop(body, given, slice(len(given) - count, len(given)))
    if body is not None and (len(body.invars), len(body.outvars)) == (len(given), count):
        return _through_loop(body, given, _carry_of(equation, body)) if name == "scan" else _follow(body, given)
    if any(_JUMPY in _follow(inner, [worst] * len(inner.invars)) for inner in _programs_in(params)):
        return [_JUMPY] * count  # an operation that is not known here is left for the numbers to judge
    if name in _GUARDS:
        return [_JUMPY if worst == _JUMPY else _CONSTANT]
    is_real = [jnp.issubdtype(variable.aval.dtype, jnp.inexact) for variable in equation.outvars]
    return [worst if real and name not in _STEPS else _JUMPY for real in is_real]


def _programs_in(params: dict[str, Any]) -> list[Any]:
    values = [item for value in params.values() for item in (value if isinstance(value, tuple | list) else [value])]
    return [getattr(value, "jaxpr", value) for value in values if hasattr(value, "eqns")]


def _carry_of(scan: Any, body: Any) -> slice:
    """Which inputs of a scan are its carry. Versions of JAX record this differently, so it is read from the shapes.

    The inputs are constants, the carry, and arrays to loop over. The outputs are the carry, and stacked arrays. What is
    looped over or stacked has one more axis outside the body than inside it.
    """

    def count_unstacked(outside: Any, inside: Any) -> int:
        return sum(
            getattr(a.aval, "ndim", 0) == getattr(b.aval, "ndim", 0) for a, b in zip(outside, inside, strict=True)
        )

    end = count_unstacked(scan.invars, body.invars)
    return slice(end - count_unstacked(scan.outvars, body.outvars), end)


def _through_loop(body: Any, given: list[int], carry: slice) -> list[int]:
    """Feed the body's first outputs back as its carry until nothing changes, since a jump may take turns to show."""
    given = list(given)
    while True:
        outputs = _follow(body, given)
        carried = list(map(max, given[carry], outputs))
        if carried == given[carry]:
            return carried + outputs[len(carried) :]
        given[carry] = carried


def mixtures(directions: np.ndarray) -> np.ndarray:
    """Up to three sums of the columns with varied signs, as rows."""
    count = directions.shape[1]
    signs = (-1.0) ** (np.arange(count) // np.array([[count + 1], [1], [2]]))[:count]
    return signs @ directions.T


@np.errstate(all="ignore")
def jumps(evaluate: Callable[[np.ndarray], np.ndarray], point: np.ndarray, moves: np.ndarray, unit: Any) -> np.ndarray:
    """Which outputs change, from `point - move` to `point + move`, by a fifth of `unit` more than their slopes allow.

    `evaluate` maps points (P, k) to outputs (P, m). Over a short step, a change must lie between those that the slopes
    at its two ends imply. Kinks and curvature pass that test. A sharp inflection fails it, but not on finer steps.
    """
    coarser: Any = np.inf
    for steps in (8, 64, 512):
        excess = _excess(evaluate, point, moves, steps)
        is_over = excess > 0.2 * unit
        if not np.any(is_over & (excess < coarser / 2)):
            break
        coarser = excess
    return is_over.any(axis=0)


def _excess(evaluate: Callable[[np.ndarray], np.ndarray], point: np.ndarray, moves: np.ndarray, steps: int) -> Any:
    """(moves, m): the change along each line that slopes and rounding do not explain."""
    grid, nudge = np.linspace(-1, 1, steps + 1) + 0.0137, max(1e-6, 5 * rounding() ** 0.5)
    points = point + np.stack([grid, grid + nudge])[:, :, None, None] * moves
    values, nudged = evaluate(points.reshape(-1, len(point))).reshape(*points.shape[:3], -1)
    implied, change = (nudged - values) / nudge * (grid[1] - grid[0]), np.diff(values, axis=0)
    allowed = np.clip(change, np.minimum(implied[1:], implied[:-1]), np.maximum(implied[1:], implied[:-1]))
    excess = np.abs(np.nansum(np.where(np.isinf(change), np.nan, change - allowed), axis=0))
    return excess - max(1e-8, 4 * rounding() / nudge) * np.abs(np.nan_to_num(values[steps // 2]))
