"""Groups of rows of unequal size, as padded arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jaxmatch.numerics.batching import places


@dataclass(frozen=True, eq=False)
class Ragged:
    """Each row's group and its place there. Rows keep their order within a group."""

    group: np.ndarray
    place: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, codes: np.ndarray, groups: int) -> Ragged:
        return cls(codes, places(codes, groups), np.bincount(codes, minlength=groups))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sizes), int(self.sizes.max())

    @property
    def slots(self) -> np.ndarray:
        """Where each row stands in a padded array whose first two axes are flattened."""
        return self.group * self.shape[1] + self.place

    @property
    def rows(self) -> np.ndarray:
        """The row in each place, with shape (groups, largest size). Padding repeats its group's first row."""
        rows = self.pad(np.arange(len(self.group)))
        return np.where(self.present, rows, rows[:, :1])

    @property
    def present(self) -> np.ndarray:
        return np.arange(self.shape[1]) < self.sizes[:, None]

    def pad(self, values: np.ndarray) -> np.ndarray:
        """Return the rows' values with shape (groups, largest size, ...), with zeros in the padding."""
        padded = np.zeros((*self.shape, *values.shape[1:]), dtype=values.dtype)
        padded[self.group, self.place] = values
        return padded
