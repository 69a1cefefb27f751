"""A table of states and actions, checked and turned into codes."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import as_truth, complete_rows, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import label_index, locate
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.limits import check_entries, check_size
from jaxmatch.models.dynamic.labels import Axes

Labels = Sequence[Any] | None
_MOST_LABELS = 10_000_000  # of states or of actions


def codes(table: pd.DataFrame, column: str, labels: Labels, option: str | None) -> np.ndarray:
    """Positions among `labels`, or else the column's own whole numbers."""
    if labels is not None:
        if not isinstance(labels, Sized) or isinstance(labels, str):
            raise InputError(f"{option} must list the labels in order, such as range(90), not {labels!r}.")
        check_size(f"The number of {option}", len(labels), _MOST_LABELS)
        known = label_index(labels)
        if known.has_duplicates:
            raise InputError(f"{option} lists {known[known.duplicated()][0]!r} twice. Give each label once.")
        found = locate(known, table[column])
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


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows used, and their position on each axis of the choice probabilities."""

    table: pd.DataFrame  # every row given
    kept: np.ndarray
    columns: tuple[str, ...]  # any period, then the state and the action
    cells: tuple[np.ndarray, ...]
    labels: tuple[Labels, Labels]  # of states and actions

    @classmethod
    def of(cls, table: pd.DataFrame, columns: list[str], states: Labels, actions: Labels, missing: str) -> Panel:
        kept = complete_rows(table, columns, missing)
        options = [(None, None), (states, "states"), (actions, "actions")][-len(columns) :]
        used = table if kept.all() else table[kept]
        cells = tuple(codes(used, column, *option) for column, option in zip(columns, options, strict=True))
        return cls(table.copy(), kept, tuple(columns), cells, (states, actions))

    def axes(self) -> Axes:
        """The labels by which a Series or DataFrame is matched to the states and actions."""
        return Axes(*(None if labels is None else tuple(label_index(labels)) for labels in self.labels))

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            refuse_rows(self.table[self.kept], bad, problem, remedy)

    def check_within(self, shape: tuple[int, ...]) -> None:
        for column, found, size in zip(self.columns, self.cells, shape, strict=True):
            remedy = f"The model has {size:,} of them, numbered from 0. Recode the column, or enlarge the model."
            self.refuse(found >= size, f"Column {column!r} is over {size - 1}", remedy)
        for option, labels, size in zip(("states", "actions"), self.labels, shape[-2:], strict=True):
            if labels is not None and len(labels) != size:
                raise InputError(f"{option} has {len(labels)} labels, but the utility has {size} {option}.")

    def counts(self, shape: tuple[int, ...], weights: np.ndarray | None = None) -> np.ndarray:
        flat = np.ravel_multi_index(self.cells, shape)
        return np.bincount(flat, weights, int(np.prod(shape))).reshape(shape).astype(float)

    def axis(self, which: int, size: int) -> pd.Index:
        """The labels of states (0) or actions (1)."""
        labels = self.labels[which]
        return pd.Index(range(size) if labels is None else labels, name=self.columns[which - 2])


def count_transitions(
    panel: Any,
    *,
    unit: str = "unit",
    period: str = "period",
    state: str = "state",
    action: str = "action",
    states: Labels = None,
    actions: Labels = None,
) -> np.ndarray:
    """(A, S, S): the frequency of each move between a unit's consecutive periods.

    A state and action that no move starts from get a row of zeros, which a model accepts only if it rules them out.
    `states` and `actions` list the labels in order; without them the columns hold whole numbers from 0.
    """
    table = as_table(panel, unit, period, state, action)
    complete_rows(table, [unit, period, state, action], "raise", "Fill it in, or remove those rows.")
    now, chosen = codes(table, state, states, "states"), codes(table, action, actions, "actions")
    who, when = pd.factorize(table[unit])[0], codes(table, period, None, None)
    refuse_rows(
        table,
        pd.MultiIndex.from_arrays([who, when]).duplicated(),
        "A unit has the same period twice",
        "Keep one row for each.",
    )
    order = np.lexsort((when, who))
    follows = (np.diff(who[order]) == 0) & (np.diff(when[order]) == 1)
    if not follows.any():
        raise InputError(f"No unit is seen in consecutive periods, among {listing(np.unique(when))}. Count them by 1.")
    before, after = order[:-1][follows], order[1:][follows]
    size = now.max() + 1 if states is None else len(states)
    if size > 10_000:
        raise InputError(f"{size:,} states are too many for a matrix of frequencies. Use a SparseTransition.")
    count = chosen.max() + 1 if actions is None else len(actions)
    check_entries({"actions": count, "states": size, "next states": size}, "Number the actions from 0, without gaps.")
    counts = np.zeros((count, size, size))
    np.add.at(counts, (chosen[before], now[before], now[after]), 1)
    return counts / np.maximum(counts.sum(axis=2, keepdims=True), 1)
