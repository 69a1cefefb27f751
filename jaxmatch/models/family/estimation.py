"""The three estimators: the likelihood, and exact or simulated moments."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import Fit, Likelihood, Maximizer, Moments, auxiliary_fits, gmm, mle
from jaxmatch.models.family.cost_peaks import CostCheck
from jaxmatch.models.family.kernels import expectations, moments
from jaxmatch.models.family.kernels.expectations import FamilyData
from jaxmatch.models.family.kernels.moments import MomentData
from jaxmatch.models.family.marriage_bounds import allowing_for_flat_side
from jaxmatch.models.family.moment_setup import check_exact, with_draws
from jaxmatch.models.family.starts import moved
from jaxmatch.numerics.factors import generalized_inverse

_REDRAWS = 2
_IMPRECISE = 0.1  # the ratio of a standard error to its estimate, above which the rate gets a caution
_ROUGHLY = 0.5  # a preliminary search stops within this many standard errors of the optimum


def _options_of_refit(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options for a second fit from another peak: one start, and a checkpoint file of its own."""
    return options | {"starts": 1, "checkpoint": options["checkpoint"] and f"{options['checkpoint']}.cost"}


def _with_rate_remarked(fit: Fit) -> Fit:
    """Add a caution to an imprecise marriage shock rate, in which the likelihood has several peaks."""
    table = fit.tidy()
    rates = table[table.index.str.startswith("marriage_shock_rate")]  # one rate, or an upward and a downward one
    is_imprecise = (rates["std_error"] > _IMPRECISE * rates["estimate"]).any()
    remark = (
        "Treat the interval for marriage_shock_rate with care. In simulated samples of 426 families such intervals "
        'covered about 85% of the time, and were mostly too low when they missed. Compare method="moments".'
    )
    return fit.with_remarks(remark) if fit.converged and is_imprecise else fit


def by_likelihood(data: FamilyData, check: CostCheck, rows: Rows, cov: str | None, options: dict[str, Any]) -> Fit:
    """Fit by maximum likelihood, and then check whether the divorce cost and marriage coefficients are bounded."""

    def fit_from(start: dict[str, Any], options: dict[str, Any]) -> Fit:
        with auxiliary_fits(quiet=True):
            return mle(expectations.loglik, start, data, cov=cov or "hessian", weights=rows, **options)

    fit = fit_from(check.start, options)
    search = cache(lambda: Maximizer(Likelihood(expectations.loglik, check.start), data, rows))
    if check.applies_to(fit):
        fit = check.checked(
            fit, search(), fit.loglik, lambda x: fit_from(moved(check.start, x), _options_of_refit(options))
        )
    if check.finds_bound:
        fit = allowing_for_flat_side(fit, data, check.start, search)
    return _with_rate_remarked(fit).with_description("Child investment and divorce, by maximum likelihood")


def _residuals(rest: MomentData, params: Any, families: FamilyData) -> Any:
    return moments.residuals(params, replace(rest, families=replace(families, labels=None)))


def moments_problem(data: MomentData, start: dict[str, Any]) -> Moments:
    """Return the GMM problem for the exact moments that vary in the data, with the first step's weight matrix."""
    values = np.asarray(moments.loaded(moments.observed(data, data.families.seen), data.loadings))
    varies = np.ptp(values, axis=0) > 0
    root = generalized_inverse(np.cov(values[:, varies].T, ddof=0))[0]
    rest = replace(data, families=None, loadings=np.asarray(data.loadings)[:, varies])  # type: ignore[arg-type]
    return Moments(jax.tree_util.Partial(_residuals, rest), start, weight_matrix=root.T @ root)


def _efficient_criterion(fit: Fit, rows: Rows, steps: int | str) -> tuple[np.ndarray, float | None]:
    """Return the efficient weight matrix, and minus half the lowest GMM criterion under that matrix.

    The second result is None unless the fit itself minimised that criterion.
    """
    total = rows.multipliers.sum()
    if fit.converged and steps not in (1, "continuous") and fit.j_test is not None:
        return np.asarray(fit.weight_matrix) * rows.n_obs / total, -fit.objective / 2
    root = generalized_inverse(fit.score_variance() / total)[0]
    return root.T @ root, None


def by_moments(data: MomentData, check: CostCheck, rows: Rows, draws: int | None, options: dict[str, Any]) -> Fit:
    """Fit by GMM, with exact expectations or with `draws` simulated histories for each family.

    The first step's weight matrix comes from the data alone. Simulated histories are drawn again after each of two
    rough searches, so that they come from parameters near the estimates.
    """
    start, options = check.start, dict(options)
    values = np.asarray(moments.loaded(moments.observed(data, data.families.seen), data.loadings))
    varies, names = np.ptp(values[rows.multipliers > 0], axis=0) > 0, np.array(options["moment_names"])
    remarks = [f"Left out, since the data do not vary in them: {listing(names[~varies])}."] * (not varies.all())
    if remarks and (data.loadings is None or options["weight_matrix"] is not None):
        raise InputError(f"The data do not vary in the moments {listing(names[~varies])}. Pass other moments.")
    if remarks and data.loadings is not None:
        data, values, options["moment_names"] = (
            replace(data, loadings=data.loadings[:, varies]),
            values[:, varies],
            names[varies],
        )
    root = generalized_inverse(np.atleast_2d(np.cov(values.T, aweights=rows.multipliers, ddof=0)))[0]
    if options["weight_matrix"] is None:
        options["weight_matrix"] = root.T @ root
    if draws is None:
        check_exact(data)
    else:
        problem = Moments(moments.residuals, start, weight_matrix=root.T @ root)
        point = {name: np.asarray(values) for name, values in problem.start.items()}
        for stream in range(_REDRAWS + 1):
            data = with_draws(data, point, draws, [options["seed"], stream])
            if stream < _REDRAWS:
                point = Maximizer(problem, data, rows).maximize(point, _ROUGHLY, 6).params
        start = moved(start, point)

    def fit_from(start: dict[str, Any], options: dict[str, Any]) -> Fit:
        with auxiliary_fits(quiet=True):
            return gmm(moments.residuals, start, data, weights=rows, missing="allow", **options)

    def refit(params: Any) -> Fit:
        """Fit again from another peak. One-step GMM keeps whichever fit has the lower criterion under its weights."""
        if options["steps"] == 1:
            return min(fit, fit_from(moved(start, params), _options_of_refit(options)), key=lambda own: own.objective)
        return fit_from(moved(start, params), _options_of_refit(options) | {"weight_matrix": efficient})

    def search(weight_matrix: np.ndarray) -> Maximizer:
        return Maximizer(Moments(moments.residuals, start, weight_matrix=weight_matrix), data, rows)

    def efficient_search() -> Maximizer:
        return search(_efficient_criterion(fit, rows, options["steps"])[0])

    fit = fit_from(start, options)
    if check.applies_to(fit):
        efficient, best = _efficient_criterion(fit, rows, options["steps"])
        fit = check.checked(fit, search(efficient), best, refit)
    if check.finds_bound:
        fit = allowing_for_flat_side(fit, data.families, start, efficient_search)
    if data.features is moments.paper_features and (unused := np.count_nonzero(data.families.spans[:, 2:])):
        remarks.append(f"These moments use each child's first two tests, and leave out {unused:,} later ones.")
    return fit.with_remarks(*remarks).with_description(
        f"Child investment and divorce, by {'simulated ' * bool(draws)}moments"
    )
