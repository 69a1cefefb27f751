"""Simulated maximum likelihood, and the checks on the simulation."""

from __future__ import annotations

from contextlib import nullcontext
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, held_warnings, listing, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.identifiers import per_unit
from jaxmatch.frames.periods import looked_up, row_values, with_periods
from jaxmatch.inference import Fit, Fixed, Likelihood, auxiliary_fits, fit_problem, params_of, starting_values
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.models.duration.estimation import with_zeros_remarked
from jaxmatch.models.duration.kernels import likelihood as durations
from jaxmatch.models.placement import sharding
from jaxmatch.models.placement.kernels import likelihood, payoffs
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel import processes, resources
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards
from jaxmatch.parallel.shards import Shards

_FEWEST_EFFECTIVE = 10
_WORTH_A_ROUGH_FIT = 1_000_000  # pairs times draws, since other draws need another compilation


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


def _effective(params: Params, data: likelihood.PlacementData) -> Any:
    weights = jax.nn.softmax(likelihood.draws_at(params, data)[0], axis=1)
    return 1 / (weights**2).sum(axis=1)


@jax.jit
def _effective_in(params: Params, data: likelihood.PlacementData | Shards) -> Any:
    return OverShards(_effective)(params, data)[0] if isinstance(data, Shards) else _effective(params, data)


def effective_draws(spec: Specification, params: Any) -> pd.Series:
    found = _effective_in(jax.device_put(spec.checked(params)), spec.data)
    return pd.Series(np.asarray(found), spec.tables.labels, name="effective_draws")


@jax.jit(static_argnames="nodes")
def _interpolated(params: Params, log_k: Any, log_horizon: Any, frailty: Any, nodes: int) -> Any:
    def one(log_k: Any, log_horizon: Any, frailty: Any) -> Any:
        return payoffs.surface(params, log_k, log_horizon, nodes)(frailty[:, None])[0]

    return jax.vmap(one)(log_k, log_horizon, frailty)


def interpolation_error(spec: Specification, params: Params) -> float:
    """The root mean square error of the interpolated payoffs at random pairs and frailties, over the smoothing."""
    rng, tables, params = np.random.default_rng(0), spec.tables, jax.device_get(dict(params))
    pairs = rng.choice(tables.contested, 512)
    log_k, log_horizon = spec.design.matrix[pairs] @ params["beta"], np.log(tables.horizon[tables.child[pairs]])
    frailty = rng.normal(size=(512, 2)) @ params["frailty_root"].T
    exact = payoffs.prospects(params, log_k + frailty, log_horizon)[:, 0] - params["mu"][2]
    gaps = _interpolated(params, log_k, log_horizon, frailty, spec.nodes) - exact
    return float(np.sqrt(np.mean(np.square(gaps))) / spec.smoothing)


def approximation_remark(spec: Specification, markets: Any) -> str:
    return (
        f"Markets {listing(markets)} have over {spec.largest_exact} on each side, so their sums over "
        "matchings are approximated by Bethe's method, which overstates the log-likelihood."
    )


def _with_checks(spec: Specification, owners: DataOwners, data: Any, fit: Fit) -> Fit:
    approximated = owners.concatenate(spec.approximated)
    remarks = [approximation_remark(spec, approximated)] if len(approximated) else []
    if not owners.total(spec.leaves_children_out):
        remarks.append("No market leaves a child out, so phi_bar is identified only relative to emancipation's.")
    if not fit.converged:
        return fit.with_remarks(*remarks)
    effective, alarms = processes.whole(_effective_in(*resources.put((fit.params, data)))), []
    effective = effective[owners.concatenate(spec.tables.sizes).max(axis=1) > 1]
    remarks.append(
        f"Smoothing {spec.smoothing:g}; {spec.draws} draws, of which {np.median(effective):.0f} are effective in the "
        f"median contested market and {effective.min():.0f} in the worst."
    )
    few = int(np.sum(effective < _FEWEST_EFFECTIVE))
    if few > max(3, len(effective) / 100):
        alarms.append(
            f"{few:,} markets have under {_FEWEST_EFFECTIVE} effective draws, so the preferences and tastes may be "
            "fitting the draws' noise. Use more draws."
        )
    error = max(owners.gather(interpolation_error(spec, fit.params)))
    if not error < 0.1:
        alarms.append(f"Interpolated payoffs err by {error:.2g} times the smoothing. Raise nodes from {spec.nodes}.")
    for alarm in alarms:
        warn(alarm)
    return with_zeros_remarked(fit.with_remarks(*remarks, *alarms))


def estimate(
    spec: Specification,
    start: Any,
    fixed: Any,
    free: Any,
    market_weights: Any,
    check_draws: bool,
    *,
    cluster: Any,
    **options: Any,
) -> Fit:
    if isinstance(options["starts"], Integral):  # refused before the hazards are fitted
        check_size("starts", options["starts"], MOST_STARTS)
    spec.check_sizes(spec.draws * (1 + bool(check_draws)))
    if isinstance(market_weights, str):
        market_weights = spec.tables.joined([market_weights])[market_weights].set_axis(
            spec.tables.labels[spec.tables.market]
        )
    market_weights = per_unit("market_weights", market_weights, spec.tables.labels, spec.tables.markets_of_rows())
    owners = sharding.data_owners(spec)
    ways = sampling.cluster_columns(_clusters(spec, cluster), None, len(spec.tables.labels))
    weights = (
        None if market_weights is None else owners.concatenate(sampling.by_market(market_weights, spec.tables.labels))
    )
    markets = pd.DataFrame(
        index=pd.Index(owners.concatenate(spec.tables.labels)) if owners.are_several else spec.tables.labels
    )
    clusters, everyone = list(map(owners.concatenate, ways.values())) or None, np.ones(len(markets), dtype=bool)
    rows = sampling.rows_kept(markets, everyone, weights, "frequency", clusters, options["sample"])

    def values_of(option: str, given: Any) -> np.ndarray:
        return owners.concatenate(row_values(option, _per_market(spec, option, given), None, len(spec.tables.labels)))

    rows = with_periods(rows, looked_up(options["cov"], values_of), None)
    first = first_values(spec, owners, start, fixed, free)
    is_large = spec.draws >= 128 and spec.draws * owners.total(len(spec.covariates)) >= _WORTH_A_ROUGH_FIT
    fewer, doubled = spec.draws // 8, 2 * spec.draws
    by_draws = sharding.MarketPartition.of(spec, owners).with_each(
        [spec.draws, *[fewer] * is_large, *[doubled] * bool(check_draws)]
    )
    data = by_draws[spec.draws]
    fit = fit_problem(
        Likelihood(
            OverShards(likelihood.loglik) if isinstance(data, Shards) else likelihood.loglik, first, smoothness="smooth"
        ),
        data,
        weights=rows,
        missing="allow",
        fewer_draws=by_draws.get(fewer),
        doubled_draws=by_draws.get(doubled),
        **options,
    )
    fit = _with_checks(spec, owners, data if isinstance(data, Shards) else spec.data, fit)
    return fit.with_description("Placement by simulated maximum likelihood, with a row per market")
