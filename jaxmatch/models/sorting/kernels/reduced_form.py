"""Willingness to pay as a function of the reduced form, and its extremes over a ball of reduced forms.

The reduced form regresses every target and proxy on quality, price and the instruments, after the controls. Its
coefficients are close to normal however weak the instruments are.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.sorting.kernels.system import PriceTies
from jaxmatch.numerics import direct

_ASCENT_STEPS = 150


class ReducedForm(NamedTuple):
    """Coefficients on quality, price and the instruments, which are made orthonormal in that order."""

    values: Float[Any, "columns groups"]  # the targets come before the proxies
    factor: Float[Any, "columns groups rank"]  # a square root of their covariance
    units: Float[Any, "2 2"]  # from coefficients on the first two columns to those on quality and price
    ties: PriceTies


def _least_squares(columns: Array, sides: Array) -> Array:
    if not columns.shape[1]:
        return jnp.zeros((0, sides.shape[1]))
    return jax.vmap(lambda side: direct.solve(columns.T @ columns, side), 1, 1)(columns.T @ sides)


def _coefficients(form: ReducedForm, shift: Array, is_square: bool) -> tuple[Array, Array]:
    """Return each target's 2SLS coefficients on quality and price, with the reduced form moved by `shift`.

    `shift` is in standard errors. Both results are multiplied by the determinant that price coefficients divide by, so
    that they stay finite where it is zero.
    """
    ties = form.ties
    targets, proxies = jnp.split(form.values + form.factor @ shift, [len(ties.targets)], axis=1)
    loadings = _least_squares(proxies[2:], targets[2:])
    quality, net_price = form.units @ (targets[:2] - proxies[:2] @ loadings)
    of_proxies = loadings.T @ ties.proxies
    slopes = (ties.targets - of_proxies) * ties.is_tied[:, None]
    price = net_price + of_proxies @ _least_squares(slopes, net_price[:, None])[:, 0]
    square = slopes[jnp.flatnonzero(ties.is_tied, size=slopes.shape[1])] if is_square else slopes.T @ slopes
    return jnp.linalg.det(square) * quality, jnp.linalg.det(square) * price


def _largest(f: Callable[[Array], Array], size: int, radius: Array) -> Array:
    """Return the maximum of f within a ball about zero, by projected gradient ascent."""

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        point, value, slope, length = state
        trial = point + length * radius * slope / jnp.maximum(jnp.linalg.norm(slope), jnp.finfo(float).tiny)
        trial *= radius / jnp.maximum(jnp.linalg.norm(trial), radius)
        there = jax.value_and_grad(f)(trial)
        better, worse = (trial, *there, jnp.minimum(2 * length, 8.0)), (point, value, slope, length / 3)
        return jax.tree.map(lambda a, b: jnp.where(there[0] > value, a, b), better, worse)

    first = jnp.zeros(size)
    return lax.fori_loop(0, _ASCENT_STEPS, step, (first, *jax.value_and_grad(f)(first), jnp.ones(())))[1]


@partial(jax.jit, static_argnames="is_square")
def extremes(form: ReducedForm, rows: Float[Array, "sums targets"], radius: Array, is_square: bool) -> Array:
    """Return the least, the central and the greatest value of some sums of willingness to pay, with shape (3, sums).

    The reduced form moves by up to `radius` standard errors, and must keep its rank. A sum is unbounded if the price
    coefficient of any target in it can reach zero. `is_square` says whether each shared price parameter has one target.
    """
    size, (sums, targets) = form.factor.shape[2], rows.shape
    quality, price = _coefficients(form, jnp.zeros(size), is_square)

    def highest(weights: Array) -> Array:
        def f(shift: Array) -> Array:
            above, below = _coefficients(form, shift, is_square)
            return weights @ jnp.concatenate([-above / below, -below / price])

        return _largest(f, size, radius)

    both = jnp.vstack([-rows, rows])
    found = lax.map(highest, jnp.vstack([jnp.pad(both, [(0, 0), (0, targets)]), np.eye(2 * targets)[targets:]]))
    has_pole = (rows != 0) @ ~(found[2 * sums :] < 0)
    low, high = jnp.where(has_pole[None], jnp.inf, found[: 2 * sums].reshape(2, sums))
    return jnp.stack([-low, rows @ (-quality / price), high])
