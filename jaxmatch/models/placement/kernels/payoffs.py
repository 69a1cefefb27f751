"""The matchmaker's expected payoff from a pair, exactly and by interpolation over the pair's two frailties."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial, reduce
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

PREFERENCES = ("mu", "phi", "phi_bar")
# For a standardised frailty u, the polynomials are in u / sqrt(_BEND**2 + u**2). Their nodes lie within _REACH of zero.
_BEND, _REACH = 3.5, 0.707
_CHUNK = 4096


def utility(params: Params, probability: Array, mean_log_duration: Array, log_horizon: Array) -> Array:
    """The mean of `mu + phi * log duration + phi_bar * log horizon` over the reasons, which are the last axis."""
    parts = params["mu"] + params["phi"] * mean_log_duration + params["phi_bar"] * log_horizon
    return jnp.sum(probability * parts)


@jax.jit
def exactly(params: Params, log_k: Array, log_horizon: Array) -> Float[Array, "pairs 7"]:
    """Return each pair's payoff, three reasons' probabilities and three mean log durations, by quadrature."""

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
        parts.append(np.asarray(exactly(own, log_k[rows], log_horizon[rows]))[:count])
    return np.concatenate(parts)


def _bent(u: Any) -> Any:
    """Map the real line smoothly into (-1, 1), so that a polynomial in the result is bounded."""
    return u * lax.rsqrt(_BEND**2 + u**2)


class _Interpolation(NamedTuple):
    nodes: np.ndarray  # in standard deviations
    to_coefficients: np.ndarray
    means: np.ndarray  # (2, powers): of each power, and of u times it, under the standard normal


@cache
def _basis(count: int) -> _Interpolation:
    """Return Chebyshev nodes in the bent frailty, and the matrices for interpolating and averaging on them."""
    bent = _REACH * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    u, weights = standard_normal(40)
    powers = (u / np.hypot(_BEND, u)) ** np.arange(count)
    means = np.stack([weights @ powers, (weights * u[:, 0]) @ powers])
    return _Interpolation(_BEND * bent / np.sqrt(1 - bent**2), np.linalg.inv(np.vander(bent, increasing=True)), means)


def _horner(coefficients: Any, x: Array) -> Any:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _plain_polynomial(coefficients: Float[Array, "pairs n m"], x: Array, y: Array) -> Float[Array, "pairs S"]:
    _, rows, columns = coefficients.shape
    return _horner([_horner([coefficients[:, i, j, None] for j in range(columns)], y) for i in range(rows)], x)


_polynomial = jax.custom_jvp(_plain_polynomial)


@_polynomial.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate the polynomial cheaply.

    XLA fuses the derivatives in x and y with the value. Those in the coefficients take one matrix product.
    """
    (coefficients, x, y), orders = primals, np.arange(1.0, primals[0].shape[1])
    moved = _plain_polynomial(coefficients[:, 1:] * orders[None, :, None], x, y) * tangents[1]
    moved += _plain_polynomial(coefficients[:, :, 1:] * orders[None, None], x, y) * tangents[2]
    first, second = (jnp.stack([z**k for k in range(len(orders) + 1)], axis=1) for z in (x, y))
    return _plain_polynomial(*primals), moved + jnp.sum(first * (tangents[0] @ second), axis=1)


def interpolated(coefficients: Float[Array, "pairs n n"], x: Array, y: Array) -> Float[Array, "pairs S"]:
    """Return each pair's payoff at frailties x and y, in standard deviations. It is bounded, even in the tails."""
    return _polynomial(coefficients, _bent(x), _bent(y))


def means_and_slopes(coefficients: Float[Array, "pairs n n"]) -> tuple[Array, Float[Array, "pairs 2"]]:
    """Return each payoff's mean, and its mean derivatives in the two standardised frailties, taken as independent."""
    means = _basis(coefficients.shape[1]).means
    found = coefficients.reshape(len(coefficients), -1) @ np.kron(means, means)[[0, 2, 1]].T
    return found[:, 0], found[:, 1:]


def _grid(params: Params, log_k: Float[Array, " 2"], spread: Array, log_horizon: Array, count: int) -> Array:
    """Return one pair's payoffs on a grid of `count` by `count` frailties.

    The integrand is a product of a term for each risk, so hazards are computed for only `2 * count` frailties.
    """
    shape, gamma = params["shape"], params["gamma"][:, None, None]
    index = log_k + shape * log_horizon
    x, weights = time_nodes(index, shape, 3 * count)
    scales = jnp.exp(index[:, None] + spread[:, None] * _basis(count).nodes[None])
    level = scales[:, :, None] * jnp.exp(shape[:, None] * x[None])[:, None]
    survival = jnp.exp(-integrated_hazard(level, gamma))
    last = (params["phi"][2] + params["phi_bar"][2]) * log_horizon
    gain = (params["mu"] - params["mu"][2] + (params["phi"] + params["phi_bar"]) * log_horizon - last)[:2]
    worth = shape[:, None] * weights[None] * (gain[:, None] + params["phi"][:2, None] * x[None])
    ending = survival * level / (1 + gamma**2 * level) * worth[:, None]
    return last + ending[0] @ survival[1].T + survival[0] @ ending[1].T


def spreads(roots: Float[Array, "pairs 2 2"]) -> Float[Array, "pairs 2"]:
    """Return the frailties' standard deviations, kept a little above zero so that they can be divided by."""
    return jnp.sqrt(jnp.sum(roots**2, axis=2) + 1e-4)


def surfaces(params: Params, log_k: Array, spread: Array, log_horizon: Array, count: int) -> Float[Array, "pairs n n"]:
    """Return the coefficients of each pair's payoff, for `interpolated`. All but `count` have a first axis of pairs.

    Emancipation's `mu` is subtracted from the payoff. Every pair has that constant, so no matching depends on it.
    """
    grids, convert = (
        jax.vmap(partial(_grid, count=count))(params, log_k, spread, log_horizon),
        _basis(count).to_coefficients,
    )
    return (grids.reshape(len(grids), -1) @ np.kron(convert, convert).T).reshape(grids.shape)
