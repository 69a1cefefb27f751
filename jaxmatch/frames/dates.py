"""Dates written as text."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import name_rows, refuse_rows

ORDERS = ("day_first", "month_first")
KNOWN_ORDER = "jaxmatch.date_order"  # in a column's attrs: the order to use where its own values leave it open
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?:Z| UTC|[-+]\d\d:?\d\d)?)?"
_ZONE = re.compile(r"(?<=:\d\d)(?:\.\d+)?(?: ?[AP]M)?(?P<zone> ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?))$")
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_FIRST_DOUBTFUL_YEAR = 2040  # from here on, a year of two digits is more likely a birth in the century before
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d){_TIME}")
_OTHERS = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)
_REMEDY = 'Read the file with dates="day_first" or "month_first" in jm.read_table, or --dates in a command.'


def _texts(column: pd.Series) -> list[str]:
    return [str(text).strip() for text in column.dropna().unique().tolist()]


def is_date(text: str) -> bool:
    """Return whether a text is spelt like a date."""
    return bool(_YEAR_LAST.fullmatch(text) or _OTHERS.fullmatch(text))


def looks_like_dates(column: pd.Series) -> bool:
    """Return whether a column has values, and all of them are spelt like dates."""
    present = column.dropna()
    return len(present) > 0 and is_date(str(present.iloc[0]).strip()) and all(map(is_date, _texts(present)))


def _order(column: pd.Series) -> tuple[str | None, str]:
    """Return the order of day and month that the values prove, and otherwise why it is in doubt, if it matters."""
    parts = [(x, int(found[1]), int(found[3])) for x in _texts(column) if (found := _YEAR_LAST.fullmatch(x))]
    proved = [order for order, at in zip(ORDERS, (1, 2), strict=True) if any(part[at] > 12 for part in parts)]  # type: ignore[operator]
    doubtful = next((text for text, first, second in parts if first != second), None)
    if short := next((x for x in _texts(column) if re.fullmatch(rf"\d\d-\d\d-\d\d{_TIME}", x)), None):
        return (
            None,
            f"Column {column.name!r} has {short!r}, whose year may be first. Write years in full. Or if it is last: "
            f"{_REMEDY}",
        )
    if len(proved) == 1 or doubtful is None:
        return (*proved, ORDERS[0])[0], ""
    if proved:
        return None, f"Column {column.name!r} has some dates with the day first and some with the month. Write one way."
    if known := column.attrs.get(KNOWN_ORDER):
        return known, ""
    rows = name_rows(column.index, column.astype(str).str.strip() == doubtful)
    return None, f"Column {column.name!r} has {doubtful!r} in {rows}, whose day may be first or second. {_REMEDY}"


def proved_order(column: pd.Series) -> str | None:
    """Return the order of day and month that a column of dates proves, as `13/04/2011` does, or None."""
    if column.dtype != object or not looks_like_dates(column):
        return None
    parts = (found for text in _texts(column) if (found := _YEAR_LAST.fullmatch(text)))
    return _order(column)[0] if any(max(int(x[1]), int(x[3])) > 12 for x in parts) else None


def date_among(text: str, dates: pd.Series) -> Any:
    """Return a date that a formula writes as text, in the order of day and month of the column that it meets."""
    if not _YEAR_LAST.fullmatch(text):
        return pd.Timestamp(text, tz=dates.dt.tz)
    one = pd.Series([text], name=dates.name, dtype=object)
    one.attrs = dates.attrs
    if not doubt(one):
        return as_dates(one)[0].tz_localize(dates.dt.tz)
    date = pd.Timestamp(text, tz=dates.dt.tz)
    warn(f"The formula's date {text!r} is read as {date.day} {date:%B %Y}. Write dates as 2011-01-31.")
    return date


def doubt(column: pd.Series) -> str:
    """Return why a column of dates cannot be read without an option, or nothing."""
    return _order(column)[1] if looks_like_dates(column) else ""


def as_dates(column: pd.Series, order: str | None = None) -> pd.Series:
    """Return a column as dates. A year of two digits is from 1969 to 2068, and a time is local, whatever its zone."""
    if column.dtype.kind == "M":
        return column
    order, reason = (order, "") if order else _order(column)
    if reason:
        raise InputError(reason)
    codes, labels = pd.factorize(column)
    found = _parse([str(label).strip() for label in labels.tolist()], order)
    dates = pd.Series(np.append(found, np.datetime64("NaT", "us"))[codes], column.index, name=column.name)
    problem = f"Column {column.name!r} holds something that is not a date, or has its day and month the other way,"
    refuse_rows(column.to_frame(), dates.isna() & column.notna(), problem, "Write dates as 2011-01-31.")
    dates.attrs = column.attrs
    return dates


def _parse(texts: list[str], order: str | None) -> np.ndarray:
    """Return texts as dates, with NaT for any that is not one."""

    def year_first(text: str) -> str:
        if found := _YEAR_LAST.fullmatch(text):
            day, month = (found[1], found[3])[:: 1 if order == "day_first" else -1]
            year = found[4] if len(found[4]) == 4 else f"{19 + (int(found[4]) < 69)}{found[4]}"
            text = "" if int(month) > 12 else f"{year}-{month:0>2}-{day:0>2}{text[found.end(4) :]}"
        return text[: zoned.start("zone")] if (zoned := _ZONE.search(text)) else text

    spelt = pd.Series(list(map(year_first, texts)), dtype=object)
    dates = pd.to_datetime(spelt, format="ISO8601", errors="coerce").to_numpy("M8[us]", copy=True)
    for position in np.flatnonzero(np.isnat(dates)):  # the names of months, and times with AM or PM
        text = spelt[position]
        if _OTHERS.fullmatch(text) and not re.match(r"\d{4}\D(?:1[3-9]|[2-9]\d)", text):
            date = pd.to_datetime(text, format="mixed", errors="coerce")
            date = date - pd.DateOffset(years=100) if date.year > 2068 and str(date.year) not in text else date
            dates[position] = date.to_datetime64()
    return dates


def read_dates(
    labels: pd.Series, codes: np.ndarray, index: pd.Index, name: Any, path: Path, order: str | None
) -> pd.Series | None:
    """Return a file's column of dates, or None if the column is something else.

    Without an `order` the dates stay text, as they are written, and there is a warning if they could be misread.

    Args:
        labels: The column's values, usually each once.
        codes: Each row's position among the labels, or -1 for a missing value.
        index: The rows' labels.
        name: The column's name.
        path: The file, for messages.
        order: The user's choice among `ORDERS`, if there is one.
    """
    is_iso = labels.str.fullmatch(_ISO).all()  # the usual spelling, which needs no loop over the values
    if not (is_iso or looks_like_dates(labels)):
        return None
    column = pd.Series(labels.array.take(codes, allow_fill=True), index, name=name)
    if order:
        return as_dates(column, order)
    if not is_iso and (reason := doubt(column) or _doubt_of_century(labels.tolist(), name)):
        warn(f"{path}: {reason}")
    return column


def _doubt_of_century(texts: list[str], name: Any) -> str:
    """Return why a date with a year of two digits may be a hundred years earlier than it would be read, or nothing."""
    if any(re.fullmatch(r"(?:\d\.\d\d?|\d\d?\.\d)\.\d\d", text) for text in texts):
        return ""  # 1.13.50 is more often a code than a date
    years = pd.DatetimeIndex(_parse(texts, _order(pd.Series(texts))[0])).year
    for text, year in zip(texts, years, strict=True):
        if _FIRST_DOUBTFUL_YEAR <= year <= 2068 and str(int(year)) not in text:
            return (
                f"Column {name!r} has {text!r}, whose century is in doubt. Write years in full. Or if it is in "
                f"{year:.0f}: {_REMEDY}"
            )
    return ""
