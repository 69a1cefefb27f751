"""A lower confidence bound for the cost of divorce.

Beyond some cost no high-cost couple divorces, so the data may bound the cost only from below.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.inference import Maximizer, Maximum

COST = "divorce_cost"
CRITICAL = 1.96  # the 5% critical value of `root_ratio`
_NONE = 1e-4  # a cost that stands for zero
_SPAN = 2.0  # how far above a rejected cost the bound is sought
_CLOSE = 0.1  # how near to the critical value a bound must come
_STEPS_AT_A_COST, _MOST_COSTS = 5, 8


def root_ratio(best: float, loglik: float) -> float:
    """Return the square root of the likelihood-ratio statistic of `loglik` against the `best` log-likelihood."""
    return float(np.sqrt(2 * max(best - loglik, 0.0))) if np.isfinite(loglik) else 100.0


def _profiled(search: Maximizer, best: float, cost: float, params: Any) -> tuple[float, Any]:
    """Hold the cost and fit the other parameters. Return `root_ratio` there, and those parameters.

    The search stops as soon as it is clear whether the cost is rejected.
    """
    params, highest = params | {COST: cost}, -np.inf
    for _ in range(_STEPS_AT_A_COST):
        loglik, gain, params = search.profile_step(params, COST)
        highest = max(highest, loglik)
        is_rejected = root_ratio(best, max(highest, loglik + 2 * gain)) > CRITICAL
        if root_ratio(best, highest) < CRITICAL - _CLOSE or is_rejected or gain < 0.5:
            break
    return root_ratio(best, max(highest, loglik + gain)), params


def lower_bound(search: Maximizer, peaks: Sequence[Maximum]) -> float:
    """Return the lowest cost that is not rejected at 5%, by interpolating between rejected and accepted costs."""
    best = max(peak.loglik for peak in peaks)
    inside = [peak for peak in peaks if root_ratio(best, peak.loglik) < CRITICAL]
    params, loglik, _ = min(inside, key=lambda peak: peak.params[COST])
    low, high = (_NONE, _profiled(search, best, _NONE, params)[0]), (float(params[COST]), root_ratio(best, loglik))
    if low[1] < CRITICAL + _CLOSE:
        return 0.0
    for _ in range(_MOST_COSTS):
        # The ratio falls about exponentially with the cost, and hardly at all beyond a high one.
        share = np.log((1 + low[1]) / (1 + CRITICAL)) / np.log((1 + low[1]) / (1 + high[1]))
        cost = low[0] + np.clip(share, 0.2, 0.8) * (min(high[0], low[0] + _SPAN) - low[0])
        ratio, params = _profiled(search, best, cost, params)
        if abs(ratio - CRITICAL) < _CLOSE:
            return float(cost)
        low, high = ((cost, ratio), high) if ratio > CRITICAL else (low, (cost, ratio))
        if high[0] - low[0] < 0.1 * high[0]:
            break
    return float(low[0])
