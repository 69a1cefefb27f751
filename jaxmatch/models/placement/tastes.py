"""Whether the tastes' variances are estimated, and the test that decides it.

The true variances may well be zero. Their estimates can then err only upwards, which biases the preferences upwards
too.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from jaxmatch.inference import BoundaryTest, Fixed
from jaxmatch.models.placement.kernels.sampler import TASTES

CHOICES = ("test", "zero", "free")
LEVEL = 0.05


def _roots(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    return {name: first[name] for name in TASTES if name in first}


def are_estimated(first: Mapping[str, Fixed]) -> bool:
    """Return whether any entry of the tastes' covariance roots is free."""
    return not all(root.where.all() for root in _roots(first).values())


def are_held_above_zero(first: Mapping[str, Fixed]) -> bool:
    """Return whether any entry of the tastes' covariance roots is held at a value other than zero."""
    return any(np.asarray(root.labelled)[root.where].any() for root in _roots(first).values())


def at_zero(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    """Return the starting values with every taste held at zero."""
    return dict(first) | {name: Fixed(0 * root.labelled + 0.0) for name, root in _roots(first).items()}


def off_zero(first: Mapping[str, Fixed], smoothing: float) -> dict[str, Fixed]:
    """Return the starting values with any free taste variance moved off zero, where a search would stay."""
    moved = {}
    for name, root in _roots(first).items():
        is_zero = ~np.asarray(root.labelled).any(axis=1) & ~root.where.diagonal()
        moved[name] = Fixed(root.labelled + np.diag(is_zero * smoothing / 2), root.where)
    return dict(first) | moved


def verdict(test: BoundaryTest) -> str:
    """Return the summary's sentence on the test of the tastes' variances."""
    found = f"largest z = {test.statistic:.2f}, p = {test.p_value:.3f}"
    if test.p_value < LEVEL:
        return f"A one-sided score test rejects taste variances of zero ({found}), so they are estimated."
    return (
        f"A one-sided score test does not reject taste variances of zero ({found}), so they are held there. "
        'tastes="free" estimates them.'
    )


def scores_to_test(scores: np.ndarray, first: Mapping[str, Fixed]) -> np.ndarray:
    """Return each market's scores in the directions to test, given those for every entry of the two covariances.

    A covariance can leave zero only towards some `v v'`. The v that are tried have a one for a single type, or for two
    types with equal or opposite signs.
    """
    columns = []
    for root in _roots(first).values():
        own, scores = np.hsplit(scores, [root.where.size])
        units = np.eye(len(root.where))[~root.where.all(axis=1)]
        both = [a + sign * b for a, b in combinations(units, 2) for sign in (1, -1)]
        columns += [own @ np.outer(v, v).ravel() for v in [*units, *both]]
    return np.column_stack(columns)
