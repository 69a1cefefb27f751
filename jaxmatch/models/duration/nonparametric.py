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
    """At each distinct time, the share still in their spells and each cause's cumulative incidence.

    The arguments are as for `CompetingRisks`. A spell censored at the time of an event is at risk of it, and one that
    enters then is not. An end within an interval counts at the upper limit, which is right if no intervals overlap.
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
