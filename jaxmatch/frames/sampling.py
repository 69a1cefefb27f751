"""Checks on the options that describe a sample: weights, clusters and missing values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, suggestion, warn
from jaxmatch.frames.alignment import by_label, is_reordering, is_unlabelled
from jaxmatch.frames.checks import groupings, interaction_codes, name_rows
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import locate
from jaxmatch.frames.rows import Rows
from jaxmatch.frames.value_labels import without_value_labels

Columns = dict[str, np.ndarray]  # by the name to use in errors


def named_column(option: str, data: Any, name: str) -> Any:
    if not isinstance(data, Mapping | pd.DataFrame):
        raise InputError(f"{option}={name!r} names a column, but there is no table to look in. Pass the values.")
    if name not in data:
        raise InputError(f"{option}: no column {name!r}.{suggestion(name, data)} There are {listing(data, 20)}.")
    return data[name]


def _indexes(data: Any, count: int) -> list[pd.Index]:
    """Return the index of each Series or DataFrame among the data that has a label for every row."""
    return [x.index for x in jax.tree.leaves(data) if isinstance(x, pd.Series | pd.DataFrame) and len(x) == count]


def _labels_of(data: Any, count: int) -> pd.Index | None:
    return next(iter(_indexes(data, count)), None)


def _in_row_order(option: str, values: pd.Series, data: Any) -> pd.Series:
    """Match a Series to the rows by its index. Indexes with different names are taken to label different things."""
    indexes, own = _indexes(data, len(values)), values.index
    if not indexes:
        return values
    if same := [index for index in indexes if own.equals(index)]:
        if own.name is not None and all(own.name != index.name for index in same) and is_unlabelled(same[0]):
            warn(
                f"{option} is indexed by {own.name!r}, but the rows are only numbered, so it is taken in their order. "
                "Give it the table's index, or pass .to_numpy() if that order is right."
            )
        return values
    if indexes[0].is_unique and own.names == indexes[0].names and is_reordering(own, indexes[0]):
        return by_label(option, values, indexes[0])
    if is_unlabelled(own) and not isinstance(data, pd.DataFrame) and not is_reordering(own, indexes[0]):
        return values
    named = f", which is named {indexes[0].name!r}" if indexes[0].name not in (None, own.name) else ""
    raise InputError(f"{option} is a Series whose index is not the table's{named}. Reindex it, or pass .to_numpy().")


def per_row(option: str, values: Any, count: int, data: Any = None) -> np.ndarray:
    """Return a value for each row."""
    if isinstance(values := to_pandas(values), pd.Series) and len(values) == count:
        values = _in_row_order(option, values, data)
        if values.dtype.kind in "iu" and values.hasnans:  # NumPy would round long identifiers to floats
            values = values.astype(object)
    array = np.asarray(values)
    if array.shape != (count,):
        raise InputError(f"{option} has shape {array.shape}, but it needs one entry for each of the {count:,} rows.")
    return array.astype(object) if array.dtype.kind in "US" else array


def weight_column(weights: Any, data: Any, count: int) -> Columns:
    """Weights given as values or as the name of a column. Empty if there are none."""
    if weights is None:
        return {}
    name = f"weights ({weights!r})" if isinstance(weights, str) else "weights"
    given = named_column("weights", data, weights) if isinstance(weights, str) else weights
    return {name: as_weights(per_row(name, without_value_labels(given), count, data), name)}


def as_weights(values: Any, name: str = "weights") -> np.ndarray:
    """Return weights as floats, with NaN for a missing one."""
    values = np.asarray(without_value_labels(to_pandas(values)))
    try:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be numbers.") from None


def by_market(weights: Any, markets: pd.Index) -> np.ndarray:
    """A model's `market_weights`: one for each market, or a Series by label."""
    if isinstance(weights, pd.Series):
        if weights.index.has_duplicates:
            raise InputError("market_weights names a market more than once. Give one weight for each.")
        weights = without_value_labels(weights).reset_index(drop=True).reindex(locate(weights.index, markets))
    copies = np.ones(len(markets)) if weights is None else np.asarray(weights, dtype=float)
    if copies.shape != (len(markets),):
        raise InputError(f"market_weights has shape {copies.shape}, but there are {len(markets)} markets.")
    bad = ~((copies >= 0) & np.isfinite(copies))
    if bad.any():
        raise InputError(f"market_weights is negative or missing for the markets {listing(markets[bad])}. Correct it.")
    return copies


def cluster_columns(cluster: Any, data: Any, count: int) -> Columns:
    """One or two ways of clustering, each given as labels or as column names (`"a:b"` is one way)."""
    if cluster is None:
        return {}
    if isinstance(cluster := to_pandas(cluster), pd.DataFrame) or (hasattr(cluster, "ndim") and cluster.ndim == 2):
        ways = (
            [column for _, column in pd.DataFrame(cluster).items()]
            if isinstance(cluster, pd.DataFrame)
            else list(np.asarray(cluster).T)
        )
    else:
        is_pair = isinstance(cluster, list | tuple) and (len(cluster) != count or np.ndim(cluster[0]) > 0)
        ways = list(cluster) if is_pair and len(cluster) <= 3 else [cluster]
    columns = {}
    for position, way in enumerate(ways, 1):
        if not isinstance(way, str):
            columns[f"cluster {position}" if len(ways) > 1 else "cluster"] = per_row("cluster", way, count, data)
            continue
        for names in groupings("cluster", way):
            parts = [per_row("cluster", named_column("cluster", data, name), count, data) for name in names]
            columns[f"cluster ({':'.join(names)!r})"] = parts[0] if len(parts) == 1 else _joined(parts)
    if not 1 <= len(columns) <= 2:
        raise InputError(f"Errors can be clustered one way or two, not {len(columns)}.")
    return columns


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Labels for combinations of values, which mean the same in any table."""
    codes = interaction_codes(parts)
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    labels = np.array([repr(row) for row in zip(*(part[first].tolist() for part in parts), strict=True)], dtype=object)
    return np.where(np.any([pd.isna(part) for part in parts], axis=0), None, labels[inverse])  # type: ignore[call-overload]


def row_index(data: Any, count: int) -> pd.Index:
    """Return the labels by which error messages name the rows."""
    index = _labels_of(data, count)
    return pd.RangeIndex(count) if index is None else index


def missing_rows(columns: Columns, index: pd.Index, missing: str | None) -> np.ndarray:
    """The mask of rows where any column has no value. Unless `missing="drop"`, any such row is an error.

    `missing` is None where the caller has no such option.
    """
    bad = np.zeros(len(index), dtype=bool)
    for name, values in columns.items():
        absent = pd.isna(values).reshape(len(index), -1).any(axis=1)
        if absent.any() and missing != "drop":
            remedy = "remove those rows from the table" if missing is None else 'pass missing="drop"'
            raise InputError(f"{name} has no value in {name_rows(index, absent)}. Fill it in, or {remedy}.")
        bad |= absent
    return bad


def digests(index: pd.Index) -> tuple[str, str]:
    """Return two checksums of an index: one that ignores its order, and one that does not."""
    hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
    return f"{hashes.sum():x}", f"{(hashes * np.arange(len(hashes), dtype=np.uint64)).sum():x}"


def describe_rows(
    table: Any, dropped: np.ndarray, weights: Columns, weight_kind: str | None, clusters: Columns, sample: str
) -> Rows:
    """Check the weights of the rows that are kept. Sampling weights are scaled to a mean of one."""
    index = row_index(table, len(dropped))
    if weight_kind is not None:
        check_choice("weight_kind", weight_kind, ("frequency", "sampling"))
    if dropped.all():
        raise InputError("No rows are left to estimate on. Check the data for missing values.")
    kept = np.flatnonzero(~dropped) if dropped.any() else None
    rows = Rows(len(index), clusters=tuple(way[~dropped] for way in clusters.values()), kept=kept, sample=str(sample))
    rows = replace(rows, index=_labels_of(table, len(dropped)))
    if isinstance(table, pd.DataFrame) and len(table) == len(dropped):
        rows = replace(rows, order=digests(index))
    for name, values in weights.items():
        bad = ~dropped & ~((values >= 0) & np.isfinite(values))
        if bad.any():
            raise InputError(f"The {name} are negative or infinite in {name_rows(index, bad)}. Correct them.")
        values = values[~dropped]
        if not values.any():
            raise InputError(f"The {name} are all zero. Give some row a positive weight.")
        if weight_kind == "sampling":
            values = values / values[values > 0].mean()
        elif weight_kind is None and np.any(values != np.round(values)):
            warn(
                "The weights are not whole numbers, but are being read as counts of identical rows. Pass "
                'weight_kind="sampling" for survey weights, or weight_kind="frequency" to confirm.'
            )
        rows = replace(rows, weights=values, weight_kind=weight_kind or "frequency")
    return rows


def rows_kept(
    table: pd.DataFrame, kept: np.ndarray, weights: Any, weight_kind: str | None, cluster: Any, sample: str
) -> Rows:
    """Return the weights and clusters as `Rows`, for a model that has already chosen which rows of a table to use."""
    weighting, clusters = weight_column(weights, table, len(table)), cluster_columns(cluster, table, len(table))
    missing_rows({name: x[kept] for name, x in (weighting | clusters).items()}, table.index[kept], None)
    return describe_rows(table, ~kept, weighting, weight_kind, clusters, sample)


def check_clusters(rows: Rows, parameters: int) -> None:
    """Refuse a single cluster, and warn if there are fewer clusters than parameters."""
    for count in rows.cluster_counts():
        if count < 2:
            raise InputError("All rows are in one cluster, which says nothing about variance. Cluster on a finer unit.")
        if count <= parameters:
            warn(
                f"There are only {count} clusters for {parameters} parameters, so the covariance is singular and "
                "joint tests are unreliable. Cluster on a finer unit if you can."
            )
