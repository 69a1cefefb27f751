"""Starting values for hazards, and the treatment of parameters that enter only through their squares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames.formulas import Design
from jaxmatch.inference.estimates import Estimates
from jaxmatch.inference.fit import Fit
from jaxmatch.inference.layout import take_apart
from jaxmatch.inference.linearization import Linear
from jaxmatch.inference.parameters import Fixed

Labelled = dict[str, Any]  # a Series or DataFrame for each parameter


def hazard_start(design: Design, causes: Sequence[Any], rates: np.ndarray) -> Labelled:
    """Constant hazards at the given rates, and moderate values of the rest."""
    ones, count = np.ones(len(design.matrix)), len(causes)
    is_constant = np.array(design.names) == "Intercept"
    level = is_constant if is_constant.any() else np.linalg.lstsq(design.matrix, ones)[0]
    return {
        "beta": pd.DataFrame(np.outer(level, np.log(rates)), design.names, causes),
        "shape": pd.Series(1.0, causes),
        "gamma": pd.Series(0.5, causes),
        "frailty_root": pd.DataFrame(0.5 * np.eye(count), causes, causes),
    }


def check_params(params: Any, like: Mapping[str, Any], option: str = "params", partial: bool = False) -> None:
    """Refuse parameters that are not shaped like the model's."""
    if not isinstance(params, Mapping):
        raise InputError(f"{option} must be a dict of parameters, such as fit.params.")
    for name in params if partial else {**like, **params}:
        if name not in like:
            raise InputError(f"{option} has {name!r}, but the model has {listing(like, 9)}.{suggestion(name, like)}")
        if name not in params or np.shape(params[name]) != like[name].shape:
            raise InputError(f"{option} must hold {name!r} with shape {like[name].shape}.")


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
        values[name] = table.to_numpy(copy=True)
        if start is not None and name in start:
            values[name] = _aligned(start[name], table, f"start[{name!r}]")
            if np.any(values[name][masks[name]] != table.to_numpy()[masks[name]]):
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
    return {name: Fixed(type(table)(values[name], *table.axes), masks[name]) for name, table in default.items()}


def _aligned(given: Any, like: Any, option: str) -> np.ndarray:
    if isinstance(given, pd.Series | pd.DataFrame):
        given = given.reindex_like(like)
    if np.shape(given) != like.shape or not np.isfinite(np.asarray(given, dtype=float)).all():
        raise InputError(f"{option} must be finite, with shape {like.shape} and any labels as in a fit.")
    return np.array(given, dtype=float)


def covariances(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name.removesuffix("_root"): x @ x.T for name, x in params.items() if name.endswith("_root")}


def with_zeros_remarked(fit: Fit) -> Fit:
    """A gamma or a root's diagonal near zero is at the edge of the model, though the optimiser meets no bound."""
    errors = np.linalg.norm(fit._basis.loading, axis=1)  # by the Hessian, since the scores vanish there
    is_even = {
        key: np.eye(shape[0], dtype=bool) if key.endswith("_root") else np.full(shape, key == "gamma")
        for key, shape in zip(fit._layout.keys, fit._layout.shapes(), strict=True)
    }
    near = np.concatenate([mask.ravel() for mask in is_even.values()]) & (np.abs(fit._values) < 0.3 * errors)
    if not (near.any() and fit.converged):
        return fit
    return fit._remarked(
        f"At or near zero: {listing(np.array(fit._labels)[near])}. Only their squares matter, so z tests of them, "
        "and errors derived for variances built from them, are not valid. Use jm.profile for an interval."
    )


def with_positive_signs(fit: Fit) -> Fit:
    """The same fit with no negative gamma or diagonal entry of a root. The likelihood must be even in them."""
    params, signs = fit._layout.unflatten(fit._values), []
    for name, value in params.items():
        deciding = np.diag(value) if name.endswith("_root") else value if name == "gamma" else 1.0
        signs.append(np.broadcast_to(np.where(deciding < 0, -1.0, 1.0), value.shape).ravel())
    flips = np.concatenate(signs)
    if np.all(flips == 1) or np.any(fit._values[fit._fixed & (flips < 0)]):
        return fit
    linear = Linear(fit._layout, list(fit._labels), flips * fit._values + 0.0, np.diag(flips))
    return replace(fit._mapped(linear), _space=fit._space, _given_factor=None)
