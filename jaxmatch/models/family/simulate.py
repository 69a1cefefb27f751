"""Simulated families and their tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.inference import Estimates, align_params, params_of
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.family.kernels.equilibrium import Primitives, check_levels
from jaxmatch.models.family.model import Families
from jaxmatch.report.convergence import marks_unconverged

# Table 2b of Brown and Flinn (2007): each trait's mean, standard deviation and range.
_TRAITS: dict[str, tuple[float, ...]] = {
    "afqt": (68.41, 19.11, 0, 103),
    "mother_age": (25.80, 4.98, 16, 39),
    "mother_education": (13.03, 2.38, 0, 20),
    "father_age": (28.86, 5.85, 19, 55),
    "father_education": (12.87, 2.20, 0, 20),
}
# Each income's mean, standard deviation and maximum, in dollars.
_INCOMES: dict[str, tuple[float, ...]] = {
    "father_income": (28_311, 36_612, 595_690),
    "mother_income": (14_858, 16_134, 146_870),
}
# The paper's estimates (Table 3b).
_TRUTH: dict[str, Any] = {
    "consumption_weight": 0.7612,
    "productivity": 0.2681,
    "curvature": 0.6077,
    "setback_rate": 0.0558,
    "marriage_shock_rate": 0.3348,
    "divorce_cost": 3.7175,
    "quality": [6.8617, 0.8823, 0.6946, 1.5092, 0.0267, 1.5128],
    "quality_spread": 2.8512,
    "marriage": [1.2488, 1.9676],
    "cost_type": [0.2715],
}

_MOST_TESTS = 30

SIMULATED_FORMULAS: dict[str, Any] = {
    "quality": " + ".join(f"scale({name})" for name in _TRAITS),
    "marriage": "catholic",
    "cost_type": "0 + catholic",
}


def _families(rng: np.random.Generator, count: int) -> pd.DataFrame:
    """Draw a table of families' incomes and covariates.

    The paper reports no correlations, so a common factor gives the covariates and log incomes a correlation of 0.3.
    """
    common = rng.normal(size=count)

    def normal() -> np.ndarray:
        return np.sqrt(0.3) * common + np.sqrt(0.7) * rng.normal(size=count)

    table = pd.DataFrame({"family": np.arange(1, count + 1)})
    for name, (mean, spread, most) in _INCOMES.items():
        variance = np.log(1 + (spread / mean) ** 2)
        table[name] = np.ceil(np.minimum(mean * np.exp(np.sqrt(variance) * normal() - variance / 2), most))
    for name, (mean, spread, least, most) in _TRAITS.items():
        table[name] = np.clip(np.round(mean + spread * normal()), least, most).astype(int)
    table["catholic"] = rng.permutation(np.arange(count) < 0.3498 * count).astype(int)
    return table.assign(support=np.clip(rng.normal(0.17, 0.05, count), 0, 0.3).round(3), custody=0.2)


@marks_unconverged
def simulate(
    seed: int = 0,
    *,
    families: int = 426,
    tests: int = 2,
    params: Estimates | Mapping[str, Any] | None = None,
    smoothing: float = 0.25,
    law: str = "unilateral",
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, np.ndarray]]:
    """Simulate a table of families and a table of their children's tests.

    The covariates have the means and standard deviations of the sample of Brown and Flinn (2007), with log-normal
    incomes, and the true parameters are that paper's estimates (its Tables 2b and 3b). The first test is at about age
    5.6. Four in five of the children who took a test take the next one, about two years later.

    Args:
        seed: The seed of the random numbers.
        families: The number of families, at least 10. The default is the paper's.
        tests: The most tests that a child takes.
        params: A fit, or a dict of values, that replaces any of the true parameters.
        smoothing: The scale of the logit in the divorce rule. Zero gives the paper's sharp rule.
        law: `"unilateral"` if either parent can end the marriage, or `"bilateral"` if both must agree.

    Returns:
        The table of families, the table of tests, and the true parameters of `Families(families, tests,
        **SIMULATED_FORMULAS)`.

    Examples:
        >>> from jaxmatch.models import family
        >>> families, tests, truth = family.simulate(seed=0, families=32)
        >>> print(tests.head(3))
           family   age  score  divorced
        0       1  4.61     25         0
        1       2  5.06     61         0
        2       3  6.45     83         0
        >>> len(families), float(truth["productivity"])
        (32, 0.2681)
    """
    check_size("families", families, MOST_ROWS, 10)
    check_size("tests", tests, _MOST_TESTS)
    check_levels(Primitives.quality_levels, Primitives.marriage_levels, 2 * families)
    rng = np.random.default_rng(seed)
    table = _families(rng, families)
    gaps = np.clip(rng.normal(1.95, 0.3, (families, tests)), 1, 3)
    gaps[:, 0] = np.clip(rng.normal(5.6, 0.9, families), 4, 13)
    taken = np.cumprod((rng.random(gaps.shape) < 342 / 426) | (np.arange(tests) == 0), axis=1) > 0
    ages = np.cumsum(gaps, axis=1).round(2)
    plan = pd.DataFrame({"family": 1 + np.nonzero(taken)[0], "age": ages[taken], "score": 50, "divorced": 0})

    params = {} if params is None else params
    given = _TRUTH | dict(params_of(params))
    pairs = {"equal_weights": "consumption_weight", "equal_shocks": "marriage_shock_rate"}
    equal: dict[str, Any] = {option: np.ndim(given[name]) == 0 for option, name in pairs.items()}
    model = Families(table, plan, **SIMULATED_FORMULAS, smoothing=smoothing, law=law, **equal)
    given |= align_params(params, model._default(), partial=True)
    truth = {name: np.asarray(value, dtype=float) for name, value in given.items()}
    return table, model.simulate(truth, seed=int(rng.integers(2**31))), truth
