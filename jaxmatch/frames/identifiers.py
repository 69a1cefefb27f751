"""The labels of units, such as families or markets, matched across tables that store them in different ways."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import refuse_rows
from jaxmatch.frames.value_labels import ValueLabel, label_codes, without_value_labels


def label_index(labels: Any, name: Any = None) -> pd.Index:
    """Return an Index of these labels, in which value labels keep their codes."""
    items = list(labels)
    has_codes = any(isinstance(item, ValueLabel) for item in items)
    return pd.Index(items, dtype=object if has_codes else None, name=name, tupleize_cols=False)


def locate(labels: Any, values: Any) -> np.ndarray:
    """Return the position of each value among some distinct labels, or -1 if it is not there.

    A labelled number is found by its text, or by its code if the other side holds plain numbers: the family
    `3 "Smith"` matches both `"Smith"` and `3`. Numbers are compared exactly, so long identifiers stay apart.
    """
    codes, distinct = pd.factorize(values if hasattr(values, "dtype") else pd.Series(list(values), dtype=object))
    known = list(labels)
    plain = {label: at for at, label in enumerate(known) if not isinstance(label, ValueLabel)}
    every = {label.code: at for at, label in enumerate(known) if isinstance(label, ValueLabel)}
    every |= {label: at for at, label in enumerate(known)}
    found = [
        every.get(value, plain.get(value.code, -1) if isinstance(value, ValueLabel) else -1)
        for value in distinct.tolist()
    ]
    return np.array([*found, -1], dtype=int)[codes]


def as_printed(column: pd.Series) -> pd.Series:
    """Return identifiers as they are to be printed: 12, even if the file has 12.0."""
    is_whole = column.dtype.kind == "f" and ((column == column.round()) & (column.abs() < 2**53)).all()
    return column.astype(np.int64) if is_whole else column


def positions_as_written(labels: pd.Index, values: pd.Series) -> np.ndarray:
    """Return positions as `locate` does, but also match a number to its text, since a file may have both."""
    found = locate(labels, values)
    if (found < 0).any():
        texts = (as_printed(pd.Series(x)).astype(str) for x in (labels, values))
        found = np.where(found < 0, locate(*texts), found)
    return found


def find_labels(labels: Iterable[Any], values: Iterable[Any]) -> np.ndarray:
    """Return the position of each value among distinct labels, or -1 where it is absent.

    The rules are those of `locate`. Besides, a date may be given as text, and what cannot be a label is absent.
    """
    items = [x if pd.api.types.is_hashable(x) else None for x in values]
    found = locate(labels, items)
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        for at in np.flatnonzero(found < 0):
            found[at] = labels.get_indexer([items[at]])[0] if isinstance(items[at], str | np.datetime64) else -1
    return found


def find_label(labels: Iterable[Any], value: Any) -> int:
    """Return the position of one value, as `find_labels` does."""
    return int(find_labels(labels, [value])[0])


def positions_among(
    table: pd.DataFrame, column: str, labels: pd.Index, name: str, other: str, as_written: bool = False
) -> np.ndarray:
    """Return the positions of a column's labels among another table's, as `locate` finds them, or refuse them.

    With `as_written`, a number also matches its text.
    """
    found = (positions_as_written if as_written else locate)(labels, table[column])
    if (found < 0).any():
        absent = listing(map(repr, pd.unique(table[column][found < 0]).tolist()))
        remedy = "Add it there, or remove it here. Both must hold the labels as text, or both as numbers."
        refuse_rows(table, found < 0, f"The table of {other} lacks the {column} {absent}, which {name} has", remedy)
    return found


def as_labels(labels: Any, values: Sequence[Any]) -> list[Any]:
    """Return the values as they are written among the labels, such as a code as its value label. Others are kept."""
    known = list(labels)
    is_coded = any(isinstance(x, ValueLabel) for x in (*known, *values))
    if not is_coded or not all(map(pd.api.types.is_hashable, values)):
        return list(values)
    return [value if at < 0 else known[at] for value, at in zip(values, locate(known, values), strict=True)]


def with_columns(table: pd.DataFrame, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Return a table with some columns replaced or added. Unlike `assign`, this takes any name, such as `"self"`."""
    table = table.copy(deep=False)
    for name, values in columns.items():
        table[name] = values
    return table


def with_shared_columns_alike(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return the tables, with codes in place of value labels in any column that another table has as plain numbers."""
    numeric = {name for table in tables for name, column in table.items() if _is_plain_number(column)}
    return [
        with_columns(
            table, {name: without_value_labels(x) for name, x in table.items() if name in numeric and label_codes(x)}
        )
        for table in tables
    ]


def _is_plain_number(column: pd.Series) -> bool:
    dtype = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    return dtype.kind in "biuf"


def per_unit(option: str, values: Any, units: pd.Index, tables: Sequence[tuple[pd.DataFrame, np.ndarray]]) -> Any:
    """Return weights or clusters with one entry for each unit, in the order of `units`.

    A Series may be indexed by the units' labels, or be a column of a table that has several rows for each unit. A
    DataFrame, or a list that holds Series, is matched column by column. Anything else is returned as it is.

    Args:
        option: The argument's name, for errors.
        values: What the user passed.
        units: The labels of the likelihood's rows, named after their column.
        tables: Each table, with the position of each row's unit, or -1 for a row that is not used.
    """
    if isinstance(values, pd.DataFrame):
        values = [column for _, column in values.items()]
    if isinstance(values, list | tuple) and any(isinstance(way, pd.Series) for way in values[:3]):
        return [per_unit(option, way, units, tables) for way in values]
    if not isinstance(values, pd.Series):
        return values
    readings = [_collapsed(option, values, own, units) for own in _units_of_entries(values, units, tables)]
    if any(not readings[0].equals(other) for other in readings[1:]):
        raise InputError(f"{option} has an index that can be read in several ways. Index it by {units.name!r}.")
    return (without_value_labels(readings[0]) if option.endswith("weights") else readings[0]).to_numpy()


def _units_of_entries(
    values: pd.Series, units: pd.Index, tables: Sequence[tuple[pd.DataFrame, np.ndarray]]
) -> list[np.ndarray]:
    """Return the unit of each entry of a Series, under each reading of its index that the evidence allows."""
    by_own_label = locate(units, values.index)
    if values.index.name is not None and values.index.name == units.name:
        return [by_own_label]
    copied, covered = [], []
    for table, unit in tables:
        if values.index.equals(table.index):
            rows = np.arange(len(table))
        elif table.index.is_unique and values.index.nlevels == table.index.nlevels:
            rows = table.index.get_indexer(values.index)
        else:
            continue
        is_there = rows >= 0
        own = np.where(is_there, unit[rows], -1)
        has_every_unit, has_other_labels = _covers(own, len(units)), bool((by_own_label < 0).any())
        if is_there.any() and _is_copy(values[is_there], table, rows[is_there]):
            copied += [own] * (has_every_unit or has_other_labels)
        elif len(table) > len(units) and _covers(rows, len(table)):
            covered.append(own)
        elif is_there.all() and has_every_unit and has_other_labels:  # some of the table's rows, such as each first
            covered += [own, *[by_own_label] * _covers(by_own_label, len(units))]
    return copied or covered or [by_own_label]


def _covers(positions: np.ndarray, count: int) -> bool:
    return bool(np.bincount(positions[positions >= 0], minlength=count).all())


def _is_copy(values: pd.Series, table: pd.DataFrame, rows: np.ndarray) -> bool:
    """Whether a Series has the name and the values of a table's column, in those rows."""
    column = table[values.name] if values.name in table.columns else None
    return isinstance(column, pd.Series) and column.array.take(rows).equals(values.array)


def _collapsed(option: str, values: pd.Series, unit: np.ndarray, units: pd.Index) -> pd.Series:
    """Return each unit's one value, given the unit of each entry."""
    at = np.flatnonzero(unit >= 0)
    first = np.full(len(units), -1)
    first[unit[at[::-1]]] = at[::-1]
    if (first < 0).any():
        raise InputError(
            f"{option} has no value for {units.name} {listing(units[first < 0])}. It must have the table's index, or "
            f"be indexed by {units.name!r}."
        )
    codes = pd.factorize(values)[0]
    split = np.unique(unit[at][codes[at] != codes[first[unit[at]]]])
    if split.size:
        raise InputError(f"{option} varies within {units.name} {listing(units[split])}. It needs one value for each.")
    return values.iloc[first].reset_index(drop=True)


def by_identifier(option: str, values: Any, table: pd.DataFrame, key: str) -> Any:
    """Return a Series or DataFrame whose index is named after a table's column of identifiers, by the table's rows.

    The table has a row for each identifier. A list is matched item by item, and anything else is returned as it is.
    """
    if isinstance(values, list | tuple) and any(isinstance(way, pd.Series) for way in values[:3]):
        return [by_identifier(option, way, table, key) for way in values]
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.name != key or table.index.name == key:
        return values
    if values.index.has_duplicates:
        raise InputError(f"{option} has a {key!r} more than once in its index. Keep one entry for each.")
    return values.reset_index(drop=True).reindex(locate(values.index, table[key])).set_axis(table.index)
