"""The utilities and chances of an offer that a model of lists implies, as NumPy arrays for a policy simulation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference import Estimates, params_of
from jaxmatch.models.ranking.acceptance import columns_read
from jaxmatch.models.ranking.kernels import choices, induction, likelihood
from jaxmatch.models.ranking.kernels.blocks import CommonColumns, over_choosers
from jaxmatch.models.ranking.kernels.likelihood import RankingData, for_each
from jaxmatch.models.ranking.kernels.stages import Params
from jaxmatch.models.ranking.specification import Specification

_CHEAP_WORK = 500  # array entries per chooser, up to which a simulation uses backward induction


def _first_utility(params: Params, own: RankingData) -> Array:
    return likelihood.utility(params, own)[:, :, 0] * params.get("scale", 1.0)


def _first_chances(params: Params, own: RankingData) -> Array:
    return likelihood.acceptance(params, own)[0]


def _later_values(params: Params, own: RankingData, kind: Array, values: Array, chances: Array) -> Array:
    """Return the value of the next slot, for each slot and each option that a strategic chooser might list in it.

    A fit by `"ccp"` supplies a logit of stopping. Without one, a small market is solved exactly, and a large market
    uses that logit at its theoretical coefficients.
    """
    (slots, options), cost = chances.shape[1:], likelihood.cost(params)
    if "stopping" in params:
        stopping = jnp.append(params["stopping"][kind], params["stopping"][np.size(params.get("type_share", 1)) :])
    elif slots == 1 or induction.work(options, slots) <= _CHEAP_WORK:
        return induction.later_along(values[0, 0], chances, cost, own.lists)[None, None]
    else:
        stopping = jnp.asarray(likelihood.stopping_in_theory(1, slots, own.stopping.size))
    return choices.later_values(likelihood.predicted_stops({**params, "stopping": stopping}, own, values)[0], cost)


def _decentralized(params: Params, own: RankingData, kind: Array, shocks: Array, luck: Array) -> tuple[Array, Array]:
    """Draw one chooser's list slot by slot. Return the first listed option that makes an offer, and its rank."""
    values, chances = likelihood.utility(params, own)[kind[0], kind[1]][None, None], likelihood.acceptance(params, own)
    slots, options = chances.shape[1:]
    lists = own.lists._replace(listed_at=jnp.full(options, slots))
    match, rank, goes_on = jnp.array(-1), jnp.array(0), jnp.array(True)
    for slot in range(slots):
        worth = values[0, 0, min(slot, values.shape[2] - 1)]
        if "cost" in params:
            later = _later_values(params, replace(own, lists=lists), kind[0], values, chances)
            worth = jnp.where(kind[2], choices.strategic_values(values, chances, later)[0, 0, slot], worth)
        best = jnp.argmax(jnp.append(0.0, jnp.where(lists.is_open[slot], worth, -jnp.inf)) + shocks[slot]) - 1
        goes_on &= best >= 0
        is_first = goes_on & (match < 0) & (luck[slot] < chances[min(slot, len(chances) - 1), slot, best])
        match, rank = jnp.where(is_first, best, match), jnp.where(is_first, slot + 1, rank)
        lists = lists._replace(
            listed_at=jnp.where(jnp.arange(options) == best, slot, lists.listed_at),
            chosen=lists.chosen.at[slot].set(best.astype(lists.chosen.dtype)),
        )
    return match, rank


@jax.jit
def _decentralized_matches(params: Params, data: RankingData, *draws: Array) -> tuple[Array, Array]:
    return over_choosers(_decentralized, CommonColumns(params), data, *draws, entries=draws[1][0].size)


def drawn_params(fit: Estimates, count: int, seed: Sequence[int]) -> list[dict[str, Any]]:
    """Return `count` draws of the parameters from the estimates' normal distribution.

    A bounded parameter is drawn on a transformed scale without bounds, such as the log of the shocks' scale.
    """
    if (unknown := np.array(fit.labels)[fit.lacks_std_error]).size:
        raise InputError(f"The fit has no errors for {listing(unknown)}. For no intervals, pass fit.params.")
    centre, found = params_of(fit), []
    for step in fit.draw_errors(count, seed):
        move, own = fit.unflatten(step), fit.unflatten(fit.vector + step)
        own |= {name: centre[name] * np.exp(move[name] / centre[name]) for name in {"scale", "type_share"} & set(own)}
        if "type_share" in own:
            shares, is_held = own["type_share"], fit.unflatten(fit.is_fixed)["type_share"]
            scaled = ~is_held | is_held.all()  # the free shares divide what the held ones leave
            shares[scaled] = shares[scaled] / shares[scaled].sum() * (1 - shares[~scaled].sum())
        if "prices" in own:
            own["prices"]["cuts"] = np.sort(own["prices"]["cuts"])
        if "correlation" in own.get("prices", ()):
            rho, change = (x["prices"]["correlation"] for x in (centre, move))
            own["prices"]["correlation"] = 0.99 * np.tanh(np.arctanh(rho / 0.99) + 0.99 * change / (0.99**2 - rho**2))
        found.append(own)
    return found


@dataclass(frozen=True, eq=False)
class Demand:
    """One model's families at given parameters, with their attributes as they stand in the first slot.

    There are N families, T latent types, P price categories and J nurseries.
    """

    spec: Specification
    params: dict[str, Any]
    variants: dict[Any, RankingData] = field(default_factory=dict)  # shifted data, shared across parameter draws
    _found: dict[Any, np.ndarray] = field(default_factory=dict)

    @property
    def scale(self) -> float:
        return float(self.params.get("scale", 1.0))

    def _utility(self, params: Params, data: RankingData | None = None) -> np.ndarray:
        return np.asarray(for_each(_first_utility, params, self.spec.data if data is None else data))

    def _with(self, values: dict[str, Any]) -> RankingData:
        """Return the data with other values in some columns."""
        return jax.device_put(replace(self.spec.data, **self.spec.blocks(with_columns(self.spec.lists.table, values))))

    @cached_property
    def utility(self) -> np.ndarray:
        """The utilities, with shape (N, T, P, J). They are in money if the model has a price."""
        return self._utility(self.params)

    def reads(self, columns: Sequence[str]) -> bool:
        return any(own.reading(columns, self.spec.lists.table).any() for own in self.spec.utility.values())

    def part(self, columns: tuple[str, ...]) -> np.ndarray:
        """Return the part of utility that comes from the terms which read any of these columns."""
        if columns not in self._found:
            reads = {name: own.reading(columns, self.spec.lists.table) for name, own in self.spec.utility.items()}
            params = self.params | {
                "beta": self.params["beta"] * reads["design"],
                "price_slope": 1.0 * np.any(reads.get("price", 0)),
            }
            if "shift" in params:
                params["shift"] = params["shift"] * reads["varying"][:, None]
            self._found[columns] = self._utility(params)
        return self._found[columns]

    @cached_property
    def price(self) -> np.ndarray:
        zeros = {name: 0 * self.params[name] for name in ("beta", "shift") if name in self.params}
        return -self._utility(self.params | zeros | {"price_slope": 1.0})

    def slopes(self, columns: Sequence[str | None]) -> list[np.ndarray]:
        """Return the derivatives of utility in the columns that the allocation feeds back into."""
        table, read = self.spec.lists.table, [name for name in columns if name and self.reads([name])]

        is_new = any(name not in self.variants for name in read)
        if is_new:
            self.variants.update({name: self._with({name: numbers(table, name) + 0.125}) for name in read})
        found = {name: (self._utility(self.params, self.variants[name]) - self.utility) / 0.125 for name in read}
        for multiple in (0.0, 2.0) if is_new else ():
            ends = {name: multiple * numbers(table, name).max() for name in read}
            expected = sum(found[x] * (ends[x] - self.spec.lists.grid(x))[:, None, None] for x in read)
            change = self._utility(self.params, self._with(ends)) - self.utility
            if not np.allclose(change, expected, atol=1e-6 * self.scale):
                raise InputError(f"A simulation needs utility to be linear in {listing(read)}. Simplify the formula.")
        return [found[name] if name in found else 0 * self.utility for name in columns]

    @cached_property
    def _prior(self) -> np.ndarray:
        return np.exp(for_each(likelihood.log_prior, self.params, self.spec.data))

    def draw_kinds(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each family's latent type, its price category and whether it is strategic, as an (N, 3) array."""
        sums = np.cumsum(self._prior.reshape(len(self._prior), -1), axis=1)
        drawn = np.sum(sums <= rng.random((len(sums), 1)) * sums[:, -1:], axis=1)
        return np.column_stack(np.unravel_index(drawn, self._prior.shape[1:]))

    def _with_chances(self, timing: dict[str, float] | None = None) -> RankingData:
        spec = self.spec
        if spec.chances is None or (timing and spec.offers is None):
            raise InputError(
                "The scenario needs the chances of an offer. Give the model acceptance=ranking.Acceptance(...)."
            )
        if timing and spec.offers is not None:
            unread = set(timing) - set(columns_read(spec.offers.given, spec.lists.table, spec.lists.names.rank))
            if unread:
                raise InputError(f"The chances of an offer do not depend on {listing(unread)}. Correct timing=.")
            return replace(spec.data, chances=spec.offers.chances(with_columns(spec.lists.table, timing)))
        return replace(spec.data, chances=spec.chances)

    def chances(self, timing: dict[str, float] | None) -> np.ndarray:
        """Return the chances of an offer as (N, ranks, J), with the columns in `timing` set to its values."""
        if bool(timing) not in self._found:
            self._found[bool(timing)] = np.asarray(for_each(_first_chances, self.params, self._with_chances(timing)))
        return self._found[bool(timing)]

    def decentralized(self, kinds: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return each family's highest-ranked nursery that makes an offer, or -1, and that nursery's rank."""
        shape = len(kinds), self.spec.lists.slots
        draws = kinds, rng.gumbel(size=(*shape, self.utility.shape[-1] + 1)), rng.random(shape)
        return jax.device_get(_decentralized_matches(self.params, self._with_chances(), *draws))
