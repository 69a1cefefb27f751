"""The lower bound on a cost of divorce that has no upper one, since past some value nobody of that type divorces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmatch.inference import Maximizer, Maximum

COST, CRITICAL = "divorce_cost", 1.96  # the latter for the root of the likelihood ratio at 5%
_NONE, _SPAN = 1e-4, 2.0  # costs: next to nothing, and how far above a rejected one the bound is sought
_CLOSE = 0.1  # how near to the critical value a bound must come
_STEPS_AT_A_COST, _MOST_COSTS = 5, 8


def root_ratio(best: float, loglik: float) -> float:
    """Return the root of the likelihood ratio against the best log-likelihood."""
    return float(np.sqrt(2 * max(best - loglik, 0.0))) if np.isfinite(loglik) else 100.0


def _profiled(search: Maximizer, best: float, cost: float, params: Any) -> tuple[float, Any]:
    """Return the root ratio at a cost, and the other parameters fitted there by as many steps as matter."""
    params, highest = params | {COST: cost}, -np.inf
    for _ in range(_STEPS_AT_A_COST):
        loglik, gain, params = search.profile_step(params, COST)
        highest = max(highest, loglik)
        is_rejected = root_ratio(best, max(highest, loglik + 2 * gain)) > CRITICAL
        if root_ratio(best, highest) < CRITICAL - _CLOSE or is_rejected or gain < 0.5:
            break
    return root_ratio(best, max(highest, loglik + gain)), params


def lower_bound(search: Maximizer, peaks: Sequence[Maximum]) -> float:
    """Return the lowest cost that is not rejected, by interpolating between one that is and one that is not."""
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
