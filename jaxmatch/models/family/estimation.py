"""The three estimators, and the check on a cost of divorce that is only bounded below."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import IdentificationWarning, InputError, held_warnings, listing, warn
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.variance import Source, Variance
from jaxmatch.inference.estimators.maximum_likelihood import likelihood_objective, mle
from jaxmatch.inference.estimators.method_of_moments import gmm
from jaxmatch.inference.estimators.moment_system import weighted_objective
from jaxmatch.inference.estimators.preparation import prepare
from jaxmatch.inference.estimators.prepared import Cells, PreparedProblem
from jaxmatch.inference.optimize.drivers import minimize
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.problems import Moments
from jaxmatch.inference.results.fit import Fit
from jaxmatch.models.family import expectations, moments
from jaxmatch.models.family.expectations import FamilyData
from jaxmatch.models.family.matching import check_exact, with_draws
from jaxmatch.models.family.moments import MomentData
from jaxmatch.models.family.starts import START, moved, with_low_cost_start
from jaxmatch.numerics.factors import generalized_inverse

_REDRAWS = 2
_PROHIBITIVE_COST = 50.0
_CRITICAL = 3.84 / 2  # at 5%, in log-likelihood


def _problem(function: Any, start: Mapping[str, Any], data: Any, cells: Cells, axes: int) -> PreparedProblem:
    options: dict[str, Any] = {
        "weight_kind": None,
        "cluster": None,
        "missing": "allow",
        "sample": "main",
        "inputs": None,
    }
    with held_warnings():  # the fit itself gives them
        return prepare(function, Space.of(start), data, axes=axes, weights=cells, **options)


def _climbed(objective: Objective, values: np.ndarray, steps: int) -> np.ndarray:
    optimizer = TrustRegion(max_steps=steps, tolerance=0.5)
    return minimize(objective, objective.space.coordinates(values), [optimizer]).point


def _with_cost_checked(fit: Fit, objective: Objective) -> Fit:
    """Refit with a prohibitive cost. If that does about as well, the data give the cost no upper bound."""
    is_cost = np.array(fit._labels) == "divorce_cost"
    if fit._fixed[is_cost].all() or not fit.converged:
        return fit
    remark = "The divorce cost is only bounded below: the fit is about as good if no high-cost couple ever divorces."
    if fit._flat[is_cost].any():
        return fit._remarked(remark) if fit._values[is_cost] > START["divorce_cost"] else fit
    here = objective.quadratic(objective.space.coordinates(fit._values)).value
    prohibitive = np.where(is_cost, _PROHIBITIVE_COST, fit._values)
    for _ in range(4):
        there = objective.quadratic(objective.space.coordinates(prohibitive))
        if not there.value - there.remaining**2 < here + _CRITICAL:  # twice the gain that is promised
            return fit
        if there.value < here + _CRITICAL:
            warn(
                f"{remark} It has no standard error. To find that bound, refit with fixed= at lower values.",
                IdentificationWarning,
            )
            diagnostics = replace(fit.diagnostics, flat=(*fit.diagnostics.flat, {"divorce_cost": 1.0}))
            return replace(fit, diagnostics=diagnostics, _flat=np.column_stack([fit._flat, is_cost]))._remarked(remark)
        prohibitive = objective.space.natural(_climbed(objective, prohibitive, 3))[0]
    return fit


def by_likelihood(data: FamilyData, start: dict[str, Any], rows: Rows, options: dict[str, Any]) -> Fit:
    cells = Cells(rows)
    options = options | {"starts": with_low_cost_start(start, options["starts"])}
    fit = mle(expectations.loglik, start, data, cov="opg", weights=cells, **options)
    fit = _with_cost_checked(fit, likelihood_objective(_problem(expectations.loglik, start, data, cells, 1)))
    return replace(fit, _title="Child investment and divorce, by maximum likelihood")


def _residuals(rest: MomentData, params: Any, families: FamilyData) -> Any:
    return moments.residuals(params, replace(rest, families=replace(families, labels=None)))


def moments_problem(data: MomentData, start: dict[str, Any]) -> Moments:
    """Return the exact moments that vary in the data, as a function of the families, with the first step's weights."""
    values = np.asarray(moments.loaded(moments.observed(data, data.families.seen), data.loadings))
    varies = np.ptp(values, axis=0) > 0
    root = generalized_inverse(np.cov(values[:, varies].T, ddof=0))[0]
    rest = replace(data, families=None, loadings=np.asarray(data.loadings)[:, varies])  # type: ignore[arg-type]
    return Moments(jax.tree_util.Partial(_residuals, rest), start, weight_matrix=root.T @ root)


def by_moments(data: MomentData, start: dict[str, Any], rows: Rows, draws: int | None, options: dict[str, Any]) -> Fit:
    """The first step's weights come from the data alone. Simulated paths are drawn again after a rough first search."""
    cells, options = Cells(rows), dict(options)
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
        space = Space.of(start)
        point = space.natural(space.start)[0]
        for stream in range(_REDRAWS + 1):
            data = with_draws(data, space.layout.unflatten(point), draws, [options["seed"], stream])
            if stream < _REDRAWS:
                problem = _problem(moments.residuals, start, data, cells, 2)
                point = space.natural(
                    _climbed(weighted_objective(problem, root / np.sqrt(rows.multipliers.sum())), point, 6)
                )[0]
        start = moved(start, space.layout.unflatten(point))
    options["starts"] = with_low_cost_start(start, options["starts"])
    fit = gmm(moments.residuals, start, data, weights=cells, missing="allow", **options)
    if fit.converged:
        spread = Variance(((Source(fit._basis.scores, rows, "robust"), np.eye(len(root.T))),), len(root.T)).matrix()
        problem = _problem(moments.residuals, start, data, cells, 2)
        fit = _with_cost_checked(fit, weighted_objective(problem, generalized_inverse(spread)[0]))
    if data.features is moments.paper_features and (unused := np.count_nonzero(data.families.spans[:, 2:])):
        remarks.append(f"These moments use each child's first two tests, and leave out {unused:,} later ones.")
    return replace(
        fit._remarked(*remarks), _title=f"Child investment and divorce, by {'simulated ' * bool(draws)}moments"
    )
