"""Staying and moving, and the flow utilities behind the values of neighbourhoods (Caetano 2016, section 4.1)."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmatch.errors import InputError
from jaxmatch.numerics.axes import matching_labels
from jaxmatch.numerics.guarded import is_known, logsumexp


def _checked(value: ArrayLike, moving_cost: ArrayLike, *others: ArrayLike) -> list[Array]:
    arrays = [jnp.asarray(x, dtype=float) for x in (value, moving_cost, *others)]
    shape = arrays[0].shape
    if len(shape) != 2 or [x.shape for x in arrays[1:]] != [shape[:1], *[shape] * len(others)]:
        raise InputError(
            "moving_cost must have shape (groups,), and the value and any shares (groups, neighbourhoods), not "
            f"{[x.shape for x in arrays]}."
        )
    return arrays


@matching_labels(value="GJ", moving_cost="G", origin="GJ")
def choice_shares(value: ArrayLike, moving_cost: ArrayLike, origin: ArrayLike | None = None) -> tuple[Array, Array]:
    """The shares of each group who stayed in each neighbourhood, and who moved to it.

    With `p = softmax(value)` and `kappa = exp(moving_cost)`, a family in j stays with probability
    `p[j] / (p[j] + kappa)`. Otherwise it moves to r, which may be j, with probability `p[r]`.

    Series and DataFrames are matched to `value` by label, and the result is in its order.

    Args:
        value: (groups, neighbourhoods).
        moving_cost: (groups,), the utility of moving, so usually negative.
        origin: (groups, neighbourhoods), last year's shares. By default they equal this year's.
    """
    value, moving_cost, *given = _checked(value, moving_cost, *(() if origin is None else (origin,)))
    p = jax.nn.softmax(value, axis=1)
    odds = jax.nn.log_softmax(value, axis=1) - moving_cost[:, None]
    before = given[0] if given else p * (1 + jnp.exp(odds))
    before /= before.sum(axis=1, keepdims=True)
    return before * jax.nn.sigmoid(odds), p * jnp.sum(before * jax.nn.sigmoid(-odds), axis=1, keepdims=True)


def bellman_flow(value: Array, moving_cost: Array, transition: Array, discount: ArrayLike) -> Array:
    """Return the u in `value = u + discount * transition @ continuation`, for values whose exponentials sum to one.

    Next year a family in j compares staying, which is worth `value[j]`, with moving, which is worth the moving cost
    plus the log-sum-exp of all values. Both have extreme-value shocks, so the better is worth their log-sum-exp.
    """
    return value - discount * transition @ (np.euler_gamma + jnp.logaddexp(value, moving_cost[:, None]))


def printed_flow(
    value: Array, total: Array, moving_cost: Array, stayer_share: Array, transition: Array, discount: ArrayLike
) -> Array:
    """`flow_utility`, given each group's log-sum-exp of values, and finite for a group with no successor."""
    share, kappa = jnp.exp(value - total[:, None]), jnp.exp(moving_cost)[:, None]
    continuation = np.euler_gamma + total[:, None] + jnp.log(share + kappa * (1 - share))
    return value + moving_cost[:, None] * (1 - stayer_share) - discount * transition @ continuation


@matching_labels(value="GJ", moving_cost="G", stayer_share="GJ", transition="GG")
def flow_utility(
    value: ArrayLike, moving_cost: ArrayLike, stayer_share: ArrayLike, transition: ArrayLike, discount: ArrayLike
) -> Array:
    """(groups, neighbourhoods): a year's mean utility, if each group expects its successor's values next year.

    These are equations 12 and 13: `value + moving_cost * (1 - stayer_share) - discount * transition @ continuation`,
    where the continuation from j is `euler_gamma + log sum over r of exp(value[r] + (r != j) * moving_cost)`. They
    are as the paper prints them. The second term is in no Bellman equation, so `Sorting` by default leaves it out.

    Series and DataFrames are matched to `value` by label, and the result is in its order.

    Args:
        value: (groups, neighbourhoods).
        moving_cost: (groups,).
        stayer_share: (groups, neighbourhoods), stayers over the group's size.
        transition: (groups, groups), the chance of being in each group next year. A row sums to one, or is zero for a
            group with no successor, whose result is NaN.
        discount: The yearly factor.
    """
    value, moving_cost, stayer_share = _checked(value, moving_cost, stayer_share)
    transition = jnp.asarray(transition, dtype=float)
    if transition.shape != (len(value),) * 2:
        raise InputError(f"transition must have shape {(len(value),) * 2}, not {transition.shape}.")
    if is_known(transition):
        sums = np.asarray(transition).sum(axis=1)
        if np.any(np.asarray(transition) < 0) or not np.all((np.abs(sums - 1) < 1e-6) | (sums == 0)):
            raise InputError("Each row of transition must hold chances that sum to one, or be zero for no successor.")
    flow = printed_flow(value, logsumexp(value, axis=1), moving_cost, stayer_share, transition, discount)
    return jnp.where(transition.any(axis=1, keepdims=True), flow, jnp.nan)
