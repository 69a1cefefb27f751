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

_HIGH = 1.5  # a fit that starts from this cost or more also searches from a low cost
_PROHIBITIVE = 50.0  # a cost at which no couple divorces
NEAR = 0.5  # a search stops within this many standard errors of its peak
MOST_STEPS = 30
_CLEARLY = 2.58  # the 1% critical value of `root_ratio`, at which a prohibitive cost is rejected
_BETTER = 0.5  # the gain in log-likelihood that repays another fit


def height(peak: Maximum) -> float:
    """Return a peak's log-likelihood, or minus infinity if it is not finite."""
    return peak.loglik if np.isfinite(peak.loglik) else -np.inf


def widened(fit: Fit, rival: Any, ratio: float, reason: str) -> Fit:
    """Return the fit with a covariance large enough to allow for a second peak of the likelihood.

    `ratio` is the root of the likelihood ratio against that peak. Variance is added in the direction of the peak, until
    a Wald test rejects it no more strongly than the likelihood-ratio test does.
    """
    errors = fit.tidy()["std_error"].to_numpy()
    has_error = errors > 0
    gap = np.hstack([np.ravel(rival[name] - own) for name, own in fit.params.items()]) * has_error
    errors, z = errors[has_error], gap[has_error] / errors[has_error]
    correlation = np.asarray(fit.cov)[np.ix_(has_error, has_error)] / np.outer(errors, errors)
    wald, allowed = z @ np.linalg.lstsq(correlation, z)[0], max(ratio, 1) ** 2
    if wald <= allowed:
        return fit
    added = np.outer(gap, gap) * (1 / allowed - 1 / wald)
    return fit.with_added_variance(added, f"the distance to {reason}")


def _with_default_primitives(params: Any, start: Any) -> Any:
    """Return the parameters with the free primitives reset to their defaults, so that a search can leave a peak."""
    return params | {
        name: np.where(leaf.is_fixed, leaf.value, START[name]) for name, leaf in start.items() if name in START
    }


def at_prohibitive_cost(params: Any, start: Any) -> Any:
    """Return a point from which to seek the peak at which no high-cost couple divorces."""
    return _with_default_primitives(params, start) | {COST: _PROHIBITIVE}


def _remark_on_bound(bound: float) -> str:
    """Return the summary's remark on the cost's lower bound, which is NaN if no bound was sought."""
    if not bound:
        return "The data do not identify the divorce cost: no cost and a prohibitive one both fit about as well."
    found = f"is only bounded below: with 95% confidence it is at least {bound:.2g}"
    return (
        f"The divorce cost {'has no upper bound, and a lower one was not sought' if np.isnan(bound) else found}. A "
        "cost at which no high-cost couple ever divorces is not rejected, so the cost has no standard error."
    )


def _with_warning(fit: Fit, remark: str) -> Fit:
    warn(remark, IdentificationWarning)
    return fit.with_remarks(remark)


@dataclass(frozen=True)
class CostCheck:
    """Compares a fit with one at a prohibitive cost of divorce, and decides whether the data bound that cost."""

    start: Any  # the constrained starting values
    finds_bound: bool
    max_steps: int | None = None

    def applies_to(self, fit: Fit) -> bool:
        """Return whether the cost is estimated, and the fit either converged or stalled with no limit on its steps."""
        has_stalled = self.max_steps is None and np.isfinite(fit.objective)
        return (fit.converged or has_stalled) and not fit.is_fixed[fit.labels.index(COST)]

    def checked(self, fit: Fit, search: Maximizer, best: float | None, refit: Callable[[Any], Fit]) -> Fit:
        """Return the fit at the better peak. If a prohibitive cost is not rejected, the cost gets a lower bound.

        Args:
            fit: A fit for which `applies_to` is true.
            search: The maximiser of the log-likelihood, or of minus half the efficient GMM criterion.
            best: The value of that objective at the fit's estimates, or None if the fit maximised another objective.
            refit: A function that fits the model again from given parameters.
        """
        steps = MOST_STEPS if self.max_steps is None else min(self.max_steps, MOST_STEPS)
        if best is None or not fit.converged:
            own = search.maximize(params_of(fit), NEAR, steps)
        else:
            own = Maximum(params_of(fit), best, 0)
        high = search.maximize(at_prohibitive_cost(own.params, self.start), NEAR, steps)
        if root_ratio(own.loglik, high.loglik) >= CRITICAL:  # then that search may only have found a poor peak
            high = max(high, search.maximize(own.params | {COST: _PROHIBITIVE}, NEAR, steps), key=height)
        afresh = _with_default_primitives(own.params, self.start)
        lows = [search.maximize(afresh, NEAR, steps)] if self.start[COST].value >= _HIGH else []
        top = max(own, high, *lows, key=height)
        if (top.loglik >= own.loglik + _BETTER or not fit.converged) and (again := refit(top.params)).converged:
            fit = again
        if not fit.converged:
            return fit
        levels = [(high, _CLEARLY), *((peak, CRITICAL) for peak in (own, *lows))]
        peaks = [peak for peak, critical in levels if root_ratio(top.loglik, peak.loglik) < critical]
        chosen = min(own, top, key=lambda peak: abs(np.log(peak.params[COST] / fit.params[COST])))
        if not any(peak is chosen for peak in peaks):
            return _with_warning(
                fit,
                f"A peak at a divorce cost of {top.params[COST]:.2g} fits far better than these estimates, but the fit "
                "did not end there. Start from that cost, or allow more steps.",
            )
        if any(peak is high for peak in peaks):
            bound = lower_bound(search, peaks) if self.finds_bound else np.nan
            fit = _with_warning(fit.with_lower_bound(COST, bound), _remark_on_bound(bound))
        for peak in peaks:
            if peak is not chosen:
                ratio = root_ratio(chosen.loglik, peak.loglik)
                fit = widened(fit, peak.params, ratio, "a peak at another divorce cost")
        return fit
