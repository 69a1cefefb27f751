"""Deferred and immediate acceptance with one seat per family, under many lotteries at once.

An application's priority is one whole number, its key. A lower key is better, and its last bits are the family's
number. A cell is an institution under one lottery.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.mechanisms.market import Market
from jaxmatch.mechanisms.reserves import Reserves

_EMPTY = np.iinfo(np.int64).max  # the key of a seat that nobody holds
_AHEAD = 6  # how many entries of its list a refused family looks at in a round


class Applications(NamedTuple):
    """Every family's list under B lotteries. Each list ends in J, which stands for being unmatched."""

    lists: np.ndarray  # (N, L + 1)
    keys: np.ndarray  # (N, L + 1): each application's key before the lottery
    draws: np.ndarray  # (B, N, 1 or L + 1), which are added to the keys
    capacity: np.ndarray  # (J + 1,)
    level_bit: int  # the lowest of the bits in which a key holds its level of priority

    @classmethod
    def of(cls, market: Market, levels: np.ndarray) -> Applications:
        """Return the applications without a lottery. `levels` is (N, L): their priorities, from 0 for the best."""
        count, places = len(market.lists), len(market.capacity)
        lists = np.pad(np.where(market.lists < 0, places, market.lists), [(0, 0), (0, 1)], constant_values=places)
        level_bit = 62 - int(levels.max(initial=0)).bit_length()
        keys = (np.pad(levels.astype(np.int64), [(0, 0), (0, 1)]) << level_bit) + np.arange(count)[:, None]
        capacity = np.r_[market.capacity[:, 0], count]
        return cls(lists.astype(np.intp), keys, np.zeros((1, count, 1), np.int64), capacity, level_bit)

    @property
    def _bits(self) -> int:
        return len(self.lists).bit_length()

    def with_lotteries(self, count: int, per_institution: bool, rng: np.random.Generator) -> Applications:
        """Return the applications under fresh lotteries. A draw fills the bits between the level and the family."""
        families, length = self.lists.shape
        if self.level_bit < 2 * self._bits:
            raise InputError(f"{families:,} families with so many levels of priority are too many. Split the market.")
        if per_institution:
            draws = rng.integers(1 << (self.level_bit - self._bits), size=(count, families, length))
        else:
            draws = rng.permuted(np.broadcast_to(np.arange(families), (count, families)), axis=1)[:, :, None]
        return self._replace(draws=draws << self._bits)

    def family_of(self, keys: np.ndarray) -> np.ndarray:
        return keys & ((1 << self._bits) - 1)

    def key_at(self, who: np.ndarray, entry: np.ndarray) -> np.ndarray:
        """Return keys, given flat positions among the lotteries' families, and among the entries of the lists."""
        width = self.draws.shape[2]
        return self.keys.take(entry) + self.draws.take(who if width == 1 else who * width + entry % width)


def _in_rows(cells: np.ndarray, keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that have any of these keys, and a padded row of keys for each."""
    order = np.argsort(cells.astype(np.min_scalar_type(count)), kind="stable")  # which sorts small types by radix
    counts = np.bincount(cells, minlength=count)
    touched = np.flatnonzero(counts)
    counts = counts[touched]
    rows = np.full((len(touched), counts.max(initial=0)), _EMPTY)
    rows[np.arange(rows.shape[1]) < counts[:, None]] = keys[order]
    return touched, rows


class _Seats:
    """The families that each cell holds for now, and for each group the cutoff: the best key that it would refuse."""

    def __init__(self, given: Applications, reserves: Reserves | None) -> None:
        self.given, self.reserves, lotteries = given, reserves, len(given.draws)
        can_fill = given.capacity < np.bincount(given.lists.ravel(), minlength=len(given.capacity))
        can_fill[-1] = False
        self.width = int(given.capacity[can_fill].max(initial=1))
        self.can_fill = np.tile(can_fill, lotteries)
        # Seats that an institution lacks are held by a key that nobody beats, so that all rows end at one column.
        row = np.where(np.arange(self.width) < self.width - given.capacity[:, None], -1, _EMPTY)
        self.held = np.tile(row if reserves is None else np.full_like(row, _EMPTY), (lotteries, 1))
        self.cutoffs = np.full((1 if reserves is None else reserves.seats.shape[1] + 1, len(self.held)), _EMPTY)

    def would_hold(self, cells: np.ndarray, keys: np.ndarray, family: np.ndarray) -> np.ndarray:
        at = cells if self.reserves is None else self.reserves.groups[family] * len(self.held) + cells
        return keys < self.cutoffs.take(at)

    def receive(self, cells: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add applications, and return the cells and keys of those that are now refused."""
        may_lose = self.can_fill[cells]
        touched, rows = _in_rows(cells[may_lose], keys[may_lose], len(self.held))
        rows = np.hstack([self.held[touched], rows])
        rows.sort(axis=1)
        if self.reserves is None:
            self.held[touched], self.cutoffs[0, touched] = rows[:, : self.width], rows[:, self.width - 1]
            row, column = np.nonzero(rows[:, self.width :] != _EMPTY)
            return touched[row], rows[row, self.width + column]
        is_empty, institution = rows == _EMPTY, touched % len(self.given.capacity)
        group = np.where(is_empty, -1, self.reserves.groups[self.given.family_of(np.where(is_empty, 0, rows))])
        taken = self.reserves.taken(group, institution, self.given.capacity[institution])
        self.held[touched] = np.sort(np.where(taken, rows, _EMPTY), axis=1)[:, : self.width]
        row, column = refused = np.nonzero(~taken & ~is_empty)
        np.minimum.at(self.cutoffs, (group[row, column], touched[row]), rows[refused])
        return touched[row], rows[refused]


def deferred(given: Applications, reserves: Reserves | None = None) -> np.ndarray:
    """Return each family's position in its list under each lottery, (B, N), by deferred acceptance.

    Cutoffs only tighten, so a refused family passes at once over the institutions that would refuse it now.
    """
    (count, length), places, seats = given.lists.shape, len(given.capacity), _Seats(given, reserves)
    lottery, family = np.divmod(np.arange(len(given.draws) * count), max(count, 1))
    entry, ahead = family * length, np.arange(1, min(_AHEAD, length - 1) + 1)[:, None]
    cells, keys = lottery * places + given.lists.take(entry), given.key_at(lottery * count + family, entry)
    searching = np.zeros(0, np.intp)
    while len(cells) or len(searching):
        cells, keys = seats.receive(cells, keys)
        who = np.concatenate([cells // places * count + given.family_of(keys), searching])
        own = family[who]
        entries = np.minimum(entry[who] + ahead, own * length + length - 1)
        cells, keys = lottery[who] * places + given.lists.take(entries), given.key_at(who, entries)
        is_held = seats.would_hold(cells, keys, own)
        applies = is_held.any(axis=0)
        at = np.where(applies, is_held.argmax(axis=0), len(ahead) - 1) * len(who) + np.arange(len(who))
        entry[who], searching = entries.take(at), who[~applies]
        cells, keys = cells.take(at[applies]), keys.take(at[applies])
    return (entry - family * length).reshape(len(given.draws), count)


def immediate(given: Applications) -> np.ndarray:
    """Return each family's position in its list under each lottery, (B, N), by immediate acceptance."""
    (count, length), places, lotteries = given.lists.shape, len(given.capacity), len(given.draws)
    who, room = np.arange(lotteries * count), np.tile(given.capacity, lotteries)
    position = np.zeros(len(who), np.intp)
    for slot in range(length - 1):
        entry = who % max(count, 1) * length + slot
        cells = who // max(count, 1) * places + given.lists.take(entry)
        has_room = room[cells] > 0
        touched, rows = _in_rows(cells[has_room], given.key_at(who, entry)[has_room], len(room))
        rows.sort(axis=1)
        row, column = np.nonzero((rows != _EMPTY) & (np.arange(rows.shape[1]) >= room[touched, None]))
        room[touched] = np.maximum(room[touched] - np.sum(rows != _EMPTY, axis=1), 0)
        who = np.concatenate([who[~has_room], touched[row] // places * count + given.family_of(rows[row, column])])
        position[who] = slot + 1
    return position.reshape(lotteries, count)
