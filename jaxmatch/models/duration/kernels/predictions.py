"""Survival and incidence at given covariates, with any frailties integrated out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxmatch.models.duration.kernels.baselines import INTERVAL_NODES, Baseline, Params, baseline_of
from jaxmatch.numerics.batching import sum_within_limit
from jaxmatch.numerics.quadrature import standard_normal
from jaxmatch.numerics.scores import with_local_jacobian
from jaxmatch.parallel.resources import batch_entries, map_in_batches

Outcome = Callable[[Baseline, Array, Any], Array]  # of the baseline, each risk's log k, and any further arrays


class Family(NamedTuple):
    """The kind of hazard and the number of quadrature nodes. Each such family is compiled separately."""

    hazard: str
    nodes: int  # for each frailty; zero without them
    breaks: tuple[float, ...] = ()

    def point(self, params: Params, covariates: Array) -> tuple[Array, Baseline, Array | None]:
        """Return all that one row's predictions depend on: each risk's log k, the baseline and any frailties' root."""
        root = params["frailty_root"] if self.nodes else None
        return covariates @ params["beta"], baseline_of(params, self.hazard, self.breaks), root

    def mean(self, f: Outcome, point: tuple[Array, Baseline, Array | None], given: Any) -> Array:
        """Return the mean of `f` over the frailties."""
        log_k, baseline, root = point
        points, weights = standard_normal(self.nodes or 1, len(log_k))
        moved = log_k[None] if root is None else log_k[None] + points @ root.T
        return jnp.tensordot(weights, jax.vmap(lambda x: f(baseline, x, given))(moved), 1)

    def entries(self, params: Params, each: int) -> int:
        """Return the size of one row's largest array, if that has `each` entries for a risk and a node."""
        risks = params["beta"].shape[1]
        return 2 * each * risks * max(self.nodes, 1) ** risks


def over_frailties(f: Outcome, params: Params, family: Family, design: Array, given: Array, entries: int) -> Array:
    """For each row, return the mean of `f` over the frailties. Its last argument is the row's part of `given`."""

    def row(item: tuple[Array, Array]) -> Array:
        return with_local_jacobian(partial(family.mean, f), family.point(params, item[0]), item[1])

    return map_in_batches(row, (design, given), family.entries(params, entries))


def _on_grid(params: Params, family: Family, grid: Array) -> tuple[Callable[[Array], Array], int]:
    def row(covariates: Array) -> Array:
        mean = partial(family.mean, lambda baseline, log_k, times: baseline.incidence(log_k, times))
        return with_local_jacobian(mean, family.point(params, covariates), grid)

    return row, family.entries(params, max(8, len(family.breaks)) * len(grid) + 128)


@partial(jax.jit, static_argnames="family")
def incidence_on_grid(params: Params, family: Family, design: Array, grid: Array) -> Float[Array, "rows R T"]:
    """Return cumulative incidence at rising times, close together for Burr hazards. It has no derivative in time."""
    row, entries = _on_grid(params, family, grid)
    return map_in_batches(row, design, entries)


@partial(jax.jit, static_argnames="family")
def summed_incidence(params: Params, family: Family, design: Array, grid: Array, weights: Array) -> Float[Array, "R T"]:
    """Return the weighted sum of `incidence_on_grid` over its rows, holding only a few of them at a time."""
    row, entries = _on_grid(params, family, grid)
    return sum_within_limit(row, design, weights, entries, batch_entries())


def _at_any_times(f: Outcome, params: Params, family: Family, design: Array, times: Array, entries: int) -> Array:
    def at_times(baseline: Baseline, log_k: Array, times: Array) -> Array:
        return jax.vmap(lambda time: jnp.where((time >= 0) & (time < jnp.inf), f(baseline, log_k, time), jnp.nan))(
            times
        )

    def row(covariates: Array) -> Array:
        return family.mean(at_times, family.point(params, covariates), times)

    return map_in_batches(jax.checkpoint(row), design, family.entries(params, entries * len(times)))


@partial(jax.jit, static_argnames="family")
def incidence(params: Params, family: Family, design: Array, times: Array) -> Float[Array, "rows T R"]:
    """Return cumulative incidence by a separate integral for each time, so that the times may be traced."""

    def ended(baseline: Baseline, log_k: Array, time: Array) -> Array:
        return baseline.endings(log_k, jnp.zeros(()), time)

    return _at_any_times(ended, params, family, design, times, INTERVAL_NODES)


@partial(jax.jit, static_argnames="family")
def survival(params: Params, family: Family, design: Array, times: Array) -> Float[Array, "rows T"]:
    def lasting(baseline: Baseline, log_k: Array, time: Array) -> Array:
        return jnp.exp(-baseline.integrated(log_k[:, None], time).sum())

    return _at_any_times(lasting, params, family, design, times, 1)
