"""The lower bound on a cost of divorce that has no upper one, since past some value nobody of that type divorces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.errors import IdentificationWarning, warn
from jaxmatch.inference import Fit, Maximizer, params_of

_COST = "divorce_cost"
_NONE, _HIGH, _PROHIBITIVE = 1e-4, 2.0, 50.0  # costs
_CRITICAL, _CLOSE = 1.96, 0.1  # for the root of the likelihood ratio at 5%, and how near to that a bound must come
_STEPS_AT_A_COST, _MOST_COSTS = 5, 8
_NEAR, _STEPS_TO_THE_BEST = 0.7, 30  # in standard errors


@dataclass(frozen=True)
class _Profile:
    """The fit's criterion at other costs, with the other parameters fitted again."""

    search: Maximizer
    best: float  # the highest log-likelihood, or minus half the lowest criterion

    def _root_ratio(self, loglik: float) -> float:
        return float(np.sqrt(2 * max(self.best - loglik, 0.0))) if np.isfinite(loglik) else 100.0

    def at(self, cost: float, params: Any, only_verdict: bool = False) -> tuple[float, Any]:
        """Return the root of the likelihood ratio, and the parameters there, after as many steps as matter."""
        params, highest = params | {_COST: cost}, -np.inf
        for _ in range(_STEPS_AT_A_COST):
            loglik, gain, params = self.search.profile_step(params, _COST)
            highest = max(highest, loglik)
            is_rejected = self._root_ratio(max(highest, loglik + 2 * gain)) > _CRITICAL
            if self._root_ratio(highest) < _CRITICAL - _CLOSE or is_rejected or (gain < 0.5 and not only_verdict):
                break
        return self._root_ratio(max(highest, loglik + gain)), params

    def lower_bound(self, params: Any) -> float:
        """Return the lowest cost that is not rejected, by interpolating between one that is and one that is not."""
        low, high = (_NONE, self.at(_NONE, params)[0]), (float(params[_COST]), 0.0)
        if low[1] < _CRITICAL + _CLOSE:
            return 0.0
        for _ in range(_MOST_COSTS):
            # The ratio falls about exponentially with the cost, and hardly at all beyond a high one.
            share = np.log((1 + low[1]) / (1 + _CRITICAL)) / np.log((1 + low[1]) / (1 + high[1]))
            cost = low[0] + np.clip(share, 0.2, 0.8) * (min(high[0], low[0] + _HIGH) - low[0])
            ratio, params = self.at(cost, params)
            if abs(ratio - _CRITICAL) < _CLOSE:
                return float(cost)
            low, high = ((cost, ratio), high) if ratio > _CRITICAL else (low, (cost, ratio))
            if high[0] - low[0] < 0.1 * high[0]:
                break
        return float(low[0])


def with_cost_as_in(fit: Fit, start: Any) -> Fit:
    """Return a fit whose cost was not checked, with no standard error for it if its `start` had none."""
    is_cost = np.array(fit.labels) == _COST
    was_unbounded = (
        isinstance(start, Fit) and start.labels == fit.labels and start.unidentified_directions[is_cost].any()
    )
    return fit.with_lower_bound(_COST, np.nan) if was_unbounded and not fit.is_fixed[is_cost].all() else fit


def with_cost_checked(fit: Fit, search: Maximizer, best: float | None) -> Fit:
    """If a prohibitive cost fits about as well as the estimate, return the fit with the cost's lower bound.

    `search` maximises a log-likelihood or minus half an efficient criterion. `best` is the maximum, if it is known.
    """
    if fit.is_fixed[fit.labels.index(_COST)] or not fit.converged:
        return fit
    params = params_of(fit)
    if best is None:
        params, best, _ = search.maximize(params, _NEAR, _STEPS_TO_THE_BEST)
    profile = _Profile(search, best)
    if profile.at(_PROHIBITIVE, params, only_verdict=True)[0] > _CRITICAL:
        return fit
    bound = profile.lower_bound(params)
    remark = (
        f"The divorce cost is only bounded below: with 95% confidence it is at least {bound:.2g}. The fit is about as "
        "good if no high-cost couple ever divorces, so the cost has no standard error."
        if bound
        else "The data do not identify the divorce cost: no cost and a prohibitive one both fit about as well."
    )
    warn(remark, IdentificationWarning)
    return fit.with_lower_bound(_COST, bound).with_remarks(remark)
