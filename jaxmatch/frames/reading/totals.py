"""Rows of totals and subtotals, which are not observations."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import warn
from jaxmatch.frames.checks import name_rows
from jaxmatch.frames.reading.cells import TextColumn, bytes_of, contains, matches
from jaxmatch.frames.reading.numbers import look_like_numbers, parse_numbers
from jaxmatch.frames.reading.plain_numbers import PlainNumbers

_WORD = (
    "(?:(?:grand |sub-? ?|sous-)?totals?|sum|suma|somme|(?:zwischen|gesamt)?summe|(?:ins)?gesamt|gesamtergebnis"
    "|(?:eind)?totaa?le?|totalt|合计|合計|总计|総計|итого)"
)
_FOOTNOTE = r"(?: ?(?:[*†¹²³]+|\(\w\)|\[\w\]))?"
_TOTAL = f"(?i:{_WORD}{_FOOTNOTE} ?:?)"
_AVERAGE = f"(?i:(?:average|avg\\.?|mean|mittelwert|moyenne){_FOOTNOTE} ?:?)"
_STARTS_LIKE_TOTAL = rf"(?i:{_WORD}(?:[^\pL].*)?|all(?: .*)?|overall|ensemble|{_AVERAGE})"
_IS_INITIAL = np.array([byte > 127 or chr(byte).lower() in "aegimostz" for byte in range(256)])  # of those labels
_ENDS_LIKE_TOTAL = f"(?i: {_WORD}:?)$"
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    _AVERAGE: np.mean,
    "median": np.median,
    "min(?:imum)?": np.min,
    "max(?:imum)?": np.max,
    r"s\.?d|std|(?:std?|standard)\.? ?dev(?:iation)?": partial(np.std, ddof=1),
    "var(?:iance)?": partial(np.var, ddof=1),
    "n|count|obs(?:ervations)?": len,
}
_MOST_LABELS_TO_ADD = 10_000  # longer columns of formatted numbers are not worth parsing twice
_SMALLEST_SUM = 20  # in a sparse column of small counts, one may equal the rest by chance

Columns = Mapping[str, PlainNumbers | TextColumn]


def total_rows(columns: Columns, index: pd.Index, kept: Collection[str], path: Path) -> np.ndarray:
    """Return the mask of the rows to leave out, and warn of them and of any that stay in doubt.

    A firm may be called Total. So a row is left out only if it has such a label and its numbers add up other rows, or
    if the label is the only word in a column of numbers. The columns in `kept` hold labels, whatever those say.
    """
    is_candidate, is_named, is_stray, is_average = (np.zeros(len(index), bool) for _ in range(4))
    holder = ""
    for name, column in columns.items():
        if isinstance(column, TextColumn) and name not in kept and (found := _may_be_totals(column.labels)).any():
            is_candidate |= column.rows_with(found)
            is_average |= column.rows_with(matches(column.labels, _AVERAGE))
            rows = column.rows_with(matches(column.labels, _TOTAL))
            is_named, holder = is_named | rows, name if rows.any() or not holder else holder
            others = column.labels.filter(~found & ~matches(column.labels, ""))
            if rows.sum() == 1 and rows[-1] and len(others) > 2 and look_like_numbers(others).all():
                is_stray |= rows
    is_statistic, heading = _closing_statistics(columns, kept, is_candidate)
    is_total, is_candidate, holder = is_stray | is_statistic, is_candidate | is_statistic, holder or heading
    if is_candidate.any():
        is_total = is_total | _add_up(columns, is_candidate, is_named)
        if is_average.sum() == 1 and _holds(np.mean, columns, is_candidate, int(is_average.argmax())):
            is_total = is_total | is_average
    if not is_candidate.any() and _ends_in_unlabelled_sums(columns, len(index)):
        warn(f"In {path}, line {index[-1]} holds the sums of the lines above it. If it is a row of totals, remove it.")
    elif not (is_total | is_named).any() and (summed := _sum_at_an_end(columns, kept)):
        warn(
            f"In {path}, column {summed[0]!r} has in line {index[summed[1]]} the sum of all its other lines. That line "
            "was read as data. If it is a total, such as a whole country's, remove it."
        )
    remedy = f"pass text={holder!r} to jm.read_table, or --text in a command"
    if is_total.any():
        warn(f"In {path}, the totals in {name_rows(index, is_total)} were left out. To keep such rows, {remedy}.")
    if (is_named := is_named & ~is_total).any():
        warn(
            f"In {path}, column {holder!r} seems to mark totals in {name_rows(index, is_named)}, which were read as "
            f"data. Remove any row of totals. If the label is a name, {remedy}."
        )
    return is_total


def _may_be_totals(labels: Any) -> np.ndarray:
    """Return the mask of the labels like `Total` or `North Total`. A first letter rules out most names quickly."""
    content, offsets = bytes_of(labels)
    if not content.size:
        return np.zeros(len(labels), bool)
    found = _IS_INITIAL[content.take(offsets[:-1], mode="clip")]
    found[found] = matches(labels.filter(found), _STARTS_LIKE_TOTAL)
    return found | contains(labels, _ENDS_LIKE_TOTAL) if (content == ord(" ")).any() else found


def _readings(column: PlainNumbers | TextColumn) -> Iterator[np.ndarray]:
    """Yield a column's numbers under each decimal mark that it may have, with NaN for any other cell."""
    if isinstance(column, PlainNumbers):
        yield column.values
    elif look_like_numbers(column.labels[:50]).any():
        for mark in ".,":
            values = parse_numbers(column.labels, mark, strict=False)
            assert values is not None
            yield column.spread(values).astype(float)


def _add_up(columns: Columns, is_candidate: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """Return the mask of the candidates that are the sum of the rows just above, just below, or in the whole table.

    Years and averages do not add up, so a third of the numbers suffice in a row that is named a total. Under a
    label such as `All`, most must add up.
    """
    rows = np.flatnonzero(is_candidate)
    edges = np.concatenate([[0], rows, [len(is_candidate)]])
    filled, agreeing = np.zeros(len(rows)), np.zeros((3, len(rows)))
    for column in columns.values():
        is_filled, agrees = np.zeros(len(rows), bool), np.zeros((3, len(rows)), bool)
        for values in _readings(column):
            data = np.where(is_candidate | ~np.isfinite(values), 0.0, values)
            sums, counts = (np.diff(np.append([0], np.cumsum(x))[edges]) for x in (data, data != 0))
            is_filled |= np.isfinite(values[rows])
            for way, part in enumerate((slice(-1), slice(1, None), None)):
                total, count = (sums.sum(), counts.sum()) if part is None else (sums[part], counts[part])
                agrees[way] |= (count > 1) & (total != 0) & np.isclose(values[rows], total, rtol=1e-3, atol=0)
        filled, agreeing = filled + is_filled, agreeing + agrees
    is_sum = (agreeing > 0) & np.where(is_named[rows], 3 * agreeing >= filled, 2 * agreeing > filled)
    # Among many rows with such a label, a few equal their neighbours' sum by chance.
    is_sum[:2] &= 2 * is_sum[:2].sum(axis=1, keepdims=True) >= len(rows) - is_sum[2].sum()
    is_sum &= is_named[rows] | (2 * is_sum.any(axis=0).sum() >= len(rows))
    found = np.zeros(len(is_candidate), bool)
    found[rows] = is_sum.any(axis=0)
    return found


def _holds(statistic: Callable[[np.ndarray], Any], columns: Columns, is_candidate: np.ndarray, row: int) -> bool:
    """Return whether a row at the top or bottom of the table holds, in most columns, a statistic of the data."""
    if not (is_candidate[:row].all() or is_candidate[row:].all()):
        return False
    filled = agreeing = 0
    for column in columns.values():
        pairs = [(x[row], x[~is_candidate & np.isfinite(x)]) for x in _readings(column) if np.isfinite(x[row])]
        pairs = [(value, data) for value, data in pairs if len(data) > 2 and np.ptp(data) > 0]
        filled += bool(pairs)
        agreeing += any(_is_rounding_of(value, statistic(data), data.std()) for value, data in pairs)
    return 2 * agreeing > filled


def _is_rounding_of(value: float, exact: float, spread: float) -> bool:
    slack = max(0.5 * 10.0**-digits if value == round(value, digits) else 1e-6 * abs(value) for digits in range(7))
    return bool(abs(value - exact) <= min(slack, 0.05 * spread))


def _closing_statistics(columns: Columns, kept: Collection[str], is_candidate: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the mask of the last rows if they are statistics such as `Median` and `Max`, and the column that says so.

    Most of them must hold what their labels say. One row alone is not enough if it may be a name, like Max or SD.
    """
    found = np.zeros(len(is_candidate), bool)
    for name, column in columns.items():
        if not isinstance(column, TextColumn) or name in kept:
            continue
        statistics = {}
        for row in range(len(found) - 1, max(len(found) - 15, 0), -1):
            label = column.labels[column.codes[row]].as_py().rstrip(":. ")
            named = [f for pattern, f in _STATISTICS.items() if re.fullmatch(pattern, label, re.IGNORECASE)]
            if named and np.count_nonzero(column.codes == column.codes[row]) == 1:  # one that repeats is a category
                statistics[row] = named[0]
            elif not is_candidate[row]:
                break
        if not statistics:
            continue
        is_summary = is_candidate.copy()
        is_summary[list(statistics)] = True
        held = [f for row, f in statistics.items() if _holds(f, columns, is_summary, row)]
        if 2 * len(held) > len(statistics) and (len(held) > 1 or held[0] in (np.mean, np.median)):
            found[list(statistics)] = True
            return found, name
    return found, ""


def _sum_at_an_end(columns: Columns, kept: Collection[str]) -> tuple[str, int] | None:
    """Return a column of amounts whose first or last value is the sum of the others, and that position.

    Such a row may have any label, as `United States` does. Numbers of both signs would add up too often by chance.
    """
    for column in (columns[name] for name in kept):
        if isinstance(column, TextColumn) and _may_be_totals(column.labels.take(column.codes[[0, -1]])).any():
            return None  # the user has asked to keep that row
    for name, column in columns.items():
        if isinstance(column, TextColumn) and len(column.labels) > _MOST_LABELS_TO_ADD:
            continue
        for values in _readings(column):
            for row, ordered in ((-1, values), (0, values[::-1])):
                is_small_count = ordered[-1] < _SMALLEST_SUM and float(ordered[-1]).is_integer()
                may_be_sum = not is_small_count and not (ordered[:1000] > ordered[-1]).any()
                if may_be_sum and _last_is_sum(ordered) and not (values < 0).any():
                    return name, row
    return None


def _ends_in_unlabelled_sums(columns: Columns, length: int) -> bool:
    """Return whether the last of several rows has a blank cell, and otherwise only the sums of its columns."""
    if length < 6:
        return False
    sums = 0
    for column in columns.values():
        if isinstance(column, PlainNumbers) and np.isnan(column.values[-1]):
            continue
        if isinstance(column, TextColumn) and not column.labels[column.codes[-1]].as_py():
            continue
        if not any(_last_is_sum(values) for values in _readings(column)):
            return False
        sums += 1
    return sums > 1 or 0 < sums < len(columns)


def _last_is_sum(values: np.ndarray) -> bool:
    above = values[:-1]
    is_sum = values[-1] != 0 and np.isclose(values[-1], above.sum(where=np.isfinite(above)), rtol=1e-6, atol=0)
    return bool(is_sum and np.count_nonzero(np.nan_to_num(above)) > 4)
