"""The mark on whatever is computed from a fit that did not converge.

`marks_unconverged` wraps a function. If one of its arguments is such a fit, or was computed from one, the call gives
one `ConvergenceWarning` and its result is marked. `jm.Model` wraps the public methods of every model in this way.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, warn

NOT_CONVERGED = "NOT CONVERGED"

_MARK = "_from_unconverged_fit"  # on results that are not tables
_STARTS = ("start", "starts")  # any fit will do as a starting value
_marking: ContextVar[bool] = ContextVar("marking", default=False)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _is_own_record(value: Any) -> bool:
    """Return whether a value is an instance of one of jaxmatch's own dataclasses."""
    return type(value).__module__.startswith("jaxmatch.") and is_dataclass(value) and hasattr(value, "__dict__")


def _is_estimates(value: Any) -> bool:
    """Return whether a value is a fit or other estimates, by its attributes, since `report` may not import them."""
    return hasattr(value, "tidy") and isinstance(getattr(value, "converged", None), bool | np.bool_)


def _is_new_fit(result: Any) -> bool:
    """Return whether a result is a fit or a dict of fits. A fit reports its own convergence, so it is not marked."""
    parts = list(result.values()) if isinstance(result, dict) else [result]
    return bool(parts) and all(_is_estimates(part) and hasattr(part, "diagnostics") for part in parts)


def is_unconverged(value: Any) -> bool:
    """Whether this is a fit that did not converge, a result that is marked, or a dict or list that holds either."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.attrs.get("converged") is False
    if isinstance(value, Mapping):
        return any(map(is_unconverged, value.values()))
    if isinstance(value, list | tuple):
        return any(is_unconverged(part) for part in value if not isinstance(part, float | int | str))
    return _is_own_record(value) and (not value.converged if _is_estimates(value) else _MARK in vars(value))


def marked(result: Any) -> Any:
    """Return a copy of a result that is marked as not converged. A plain array cannot be marked.

    The mark on a pandas table is `attrs["converged"] = False`.
    """
    if isinstance(result, pd.DataFrame | pd.Series):
        result = result.copy(deep=False)
        result.attrs = result.attrs | {"converged": False}
    elif type(result) is dict:
        result = {key: marked(part) for key, part in result.items()}
    elif type(result) in (list, tuple):
        result = type(result)(map(marked, result))
    elif _is_own_record(result) and not hasattr(result, "problem"):  # a model must hold nothing but its fields
        result = copy.copy(result)
        parts = {field.name: getattr(result, field.name) for field in fields(result)}
        tables = {name: marked(part) for name, part in parts.items() if isinstance(part, pd.DataFrame | pd.Series)}
        vars(result).update({"converged": False} if _is_estimates(result) else tables | {_MARK: True})
    return result


def heading(result: Any, end: str = "\n") -> str:
    """Return the line that goes above a marked result when it is printed, and nothing for any other."""
    return f"{NOT_CONVERGED}: these numbers rest on a fit that did not converge.{end}" if is_unconverged(result) else ""


def is_marking() -> bool:
    """Return whether the call in progress was given a fit that did not converge, so that a plot can say so."""
    return _marking.get()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if not (is_unconverged(arguments) or is_unconverged(options)):
        return function(*arguments, **options)
    given = dict(zip(inspect.signature(function).parameters, arguments, strict=False)) | options
    others = [value for name, value in given.items() if name not in _STARTS]
    if not is_unconverged([*others, *arguments[len(given) - len(options) :]]):
        return function(*arguments, **options)
    is_outermost, token = not _marking.get(), _marking.set(True)
    try:
        result = function(*arguments, **options)
    finally:
        _marking.reset(token)
    if _is_new_fit(result):
        return result
    if is_outermost:
        warn(
            f"The result of {function.__name__} rests on a fit that did not converge, so do not report it. "
            "fit.diagnostics gives the cause. Remove that cause and fit again.",
            ConvergenceWarning,
        )
    return marked(result)


def marks_unconverged(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function warn, and mark its result, when an argument rests on a fit that did not converge."""

    @wraps(function)
    def wrapper(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        # The work is in `_call`, so that pickling a class by value does not have to pickle the context variable.
        return _call(function, arguments, options)

    return wrapper


def mark_methods(cls: type, exempt: tuple[str, ...]) -> None:
    """Apply `marks_unconverged` to the public methods that a class itself defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") or name in exempt:
            continue
        if inspect.isfunction(member):
            setattr(cls, name, marks_unconverged(member))
        elif isinstance(member, staticmethod | classmethod) and inspect.isfunction(member.__func__):
            setattr(cls, name, type(member)(marks_unconverged(member.__func__)))
