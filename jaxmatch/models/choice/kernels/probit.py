"""Multinomial probit probabilities, by the GHK simulator or by the smoothed logit kernel (Train 2009, chapter 5)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxmatch.errors import InputError
from jaxmatch.models.choice.kernels.tastes import Params
from jaxmatch.numerics.guarded import is_known, rounding
from jaxmatch.numerics.logit import log_total


class ProbitSets(NamedTuple):
    """The options of some situations. Each situation has J places, of which those `present` hold an option."""

    x: Any  # (situations, J, K) attributes
    present: Any  # (situations, J): whether each place holds an option
    option: Any  # (situations, J): the code of the option in each place
    chosen: Any  # (situations,): the place whose probability is wanted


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
        utility: The utility of each of J options before the shocks, with shape (J,). An option that is not available
            has `-inf`.
        shocks: Draws of the options' shocks, with shape (draws, J).
        smoothing: A positive number, in the units of utility.

    Returns:
        The probabilities, with shape (J,).

    Examples:
        >>> from jaxmatch.models import choice
        >>> shocks = np.array([[0.0, 0.0], [0.0, 0.0], [0.0, 0.0], [0.0, 2.0]])  # the second option wins one draw
        >>> print(choice.kernel_probability(np.array([1.0, 0.0]), shocks, smoothing=0.1).round(3))
        [0.75 0.25]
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
    """Return the normal distribution function, kept above zero, and its log, which uses Mills' ratio in the tail."""
    near = jnp.maximum(bound, -30.0 if rounding() < 1e-15 else -10.0)
    probability = lax.erfc(-near / 2**0.5) / 2
    ratio = jnp.where(bound < near, near / jnp.minimum(bound, -1.0), 1.0)
    return probability, jnp.log(probability * ratio) - (bound - near) * (bound + near) / 2


@jax.custom_jvp
def _quantile(probability: Array) -> Array:
    """Return the normal quantile. Its derivative is far cheaper by formula than through `ndtri`'s polynomials."""
    return ndtri(probability)


@_quantile.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _quantile(*primals)
    return found, tangents[0] * (2 * np.pi) ** 0.5 * jnp.exp(found**2 / 2)


class _Bounds(NamedTuple):
    """The event that an option is chosen, as bounds on independent standard normals z.

    The option is chosen if `z[m] < limits[m] - (slopes @ z)[m]` for every rival m at which `counts[m]` is true.
    """

    limits: Float[Array, " M"]
    slopes: Float[Array, "M M"]  # only those below the diagonal matter
    counts: Bool[Array, " M"]


def _bounds(params: Params, own: ProbitSets) -> _Bounds:
    """Difference one situation's utilities and errors against the chosen option, and factorise their covariance."""
    places = jnp.arange(len(own.present))
    is_other = (own.chosen + places[1:, None]) % len(places) == places[None]
    counts, against = (is_other & own.present[None]).any(axis=1), is_other - 1.0 * (places == own.chosen)[None]
    gaps = against @ params["root"][own.option]

    def eliminate(left: Array, unit: Array) -> tuple[Array, Array]:  # LAPACK's Cholesky is slow on many tiny matrices
        column = left @ unit / jnp.sqrt(unit @ left @ unit)
        return left - jnp.outer(column, column), column

    identity = jnp.eye(len(counts))
    root = lax.scan(eliminate, jnp.where(jnp.outer(counts, counts), gaps @ gaps.T, identity), identity)[1].T
    scales = jnp.sum(root * identity, axis=1)
    return _Bounds(-against @ own.x @ params["beta"] / scales, root / scales[:, None], counts)


def _log_ghk(_: Any, own: _Bounds, uniform: Float[Array, "M-1 R"]) -> Float[Array, " R"]:
    """Return the log of GHK's estimate for each draw.

    Each step multiplies by the chance that one normal is below its bound given the earlier ones, and then draws it
    from below that bound.
    """

    def step(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (bounds, logs), (m, slopes, counts, draws) = state, given
        chance, log_chance = _normal_cdf(bounds[m])
        return (bounds - jnp.outer(slopes, _quantile(draws * chance)), logs + jnp.where(counts, log_chance, 0.0)), None

    steps, count = len(own.limits) - 1, uniform.shape[1]
    first = jnp.broadcast_to(own.limits[:, None], (steps + 1, count)), jnp.zeros(count)
    bounds, logs = lax.scan(step, first, (jnp.arange(steps), own.slopes.T[:-1], own.counts[:-1], uniform[:steps]))[0]
    return logs + jnp.where(own.counts[-1], _normal_cdf(bounds[-1])[1], 0.0)


def _log_smoothed(smoothing: float, params: Params, own: ProbitSets, normal: Array) -> Float[Array, "J R"]:
    """Return the log of the kernel's estimate for each option and draw."""
    return _log_kernel((own.x @ params["beta"])[:, None] + params["root"][own.option] @ normal, own.present, smoothing)


def _with_root(params: Params, data: ProbitData) -> Params:
    """Return the coefficients, and a root of the drawn errors' covariance in which the base option's error is zero.

    The kernel acts like a further logit error for each option, so that error's variance is taken out of the draws.
    """
    added = ((data.smoothing or 0.0) * np.pi) ** 2 / 6 * (1 + np.eye(len(params["covariance"])))
    root = jnp.linalg.cholesky(params["covariance"] - added)
    return {"beta": params["beta"], "root": jnp.insert(root, data.base, 0.0, axis=0)}


@jax.jit
def loglik(params: Params, data: ProbitData) -> Float[Array, " situations"]:
    """Return each situation's simulated log-likelihood."""
    params, smoothing = _with_root(params, data), data.smoothing
    if smoothing is None:
        return data.draws.log_mean(_log_ghk, None, jax.vmap(_bounds, (None, 0))(params, data.sets))
    return data.draws.log_mean(lambda p, own, z: _log_smoothed(smoothing, p, own, z)[own.chosen], params, data.sets)


@jax.jit
def probabilities(params: Params, data: ProbitData) -> Float[Array, "situations J"]:
    """Return the probability of each option. GHK simulates each option separately, so rescale them to sum to one."""
    sets, smoothing = data.sets, data.smoothing

    def of_place(place: Array) -> Array:
        chosen = jnp.where(sets.present[:, place], place, 0)
        return loglik(params, replace(data, sets=sets._replace(chosen=chosen)))

    if smoothing is None:
        found = jnp.exp(lax.map(of_place, jnp.arange(sets.present.shape[1])).T)
    else:
        found = data.draws.mean(lambda *own: jnp.exp(_log_smoothed(smoothing, *own)), _with_root(params, data), sets)
    found = jnp.where(sets.present, found, 0.0)
    return found / found.sum(axis=1, keepdims=True)
