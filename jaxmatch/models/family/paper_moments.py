"""The moments that Brown and Flinn (2007) match (their Table 4), for any covariates.

Each moment is a weighted sum of a family's `moments.FEATURES`. The weights, called loadings, depend only on the
family's incomes, covariates and ages at the tests.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmatch.models.family.kernels.moments import FEATURES

SUMS = ("change x father's income", "change x mother's income")  # each is the sum of two other moments
GAPS = ("father's income, married - divorced", "mother's income, married - divorced")

_DIVORCED, _MARRIED_SCORE, _DIVORCED_SCORE, _SQUARE, _APART, _TOGETHER, _PARTING = np.eye(len(FEATURES))
_SCORE, _CHANGE = _MARRIED_SCORE + _DIVORCED_SCORE, _APART + _TOGETHER + _PARTING


def loadings(
    incomes: np.ndarray, spans: np.ndarray, traits: Mapping[str, Mapping[str, np.ndarray]], weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Return each moment's loadings, with shape (families, features), in the paper's order.

    `traits` has each formula's columns that vary. The two `GAPS` are covariances of income with being married here.
    Dividing them by the variance of divorce gives the paper's differences in mean income.
    """
    weights, (father, mother), age = weights / weights.sum(), incomes.T, spans[:, 0]
    earnings = {"father's income": father, "mother's income": mother}
    taken = ["married", "divorced", "both incomes", "divorced at both", "married at both", "divorced between"]
    taken += earnings  # a covariate with such a name must not replace a moment
    traits = {
        key: {f"column {name}" if name in taken else name: x for name, x in own.items()} for key, own in traits.items()
    }
    marriage = {name: x for name, x in traits["marriage"].items() if name not in traits["cost_type"]}
    found: dict[str, tuple[Any, np.ndarray]] = {"divorced": (1, _DIVORCED), "age x divorced": (age, _DIVORCED)}
    found |= {"score x married": (1, _MARRIED_SCORE), "score x divorced": (1, _DIVORCED_SCORE)}
    found |= {f"score x {name}": (x, _SCORE) for name, x in (marriage | dict(traits["quality"])).items()}
    found |= {f"score x {name} x married": (x, _MARRIED_SCORE) for name, x in earnings.items()}
    found |= {name: (weights @ x - x, _DIVORCED) for name, x in zip(GAPS, incomes.T, strict=True)}
    for name, x in traits["cost_type"].items():
        if np.isin(x, (0, 1)).all() and 0 < (share := weights @ x) < 1:
            found[f"divorced, not {name} - {name}"] = (1 - x) / (1 - share) - x / share, _DIVORCED
        else:
            found[f"divorced x {name}"] = x, _DIVORCED
    found |= {f"score x {name} x divorced": (x, _DIVORCED_SCORE) for name, x in earnings.items()}
    found |= {"score squared": (1, _SQUARE), "score x both incomes": (father * mother, _SCORE)}
    found |= {"score x age x divorced": (age, _DIVORCED_SCORE)}
    if spans.shape[1] > 1 and (share := weights @ (spans[:, 1] > 0)):
        retested = (spans[:, 1] > 0) / share
        found["change x divorced at both"], found["change x married at both"] = (
            (retested, _APART),
            (retested, _TOGETHER),
        )
        found["change x divorced between"] = retested, _PARTING
        found |= {f"change x {name}": (retested * x, _CHANGE) for name, x in (earnings | marriage).items()}
        for state, feature in {"divorced": _APART, "married": _TOGETHER + _PARTING}.items():
            found |= {f"change x {name} x {state}": (retested * x, feature) for name, x in earnings.items()}
    return {name: np.outer(np.broadcast_to(x, len(age)), feature) for name, (x, feature) in found.items()}
