"""Intervals for bounded parameters, which are symmetric on the log or logit scale."""

from __future__ import annotations

import numpy as np


@np.errstate(all="ignore")
def transformed_interval(values: np.ndarray, reach: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return the lower and upper ends, given the usual intervals' half-widths and the parameters' ranges."""
    below, above, sides = values - ranges[0], ranges[1] - values, np.array([[-1.0], [1.0]])
    growth = np.exp(np.clip(sides * reach * (1 / below + 1 / above), -100, 100))
    moves = (growth - 1) / (1 / below + growth / above)  # each move multiplies `below / above` by `growth`
    is_inside = (below > 0) & (above > 0) & (np.minimum(below, above) < np.inf)
    return np.asarray(values + np.where(is_inside, moves, sides * reach))
