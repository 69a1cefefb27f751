"""A model's parameters by their labels: checks on those that users pass, and starting values with their changes."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.alignment import by_label
from jaxmatch.inference.estimates import Estimates
from jaxmatch.inference.layout import take_apart
from jaxmatch.inference.parameters import Fixed

Labelled = dict[str, Any]  # a Series, a DataFrame or a NumPy number for each parameter


def check_params(params: Any, like: Mapping[str, Any], option: str = "params", partial: bool = False) -> None:
    """Refuse parameters that are not shaped like the model's."""
    if not isinstance(params, Mapping):
        raise InputError(f"{option} must be a dict of parameters, such as fit.params.")
    for name in params if partial else {**like, **params}:
        if name not in like:
            raise InputError(f"{option} has {name!r}, but the model has {listing(like, 9)}.{suggestion(name, like)}")
        if name not in params or np.shape(params[name]) != like[name].shape:
            raise InputError(f"{option} must hold {name!r} with shape {like[name].shape}.")


def aligned_params(params: Any, like: Labelled, option: str = "params") -> dict[str, Any]:
    """Return a fit's parameters, or a dict of them, checked against the model's and in the model's order."""
    if isinstance(params, Estimates):
        check_labels(params, like)
        return params.params
    check_params(params, like, option)
    return {
        name: _aligned(x, like[name], f"{option}[{name!r}]") if isinstance(x, pd.Series | pd.DataFrame | list) else x
        for name, x in params.items()
    }


def check_labels(fit: Any, like: Labelled) -> None:
    """Refuse a fit of another model with the same shapes, as when a category's levels are in another order."""
    if not isinstance(fit, Estimates):
        raise InputError("Pass the fit itself, not fit.params, since the intervals need its covariance.")
    check_params(fit.params, like)
    own, bare = (take_apart({name: form(like[name]) for name in fit._layout.keys})[2] for form in (copy, np.asarray))
    for found, *allowed in zip(fit._labels, own, bare, strict=True):
        if found not in allowed:
            raise InputError(f"The fit has {found} where this model has {allowed[0]}. Use the model that made it.")


def starting_values(
    default: Labelled, held: Mapping[str, Any], start: Any, fixed: Any, free: Any = ()
) -> dict[str, Fixed]:
    """The defaults with the user's changes. `held` masks what the model normalises, and roots are lower triangular.

    `fixed` and `free` name whole parameters, or single entries by their labels in a fit.
    """
    check_params({} if start is None else start, default, "start", partial=True)
    if not isinstance(fixed or {}, Mapping):
        raise InputError('fixed must be a dict of values by name, such as {"gamma": 0}.')
    values, masks = {}, {}
    places: dict[str, tuple[str, Any]] = {}
    for name, table in default.items():
        above = ~np.tri(len(table), dtype=bool) if name.endswith("_root") else False
        masks[name] = np.broadcast_to(held.get(name, False) | above, table.shape).copy()
        values[name] = np.array(table, dtype=float)
        if start is not None and name in start:
            values[name] = _aligned(start[name], table, f"start[{name!r}]")
            if np.any(values[name][masks[name]] != np.asarray(table)[masks[name]]):
                raise InputError(f"start changes an entry of {name} that the model holds. To move it, use fixed=.")
        labels = take_apart({name: table})[2]
        places |= {name: (name, ...)} | {
            label: (name, at) for label, at in zip(labels, np.ndindex(table.shape), strict=True)
        }
    for label, value in [*((x, None) for x in ([free] if isinstance(free, str) else free)), *(fixed or {}).items()]:
        if label not in places:
            raise InputError(f"There is no parameter {label!r}.{suggestion(label, places)}")
        name, at = places[label]
        masks[name][at] = value is not None
        if value is not None:
            values[name][at] = _aligned(value, default[name], f"fixed[{label!r}]") if np.ndim(value) else value
    return {name: Fixed(relabelled(table, values[name]), masks[name]) for name, table in default.items()}


def relabelled(like: Any, values: Any) -> Any:
    """The values, with any labels that `like` has."""
    is_labelled = isinstance(like, pd.Series | pd.DataFrame)
    return type(like)(np.asarray(values), *like.axes) if is_labelled else np.asarray(values)


def _aligned(given: Any, like: Any, option: str) -> np.ndarray:
    if isinstance(like, pd.Series | pd.DataFrame):
        given = by_label(option, given, *like.axes, of="model's parameters")
    if np.shape(given) != like.shape or not np.isfinite(np.asarray(given, dtype=float)).all():
        raise InputError(f"{option} must be finite, with shape {like.shape} and any labels as in a fit.")
    return np.array(given, dtype=float)
