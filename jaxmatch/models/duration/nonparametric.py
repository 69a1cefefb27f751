"""The estimator of Aalen and Johansen (1978), beside which a parametric fit is judged."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import warn
from jaxmatch.frames.files import as_table
from jaxmatch.models.duration.data import Spells
from jaxmatch.models.duration.times import time_columns


def aalen_johansen(
    table: Any,
    *,
    time: str | tuple[str, str] = "time",
    event: str | None = "event",
    censored: Any = 0,
    weights: Any = None,
    missing: str = "raise",
    entry: str | None = None,
    spell: str | None = None,
) -> pd.DataFrame:
    """Estimate survival and each cause's cumulative incidence without a model (Aalen and Johansen 1978).

    Survival is the Kaplan-Meier estimate. At each time, a cause's incidence rises by the survival until then, times the
    share of the spells at risk that the cause ends. A spell that is censored at the time of an event counts as at risk,
    and a spell that enters at that time does not.

    Args:
        table: A DataFrame or a file's path, with a row for each spell, or several rows if `spell` is given.
        time: The column of durations, or a pair of columns between whose times each spell ended. An end within an
            interval counts at the upper limit, which is right if no intervals overlap.
        event: The column that says which cause ended each spell, or None if there is one risk.
        censored: The value of `event` for a spell that had not ended, or None if no spell is censored.
        weights: The column of the spells' weights, or a weight for each row.
        missing: `"raise"`, or `"drop"` to leave out a row that lacks a value, and any later rows of its spell.
        entry: The column of times from which each row is observed, counted from the start of its spell.
        spell: A column that labels the spells, if a spell can have several rows.

    Returns:
        A table with a row for each distinct time. The column `"survival"` has the share of spells that have not ended,
        and each cause's column has the share that the cause has ended.

    Examples:
        >>> from jaxmatch.models import duration
        >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
        >>> print(duration.aalen_johansen(spells).round(3))
              survival     1     2
        time
        1.0       0.75  0.25  0.00
        2.0       0.50  0.25  0.25
        3.0       0.25  0.50  0.25
        4.0       0.25  0.50  0.25
    """
    table = as_table(table, time, event, weights, entry, spell)
    spells = Spells.of(table, time, event, censored, (), missing, entry, spell)
    rows = spells.units.sampled(weights, "frequency", None, "main", None)
    if intervals_overlap(spells):
        warn("Some spells stop within other spells' intervals. Ends count at their upper limits, so the curves lag.")
    low, high = time_columns(time)
    return steps(spells, rows.multipliers[spells.units.codes]).rename_axis(low if high is None else high)


def intervals_overlap(spells: Spells) -> bool:
    """Return whether any row stops strictly inside the interval in which a spell ended."""
    stops = np.unique(spells.times.high)
    return bool(np.any(np.searchsorted(stops, spells.times.high) > np.searchsorted(stops, spells.times.time, "right")))


def steps(spells: Spells, weights: np.ndarray) -> pd.DataFrame:
    """Return the table of `aalen_johansen`, given a weight for each row."""
    used = (weights > 0) & (spells.times.high > spells.times.entry)
    times, at = np.unique(spells.times.high[used], return_inverse=True)
    counts = np.zeros((len(times), len(spells.causes) + 1))
    np.add.at(counts, (at, spells.cause[used] + 1), weights[used])
    entering = np.bincount(np.searchsorted(times, spells.times.entry[used], "right"), weights[used], len(times))
    at_risk = np.cumsum((counts.sum(axis=1) - np.r_[entering[1:], 0.0])[::-1])[::-1]
    hazards = counts[:, 1:] / at_risk[:, None]
    survival = np.cumprod(1 - hazards.sum(axis=1))
    incidence = np.cumsum(np.r_[1.0, survival[:-1]][:, None] * hazards, axis=0)
    return pd.DataFrame(np.column_stack([survival, incidence]), times, [spells.survival, *spells.causes])
