"""What parents do in one state, given their values: how much they invest, and whether they stay married.

The first axis is the father, then the mother.
"""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmatch.numerics import implicit

_HALLEY_STEPS = 5  # enough for full precision at a curvature up to 0.999


class InvestmentGame(NamedTuple):
    """The investment game. `efficiency` is `productivity * Phi(theta)`. All broadcast against the gains."""

    incomes: Array
    consumption_weight: Array
    efficiency: Array
    curvature: Array


class Investment(NamedTuple):
    amounts: Array  # by parent
    rate: Array  # of a rise in quality
    payoff: Array  # by parent: the utility of consumption, plus the rate times the gain
    slopes: Array  # of each payoff in each gain


@jax.custom_jvp
def _log(x: Array) -> Array:
    """Return the log of a positive number. On a CPU, XLA vectorises this series but not its own 64-bit log."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    exponent = (lax.bitcast_convert_type(lax.stop_gradient(x) * 2**0.5, jnp.int64) >> 52) - 1023
    near_one = x * lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = reduce(lambda total, odd: total * (ratio * ratio) + 2 / odd, range(17, 0, -2), jnp.array(2 / 19))
    return ratio * series + exponent * math.log(2)


_log.defjvps(lambda move, _, x: move / x)


def _log_share(log_price: Array, power: Array) -> Array:
    """Solve `exp(u) + exp(log_price + power * u) = 1` for u, by Halley's method."""

    def terms(u: Array) -> tuple[Array, Array]:
        return jnp.exp(u), jnp.exp(log_price + power * u)

    def halley(_: Array, u: Array) -> Array:
        a, b = terms(u)
        error, slope = a + b - 1, a + power * b
        return u - error * slope / (slope**2 - error * (a + power**2 * b) / 2)

    def invert(u: Array) -> tuple[implicit.VectorMap, implicit.VectorMap]:
        a, b = terms(u)
        return (lambda x: x / (a + power * b),) * 2

    found = lax.fori_loop(0, _HALLEY_STEPS, halley, jnp.minimum(0.0, -log_price / power))
    return implicit.differentiable_root(lambda u: jnp.add(*terms(u)) - 1, found, jnp.array(True), invert)


def _other(x: Array) -> Array:
    """Swap the two parents' entries. XLA vectorises this form, but not a reversal of the axis."""
    return jnp.where(jnp.arange(2).reshape(2, *[1] * (x.ndim - 1)) == 0, x[1:], x[:1])


def eagerness(gains: Array, budget: InvestmentGame) -> Array:
    """Return a margin that is positive for a parent who invests, and is nearly linear in the gains.

    Each parent has a total investment beyond which they add nothing. A parent invests if that total is more than the
    other parent would invest alone.
    """
    limit = budget.incomes * budget.efficiency * budget.curvature * jnp.maximum(gains, 0.0) / budget.consumption_weight
    log_total = _log(jnp.maximum(limit, 1e-30)) / (1 - budget.curvature)
    total = jnp.exp(jnp.minimum(log_total, 0.8 * math.log(jnp.finfo(limit.dtype).max)))
    return _other(limit) * total + _other(budget.incomes) * (limit - _other(limit))


@jax.jit
def invest(gains: Array, budget: InvestmentGame) -> Investment:
    """Return the Nash equilibrium in investments, given what one more level of quality is worth to each parent.

    With I the total investment, a parent who invests consumes `price * I**(1 - curvature)`, where the price is
    `consumption_weight / (efficiency * curvature * gain)`.
    """
    incomes, weight, efficiency, curvature = budget
    power = 1 - curvature
    cares = gains > 1e-30
    gains_or_one = jnp.where(cares, gains, 1.0)
    price = weight / (efficiency * curvature * gains_or_one)
    is_eager = eagerness(*lax.stop_gradient((gains, budget))) >= 0
    pays = (cares & is_eager).astype(gains.dtype)  # numbers vectorise better
    anyone = jnp.maximum(pays[:1], pays[1:])

    def total(x: Array) -> Array:
        return pays[:1] * x[:1] + pays[1:] * x[1:] + (1 - anyone)

    means, prices = total(incomes), total(price)
    log_means = _log(means)
    log_total = log_means + _log_share(_log(prices) - curvature * log_means, power)
    marginal, returns = jnp.exp(power * log_total), jnp.exp(curvature * log_total)
    spent, rate = marginal * returns, anyone * efficiency * returns
    kept = pays * price * marginal + (1 - pays) * incomes

    # In parent q's gain, the log total moves by `moves[q]`, and q's log consumption by `power * moves[q] - 1 / gain`.
    moves = pays * kept / gains_or_one / (spent + power * prices * marginal)
    through_total = pays * weight * power + curvature * rate * gains
    slopes = through_total[:, None] * moves[None] + diagonal(rate - pays * weight / gains_or_one)
    amounts = jnp.where(pays > _other(pays), spent, incomes - kept)
    return Investment(amounts, rate[0], weight * _log(kept) + rate * gains, slopes)


def diagonal(x: Array) -> Array:
    """Return matrices of shape (2, 2, ...) that have the two parents' entries on the diagonal."""
    return jnp.where(jnp.eye(2, dtype=bool).reshape(2, 2, *[1] * (x.ndim - 1)), x[:, None], 0.0)


class DivorceDecision(NamedTuple):
    stay: Array
    leave: Array  # one minus `stay`, without its rounding
    slopes: Array  # of each parent's `stay * surplus` in each surplus


@jax.jit
def decide(surplus: Array, smoothing: Array, bilateral: Array) -> DivorceDecision:
    """Return the probability of staying married, given each parent's value of marriage less that of divorce."""
    is_hard = smoothing == 0
    scale = jnp.where(is_hard, 1.0, smoothing)
    is_for = surplus >= 0
    tail = jnp.where(is_hard, 0.0, jnp.exp(jnp.where(is_for, -surplus, surplus) / scale))
    content, discontent = jnp.where(is_for, 1.0, tail) / (1 + tail), jnp.where(is_for, tail, 1.0) / (1 + tail)
    one_of_two = content[:1] * discontent[1:] + discontent[:1] * content[1:]
    stay = content[0] * content[1] + jnp.where(bilateral, one_of_two, 0.0)[0]
    leave = discontent[0] * discontent[1] + jnp.where(bilateral, 0.0, one_of_two)[0]
    moves = jnp.where(bilateral, leave[None] * content, stay[None] * discontent) / scale
    return DivorceDecision(
        stay, leave, surplus[:, None] * moves[None] + diagonal(jnp.broadcast_to(stay, surplus.shape))
    )
