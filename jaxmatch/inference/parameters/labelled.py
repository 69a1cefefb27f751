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
    """Check the parameters that a user gave a model against the model's own, and put them in the model's order.

    An unknown name, a missing name or a wrong shape is a `jm.InputError`.

    Args:
        params: A fit, or a dict of parameters. A Series or DataFrame in the dict is reordered by its labels. An array,
            which may be traced by JAX, is taken in order.
        like: The model's parameters: a Series, a DataFrame or a NumPy number for each name.
        option: The name of the user's argument, for error messages.
        partial: Whether some of the model's parameters may be absent.

    Returns:
        A dict of arrays.

    Examples:
        >>> like = {"beta": pd.Series(0.0, ["educ", "age"])}
        >>> jm.inference.align_params({"beta": pd.Series({"age": 2.0, "educ": 1.0})}, like)["beta"].tolist()
        [1.0, 2.0]
    """
    check_params(params_of(params), like, option, partial)
    return align_known_params(params, like, option)


def align_known_params(params: Any, like: Labelled, option: str = "params") -> Any:
    """Put a model's own parameters in the model's order, and pass any other parameters through unchecked.

    Unlike `align_params`, this allows other names, since a model in a `jm.Joint` gets the parameters of every part.

    Args:
        params: A fit, whose labels are checked; or a dict, whose Series and DataFrames are reordered by their labels.
            Anything else is returned as it is.
        like: The model's parameters: a Series, a DataFrame or a NumPy number for each name.
        option: The name of the user's argument, for error messages.

    Returns:
        The parameters, with the model's own as arrays.

    Examples:
        >>> like = {"beta": pd.Series(0.0, ["educ", "age"])}
        >>> given = {"beta": pd.Series({"age": 2.0, "educ": 1.0}), "cost": 5.0}
        >>> found = jm.inference.align_known_params(given, like)
        >>> found["beta"].tolist(), found["cost"]
        ([1.0, 2.0], 5.0)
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
    """Return the parameters of a fit, so that a function can take either a fit or plain parameters.

    Args:
        params: A fit or other estimates, or a pytree of parameters.

    Returns:
        A fit's parameters as a pytree of NumPy arrays, without any check. Anything else is returned as it is.

    Examples:
        >>> estimates = jm.published({"rate": 0.5}, std_errors={"rate": 0.1})
        >>> [float(jm.inference.params_of(given)["rate"]) for given in (estimates, {"rate": 0.7})]
        [0.5, 0.7]
    """
    return params._layout.unflatten(params._values.copy()) if isinstance(params, ParameterValues) else params


def labels_of(params: Any) -> list[str]:
    """Return the label that a fit would give each number in a pytree of parameters.

    Args:
        params: A pytree of numbers, arrays, Series and DataFrames.

    Returns:
        The labels, in the order of the rows of a fit's table.

    Examples:
        >>> jm.inference.labels_of({"beta": pd.Series(0.0, ["educ", "age"]), "costs": {"fixed": 1.0}})
        ['beta[educ]', 'beta[age]', 'costs.fixed']
    """
    return take_apart(params)[2]


@dataclass(frozen=True)
class ParameterLabels:
    """The labels of a model's parameters, in a hashable form that can pass through `jax.jit`.

    A model keeps one as a static field of its data, so that its `loglik` can check the parameters that it is given.
    Make one with `ParameterLabels.of`.

    Attributes:
        labels: The label of each number among the parameters.
        like: The model's parameters: a Series, a DataFrame or a NumPy number for each name.

    Examples:
        Two are equal if their labels are, whatever the values, so that JAX does not compile again.

        >>> first, second = ({"beta": pd.Series(value, ["educ", "age"])} for value in (0.0, 1.0))
        >>> jm.inference.ParameterLabels.of(first) == jm.inference.ParameterLabels.of(second)
        True
    """

    labels: tuple[str, ...]
    like: Labelled = field(compare=False, repr=False)

    @classmethod
    def of(cls, like: Labelled) -> ParameterLabels:
        """Return the labels of a model's parameters.

        Args:
            like: A dict with a Series, a DataFrame or a NumPy number for each parameter.

        Returns:
            A `ParameterLabels`.

        Examples:
            >>> like = {"beta": pd.Series(0.0, ["educ", "age"])}
            >>> jm.inference.ParameterLabels.of(like).labels
            ('beta[educ]', 'beta[age]')
        """
        return cls(tuple(take_apart(like)[2]), like)

    def aligned(self, params: Any) -> Any:
        """Put the model's parameters in the model's order, and pass any other parameters through unchecked.

        Args:
            params: A fit, which must have each of the model's parameters under the model's labels; or a dict, whose
                Series and DataFrames are reordered by their labels.

        Returns:
            The parameters, with the model's own as arrays.

        Examples:
            >>> labels = jm.inference.ParameterLabels.of({"beta": pd.Series(0.0, ["educ", "age"])})
            >>> labels.aligned({"beta": pd.Series({"age": 2.0, "educ": 1.0})})["beta"].tolist()
            [1.0, 2.0]
        """
        if isinstance(params, ParameterValues):
            found = params_of(params)
            check_params(
                {k: found[k] for k in self.like if k in found} if isinstance(found, dict) else found, self.like
            )
        return align_known_params(params, self.like)


def check_fit(fit: Any, like: Labelled | None = None) -> None:
    """Raise a `jm.InputError` unless the argument is a fit, and optionally unless it is a fit of a given model.

    Args:
        fit: What the user passed to a method that needs a fit's covariance.
        like: The model's parameters: a Series, a DataFrame or a NumPy number for each name. The fit's labels are then
            compared with these. Shapes alone would not show that a category's levels are in another order.

    Examples:
        >>> jm.inference.check_fit({"rate": 0.5})
        Traceback (most recent call last):
        jaxmatch.errors.InputError: Pass the fit itself, not fit.params, since the intervals need its covariance.
    """
    if not isinstance(fit, ParameterValues):
        raise InputError("Pass the fit itself, not fit.params, since the intervals need its covariance.")
    if like is not None:
        check_params(params_of(fit), like)
        _check_own_labels(fit, like)


def _check_own_labels(fit: ParameterValues, like: Labelled) -> None:
    """Refuse a fit whose labels differ from the model's.

    Entries that are only numbered, as when `jm.mle` starts from plain arrays, are accepted and taken in order.
    """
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
    """Combine a model's default starting values and normalisations with a user's `start` and `fixed`.

    Args:
        default: A Series, a DataFrame or a NumPy number for each parameter. A matrix whose name ends in `_root` is a
            Cholesky factor, and its entries above the diagonal are held.
        held: For each parameter that the model normalises, a mask that is true at the entries to hold.
        start: The user's starting values: None, a fit, or a dict with any of the parameters.
        fixed: The values that the user holds, by a parameter's name or an entry's label; or None.
        free: The names or labels of normalised entries that are to be estimated after all.

    Returns:
        A `jm.Fixed` for each parameter, whose `is_fixed` marks the entries that are held.

    Examples:
        >>> default = {"beta": pd.Series(0.0, ["bus", "car", "train"])}
        >>> held = {"beta": np.array([True, False, False])}  # the model normalises the bus's utility to zero
        >>> beta = jm.inference.starting_values(default, held, None, {"beta[train]": 2.0})["beta"]
        >>> beta.labelled.tolist(), beta.is_fixed.tolist()
        ([0.0, 0.0, 2.0], [True, False, True])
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
