"""Whether the two risks' frailties have one factor or two, and the test that decides it.

The second factor is the part of the exit's frailty that is independent of the disruption's. In the paper its variance
is next to zero. An estimate of it can then err only upwards, and takes the preferences with it, as the tastes' do.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference import BoundaryTest, Fixed
from jaxmatch.models.placement.tastes import LEVEL

CHOICES = ("test", "1", "2")
_ROOT, _LABEL = "frailty_root", "frailty_root[exit, exit]"
_IS_SECOND = np.array([[False, False], [False, True]])
_START, _STEP = 0.3, 0.02  # standard deviations of the second factor


def with_one_factor(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    """Return the starting values with the second factor held at zero."""
    root = first[_ROOT]
    return dict(first) | {_ROOT: Fixed(root.labelled * ~_IS_SECOND + 0.0, root.where | _IS_SECOND)}


def with_two_factors(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    """Return the starting values with the second factor free, and not at zero, which a search could not leave."""
    root = first[_ROOT]
    moved = root.labelled + _START * (_IS_SECOND & (np.asarray(root.labelled) == 0))
    return dict(first) | {_ROOT: Fixed(moved, root.where & ~_IS_SECOND)}


def with_frailty_rank(first: dict[str, Fixed], choice: int | str, free: Any) -> tuple[dict[str, Fixed], bool]:
    """Return the starting values under a choice of `frailty_rank`, and whether a test is to decide on it."""
    root = first[_ROOT]
    is_asked = bool({_ROOT, _LABEL} & set([free] if isinstance(free, str) else free))
    if str(choice) == "1" and (is_asked or (root.where[1, 1] and np.asarray(root.labelled)[1, 1])):
        raise InputError(f"frailty_rank=1 holds {_LABEL} at zero, which contradicts free= or fixed=. Drop one.")
    if root.where[1, 1]:
        return first, False
    if str(choice) == "2" or is_asked:
        return with_two_factors(first), False
    return with_one_factor(first), choice == "test"


def scores(logliks: Callable[[dict[str, Any]], np.ndarray], params: Mapping[str, Any], at_zero: Any) -> np.ndarray:
    """Return each market's score for the second factor's variance, where that is zero.

    `logliks(params)` gives the markets' log-likelihoods, which are `at_zero` at these `params`. The simulation's noise
    has a term that is odd in the factor's standard deviation, and a step each way cancels it. The new factor is at
    right angles to the first, since any part of it along the first would add only simulation noise.
    """
    disruption, exit = np.asarray(params[_ROOT])[:, 0]
    angle = np.arctan2(exit, disruption)
    second = np.array([[0, -np.sin(angle)], [0, np.cos(angle)]])
    above, below = (logliks({**params, _ROOT: params[_ROOT] + step * second}) for step in (_STEP, -_STEP))
    return np.asarray((above + below - 2 * at_zero) / (2 * _STEP**2))


def verdict(test: BoundaryTest) -> str:
    found = f"z = {test.statistic:.2f}, p = {test.p_value:.3f}"
    if test.p_value < LEVEL:
        return f"A one-sided score test rejects frailties with a single factor ({found}), so {_LABEL} is estimated."
    return (
        f"A one-sided score test does not reject frailties with a single factor ({found}), so {_LABEL} is held at "
        "zero. frailty_rank=2 estimates it."
    )
