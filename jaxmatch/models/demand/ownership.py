"""Reading the products' owners, and other values that users give for each row of the products."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.alignment import by_label
from jaxmatch.frames.checks import complete_rows, interaction_codes, refuse_rows, require_columns
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.ragged import Ragged, places
from jaxmatch.models.demand.columns import for_each_product
from jaxmatch.models.demand.kernels.pricing import Owners


def one_per_row(products: pd.DataFrame, name: str, values: Any) -> Any:
    """Check that there is one value for each row of the products. A Series is aligned by its index."""
    values = by_label(name, to_pandas(values), products.index, of="products")
    if np.shape(values) != (len(products),):
        raise InputError(f"{name} has shape {np.shape(values)}. Give one for each of the {len(products):,} rows.")
    return values


def as_column(products: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """Return values as a table of one column. A list keeps its items' types, so that long identifiers stay exact."""
    if not isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
    return pd.Series(values).set_axis(products.index).to_frame(name)


def _as_ownership_columns(products: pd.DataFrame, matrix: Any) -> pd.DataFrame:
    if len(matrix) != len(products):
        raise InputError(
            f"An ownership matrix needs a row for each of the {len(products):,} rows, not {len(matrix):,}."
        )
    is_table = isinstance(matrix, pd.DataFrame)
    columns = [one_per_row(products, "firms", x) for _, x in matrix.items()] if is_table else np.asarray(matrix).T
    return pd.DataFrame({f"ownership{k}": np.asarray(x) for k, x in enumerate(columns)}, products.index)


def owner_codes(products: pd.DataFrame, firms: Any) -> np.ndarray:
    """Return a code for each row's owner, from a column's name or a label per row."""
    if isinstance(firms, str):
        require_columns(products, [firms], "Markups need the owner of each product: name its column with firm=.")
    else:
        products, firms = as_column(products, "firms", one_per_row(products, "firms", firms)), "firms"
    complete_rows(products, [firms], "raise", "Fill it in.")
    return pd.factorize(products[firms])[0]


def owners_of(products: pd.DataFrame, ragged: Ragged, firms: Any, default: str) -> Owners:
    """Return the owners from `firms`: a column's name, a label per row, or a matrix of weights on profits.

    If `firms` is None, read the table's columns `ownership0` and so on, or else its column `default`.
    """
    is_matrix = np.ndim(firms := to_pandas(firms)) == 2
    table = _as_ownership_columns(products, firms) if is_matrix else products
    if (firms is None or is_matrix) and (
        given := for_each_product(table, "ownership", ragged.sizes[ragged.group])
    ) is not None:
        remedy = "Column k of the ownership is the weight on the profits of the market's k-th row."
        own = given[np.arange(len(given)), ragged.place]
        refuse_rows(products, own <= 0, "A product's owner puts no weight on its own profits", remedy)
        return Owners(given[ragged.rows])
    pairs = interaction_codes([ragged.group, owner_codes(products, default if firms is None else firms)])
    numbers = places(ragged.group[np.unique(pairs, return_index=True)[1]], len(ragged.sizes))[pairs]
    columns = min(-(-(numbers.max() + 1) // 8) * 8, ragged.shape[1])  # so that a merger seldom changes the shape
    return Owners(None, 1.0 * (numbers[ragged.rows][..., None] == np.arange(columns)))
