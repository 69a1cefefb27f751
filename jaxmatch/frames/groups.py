"""Long tables, in which several rows belong to one group, as a chooser's options do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import refuse_rows, require_columns
from jaxmatch.frames.identifiers import per_unit
from jaxmatch.frames.value_labels import without_value_labels

_GLANCE = 4096  # rows, which usually show that a column varies


def sorted_codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return the position of each row's label among the column's sorted labels, and those labels."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        raise InputError(f"Column {column.name!r} mixes numbers and text. Make its labels of one kind.") from None
    return codes, pd.Index(labels, name=column.name)


def first_rows(codes: np.ndarray, count: int, key: np.ndarray | None = None) -> np.ndarray:
    """Return each group's first row. With a `key`, it is the first of the rows where the key is smallest."""
    found = np.zeros(count, int)
    order = np.arange(len(codes)) if key is None else np.argsort(key, kind="stable")
    found[(codes if key is None else codes[order])[::-1]] = order[::-1]
    return found


def varies_within(values: np.ndarray, first: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether any row's value differs from that of its group's first row."""
    return any(np.any(values[part] != values[first][codes[part]]) for part in (slice(_GLANCE), slice(None)))


def one_row_each(
    table: pd.DataFrame, columns: Iterable[str], first: np.ndarray, codes: np.ndarray, group: str, counted: Any = True
) -> pd.DataFrame:
    """Return a row for each group, of columns that must be constant within groups on the `counted` rows.

    `group` names one group in errors, as in "a chooser".
    """
    columns = list(dict.fromkeys(columns))
    require_columns(table, columns)
    for column in columns:
        values = pd.factorize(table[column])[0]
        differs = (values != values[first][codes]) & counted
        refuse_rows(table, differs, f"Column {column!r} varies within {group}", "It must have one value for each.")
    return table[columns].iloc[first]


def weights_and_clusters(
    weights: Any,
    cluster: Any,
    units: pd.Index,
    tables: Sequence[tuple[pd.DataFrame, np.ndarray]],
    columns: Callable[[Any], pd.DataFrame],
) -> tuple[Any, Any]:
    """Return a fit's options `weights` and `cluster` with one entry for each unit, such as a chooser.

    Args:
        weights: A column's name, a Series to match by label, or an array in the units' order.
        cluster: The same, or a list of two.
        units: The labels of the likelihood's rows.
        tables: Each table, with the position of each row's unit, or -1 for a row that is not used.
        columns: From a list of names to a table of those columns, with a row for each unit.
    """
    weights, cluster = (per_unit(name, x, units, tables) for name, x in (("weights", weights), ("cluster", cluster)))
    names = [cluster] if isinstance(cluster, str) else cluster
    if isinstance(names, list | tuple) and len(names) <= 2 and all(isinstance(x, str) for x in names):
        cluster = [column.to_numpy() for _, column in columns(names).items()]
    if isinstance(weights, str):
        weights = without_value_labels(columns([weights])[weights]).to_numpy()
    return weights, cluster
