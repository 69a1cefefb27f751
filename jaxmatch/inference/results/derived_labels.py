"""Labels for a function of the parameters: inherited from the entries that it depends on, or given by the user."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, held_warnings, listing
from jaxmatch.inference.parameters.entry_names import ArrayPlace, array_places
from jaxmatch.inference.parameters.layout import Layout, take_apart
from jaxmatch.inference.parameters.values import ParameterValues


def named_arrays(fit: ParameterValues) -> list[tuple[ArrayPlace, list[str]]]:
    """Return each of a fit's arrays whose entries have names, with the names."""
    return [(place, names) for place in array_places(fit._layout) if (names := place.names(fit._labels))]


def inherited_labels(
    fit: ParameterValues,
    layout: Layout,
    labels: Sequence[str],
    function: Callable[[np.ndarray], np.ndarray],
    jacobian: np.ndarray | None,
) -> list[str]:
    """Return labels for a function's outputs, in which a numbered array takes the names of the parameters behind it.

    For example, `exp(beta)` gets the names of `beta`. An output array takes names from one of the fit's arrays if each
    output depends on exactly one entry there, and no two outputs depend on the same entry. An entry on which every
    output depends, such as the denominator in `beta[:2] / beta[2]`, is ignored.

    The output stays numbered if two of the fit's arrays would give it different names. It also stays numbered if it is
    a whole vector in another order. `1 - shares[::-1]` and `beta[::-1]` depend on their entries in the same way, but
    the names should move only in the second, and we cannot tell the two apart.

    Args:
        fit: The parameters.
        layout: The pytree structure of the function's output.
        labels: The output's own labels.
        function: The function, from the vector of parameters to the vector of outputs.
        jacobian: The function's Jacobian, or None if it has no derivative.
    """
    sources, found = named_arrays(fit), list(labels)

    @cache
    def probes(first: int, end: int, spared: tuple[int, ...]) -> np.ndarray:
        return _probed(function, fit._values, slice(first, end), spared, len(labels))

    for output in array_places(layout) if sources else ():
        if not output.size or output.names(labels):
            continue
        offers = set()
        for source, names in sources:
            if output.size > source.size:
                continue
            slopes = None if jacobian is None else np.nan_to_num(jacobian[output.at, source.at]) != 0
            common = () if slopes is None or len(slopes) == 1 else tuple(np.flatnonzero(slopes.all(axis=0)))
            if slopes is not None:
                slopes[:, list(common)] = False
                if not _may_be_one_to_one(slopes):
                    continue
            entries = _sole_entries(source.size, probes(source.at.start, source.at.stop, common)[:, output.at], slopes)
            if entries is not None and len({names[i] for i in entries}) == output.size:
                is_reordered = output.shape == (source.size,) == source.shape and np.any(np.diff(entries) < 0)
                offers.add(() if is_reordered else tuple(names[i] for i in entries))
        if len(offers) == 1 and () not in offers:
            found[output.at] = output.labels(offers.pop())
    return found


def _may_be_one_to_one(slopes: np.ndarray) -> bool:
    return bool(slopes.any() and slopes.sum(axis=0).max() == slopes.sum(axis=1).max() == 1)


def _probed(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, source: slice, spared: Sequence[int], outputs: int
) -> np.ndarray:
    """Set parts of one array to NaN, except the `spared` entries. Return for each trial the outputs that become NaN.

    Derivatives at one point are not enough. That of `beta ** 2` is zero for an entry fixed at zero, and those of
    `sort(beta)` would name each rank after whichever entry happens to hold it. There are two trials for each binary
    digit of an entry's position, which is enough to tell one entry from any set of several.
    """
    size = source.stop - source.start
    digits = (np.arange(size)[None] >> np.arange(max(1, (size - 1).bit_length()))[:, None]) % 2 == 1
    changed = np.vstack([digits, ~digits]) & ~np.isin(np.arange(size), spared)[None]
    reached = np.zeros((len(changed), outputs), bool)
    for mask, row in zip(changed, reached, strict=True):
        trial = point.copy()
        trial[source][mask] = np.nan
        try:
            with held_warnings(), np.errstate(all="ignore"):
                row[:] = np.isnan(function(trial))
        except Exception:  # a function may refuse NaN in any way, which says nothing against its derivatives
            row[:] = True
    return reached


def _sole_entries(size: int, reached: np.ndarray, slopes: np.ndarray | None) -> np.ndarray | None:
    """Return the one entry on which each output depends, or None unless the trials and the derivatives agree on it."""
    if slopes is not None and len(slopes) > 1 and reached.all():  # NaN tells nothing, as in a product with a matrix
        return slopes.argmax(axis=1) if slopes.any(axis=1).all() else None
    ones, zeros = np.split(reached, 2)
    entries = 2 ** np.arange(len(ones)) @ ones
    if np.any(ones == zeros) or entries.max() >= size:
        return None
    return entries if slopes is None or not np.any(slopes & (entries[:, None] != np.arange(size)[None])) else None


def given_labels(layout: Layout, labels: Sequence[str], names: Any) -> list[str]:
    """Return a function's labels as the argument `names` changes them.

    `names` has a label for every number, or is a dict from the paths of some arrays to the names of their entries.
    """
    if names is None:
        return list(labels)
    places, found = {place.path: place for place in array_places(layout)}, list(labels)
    if not (isinstance(names, Mapping) and any(str(path) in places for path in names)):
        return _as_names("names", names, len(labels), "the function returns")
    for path, own in names.items():
        if (place := places.get(str(path))) is None:
            raise InputError(f"names has {path!r}, but the arrays that the function returns are {listing(places)}.")
        if isinstance(own, pd.DataFrame) and len(place.shape) == 2 and own.shape != place.shape:
            raise InputError(f"names[{path!r}] has shape {own.shape}, but that array has shape {place.shape}.")
        found[place.at] = place.labels(_as_names(f"names[{path!r}]", own, place.size, "that array has"))
    return found


def _as_names(option: str, names: Any, count: int, holder: str) -> list[str]:
    """Return the labels that `names` gives, and check their number.

    A DataFrame, or a Series of numbers with a labelled index, gives its labels. Anything else gives its items.
    """
    is_numeric = pd.api.types.is_numeric_dtype
    if isinstance(names, pd.DataFrame) and len(names) > 1:
        names = [label.removeprefix("params[")[:-1] for label in take_apart(names)[2]]
    elif isinstance(names, pd.Series) and is_numeric(names) and not is_numeric(names.index):
        names = take_apart(names)[2]
    if len(names) != count:
        raise InputError(f"{option} has {len(names)} labels, but {holder} {count} numbers.")
    return [str(name) for name in names]


def are_compatible(layout: Layout, first: Sequence[str], second: Sequence[str]) -> bool:
    """Return whether two sets of labels differ only in arrays that one of them leaves numbered."""
    merged = list(first)
    for place in array_places(layout):
        if not (place.names(first) and place.names(second)):
            merged[place.at] = second[place.at]
    return merged == list(second)
