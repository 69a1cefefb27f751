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


@jax.jit
def exact_loglik(params: Params, data: AffinityData) -> tuple[Float[Array, " N"], Array]:
    """Return each couple's log-likelihood and the solver's flag. It holds the whole plan, and has every derivative."""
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


@jax.jit
def expansion(affinity: Float[Array, "K L"], data: AffinityData) -> Expansion:
    """Solve for the plan, and return the log-likelihood with its scores and information, in memory linear in N.

    A couple's score is `x y'` less its best approximation under the plan by a function of the man plus one of the
    woman. Those two functions are how the couple moves the margins, so the score is its whole influence.
    """
    x, y, mass = data.men, data.women, data.mass
    indices, weighted = x @ affinity, y * mass[:, None]
    expected = y @ jnp.linalg.solve(weighted.T @ y, weighted.T @ indices)
    guess = -jnp.sum(expected * y, axis=1) / 2  # the women's effects if the traits were jointly normal
    sweep = _sweeper(indices, y, guess, data.block)

    def change(effects: Array) -> Array:
        factors = mass * jnp.exp(effects)
        return -jnp.log(sweep(lambda kernel, _, own: (None, (own / (kernel @ factors)) @ kernel), mass)[1]) - effects

    tolerance = iterations.reachable_tolerance(1e-12, mass.dtype)
    end = iterations.anderson(
        change, 0 * mass, lambda _, gap: iterations.largest(gap), tolerance, _MOST_STEPS, memory=8
    )
    scales, (first, second) = jnp.exp(end.value)[:, None], np.triu_indices(y.shape[1])
    factors = mass[:, None] * scales
    powers = factors * jnp.column_stack([jnp.ones_like(mass), y, y[:, first] * y[:, second]])

    def moments(kernel: Array, peak: Array, own: Array, traits: Array) -> Any:
        """Return the wife's moments given each man, and the sums for the means of x and `x E[y | x]'` given a woman."""
        sums = kernel @ powers
        means = sums[:, 1:] / sums[:, :1]
        columns = jnp.hstack([traits, _products(traits, means[:, : y.shape[1]])])
        return (sums[:, 0], peak, means), kernel.T @ ((own / sums[:, 0])[:, None] * columns)

    (totals, peak, means), given_woman = sweep(moments, mass, x)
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
    loglik = jnp.sum(indices * y, axis=1) + guess + end.value - peak - jnp.log(totals)
    return Expansion(loglik, scores, information, (end.residual <= tolerance) & is_solved)


def local_loglik(params: Params, data: AffinityData) -> tuple[Float[Array, " N"], Array]:
    """Return the values of `exact_loglik` as a quadratic around the parameters, for Newton's method.

    The scores are exact, and so is the Hessian of the sum weighted by `mass`. No other derivative is.
    """
    at = lax.stop_gradient(params["affinity"])
    found, move = expansion(at, data), (params["affinity"] - at).ravel()
    return found.loglik + found.scores @ move - move @ found.information @ move / 2, found.converged
