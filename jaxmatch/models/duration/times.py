"""When each row of a table starts and stops, checked, and which rows make up a spell."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import numbers, refuse_rows, require_columns
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.limits import check_size

_TIED_SHARE, _TIED_PAIRS = 0.025, 30  # 2.5% of pairs are tied if spells last twenty whole periods on average
_MOST_BREAKS = 1000


class Times(NamedTuple):
    """The times at which the rows start and stop. Each field has an entry for each row."""

    entry: np.ndarray
    time: np.ndarray  # until which the spell is known to have lasted
    high: np.ndarray  # above `time` where the spell ended between the two, and otherwise equal to it
    is_first: np.ndarray  # whether the row is its spell's first


def time_columns(time: Any) -> tuple[Any, Any]:
    """Return the column of times or of lower limits, and any column of upper limits."""
    if not isinstance(time, tuple | list):
        return time, None
    if len(time) != 2:
        raise InputError(f'time must be one column or a pair, as in time=("low", "high"), not {len(time)} of them.')
    return time[0], time[1]


def upper_limits(table: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column in which an empty cell, like infinity, says that there is no limit."""
    require_columns(table, [column])
    given = without_value_labels(table[column])
    is_finite = (given.notna() & ~given.isin([np.inf, "inf", "Inf"])).to_numpy(bool)
    limits = np.full(len(table), np.inf)
    limits[is_finite] = numbers(table[[column]][is_finite], column)
    return limits


def read_times(
    table: pd.DataFrame, column: str, high: np.ndarray | None, entry: Any, spell: np.ndarray | None, ended: np.ndarray
) -> Times:
    """Return the rows' checked times. `spell` numbers each row's spell, and `ended` marks the rows with an event."""
    time = numbers(table, column)
    if high is None:
        remedy = 'If times are rounded, give the limits between which each spell ended, with time=("low", "high").'
        is_bad = (time < 0) | ((time == 0) & (ended | (entry is None)))
        refuse_rows(table, is_bad, f"Column {column!r} is not positive", remedy)
    else:
        refuse_rows(table, time < 0, f"Column {column!r} is negative", "A lower limit is zero or more.")
        refuse_rows(table, high < time, f"The upper limit is below {column!r}", "Give the lower limit first.")
    high = time if high is None else np.where(ended, high, time)
    before, is_first = np.zeros(len(table)), np.ones(len(table), bool)
    if spell is not None:
        order = np.lexsort((ended, time, spell))
        follows = np.diff(spell[order]) == 0
        earlier, later = order[:-1][follows], order[1:][follows]
        before[later], is_first[later] = time[earlier], False
        refuse_rows(
            table,
            ended & np.isin(np.arange(len(table)), earlier),
            "A spell ends, but has a later row,",
            "Only its last row holds an event. Give a repeated spell its own label, and count its time from zero.",
        )
    start = before if entry is None else numbers(table, entry)
    refuse_rows(table, start < 0, f"Column {entry!r} is negative", "Count time from the start of the spell.")
    refuse_rows(table, start < before * (1 - 1e-9), "A spell's rows overlap", "Start each where the one before stops.")
    refuse_rows(
        table,
        (high < start) | ((high == start) & ended),
        "A spell stops before it is first seen, or ends at that moment,",
        "Count both times from the start of the spell. If times are rounded, give the end as an interval.",
    )
    refuse_rows(
        table,
        (time < start) & ~is_first,
        "The interval in which a spell ended starts before its last row",
        "Covariates must be constant within that interval, so start the row at its lower limit or before.",
    )
    return Times(start, np.maximum(time, start), high, is_first)


def rows_continue(times: Times, group: np.ndarray) -> bool:
    """Return whether most late entries come just as another row of the same group stops."""
    is_late, lasts = times.entry > 0, times.time > times.entry
    starts = pd.MultiIndex.from_arrays([group[is_late], times.entry[is_late]])
    return 2 * starts.isin(pd.MultiIndex.from_arrays([group[lasts], times.time[lasts]])).sum() > len(starts)


def coarseness(times: Times, ended: np.ndarray) -> str:
    """Return a remark if the exact ends are so often tied that they must have been rounded, and otherwise nothing."""
    ends = times.time[ended & (times.high == times.time)]
    counts = np.unique(ends, return_counts=True)[1].astype(float)
    pairs = np.sum(counts * (counts - 1)) / 2
    if pairs < max(_TIED_PAIRS, _TIED_SHARE * len(ends) * (len(ends) - 1) / 2):
        return ""
    return (
        f"{len(ends):,} spells end at only {len(counts):,} distinct times. Rounded times that are taken as exact bias "
        'the estimates. Give the limits between which each spell ended, with time=("low", "high").'
    )


def checked_breaks(breaks: Any, hazard: str) -> tuple[float, ...]:
    """Return the times at which a piecewise-constant hazard changes."""
    if (breaks is None) == (hazard == "piecewise"):
        raise InputError('hazard="piecewise" and breaks go together, as in hazard="piecewise", breaks=[30, 90, 365].')
    if breaks is None:
        return ()
    given = np.atleast_1d(breaks)
    is_rising = given.ndim == 1 and given.dtype.kind in "iuf" and np.all(given[1:] > given[:-1]) and np.all(given >= 0)
    inner = tuple(float(x) for x in given if 0 < x < np.inf) if is_rising else ()  # zero and infinity may be listed
    if not inner:
        raise InputError(f"breaks must be rising, positive numbers, such as [30, 90], not {listing(given.ravel())}.")
    check_size("The number of breaks", len(inner), _MOST_BREAKS)
    return inner


def check_pieces(times: Times, cause: np.ndarray, causes: pd.Index, breaks: tuple[float, ...]) -> None:
    """Refuse a piece in which some cause can have ended no spell, since its log hazard there is minus infinity."""
    last = np.searchsorted(breaks, times.high)
    first = np.minimum(np.searchsorted(breaks, times.time, "right"), last)
    edges, size = [0, *breaks, np.inf], len(breaks) + 2
    for number, label in enumerate(causes):
        own = cause == number
        reaching = np.cumsum(np.bincount(first[own], minlength=size) - np.bincount(last[own] + 1, minlength=size))[:-1]
        if not reaching.all():
            at = int(np.argmin(reaching))
            raise InputError(
                f"No spell ends by {listing([label])} between the times {edges[at]:g} and {edges[at + 1]:g}, so that "
                "hazard cannot be estimated. Remove a break, to join the piece to its neighbour."
            )
