"""What a fit holds for each row, such as weights and residuals, matched to the rows of a model's table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.sampling import digests
from jaxmatch.inference.results.estimates import Estimates


def fitted_order(fit: Estimates, index: pd.Index) -> np.ndarray | None:
    """Return the position that each row of a table had in the table that was fitted.

    A model uses this to match a fit's residuals or weights to its own rows, which may be in another order.

    Args:
        fit: A fit, or any other estimates.
        index: The index of the model's table.

    Returns:
        An integer array with a position for each label in `index`. It is None if the fitted table lacked any of those
        rows, or if the estimates record no rows.

    Raises:
        InputError: If the rows are in another order that cannot be undone, because labels repeat or the fit was loaded
            from a file.

    Examples:
        >>> from jaxmatch.inference import fitted_order
        >>> fit = jm.iv("y ~ 1", pd.DataFrame({"y": [1.0, 2.0, 6.0]}, index=["a", "b", "c"]))
        >>> fitted_order(fit, pd.Index(["c", "a", "b"])).tolist()
        [2, 0, 1]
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
    """Return the weight that a fit gave to each row that a model uses, in the order of the model's table.

    Args:
        fit: A fit, or any other estimates.
        index: The index of the model's table.
        kept: A boolean array that marks the rows of that table which the model uses.

    Returns:
        A weight for each row that is kept. All are 1 if the fit has no weights or was made on another table.

    Examples:
        >>> from jaxmatch.inference import fitted_weights
        >>> table = pd.DataFrame({"y": [1.0, 2.0, 6.0], "count": [10, 20, 30]}, index=["a", "b", "c"])
        >>> fit = jm.iv("y ~ 1", table, weights="count", weight_kind="frequency")
        >>> fitted_weights(fit, pd.Index(["c", "a", "b"]), np.ones(3, dtype=bool)).tolist()
        [30.0, 10.0, 20.0]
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
