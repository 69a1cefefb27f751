"""Simulated maximum likelihood: first without tastes, and then with them if the data call for it."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, held_warnings, listing
from jaxmatch.frames import sampling
from jaxmatch.frames.identifiers import per_unit
from jaxmatch.frames.periods import looked_up, row_values, with_periods
from jaxmatch.inference import Fit, Fixed, Likelihood, Rows, auxiliary_fits, fit_problem, params_of, starting_values
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.duration.kernels import likelihood as durations
from jaxmatch.models.placement import checks, ratios, tastes
from jaxmatch.models.placement.arrays import Layout
from jaxmatch.models.placement.kernels import likelihood
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.packing import BLOCK
from jaxmatch.models.placement.runaway import WatchedTrustRegion
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel import resources
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards
from jaxmatch.parallel.shards import Shards

_ROUGH_SHARE, _FRESH_SCRAMBLES = 1 / 8, 2


def _with_hazards_fitted(spec: Specification, owners: DataOwners, start: dict[str, Fixed]) -> dict[str, Fixed]:
    """Start the hazards from a fit that ignores the matching and the frailties, which is quick."""
    own = {name: start[name] for name in ("beta", "shape")} | {"gamma": Fixed(start["gamma"].value)}
    if all(leaf.where.all() for leaf in own.values()):
        return start
    data = durations.DurationData.of(spec.design.matrix[spec.tables.placed], *spec.tables.outcomes, "burr", 0)
    with held_warnings(), auxiliary_fits(), nullcontext() if owners.are_several else resources.undivided():
        found = fit_problem(Likelihood(durations.loglik, own, smoothness="smooth"), data, max_steps=15).params
    return start | {
        name: Fixed(0 * start[name].labelled + np.asarray(found[name]), own[name].where) for name in ("beta", "shape")
    }


def first_values(spec: Specification, owners: DataOwners, start: Any, fixed: Any, free: Any) -> dict[str, Fixed]:
    """Return the starting values, with the entries that are held."""
    first = starting_values(*spec.parameters_for(owners), start, fixed, free)
    return _with_hazards_fitted(spec, owners, first) if start is None or "beta" not in params_of(start) else first


def _per_market(spec: Specification, option: str, given: Any) -> Any:
    """A label per market, from a column of the tables or as given."""
    tables = spec.tables
    if not isinstance(given, str):
        return per_unit(option, given, tables.labels, tables.markets_of_rows())
    by_market = tables.joined([given])[given].groupby(tables.market)
    split = by_market.nunique().to_numpy() > 1
    if split.any():
        remedy = "Cluster whole markets." if option == "cluster" else f"Give each market one {option}."
        raise InputError(f"Column {given!r} varies within markets {listing(tables.labels[split])}. {remedy}")
    return by_market.first().to_numpy()


def _clusters(spec: Specification, cluster: Any) -> list[np.ndarray] | None:
    ways = [cluster] if isinstance(cluster, str) else cluster
    if isinstance(ways, list | tuple) and len(ways) <= 2 and all(isinstance(way, str) for way in ways):
        return [_per_market(spec, "cluster", way) for way in ways]
    return _per_market(spec, "cluster", cluster)


def _rows(spec: Specification, owners: DataOwners, market_weights: Any, cluster: Any, options: dict[str, Any]) -> Rows:
    """Return the markets of all processes, with their weights, clusters and periods."""
    tables = spec.tables
    if isinstance(market_weights, str):
        market_weights = tables.joined([market_weights])[market_weights].set_axis(tables.labels[tables.market])
    market_weights = per_unit("market_weights", market_weights, tables.labels, tables.markets_of_rows())
    ways = sampling.cluster_columns(_clusters(spec, cluster), None, len(tables.labels))
    weights = None if market_weights is None else owners.concatenate(sampling.by_market(market_weights, tables.labels))
    markets = pd.DataFrame(index=pd.Index(owners.concatenate(tables.labels)) if owners.are_several else tables.labels)
    clusters, everyone = list(map(owners.concatenate, ways.values())) or None, np.ones(len(markets), dtype=bool)
    rows = sampling.rows_kept(markets, everyone, weights, "frequency", clusters, options["sample"])

    def values_of(option: str, given: Any) -> np.ndarray:
        return owners.concatenate(row_values(option, _per_market(spec, option, given), None, len(tables.labels)))

    return with_periods(rows, looked_up(options["cov"], values_of), None)


def with_tastes(spec: Specification, first: dict[str, Fixed], choice: str, free: Any) -> tuple[dict[str, Fixed], bool]:
    """Return the starting values under a choice of `tastes`, and whether a test is to decide on them."""
    is_asked = any(label.startswith(TASTES) for label in ([free] if isinstance(free, str) else free))
    if choice == "zero" and (is_asked or tastes.are_held_above_zero(first)):
        raise InputError(
            'tastes="zero" contradicts a taste that free=, fixed= or normalization="unit_variance" sets. Drop one.'
        )
    is_tested = choice == "test" and tastes.are_estimated(first) and not (is_asked or tastes.are_held_above_zero(first))
    return tastes.at_zero(first) if choice == "zero" else tastes.off_zero(first, spec.smoothing), is_tested


def _with_fewer_draws(data: Any) -> Any:
    if isinstance(data, Shards):
        return replace(data, parts=_with_fewer_draws(data.parts))
    return replace(data, share=data.share * _ROUGH_SHARE)


def _maximized(layout: Layout, first: dict[str, Fixed], check_draws: bool, options: dict[str, Any]) -> tuple[Fit, Any]:
    """Return a fit and its data. Tastes that are all held at zero get no draws."""
    has_tastes = tastes.are_estimated(first) or tastes.are_held_above_zero(first)
    data = layout.data(has_tastes)
    if isinstance(options["optimizer"], str) and options["optimizer"] == "secant":
        options = options | {"optimizer": WatchedTrustRegion.secant(first, layout.smoothing)}
    function = OverShards(likelihood.loglik) if isinstance(data, Shards) else likelihood.loglik
    with auxiliary_fits():
        fit = fit_problem(
            Likelihood(function, first, smoothness="smooth"),
            data,
            missing="allow",
            fewer_draws=_with_fewer_draws(data) if layout.draws > BLOCK else None,
            fresh_draws=(layout.data(has_tastes, 1 + k) for k in range(_FRESH_SCRAMBLES)) if check_draws else None,
            add_noise=bool(check_draws),
            **options,
        )
    return fit, data


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    free: Any,
    choice: str,
    market_weights: Any,
    check_draws: bool,
    *,
    cluster: Any,
    **options: Any,
) -> Fit:
    check_choice("tastes", choice, tastes.CHOICES)
    if isinstance(options["starts"], Integral):  # refused before the hazards are fitted
        check_size("starts", options["starts"], MOST_STARTS)
    owners = spec.data_owners()
    options["weights"] = _rows(spec, owners, market_weights, cluster, options)
    first, is_tested = with_tastes(spec, first_values(spec, owners, start, fixed, free), choice, free)
    layout, remarks, effective = spec.layout(owners, Layout.partition(spec.tables, owners)), [], None
    fit, data = _maximized(layout, tastes.at_zero(first) if is_tested else first, check_draws, options)
    if is_tested and not fit.converged:
        remarks.append("The taste variances are held at zero, and cannot be tested until that fit converges.")
    if is_tested and fit.converged:
        types = len(spec.tables.types("home")[0]), len(spec.tables.types("child")[0])
        effective, scores = checks.draws_and_scores(fit.params, data, types)
        remarks.append(str(verdict := tastes.tested(fit, scores, first)))
        if verdict.rejects:
            found = {name: x for name, x in fit.params.items() if name not in TASTES}
            first |= {
                name: Fixed(0 * first[name].labelled + np.asarray(x), first[name].where) for name, x in found.items()
            }
            checkpoint = options["checkpoint"] and f"{options['checkpoint']}.tastes"
            (fit, data), effective = _maximized(layout, first, check_draws, options | {"checkpoint": checkpoint}), None
    if fit.converged and effective is None:
        effective = checks.draws_and_scores(fit.params, data)[0]
    if check_draws and fit.converged:
        remarks.append("The standard errors include the simulation's noise.")
    remarks += ratios.remarks(fit) if fit.converged else []
    fit = checks.with_checks(spec, owners, fit.with_remarks(*remarks), effective)
    return fit.with_description("Placement by simulated maximum likelihood, with a row per market").finalize(quiet=True)
