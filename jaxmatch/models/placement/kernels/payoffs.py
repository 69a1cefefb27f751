"""The matchmaker's expected utility from a placement, which is equation 15 of Robinson-Cortés (2019)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.duration.kernels.hazards import integrated_hazard
from jaxmatch.models.duration.kernels.outcomes import moments, time_nodes
from jaxmatch.numerics.quadrature import standard_normal

Params = Mapping[str, Any]

_BEND, _REACH = 3.5, 0.707  # the polynomials are in u / sqrt(_BEND**2 + u**2), with nodes out to this much of that
_CHUNK = 4096


def utility(params: Params, probability: Array, mean_log_duration: Array, log_horizon: Array) -> Array:
    """The mean of `mu + phi * log duration + phi_bar * log horizon` over the reasons, which are the last axis."""
    parts = params["mu"] + params["phi"] * mean_log_duration + params["phi_bar"] * log_horizon
    return jnp.sum(probability * parts)


@jax.jit
def _exactly(params: Params, log_k: Array, log_horizon: Array) -> Array:
    def one(log_k: Array, log_horizon: Array) -> Array:
        found = moments(log_k, params["shape"], params["gamma"], log_horizon, 32)
        return jnp.concatenate([utility(params, found[0], found[1], log_horizon)[None], *found])

    return jax.vmap(one)(log_k, log_horizon)


def prospects(params: Params, log_k: np.ndarray, log_horizon: np.ndarray) -> np.ndarray:
    """(pairs, 7): the payoff, three probabilities and three mean log durations, at given frailties.

    Pairs go in chunks of a few fixed sizes, so that any number of them needs no new compilation.
    """
    own, parts = {name: params[name] for name in ("shape", "gamma", "mu", "phi", "phi_bar")}, [np.zeros((0, 7))]
    for first in range(0, len(log_k), _CHUNK):
        count = min(_CHUNK, len(log_k) - first)
        rows = first + np.minimum(np.arange(_CHUNK if count > _CHUNK // 8 else _CHUNK // 8), count - 1)
        parts.append(np.asarray(_exactly(own, log_k[rows], log_horizon[rows]))[:count])
    return np.concatenate(parts)


def _bent(u: Any) -> Any:
    return u * lax.rsqrt(_BEND**2 + u**2)


class _Interpolation(NamedTuple):
    nodes: np.ndarray  # in standard deviations
    to_coefficients: np.ndarray
    means: np.ndarray  # (2, powers): of each power, and of u times it, under the standard normal


@cache
def _basis(count: int) -> _Interpolation:
    bent = _REACH * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    u, weights = standard_normal(40)
    powers = (u / np.hypot(_BEND, u)) ** np.arange(count)
    means = np.stack([weights @ powers, (weights * u[:, 0]) @ powers])
    return _Interpolation(_BEND * bent / np.sqrt(1 - bent**2), np.linalg.inv(np.vander(bent, increasing=True)), means)


def _horner(coefficients: Any, x: Array) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _plain_polynomial(coefficients: Float[Array, "n n"], x: Array, y: Array) -> Array:
    return _horner(list(_horner(list(coefficients.T[:, :, None]), y[None])), x)


_polynomial = jax.custom_jvp(_plain_polynomial)


@_polynomial.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Slopes in x and y that fuse with the value, and one matrix product for those in the coefficients."""
    (coefficients, x, y), orders = primals, np.arange(1.0, len(primals[0]))
    moved = _plain_polynomial(coefficients[1:] * orders[:, None], x, y) * tangents[1]
    moved += _plain_polynomial(coefficients[:, 1:] * orders[None], x, y) * tangents[2]
    first, second = (jnp.stack([z**k for k in range(len(coefficients))]) for z in (x, y))
    return _plain_polynomial(*primals), moved + jnp.sum(first * (tangents[0] @ second), axis=0)


class Surface(NamedTuple):
    """A function of a pair's two frailties, as a polynomial in each. The variable is bounded, so the tails are too.

    The two risks' terms factor, so a grid of n by n values costs 2n quadratures' worth of hazards, whatever the draws.
    """

    coefficients: Float[Array, "n n"]
    spread: Float[Array, " 2"]

    @classmethod
    def through(cls, grid: Array, spread: Array) -> Surface:
        convert = _basis(len(grid)).to_coefficients
        return cls(convert @ grid @ convert.T, spread)

    def __call__(self, frailty: Float[Array, "2 S"]) -> Float[Array, " S"]:
        return _polynomial(self.coefficients, *_bent(frailty * (1 / self.spread)[:, None]))

    def linear(self) -> tuple[Array, Float[Array, " 2"]]:
        """Its mean and mean slopes, were the frailties independent."""
        means = _basis(len(self.coefficients)).means
        found = means @ self.coefficients @ means.T
        return found[0, 0], jnp.stack([found[1, 0], found[0, 1]]) / self.spread


def surface(params: Params, log_k: Float[Array, " 2"], log_horizon: Array, count: int) -> Surface:
    """The payoff less `mu` for emancipation, which every pair has and so no matching depends on."""
    shape, gamma = params["shape"], params["gamma"][:, None, None]
    spread = jnp.sqrt(jnp.sum(params["frailty_root"] ** 2, axis=1) + 1e-4)
    index = log_k + shape * log_horizon
    x, weights = time_nodes(index, shape, 3 * count)
    scales = jnp.exp(index[:, None] + spread[:, None] * _basis(count).nodes[None])
    level = scales[:, :, None] * jnp.exp(shape[:, None] * x[None])[:, None]
    survival = jnp.exp(-integrated_hazard(level, gamma))
    last = (params["phi"][2] + params["phi_bar"][2]) * log_horizon
    gain = (params["mu"] - params["mu"][2] + (params["phi"] + params["phi_bar"]) * log_horizon - last)[:2]
    worth = shape[:, None] * weights[None] * (gain[:, None] + params["phi"][:2, None] * x[None])
    ending = survival * level / (1 + gamma**2 * level) * worth[:, None]
    return Surface.through(last + ending[0] @ survival[1].T + survival[0] @ ending[1].T, spread)
