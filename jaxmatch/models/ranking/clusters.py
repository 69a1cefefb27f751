"""Groups of similar options, found by k-means, as De Groote and Rho (2024) group their nurseries."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_count
from jaxmatch.frames.checks import complete_rows, numbers
from jaxmatch.frames.files import as_table

_STARTS = 100


def cluster_options(table: Any, columns: str | Sequence[str], clusters: int = 4, *, seed: int = 0) -> pd.Series:
    """Group options that are alike, so that a formula such as `low_income:C(cluster)` can let tastes for them differ.

    Each column is divided by its standard deviation, and the best of a hundred k-means searches is kept.

    Args:
        table: A DataFrame or a path, with a row per option.
        columns: The characteristics to compare, such as a nursery's size and its share of low-income children.
        clusters: How many groups to form.
        seed: The seed of the searches' random starts.

    Returns:
        Each row's cluster. The clusters are numbered from 1, in rising order of their means of the first column.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> nurseries = pd.DataFrame({"capacity": [90, 20, 25, 100], "hours": [12, 9, 10, 12]})
        >>> ranking.cluster_options(nurseries, ["capacity", "hours"], clusters=2).tolist()
        [2, 1, 1, 2]
    """
    from scipy.cluster.vq import kmeans, vq

    check_count("clusters", clusters)
    columns = [columns] if isinstance(columns, str) else list(columns)
    table = as_table(table, columns)
    complete_rows(table, columns, "raise", "Fill it in.")
    points = np.column_stack([numbers(table, name) for name in columns] or [np.zeros(len(table))])
    points = (points - points.mean(axis=0)) / np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    distinct, rng = np.unique(points, axis=0), np.random.default_rng(seed)
    if len(distinct) < clusters:
        raise InputError(f"Only {len(distinct)} options differ in these columns. Ask for no more clusters than that.")
    found = (kmeans(points, rng.choice(distinct, clusters, replace=False), thresh=0)[0] for _ in range(_STARTS))
    centres = min(found, key=lambda own: (-len(own), np.sum(vq(points, own)[1] ** 2)))
    return pd.Series(1 + vq(points, centres[np.argsort(centres[:, 0])])[0].astype(int), table.index, name="cluster")
