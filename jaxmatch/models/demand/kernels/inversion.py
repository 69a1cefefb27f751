"""From market shares to mean utilities (Berry, Levinsohn and Pakes 1995)."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.models.demand.kernels import sums
from jaxmatch.models.demand.kernels.shares import ChoiceRule, Choices, Factored, in_full
from jaxmatch.numerics import direct, implicit, iterations
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known, safe_log
from jaxmatch.numerics.iterations import Outcome, VectorMap, choose, largest
from jaxmatch.numerics.solvers import Solution

METHODS = {"newton": 1_000, "accelerated": 10_000, "contraction": 1_000_000}  # with their default limits on steps


@matching_labels(shares="J", deviations="JI", weights="I", available="J", start="J")
def invert_shares(
    shares: ArrayLike,
    deviations: ArrayLike,
    weights: ArrayLike,
    *,
    outside_good: bool = True,
    available: ArrayLike | None = None,
    start: ArrayLike | None = None,
    method: str = "newton",
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Solve for the mean utilities at which `market_shares` equals one market's observed shares.

    The market has J products and I consumers. The solution is differentiable to any order. Impossible shares raise
    `jm.InputError`, except under `jit` or `vmap`, where they make `converged` false. Series and DataFrames are matched
    to one another by their labels.

    Args:
        shares: The observed shares, positive and with shape (J,). With an outside good they sum to less than `weights`.
        deviations: Each consumer's utility from each product less the mean utility, with shape (J, I).
        weights: The consumers' weights, with shape (I,). They need not sum to one. Give padding a weight of zero.
        outside_good: Whether consumers may buy nothing. If not, only the shares' proportions matter, and the mean
            utilities are normalised to average zero.
        available: A mask with shape (J,) that is false for padding. Such a product is ignored, and its mean utility is
            `-inf`.
        start: Starting mean utilities, with shape (J,). The default is the plain logit's solution.
        method: `"contraction"` repeats the step `log(observed) - log(predicted)`. `"accelerated"` adds Anderson
            acceleration. `"newton"` takes Newton's steps, and blends in the contraction's where those fail.
        tolerance: The largest error allowed in a log share. The default is 1e-12 in 64-bit arithmetic.
        max_steps: The most steps to take. The default is 1,000 for `"newton"`, 10,000 for `"accelerated"` and 1,000,000
            for `"contraction"`.

    Returns:
        A `jm.Solution`. Its `value` holds the mean utilities in the order of `shares`, and `converged` says whether the
        tolerance was met.

    Examples:
        >>> from jaxmatch.models import demand
        >>> deviations, weights = np.zeros((2, 1)), np.ones(1)  # one type of consumer
        >>> solved = demand.invert_shares(np.array([0.2, 0.3]), deviations, weights)
        >>> print(solved.converged, np.exp(solved.value).round(3))  # each share over the outside good's 0.5
        True [0.4 0.6]
    """
    check_choice("method", method, METHODS)
    shares, deviations, weights = (jnp.asarray(x, dtype=float) for x in (shares, deviations, weights))
    present = jnp.ones(shares.shape, dtype=bool) if available is None else jnp.asarray(available, dtype=bool)
    first = None if start is None else jnp.asarray(start, dtype=float)
    by_product = {shares.shape, present.shape, (shares if first is None else first).shape}
    if deviations.ndim != 2 or by_product != {deviations.shape[:1]} or weights.shape != deviations.shape[1:]:
        raise InputError(
            "shares, deviations and weights must have shapes (J,), (J, I) and (I,), and any `available` or `start` "
            f"(J,), but the first three have {shares.shape}, {deviations.shape} and {weights.shape}. "
            "For several markets use jax.vmap."
        )
    if is_known(shares, weights, present):
        _check_shares(np.asarray(shares), float(np.sum(np.asarray(weights))), np.asarray(present), outside_good)
    limit = iterations.reachable_tolerance(1e-12, shares.dtype) if tolerance is None else tolerance
    steps = METHODS[method] if max_steps is None else max_steps
    solution = solve_market(shares, deviations, weights, ChoiceRule(present, outside_good), first, method, limit, steps)
    return Solution(jnp.where(present, solution.value, -jnp.inf), solution.converged, solution.steps, solution.residual)


def _check_shares(shares: np.ndarray, consumers: float, present: np.ndarray, outside_good: bool) -> None:
    bad = np.flatnonzero(present & ~(shares > 0))
    if bad.size:
        raise InputError(
            f"The shares at positions {listing(bad)} are zero, negative or missing, and no mean utility gives that. "
            "Remove those products, or mark them with available=False."
        )
    total = shares[present].sum()
    if outside_good and present.any() and leaves_nothing(total, min(consumers, 1.0)):
        raise InputError(
            f"The shares sum to {total:.6g} and the weights to {consumers:.6g}, which leaves nothing for the outside "
            "good. Divide sales by the size of the potential market, or pass outside_good=False."
        )


def leaves_nothing(inside: Any, consumers: Any) -> Any:
    """Whether the outside good's share is zero to rounding, or less."""
    return inside >= consumers * (1 - 1e-13)


class _State(NamedTuple):
    """A market's residuals and choice probabilities at one trial value of the mean utilities."""

    residual: Float[Array, " J"]
    merit: Array  # a convex function whose gradient is the predicted less the observed shares
    magnitude: Array  # the size of the terms in the merit, which bounds its rounding error
    choices: Choices
    predicted: Float[Array, " J"]


class _Market(NamedTuple):
    """One market's equations in the mean utilities x: `(1 - rho) * (log predicted - log observed) = 0`.

    A place that only pads the market has the equation `x = 0`.
    """

    shares: Float[Array, " J"]
    deviations: Float[Array, "J I"] | Factored
    weights: Float[Array, " I"]
    rule: ChoiceRule

    @property
    def repays_chord_steps(self) -> bool:
        """Whether reusing a Jacobian for several steps pays: the market is large, with an outside good and no nests."""
        return min(len(self.shares), len(self.weights)) >= 64 and self.rule.outside_good and self.rule.nests is None

    def at(self, x: Array) -> _State:
        """Evaluate the equations at the mean utilities `x`."""
        choices, present = self.rule.choices(x[:, None] + in_full(self.deviations)), self.rule.present
        if isinstance(self.deviations, Factored) and self.rule.nests is None:
            predicted = sums.shares(sums.Utility(x, self.deviations), self.rule, self.weights)
        else:
            predicted = choices.probabilities @ self.weights
        predicted = jnp.where(present, jnp.maximum(predicted, _tiny(x)), 1.0)
        observed = jnp.where(present, self.shares, 0.0)
        gap, level = jnp.log(predicted / jnp.where(present, self.shares, 1.0)), observed @ x
        merit = self.weights @ choices.log_totals - level
        if not self.rule.outside_good:  # the level of x is free, so set its share-weighted mean to zero
            gap, merit = gap + level, merit + level**2 / 2
        magnitude = jnp.abs(self.weights) @ jnp.abs(choices.log_totals) + observed @ jnp.abs(x)
        return _State(jnp.where(present, gap * self.rule.scale, x), merit, magnitude, choices, predicted)

    def inverse(self, state: _State, blend: ArrayLike) -> tuple[VectorMap, Array]:
        """Return a function that solves `(diag(own) - (1 - blend) * (cross - s s')) d = b` for d, and the vector `own`.

        `s` holds the shares, and the term `s s'` is left out if there is an outside good. At a blend of zero the matrix
        is the shares' Jacobian, which gives Newton's step. At a blend of one it gives the contraction's step.
        """
        columns, signs, own = state.choices.probabilities, self.weights, state.predicted / self.rule.scale
        shares = state.predicted * self.rule.present
        if len(own) <= 2 * len(signs) or self.rule.nests is not None:
            cross = self.rule.cross(state.choices, signs[None])
            cross = cross if self.rule.outside_good else cross - jnp.outer(shares, shares)
            return direct.cholesky_solver(jnp.eye(len(own), dtype=own.dtype) * own[None] - (1 - blend) * cross), own
        if not self.rule.outside_good:
            columns, signs = jnp.column_stack([columns, shares]), jnp.append(signs, -1.0)
        weighted = columns * ((1 - blend) * signs)[None]
        scaled = columns.T / own[None]  # with few consumers, Woodbury's identity gives a smaller system
        inverse, _ = direct.lu_solvers(jnp.eye(len(signs), dtype=signs.dtype) - scaled @ weighted)
        return lambda b: (b + weighted @ inverse(scaled @ b)) / own, own

    def inverter(self, x: Array) -> tuple[VectorMap, VectorMap]:
        """Return solvers for the residuals' Jacobian at `x` and for its transpose, for implicit differentiation."""
        solve, own = self.inverse(self.at(x), 0.0)
        return (lambda b: solve(own * b)), (lambda b: own * solve(b))


def _tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny) * 1e8


def _after_chord_steps(market: _Market, here: _State, solve: VectorMap, move: Array, tolerance: ArrayLike) -> Array:
    """Improve a Newton step with further ones on the same Jacobian, while each cuts the residual to a quarter.

    The probabilities after a move are the present ones rescaled, so these steps take no exponential for any consumer.
    """
    probabilities, outside = here.choices.probabilities, jnp.exp(-here.choices.log_totals)

    def step(old: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        best, trial, size, _ = old
        factors = jnp.exp(-trial)
        predicted = factors * (probabilities @ (market.weights / (outside + factors @ probabilities)))
        residual = jnp.where(market.rule.present, jnp.log(predicted / market.shares), 0.0)
        new_size = largest(residual)
        is_quick = (new_size < size / 4) & (new_size > tolerance / 4)
        return jnp.where(new_size < size, trial, best), trial + solve(residual), new_size, is_quick

    return lax.while_loop(lambda state: state[3], step, (move, move, largest(here.residual), jnp.array(True)))[0]


def _newton(market: _Market, x0: Array, tolerance: ArrayLike, max_steps: ArrayLike) -> Outcome:
    """Solve by Newton's steps, blended with the contraction's so that no step is longer than `1 / caution`.

    A step that makes no progress is rejected. The next step is then closer to the contraction's, which always helps.
    """
    rounding = float(jnp.finfo(x0.dtype).eps)

    def step(old: tuple[Array, _State, Array, Array]) -> tuple[Array, _State, Array, Array]:
        x, here, caution, steps = old
        size = largest(here.residual)
        blend = jnp.minimum(caution * size + 10 * rounding, 1.0)
        solve, own = market.inverse(here, blend)
        move = solve(own * here.residual)
        if market.repays_chord_steps:
            move = _after_chord_steps(market, here, lambda residual: solve(own * residual), move, tolerance)
        there = market.at(x - move)
        gain, noise = here.merit - there.merit, 20 * rounding * here.magnitude
        accept = (gain > noise) | ((gain >= -noise) & (largest(there.residual) <= size)) | (blend == 1)
        caution = jnp.where(accept, jnp.maximum(caution / 2, 1e-3), jnp.maximum(4 * caution, 4 / largest(move)))
        x, here = choose(accept, (x - move, there), (x, here))
        return x, here, caution, steps + 1

    def unfinished(state: tuple[Array, _State, Array, Array]) -> Array:
        size = largest(state[1].residual)
        return (size > tolerance) & jnp.isfinite(size) & (state[3] < max_steps)

    x, last, _, steps = lax.while_loop(
        unfinished, step, (x0, market.at(x0), jnp.full((), 0.01, x0.dtype), jnp.int32(0))
    )
    return Outcome(x, largest(last.residual), steps)


def logit_utilities(shares: Array, weights: Array, present: Array, outside_good: bool) -> Array:
    """Return the plain logit's mean utilities, which have a closed form. Padding gets zero."""
    observed = jnp.where(present, shares, 0.0)
    logs = jnp.where(present, safe_log(observed), 0.0)
    level = jnp.log(weights.sum() - observed.sum()) if outside_good else observed @ logs / observed.sum()
    return jnp.where(present, logs - level, 0.0)


@partial(jax.jit, static_argnames="method")
def solve_market(
    shares: Array,
    deviations: Array | Factored,
    weights: Array,
    rule: ChoiceRule,
    start: Array | None,
    method: str,
    tolerance: Any,
    max_steps: Any,
) -> Solution:
    """Solve for one market's mean utilities, as `invert_shares` does but without input checks. Padding gets zero."""
    present, outside_good = rule.present, rule.outside_good
    total, consumers = jnp.sum(shares, where=present), weights.sum()
    possible = ~(present.any() & leaves_nothing(*lax.stop_gradient((total, consumers)))) if outside_good else True
    possible &= (rule.scale > 0).all()
    if not outside_good:
        shares, weights = (x / jnp.where(size == 0, 1.0, size) for x, size in ((shares, total), (weights, consumers)))
    market = _Market(shares, deviations, weights, rule)
    frozen = _Market(*lax.stop_gradient((shares, in_full(deviations), weights, rule)))
    if start is None:
        start = logit_utilities(frozen.shares, frozen.weights, present, outside_good)
    start = lax.stop_gradient(jnp.where(present, start, 0.0))
    max_steps = jnp.where(possible, max_steps, 0)
    if method == "newton":
        end = _newton(frozen, start, tolerance, max_steps)
    else:
        loop = iterations.anderson if method == "accelerated" else iterations.iterate
        end = loop(lambda x: -frozen.at(x).residual, start, lambda _, error: largest(error), tolerance, max_steps, 1.0)
    converged = (end.residual <= tolerance) & possible
    value = implicit.differentiable_root(lambda x: market.at(x).residual, end.value, converged, frozen.inverter)
    if not outside_good:
        value = jnp.where(present, value - value.sum() / jnp.maximum(present.sum(), 1), 0.0)
    return Solution(value, converged, end.steps, end.residual)
