"""The rows behind one estimator: which were used, their weights, and their clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Rows:
    """The sampling design behind one fit: which rows were used, their weights, and their clusters.

    A model that has checked its own rows passes this to `jm.mle` or `jm.gmm` as `weights`, in place of the options
    `weights`, `weight_kind`, `cluster` and `sample`.

    Attributes:
        count: The number of rows before any were dropped.
        weights: A weight for each row used, or None.
        weight_kind: `"frequency"` if a weight of 2 stands for two observations, or `"sampling"` for survey weights.
        clusters: For each way of clustering, an array with a label for each row used.
        kept: The positions of the rows used, or None if none were dropped.
        sample: The sample's name. Rows of differently named samples are independent.
        stated_n_obs: The number of observations of a fit that was saved without its rows, whose arrays here are empty.
        stated_clusters: The number of clusters, for each way of clustering, of a fit that was saved without its rows.
        order: If the data was a DataFrame, checksums of its index as a set and as a sequence. They show whether two
            fits have the same rows in the same order.
        index: The labels of the table's rows. They are not saved with a fit.
        lags: For a Newey-West covariance, how many periods apart two rows may be and still be correlated.
        periods: For a Newey-West covariance, the period of each row used, as a whole number.
        units: For a Newey-West covariance in a panel, a code for the unit of each row used.

    Examples:
        Of four rows, the second was dropped, and the others stand for six observations.

        >>> rows = jm.inference.Rows(4, weights=np.array([1.0, 2.0, 3.0]), kept=np.array([0, 2, 3]))
        >>> rows.used, rows.n_obs
        (3, 6.0)
    """

    count: int
    weights: np.ndarray | None = None
    weight_kind: str = "frequency"
    clusters: tuple[np.ndarray, ...] = ()
    kept: np.ndarray | None = None
    sample: str = "main"
    stated_n_obs: float | None = None
    stated_clusters: Sequence[int] = ()
    order: Sequence[str] = ()
    index: pd.Index | None = None
    lags: int | None = None
    periods: np.ndarray | None = None
    units: np.ndarray | None = None
    _sums_ways: bool = False  # whether GMM's weights summed two one-way variances, so that its errors do too

    @property
    def used(self) -> int:
        """The number of rows that were not dropped."""
        return self.count if self.kept is None else len(self.kept)

    @property
    def are_dependent(self) -> bool:
        """Whether the rows are clustered, or correlated over time."""
        return bool(self.clusters) or self.lags is not None

    @property
    def positions(self) -> np.ndarray:
        """The position in the original table of each row used."""
        return np.arange(self.count) if self.kept is None else self.kept

    @property
    def multipliers(self) -> np.ndarray:
        """The weight of each row used, which is one if there are no weights."""
        return np.ones(self.used) if self.weights is None else self.weights

    @property
    def n_obs(self) -> float:
        """The number of observations: the sum of frequency weights, or the count of nonzero sampling weights."""
        if self.stated_n_obs is not None:
            return self.stated_n_obs
        return float(self.multipliers.sum() if self.weight_kind == "frequency" else np.count_nonzero(self.multipliers))

    def cluster_counts(self) -> list[int]:
        """Count the clusters that have a row of positive weight.

        Returns:
            A count for each way of clustering. The list is empty if the rows are not clustered.

        Examples:
            >>> jm.inference.Rows(4, clusters=(np.array(["Ely", "Ely", "York", "Bath"]),)).cluster_counts()
            [3]
        """
        return list(self.stated_clusters) or [len(pd.unique(way[self.multipliers > 0])) for way in self.clusters]


@dataclass(frozen=True, eq=False)
class RowsInCells:
    """Rows that share their log-likelihood in cells. The function returns one value for each cell, not each row."""

    rows: Rows
    cell_of_row: np.ndarray  # for each row used
