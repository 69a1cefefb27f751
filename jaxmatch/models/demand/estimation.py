"""GMM on the unobserved qualities, with PyBLP's conventions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.alignment import relabelled
from jaxmatch.frames.periods import looked_up, row_values
from jaxmatch.inference import (
    Estimates,
    Fit,
    Fixed,
    Moments,
    Regression,
    align_known_params,
    align_params,
    changed_start,
    gmm,
    params_of,
)
from jaxmatch.models.demand import counterfactuals, sharding
from jaxmatch.models.demand.data import Specification
from jaxmatch.models.demand.kernels.pricing import Demand
from jaxmatch.models.demand.moments import MOMENTS, DemandData, warm_moments
from jaxmatch.numerics.factors import Factored, factor_of_rows, inverse_factor, least_squares
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.threads import threads_for


def _labelled(name: str, given: Any, rows: tuple[str, ...], columns: tuple[str, ...]) -> Any:
    """Starting values as a Series or DataFrame. Those that come labelled may be in any order."""
    if not (rows and columns):
        formula = "demographics" if rows else "nonlinear"
        raise InputError(f"{name} was given, but the model has no `{formula}` formula. Add one, or leave {name} out.")
    wanted = f"a row for each of {listing(rows, 20)} and a column for each of {listing(columns, 20)}"
    axes = [list(rows), list(columns)][: 1 if name == "sigma" and np.ndim(given) == 1 else 2]
    if np.shape(given) != tuple(map(len, axes)):
        found = "is not given" if given is None else f"has shape {np.shape(given)}"
        raise InputError(f"{name} {found}. It needs starting values, with {wanted}. A zero is held fixed.")
    if isinstance(given, pd.Series | pd.DataFrame) and any(
        set(have) != set(axis) for have, axis in zip(given.axes, axes, strict=True)
    ):
        raise InputError(f"{name} is labelled, so it needs {wanted}.")
    like = pd.DataFrame(0.0, *axes) if len(axes) == 2 else pd.Series(0.0, *axes)
    return relabelled(like, align_params({name: given}, {name: like}, "start")[name]).astype(float)


def _start_from(spec: Specification, start: Any) -> tuple[Any, Any]:
    """`sigma` and `pi` from a dict or an earlier fit, whose linear terms may differ."""
    if not isinstance(start, Mapping | Estimates):
        raise InputError('Each of `starts` must be a fit, or a dict such as {"sigma": ..., "pi": ...}.')
    like = {name: table for name, table in spec.names.like(start).items() if name != "beta"}
    found = align_known_params(start, like) if isinstance(start, Estimates) else start
    return found.get("sigma"), found.get("pi")


def _tastes(spec: Specification, sigma: Any, pi: Any) -> dict[str, Fixed]:
    names, tastes = spec.nonlinear.names, {}
    if names or sigma is not None:
        if sigma is None and pi is not None:
            sigma = np.zeros(len(names))
        tastes["sigma"] = _labelled("sigma", sigma, names, names)
        matrix = np.diag(tastes["sigma"]) if np.ndim(sigma) == 1 else tastes["sigma"].to_numpy()
        if np.triu(matrix, 1).any():
            raise InputError(
                "sigma is the Cholesky factor of the tastes' covariance. Set it to zero above the diagonal."
            )
        needed, nodes = int(matrix.any(axis=0).sum()), spec.markets.nodes.shape[-1]
        if needed > nodes:
            raise InputError(f"sigma has {needed} columns that are not zero, but the agents have {nodes} of nodes.")
    if spec.demographics.names or pi is not None:
        tastes["pi"] = _labelled("pi", pi, names, spec.demographics.names)
    return {name: Fixed(values, where=values == 0) for name, values in tastes.items()}


def _price_remarks(spec: Specification, owners: DataOwners, fit: Fit) -> list[str]:
    params, weights = params_of(fit), np.abs(spec.markets.weights)
    designs = spec.linear, spec.nonlinear
    if not any(spec.prices in spec.columns_read(design) for design in designs):
        return []
    if {name for design in designs for name in design.names if spec.prices in name} == {spec.prices}:
        is_keen = _price_coefficients(spec, params) >= 0
    else:
        try:
            is_keen = np.asarray(counterfactuals.evaluate(spec, Demand.largest_slopes, params)) >= 0
        except InputError:  # demand has no derivative in prices
            is_keen = np.full(weights.shape, np.nan)
    share = owners.total(np.sum(weights * is_keen)) / owners.total(weights.sum())
    remark = f"{100 * share:.3g}% of consumers do not dislike higher prices, which distorts surplus and merger prices."
    return [remark] if share > 0 else []


def _price_coefficients(spec: Specification, params: Any) -> np.ndarray:
    """Each consumer's, where prices enter plainly. This needs no compilation."""
    markets, slopes = spec.markets, np.zeros(spec.markets.weights.shape)
    if spec.prices in spec.linear_names:
        slopes += params["beta"][spec.linear_names.index(spec.prices)]
    if spec.prices in spec.nonlinear.names:
        k, sigma = spec.nonlinear.names.index(spec.prices), params["sigma"]
        sigma = np.diag(sigma) if sigma.ndim == 1 else sigma
        row = sigma[k, sigma.any(axis=0) | markets.has_own_nodes]
        slopes += markets.nodes[..., : len(row)] @ row + (
            markets.demographics @ params["pi"][k] if "pi" in params else 0
        )
    return slopes


def tastes_from(spec: Specification, sigma: Any, pi: Any) -> dict[str, Fixed]:
    """Return the starting `sigma` and `pi`, with their zeros held. `sigma` may be an earlier fit, which gives both."""
    if isinstance(sigma, Estimates):
        sigma, earlier = _start_from(spec, sigma)
        pi = earlier if pi is None else pi
    return _tastes(spec, sigma, pi)


def first_step(
    spec: Specification, equation: Regression, data: DemandData, tastes: dict[str, Fixed], weights: np.ndarray | None
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the starting values, with `beta` from the plain logit, and the root of 2SLS's weight matrix."""
    regressors, instruments, count = np.asarray(data.regressors), np.asarray(data.instruments), len(equation.outcome)
    scale = np.sqrt(np.full(count, 1 / count) if weights is None else weights / weights.sum())[:, None]
    weighted = scale * instruments
    with threads_for(count * instruments.shape[1] ** 2):
        root = inverse_factor(factor_of_rows(lambda: [weighted]))
        slopes, sums = (root @ (weighted.T @ (scale * x)) for x in (regressors, equation.outcome[:, None]))
        beta = least_squares(slopes, sums)[:, 0]
    return {"beta": pd.Series(beta, spec.linear_names)} | tastes, root


def estimate(
    spec: Specification,
    sigma: Any,
    pi: Any,
    fixed: Any,
    market_weights: Any,
    weight_matrix: Any,
    *,
    cov: Any,
    cluster: Any,
    correction: str,
    starts: Any,
    **options: Any,
) -> Fit:
    owners = sharding.data_owners(spec)
    tastes, equation = tastes_from(spec, sigma, pi), sharding.whole_equation(spec, owners)
    free = sum(int(np.sum(~leaf.where)) for leaf in tastes.values())
    if fixed is None and len(equation.instruments.names) < len(equation.endogenous.names) + free:
        raise InputError(
            f"There are too few instruments: {len(equation.instruments.names)} excluded ones for "
            f"{len(equation.endogenous.names)} endogenous columns and {free} free entries of sigma and pi. Add "
            "instruments, or fix entries at zero."
        )
    weights = None
    if market_weights is not None:
        weights = owners.concatenate(sampling.by_market(market_weights, spec.labels)[spec.ragged.group])
    data = sharding.divided(spec, owners, equation, weights)
    data = data or (spec.data if weights is None else spec.weighted_data(weights))
    start, two_stage_root = first_step(spec, equation, data, tastes, weights)
    space = changed_start(start, fixed=fixed)
    if isinstance(starts, list | tuple):
        starts = [{"beta": start["beta"]} | _tastes(spec, *_start_from(spec, other)) for other in starts]
    clusters = sampling.cluster_columns(cluster, spec.products, len(spec.products))
    sampling.missing_rows(clusters, spec.products.index, None)
    fit = gmm(
        Moments(warm_moments if space.fixed[: len(spec.linear_names)].any() else MOMENTS, space, smoothness="smooth"),
        space,
        data,
        cluster=list(map(owners.concatenate, clusters.values())) or None,
        cov=looked_up(cov, lambda name, x: owners.concatenate(row_values(name, x, spec.products, len(spec.products)))),
        weights=weights,
        weight_kind="frequency",
        weight_matrix=Factored(two_stage_root) if weight_matrix is None else weight_matrix,
        moment_names=(equation.instruments + equation.exogenous).names,
        correction=correction,
        missing="allow",
        starts=starts,
        **options,
    )
    if not owners.are_several:  # the moments' rows are the products', whose labels `with_cov` matches a Series to
        fit = fit.with_row_labels(spec.products.index)
    fit = fit.with_remarks(*spec.remarks, *_price_remarks(spec, owners, fit)).with_absorbed_effects(equation.effects)
    return fit.with_description(f"{'Random-coefficients logit' if tastes else 'Logit'} demand by {fit.title}")
