"""Whether the two risks' frailties have one factor or two, and the test that decides it.

The second factor is the part of the exit's frailty that is independent of the disruption's. In the paper its variance
is next to zero. An estimate of that variance can then err only upwards, which biases the preferences upwards too.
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
_START, _STEP = 0.3, 0.02  # the second factor's standard deviation: where a search starts, and in the score's step


def with_one_factor(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    """Return the starting values with the second factor held at zero."""
    root = first[_ROOT]
    return dict(first) | {_ROOT: Fixed(root.labelled * ~_IS_SECOND + 0.0, root.where | _IS_SECOND)}


def with_two_factors(first: Mapping[str, Fixed]) -> dict[str, Fixed]:
    """Return the starting values with the second factor free, and moved off zero, where a search would stay."""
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
    """Return each market's score for the second factor's variance, at a variance of zero.

    `logliks(params)` gives the markets' log-likelihoods, and `at_zero` is its result at these `params`. The score is a
    central second difference in the factor's standard deviation. Stepping both ways cancels a term of simulation noise
    that is odd in that deviation. The new factor is at right angles to the first, since any part of it along the first
    would add only simulation noise.
    """
    disruption, exit = np.asarray(params[_ROOT])[:, 0]
    angle = np.arctan2(exit, disruption)
    second = np.array([[0, -np.sin(angle)], [0, np.cos(angle)]])
    above, below = (logliks({**params, _ROOT: params[_ROOT] + step * second}) for step in (_STEP, -_STEP))
    return np.asarray((above + below - 2 * at_zero) / (2 * _STEP**2))


def verdict(test: BoundaryTest) -> str:
    """Return the summary's sentence on the test of a second factor."""
    found = f"z = {test.statistic:.2f}, p = {test.p_value:.3f}"
    if test.p_value < LEVEL:
        return f"A one-sided score test rejects frailties with a single factor ({found}), so {_LABEL} is estimated."
    return (
        f"A one-sided score test does not reject frailties with a single factor ({found}), so {_LABEL} is held at "
        "zero. frailty_rank=2 estimates it."
    )
