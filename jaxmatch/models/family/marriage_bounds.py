"""The coefficients of the marriage's quality, which the data often bound only from below.

Once a group's marriages all start at the top level, a higher coefficient changes nothing. The likelihood is flat from
there on, and its curvature at a lower estimate does not show that. This holds for a dummy that marks
the group with the better marriages; one that marks the others is bounded only from above, and is not tested.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import listing
from jaxmatch.inference import Fit, Maximizer, params_of
from jaxmatch.models.family.cost_bound import COST, CRITICAL, root_ratio
from jaxmatch.models.family.cost_peaks import MOST_STEPS, NEAR, at_prohibitive_cost, height, widened
from jaxmatch.models.family.kernels.expectations import FamilyData

_NEARLY_FLAT, _FLAT = 2.0, 30.0  # rises in the mean quality, in its standard deviations
_HOPELESS = 50.0  # a loss of log-likelihood that the other parameters cannot make up


def _coefficients(fit: Fit, data: FamilyData) -> pd.DataFrame:
    """Return the fit's table for the coefficients of `marriage`, with three more columns.

    `unit` is the rise in the coefficient that moves the marriage's mean quality by about one standard deviation.
    `varies` marks the covariates that are not constant, and `is_weak` the intervals that reach more than a `unit`
    upwards.
    """
    design, table = np.asarray(data.designs["marriage"]), fit.tidy()
    table, varies = table[table.index.str.startswith("marriage[")], np.ptp(design, axis=0) > 0
    unit = float(data.settings.marriage_spread) / np.where(varies, 2 * design.std(axis=0), np.abs(design[0]))
    return table.assign(unit=unit, varies=varies, is_weak=table["ci_high"] - table["estimate"] > unit)


def allowing_for_flat_side(fit: Fit, data: FamilyData, start: Any, searcher: Callable[[], Maximizer]) -> Fit:
    """Test each precise marriage coefficient against a value so high that the likelihood is flat there.

    If a likelihood-ratio test does not reject that value, widen the standard errors to allow for it.
    `searcher()` returns a `Maximizer` of a log-likelihood, or minus half an efficient criterion.
    """
    table, own = _coefficients(fit, data), params_of(fit)
    tested = np.flatnonzero(table["varies"] & ~table["is_weak"] & (table["std_error"] > 0))
    if not (fit.converged and len(tested)):
        return fit
    search = searcher()
    best = search.value(own)
    for k in tested:
        rise = table["unit"].to_numpy() * (np.arange(len(table)) == k)
        flat = own | {"marriage": own["marriage"] + _FLAT * rise}
        if not search.value(flat) > best - _HOPELESS:
            continue
        starts = [flat] if start[COST].is_fixed else [flat, at_prohibitive_cost(flat, start)]
        rival = max((search.maximize(point, NEAR, MOST_STEPS) for point in starts), key=height)
        if (ratio := root_ratio(best, rival.loglik)) < CRITICAL:
            nearest = np.where(rise > 0, own["marriage"] + _NEARLY_FLAT * rise, rival.params["marriage"])
            reason = f"a fit that is nearly as good with a far higher {table.index[k]}"
            fit = widened(fit, rival.params | {"marriage": nearest, COST: own[COST]}, ratio, reason)
    return fit


def with_weak_coefficients_open(fit: Fit, data: FamilyData) -> Fit:
    """Remove the upper end of each interval that moves the mean quality by more than its standard deviation."""
    table = _coefficients(fit, data)
    weak = table.index[table["is_weak"]]
    if not (fit.converged and len(weak)):
        return fit
    return fit.with_open_intervals(*weak).with_remarks(
        f"Only weakly identified: {listing(weak)}. The truth may be much higher than the standard error suggests, so "
        "the interval has no upper end."
    )
