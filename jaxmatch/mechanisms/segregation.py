"""How far two groups attend different institutions. Unmatched families are left out."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.mechanisms.labels import matched
from jaxmatch.mechanisms.market import as_numbers
from jaxmatch.mechanisms.measures import as_match


def segregation_curve(match: Any, group: Any) -> np.ndarray:
    """(points, 2): cumulative shares of the group and of the rest, from the institution most filled by the group.

    `group` is (N,), true for the group's families. If either side has nobody matched, the result is NaN.
    """
    match, group = matched(match=match, group=group)
    group = as_numbers("group", group)
    if group.shape != np.shape(match) or not np.isin(group, (0, 1)).all():
        raise InputError("group must be true or false for each family in match. Compare one group with the rest.")
    match = as_match(match)
    institution = np.unique(match[match >= 0], return_inverse=True)[1]
    counts = np.column_stack([np.bincount(institution, side[match >= 0]) for side in (group == 1, group == 0)])
    totals = np.vstack([[0, 0], np.cumsum(counts[np.argsort(counts[:, 1] / counts.sum(axis=1))], axis=0)])
    return totals / totals[-1] if totals[-1].all() else np.full(totals.shape, np.nan)


def dissimilarity(match: Any, group: Any) -> float:
    """The share of either side that would have to move for every institution to have the same mix."""
    return float(np.max(np.subtract(*segregation_curve(match, group).T)))


def gini(match: Any, group: Any) -> float:
    """The area between the segregation curve and the diagonal, as a share of that under the diagonal."""
    own, rest = segregation_curve(match, group).T
    return np.nan if np.isnan(own[0]) else float(1 - 2 * np.trapezoid(rest, own))
