"""The estimators that solve the equilibrium: maximum likelihood and moment matching."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import (
    Fit,
    Fixed,
    Likelihood,
    Linearization,
    NamedColumns,
    Regression,
    align_known_params,
    changed_start,
    fit_problem,
    params_of,
)
from jaxmatch.models.marriage import restrictions, sharding
from jaxmatch.models.marriage.kernels.likelihood import (
    MarriageData,
    Params,
    household_loglik,
    individual_loglik,
    poisson_loglik,
)
from jaxmatch.models.marriage.regression import explaining_identification, linear_equation
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.numerics.factors import least_squares
from jaxmatch.parallel.partition import DataOwners, check_same
from jaxmatch.parallel.row_sharding import OverShards

_FEW_TYPES = 300  # over all markets: up to here, moments are matched sooner with singles as parameters than by solving


def _restricted_loglik(params: Params, data: MarriageData) -> tuple[Array, Array]:
    return household_loglik(restrictions.as_exponents(params), replace(data, labels=None))


def data_owners(spec: Specification) -> DataOwners:
    owners = DataOwners.of_markets(spec.markets.labels[0], spec.counts, spec.design.matrix)
    owners.check_alike([spec.design], *spec.markets.labels[1:], spec.labels())
    return owners


def _check_identified(spec: Specification, owners: DataOwners) -> None:
    everywhere = np.arange(len(spec.cells))
    equation = linear_equation(spec, everywhere, slice(None), False, Rows(len(everywhere)))
    blocks = equation.exogenous, equation.endogenous
    matrix = owners.condensed((blocks[0] + blocks[1]).matrix)
    gains, singles = (
        NamedColumns(x, own.names) for x, own in zip(np.hsplit(matrix, [len(blocks[0].names)]), blocks, strict=True)
    )
    with explaining_identification(spec):
        Regression(matrix[:, 0], gains, singles, singles, Rows(len(matrix)), {}).check_identified()


def _sampled_share(spec: Specification, owners: DataOwners, sample_size: Any) -> np.ndarray:
    """By market, the households sampled for each one counted."""
    households, sample_size = spec.counts.sum(axis=1), to_pandas(sample_size)
    is_total = isinstance(sample_size, Real) or getattr(sample_size, "shape", None) == ()
    overall = repr(float(sample_size)) if is_total else sample_size is None
    check_same("values of sample_size", overall, "Give each the total over all processes, or a size for each market.")
    if sample_size is None:
        return np.ones(len(households))
    if isinstance(sample_size, str):
        sample_size = spec.markets.per_market(sample_size)
    elif isinstance(sample_size, Mapping | pd.Series):
        labels, pairs = spec.markets.labels[0], list(sample_size.items())
        given = [
            (at, size)
            for at, (_, size) in zip(find_labels(labels, [x for x, _ in pairs]), pairs, strict=True)
            if at >= 0
        ]
        by_market = dict(given)
        absent = [label for at, label in enumerate(labels) if at not in by_market]
        if absent or len(given) > len(by_market):
            fault = f"lacks the markets {listing(absent)}" if absent else "names a market twice"
            raise InputError(f"sample_size {fault}. Give one number for each.")
        sample_size = [by_market[at] for at in range(len(labels))]
    plain = pd.Series([getattr(size, "code", size) for size in np.ravel(np.array(sample_size, dtype=object))])
    sizes = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if np.shape(sample_size) not in ((), households.shape) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise InputError("sample_size must be a positive number of households: in all, or for each market.")
    return np.broadcast_to(
        sizes / (households if np.ndim(sample_size) else owners.total(households.sum())), households.shape
    )


def _start(spec: Specification, owners: DataOwners, given: Any) -> dict[str, Any]:
    """Whatever is not given comes from regressions on the cells with couples, with exponents kept moderate."""
    shapes = {key: np.shape(value) for key, value in spec.reported().items()}
    given = align_known_params({} if given is None else given, spec.reported(), "start")
    values = {key: np.asarray(x, dtype=float) for key, x in given.items()} if isinstance(given, Mapping) else None
    if values is None or any(shapes.get(key) != value.shape for key, value in values.items()):
        raise InputError(f"start must be a fit or a dict with some of these keys and shapes: {shapes}.")
    couples = spec.markets.couples.flat[spec.cells]
    at = np.flatnonzero(couples)
    root, outcome, design = np.sqrt(couples[at])[:, None], np.log(couples[at])[:, None], spec.design.matrix[at]
    men, women = spec.logs_at(spec.markets.singles, at)

    def coefficients(regressors: np.ndarray, outcome: np.ndarray) -> np.ndarray:
        return least_squares(*np.hsplit(owners.condensed(root * np.hstack([regressors, outcome])), [-1]))

    if spec.exponents in restrictions.FIXED:
        shares, from_singles = {}, restrictions.FIXED[spec.exponents] * (men + women)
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


def _poisson(spec: Specification, start: dict[str, Any], options: dict[str, Any]) -> Fit:
    singles = np.hstack(spec.markets.singles)
    logs = Fixed(np.log(np.where(singles > 0, singles, 1.0)), where=singles == 0)
    fit = fit_problem(
        Likelihood(poisson_loglik, start | {"log_singles": logs}, smoothness="smooth"),
        (spec.data, spec.counts.sum(axis=1)),
        **options,
    )
    is_gain = np.char.startswith(fit.labels, "gains[")
    gains = {"gains": params_of(fit)["gains"]}
    return fit.reparameterize(
        Linearization.of(gains, np.eye(len(is_gain))[is_gain], list(compress(fit.labels, is_gain)))
    )


def _with_rows_labelled(spec: Specification, fit: Fit) -> Fit:
    """The fit's rows are kinds of household, so `with_cov` must not pair a column of the table with them."""
    market, kind = np.nonzero(spec.counts)
    index = pd.MultiIndex.from_arrays([market, kind], names=["market", "kind of household"])
    is_as_long = len(index) == len(spec.markets.table)  # then a column's length cannot tell
    return fit.with_row_labels(index, check_order=is_as_long)


def likelihood_problem(spec: Specification, start: Any, fixed: Any) -> Likelihood:
    spec.require_all_gains()
    _check_identified(spec, DataOwners())
    space = changed_start(_start(spec, DataOwners(), start), fixed=fixed)
    return Likelihood(_restricted_loglik, space, weights=spec.counts[spec.counts > 0], smoothness="smooth")


def fit_equilibrium(
    spec: Specification,
    owners: DataOwners,
    by_moments: bool,
    *,
    sample_size: Any,
    market_weights: np.ndarray,
    cov: str,
    cluster: Any,
    start: Any,
    fixed: Any,
    **options: Any,
) -> Fit:
    if by_moments and spec.exponents != "choo_siow":
        raise InputError('method="moments" needs exponents="choo_siow". For other exponents use method="ml".')
    if by_moments and cov != "robust":
        raise InputError(f'method="moments" has only cov="robust", not {cov!r}.')
    if not spec.design.names and spec.exponents in restrictions.FIXED:
        raise InputError("There is nothing to estimate. Put at least one term in the gains formula.")
    spec.require_all_gains()
    _check_identified(spec, owners)

    copies = _sampled_share(spec, owners, sample_size) * market_weights
    counts = spec.counts * copies[:, None]
    market = np.nonzero(spec.counts)[0]
    if cluster is not None:
        names = [cluster] if isinstance(cluster, str) else list(cluster)
        if len(names) > 2 or not all(isinstance(name, str) for name in names):
            raise InputError("For this method, cluster names one or two columns that are constant within a market.")
        cluster = np.column_stack([spec.markets.per_market(name).astype(object)[market] for name in names])
        cluster = owners.concatenate(cluster)
    first, shares = _start(spec, owners, start), sharding.divided(spec, owners)
    loglik, weights = (
        individual_loglik if by_moments else _restricted_loglik,
        owners.concatenate(counts[spec.counts > 0]),
    )
    options |= {"cov": cov, "cluster": cluster, "weights": weights, "weight_kind": "frequency"}
    space = changed_start(first, fixed=fixed)
    if shares is not None:
        fit = fit_problem(
            Likelihood(OverShards(loglik), space, smoothness="smooth"), shares, missing="allow", **options
        )
    elif (
        by_moments
        and np.hstack(spec.markets.singles).size <= _FEW_TYPES
        and counts.any(axis=1).all()
        and cluster is None
        and fixed is None
    ):
        fit = _poisson(spec, first, options)
    else:
        fit = fit_problem(Likelihood(loglik, space, smoothness="smooth"), spec.data, **options)
    if spec.exponents in ("constant_returns", "peer_effects"):
        fit = fit.reparameterize(restrictions.as_exponents, names=spec.labels())
    fit = fit if owners.are_several else _with_rows_labelled(spec, fit)
    dropped = {"rows with missing values": owners.total(int(np.sum(~spec.markets.complete)))}
    remarks = []
    if cluster is None:
        hint = " For survey-weighted counts, give the sample size." if sample_size is None else ""
        remarks.append(
            f"Errors assume independent households and no shocks to gains; cluster to allow for shocks.{hint}"
        )
    absent = owners.total(len(np.setdiff1d(spec.cells, spec.markets.cell)))
    if absent:
        remarks.append(
            f"{absent:,} cells without a row are zero cells, with covariates from rows that share their labels."
        )
    fit = replace(fit, diagnostics=replace(fit.diagnostics, dropped=dropped)).with_remarks(*remarks)
    if by_moments:  # that objective counts a couple twice, so it is no likelihood
        fit = fit.without_likelihood()
    return fit
