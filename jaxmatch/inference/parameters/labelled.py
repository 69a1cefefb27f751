"""A model's parameters by their labels: checks on those that users pass, and starting values with their changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.alignment import Labelled, by_label, relabelled
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.inference.parameters.constraints import Fixed
from jaxmatch.inference.parameters.layout import take_apart
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.numerics.axes import as_floats
from jaxmatch.numerics.guarded import is_known


def check_params(params: Any, like: Mapping[str, Any], option: str = "params", partial: bool = False) -> None:
    """Refuse parameters that are not shaped like the model's."""
    if not isinstance(params, Mapping):
        raise InputError(f"{option} must be a fit, or a dict of parameters such as fit.params.")
    for name in params if partial else {**like, **params}:
        if name not in like:
            raise InputError(f"{option} has {name!r}, but the model has {listing(like, 9)}.{suggestion(name, like)}")
        if name not in params or np.shape(params[name]) != like[name].shape:
            raise InputError(f"{option} must hold {name!r} with shape {like[name].shape}.")


def align_params(params: Any, like: Labelled, option: str = "params", partial: bool = False) -> dict[str, Any]:
    """Return a fit's parameters, or a dict of them, checked against the model's and in the model's order.

    Args:
        params: What the user gave. Series and DataFrames are ordered by label. Arrays, which may be traced, are not.
        like: The model's parameters: a Series, a DataFrame or a NumPy number for each name.
        option: The argument's name, for error messages.
        partial: Whether some of the parameters may be absent.
    """
    check_params(params_of(params), like, option, partial)
    return align_known_params(params, like, option)


def align_known_params(params: Any, like: Labelled, option: str = "params") -> Any:
    """Check a fit's labels, or order a dict's Series and DataFrames, for the parameters that are in `like`.

    Any others are returned unchecked, since a model that is joined with another gets the parameters of both.
    """
    if isinstance(params, ParameterValues):
        _check_own_labels(params, like)
        return params.params
    if not isinstance(params, Mapping):
        return params
    return {
        name: _aligned(x, like[name], f"{option}[{name!r}]") if name in like and _is_table_or_list(x) else x
        for name, x in params.items()
    }


def _is_table_or_list(value: Any) -> bool:
    return hasattr(value, "to_numpy") or (isinstance(value, list) and is_known(value))


def params_of(params: Any) -> Any:
    """Return a fit's parameters as NumPy arrays, without any check. Anything else is returned as it is."""
    return params._layout.unflatten(params._values.copy()) if isinstance(params, ParameterValues) else params


def labels_of(params: Any) -> list[str]:
    """Return the label that a fit would give each number in a pytree, such as `beta[educ]` or `costs.fixed`."""
    return take_apart(params)[2]


@dataclass(frozen=True)
class ParameterLabels:
    """A model's labelled parameters, in a form that its data can carry through `jit` for its `loglik` to check."""

    labels: tuple[str, ...]
    like: Labelled = field(compare=False, repr=False)

    @classmethod
    def of(cls, like: Labelled) -> ParameterLabels:
        """Return the labels of a dict with a Series, a DataFrame or a NumPy number for each parameter."""
        return cls(tuple(take_apart(like)[2]), like)

    def aligned(self, params: Any) -> Any:
        """Return what `align_known_params` does, after checking that a fit has each of the model's parameters."""
        if isinstance(params, ParameterValues):
            found = params_of(params)
            check_params(
                {k: found[k] for k in self.like if k in found} if isinstance(found, dict) else found, self.like
            )
        return align_known_params(params, self.like)


def check_fit(fit: Any, like: Labelled | None = None) -> None:
    """Refuse anything but a fit. Given a model's labelled parameters, also refuse a fit of another model.

    The shapes alone would not tell, as when a category's levels are in another order.
    """
    if not isinstance(fit, ParameterValues):
        raise InputError("Pass the fit itself, not fit.params, since the intervals need its covariance.")
    if like is not None:
        check_params(params_of(fit), like)
        _check_own_labels(fit, like)


def _check_own_labels(fit: ParameterValues, like: Labelled) -> None:
    """Entries that are only numbered, as when `jm.mle` starts from plain arrays, are taken in order."""
    if fit._layout.kind != "dict":
        raise InputError(f"The fit's parameters must be a dict with {listing(like, 9)}. Use the model that made it.")
    end = 0
    for name, part in zip(fit._layout.keys, fit._layout.children, strict=True):
        found, end = list(fit._labels[end : end + part.size]), end + part.size
        if name in like:
            own, bare = (take_apart({name: x})[2] for x in (like[name], np.asarray(like[name])))
            if found not in (own, bare):
                theirs, ours = next(pair for pair in zip_longest(found, own, fillvalue="nothing") if len(set(pair)) > 1)
                raise InputError(f"The fit has {theirs} where this model has {ours}. Use the model that made it.")


def starting_values(
    default: Labelled, held: Mapping[str, Any], start: Any, fixed: Any, free: Any = ()
) -> dict[str, Fixed]:
    """Return a model's default starting values with a user's changes, each as a `jm.Fixed` with its held entries.

    Args:
        default: A Series, a DataFrame or a NumPy number for each parameter. One whose name ends in `_root` is held at
            its values above the diagonal.
        held: For some parameters, the mask of the entries that the model normalises.
        start: A fit, or a dict with any of the parameters.
        fixed: Values to hold, by a parameter's name or an entry's label.
        free: The names or labels of normalised entries that are to be estimated after all.
    """
    start = align_params({} if start is None else start, default, "start", partial=True)
    if isinstance(fixed, pd.Series) and fixed.index.is_unique:
        fixed = fixed.to_dict()
    if isinstance(fixed, pd.Series | pd.DataFrame) or not isinstance(fixed or {}, Mapping):
        raise InputError('fixed must be a dict of values by name, such as {"gamma": 0}.')
    values, masks = {}, {}
    places: dict[str, tuple[str, Any]] = {}
    for name, table in default.items():
        above = ~np.tri(len(table), dtype=bool) if name.endswith("_root") else False
        masks[name] = np.broadcast_to(held.get(name, False) | above, table.shape).copy()
        values[name] = np.array(table, dtype=float)
        if name in start:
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


def _aligned(given: Any, like: Any, option: str) -> np.ndarray:
    given = to_pandas(given)
    if isinstance(like, pd.Series | pd.DataFrame):
        if isinstance(given, list) and like.ndim == 2:  # of rows
            given = [by_label(option, row, like.columns, of="model's parameters") for row in given]
        given = by_label(option, given, *like.axes, of="model's parameters")
    values = as_floats(option, given) if hasattr(given, "to_numpy") else given
    try:
        values = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{option} must hold numbers, with shape {like.shape}.") from None
    if values.shape != like.shape or not np.isfinite(values).all():
        raise InputError(f"{option} must be finite, with shape {like.shape} and any labels as in a fit.")
    return values
