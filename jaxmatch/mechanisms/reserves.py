"""Seats that an institution holds for groups of families, and the rule by which it then chooses among applicants."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.mechanisms.market import as_numbers

PRECEDENCES = ("reserved_first", "open_first")


class Reserves(NamedTuple):
    """The reserves of one market."""

    groups: np.ndarray  # (N,), with G for a family that is in no group
    seats: np.ndarray  # (J, G)
    first_open: np.ndarray  # (J,): the open seats that are filled before the reserves

    @classmethod
    def of(cls, groups: Any, reserves: Any, precedence: str, capacity: np.ndarray, families: int) -> Reserves | None:
        """Return checked reserves, or None if there are none. `capacity` is as the user gave it."""
        check_choice("precedence", precedence, PRECEDENCES)
        if groups is None and reserves is None:
            return None
        if groups is None or reserves is None:
            raise InputError("groups and reserves go together: each family's group, and the seats held for each group.")
        groups, seats = as_numbers("groups", groups), as_numbers("reserves", reserves)
        if seats.ndim != 2 or len(seats) != len(capacity) or groups.shape != (families,):
            raise InputError(
                f"groups and reserves have shapes {groups.shape} and {seats.shape}. They must be ({families},), and "
                f"({len(capacity)}, G) with a column for each group."
            )
        if (unknown := ~np.isin(groups, np.arange(-1, seats.shape[1]))).any():
            raise InputError(
                f"Families {listing(np.flatnonzero(unknown))} are in an unknown group. Number the groups from 0 to "
                f"{seats.shape[1] - 1}, as the columns of reserves, and use -1 for none."
            )
        is_whole = (np.isfinite(seats) & (seats >= 0) & (seats == np.round(seats))).all(axis=1)
        if (wrong := ~is_whole | (seats.sum(axis=1) > capacity + 1e-9)).any():
            raise InputError(
                f"The reserves of institutions {listing(np.flatnonzero(wrong))} must be whole numbers of seats, zero "
                "or more, that together do not exceed the capacity."
            )
        first_open = (
            np.floor(capacity + 1e-9) - seats.sum(axis=1) if precedence == "open_first" else np.zeros(len(seats))
        )
        counts = (np.minimum(x, families).astype(int) for x in (seats, first_open))
        return cls(np.where(groups < 0, seats.shape[1], groups).astype(int), *counts)

    def taken(self, group: np.ndarray, institution: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        """Return whether each institution takes each of its applicants.

        `group` has a row per institution, with its applicants' groups from the highest priority down, padded with -1.
        Reserved seats that a group does not fill are given out last, by priority, to anyone.
        """
        applies = group >= 0
        taken = applies & (np.arange(group.shape[1]) < self.first_open[institution, None])
        for g, seats in enumerate(self.seats[institution].T):
            waits = (group == g) & ~taken
            taken |= waits & (waits.cumsum(axis=1) <= seats[:, None])
        waits = applies & ~taken
        return taken | (waits & (waits.cumsum(axis=1) <= (capacity - taken.sum(axis=1))[:, None]))
