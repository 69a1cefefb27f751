"""Starting values, and the constraints on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.frames.alignment import Labelled, relabelled
from jaxmatch.frames.formulas import Design
from jaxmatch.inference import Fixed, Interval, Positive
from jaxmatch.models.family.kernels.equilibrium import PAIRS, check_ranges
from jaxmatch.models.family.kernels.expectations import FamilyData, Params

START = {"consumption_weight": 0.8, "productivity": 0.3, "curvature": 0.6, "setback_rate": 0.07}
START |= {"marriage_shock_rate": 0.25, "divorce_cost": 0.3}
_SHARES = ("consumption_weight", "curvature")


def default_start(data: FamilyData, designs: Mapping[str, Design], paired: Sequence[str]) -> Labelled:
    """Return moderate primitives, with the coefficients of `quality` from a regression of the first test's level."""
    found: Labelled = {
        name: pd.Series(x, PAIRS[name]) if name in paired else np.float64(x) for name, x in START.items()
    }
    level = np.asarray(data.seen)[:, 0] // 2 + 1.0

    def fitted(name: str, target: np.ndarray) -> pd.Series:
        return pd.Series(np.linalg.lstsq(designs[name].matrix, target)[0], designs[name].names, dtype=float)

    found |= {"quality": fitted("quality", level), "quality_spread": np.float64(0.3 * data.quality_levels)}
    return found | {
        "marriage": fitted("marriage", np.full(len(level), 0.5)),
        "cost_type": fitted("cost_type", 0 * level),
    }


def constrained(start: Mapping[str, Fixed]) -> dict[str, Any]:
    """Return the starting values with their bounds.

    If one rate of a pair is held and the other starts at zero, the free rate gets no lower bound.
    """
    check_ranges({name: leaf.value for name, leaf in start.items()})
    found: dict[str, Any] = dict(start)
    for name in (*START, "quality_spread"):
        leaf = start[name]
        if not leaf.where.any():
            found[name] = Interval(leaf.labelled, 0, 1) if name in _SHARES else Positive(leaf.labelled)
        elif not leaf.where.all():
            low = np.where(leaf.value > 0, 0.0, -np.inf)  # a rate may be zero, where no `Interval` from zero can start
            found[name] = Fixed(Interval(leaf.labelled, low, 1 if name in _SHARES else np.inf), leaf.where)
    return found


def moved(start: Mapping[str, Any], params: Params) -> dict[str, Any]:
    """Return starting values at `params`, with the bounds and held entries of `start`."""
    return constrained({name: Fixed(relabelled(x.labelled, params[name]), x.is_fixed) for name, x in start.items()})
