"""The tables of children, homes and pairs, checked and linked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, name_rows, numbers, refuse_rows, warn_of_lookalikes
from jaxmatch.frames.identifiers import label_index, locate, with_shared_columns_alike
from jaxmatch.frames.ragged import Ragged

REASONS = ("disruption", "exit", "emancipation")
CENSORED = len(REASONS)
_KEEP_ALL = "Fill it in, or remove the whole market: a row left out would change the matchings that were possible."
_ROUNDING = 1.0  # days by which an emancipation may differ from the horizon


class Columns(NamedTuple):
    """The names of the columns in the user's tables."""

    market: str
    child: str
    home: str
    horizon: str
    duration: str
    reason: str
    child_type: str | None
    home_type: str | None


@dataclass(frozen=True, eq=False)
class Tables:
    """The three tables, with the positions that link each pair to its market, child and home."""

    children: pd.DataFrame
    homes: pd.DataFrame
    pairs: pd.DataFrame
    names: Columns
    labels: pd.Index  # of the markets that have pairs
    market: np.ndarray  # each pair's position among the labels
    child: np.ndarray  # each pair's row of `children`
    home: np.ndarray
    reason: np.ndarray  # each pair's position in REASONS, or CENSORED, or -1 if it was not placed
    whole: Tables | None = None  # the full tables if these hold only some markets, so that types keep their codes

    @cached_property
    def placed(self) -> np.ndarray:
        """The positions of the pairs that were placed."""
        return np.flatnonzero(self.reason >= 0)

    @cached_property
    def horizon(self) -> np.ndarray:
        """The time until emancipation, for each row of `children`."""
        return numbers(self.children, self.names.horizon)

    @cached_property
    def duration(self) -> np.ndarray:
        return numbers(self.pairs.iloc[self.placed], self.names.duration)

    @cached_property
    def outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each placement's log duration, and whether it ended by each of the two risks."""
        return np.log(self.duration), (self.reason[self.placed, None] == np.arange(2)).astype(float)

    @cached_property
    def sizes(self) -> np.ndarray:
        """(markets, 2): the numbers of children and of homes."""
        firsts = (np.unique(rows, return_index=True)[1] for rows in (self.child, self.home))
        return np.column_stack([np.bincount(self.market[first], minlength=len(self.labels)) for first in firsts])

    @cached_property
    def contested(self) -> np.ndarray:
        """The pairs that are not alone in their markets."""
        return np.flatnonzero(self.sizes.max(axis=1)[self.market] > 1)

    def of_markets(self, markets: np.ndarray) -> Tables:
        """Return the tables of some markets, which are given as increasing positions among the labels."""
        at = np.flatnonzero(np.isin(self.market, markets))
        arrays = np.searchsorted(markets, self.market[at]), self.child[at], self.home[at], self.reason[at]
        return Tables(self.children, self.homes, self.pairs.iloc[at], self.names, self.labels[markets], *arrays, self)

    def markets_of_rows(self) -> list[tuple[pd.DataFrame, np.ndarray]]:
        """Return each table with the position of each row's market among the labels, or -1 if it has no pairs."""
        sides = [(table, locate(self.labels, table[self.names.market])) for table in (self.children, self.homes)]
        return [*sides, (self.pairs, self.market)]

    def source(self, column: str) -> pd.DataFrame:
        """The table that a column is read from."""
        return next((table for table in (self.children, self.homes) if column in table), self.pairs)

    def joined(self, columns: Sequence[str]) -> pd.DataFrame:
        """Columns of any of the tables, with a row per pair."""
        found = {}
        for column in columns:
            sides = (self.children, self.child), (self.homes, self.home), (self.pairs, np.arange(len(self.pairs)))
            copies = [(table, rows) for table, rows in sides if column in table]
            complete_rows(self.source(column), [column], "raise", _KEEP_ALL)
            first, *others = (table[column].iloc[rows].set_axis(self.pairs.index) for table, rows in copies)
            if not all(_are_equal(first, other) for other in others):
                raise InputError(f"Several tables have a column {column!r}, with different values. Rename all but one.")
            found[column] = first
        return pd.DataFrame(found, index=self.pairs.index)

    def types(self, side: str) -> tuple[pd.Index, np.ndarray]:
        """Return the types of `"child"` or `"home"` in contested markets, and each row's code among them, or -1."""
        if self.whole is not None:
            return self.whole.types(side)
        table, rows = (self.children, self.child) if side == "child" else (self.homes, self.home)
        column = getattr(self.names, f"{side}_type")
        if column is None:
            return pd.Index([]), np.full(len(table), -1)
        levels = label_index(
            pd.Categorical(table[column].iloc[rows[self.contested]]).remove_unused_categories().categories
        )
        return levels, locate(levels, table[column])


def _are_equal(first: pd.Series, other: pd.Series) -> bool:
    return bool(other.notna().all()) and np.array_equal(first.to_numpy(object), other.to_numpy(object))


def _roster(table: pd.DataFrame, market: str, member: str, kind: str | None, others: list[str]) -> pd.MultiIndex:
    """Check the table of children or of homes, and return each row's market and id."""
    complete_rows(table, [market, member, *others], "raise", _KEEP_ALL)
    if kind is not None:
        if kind not in table:
            raise InputError(f"There is no column {kind!r} of types. Name it, or pass None to leave those tastes out.")
        complete_rows(table, [kind], "raise", _KEEP_ALL)
        warn_of_lookalikes(table[kind])
    again = table.duplicated([market, member], keep=False)
    refuse_rows(table, again, f"A market lists the same {member!r} more than once", "Keep one row for each.")
    return _keys(table[market], table[member])


def _keys(*columns: Any) -> pd.MultiIndex:
    """Return an index of Python objects. Those are compared exactly, whereas pandas rounds integers beside floats."""
    codes, levels = zip(*(pd.factorize(np.asarray(column.astype(object))) for column in columns), strict=True)
    return pd.MultiIndex([pd.Index(level, dtype=object) for level in levels], codes)


def _markets_of(pairs: pd.DataFrame, names: Columns, children: pd.MultiIndex, homes: pd.MultiIndex) -> np.ndarray:
    """Return each pair's market: as given, or else the one that its child and home share, or None if there is none."""
    if names.market in pairs:
        complete_rows(pairs, [names.market], "raise", _KEEP_ALL)
        return pairs[names.market].to_numpy(dtype=object)
    keys = pd.DataFrame({"child": pairs[names.child], "home": pairs[names.home]}).astype(object)
    shared = keys.assign(row=np.arange(len(pairs)))
    for name, index in (("child", children), ("home", homes)):
        shared = shared.merge(index.to_frame(index=False, name=["market", name]).astype(object))
    several = np.bincount(shared["row"], minlength=len(pairs)) > 1
    refuse_rows(pairs, several, "The child and the home share several markets", f"Add a column {names.market!r}.")
    found = np.full(len(pairs), None, dtype=object)
    found[shared["row"]] = shared["market"]
    return found


def _refuse_missing_pairs(tables: Tables, rosters: Sequence[pd.MultiIndex]) -> None:
    """Raise an error unless every child is paired with every home of its market."""
    codes, labels = pd.factorize(np.concatenate([roster.get_level_values(0) for roster in rosters]))
    of_child, of_home = np.split(codes, [len(rosters[0])])
    homes = Ragged.of(of_home, len(labels))
    short = np.bincount(tables.child, minlength=len(of_child)) < homes.sizes[of_child]
    if short.any():
        child = int(np.argmax(short))
        home = np.setdiff1d(np.flatnonzero(of_home == of_child[child]), tables.home[tables.child == child])[0]
        raise InputError(
            f"Pairs are missing for the children in {name_rows(tables.children.index, short)}: first, child "
            f"{rosters[0][child][1]} with home {rosters[1][home][1]} (homes' row {tables.homes.index[home]}) in market "
            f"{rosters[0][child][0]}. List every child with every home of its market, placed or not."
        )


def _check_matchings(tables: Tables) -> None:
    """Raise an error unless each market's placements are one to one and fill its smaller side."""
    pairs, is_placed = tables.pairs, tables.reason >= 0
    for side, rows in (("child is placed", tables.child), ("home is filled", tables.home)):
        twice = is_placed & (np.bincount(rows, is_placed)[rows] > 1)
        refuse_rows(pairs, twice, f"A {side} twice in one market", "Keep one placement: matchings are one to one.")
    short = np.bincount(tables.market, is_placed) < tables.sizes.min(axis=1)
    idle = np.ones(len(pairs), dtype=bool)
    for rows in (tables.child, tables.home):
        idle &= np.bincount(rows, is_placed)[rows] == 0
    refuse_rows(
        pairs,
        idle,
        f"In markets {listing(tables.labels[short])} a child is left out beside an empty home",
        "The model fills the smaller side. Give that placement's outcome, or remove the child or home from the market.",
    )


def _check_outcomes(tables: Tables) -> None:
    """Raise an error unless the durations agree with the horizons, and each risk ends some placement."""
    names, rows, reason = tables.names, tables.pairs.iloc[tables.placed], tables.reason[tables.placed]
    refuse_rows(
        tables.children,
        tables.horizon <= 0,
        f"Column {names.horizon!r} is not positive",
        "It is the time left in care.",
    )
    refuse_rows(
        rows, tables.duration <= 0, f"Column {names.duration!r} is not positive", "Count a part of a day as a half."
    )
    left, is_emancipated = tables.horizon[tables.child[tables.placed]] - tables.duration, reason == 2
    slack = min(_ROUNDING, 1e-3 * tables.horizon.max())  # the unit of time may be longer than a day
    refuse_rows(
        rows,
        left < -slack * is_emancipated - 1e-9,
        f"Column {names.duration!r} runs past emancipation, the child's {names.horizon!r},",
        "End such a placement there, with the reason for emancipation. Both columns need the same unit.",
    )
    refuse_rows(
        rows,
        is_emancipated & (left > slack),
        f"An emancipation comes before the child's {names.horizon!r}",
        "Correct one of them, or mark the placement as censored.",
    )
    for code, name in enumerate(REASONS[:2]):
        if not np.any(reason == code):
            raise InputError(f"No placement ends in {name}, so its hazard cannot be estimated. Check {names.reason!r}.")


def link(children: pd.DataFrame, homes: pd.DataFrame, pairs: pd.DataFrame, names: Columns, reasons: Any) -> Tables:
    """Find each pair's child, home and market, and refuse anything that the model could not have produced."""
    groups = [list(own) if isinstance(own, list | tuple | set | np.ndarray) else [own] for own in reasons]
    known = pd.Index([label for own in groups for label in own], dtype=object)
    if len(groups) != 4 or known.has_duplicates:
        raise InputError(
            "reasons must be four different labels, or lists of labels with none in common: for disruption, exit, "
            "emancipation and censoring."
        )
    codes = np.r_[np.repeat(np.arange(4), list(map(len, groups))), -1]
    children, homes, pairs = with_shared_columns_alike([children, homes, pairs])
    rosters = (
        _roster(children, names.market, names.child, names.child_type, [names.horizon]),
        _roster(homes, names.market, names.home, names.home_type, []),
    )
    complete_rows(pairs, [names.child, names.home], "raise", _KEEP_ALL)
    for column, roster in zip((names.child, names.home), rosters, strict=True):
        unknown = locate(roster.levels[1], pairs[column]) < 0
        refuse_rows(pairs, unknown, f"The pairs' {column!r} is not in its own table", "Add it there, or correct it.")
    markets = _markets_of(pairs, names, *rosters)
    child, home = (
        roster.get_indexer(_keys(markets, pairs[column]))
        for column, roster in zip((names.child, names.home), rosters, strict=True)
    )
    across = (child < 0) | (home < 0)
    remedy = "A child can be paired only with the homes of its own market. Correct the market, or merge the two."
    refuse_rows(pairs, across, "A pair or placement runs across markets", remedy)
    again = pd.MultiIndex.from_arrays([child, home]).duplicated(keep=False)
    refuse_rows(pairs, again, "The same pair is listed more than once", "Keep one row for each.")

    complete_rows(pairs, [names.duration, names.reason], "drop")
    given = pairs[names.reason].astype(object)
    is_placed = (pairs[names.duration].notna() | (given.notna() & (given != ""))).to_numpy()
    remedy = "A pair that was placed needs both a duration and a reason, and any other pair neither."
    complete_rows(pairs[is_placed], [names.duration, names.reason], "raise", remedy)
    reason = np.where(is_placed, codes[locate(known, given)], -1)
    unknown = is_placed & (reason < 0)
    if unknown.any():
        remedy = f"Use {listing(map(repr, known))}, or give your own as reasons=, with a list if one has several."
        refuse_rows(
            pairs, unknown, f"Column {names.reason!r} has the unknown reason {given[unknown].iloc[0]!r}", remedy
        )
    market, labels = pd.factorize(children[names.market].iloc[child], sort=True)
    labels = label_index(labels, names.market)
    tables = Tables(children.copy(), homes.copy(), pairs.copy(), names, labels, market, child, home, reason)
    _refuse_missing_pairs(tables, rosters)
    _check_matchings(tables)
    _check_outcomes(tables)
    return tables
