"""Rows that are ordered in time, for Newey and West's covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.rows import Rows
from jaxmatch.limits import check_size

_MOST_LAGS = 10**9


@dataclass(frozen=True, eq=False)
class NeweyWest:
    """A covariance for rows that are correlated over time (Newey and West 1987), to pass as `cov`.

    The product of two rows' scores gets the weight `1 - j / (lags + 1)` if they are j periods apart, up to `lags`.

    Args:
        lags: How many periods apart two rows may be and still be correlated.
        time: Each row's period, as whole numbers, pandas periods or dates. Give values, a Series, or the name of a
            column or of a level of the index. By default each row is one period later than the row before it.
        unit: In a panel, each row's unit, given in the same ways. Rows of different units are then independent.
            Without it, all rows of one period are summed and may be correlated (Driscoll and Kraay 1998).

    Examples:
        This series moves slowly, so the standard error of its mean doubles once four lags are allowed for.

        >>> y = np.sin(np.arange(100.0) / 3)
        >>> fit = jm.gmm(lambda mean, y: (y - mean)[:, None], 0.0, y, cov=jm.NeweyWest(4))
        >>> round(float(fit.std_errors / fit.with_cov("robust").std_errors), 1)
        2.0
    """

    lags: int
    time: Any = None
    unit: Any = None

    def __post_init__(self) -> None:
        check_size("lags", self.lags, _MOST_LAGS, 0)


def with_periods(rows: Rows, cov: Any, table: Any) -> Rows:
    """Return the rows with the lags, periods and units that `cov` asks for, if it is a `NeweyWest`.

    `table` has the rows before any were dropped. It is None if `cov` can name no column.
    """
    if not isinstance(cov, NeweyWest):
        return rows
    if rows.clusters:
        raise InputError(
            "Clusters and jm.NeweyWest cannot be combined. Give only `cluster`, which allows any correlation within a "
            "cluster, or only `cov=jm.NeweyWest(lags, time, unit)`."
        )
    named = {"time": cov.time, "unit": cov.unit}
    given = {name: row_values(name, values, table, rows.count) for name, values in named.items() if values is not None}
    used = rows.positions
    sampling.missing_rows({n: x[used] for n, x in given.items()}, sampling.row_index(table, rows.count)[used], None)
    units = pd.factorize(given["unit"])[0] if "unit" in given else None
    if "time" in given:
        periods = _whole_periods(given["time"])
    else:
        periods = np.arange(rows.count) if units is None else pd.Series(units).groupby(units).cumcount().to_numpy()
    rows = replace(rows, lags=int(cov.lags), periods=periods[used], units=None if units is None else units[used])
    _check_lags(rows, int(cov.lags))
    return rows


def looked_up(cov: Any, values_of: Callable[[str, Any], Any]) -> Any:
    """Return `cov` with `values_of(option, given)` as its time and unit, for a model whose rows have no order."""
    if not isinstance(cov, NeweyWest):
        return cov
    if cov.time is None:
        raise InputError('These rows have no order in time. Name a column, as in jm.NeweyWest(2, time="year").')
    return replace(
        cov, time=values_of("time", cov.time), unit=None if cov.unit is None else values_of("unit", cov.unit)
    )


def row_values(option: str, values: Any, table: Any, count: int) -> np.ndarray:
    """Return a value for each row, given as values or as the name of a column or of a level of the index."""
    if isinstance(values, str):
        index = sampling.row_index(table, count)
        is_level = values in index.names and not (isinstance(table, pd.DataFrame) and values in table)
        if not is_level and (isinstance(table, pd.Series) or (isinstance(table, pd.DataFrame) and not table.size)):
            table = None
        values = index.get_level_values(values) if is_level else sampling.named_column(option, table, values)
    return sampling.per_row(option, values, count, table)


def _whole_periods(time: np.ndarray) -> np.ndarray:
    """Number the periods so that neighbours differ by one. An unused row with no time gets an arbitrary number."""
    codes, levels = pd.factorize(time)
    levels = pd.Index(list(levels) if levels.dtype == object else levels)
    if isinstance(levels, pd.PeriodIndex):
        return (levels.asi8 // levels.freq.n)[codes]
    if levels.inferred_type in ("datetime64", "datetime", "date"):
        return _periods_of_dates(pd.DatetimeIndex(levels).tz_localize(None))[codes]
    numbers = levels.to_numpy()
    if numbers.dtype.kind not in "iuf" or not np.all((numbers == np.round(numbers)) & (abs(numbers) < 2**62)):
        raise InputError(
            "time must be whole numbers, pandas periods or dates. Number the periods so that neighbours differ by "
            "one, as in 4 * year + quarter, or convert text with pd.to_datetime."
        )
    _warn_of_calendar_codes(numbers)
    return numbers.astype(np.int64)[codes]


def _warn_of_calendar_codes(numbers: np.ndarray) -> None:
    """Warn of codes such as 19904, 199012 or 19901231, in which the end of one year is far from the next's start."""
    for base, first, last in ((10, 1, 4), (100, 1, 53), (10_000, 101, 1231)):
        years, parts = np.divmod(numbers, base)
        if np.all((years >= 1700) & (years <= 2200) & (parts >= first) & (parts <= last)) and np.ptp(years):
            warn(
                f"time has values such as {numbers[0]:.0f}, which look like a year followed by a quarter, month or "
                "day. They are taken as plain numbers, so the lags do not reach across years. Give dates, or number "
                "the periods so that neighbours differ by one, as in 12 * year + month."
            )


def _periods_of_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Count in the longest step that fits all the dates: some months, a working day, or a fixed length of time."""
    months, days = np.asarray(12 * dates.year + dates.month, np.int64), dates.to_numpy().astype("datetime64[D]")
    ticks = (dates - dates.min()).to_numpy().astype(np.int64)
    if pd.Index(months).is_unique:
        ticks = months - months.min()
    elif pd.Index(days).is_unique:
        is_working = np.is_busday(days).all()
        ticks = np.busday_count(days.min(), days) if is_working else (days - days.min()).astype(np.int64)
    return ticks // max(np.gcd.reduce(ticks), 1)


def _check_lags(rows: Rows, lags: int) -> None:
    assert rows.periods is not None
    counted = rows.multipliers > 0
    periods, units = rows.periods[counted], None if rows.units is None else rows.units[counted]
    gaps, is_one_series = _sorted_gaps(periods, units, lags)[1], units is None or np.ptp(units) == 0
    if not gaps.any():
        raise InputError("All rows are in one period, which says nothing about variance. Check `time`.")
    if lags and not np.any((gaps > 0) & (gaps <= lags)):
        warn(
            f"No two periods{'' if is_one_series else ' of one unit'} are within {lags} of each other, so the lags "
            "have no effect. Number the periods so that neighbours differ by one."
        )
    elif is_one_series and lags >= np.ptp(periods):
        warn(f"{lags} lags span the whole sample, which makes the errors far too small. Use fewer lags.")


def _sorted_gaps(periods: np.ndarray, units: np.ndarray | None, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of the rows in time, and the distance from each to the next, which is at most `lags + 1`."""
    order = np.argsort(periods, kind="stable") if units is None else np.lexsort((periods, units))
    gaps = np.minimum(np.diff(periods[order]), lags + 1)
    return order, gaps if units is None else np.where(np.diff(units[order]) == 0, gaps, lags + 1)


class Windows(NamedTuple):
    """Every run of `lags + 1` periods that holds a row.

    Two rows that are j periods apart share `lags + 1 - j` runs, so the runs' sums of scores are a square-root factor
    of Newey and West's variance. Runs that hold the same rows are listed once, with a larger weight.
    """

    order: Any  # of the rows in time
    first: Any  # each run holds the rows `order[first:last]`
    last: Any
    weights: Any

    @classmethod
    def of(cls, periods: np.ndarray, units: np.ndarray | None, lags: int) -> Windows:
        order, gaps = _sorted_gaps(periods, units, lags)
        enters = np.r_[0, np.cumsum(gaps)]
        leaves = enters + lags + 1
        changes = np.sort(np.r_[enters, leaves], kind="stable")
        lengths = np.diff(changes)
        first, last = (np.searchsorted(times, changes[:-1][lengths > 0], "right") for times in (leaves, enters))
        return cls(order, first, last, np.sqrt(lengths[lengths > 0] / (lags + 1)))

    def sums(self, running: Any, part: slice = slice(None)) -> Any:
        """Return the runs' weighted sums. `running[i]` is the sum of the first i rows in time."""
        return self.weights[part, None] * (running[self.last[part]] - running[self.first[part]])
