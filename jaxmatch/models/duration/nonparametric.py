"""The estimator of Aalen and Johansen (1978), beside which a parametric fit is judged."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames import sampling
from jaxmatch.frames.files import as_table
from jaxmatch.models.duration.data import Spells


def aalen_johansen(
    table: Any,
    *,
    time: str = "time",
    event: str = "event",
    censored: Any = 0,
    weights: Any = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """At each distinct time, the share still in their spells and each cause's cumulative incidence.

    The arguments are as for `CompetingRisks`. A spell censored at the time of an event is at risk of it.
    """
    spells = Spells.of(as_table(table, time, event, weights), time, event, censored, (), missing)
    rows = sampling.rows_kept(spells.table, spells.kept, weights, "frequency", None, "main")
    return steps(spells, rows.multipliers).rename_axis(time)


def steps(spells: Spells, weights: np.ndarray) -> pd.DataFrame:
    used = weights > 0
    times, at = np.unique(spells.time[used], return_inverse=True)
    counts = np.zeros((len(times), len(spells.causes) + 1))
    np.add.at(counts, (at, spells.cause[used] + 1), weights[used])
    hazards = counts[:, 1:] / np.cumsum(counts.sum(axis=1)[::-1])[::-1, None]
    survival = np.cumprod(1 - hazards.sum(axis=1))
    incidence = np.cumsum(np.r_[1.0, survival[:-1]][:, None] * hazards, axis=0)
    return pd.DataFrame(np.column_stack([survival, incidence]), times, [spells.survival, *spells.causes])
