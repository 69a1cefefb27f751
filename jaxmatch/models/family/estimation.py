"""The three estimators: the likelihood, and exact or simulated moments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import Fit, Likelihood, Maximizer, Moments, auxiliary_fits, gmm, mle
from jaxmatch.models.family.cost_bound import with_cost_checked
from jaxmatch.models.family.kernels import expectations, moments
from jaxmatch.models.family.kernels.expectations import FamilyData
from jaxmatch.models.family.kernels.moments import MomentData
from jaxmatch.models.family.moment_setup import check_exact, with_draws
from jaxmatch.models.family.starts import moved, with_low_cost_start
from jaxmatch.numerics.factors import generalized_inverse

_REDRAWS = 2
_ROUGHLY = 0.5  # standard errors from the optimum, at which a search that is not the fit stops


def by_likelihood(
    data: FamilyData, start: dict[str, Any], rows: Rows, check_cost: bool, cov: str | None, options: dict[str, Any]
) -> Fit:
    options = options | {"starts": with_low_cost_start(start, options["starts"])}
    with auxiliary_fits(quiet=True):
        fit = mle(expectations.loglik, start, data, cov=cov or "hessian", weights=rows, **options)
    if check_cost:
        fit = with_cost_checked(fit, Maximizer(Likelihood(expectations.loglik, start), data, rows), fit.loglik)
    return fit.with_description("Child investment and divorce, by maximum likelihood")


def _residuals(rest: MomentData, params: Any, families: FamilyData) -> Any:
    return moments.residuals(params, replace(rest, families=replace(families, labels=None)))


def moments_problem(data: MomentData, start: dict[str, Any]) -> Moments:
    """Return the exact moments that vary in the data, as a function of the families, with the first step's weights."""
    values = np.asarray(moments.loaded(moments.observed(data, data.families.seen), data.loadings))
    varies = np.ptp(values, axis=0) > 0
    root = generalized_inverse(np.cov(values[:, varies].T, ddof=0))[0]
    rest = replace(data, families=None, loadings=np.asarray(data.loadings)[:, varies])  # type: ignore[arg-type]
    return Moments(jax.tree_util.Partial(_residuals, rest), start, weight_matrix=root.T @ root)


def _efficient_criterion(fit: Fit, rows: Rows, steps: int | str) -> tuple[np.ndarray, float | None]:
    """Return efficient weights, and minus half the lowest criterion under them if the fit has found that."""
    total = rows.multipliers.sum()
    if steps not in (1, "continuous") and fit.j_test is not None:
        return np.asarray(fit.weight_matrix) * rows.n_obs / total, -fit.objective / 2
    root = generalized_inverse(fit.score_variance() / total)[0]
    return root.T @ root, None


def by_moments(
    data: MomentData, start: dict[str, Any], rows: Rows, check_cost: bool, draws: int | None, options: dict[str, Any]
) -> Fit:
    """The first step's weights come from the data alone. Simulated paths are drawn again after a rough first search."""
    options = dict(options)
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
    options["starts"] = with_low_cost_start(start, options["starts"])
    with auxiliary_fits(quiet=True):
        fit = gmm(moments.residuals, start, data, weights=rows, missing="allow", **options)
    if check_cost and fit.converged:
        efficient, best = _efficient_criterion(fit, rows, options["steps"])
        search = Maximizer(Moments(moments.residuals, start, weight_matrix=efficient), data, rows)
        fit = with_cost_checked(fit, search, best)
    if data.features is moments.paper_features and (unused := np.count_nonzero(data.families.spans[:, 2:])):
        remarks.append(f"These moments use each child's first two tests, and leave out {unused:,} later ones.")
    return fit.with_remarks(*remarks).with_description(
        f"Child investment and divorce, by {'simulated ' * bool(draws)}moments"
    )
