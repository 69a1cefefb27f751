"""The estimators that solve the equilibrium: maximum likelihood and moment matching."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from jax import Array

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.alignment import relabelled
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import (
    Fit,
    Fixed,
    Likelihood,
    Linearization,
    NamedColumns,
    Positive,
    Regression,
    align_known_params,
    auxiliary_fits,
    changed_start,
    fit_problem,
    params_of,
)
from jaxmatch.models.marriage import restrictions, sharding
from jaxmatch.models.marriage.interactions import reference_types, type_numbers
from jaxmatch.models.marriage.kernels.likelihood import (
    MarriageData,
    household_loglik,
    individual_loglik,
    poisson_loglik,
    score_slopes,
)
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.models.marriage.min_distance import MinimumDistance
from jaxmatch.models.marriage.regression import explaining_identification, linear_equation
from jaxmatch.models.marriage.sampling import Sampling
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.models.marriage.survey import CountVariance
from jaxmatch.models.marriage.tastes import Tastes, fault_in
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards

_FEW_TYPES = 300  # summed over markets. Up to here, the Poisson regression is faster than solving the equilibria.


def _restricted_loglik(params: Params, data: MarriageData) -> tuple[Array, Array]:
    return household_loglik(restrictions.as_exponents(params), replace(data, labels=None))


def data_owners(spec: Specification) -> DataOwners:
    owners = DataOwners.of_markets(spec.markets.labels[0], spec.counts, spec.design.matrix)
    if owners.are_several and not spec.has_regression:
        raise InputError("This model cannot be shared among processes. Give each the whole table, or use devices.")
    owners.check_alike([spec.design], *spec.markets.labels[1:], spec.labels())
    return owners


def _check_identified(spec: Specification, owners: DataOwners) -> None:
    if not spec.markets.has_singles:  # then the design already has only the identified columns
        return
    everywhere = np.arange(len(spec.cells))
    equation = linear_equation(spec, everywhere, slice(None), False, Rows(len(everywhere)))
    blocks = equation.exogenous, equation.endogenous
    matrix = owners.condensed((blocks[0] + blocks[1]).matrix)
    gains, singles = (
        NamedColumns(x, own.names) for x, own in zip(np.hsplit(matrix, [len(blocks[0].names)]), blocks, strict=True)
    )
    with explaining_identification(spec):
        Regression(matrix[:, 0], gains, singles, singles, Rows(len(matrix)), {}).check_identified()


def _start(spec: Specification, owners: DataOwners, given: Any) -> dict[str, Any]:
    shapes = {key: np.shape(value) for key, value in spec.reported().items()}
    given = align_known_params({} if given is None else given, spec.reported(), "start")
    values = {key: np.asarray(x, dtype=float) for key, x in given.items()} if isinstance(given, Mapping) else None
    if values is None or any(shapes.get(key) != value.shape for key, value in values.items()):
        raise InputError(f"start must be a fit or a dict with some of these keys and shapes: {shapes}.")
    if spec.tastes is not None:
        return (
            _start_with_tastes(spec, spec.tastes, values) if set(values) != set(shapes) else _constrained(spec, values)
        )
    if not spec.markets.has_singles:
        return _constrained(spec, values)
    return _start_by_regression(spec, owners, values)


def _constrained(spec: Specification, values: dict[str, Any]) -> dict[str, Any]:
    """Return starting values for a model whose exponents are not estimated.

    Gains that are not given start at zero, and tastes that are not given start at those of Choo and Siow's model.
    """
    start = {name: relabelled(x, values.get(name, x.to_numpy())) for name, x in spec.reported().items()}
    if fault := fault_in(spec.tastes, {name: x.to_numpy() for name, x in start.items()}):
        raise InputError(f"{fault} in start. Give other values, or none.")
    return {name: Positive(x) if name.endswith("_nesting") else x for name, x in start.items()}


def _start_with_tastes(spec: Specification, tastes: Tastes, values: dict[str, Any]) -> dict[str, Any]:
    """Start from minimum distance, or from Choo and Siow's model if that fails or gives no equilibrium."""
    with suppress(InputError):
        estimator = MinimumDistance.of(spec, np.ones(len(spec.counts)))
        found = {name: x.to_numpy() for name, x in estimator.params.items()}
        if estimator.converged and not fault_in(tastes, found | values):
            return _constrained(spec, found | values)
    gains = _start_by_regression(spec, DataOwners(), {})["gains"]
    return _constrained(spec, {"gains": gains.to_numpy()} | values)


def _start_by_regression(spec: Specification, owners: DataOwners, values: dict[str, Any]) -> dict[str, Any]:
    """Fill in starting values by regressions on the cells with couples, with exponents clipped to 0.2 to 1.5."""
    couples = spec.markets.couples.flat[spec.cells]
    at = np.flatnonzero(couples)
    root, outcome, design = np.sqrt(couples[at])[:, None], np.log(couples[at])[:, None], spec.design.matrix[at]
    men, women = spec.logs_at(spec.markets.singles, at)

    def coefficients(regressors: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        return least_squares(*np.hsplit(owners.condensed(root * np.hstack([regressors, outcome])), [-1]))

    if not spec.estimates_exponents:
        shares, from_singles = {}, spec.fixed_exponent * (men + women)
    else:
        singles = (spec.by_exponent("alpha", men, at) + spec.by_exponent("beta", women, at)).matrix
        powers = coefficients(np.hstack([singles, design]), outcome)[: singles.shape[1]]
        values = (
            dict(zip(("alpha", "beta"), powers.clip(0.2, 1.5).reshape(2, *spec.exponent_shape), strict=True)) | values
        )
        shares = restrictions.shares_of(values["alpha"], values["beta"], spec.exponents)
        exponents = restrictions.as_exponents({"gains": None, **shares})
        from_singles = singles @ np.concatenate([exponents["alpha"].ravel(), exponents["beta"].ravel()])
    if "gains" not in values:
        values["gains"] = coefficients(design, outcome - from_singles[:, None])[:, 0]
    start = spec.labelled(values["gains"], shares)
    return {"gains": start.pop("gains"), **restrictions.kept_positive(start)}


def _poisson(spec: Specification, start: dict[str, Any], fixed: Any, options: dict[str, Any]) -> Fit:
    """Estimate the gains by a Poisson regression, in which each type's log singles or effect is a parameter too.

    Those further parameters are internal, so they are removed from the fit before it gives any warning.
    """
    singles = np.hstack(spec.markets.singles)
    logs = Fixed(np.log(np.where(singles > 0, singles, 1.0)), where=singles == 0)
    if not spec.markets.has_singles:  # the effects start at random matching, and enter with the exponent of a half
        supplies, types = np.hstack(spec.markets.supplies), type_numbers(spec.cells, spec.markets.shape)
        effects = np.log(np.where(supplies > 0, supplies**2 / spec.counts.sum(axis=1, keepdims=True), 1.0))
        logs = Fixed(effects, where=reference_types(types, supplies.size).reshape(supplies.shape))
    problem = Likelihood(poisson_loglik, changed_start(start | {"log_singles": logs}, fixed=fixed), smoothness="smooth")
    with auxiliary_fits(quiet=True):
        fit = fit_problem(problem, (spec.data, spec.counts.sum(axis=1)), **options)
    is_gain = np.char.startswith(fit.labels, "gains[")
    gains, labels = {"gains": params_of(fit)["gains"]}, list(compress(fit.labels, is_gain))
    fit = fit.reparameterize(Linearization.of(gains, np.eye(len(is_gain))[is_gain], labels))
    flat = ({name: x for name, x in direction.items() if name in labels} for direction in fit.diagnostics.flat)
    return replace(fit, diagnostics=replace(fit.diagnostics, flat=tuple(filter(None, flat)))).finalize()


def likelihood_problem(spec: Specification, start: Any, fixed: Any) -> Likelihood:
    spec.require_all_gains()
    _check_identified(spec, DataOwners())
    space = changed_start(_start(spec, DataOwners(), start), fixed=fixed)
    return Likelihood(_restricted_loglik, space, weights=spec.counts[spec.counts > 0], smoothness="smooth")


def _with_sampling_variance(spec: Specification, fit: Fit, loglik: Any, sampling: Sampling) -> Fit:
    """Replace a fit's Hessian covariance by the one that the sampling variance of the counts implies."""
    variance = sampling.survey or CountVariance.of_households(spec.counts, sampling.copies)
    params = params_of(fit)
    slopes = score_slopes(loglik, params, spec.data, spec.counts, sampling.copies)
    slopes = np.hstack([np.reshape(slopes[name], (spec.counts.size, -1)) for name in params])
    root = fit.cov_factor
    whitened = np.where(spec.counts.reshape(-1, 1) > 0, np.nan_to_num(slopes), 0.0) @ root
    return fit.with_given_covariance(root @ variance.factor(whitened), variance.name, variance.df)


def fit_equilibrium(
    spec: Specification,
    owners: DataOwners,
    by_moments: bool,
    sampling: Sampling,
    *,
    cov: str | None,
    start: Any,
    fixed: Any,
    **options: Any,
) -> Fit:
    """Fit by maximum likelihood, or by matching moments.

    The default errors allow for sampled supplies, except under maximum likelihood without a survey, scales or nests.
    """
    has_singles, is_clustered = spec.markets.has_singles, bool(sampling.rows.clusters)
    if by_moments and spec.exponents not in ("choo_siow", restrictions.NO_SINGLES):
        raise InputError('method="moments" needs exponents="choo_siow". For other exponents use method="ml".')
    if cov is None and not is_clustered and (sampling.survey is not None or spec.tastes is not None):
        cov = "sampling"
    cov = cov or ("robust" if by_moments else "hessian")
    check_choice("cov", cov, ("hessian", "opg", "robust", "sampling"))
    if by_moments and cov not in ("robust", "sampling"):
        raise InputError(f'method="moments" has only cov="robust" or "sampling", not {cov!r}.')
    if cov == "sampling" and (is_clustered or owners.are_several):
        raise InputError('cov="sampling" takes neither clusters of markets nor several processes. Leave it out.')
    spec.require_all_gains()
    _check_identified(spec, owners)

    first, shares = _start(spec, owners, start), sharding.divided(spec, owners)
    loglik = individual_loglik if by_moments and has_singles else _restricted_loglik
    options |= {"cov": "hessian" if cov == "sampling" else cov, "weights": sampling.rows}
    space, is_small = changed_start(first, fixed=fixed), np.hstack(spec.markets.singles).size <= _FEW_TYPES
    has_every_market = (sampling.copies * spec.counts.any(axis=1)).all()
    suits_poisson = not has_singles or (by_moments and fixed is None)
    if shares is not None:
        fit = fit_problem(
            Likelihood(OverShards(loglik), space, smoothness="smooth"), shares, missing="allow", **options
        )
    elif suits_poisson and is_small and has_every_market and not is_clustered:
        fit = _poisson(spec, first, fixed, options)
    else:
        fit = fit_problem(Likelihood(loglik, space, smoothness="smooth"), spec.data, **options)
    if cov == "sampling":
        fit = _with_sampling_variance(spec, fit, loglik, sampling)
    if spec.exponents in ("constant_returns", "peer_effects"):
        fit = fit.reparameterize(restrictions.as_exponents, names=spec.labels())
    if absent := owners.total(len(np.setdiff1d(spec.cells, spec.markets.cell))):
        fit = fit.with_remarks(
            f"{absent:,} cells without a row are zero cells, with covariates from rows that share their labels."
        )
    if by_moments and cov == "robust":  # that objective counts a couple twice, so it is no likelihood
        return fit.without_likelihood()
    return replace(fit, loglik=None) if by_moments or sampling.survey is not None else fit
