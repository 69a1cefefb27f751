"""Observations that take several rows of a table, such as a person's periods, with their weights and clusters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames import sampling
from jaxmatch.frames.checks import refuse_rows
from jaxmatch.frames.groups import first_rows
from jaxmatch.frames.periods import with_periods
from jaxmatch.frames.rows import Rows


@dataclass(frozen=True, eq=False)
class Units:
    """The rows that share a label in `column` are one observation. Without a column, each row is one."""

    rows: pd.DataFrame  # every row given
    kept: np.ndarray
    column: Any
    codes: np.ndarray  # for each row kept, in order of appearance

    @classmethod
    def of(cls, table: pd.DataFrame, kept: np.ndarray, column: Any) -> Units:
        codes = np.arange(np.count_nonzero(kept)) if column is None else pd.factorize(table[column][kept])[0]
        return cls(table, kept, column, codes)

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def _firsts(self) -> np.ndarray:
        return first_rows(self.codes, self.count)

    @cached_property
    def table(self) -> tuple[pd.DataFrame, np.ndarray]:
        """A table with a row for each observation, and the mask of those that are used."""
        if self.column is None:
            return self.rows, self.kept
        firsts = self.rows.iloc[np.flatnonzero(self.kept)[self._firsts]]
        return firsts.set_axis(pd.Index(firsts[self.column])), np.ones(self.count, bool)

    def check_constant(self, name: str, values: np.ndarray) -> None:
        """Refuse values, one for each row kept, that differ within an observation."""
        if self.column is not None:
            codes = pd.factorize(values)[0]
            if (differs := codes != codes[self._firsts][self.codes]).any():
                remedy = f"The rows that share a value of {self.column!r} are one observation, so give them one value."
                refuse_rows(self.rows[self.kept], differs, f"{name} changes within an observation", remedy)

    def _for_each(self, option: str, given: Any) -> Any:
        """Return weights or clusters with a value for each observation, if they were given for each row."""
        count, ways = len(self.rows), given if isinstance(given, list | tuple) and len(given) <= 2 else [given]
        is_by_label = isinstance(given, pd.Series) and given.index.name == self.column and given.index.is_unique
        if (
            self.column is None
            or is_by_label
            or not any(isinstance(x, str) or np.shape(x)[:1] == (count,) for x in ways)
        ):
            return given
        read = sampling.weight_column if option == "weights" else sampling.cluster_columns
        columns = {name: x[self.kept] for name, x in read(given, self.rows, count).items()}
        sampling.missing_rows(columns, self.rows.index[self.kept], None)
        for name, values in columns.items():
            self.check_constant(f"The value of {name}", values)
        found = [values[self._firsts] for values in columns.values()]
        return found[0] if len(found) == 1 else found

    def sampled(self, weights: Any, weight_kind: str | None, cluster: Any, sample: str, cov: Any) -> Rows:
        """Return how the observations were sampled. The options are those of `jm.mle`, for each row or observation."""
        weights, cluster = self._for_each("weights", weights), self._for_each("cluster", cluster)
        return with_periods(sampling.rows_kept(*self.table, weights, weight_kind, cluster, sample), cov, self.table[0])

    @property
    def remarks(self) -> list[str]:
        """Return remarks for the summary, on what its count of observations does not show."""
        if self.column is None:
            return []
        used, dropped = len(self.codes), len(self.kept) - len(self.codes)
        found = [f"An observation is a value of {self.column!r}. There are {self.count:,}, in {used:,} rows."]
        return found + [f"{dropped:,} rows were left out because of missing values."] * bool(dropped)
