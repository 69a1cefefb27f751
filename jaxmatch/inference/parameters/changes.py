"""Changing some of a problem's starting values, or holding some parameters fixed, by their labels."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, suggestion
from jaxmatch.frames.alignment import relabelled
from jaxmatch.inference.parameters.constraints import Covariance, Fixed, Parameter
from jaxmatch.inference.parameters.held import holding
from jaxmatch.inference.parameters.layout import Layout, flatten, take_apart
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.numerics.factors import is_positive_definite


def changed_start(start: Any, values: Any = None, fixed: Any = None, *, inputs: Any = None) -> Any:
    """Return starting values with a user's changes applied, under the constraints that they already have.

    A model's `fit` uses this to apply its options `start` and `fixed`.

    Args:
        start: The model's own starting values, as a pytree that may hold constraints; or a fit.
        values: New starting values: an earlier fit, or a dict with any of the parameters.
        fixed: A dict of values to hold. A key names a whole parameter, or one entry by its label in a fit.
        inputs: If `start` is a fit that also reports the parameters of an earlier step, that step's fit. Its
            parameters are left out.

    Returns:
        Starting values for `jm.Likelihood`, `jm.Moments`, `jm.mle` or `jm.gmm`.

    Examples:
        >>> default = {"mean": 0.0, "sd": jm.Positive(1.0)}
        >>> start = jm.inference.changed_start(default, {"mean": 5.0}, fixed={"sd": 2.0})
        >>> problem = jm.Likelihood(lambda p, y: jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"]), start)
        >>> {name: round(float(value), 3) for name, value in problem.start.items()}
        {'mean': 5.0, 'sd': 2.0}
    """
    is_bare = isinstance(start, ParameterValues) and getattr(start, "_space", None) is None
    space = _space_of_unconstrained(start, inputs) if is_bare else Space.of(start)
    if values is None and fixed is None:
        return space
    if isinstance(values, ParameterValues):
        values = dict(zip(values._labels, values._values, strict=True))
    numbers, is_new = space.natural(space.start)[0].copy(), np.zeros_like(space.fixed)
    for at, value in _by_position("start", space, {} if values is None else values):
        numbers[at] = np.where(space.fixed[at], numbers[at], value)
    for at, value in _by_position("fixed", space, {} if fixed is None else fixed):
        numbers[at], is_new[at] = value, True
    leaves = map(_changed, space.leaves, space.layout.split(numbers), space.layout.split(is_new))
    changed = Space(space.layout, list(leaves), space.labels)
    if not changed.start.size:
        raise InputError("Every parameter is fixed, so there is nothing to estimate. Free at least one.")
    return changed


def held_at_zero(space: Space, places: np.ndarray) -> Space:
    """Return a space in which the parameters at these positions among the labels are zero. None need be left free."""
    is_held = np.isin(np.arange(len(space.labels)), places)
    numbers = np.where(is_held, 0.0, space.natural(space.start)[0])
    leaves = map(_changed, space.leaves, space.layout.split(numbers), space.layout.split(is_held))
    return Space(space.layout, list(leaves), space.labels)


def _space_of_unconstrained(fit: Any, inputs: Any) -> Space:
    """Return a fit's values and labels as a space, leaving out the parameters of `inputs`.

    The fit has no record of its constraints, so only the parameters that it held fixed keep theirs.
    """
    layout = fit._layout
    leaves = [Fixed(*pair) for pair in zip(layout.split(fit._values), layout.split(fit._fixed), strict=True)]
    labels = list(fit._labels)
    if isinstance(inputs, ParameterValues) and layout.kind == "dict":
        is_own = [key not in inputs._layout.keys for key in layout.keys]
        leaves = list(compress(leaves, np.repeat(is_own, [len(part.shapes()) for part in layout.children])))
        labels = list(compress(labels, np.repeat(is_own, [part.size for part in layout.children])))
        layout = Layout("dict", tuple(compress(layout.keys, is_own)), tuple(compress(layout.children, is_own)))
    return Space(layout, list(leaves), labels)


def _by_position(option: str, space: Space, given: Any, prefix: str = "") -> Iterator[tuple[list[int], np.ndarray]]:
    """Yield the positions in the vector of parameters that each entry of a dict names, with its values."""
    if isinstance(given, pd.Series) and given.index.is_unique and set(given.index) <= set(space.labels):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        if option == "fixed":
            raise InputError('fixed must be a dict of values by name, such as {"gamma": 0}.')
        given = (
            dict(zip(take_apart(given)[2], flatten(given), strict=True))
            if space.layout.kind != "array"
            else {"": given}
        )
    for key, value in given.items():
        if isinstance(value, Mapping):
            yield from _by_position(option, space, value, f"{prefix}{key}.")
            continue
        name = f"{prefix}{key}"
        at = [i for i, x in enumerate(space.labels) if x == name or x.startswith((f"{name}[", f"{name}.")) or not name]
        if not at:
            raise InputError(f"{option} has {name!r}, but there is no such parameter.{suggestion(name, space.labels)}")
        which = int(np.searchsorted(np.cumsum([leaf.value.size for leaf in space.leaves]), at[0], side="right"))
        try:
            numbers = np.ravel(np.asarray(space.leaves[which]._matched(option, value), dtype=float))
        except (TypeError, ValueError) as error:
            raise (
                error if isinstance(error, InputError) else InputError(f"{option}[{name!r}] must hold numbers.")
            ) from None
        if numbers.size not in (1, len(at)) or not np.isfinite(numbers).all():
            raise InputError(f"{option}[{name!r}] must be one finite number, or one for each of its {len(at)} entries.")
        yield at, numbers


def _changed(leaf: Any, values: np.ndarray, newly_held: np.ndarray) -> Parameter:
    held = newly_held | leaf._fixed()
    if isinstance(leaf, Covariance) and held.any():
        values = _completed(np.where(newly_held.T & ~newly_held, values.T, values), held | held.T)
    labelled = relabelled(leaf._labelled, values)
    if held.any():
        return holding(leaf, labelled, held)
    if not leaf._constrained:
        return Parameter(labelled)
    changed = copy.copy(leaf)
    changed.value, changed._labelled = values, labelled
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if np.allclose(leaf._constrain(changed._unconstrain(values), values.shape, *leaf._constants()), values):
            return changed
    raise InputError(f"start gives {values.tolist()} for {leaf!r}, which breaks that constraint. Move it inside.")


def _completed(covariance: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return a covariance's starting values, with free entries moved if the held ones leave it indefinite."""
    on_diagonal = np.eye(len(held), dtype=bool)
    for _ in range(40):
        if is_positive_definite(covariance):
            break
        covariance = covariance * np.select([held, on_diagonal], [1.0, 2.0], 0.5)
    return covariance
