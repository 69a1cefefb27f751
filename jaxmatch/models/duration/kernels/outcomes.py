"""How and when a spell under competing risks ends."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError, check_count
from jaxmatch.models.duration.kernels.hazards import integrated_hazard
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known
from jaxmatch.numerics.quadrature import unit_interval


def time_nodes(
    index: Float[Array, " R"], shape: Float[Array, " R"], count: int, earliest: Array | None = None
) -> tuple[Array, Array]:
    """Return quadrature nodes and weights in `log(t / horizon)`, from any `earliest` value up to zero.

    `index` is each risk's `log k + shape * log(horizon)`. The integrands are smooth in log time. The nodes are densest
    where the first integrated hazard reaches one, so their accuracy does not depend on how soon that happens.
    """
    centre = -jax.nn.logsumexp(jnp.append(index / shape, 0.0) * shape.mean()) / shape.mean()
    width, reach = 3 * jnp.mean(shape**4) ** -0.25, (14 + count / 8) * jnp.mean(shape**-4.0) ** 0.25
    if earliest is not None:
        centre = jnp.maximum(centre, earliest)
        reach = jnp.minimum(reach, centre - earliest)
    low, high = -jnp.arcsinh(reach / width), jnp.arcsinh(-centre / width)
    nodes, weights = unit_interval(count)
    growth = jnp.exp(low + (high - low) * nodes)
    return centre + width * (growth - 1 / growth) / 2, width * (growth + 1 / growth) / 2 * (high - low) * weights


def log_densities(index: Float[Array, "R ..."], shape: Array, gamma: Array) -> Float[Array, "R ..."]:
    """Return the log density of the log time at which each risk ends the spell."""
    shape, gamma = (jnp.expand_dims(x, tuple(range(1, index.ndim))) for x in (shape, gamma))
    integrated = integrated_hazard(jnp.exp(index), gamma)
    return jnp.log(shape) + index - gamma**2 * integrated - integrated.sum(axis=0, keepdims=True)


@matching_labels(log_k="R", shape="R", gamma="R")
def outcome_moments(
    log_k: ArrayLike, shape: ArrayLike, gamma: ArrayLike, horizon: ArrayLike, *, nodes: int = 160
) -> tuple[Float[Array, " R+1"], Float[Array, " R+1"]]:
    """Return the probability that each of R risks ends a spell before `horizon`, and the mean log duration if it does.

    Each risk has the Burr hazard `k * shape * t**(shape - 1) / (1 + gamma**2 * k * t**shape)`. With survival(t) the
    probability that no risk has ended the spell by time t, and integrals from zero to the horizon:

        probability = integral of survival(t) * hazard(t)
        mean log duration = integral of log(t) * survival(t) * hazard(t) / probability

    These are a placement's expected outcomes in Robinson-Cortés (2019, equations 16 and 17). Series are matched to one
    another by their labels, and the results are in the order of `log_k`.

    Args:
        log_k: The log of each hazard's scale `k`, with shape (R,).
        shape: Each hazard's shape, which is positive.
        gamma: Each hazard's gamma, which is zero for a Weibull hazard and one for a log-logistic hazard.
        horizon: The time at which the spell stops if no risk has ended it. It is one positive, finite number.
        nodes: The number of quadrature nodes with which to integrate over time.

    Returns:
        The probabilities and the mean log durations, each with shape (R + 1,). The last entry of each is for reaching
        the horizon.

    Examples:
        With constant hazards of 0.2 and 0.1, a spell lasts one period with probability exp(-0.3).

        >>> from jaxmatch.models import placement
        >>> probability, log_duration = placement.outcome_moments(np.log([0.2, 0.1]), [1, 1], [0, 0], horizon=1)
        >>> probability.round(3).tolist()
        [0.173, 0.086, 0.741]
    """
    log_k, shape, gamma, horizon = (jnp.asarray(x, dtype=float) for x in (log_k, shape, gamma, horizon))
    check_count("nodes", nodes, 8)
    if log_k.ndim != 1 or not log_k.shape == shape.shape == gamma.shape or horizon.shape:
        raise InputError(
            "log_k, shape and gamma must have one entry per risk, and horizon must be a number, but their shapes are "
            f"{log_k.shape}, {shape.shape}, {gamma.shape} and {horizon.shape}. For several spells use jax.vmap."
        )
    for name, x in {"shape": shape, "horizon": horizon}.items():
        if is_known(x) and not np.all((np.asarray(x) > 0) & np.isfinite(x)):
            raise InputError(f"{name} must be positive and finite, not {x}.")
    return moments(log_k, shape, gamma, jnp.log(horizon), nodes)


@partial(jax.jit, static_argnames="nodes")
def moments(log_k: Array, shape: Array, gamma: Array, log_horizon: Array, nodes: int) -> tuple[Array, Array]:
    """Return the result of `outcome_moments`, without checking the arguments."""
    index = log_k + shape * log_horizon
    x, weights = time_nodes(index, shape, nodes)
    logs = log_densities(index[:, None] + shape[:, None] * x[None], shape, gamma)
    peak = jax.lax.stop_gradient(logs.max(axis=1))
    terms = jnp.exp(logs - peak[:, None]) * weights[None]
    totals, integrated = terms.sum(axis=1), integrated_hazard(jnp.exp(index), gamma).sum()
    ending = -jnp.expm1(-integrated) * jax.nn.softmax(peak + jnp.log(totals))  # so that all sum to one exactly
    return jnp.append(ending, jnp.exp(-integrated)), log_horizon + jnp.append((terms * x[None]).sum(axis=1) / totals, 0)


def incidence(log_k: Array, shape: Array, gamma: Array, log_times: Float[Array, " T"]) -> Float[Array, "R T"]:
    """Return each risk's cumulative incidence at some rising log times, which must be close to one another."""
    nodes, weights = unit_interval(4)
    x = log_times[:-1, None] + jnp.diff(log_times)[:, None] * nodes[None]
    logs = log_densities(log_k[:, None, None] + shape[:, None, None] * x[None], shape, gamma)
    shares = jax.nn.softmax(logs + np.log(weights)[None, None], axis=(0, 2)).sum(axis=2)
    level = jnp.exp(log_k[:, None] + shape[:, None] * log_times[None])
    drops = -jnp.diff(jnp.exp(-integrated_hazard(level, gamma[:, None]).sum(axis=0)))
    first = moments(log_k, shape, gamma, log_times[0], 64)[0][:-1]
    return jnp.cumsum(jnp.column_stack([first, shares * drops[None]]), axis=1)
