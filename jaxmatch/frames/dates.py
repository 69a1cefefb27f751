"""Dates written as text."""

from __future__ import annotations

import re

import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import name_rows, refuse_rows

ORDERS = ("day_first", "month_first")
_TIME = r"(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(\d{{4}}|\d\d){_TIME}")
_OTHERS = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)
_REMEDY = 'Read the file with dates="day_first" or "month_first" in jm.read_table, or --dates in a command.'


def _texts(column: pd.Series) -> list[str]:
    return [str(text).strip() for text in column.dropna().unique()]


def looks_like_dates(column: pd.Series) -> bool:
    return column.notna().any() and all(_YEAR_LAST.fullmatch(x) or _OTHERS.fullmatch(x) for x in _texts(column))


def _order(column: pd.Series) -> tuple[str | None, str]:
    """The order of day and month that the values prove, and otherwise why it is in doubt, if it matters."""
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
    rows = name_rows(column.index, column.astype(str).str.strip() == doubtful)
    return None, f"Column {column.name!r} has {doubtful!r} in {rows}, whose day may be first or second. {_REMEDY}"


def doubt(column: pd.Series) -> str:
    """Why a column of dates cannot be read without an option, or nothing."""
    return _order(column)[1] if looks_like_dates(column) else ""


def as_dates(column: pd.Series, order: str | None = None) -> pd.Series:
    """A column as dates. A year of two digits is from 1969 to 2068, and a time is local, whatever its zone."""
    if column.dtype.kind == "M":
        return column
    order, reason = (order, "") if order else _order(column)
    if reason:
        raise InputError(reason)

    def read(text: str) -> pd.Timestamp:
        if found := _YEAR_LAST.fullmatch(text):
            day, month = (found[1], found[3])[:: 1 if order == "day_first" else -1]
            year = found[4] if len(found[4]) == 4 else f"{19 + (int(found[4]) < 69)}{found[4]}"
            text = f"{year}-{month:0>2}-{day:0>2}{text[found.end(4) :]}"
            if int(month) > 12:  # which pandas would take for the day
                return pd.NaT
        elif not _OTHERS.fullmatch(text):
            return pd.to_datetime(text, format="ISO8601", errors="coerce").tz_localize(None)
        date = pd.to_datetime(text, format="mixed", errors="coerce")
        return date - pd.DateOffset(years=100) if date.year > 2068 and str(date.year) not in text else date

    dates = pd.to_datetime(column.map({x: read(str(x).strip()) for x in column.dropna().unique()}).astype(object))
    problem = f"Column {column.name!r} holds something that is not a date, or has its day and month the other way,"
    refuse_rows(column.to_frame(), dates.isna() & column.notna(), problem, "Write dates as 2011-01-31.")
    return dates
