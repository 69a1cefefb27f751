"""The logit probability of a matching. Its denominator is the permanent of `exp(payoff / smoothing)`.

The private functions take log weights with shape (N, M, B). The larger side of a market has N members, the smaller side
has M, and B markets or draws are computed at once. Every member of the smaller side is matched.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxmatch.errors import InputError, check_count, warn
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.batching import map_last_axis
from jaxmatch.numerics.guarded import IMPOSSIBLE, is_known

LARGEST_EXACT = 12
_SWEEPS = 30
_KERNEL_ENTRIES = 2**20


@matching_labels(payoff="Ch", match="C")
def log_matching_probability(
    payoff: ArrayLike, match: ArrayLike, smoothing: ArrayLike, *, largest_exact: int = LARGEST_EXACT
) -> Array:
    """Return the log probability that the matchmaker chooses a given matching of C children and H homes.

        probability = exp(total payoff / smoothing) / (the sum of that over all matchings of min(C, H) pairs)

    Bad arguments raise `jm.InputError`. Under `jit` or `vmap`, where their values cannot be checked, they give NaN.

    Args:
        payoff: Each pair's payoff, with shape (C, H), and `-inf` for a pair that is ruled out.
        match: The position of each child's home, or -1 for a child who is not placed. A Series is matched to the rows
            of `payoff` by label.
        smoothing: The scale of the logit errors, which must be positive.
        largest_exact: The sum is exact if the smaller side has at most this many members, and then takes `C * H *
            2**min(C, H)` steps. Beyond that it is Bethe's approximation (belief propagation), with a warning.

    Returns:
        A scalar.

    Examples:
        Two children and two homes have two matchings. These pay 2 and 0, so the first has the probability `exp(2) /
        (exp(2) + 1)`.

        >>> from jaxmatch.models import placement
        >>> found = placement.log_matching_probability([[1.0, 0.0], [0.0, 1.0]], match=[0, 1], smoothing=1.0)
        >>> round(float(np.exp(found)), 3)
        0.881
    """
    payoff, match, smoothing = jnp.asarray(payoff, dtype=float), jnp.asarray(match), jnp.asarray(smoothing, dtype=float)
    check_largest_exact(largest_exact)
    if payoff.ndim != 2 or match.shape != payoff.shape[:1] or smoothing.shape:
        raise InputError(
            f"payoff, match and smoothing must have shapes (C, H), (C,) and (), not {payoff.shape}, {match.shape} and "
            f"{smoothing.shape}. For several markets use jax.vmap."
        )
    if is_known(smoothing) and not 0 < smoothing < np.inf:
        raise InputError(f"smoothing must be positive and finite, not {smoothing}.")
    if is_known(match) and not _is_matching(np.asarray(match), payoff.shape[1]):
        raise InputError(
            f"match is {np.asarray(match).tolist()}. It must give {min(payoff.shape)} children each a different home "
            f"from 0 to {payoff.shape[1] - 1}, and any others -1."
        )
    if min(payoff.shape) > largest_exact:
        warn(f"With over {largest_exact} on each side, the sum over matchings is approximated by Bethe's method.")
    return _log_probability(payoff, match, smoothing, min(payoff.shape) <= largest_exact)


def check_largest_exact(largest_exact: int) -> None:
    check_count("largest_exact", largest_exact)
    if largest_exact > 16:
        raise InputError(
            f"largest_exact={largest_exact} would take too long: each one more doubles it. Use 16 or less."
        )


def _is_matching(match: Array | np.ndarray, homes: int) -> Array:
    """Return whether `match` is one to one and fills the smaller side."""
    chosen = match[:, None] == np.arange(homes)[None]
    is_full = chosen.any(axis=0).sum() == min(len(match), homes)
    return is_full & (chosen.sum(axis=0) <= 1).all() & (chosen.any(axis=1) | (match == -1)).all()


@partial(jax.jit, static_argnames="exact")
def _log_probability(payoff: Array, match: Array, smoothing: Array, exact: bool) -> Array:
    if payoff.size == 0:
        return jnp.zeros(())
    ruled_out, chosen = jnp.isneginf(payoff), match[:, None] == jnp.arange(payoff.shape[1])[None]
    logs = jnp.where(ruled_out, IMPOSSIBLE, jnp.where(ruled_out, 0.0, payoff) / smoothing)
    upright = (logs if len(logs) >= logs.shape[1] else logs.T)[:, :, None]
    found = jnp.sum(logs, where=chosen) - (_exact_in_logs(upright) if exact else bethe(upright))[0]
    found = jnp.where((chosen & ruled_out).any(), -jnp.inf, found if exact else jnp.minimum(found, 0.0))
    return jnp.where(_is_matching(match, payoff.shape[1]) & (smoothing > 0), found, jnp.nan)


def _exact_in_logs(logs: Float[Array, "N M B"]) -> Float[Array, " B"]:
    """Return the log of the sum over matchings, by a recursion over the members of the larger side.

    The recursion keeps a partial sum for each subset of the smaller side that may have been matched so far.
    """
    _, members, batch = logs.shape
    subsets, bits = np.arange(2**members)[None], 2 ** np.arange(members)[:, None]
    sources = np.vstack([subsets, subsets ^ bits])
    allowed = np.where(np.vstack([subsets >= 0, subsets & bits > 0]), 0.0, IMPOSSIBLE)[:, :, None].astype(logs.dtype)

    def step(sums: Array, row: Array) -> tuple[Array, None]:
        terms = sums[sources] + allowed + jnp.pad(row, [(1, 0), (0, 0)])[:, None]
        peak = lax.stop_gradient(terms.max(axis=0))
        return jnp.log(jnp.exp(terms - peak[None]).sum(axis=0)) + peak, None

    first = jnp.full((2**members, batch), IMPOSSIBLE, logs.dtype).at[0].set(0.0)
    return lax.scan(step, first, logs)[0][-1]


def _total(weights: Float[Array, "N M B"]) -> tuple[Array, Array]:
    """Return the sum over matchings and its derivative in each pair's weight, without taking logs.

    The recursion over subsets runs from the first row and from the last. A pair's derivative combines the partial sums
    of the rows before it with those of the rows after it.
    """
    _, members, batch = weights.shape
    subsets, bits = np.arange(2**members), 2 ** np.arange(members)[:, None]
    has = subsets & bits > 0
    earlier = np.array([subsets[~row] for row in has])
    later = subsets[-1] ^ earlier ^ bits

    def advance(sums: Array, row: Array) -> Array:
        toggled = (sums.reshape(-1, 2, 2**j, batch)[:, ::-1].reshape(sums.shape) for j in range(members))
        return sum((part * has[j, :, None] * row[j][None] for j, part in enumerate(toggled)), sums)

    def back(sums: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return advance(sums, item[1]), jnp.sum(item[0][earlier] * sums[later], axis=1)

    first = jnp.zeros((2**members, batch), weights.dtype).at[0].set(1.0)
    last, before = lax.scan(lambda sums, row: (advance(sums, row), sums), first, weights)
    return last[-1], lax.scan(back, first, (before, weights), reverse=True)[1]


def _with_slopes(f: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return `f(x)` and the gradient of its sum."""
    found, pull = jax.vjp(f, x)
    return found, pull(jnp.ones_like(found))[0]


def exact(logs: Float[Array, "N M B"]) -> tuple[Float[Array, " B"], Float[Array, "N M B"]]:
    """Return the log of the sum over matchings, and its derivatives, which are the pairs' probabilities.

    The slower recursion in logs is used only if the products would underflow.
    """
    peak = lax.stop_gradient(reduce(jnp.maximum, logs))
    weights = jnp.exp(logs - peak[None])
    total, slopes = _total(weights)
    return lax.cond(
        lax.stop_gradient(total).min() > jnp.finfo(logs.dtype).tiny ** 0.3,
        lambda: (jnp.log(total) + sum(peak), weights * slopes * (1 / total)[None, None]),
        lambda: _with_slopes(_exact_in_logs, logs),
    )


def approximate(logs: Float[Array, "N M B"]) -> tuple[Float[Array, " B"], Float[Array, "N M B"]]:
    """Return what `exact` does, by Bethe's approximation."""
    return _with_slopes(bethe, logs)


def _all_and_others(logs: Array, axis: int) -> tuple[Array, Array]:
    """Return the log-sum-exp along an axis, and for each entry the log-sum-exp of the other entries."""
    frozen = lax.stop_gradient(logs)
    is_top = lax.broadcasted_iota(int, logs.shape, axis) == jnp.argmax(frozen, axis, keepdims=True)
    top, second = frozen.max(axis, keepdims=True), jnp.where(is_top, -jnp.inf, frozen).max(axis, keepdims=True)
    scaled = jnp.exp(logs - jnp.where(is_top, top, second))
    own, rest = (jnp.sum(scaled, axis, keepdims=True, where=part) for part in (is_top, ~is_top))
    gap = jnp.exp(second - top)
    others = jnp.log(jnp.where(is_top, rest, own + gap * (rest - scaled))) + jnp.where(is_top, second, top)
    return jnp.log(own + gap * rest) + top, others


def bethe(logs: Float[Array, "N M B"]) -> Float[Array, " B"]:
    """Return Bethe's approximation to the log of the sum over matchings, with its main error removed.

    Belief propagation runs for a fixed number of sweeps, so that the result is smooth in the weights.
    """
    real = lax.stop_gradient(logs) > IMPOSSIBLE / 2
    has_spares = real.any(axis=1).sum(axis=0) > real.any(axis=0).sum(axis=0)
    unmatched = jnp.where(has_spares[None, None] | ~real.any(axis=1, keepdims=True), 0.0, -1e4).astype(logs.dtype)

    def from_rows(to_rows: Array) -> tuple[Array, Array]:
        total, others = _all_and_others(jnp.concatenate([logs + to_rows, unmatched], axis=1), 1)
        return total, -others[:, :-1]

    def from_columns(to_columns: Array) -> tuple[Array, Array]:
        total, others = _all_and_others(logs + to_columns, 0)
        return total, -jnp.maximum(others, total - 1e4)

    to_columns = lax.fori_loop(0, _SWEEPS, lambda _, x: from_rows(from_columns(x)[1])[1], jnp.zeros_like(logs))
    columns, to_rows = from_columns(to_columns)
    edges = jnp.logaddexp(logs + to_rows + to_columns, 0.0)
    total = (from_rows(to_rows)[0].sum(axis=0) + columns.sum(axis=1) - edges.sum(axis=(0, 1))[None])[0]
    return total + _long_loops(jnp.exp(logs + to_columns - columns))


def _long_loops(chances: Float[Array, "N M B"]) -> Float[Array, " B"]:
    """Return the main term that Bethe's approximation misses, given each pair's probability.

    The approximation treats the rows' counts of partners as independent of the columns' counts, although both have the
    same sum. If the two sums have the squared correlation r, loops of length 2k add `r**k / (2k)`, from k = 2 on. The
    constant in r makes the result agree with Stirling's formula in a square market with equal payoffs.
    """
    placed = jnp.minimum(chances.sum(axis=1), 1.0)
    variance = jnp.sum(chances * (1 - chances), axis=(0, 1))
    r = variance / (variance + jnp.sum(placed * (1 - placed), axis=0) + 1 / (2 * np.pi))
    return -(jnp.log1p(-r) + r) / 2


def in_grids(
    grids: Int[Array, "N M markets"], logs: Float[Array, "pairs S"], is_exact: bool
) -> tuple[Float[Array, "markets S"], Float[Array, "cells S"]]:
    """Return the log of each market's sum over matchings, and the probability of each entry of `grids`.

    An entry of `grids` is a row number of `logs`. Two numbers past the last row serve as padding: the first stands for
    a pair that is impossible, and the second for a pair that pays nothing.
    """
    (larger, smaller, markets), draws = grids.shape, logs.shape[1]
    logs = jnp.concatenate([logs, jnp.full((2, draws), np.array([[IMPOSSIBLE], [0.0]]), logs.dtype)])
    entries = larger * (2**smaller if is_exact else 300 * smaller)  # stored per market for the derivatives
    columns, size = logs[grids].reshape(larger, smaller, -1), max(8, _KERNEL_ENTRIES // entries)
    totals, chances = map_last_axis(exact if is_exact else approximate, columns, size)
    return totals.reshape(markets, draws), chances.reshape(-1, draws)
