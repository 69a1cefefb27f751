"""How far two groups attend different institutions. Unmatched families are left out."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.mechanisms.labels import matched
from jaxmatch.mechanisms.market import as_numbers
from jaxmatch.mechanisms.measures import as_match


def segregation_curve(match: Any, group: Any) -> np.ndarray:
    """Return the points of the segregation curve, which shows how far a group and the rest attend different places.

    Institutions are sorted from the highest share of the group to the lowest. After each institution, the curve has the
    cumulative share of the group's families, and that of the other families. The curve is the diagonal if every
    institution has the same mix. Unmatched families are left out.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        group: For each family, whether it is in the group that is compared with the rest.

    Returns:
        An array with a row per point, from (0, 0) to (1, 1). The group's share is in the first column. All entries are
        NaN if the group, or the rest, has no matched family.

    Examples:
        School 0 has three quarters of the group, and one quarter of the rest.

        >>> from jaxmatch import mechanisms
        >>> match, group = [0, 0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 1, 0, 0, 0]
        >>> mechanisms.segregation_curve(match, group).tolist()
        [[0.0, 0.0], [0.75, 0.25], [1.0, 1.0]]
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
    """Return the dissimilarity index: the share of a group that must move for all institutions to have the same mix.

    The index is `sum(abs(g - r)) / 2`, where g is each institution's share of the group's families, and r its share of
    the other families. Unmatched families are left out.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        group: For each family, whether it is in the group that is compared with the rest.

    Returns:
        A number from 0, for no segregation, to 1. It is NaN if the group, or the rest, has no matched family.

    Examples:
        School 0 has three quarters of the group, and one quarter of the rest.

        >>> from jaxmatch import mechanisms
        >>> match, group = [0, 0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 1, 0, 0, 0]
        >>> mechanisms.dissimilarity(match, group)
        0.5
    """
    return float(np.max(np.subtract(*segregation_curve(match, group).T)))


def gini(match: Any, group: Any) -> float:
    """Return the Gini index of segregation between a group and the other families.

    The index is the area between the `segregation_curve` and the diagonal, as a share of the area under the diagonal.
    Unmatched families are left out.

    Args:
        match: Each family's institution, or -1 if the family is unmatched, as a mechanism returns it.
        group: For each family, whether it is in the group that is compared with the rest.

    Returns:
        A number from 0, for no segregation, to 1. It is NaN if the group, or the rest, has no matched family.

    Examples:
        School 0 has three quarters of the group, and one quarter of the rest.

        >>> from jaxmatch import mechanisms
        >>> match, group = [0, 0, 0, 0, 1, 1, 1, 1], [1, 1, 1, 0, 1, 0, 0, 0]
        >>> mechanisms.gini(match, group)
        0.5
    """
    own, rest = segregation_curve(match, group).T
    return np.nan if np.isnan(own[0]) else float(1 - 2 * np.trapezoid(rest, own))
