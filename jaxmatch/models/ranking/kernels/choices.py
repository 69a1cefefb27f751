"""The logit choice in each slot of a list, for truthful and for strategic choosers (De Groote and Rho 2024).

Values are in units of the shocks' scale, and relative to the outside option's. There are R slots and J options.
An axis of slots marked `info` has length one unless attributes change between slots.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxmatch.numerics.guarded import IMPOSSIBLE
from jaxmatch.numerics.logit import log_total

_LEAST_LEFT = 1e-12  # a floor under the probability of the options not yet listed, so that its log is finite


class List(NamedTuple):
    """One chooser's list and available options, as arrays."""

    available: Bool[Array, "info J"]
    listed_at: Int[Array, " J"]  # each option's slot, or R if it is not listed
    chosen: Int[Array, " R"]  # -1 for the outside option, and after the end
    active: Bool[Array, " R"]  # whether a choice is seen

    @property
    def is_open(self) -> Bool[Array, "R J"]:
        return self.available & (self.listed_at[None] >= jnp.arange(len(self.chosen))[:, None])


def _where_active(logs: Float[Array, "*types R"], own: List) -> Float[Array, "*types"]:
    return jnp.where(jnp.broadcast_to(own.active, logs.shape), logs, 0.0).sum(axis=-1)


def log_probability(values: Float[Array, "*types info J"], own: List, outside: bool) -> Float[Array, "*types"]:
    """Return the log probability of a list whose every slot is a logit among the options still open."""
    floor, is_inside = (
        0.0 if outside else IMPOSSIBLE,
        jnp.broadcast_to(own.chosen >= 0, (*values.shape[:-2], len(own.chosen))),
    )
    if values.shape[-2] > 1 or len(own.available) > 1:
        values = jnp.broadcast_to(values, (*values.shape[:-2], *own.is_open.shape))
        picked = jnp.where(is_inside, values[..., jnp.arange(len(own.chosen)), own.chosen], 0.0)
        return _where_active(picked - log_total(values, own.is_open, floor), own)
    # With the same values throughout, the options that are never listed are summed once.
    values = jnp.broadcast_to(values[..., 0, :], (*values.shape[:-2], len(own.listed_at)))
    picked, rest = values[..., own.chosen], log_total(values, own.is_open[-1], floor)
    earlier = jnp.where(is_inside, picked, IMPOSSIBLE).at[..., -1].set(rest)
    totals = earlier if len(own.chosen) == 1 else lax.cumlogsumexp(earlier, earlier.ndim - 1, reverse=True)
    return _where_active(jnp.where(is_inside, picked, 0.0) - totals, own)


def strategic_values(
    utility: Float[Array, "*types info J"], acceptance: Float[Array, "info R J"], later: Float[Array, "*types R J"]
) -> Float[Array, "*types R J"]:
    """Return the value of listing each option in each slot, `q * utility + (1 - q) * later`.

    q is the chance of an offer. `later` is the value of the next slot, if that option is listed in this slot.
    """
    slots = jnp.arange(acceptance.shape[1])
    chance = acceptance[0] if len(acceptance) == 1 else acceptance[slots, slots]
    return later + jnp.broadcast_to(chance, later.shape) * (utility - later)


def later_values(log_stop: Float[Array, "*types R-1 J"], cost: Array) -> Float[Array, "*types R J"]:
    """Return the value of the next slot, `-cost - log(p0)`, where p0 is the probability of stopping in that slot.

    After the last slot, stopping is certain.
    """
    return -cost - jnp.pad(log_stop, [(0, 0)] * (log_stop.ndim - 2) + [(0, 1), (0, 0)])


class StoppingRegressors(NamedTuple):
    """Regressors for whether a list goes on, in slots 2 to R."""

    odds: Array  # rough log odds of going on, as if each later slot lacked only the option just listed
    loss: Array  # the change in those odds because the options listed so far are gone from later slots too


def prospects(
    utility: Float[Array, "*types info J"], acceptance: Float[Array, "info R J"], cost: Array, own: List
) -> tuple[StoppingRegressors, StoppingRegressors]:
    """Return the regressors of the logit of stopping, in two forms.

    The first, (*types, R - 1), is as the chooser sees them on reaching each slot. The second, (*types, R - 1, J), is as
    the chooser foresees them a slot earlier, for each option that might be listed then.
    """
    info, is_open = max(utility.shape[-2], len(acceptance), len(own.available)), own.is_open
    shape = (*utility.shape[:-2], info, len(own.listed_at))
    later, levels = -cost, list[tuple[Array, Array, Array]]()
    for slot in range(len(own.chosen) - 1, 0, -1):
        refusal = jnp.broadcast_to(1 - acceptance[:, slot], shape)
        values = utility + refusal * (later - utility)
        whole = log_total(values, own.available, -1e3)[..., None]
        shares = jnp.exp(jnp.where(jnp.broadcast_to(own.available, shape), values - whole, IMPOSSIBLE))
        later = jax.nn.softplus(whole) + jnp.log(jnp.maximum(1 - jax.nn.sigmoid(whole) * shares, _LEAST_LEFT)) - cost
        levels.insert(0, (whole, shares, jnp.sum(shares * refusal, axis=-1, keepdims=True)))

    def at(slot: int, r: int) -> StoppingRegressors:
        """Return the regressors of `slot` without the options listed before slot r.

        If r is the previous slot, there is an entry for each option that might be listed in r, which is left out too.
        """
        loss: Array | float = 0.0
        for level in levels[slot - 1 :][::-1]:
            odds, now, refusal = (x[..., min(r, info - 1), :] for x in level)
            left = jnp.where(jnp.broadcast_to(is_open[r], now.shape), now, 0.0).sum(axis=-1, keepdims=True)
            left = jnp.maximum(left if r == slot else left - now, _LEAST_LEFT)
            found = StoppingRegressors(odds + jnp.log(left), jnp.broadcast_to(refusal * loss, left.shape))
            loss = jnp.log(jax.nn.sigmoid(-odds) + jax.nn.sigmoid(odds) * left * jnp.exp(found.loss))
        return found

    def by_slot(ahead: int) -> list[Array]:
        found = [at(slot, slot - ahead) for slot in range(1, len(own.chosen))]
        return [jnp.stack(x, axis=-2) for x in zip(*found, strict=True)]

    foreseen = by_slot(ahead=1)
    if info > 1:
        return StoppingRegressors(*(x[..., 0] for x in by_slot(ahead=0))), StoppingRegressors(*foreseen)
    # Nothing changes between slots, so what is seen is what was foreseen for the option that was listed.
    seen = (x[..., jnp.arange(len(levels)), own.chosen[:-1]] for x in foreseen)
    return StoppingRegressors(*seen), StoppingRegressors(*foreseen)
