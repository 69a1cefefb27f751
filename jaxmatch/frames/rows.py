"""The rows behind one estimator: which were used, their weights, and their clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Rows:
    """How the rows behind one estimator were sampled.

    A model that has checked its own rows passes this to `jm.mle` or `jm.gmm` as `weights`, in place of the options.

    Attributes:
        count: The number of rows before any were dropped.
        weights: One for each row used, or None.
        weight_kind: `"frequency"` or `"sampling"`.
        clusters: For each way of clustering, a label for each row used.
        kept: The positions of the rows used, if any were dropped.
        sample: The sample's name. Rows of differently named samples are independent.
    """

    count: int
    weights: np.ndarray | None = None
    weight_kind: str = "frequency"
    clusters: tuple[np.ndarray, ...] = ()
    kept: np.ndarray | None = None
    sample: str = "main"
    stated_n_obs: float | None = None  # for a fit saved without its rows, whose arrays here are empty
    stated_clusters: Sequence[int] = ()  # the number of clusters in such a fit
    order: Sequence[str] = ()  # for a DataFrame, digests of its index as a set and as a sequence
    index: pd.Index | None = None  # the labels themselves, which are not saved
    lags: int | None = None  # for a Newey-West covariance, how many periods apart rows may be correlated
    periods: np.ndarray | None = None  # then, the period of each row used, as a whole number
    units: np.ndarray | None = None  # and in a panel, a code for the unit of each row used
    _sums_ways: bool = False  # whether GMM's weights summed two one-way variances, so that its errors do too

    @property
    def used(self) -> int:
        return self.count if self.kept is None else len(self.kept)

    @property
    def are_dependent(self) -> bool:
        """Whether the rows are clustered, or correlated over time."""
        return bool(self.clusters) or self.lags is not None

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.count) if self.kept is None else self.kept

    @property
    def multipliers(self) -> np.ndarray:
        return np.ones(self.used) if self.weights is None else self.weights

    @property
    def n_obs(self) -> float:
        if self.stated_n_obs is not None:
            return self.stated_n_obs
        return float(self.multipliers.sum() if self.weight_kind == "frequency" else np.count_nonzero(self.multipliers))

    def cluster_counts(self) -> list[int]:
        return list(self.stated_clusters) or [len(pd.unique(way[self.multipliers > 0])) for way in self.clusters]


@dataclass(frozen=True, eq=False)
class RowsInCells:
    """Rows that share their log-likelihood in cells. The function returns one value for each cell, not each row."""

    rows: Rows
    cell_of_row: np.ndarray  # for each row used
