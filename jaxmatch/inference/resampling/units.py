"""The units that a bootstrap draws, and the weights that each draw gives the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.alignment import by_label, is_reordering
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.sampling import missing_rows
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.parallel import processes


@dataclass(frozen=True, eq=False)
class Units:
    """The rows or clusters that a bootstrap draws, grouped by stratum."""

    labels: np.ndarray | None  # each row's cluster label, or None if each row is a unit
    frequencies: np.ndarray
    strata: np.ndarray
    codes: np.ndarray  # each row's unit
    groups: list[np.ndarray]  # each stratum's units
    own: tuple[int, int]  # the start and the end of the rows that this process holds
    index: pd.Index | None = None  # the rows' labels, if an argument was a Series

    @classmethod
    def of(cls, units: Any, frequencies: Any, strata: Any) -> Units:
        """Check the arguments of `jm.bootstrap` that have these names, and return the units that they describe."""
        is_by_row = isinstance(units, Integral)
        if not is_by_row and np.ndim(units) != 1:
            raise InputError("units must be the number of rows, or a cluster label for each row.")
        if is_by_row:
            check_size("units", units, MOST_ROWS, 0)
        index = next((x.index for x in (units, frequencies, strata) if isinstance(x, pd.Series)), None)
        frequencies = by_label("frequencies", without_value_labels(frequencies), index)
        strata = by_label("strata", strata, index)
        labels = np.arange(units) if is_by_row else np.asarray(units)
        missing_rows({"units": labels}, pd.RangeIndex(len(labels)), "raise")
        if not len(codes := pd.factorize(labels)[0]):
            raise InputError("There are no units to resample. Give the number of rows, or a label for each.")
        base = np.ones(len(codes)) if frequencies is None else np.asarray(frequencies, dtype=float)
        if base.shape != codes.shape or not (np.all(base >= 0) and base.sum() < np.inf):
            raise InputError(f"frequencies must hold a count, zero or more, for each of the {len(codes):,} rows.")
        strata = np.zeros(len(codes)) if strata is None else np.asarray(strata)
        return cls(None if is_by_row else labels, base, strata, codes, _groups(strata, codes), (0, len(codes)), index)

    def check_order(self, fitted: Sequence[pd.Index | None]) -> None:
        """Refuse Series in another order than a fitted table, whose rows would get one another's weights."""
        if self.index is not None and any(x is not None and is_reordering(x, self.index) for x in fitted):
            raise InputError(
                "units, frequencies or strata is a Series in another order than the table that is fitted, and the "
                "weights are paired with its rows by position. Use .reindex(table.index), or pass .to_numpy()."
            )

    def check_enough(self) -> None:
        if self.codes.max() < 1:
            raise InputError("There is only one unit to resample. Use a finer one.")
        if self.frequencies.sum() < 2:
            raise InputError("frequencies must hold counts of observations, and so sum to two or more.")

    def pooled(self, shares: Sequence[Sequence[int]]) -> Units:
        """Return the units of all processes together, if these units are only this process's share.

        If each process drew its own units from the same seed, their weights would be correlated. `shares` has, for each
        fit, the number of markets or rows that every process holds.
        """
        if not shares:
            return self
        labels, frequencies, strata = zip(
            *processes.exchange((self.labels, self.frequencies, self.strata)), strict=True
        )
        counts = list(map(len, frequencies))
        are_alike = len(set(counts)) == 1 and all(np.array_equal(labels[0], other) for other in labels)
        if are_alike and counts not in map(list, shares):
            if counts[0] not in map(sum, shares):
                warn(
                    "Each process holds its own data, but all give the same units. They are taken as the units of the "
                    "whole data. If they are each process's own, give each row its unit's label, distinct across them."
                )
            return self
        units = sum(counts) if self.labels is None else np.concatenate(labels)
        first = processes.before_this_one(counts)
        everyones = Units.of(units, np.concatenate(frequencies), np.concatenate(strata))
        return replace(everyones, own=(first, first + len(self.codes)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one resample, and return it as a frequency weight for every row."""
        copies = np.zeros(self.codes.max() + 1)
        for group in self.groups:
            sizes = self.frequencies[group] if self.labels is None else np.ones(len(group))
            copies[group] = rng.multinomial(round(sizes.sum()), sizes / sizes.sum()) if sizes.any() else 0
        return copies if self.labels is None else self.frequencies * copies[self.codes]

    def identity(self) -> list[float]:
        """Return numbers that tell these units from others, so that a checkpoint of other units is refused."""
        digests = [order @ np.cos(np.arange(len(order))) for order in (self.codes, np.concatenate(self.groups))]
        return [len(self.codes), self.codes.max() + 1, len(self.groups), *digests]


def _groups(strata: np.ndarray, codes: np.ndarray) -> list[np.ndarray]:
    if strata.shape != codes.shape:
        raise InputError(f"strata must hold a label for each of the {len(codes):,} rows.")
    missing_rows({"strata": strata}, pd.RangeIndex(len(strata)), "raise")
    if interaction_codes([codes, strata]).max() > codes.max():
        raise InputError("Some unit lies in several strata. Give its rows one stratum, or number the units apart.")
    of_unit = pd.factorize(strata)[0][np.unique(codes, return_index=True)[1]]
    return np.split(np.argsort(of_unit, kind="stable"), np.cumsum(np.bincount(of_unit))[:-1])
