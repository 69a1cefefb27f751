"""The choice between a fit's two peaks: one at a low cost of divorce, and one at which no high-cost couple divorces.

A search seldom passes from one to the other, and the other parameters differ between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.errors import IdentificationWarning, warn
from jaxmatch.inference import Fit, Maximizer, Maximum, params_of
from jaxmatch.models.family.cost_bound import COST, CRITICAL, lower_bound, root_ratio
from jaxmatch.models.family.starts import START

_HIGH, _PROHIBITIVE = 1.5, 50.0  # costs
_NEAR, _MOST_STEPS = 0.5, 30  # the former in standard errors
_BETTER = 0.5  # the gain in log-likelihood that repays another fit


def _widened(fit: Fit, rival: Any, ratio: float) -> Fit:
    """Add variance along the way to a rival peak, until it is no more errors away than its root likelihood ratio."""
    errors = fit.tidy()["std_error"].to_numpy()
    has_error = errors > 0
    gap = np.hstack([np.ravel(rival[name] - own) for name, own in fit.params.items()]) * has_error
    errors, z = errors[has_error], gap[has_error] / errors[has_error]
    correlation = np.asarray(fit.cov)[np.ix_(has_error, has_error)] / np.outer(errors, errors)
    wald, allowed = z @ np.linalg.lstsq(correlation, z)[0], max(ratio, 1) ** 2
    if wald <= allowed:
        return fit
    added = np.outer(gap, gap) * (1 / allowed - 1 / wald)
    return fit.with_added_variance(added, "the distance to a peak at another divorce cost")


def _remark(bound: float) -> str:
    if not bound:
        return "The data do not identify the divorce cost: no cost and a prohibitive one both fit about as well."
    amount = f": with 95% confidence it is at least {bound:.2g}" * bool(np.isfinite(bound))
    return (
        f"The divorce cost is only bounded below{amount}. A cost at which no high-cost couple ever divorces is not "
        "rejected, so the cost has no standard error."
    )


@dataclass(frozen=True)
class CostCheck:
    """What to do about the cost after a fit."""

    start: Any  # the constrained starting values
    finds_bound: bool
    max_steps: int | None = None

    def applies_to(self, fit: Fit) -> bool:
        return fit.converged and not fit.is_fixed[fit.labels.index(COST)]

    def checked(self, fit: Fit, search: Maximizer, best: float | None, refit: Callable[[Any], Fit]) -> Fit:
        """Return the fit at the better peak. If a prohibitive cost is not rejected, the cost gets a lower bound.

        Args:
            fit: One to which the check `applies_to`.
            search: Maximises a log-likelihood, or minus half an efficient criterion.
            best: Its value at the fit, if that is a peak of it.
            refit: Fits again from a point.
        """
        steps = _MOST_STEPS if self.max_steps is None else min(self.max_steps, _MOST_STEPS)
        own = search.maximize(params_of(fit), _NEAR, steps) if best is None else Maximum(params_of(fit), best, 0)
        costs = [_PROHIBITIVE] + [START[COST]] * bool(self.start[COST].value >= _HIGH)
        # A search from a sharp peak stays on it, so the primitives begin again from their starting values.
        afresh = own.params | {name: value for name, value in search.start.items() if name in START}
        rivals = [search.maximize(afresh | {COST: cost}, _NEAR, steps) for cost in costs]
        peaks = [peak for peak in (own, *rivals) if np.isfinite(peak.loglik)]
        top = chosen = max(peaks, key=lambda peak: peak.loglik)
        if top.loglik < own.loglik + _BETTER or not (again := refit(top.params)).converged:
            chosen = own
        else:
            fit = again
        accepted = [peak for peak in peaks if root_ratio(top.loglik, peak.loglik) < CRITICAL]
        if any(peak is rivals[0] for peak in accepted):
            bound = lower_bound(search, accepted) if self.finds_bound else np.nan
            warn(_remark(bound), IdentificationWarning)
            fit = fit.with_lower_bound(COST, bound).with_remarks(_remark(bound))
        for peak in accepted:
            if peak is not chosen:
                fit = _widened(fit, peak.params, root_ratio(chosen.loglik, peak.loglik))
        return fit
