"""A panel of states and actions, checked and turned into positions among the model's states and actions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, refuse_rows, require_columns
from jaxmatch.frames.groups import first_rows
from jaxmatch.frames.identifiers import label_index
from jaxmatch.frames.units import Units
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.models.dynamic.labels import Axes
from jaxmatch.models.dynamic.states import Labels, codes, combinations, combined_codes


@dataclass(frozen=True, eq=False)
class Panel:
    """A panel, with each used row's period, state and action as a position in the array of choice probabilities."""

    table: pd.DataFrame  # every row given
    kept: np.ndarray
    columns: tuple[Any, ...]  # any period, then the state or a tuple of several, and the action
    cells: tuple[np.ndarray, ...]
    labels: tuple[Labels, Labels]  # of states and actions
    unit: str  # the names of the columns of units and of periods, which the table need not have
    period: str

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        columns: tuple[Any, ...],
        states: Labels,
        actions: Labels,
        missing: str | None,
        unit: str,
        period: str,
        needs_histories: bool = False,
    ) -> Panel:
        """Check a table and return its panel. `missing` is None if the public caller has no option to drop rows."""
        *periods, state, action = columns
        names = tuple(state) if isinstance(state, list | tuple) else (state,)
        if not names or len(set(map(str, names))) < len(names):
            raise InputError("state must name a column, or list several different ones.")
        remedy = () if missing else ("Fill it in, or remove those rows.",)
        others = [name for name in (unit, period) if needs_histories and name in table]
        kept = complete_rows(table, [*periods, *names, action, *others], missing or "raise", *remedy)
        used = table if kept.all() else table[kept]
        if len(names) > 1:
            state, states = names, combinations(used, names, states)
            now = combined_codes(used, states)
        else:
            state, states = names[0], states.get(names[0], states) if isinstance(states, Mapping) else states
            now = codes(used, state, states, "states")
        cells = *(codes(used, x, None, None) for x in periods), now, codes(used, action, actions, "actions")
        return cls(table.copy(), kept, (*periods, state, action), cells, (states, actions), unit, period)

    def axes(self) -> Axes:
        """Return the labels by which a Series or DataFrame is matched to the states and actions."""
        states, actions = (
            x if x is None else tuple(x if isinstance(x, pd.MultiIndex) else label_index(x)) for x in self.labels
        )
        return Axes(states, actions, self.columns[-2] if isinstance(self.columns[-2], tuple) else ())

    def refuse(self, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            refuse_rows(self.table[self.kept], bad, problem, remedy)

    def check_within(self, shape: tuple[int, ...]) -> None:
        """Refuse labels or rows that do not fit choice probabilities of this shape."""
        for option, labels, size in zip(("states", "actions"), self.labels, shape[-2:], strict=True):
            if labels is not None and len(labels) != size:
                raise InputError(f"{option} has {len(labels)} labels, but the utility has {size} {option}.")
        for column, found, size in zip(self.columns, self.cells, shape, strict=True):
            remedy = f"The model allows {size:,} values, numbered from 0. Recode the column, or enlarge the model."
            self.refuse(found >= size, f"Column {column!r} is over {size - 1}", remedy)

    def counts(self, shape: tuple[int, ...], weights: np.ndarray | None = None) -> np.ndarray:
        """Return the weighted number of rows with each state and action, and with a horizon in each period."""
        flat = np.ravel_multi_index(self.cells, shape)
        return np.bincount(flat, weights, int(np.prod(shape))).reshape(shape).astype(float)

    def counts_by_type(self, shape: tuple[int, ...], weights: np.ndarray, chances: Any) -> np.ndarray:
        """Return `counts` for each type. A unit's rows are split by `chances`, its probability of each type."""
        return np.array([self.counts(shape, weights * own) for own in np.asarray(chances)[self.units.codes].T])

    def axis(self, which: int, size: int) -> pd.Index:
        """Return the labels of the states if `which` is 0, or of the actions if it is 1."""
        if isinstance(labels := self.labels[which], pd.MultiIndex):
            return labels
        return pd.Index(range(size) if labels is None else labels, name=self.columns[which - 2])

    @cached_property
    def units(self) -> Units:
        require_columns(self.table, [self.unit], "Name the column that says whose choice each row is, with unit=.")
        self.refuse(self.table[self.unit].isna().to_numpy()[self.kept], f"{self.unit!r} has no value", "Fill it in.")
        return Units.of(self.table, self.kept, self.unit)

    @property
    def has_histories(self) -> bool:
        return self.unit in self.table and self.period in self.table

    @cached_property
    def _in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows sorted by unit and period, and the gap in periods from each row to the next.

        The gap is -1 if the next row is another unit's. Rows that lack a unit or a period are left out. Periods that
        are dates, or numbers that never rise by 1, are replaced by their ranks.
        """
        require_columns(self.table, [self.unit, self.period])
        who, given = pd.factorize(self.table[self.unit][self.kept])[0], without_value_labels(self.table[self.period])
        given = given[self.kept] if given.dtype.kind in "mM" else pd.to_numeric(given[self.kept], errors="coerce")
        when, distinct = pd.factorize(given, sort=True)
        order = np.lexsort((when, who))
        order = order[(who[order] >= 0) & (when[order] >= 0)]
        is_counted = given.dtype.kind in "iuf" and np.any(np.diff(np.asarray(distinct, float)) == 1)
        periods = np.asarray(distinct, float)[when[order]] if is_counted else when[order]
        return order, np.where(np.diff(who[order]) == 0, np.diff(periods), -1)

    @cached_property
    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """The row before and the row after each move between consecutive periods. Repeated periods are left out."""
        if not self.has_histories:
            return np.zeros(0, int), np.zeros(0, int)
        order, gaps = self._in_order
        repeats = np.pad(gaps == 0, 1)
        is_move = (gaps == 1) & ~repeats[:-2] & ~repeats[2:]
        return order[:-1][is_move], order[1:][is_move]

    def required_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `moves`, after refusing a panel with missing units, repeated periods or no consecutive periods."""
        require_columns(self.table, [self.period], "Name the column that numbers the periods, with period=.")
        rows, when = len(self.units.codes), codes(self.table[[self.period]][self.kept], self.period, None, None)
        order, gaps = self._in_order
        is_repeat = np.isin(np.arange(rows), order[1:][gaps == 0])
        self.refuse(is_repeat, "A unit has the same period twice", "Keep one row for each.")
        if not np.any(when[self.moves[1]] == when[self.moves[0]] + 1):
            raise InputError(
                f"No unit is seen in consecutive periods, among {listing(np.unique(when))}. Number the periods in "
                "steps of 1."
            )
        return self.moves

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Each unit's row of the earliest period, or where it has no periods, its first in the table."""
        found = first_rows(self.units.codes, self.units.count)
        if self.has_histories and len(self._in_order[0]):
            earliest = self._in_order[0][np.r_[True, self._in_order[1] < 0]]
            found[self.units.codes[earliest]] = earliest
        return found
