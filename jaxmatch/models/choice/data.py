"""A long table of choice situations, checked, and the positions that turn its columns into padded arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames import covariates, sampling
from jaxmatch.frames.checks import complete_rows, interaction_codes, refuse_rows, require_columns, warn_of_lookalikes
from jaxmatch.frames.files import as_table
from jaxmatch.frames.groups import first_rows, one_row_each, sorted_codes, weights_and_clusters
from jaxmatch.frames.ragged import Ragged
from jaxmatch.frames.variables import flags
from jaxmatch.inference import Rows
from jaxmatch.limits import check_entries
from jaxmatch.numerics.platform import empty_for_device
from jaxmatch.parallel.threads import threads_for

_AT_ONCE = 2**15  # entries, so that a block of the table stays in the cache while it is rearranged


class Columns(NamedTuple):
    """The names of a table's columns. A table for prediction has no choices."""

    situation: str
    option: str
    chosen: str | None
    person: str | None
    available: str | None


@dataclass(frozen=True, eq=False)
class Situations:
    """A checked table of choices, with its situations in the order of their labels.

    Arrays give each situation J places, where J is the size of the largest choice set. A situation's available options
    fill its first places, and the rest are padding.
    """

    table: pd.DataFrame  # the rows of available options
    listed: pd.DataFrame  # the rows of all options, available or not
    is_available: np.ndarray  # for each row of `listed`
    names: Columns
    labels: pd.Index
    options: pd.Index
    people: pd.Index  # with no column of people, each situation is one
    situation: np.ndarray  # the situation of each row of `table`
    option: np.ndarray
    person: np.ndarray  # the person of each situation
    rows: np.ndarray  # (situations, J): the row in each place; padding repeats the situation's first row
    present: np.ndarray  # (situations, J): whether each place holds an option
    chosen: np.ndarray  # each situation's chosen place
    dropped: int  # how many situations were dropped for missing values

    @classmethod
    def of(cls, table: pd.DataFrame, names: Columns, used: Sequence[str], missing: str) -> Situations:
        """Check a table and index its rows. `used` lists the columns that the formulas read."""
        keys = [name for name in (names.person, names.situation) if name is not None]
        complete_rows(table, [*keys, names.option], "raise", "Fill it in.")
        is_available = np.ones(len(table), bool) if names.available is None else flags(table, names.available)
        used = [*used, *[names.chosen] * (names.chosen is not None)]  # type: ignore[list-item]
        _refuse_unavailable_choices(table, names, is_available)
        is_complete, dropped = complete_rows(_where(table, is_available), used, missing), 0
        if not is_complete.all():  # dropping one row would change the choice set, so drop the whole situation
            codes = interaction_codes([table[key] for key in keys])
            lacking = np.unique(codes[is_available][~is_complete])
            is_kept, dropped = ~np.isin(codes, lacking), len(lacking)
            table, is_available = table[is_kept], is_available[is_kept]
        listed, table = table, _where(table, is_available)
        if table.empty:
            raise InputError(f"Every situation has a missing value in some of {listing(used, 20)}. Fill them in.")
        situation, labels, person, people = _situations_and_people(table, names)
        option, options = sorted_codes(table[names.option])
        if options.dtype.kind not in "iuf":
            warn_of_lookalikes(table[names.option])
        rows, present = _places(table, situation, option, len(labels))
        chosen = np.zeros(len(labels), int)
        if names.chosen is not None:
            chosen = _chosen_places(table, names.chosen, situation, rows, present)
        positions = situation, option, person, rows, present, chosen
        return cls(table, listed, is_available, names, labels, options, people, *positions, dropped)

    @property
    def is_chosen(self) -> np.ndarray:
        """A (situations, J) mask of the chosen places."""
        return np.arange(self.rows.shape[1]) == self.chosen[:, None]

    def differences(self, matrix: np.ndarray) -> np.ndarray:
        """Rearrange a (rows, K) matrix as (situations, J, K), and subtract each situation's chosen row."""
        (count, places), width = self.rows.shape, matrix.shape[1]
        check_entries({"situations": count, "options": places, "columns": width}, "Use fewer columns or options.")
        found, step = empty_for_device((count, places, width)), max(1, _AT_ONCE // (places * width))
        is_in_order = self.rows.size == len(matrix) and np.array_equal(self.rows.ravel(), np.arange(len(matrix)))
        for first in range(0, count, step):
            own, rows = found[first : first + step], self.rows[first : first + step]
            own.reshape(-1, width)[:] = matrix[slice(rows[0, 0], rows[-1, -1] + 1) if is_in_order else rows.ravel()]
            chosen = own[np.arange(len(own)), self.chosen[first : first + step]]
            own.reshape(len(own), -1)[:] -= np.tile(chosen, places)
        return found

    def one_row_each(self, columns: Sequence[str], by_person: bool) -> pd.DataFrame:
        """Return columns that describe situations, or people, with a row for each."""
        complete_rows(self.table, columns, "raise", "Fill it in, or remove those situations from the table.")
        if by_person and self.names.person is not None:
            codes = self.person[self.situation]
            return one_row_each(self.table, columns, first_rows(codes, len(self.people)), codes, "a person")
        return one_row_each(self.table, columns, self.rows[:, 0], self.situation, "a situation")

    def sampled(self, by_person: bool, weights: Any, weight_kind: str | None, cluster: Any, sample: str) -> Rows:
        """Return the rows of a likelihood, which are people or situations, with their weights and clusters."""
        units, unit = self.people if by_person else self.labels, np.full(len(self.listed), -1)
        unit[self.is_available] = self.person[self.situation] if by_person else self.situation
        weights, cluster = weights_and_clusters(
            weights, cluster, units, [(self.listed, unit)], lambda names: self.one_row_each(names, by_person)
        )
        return sampling.rows_kept(
            pd.DataFrame(index=units), np.ones(len(units), bool), weights, weight_kind, cluster, sample
        )


def read_choices(
    table: Any, names: Columns, formulas: Sequence[str], missing: str
) -> tuple[Situations, covariates.Covariates, tuple[str, ...]]:
    """Return a table's situations, the identified columns of the first formula, and the columns that any reads."""
    table = as_table(table, *names, *formulas)
    require_columns(table, [names.option], "Name it in option=. If there is a row per situation, use choice.from_wide.")
    used = tuple(dict.fromkeys(name for formula in formulas for name in covariates.read(formula, table)))
    given = Situations.of(table, names, used, missing)
    with threads_for(len(table) * len(used) ** 2):
        found = covariates.in_differences(formulas[0], given.table, given.rows[:, 0], given.situation, "a situation")
    return given, found, used


def position_in(names: list[str], name: Any, option: str) -> int:
    """Return the position of one of the formula's columns."""
    if not isinstance(name, str) or name not in names:
        raise InputError(
            f"{option} has {name!r}, but the formula's columns are {listing(names, 20)}.{suggestion(name, names)}"
        )
    return names.index(name)


def _where(table: pd.DataFrame, mask: np.ndarray) -> pd.DataFrame:
    return table if mask.all() else table[mask]


def _refuse_unavailable_choices(table: pd.DataFrame, names: Columns, is_available: np.ndarray) -> None:
    if names.chosen is not None:
        require_columns(table, [names.chosen])
        closed = table[~is_available & table[names.chosen].notna().to_numpy()] if not is_available.all() else table[:0]
        if len(closed):
            remedy = f"Correct {names.available!r} or {names.chosen!r}, or remove those situations."
            refuse_rows(closed, flags(closed, names.chosen), "The chosen option is not available", remedy)


def _situations_and_people(table: pd.DataFrame, names: Columns) -> tuple[np.ndarray, pd.Index, np.ndarray, pd.Index]:
    """Return each row's situation, their labels, each situation's person, and the people's labels."""
    situation, labels = sorted_codes(table[names.situation])
    if names.person is None:
        return situation, labels, np.arange(len(labels)), labels
    by_row, people = sorted_codes(table[names.person])
    person = by_row[first_rows(situation, len(labels))]
    if np.array_equal(person[situation], by_row):
        return situation, labels, person, people
    situation, pairs = pd.factorize(by_row * len(labels) + situation, sort=True)  # numbered within people
    person, own = np.divmod(pairs, len(labels))
    return situation, pd.MultiIndex.from_arrays([people[person], labels[own]]), person, people


def _places(
    table: pd.DataFrame, situation: np.ndarray, option: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the row in each place, and which places are filled. The table's own order makes no difference."""
    key, order = situation * (option.max() + 1) + option, np.arange(len(table))
    if not np.all(key[1:] > key[:-1]):
        remedy = "Keep one row for each. If situations are numbered within people, name their column in person=."
        refuse_rows(table, pd.Index(key).duplicated(keep=False), "A situation has an option twice", remedy)
        order = np.argsort(key)
    places = int(np.bincount(situation).max())
    if count * places == len(table):
        return order.reshape(count, places), np.ones((count, places), bool)
    check_entries({"situations": count, "options": places}, "Check the column of situations.")
    groups = Ragged.of(situation[order], count)
    return order[groups.rows], groups.present


def _chosen_places(
    table: pd.DataFrame, column: str, situation: np.ndarray, rows: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """Return the place of each situation's chosen option, and refuse a situation that has none or several."""
    is_chosen = flags(table, column)[rows] & present
    counts = np.count_nonzero(is_chosen, axis=1)
    if np.any(counts != 1):
        remedy = f"Mark exactly one option of each situation in {column!r}. If none may be chosen, add a row for that."
        refuse_rows(table, (counts == 0)[situation], "A situation has no chosen option", remedy)
        marked = np.isin(np.arange(len(table)), rows[is_chosen & (counts > 1)[:, None]])
        refuse_rows(table, marked, "A situation has several chosen options", f"Mark exactly one in {column!r}.")
    return is_chosen.argmax(axis=1)
