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
    """Return the shares of each group who stayed in each neighbourhood, and the shares who moved to it.

    With `p = softmax(value)` and `kappa = exp(moving_cost)`, a family in neighbourhood j stays with probability `p[j] /
    (p[j] + kappa)`. Otherwise it moves to neighbourhood r, which may be j, with probability `p[r]`.

    Series and DataFrames are matched to `value` by label, and the result is in its order.

    Args:
        value: Each group's value of each neighbourhood, with shape (groups, neighbourhoods).
        moving_cost: Each group's utility of moving, which is usually negative.
        origin: Last year's shares, in the shape of `value`. By default they equal this year's.

    Returns:
        The stayers' shares and the movers' shares, each in the shape of `value`. Together, a group's sum to one.

    Examples:
        With `p = 1/2` and `kappa = 1/8`, four families in five stay.

        >>> from jaxmatch.models import sorting
        >>> stayers, movers = sorting.choice_shares([[0.0, 0.0]], [np.log(1 / 8)], origin=[[0.75, 0.25]])
        >>> np.round(np.asarray(stayers), 2).tolist(), np.round(np.asarray(movers), 2).tolist()
        ([[0.6, 0.2]], [[0.1, 0.1]])
    """
    value, moving_cost, *given = _checked(value, moving_cost, *(() if origin is None else (origin,)))
    p = jax.nn.softmax(value, axis=1)
    odds = jax.nn.log_softmax(value, axis=1) - moving_cost[:, None]
    before = given[0] if given else p * (1 + jnp.exp(odds))
    before /= before.sum(axis=1, keepdims=True)
    return before * jax.nn.sigmoid(odds), p * jnp.sum(before * jax.nn.sigmoid(-odds), axis=1, keepdims=True)


def bellman_flow(value: Array, moving_cost: Array, transition: Array, discount: ArrayLike) -> Array:
    """Return the flow utilities u in the Bellman equation `value = u + discount * transition @ continuation`.

    Each group's values must have exponentials that sum to one. Next year a family in j compares staying, which is worth
    `value[j]`, with moving, which is worth the moving cost plus the log-sum-exp of all values. Both have extreme-value
    shocks, so the better is worth their log-sum-exp.
    """
    return value - discount * transition @ (np.euler_gamma + jnp.logaddexp(value, moving_cost[:, None]))


def printed_flow(
    value: Array, total: Array, moving_cost: Array, stayer_share: Array, transition: Array, discount: ArrayLike
) -> Array:
    """Return what `flow_utility` does, but finite for a group with no successor.

    `total` is the log-sum-exp of each group's values.
    """
    share, kappa = jnp.exp(value - total[:, None]), jnp.exp(moving_cost)[:, None]
    continuation = np.euler_gamma + total[:, None] + jnp.log(share + kappa * (1 - share))
    return value + moving_cost[:, None] * (1 - stayer_share) - discount * transition @ continuation


@matching_labels(value="GJ", moving_cost="G", stayer_share="GJ", transition="GG")
def flow_utility(
    value: ArrayLike, moving_cost: ArrayLike, stayer_share: ArrayLike, transition: ArrayLike, discount: ArrayLike
) -> Array:
    """Return the utility of one year in each neighbourhood, by the formula that Caetano (2016) prints.

    Each group expects next year the values that its successor has now:

        flow = value + moving_cost * (1 - stayer_share) - discount * transition @ continuation
        continuation[j] = euler_gamma + log(sum over r of exp(value[r] + (r != j) * moving_cost))

    The term in `stayer_share` does not follow from a Bellman equation, so `Sorting` uses this formula only with
    `flow="printed"`. Series and DataFrames are matched to `value` by label, and the result is in its order.

    Args:
        value: Each group's value of each neighbourhood, with shape (groups, neighbourhoods).
        moving_cost: Each group's utility of moving, which is usually negative.
        stayer_share: The stayers in each neighbourhood over the group's size, in the shape of `value`.
        transition: The chance that each group (row) is in each group (column) next year. A row sums to one, or is zero
            for a group with no successor.
        discount: The yearly discount factor.

    Returns:
        An array in the shape of `value`. The row of a group with no successor is NaN.

    Examples:
        Without discounting, only the first two terms are left.

        >>> from jaxmatch.models import sorting
        >>> sorting.flow_utility([[1.0, 0.0]], [-2.0], [[0.5, 0.25]], transition=[[1.0]], discount=0.0).tolist()
        [[0.0, -1.5]]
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
