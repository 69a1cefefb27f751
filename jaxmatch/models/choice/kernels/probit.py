"""Multinomial probit probabilities, by the GHK simulator or by the smoothed logit kernel (Train 2009, chapter 5)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxmatch.errors import InputError
from jaxmatch.models.choice.kernels.tastes import Params
from jaxmatch.numerics.guarded import is_known, rounding
from jaxmatch.numerics.logit import log_total


class ProbitSets(NamedTuple):
    """The options of some situations, in J places."""

    x: Float[Array, "*situations J K"]
    present: Bool[Array, "*situations J"]
    option: Int[Array, "*situations J"]
    chosen: Int[Array, "*situations"]  # the place whose probability is wanted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProbitData:
    """The arrays of a probit, with a first axis of situations."""

    sets: ProbitSets
    draws: Any  # a `jm.Draws`, of uniforms for GHK and of normals for the kernel
    base: int = field(metadata={"static": True})  # the option whose error is subtracted from the others'
    smoothing: float | None = field(metadata={"static": True})  # None for GHK
    labels: Any = field(default=None, metadata={"static": True})


def _log_kernel(utility: Float[Array, "J R"], present: Bool[Array, " J"], smoothing: ArrayLike) -> Float[Array, "J R"]:
    return utility / smoothing - log_total(utility / smoothing, present[:, None], axis=0)[None]


def kernel_probability(utility: ArrayLike, shocks: ArrayLike, smoothing: ArrayLike) -> Float[Array, " J"]:
    """Return smoothed choice probabilities: the mean over draws of `softmax((utility + shocks) / smoothing)`.

    This is McFadden's (1989) logit-smoothed simulator, which works for shocks of any distribution. As the smoothing
    falls, the result tends to the share of draws in which each option is best, with a bias of order `smoothing**2`.

    Args:
        utility: Shape (J,). An option that is not available has `-inf`.
        shocks: Shape (draws, J).
        smoothing: A positive number, in the units of utility.

    Returns:
        The probabilities, with shape (J,).
    """
    utility, shocks = jnp.asarray(utility, dtype=float), jnp.asarray(shocks, dtype=float)
    if utility.ndim != 1 or shocks.shape[1:] != utility.shape or not shocks.size:
        raise InputError(f"utility must have shape (J,) and shocks (draws, J), not {utility.shape} and {shocks.shape}.")
    if is_known(smoothing) and not (np.ndim(smoothing) == 0 and 0 < np.asarray(smoothing) < np.inf):
        raise InputError(f"smoothing must be one positive number, not {smoothing!r}.")
    present = ~jnp.isneginf(utility)
    logs = _log_kernel(jnp.where(present, utility, 0.0)[:, None] + shocks.T, present, smoothing)
    return jnp.exp(jnp.where(present[:, None], logs, -jnp.inf)).mean(axis=1)


def _normal_cdf(bound: Array) -> tuple[Array, Array]:
    """Return the probability, kept above zero, and its log, which far in the tail follows Mills' ratio."""
    near = jnp.maximum(bound, -30.0 if rounding() < 1e-15 else -10.0)
    probability = lax.erfc(-near / 2**0.5) / 2
    ratio = jnp.where(bound < near, near / jnp.minimum(bound, -1.0), 1.0)
    return probability, jnp.log(probability * ratio) - (bound**2 - near**2) / 2


def log_ghk(
    bounds: Float[Array, " M"], covariance: Float[Array, "M M"], counts: Bool[Array, " M"], uniform: Array
) -> Float[Array, " R"]:
    """Return, for each of (M - 1, R) uniform draws, the log of GHK's estimate that normal errors are below bounds.

    Each step finds the next column of the Cholesky root, the chance that this error is below its bound given the
    earlier ones, and a draw from below that bound. Errors that do not count are left out.
    """
    covariance = jnp.where(counts[:, None] & counts[None], covariance, jnp.eye(len(bounds)))
    slack, logs = jnp.broadcast_to(bounds[:, None], (len(bounds), uniform.shape[1])), jnp.zeros(uniform.shape[1])

    def step(state: tuple[Array, Array, Array], m: Any) -> tuple[tuple[Array, Array, Array], None]:
        left, slack, logs = state
        column = left[m] / jnp.sqrt(left[m, m])
        chance, log_chance = _normal_cdf(slack[m] / column[m])
        error = ndtri(uniform[jnp.minimum(m, len(uniform) - 1)] * chance)
        logs += jnp.where(counts[m], log_chance, 0.0)
        return (left - jnp.outer(column, column), slack - jnp.outer(column, error), logs), None

    state = lax.scan(step, (covariance, slack, logs), jnp.arange(len(bounds) - 1))[0]
    return step(state, len(bounds) - 1)[0][2]


def _log_chosen(smoothing: float | None, params: Params, own: ProbitSets, draws: Array) -> Array:
    """Return one situation's log probability under each draw. `root` has a row for every option."""
    utility, root = own.x @ params["beta"], params["root"][own.option]
    if smoothing is not None:
        return _log_kernel(utility[:, None] + root @ draws, own.present, smoothing)[own.chosen]
    others = (own.chosen + jnp.arange(1, len(utility))) % len(utility)
    gaps = root[others] - root[own.chosen][None]
    return log_ghk(utility[own.chosen] - utility[others], gaps @ gaps.T, own.present[others], draws)


def _with_root(params: Params, base: int) -> Params:
    """Return the coefficients, and a root of the errors' covariance in which the base option's error is zero."""
    return {"beta": params["beta"], "root": jnp.insert(jnp.linalg.cholesky(params["covariance"]), base, 0.0, axis=0)}


@jax.jit
def loglik(params: Params, data: ProbitData) -> Float[Array, " situations"]:
    """Return each situation's simulated log-likelihood."""
    return data.draws.log_mean(partial(_log_chosen, data.smoothing), _with_root(params, data.base), data.sets)


@jax.jit
def probabilities(params: Params, data: ProbitData) -> Float[Array, "situations J"]:
    """Return the probability of each option. GHK simulates each apart, so they are rescaled to sum to one."""

    def each_place(params: Params, own: ProbitSets, draws: Array) -> Array:
        places = jnp.where(own.present, jnp.arange(len(own.present)), 0)
        logs = jax.vmap(lambda place: _log_chosen(data.smoothing, params, own._replace(chosen=place), draws))(places)
        return jnp.where(own.present[:, None], jnp.exp(logs), 0.0)

    found = data.draws.mean(each_place, _with_root(params, data.base), data.sets)
    return found / found.sum(axis=1, keepdims=True)
