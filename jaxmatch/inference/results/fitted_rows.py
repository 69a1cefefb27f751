"""What a fit holds for each row, such as weights and residuals, matched to the rows of a model's table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.sampling import digests
from jaxmatch.inference.results.estimates import Estimates


def fitted_order(fit: Estimates, index: pd.Index) -> np.ndarray | None:
    """Return the position of each of a table's rows in the table that was fitted, or None if that lacked any.

    Raises:
        InputError: If the rows are in another order that cannot be undone: labels repeat, or the fit was loaded.
    """
    rows = getattr(fit, "_rows", None)
    if rows is None:
        return None
    if not rows.order or tuple(rows.order) == digests(index):
        return np.arange(len(index)) if rows.count == len(index) else None
    if rows.index is not None and rows.index.is_unique and rows.index.nlevels == index.nlevels:
        order = rows.index.get_indexer(index)
        return order if (order >= 0).all() else None
    if rows.order[0] == digests(index)[0]:
        raise InputError("The fit was made on this model's rows in another order. Build the model in the fit's order.")
    return None


def fitted_weights(fit: Estimates, index: pd.Index, kept: np.ndarray) -> np.ndarray:
    """Return a fit's weight for each row that a model keeps. The rows of another table count equally.

    Args:
        fit: Any estimates.
        index: Of the model's table.
        kept: The mask of the rows that the model uses.
    """
    rows, equal = getattr(fit, "_rows", None), np.ones(np.count_nonzero(kept))
    if rows is None or np.shape(rows.weights) != equal.shape:
        return equal
    if not rows.order:
        return rows.weights
    order = fitted_order(fit, index)
    weights = np.full(rows.count, np.nan)
    weights[rows.positions] = rows.weights
    if order is not None and not np.isnan(weights[order][kept]).any():
        return weights[order][kept]
    warn("The fit's weights are for rows with other labels than this model's, so the model's rows count equally.")
    return equal
