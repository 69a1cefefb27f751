"""Checks that a fit's simulation draws and approximations are accurate enough, with remarks for its summary."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmatch.errors import listing, warn
from jaxmatch.inference import Fit
from jaxmatch.models.duration.estimation import with_zeros_remarked
from jaxmatch.models.placement import packing
from jaxmatch.models.placement.kernels import payoffs, posterior
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.kernels.sampler import TASTES
from jaxmatch.models.placement.kernels.tiles import PlacementData
from jaxmatch.models.placement.specification import Specification
from jaxmatch.parallel import processes, resources
from jaxmatch.parallel.partition import DataOwners
from jaxmatch.parallel.row_sharding import OverShards
from jaxmatch.parallel.shards import Shards

_FEWEST_EFFECTIVE = 5
# A taste's standard deviation over the smoothing, at which the default draws bias it by a quarter of a standard error.
_LARGE_TASTES = 3


@jax.jit(static_argnames="types")
def _by_market(params: Params, data: PlacementData | Shards, types: tuple[int, int]) -> Any:
    function = partial(posterior.by_market, types=types)
    return OverShards(function)(params, data)[0] if isinstance(data, Shards) else function(params, data)


class MarketChecks(NamedTuple):
    """Each market's log-likelihood, effective draws and scores for the tastes, from one pass over the draws."""

    loglik: np.ndarray
    effective_draws: np.ndarray
    taste_scores: np.ndarray  # for every entry of the tastes' two covariance matrices, valid where those are zero

    @classmethod
    def of(cls, params: Params, data: Any, types: tuple[int, int] = (0, 0)) -> MarketChecks:
        """Compute the checks. `types` has the numbers of types of home and of child whose tastes are scored."""
        found = processes.whole(_by_market(resources.put(dict(params)), data, types))
        return cls(found[:, 0], found[:, 1], found[:, 2:])


@jax.jit(static_argnames="nodes")
def _interpolation_gaps(params: Params, log_k: Any, log_horizon: Any, frailty: Any, nodes: int) -> Any:
    """Return the interpolated payoffs less the exact ones, at the given frailties."""
    copies = jax.tree.map(lambda x: jax.numpy.broadcast_to(x, (len(log_k), *x.shape)), params)
    spread = payoffs.spreads(copies["frailty_root"])
    x, y = (frailty / spread).T[:, :, None]
    found = payoffs.interpolated(payoffs.surfaces(copies, log_k, spread, log_horizon, nodes), x, y)[:, 0]
    return found - (payoffs.exactly(params, log_k + frailty, log_horizon)[:, 0] - params["mu"][2])


def interpolation_error(spec: Specification, params: Params) -> float:
    """Return the root mean square error of interpolated payoffs at random pairs and frailties, over the smoothing."""
    rng, tables, params = np.random.default_rng(0), spec.tables, jax.device_get(dict(params))
    pairs = rng.choice(tables.contested, 512)
    log_k, log_horizon = spec.design.matrix[pairs] @ params["beta"], np.log(tables.horizon[tables.child[pairs]])
    gaps = _interpolation_gaps(
        params, log_k, log_horizon, rng.normal(size=(512, 2)) @ params["frailty_root"].T, spec.nodes
    )
    return float(np.sqrt(np.mean(np.square(gaps))) / spec.smoothing)


def approximation_remark(spec: Specification, markets: Any) -> str:
    return (
        f"Markets {listing(markets)} have over {spec.largest_exact} on each side, so their sums over matchings are "
        "approximated by Bethe's method, with a correction for its bias."
    )


def _short_of_draws(spec: Specification, owners: DataOwners, effective: np.ndarray) -> int:
    """Return how many markets have too few effective draws, or zero if those are at most three, or at most 2%."""
    is_contested = owners.concatenate(spec.tables.sizes).max(axis=1) > 1
    few = int(np.sum(effective[is_contested] < _FEWEST_EFFECTIVE))
    return few if few > max(3, is_contested.sum() / 50) else 0


def needs_more_draws(spec: Specification, owners: DataOwners, fit: Fit, effective: np.ndarray) -> bool:
    """Return whether the fit has large tastes, few effective draws, or more simulation noise than sampling error.

    Large tastes count by themselves, because too few draws shrink them until the effective draws look sufficient.
    """
    spreads = [np.linalg.norm(x, axis=1).max() for name, x in fit.params.items() if name in TASTES]
    has_large_tastes = max(spreads, default=0) > _LARGE_TASTES * spec.smoothing
    return (
        bool(has_large_tastes or _short_of_draws(spec, owners, effective)) or max([0, *fit.noise_ratios.values()]) > 1
    )


def with_checks(spec: Specification, owners: DataOwners, fit: Fit, effective: np.ndarray | None) -> Fit:
    """Return the fit with remarks on its draws and approximations, and warn of any that are too rough.

    `effective` has each market's effective draws, and is None if the fit did not converge.
    """
    approximated, sizes = owners.concatenate(spec.approximated), owners.concatenate(spec.tables.sizes)
    remarks, alarms = [approximation_remark(spec, approximated)] if len(approximated) else [], []
    if not owners.total(spec.leaves_children_out):
        remarks.append("No market leaves a child out, so phi_bar is identified only relative to emancipation's.")
    if effective is None:
        return fit.with_remarks(*remarks)
    few = _short_of_draws(spec, owners, effective)
    effective, counts = (x[sizes.max(axis=1) > 1] for x in (effective, packing.draws_by_market(sizes, spec.draws)))
    draws = " to ".join(map(str, sorted({counts.min(), counts.max()})))
    remarks.append(
        f"Smoothing {spec.smoothing:g}; {draws} draws, of which {np.median(effective):.0f} are effective in the "
        f"median contested market and {effective.min():.0f} in the worst."
    )
    if few:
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
