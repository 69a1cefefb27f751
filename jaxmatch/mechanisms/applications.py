"""Checks a district's tables of applications and institutions, and turns them into the mechanisms' arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows, require_columns
from jaxmatch.frames.groups import first_rows, one_row_each, varies_within
from jaxmatch.frames.identifiers import as_printed, positions_among
from jaxmatch.frames.variables import as_number, flags
from jaxmatch.frames.wide_lists import options_named

_LARGEST = 10**9  # families times institutions


def seats_in(places: pd.DataFrame, name: str) -> np.ndarray:
    """Return a column of seats, which may be infinite."""
    complete_rows(places, [name], "raise", "Fill it in.")
    seats = as_number(places[name])
    is_unlimited = (seats == np.inf).to_numpy()
    found = np.where(is_unlimited, np.inf, numbers(seats.mask(is_unlimited, 0).to_frame(), name))
    refuse_rows(places, found < 0, f"A capacity is negative in column {name!r}", "Correct it.")
    return found


def _order_of(table: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column's values as ranks 0, 1, 2, ... Integers stay exact, since floats could round time stamps."""
    complete_rows(table, [column], "raise", "Fill it in.")
    values = table[column].to_numpy() if table[column].dtype.kind in "iu" else numbers(table, column)
    return np.unique(values, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class Pairs:
    """A table with a row per family and institution. Grids have a row per institution and a column per family."""

    table: pd.DataFrame
    families: pd.Index
    institutions: pd.Index
    who: np.ndarray  # the family of each row
    where: np.ndarray  # the institution of each row

    @classmethod
    def of(cls, table: pd.DataFrame, places: pd.DataFrame, family: str, institution: str) -> Pairs:
        """Check the two tables and match their institutions, even if one table has numbers and the other has text."""
        complete_rows(table, [family, institution], "raise", "Fill it in.")
        complete_rows(places, [institution], "raise", "Fill it in.")
        refuse_rows(places, places.duplicated(institution, keep=False), "An institution repeats", "Keep one row.")
        is_twice = table.duplicated([family, institution], keep=False)
        refuse_rows(table, is_twice, "A family and institution repeat", "Keep one row.")
        names = pd.Index(as_printed(places[institution]))
        where = positions_among(table, institution, names, "that of preferences", "capacities", as_written=True)
        who, families = pd.factorize(as_printed(table[family]))
        if len(families) * len(names) > _LARGEST:
            raise InputError(f"Families times institutions exceed {_LARGEST:,}. Split the market, or use arrays.")
        return cls(table, pd.Index(families, name=family), names, who, where)

    def _grid(self, values: np.ndarray, absent: float) -> np.ndarray:
        """Return a value for each row of the table as a grid, with `absent` for the pairs that have no row."""
        found = np.full((len(self.institutions), len(self.families)), absent, values.dtype)
        found[self.where, self.who] = values
        return found

    @property
    def _first(self) -> np.ndarray:
        return first_rows(self.who, len(self.families))

    def per_family(self, column: str) -> pd.DataFrame:
        return one_row_each(self.table, [column], self._first, self.who, "a family")

    def lists(self, rank: str) -> np.ndarray:
        """Return each family's institutions, best first, padded with -1."""
        require_columns(self.table, [rank])
        is_listed = self.table[rank].notna().to_numpy()
        listed, who = self.table[is_listed], self.who[is_listed]
        ranks = numbers(listed, rank)
        is_twice = pd.DataFrame({"who": who, "rank": ranks}).duplicated(keep=False).to_numpy()
        refuse_rows(listed, is_twice, "A family gives one rank twice", "Order them.")
        refuse_rows(listed, ranks < 1, "A rank is below 1", "Leave it empty for an institution that is not listed.")
        who, where = (x[np.lexsort((ranks, who))] for x in (who, self.where[is_listed]))
        slot = np.arange(len(who)) - np.searchsorted(who, who)
        found = np.full((len(self.families), slot.max(initial=0) + 1), -1)
        found[who, slot] = where
        return found

    def priorities(self, columns: Sequence[str], sibling: str | None) -> np.ndarray:
        """Return a grid in which higher is better. Each column breaks the ties of those before it."""
        levels = np.zeros(len(self.table), np.int64)
        for column in columns:
            levels = np.unique(levels * len(levels) + _order_of(self.table, column), return_inverse=True)[1]
        found = self._grid(levels, -1 if columns else 0)
        if sibling is not None:
            found += (len(levels) + 1) * self._siblings(sibling)
        return found

    def _siblings(self, column: str) -> np.ndarray:
        """Return a grid of whether each family has a sibling at each institution.

        The column either names the sibling's institution, or is 1 in that institution's row and 0 in the others.
        """
        require_columns(self.table, [column])
        values = self.table[column]
        if values.isin([0, 1]).all() and (varies_within(values.to_numpy(), self._first, self.who) or not values.any()):
            return self._grid(flags(self.table, column), False)
        if values.notna().any() and values.dropna().isin([0, 1]).all() and len(self.institutions) > 2:
            warn(f"Column {column!r} has only 0 or 1. It must name the sibling's institution, and is read as doing so.")
        at = options_named(self.per_family(column), column, self.institutions)
        return at == np.arange(len(self.institutions))[:, None]

    def lottery(self, column: str, rank: str) -> np.ndarray:
        """Return a tie-breaker, in which higher is better, from numbers of which the lowest wins."""
        require_columns(self.table, [column])
        has_one = self.table[column].notna().to_numpy()
        is_lacking = ~has_one & self.table[rank].notna().to_numpy()
        refuse_rows(self.table, is_lacking, f"Column {column!r} has no value", "Every application needs a number.")
        draws, by_family = np.full(len(has_one), -len(has_one)), np.full(len(self.families), -len(has_one))
        draws[has_one] = by_family[self.who[has_one]] = -_order_of(self.table[has_one], column)
        is_single = np.array_equal(draws[has_one], by_family[self.who[has_one]])
        return by_family if is_single else self._grid(draws, -len(has_one))

    def eligible(self, column: str) -> np.ndarray:
        return self._grid(flags(self.table, column), True)

    def sizes(self, columns: Sequence[str]) -> np.ndarray:
        """Return what each family needs in each dimension, or one seat if there are none."""
        complete_rows(self.table, columns, "raise", "Fill it in.")
        rows = np.column_stack([numbers(self.table, name) for name in columns] or [np.ones(len(self.table))])
        found = rows[self._first]
        differs = (rows != found[self.who]).any(axis=1)
        refuse_rows(self.table, differs, "A family's needs differ between its rows", "Make them equal.")
        return found
