"""What a market without singles identifies: the gains beyond an effect for each type in each market."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import formulas
from jaxmatch.numerics.factors import least_squares


def type_numbers(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the (2, cells) positions of each cell's two types in a flattened (markets, I + J) array."""
    market, _, man, woman = np.unravel_index(cells, shape)
    return market * (shape[2] + shape[3]) + np.stack([man, shape[2] + woman])


def reference_types(types: np.ndarray, count: int) -> np.ndarray:
    """Return the mask of the effects to normalise: one in each group of types that is linked by the cells."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(types.shape[1]), tuple(types.astype(np.int32))), (count, count))
    first = np.unique(csgraph.connected_components(links, directed=False)[1], return_index=True)[1]
    return np.isin(np.arange(count), first)


def _beyond_effects(matrix: np.ndarray, types: np.ndarray) -> np.ndarray:
    """Return the columns' residuals from a regression on the types' effects, with mere rounding error set to zero."""
    from scipy.sparse import csr_array, diags_array, linalg

    count, starts = types.max() + 1, 2 * np.arange(len(matrix) + 1)
    effects = csr_array((np.ones(types.size), types.T.ravel(), starts), (len(matrix), count))
    products = effects.T @ effects + diags_array(1.0 * reference_types(types, count))
    residuals = matrix - effects @ linalg.splu(products.tocsc()).solve(effects.T @ matrix)
    return residuals * (np.linalg.norm(residuals, axis=0) > 1e-11 * np.linalg.norm(matrix, axis=0))


@dataclass(frozen=True, eq=False)
class Interactions:
    """The columns of the gains' design that are identified without singles. It is used in place of that design."""

    whole: formulas.Design
    is_kept: np.ndarray
    types: np.ndarray
    matrix: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def of(cls, whole: formulas.Design, cells: np.ndarray, shape: tuple[int, ...]) -> Interactions:
        """Find the identified columns. If several add up to the types' effects, the first is left out."""
        types = type_numbers(cells, shape)
        residuals = _beyond_effects(whole.matrix, types)
        is_kept = np.count_nonzero(residuals, axis=0) > 0
        while found := formulas.dependent_columns(residuals[:, is_kept]):
            columns = np.flatnonzero(is_kept)[found]
            if formulas.dependent_columns(whole.matrix[:, columns]):  # the formula itself repeats a column
                raise InputError(formulas.describe_collinear([whole.names[k] for k in columns]))
            is_kept[columns[0]] = False
        names = tuple(name for name, own in zip(whole.names, is_kept, strict=True) if own)
        return cls(whole, is_kept, types, whole.matrix[:, is_kept], names)

    @property
    def left_out(self) -> list[str]:
        return [name for name in self.whole.names if name not in self.names]

    def apply(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the identified columns at new values of the covariates, in the same cells.

        The columns that were left out must remain the same combination of the identified ones and the types' effects.
        """
        new = self.whole.apply(rows)
        before, after = (_beyond_effects(x, self.types) for x in (self.whole.matrix, new))
        implied = after[:, self.is_kept] @ least_squares(before[:, self.is_kept], before[:, ~self.is_kept])
        if not np.allclose(after[:, ~self.is_kept], implied, atol=1e-8):
            raise InputError(
                f"That change needs the coefficients of {listing(self.left_out)}, which a market without singles does "
                "not identify."
            )
        return new[:, self.is_kept]
