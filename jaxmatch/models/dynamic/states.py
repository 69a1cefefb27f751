"""From columns of labels to positions among a model's states, actions and periods."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import as_truth, refuse_rows
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import label_index, locate
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.limits import check_size

Labels = Any  # a sequence, or None for whole numbers; for several state columns, what `combinations` takes
_MOST_LABELS = 10_000_000  # of states or of actions


def _listed(labels: Any, option: str | None) -> pd.Index:
    if not isinstance(labels, Sized) or isinstance(labels, str):
        raise InputError(f"{option} must list the labels in order, such as range(90), not {labels!r}.")
    check_size(f"The number of {option}", len(labels), _MOST_LABELS)
    known = label_index(labels)
    if known.has_duplicates:
        raise InputError(f"{option} lists {known[known.duplicated()][0]!r} twice. Give each label once.")
    return known


def codes(table: pd.DataFrame, column: str, labels: Labels, option: str | None) -> np.ndarray:
    """Return each row's position among `labels`. Without labels, the column must hold the positions themselves."""
    if labels is not None:
        found = locate(_listed(labels, option), table[column])
        refuse_rows(table, found < 0, f"Column {column!r} has a value that is not among {option}", "Add it there.")
        return found
    given = without_value_labels(table[column])
    if given.dtype.kind in "mM":  # which pandas would turn into a count of its smallest unit of time
        raise InputError(
            f"Column {column!r} holds dates or spans of time. Give whole numbers that rise by 1 in each period, such "
            "as 12 * date.dt.year + date.dt.month for months."
        )
    truth = as_truth(given)
    values = pd.to_numeric(given if truth is None else truth, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~((values >= 0) & (values < 2**53) & (values == np.round(values)))
    remedy = "Number them from 0" + (f", or list the labels in order with {option}=." if option else ".")
    refuse_rows(table, bad, f"Column {column!r} is not a whole number, zero or more,", remedy)
    return values.astype(int)


def combinations(table: pd.DataFrame, columns: tuple[str, ...], states: Labels) -> pd.MultiIndex:
    """Return the states of several columns, from each column's labels or from a list of all the states."""
    if states is None or isinstance(states, Mapping):
        given = dict(states or {})
        if unknown := [name for name in given if name not in columns]:
            raise InputError(f"states has labels for {listing(unknown)}, but the state columns are {listing(columns)}.")
        levels = [given[x] if x in given else range(codes(table, x, None, "states").max() + 1) for x in columns]
        levels = [_listed(level, "states") for level in levels]
        check_size("The number of states", math.prod(map(len, levels)), _MOST_LABELS)
        return pd.MultiIndex.from_product(levels, names=columns)
    if isinstance(states := to_pandas(states), pd.DataFrame):
        states = pd.MultiIndex.from_frame(states[list(columns)] if set(columns) <= set(states) else states)
    elif isinstance(states, list | tuple) and states and all(np.shape(x) == (len(columns),) for x in states):
        states = pd.MultiIndex.from_tuples(list(map(tuple, states)))
    if not isinstance(states, pd.MultiIndex) or states.nlevels != len(columns) or states.has_duplicates:
        raise InputError(
            f"With the state columns {listing(columns)}, states must be a dict of each one's labels, or a table or "
            "MultiIndex that lists each state once."
        )
    return states.reorder_levels(columns) if set(states.names) == set(columns) else states.set_names(columns)


def combined_codes(table: pd.DataFrame, states: pd.MultiIndex) -> np.ndarray:
    """Return each row's position among the states of several columns."""
    own = [codes(table, name, level, "states") for name, level in zip(states.names, states.levels, strict=True)]
    found = pd.MultiIndex.from_arrays(states.codes).get_indexer(pd.MultiIndex.from_arrays(own))
    refuse_rows(table, found < 0, f"The columns {listing(states.names)} make no known state", "Add it to states.")
    return found
