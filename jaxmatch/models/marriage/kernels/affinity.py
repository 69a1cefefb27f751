"""The likelihood of couples with continuous traits (Dupuy and Galichon 2014).

The matching is the entropic transport plan between the sample's men and women, with surplus `x' A y`. A couple's
likelihood is that plan's density relative to random matching.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxmatch.models.marriage.kernels.balanced import balanced_equilibrium
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.numerics import iterations

_MOST_STEPS = 3_000
_SCORE_TOLERANCE = 1e-5  # relative. The gradient does not depend on it, and the Hessian's error is its square.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AffinityData:
    """The arrays of an `Affinity` model, with a row for each couple. The traits are centred."""

    men: Float[Array, "N K"]
    women: Float[Array, "N L"]
    mass: Float[Array, " N"]  # the couples' weights, which sum to one
    block: int = field(metadata={"static": True})  # how many men's rows of the plan are held at once

    @property
    def batches_itself(self) -> bool:
        return True

    @property
    def cheap_value(self) -> bool:
        return True


@jax.jit
def exact_loglik(params: Params, data: AffinityData) -> tuple[Float[Array, " N"], Array]:
    """Return each couple's log-likelihood, and whether the solver converged.

    The whole matching is held in memory, and derivatives of every order are exact.
    """
    solved = balanced_equilibrium((data.men @ params["affinity"] @ data.women.T)[None], data.mass, data.mass)
    return jnp.log(jnp.diag(solved.couples[0]) / data.mass**2), solved.converged


def _products(left: Array, right: Array) -> Array:
    """Return each row's outer product, flattened."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _sweeper(indices: Array, women: Array, guess: Array, block: int) -> Callable[..., Any]:
    """Return a function that passes once over the kernel `exp(indices @ women.T + guess)`, with its rows scaled.

    Its argument `f(kernel, peak, *rows)` returns a result for a block's rows, and one that is summed over the blocks.
    A kernel of one block is computed only once. A larger one is computed again in each pass.
    """

    def kernel_of(own: Array) -> tuple[Array, Array]:
        logs = own @ women.T + guess[None]
        peak = logs.max(axis=1)
        return jnp.exp(logs - peak[:, None]), peak

    count = len(indices)
    if block >= count:
        whole = kernel_of(indices)
        return lambda f, *rows: f(*whole, *rows)

    def in_blocks(x: Array) -> Array:  # the rows that fill up the last block have no mass
        return jnp.pad(x, [(0, -count % block)] + [(0, 0)] * (x.ndim - 1)).reshape(-1, block, *x.shape[1:])

    def sweep(f: Callable[..., Any], *rows: Array) -> Any:
        def step(total: Array, own: Any) -> Any:
            by_row, by_column = f(*kernel_of(own[0]), *own[1:])
            return total + by_column, by_row

        blocks = jax.tree.map(in_blocks, (indices, *rows))
        shape = jax.eval_shape(step, 0.0, jax.tree.map(lambda x: x[0], blocks))[0]
        total, by_row = lax.scan(step, jnp.zeros_like(shape), blocks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], by_row), total

    return sweep


class Expansion(NamedTuple):
    """The log-likelihood around one affinity matrix, whose entries are flattened."""

    loglik: Float[Array, " N"]
    scores: Float[Array, "N KL"]
    information: Float[Array, "KL KL"]  # for one couple
    converged: Array


class _Projection(NamedTuple):
    of_women: Array
    its_mean: Array  # given the man
    residual: Array
    direction: Array
    steps: Array


def _projected(averaged: Callable[[Array], Any], target: Array, mass: Array) -> tuple[_Projection, Array]:
    """Solve `g - E[E[g | man] | woman] = target` for each column by conjugate gradients, and say if that converged."""

    def inner(left: Array, right: Array) -> Array:
        return (mass @ (left * right))[None]

    def ratio(top: Array, bottom: Array) -> Array:
        return top / jnp.where(bottom > 0, bottom, jnp.inf)

    def is_far(state: _Projection) -> Array:
        return jnp.any(inner(state.residual, state.residual) > _SCORE_TOLERANCE**2 * scale)

    def step(old: _Projection) -> _Projection:
        mean, twice = averaged(old.direction)
        size, change = inner(old.residual, old.residual), old.direction - twice
        length = ratio(size, inner(old.direction, change))
        residual = old.residual - length * change
        direction = residual + ratio(inner(residual, residual), size) * old.direction
        moved = old.of_women + length * old.direction, old.its_mean + length * mean
        return _Projection(*moved, residual, direction, old.steps + 1)

    scale = inner(target, target) + 1e-12 * inner(target, target).max() + 1e-20
    first = _Projection(0 * target, 0 * target, target, target, jnp.array(0))
    last = lax.while_loop(lambda state: is_far(state) & (state.steps < _MOST_STEPS), step, first)
    return last, ~is_far(last)


def _normal_effects(indices: Array, data: AffinityData) -> Array:
    """Return the women's effects if the traits were jointly normal."""
    weighted = data.women * data.mass[:, None]
    expected = data.women @ jnp.linalg.solve(weighted.T @ data.women, weighted.T @ indices)
    return -jnp.sum(expected * data.women, axis=1) / 2


def _solved(affinity: Array, data: AffinityData) -> tuple[Callable[..., Any], Array, Array, Array]:
    """Solve for the matching.

    Return the function that passes over the kernel, the women's effects beyond those for normal traits, each couple's
    log-likelihood, and whether the solver converged.
    """
    indices, mass = data.men @ affinity, data.mass
    guess = _normal_effects(indices, data)
    sweep = _sweeper(indices, data.women, guess, data.block)

    def change(effects: Array) -> Array:
        factors = mass * jnp.exp(effects)
        return -jnp.log(sweep(lambda kernel, _, own: (None, (own / (kernel @ factors)) @ kernel), mass)[1]) - effects

    tolerance = iterations.reachable_tolerance(1e-12, mass.dtype)
    end = iterations.anderson(change, 0 * mass, _largest_gap, tolerance, _MOST_STEPS, memory=8)
    totals = sweep(lambda kernel, peak: (peak + jnp.log(kernel @ (mass * jnp.exp(end.value))), jnp.zeros(())))[0]
    loglik = jnp.sum(indices * data.women, axis=1) + guess + end.value - totals
    return sweep, end.value, loglik, end.residual <= tolerance


def _largest_gap(_: Array, gap: Array) -> Array:
    return iterations.largest(gap)


@jax.jit
def first_estimate(data: AffinityData) -> Float[Array, "K L"]:
    """Match the moments cheaply, so that Newton's method usually has only to confirm the result.

    For normal traits, the matrix is a known function of the covariance of the spouses' traits. Each step moves it by
    that function of the observed covariance, less that of the predicted one, and takes one step of Sinkhorn's. If the
    traits are too far from normal for this to converge, the result is the estimate for normal traits.
    """
    mass = data.mass
    roots = [jnp.linalg.inv(jnp.linalg.cholesky(own.T @ (mass[:, None] * own))).T for own in (data.men, data.women)]
    x, y = data.men @ roots[0], data.women @ roots[1]

    def if_normal(covariance: Array) -> Array:
        return jnp.linalg.solve(jnp.eye(len(covariance)) - covariance @ covariance.T, covariance)

    def change(state: Array) -> Array:
        effects, indices = state[: len(mass)], x @ state[len(mass) :].reshape(normal.shape)
        guess = effects - jnp.sum((y @ (indices.T @ (mass[:, None] * y))) * y, axis=1) / 2

        def one(kernel: Array, _: Array, own: Array) -> Any:
            sums = kernel @ jnp.column_stack([mass, mass[:, None] * y])
            return sums[:, 1:] / sums[:, :1], (own / sums[:, 0]) @ kernel

        wives, margin = _sweeper(indices, y, guess, data.block)(one, mass)
        return jnp.concatenate([-jnp.log(margin), (normal - if_normal(x.T @ (mass[:, None] * wives))).ravel()])

    normal = if_normal(x.T @ (mass[:, None] * y))
    tolerance = iterations.reachable_tolerance(1e-10, mass.dtype)
    end = iterations.anderson(change, jnp.append(0 * mass, normal), _largest_gap, tolerance, 40, memory=8)
    found = jnp.where(end.residual < 1e-3, end.value[len(mass) :].reshape(normal.shape), normal)
    return roots[0] @ found @ roots[1].T


@jax.jit
def expansion(affinity: Float[Array, "K L"], data: AffinityData) -> Expansion:
    """Solve for the plan, and return the log-likelihood with its scores and information, in memory linear in N.

    A couple's score is `x y'` less its best approximation under the plan by a function of the man plus one of the
    woman. Those two functions are how the couple moves the margins, so the score is its whole influence.
    """
    (x, y, mass), (sweep, effects, loglik, converged) = (data.men, data.women, data.mass), _solved(affinity, data)
    scales, (first, second) = jnp.exp(effects)[:, None], np.triu_indices(y.shape[1])
    factors = mass[:, None] * scales
    powers = factors * jnp.column_stack([jnp.ones_like(mass), y, y[:, first] * y[:, second]])

    def moments(kernel: Array, _: Array, own: Array, traits: Array) -> Any:
        """Return the wife's moments given each man, and the sums for the means of x and `x E[y | x]'` given a woman."""
        sums = kernel @ powers
        means = sums[:, 1:] / sums[:, :1]
        columns = jnp.hstack([traits, _products(traits, means[:, : y.shape[1]])])
        return (sums[:, 0], means), kernel.T @ ((own / sums[:, 0])[:, None] * columns)

    (totals, means), given_woman = sweep(moments, mass, x)
    given_man, (husband, rest) = _products(x, means[:, : y.shape[1]]), jnp.split(scales * given_woman, [x.shape[1]], 1)

    def averaged(values: Array) -> Any:
        def one(kernel: Array, _: Array, own: Array, inverse: Array) -> Any:
            mean = inverse[:, None] * (kernel @ (factors * values))
            return mean, kernel.T @ ((own * inverse)[:, None] * mean)

        mean, twice = sweep(one, mass, 1 / totals)
        return mean, scales * twice

    target = _products(husband, y) - rest
    found, is_solved = _projected(averaged, target, mass)
    scores = _products(x, y) - given_man + found.its_mean - found.of_women

    place = np.zeros((y.shape[1],) * 2, dtype=int)
    place[first, second] = place[second, first] = y.shape[1] + np.arange(len(first))
    fourth = ((mass[:, None] * _products(x, x)).T @ means)[:, place].reshape(*(x.shape[1],) * 2, *place.shape)
    explained = given_man.T @ (mass[:, None] * given_man) + found.of_women.T @ (
        mass[:, None] * (target + found.residual)
    )
    information = fourth.swapaxes(1, 2).reshape(explained.shape) - (explained + explained.T) / 2
    return Expansion(loglik, jnp.where(is_solved, scores, jnp.nan), information, converged)


@jax.custom_jvp
def _linear(move: Array, slopes: Array) -> Array:
    """Return `slopes @ move` at a move of zero. Since the value does not read the slopes, it need not compute them."""
    return jnp.zeros(len(slopes), move.dtype)


_linear.defjvps(lambda change, _, move, slopes: slopes @ change, None)


@jax.jit
def _quadratic(move: Array, around: Expansion) -> Array:
    return around.loglik + _linear(move, around.scores) - move @ _linear(move, around.information) / 2


def local_loglik(params: Params, data: AffinityData) -> tuple[Float[Array, " N"], Array]:
    """Return the values of `exact_loglik` as a quadratic around the parameters, for Newton's method.

    The scores are exact, and so is the Hessian of the sum weighted by `mass`. No other derivative is.
    """
    at = lax.stop_gradient(params["affinity"])
    found, move = expansion(at, data), (params["affinity"] - at).ravel()
    return _quadratic(move, found), found.converged
