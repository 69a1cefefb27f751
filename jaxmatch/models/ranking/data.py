"""`Lists`, which checks a table with a row per chooser and option, and turns its columns into arrays.

There are N choosers, J options and R slots. An axis called `info` has an entry for each slot if attributes change as a
list grows, and otherwise has length one.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, require_columns, warn_of_lookalikes
from jaxmatch.frames.groups import first_rows, one_row_each, sorted_codes, varies_within
from jaxmatch.frames.variables import flags
from jaxmatch.limits import check_entries
from jaxmatch.models.ranking.kernels.blocks import Blocks, CommonColumns
from jaxmatch.models.ranking.kernels.choices import List


class Columns(NamedTuple):
    chooser: str
    option: str
    rank: str
    slot: str | None


def _taken(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `matrix[rows]`, without a copy if `rows` holds every row in order."""
    if np.array_equal(rows.ravel(), np.arange(len(matrix))):
        return matrix.reshape(*rows.shape, matrix.shape[1])
    return np.take(np.ascontiguousarray(matrix), rows, axis=0)


@dataclass(frozen=True, eq=False)
class Lists:
    table: pd.DataFrame  # the rows of the choosers kept
    names: Columns
    choosers: pd.Index
    options: pd.Index
    chooser: np.ndarray  # each row's position among the choosers
    option: np.ndarray  # each row's position among the options
    slot: np.ndarray | None  # the first slot in which each row holds, from 0
    rows: np.ndarray  # (N, info, J): the table's row that holds, or -1 if the option is not available
    arrays: List
    dropped: int

    @classmethod
    def of(
        cls, table: pd.DataFrame, names: Columns, used: Sequence[str], outside: Any, slots: int | None, missing: str
    ) -> Lists:
        require_columns(table, [names.rank])
        complete_rows(table, [names.chooser, names.option, *filter(None, [names.slot])], "raise", "Fill it in.")
        is_complete, dropped = complete_rows(table, [*used, *[outside] * isinstance(outside, str)], missing), 0
        if not is_complete.all():  # a list is a choice among all its options, so the whole chooser is dropped
            lacking = table[names.chooser][~is_complete].unique()
            table, dropped = table[~table[names.chooser].isin(lacking)], len(lacking)
            complete_rows(table, [names.chooser], "raise")
        (chooser, choosers), (option, options) = sorted_codes(table[names.chooser]), sorted_codes(table[names.option])
        if options.dtype.kind not in "iuf":
            warn_of_lookalikes(table[names.option])
        slot = None if names.slot is None else _slots(table, names.slot)
        place = _places(table, names, chooser, option, len(options))
        lengths = np.bincount(place[0], minlength=len(choosers))
        if slots is not None:
            refuse_rows(
                table,
                (lengths > slots)[chooser] & table[names.rank].notna(),
                f"A list has over {slots} options",
                "Raise slots.",
            )
        count = max(lengths.max(), 1) if slots is None or outside is False else min(slots, len(options) + 1)
        rows = _rows(table, chooser, option, slot, (len(choosers), 1 if slot is None else count, len(options)))
        listed_at, chosen = np.full(rows[:, 0].shape, count, np.int32), np.full((len(choosers), count), -1, np.int32)
        listed_at[place[0], place[1]], chosen[place[0], place[2]] = place[2], place[1]
        is_early = rows[place[0], np.minimum(place[2], rows.shape[1] - 1), place[1]] < 0
        if is_early.any():
            raise InputError(
                f"Choosers {listing(choosers[np.unique(place[0][is_early])])} list an option before its first "
                "row. Give it a row for that slot or an earlier one."
            )
        arrays = List._make([rows >= 0, listed_at, chosen, chosen >= 0])
        found = cls(table, names, choosers, options, chooser, option, slot, rows, arrays, dropped)
        stops = flags(found.per_chooser([outside]), outside) if isinstance(outside, str) else outside
        found.arrays.active[...] |= (np.arange(count) == lengths[:, None]) & np.reshape(stops, (-1, 1))
        return found

    @property
    def slots(self) -> int:
        return self.arrays.chosen.shape[1]

    @property
    def lacks_unlisted_rows(self) -> bool:
        """Whether the table seems to hold only the listed options: most rows are ranked, and choice sets differ."""
        available = np.asarray(self.arrays.available).any(axis=1)
        is_listed = np.asarray(self.arrays.listed_at) < self.slots
        if np.array_equal(available, is_listed):
            return not available.all()
        return bool(is_listed.sum() > available.sum() / 2 and available.mean() < 0.5)

    def uninformative(self, outside: bool) -> int:
        """Return how many choosers are never seen to choose among two or more options."""
        arrays = self.arrays
        has_choice = arrays.available.sum(axis=2) - np.arange(self.slots) + outside > 1
        return int(np.sum(~(arrays.active & has_choice).any(axis=1)))

    @cached_property
    def first_of_chooser(self) -> np.ndarray:
        return first_rows(self.chooser, len(self.choosers), self.slot)

    @property
    def chooser_at_first_slot(self) -> np.ndarray:
        """Each row's chooser, or -1 for a row that holds only from a later slot."""
        if self.slot is None:
            return self.chooser
        return np.where(self.slot == self.slot[self.first_of_chooser][self.chooser], self.chooser, -1)

    @cached_property
    def first_of_option(self) -> np.ndarray:
        return first_rows(self.option, len(self.options), self.slot)

    @cached_property
    def filled(self) -> np.ndarray:
        """`rows` without its -1s. An unavailable option gets its own earliest row, or else the chooser's first row."""
        if self.rows.min() >= 0:
            return self.rows
        earliest = np.take_along_axis(self.rows, (self.rows >= 0).argmax(axis=1)[:, None], axis=1)
        return np.where(
            self.rows >= 0, self.rows, np.where(earliest >= 0, earliest, self.first_of_chooser[:, None, None])
        )

    @cached_property
    def listed_rows(self) -> np.ndarray:
        """The table's row for the option listed in each slot, as (N, R). The entries of empty slots are arbitrary."""
        slots = np.minimum(np.arange(self.slots), self.rows.shape[1] - 1)
        return self.filled[np.arange(len(self.choosers))[:, None], slots, self.arrays.chosen]

    def _constant(self, columns: Iterable[str], first: np.ndarray, codes: np.ndarray, what: str) -> pd.DataFrame:
        is_first_slot = True if self.slot is None else self.slot == self.slot[first][codes]
        return one_row_each(self.table, columns, first, codes, what, is_first_slot)

    def identified(self, formula: str, table: pd.DataFrame, outside: bool) -> covariates.Covariates:
        """Return a formula's columns. Without an outside option, only differences between options are identified."""
        if outside:
            design = formulas.independent(formulas.from_terms(formulas.parse(formula), table))
            return covariates.Covariates(design, list(range(len(design.names))))
        remedy = ", or give the model an outside option"
        return covariates.in_differences(formula, table, self.first_of_chooser, self.chooser, "a chooser", remedy)

    def per_chooser(self, columns: Iterable[str]) -> pd.DataFrame:
        """Return columns that describe choosers, with a row for each chooser, as they stand in the first slot."""
        return self._constant(columns, self.first_of_chooser, self.chooser, "a chooser")

    def constant_within_choosers(self) -> list[str]:
        """Return the columns that describe choosers. Those whose cells cannot be compared are left out."""
        first = self.first_of_chooser[self.chooser]
        plain = (x for _, x in self.table.items() if x.dtype != object or pd.api.types.is_hashable(x.iloc[0]))
        codes = ((column.name, pd.factorize(column)[0]) for column in plain)
        return [name for name, own in codes if np.array_equal(own, own[first])]

    def per_option(self, columns: Iterable[str]) -> pd.DataFrame:
        return self._constant(columns, self.first_of_option, self.option, "an option")

    def grid(self, column: str) -> np.ndarray:
        """Return a column's numbers as an (N, J) array, as they stand in the first slot."""
        require_columns(self.table, [column])
        return numbers(self.table, column)[self.filled[:, 0]]

    def varies_by_option(self, values: np.ndarray) -> bool:
        return varies_within(values, self.first_of_chooser, self.chooser)

    def blocks(self, variants: Iterable[np.ndarray]) -> Blocks:
        """Return a design as `Blocks`, given a (rows, columns) matrix for each price category or rank.

        The result may share memory with those matrices.
        """
        matrices = iter(variants)
        base = next(matrices)
        changes = [{int(k): x[:, k].copy() for k in np.flatnonzero((x != base).any(axis=0))} for x in matrices]
        kinds: dict[tuple[bool, ...], list[int]] = {}
        for k in range(base.shape[1]):
            values = [base[:, k], *(change[k] for change in changes if k in change)]
            by_slot = self.slot is not None and any(np.any(x[self.filled] != x[self.filled[:, :1]]) for x in values)
            by_chooser = by_slot or any(varies_within(x, self.first_of_option, self.option) for x in values)
            by_option = by_slot or not by_chooser or any(map(self.varies_by_option, values))
            kinds.setdefault((by_chooser, len(values) > 1, by_slot, by_option), []).append(k)
        arrays = []
        for (by_chooser, by_variant, by_slot, by_option), own in kinds.items():
            if by_chooser:
                at = self.filled[:, : None if by_slot else 1] if by_option else self.first_of_chooser[:, None, None]
            else:
                at = self.first_of_option[None, None]
            block = _taken(base if len(own) == base.shape[1] else base[:, own], at[:, None])
            if by_variant:
                block = block.repeat(1 + len(changes), axis=1)
                for v, change in enumerate(changes, 1):
                    for k in set(change) & set(own):
                        block[:, v, :, :, own.index(k)] = change[k][at]
            arrays.append(block if by_chooser else CommonColumns(block[0]))
        return Blocks(tuple(arrays), tuple(map(tuple, kinds.values())))


def _slots(table: pd.DataFrame, column: str) -> np.ndarray:
    slot = numbers(table, column)
    refuse_rows(table, (slot < 1) | (slot != slot.round()), f"Column {column!r} is not a slot", "Count them from 1.")
    return np.minimum(slot, 2**62).astype(int) - 1


def _rows(table: pd.DataFrame, chooser: np.ndarray, option: np.ndarray, slot: Any, shape: Any) -> np.ndarray:
    """Return the table's row that holds for each chooser, slot and option, or -1 if the option is not available."""
    if shape[0] * shape[2] > 100 * len(table) + 10**7:
        raise InputError(
            f"There are {shape[2]:,} options, and each chooser has few. Number the options within choosers, and "
            "keep their identity in a column of the formula."
        )
    check_entries(dict(zip(("choosers", "slots", "options"), shape, strict=True)), "Use fewer slots or options.")
    rows, own = np.full(shape, -1), np.arange(len(table))
    own = own if slot is None else own[slot < shape[1]]
    at = (chooser, 0, option) if slot is None else (chooser[own], slot[own], option[own])
    rows[at] = own
    if np.count_nonzero(rows >= 0) < len(own):
        is_twice = pd.DataFrame({"chooser": chooser, "option": option, "slot": slot}).duplicated(keep=False)
        refuse_rows(
            table, is_twice, "A chooser has an option twice", "Keep one row, or name a column of slots with slot=."
        )
    for r in range(1, shape[1]):
        rows[:, r] = np.where(rows[:, r] < 0, rows[:, r - 1], rows[:, r])
    return rows


def _places(table: pd.DataFrame, names: Columns, chooser: np.ndarray, option: np.ndarray, options: int) -> np.ndarray:
    """Return the chooser, option and slot of every entry in the lists. Gaps in the ranks are closed."""
    at = np.flatnonzero(table[names.rank].notna())
    ranked = table[[names.rank]].iloc[at]
    rank, chooser, option = numbers(ranked, names.rank), chooser[at], option[at]
    remedy = "Rank 1 is best. Leave it empty if not listed. For single choices marked 0 and 1, use choice.Logit."
    refuse_rows(ranked, rank < 1, f"Column {names.rank!r} is below 1", remedy)
    order = np.lexsort((option, rank, chooser))
    ranked, rank, chooser, option = ranked.iloc[order], rank[order], chooser[order], option[order]
    is_same = np.r_[False, (np.diff(chooser) == 0) & (np.diff(rank) == 0)][: len(at)]
    is_tied = is_same & (option != np.roll(option, 1))
    refuse_rows(ranked, is_tied | np.roll(is_tied, -1), "A chooser has tied ranks", "Order them, or leave them empty.")
    ranked, chooser, option = ranked[~is_same], chooser[~is_same], option[~is_same]
    is_twice = pd.Index(chooser * options + option).duplicated(keep=False)
    refuse_rows(ranked, is_twice, "A chooser lists an option twice", "Keep one rank.")
    slot = np.arange(len(chooser)) - np.searchsorted(chooser, chooser)
    if names.slot is not None:
        refuse_rows(
            ranked, rank[~is_same] != slot + 1, "The ranks have a gap", "With slot=, they must be 1, 2, 3 and so on."
        )
    return np.stack([chooser, option, slot])
