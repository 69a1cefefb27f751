"""Computes each family's expected outcome, over its unobserved qualities at birth and its type of divorce cost.

A family is solved once for each type of cost. However many coefficients the formulas have, one family's outcome depends
on about nine numbers: the five primitives, the cost, the two mean qualities at birth and the child's spread. The
solution is differentiated only with respect to those numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxmatch.models.family.kernels import chain
from jaxmatch.models.family.kernels.equilibrium import PAIRS, is_allowed
from jaxmatch.models.family.kernels.game import Game, Selection, Strategies, marriage_qualities, play, select
from jaxmatch.numerics import scores

Params = Mapping[str, Any]
PRIMITIVES = ("consumption_weight", "productivity", "curvature", "setback_rate", "marriage_shock_rate")
_BATCH = 16


class Settings(NamedTuple):
    smoothing: Array
    discount_rate: Array
    independence_rate: Array
    marriage_spread: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyData:
    """The sample as arrays, whose first axis is the family.

    A family with fewer tests than others is padded with copies of its last test, each zero years after the one before.
    """

    incomes: Array  # (families, 2)
    support: Array
    custody: Array
    bilateral: Array
    designs: dict[str, Array]  # by the parameter that multiplies each
    spans: Array  # (families, tests): years since birth or the test before
    seen: Array  # (families, tests): `2 * level + divorced`
    settings: Settings
    quality_levels: int = field(metadata={"static": True})
    marriage_levels: int = field(metadata={"static": True})
    labels: Any = field(default=None, metadata={"static": True})  # of the parameters, for `Families.loglik` to check

    smoothness = "small_jumps"  # each family may switch between its equilibria
    small_operations = True  # since families are solved a few at a time


# A function of a batch's strategies, its distribution at birth, and any further arrays.
Outcome = Callable[[Strategies, Array, Any], Array]


def _rounded_normal(levels: np.ndarray, mean: Array, spread: Array) -> Array:
    """Return the probability of each level for a normal draw, with shape (levels, families).

    A draw between two levels goes to each with probability one half (Brown and Flinn 2007, equations 14 and 15).
    """
    z = (levels[:, None] - mean[None]) / spread[None]
    below, above = ((ndtr(sign * z)[:-1] + ndtr(sign * z)[1:]) / 2 for sign in (1, -1))
    below, above = (
        jnp.pad(x, [(1, 1), (0, 0)], constant_values=((a, 1 - a), (0, 0))) for a, x in enumerate((below, above))
    )
    return jnp.where(z < 0, jnp.diff(below, axis=0), -jnp.diff(above, axis=0))  # each from its own tail, for precision


def born(own: Params, levels: int, columns: int) -> Array:
    """Return the distribution of the two qualities at birth, which are independent, with shape (T, M, families)."""
    child = _rounded_normal(1.0 + np.arange(levels), own["quality"][0], own["quality_spread"][0])
    return (
        child[:, None]
        * _rounded_normal(marriage_qualities(columns), own["marriage"][0], own["marriage_spread"][0])[None]
    )


def own_numbers(params: Params, data: FamilyData) -> dict[str, Array]:
    """Return the numbers that define each family's game and its distribution at birth.

    Each has the shape (1 or 2, 2 * families). Every family appears twice: first with no cost of divorce, and then with
    the high cost.
    """
    count = len(data.support)

    def shared(value: Any) -> Array:
        value = jnp.asarray(value, dtype=float).reshape(-1, 1)
        return jnp.broadcast_to(value, (len(value), 2 * count))

    own = {name: shared(params[name]) for name in (*PRIMITIVES, "quality_spread")}
    own |= {name: shared(value) for name, value in data.settings._asdict().items()}
    own |= {name: jnp.tile(data.designs[name] @ jnp.asarray(params[name]), (1, 2)) for name in ("quality", "marriage")}
    own |= {
        name: twice(getattr(data, name)).reshape(-1, 2 * count)
        for name in ("incomes", "support", "custody", "bilateral")
    }
    return own | {"divorce_cost": shared(params["divorce_cost"]) * np.repeat([[0.0, 1.0]], count, axis=1)}


def twice(x: Array) -> Array:
    """Move the axis of families from first to last, and repeat the families once for each type of cost."""
    return jnp.concatenate([jnp.moveaxis(x, 0, -1)] * 2, axis=-1)


def game_of(own: Params, levels: int, columns: int) -> Game:
    pairs = {name: jnp.broadcast_to(own[name], own["incomes"].shape) for name in ("incomes", *PAIRS)}
    single = {name: own[name][0] for name in Game.__dataclass_fields__ if name in own and name not in pairs}
    return Game(**pairs, **single, quality_levels=levels, marriage_levels=columns)


def high_cost_odds(params: Params, data: FamilyData) -> Array:
    return data.designs["cost_type"] @ jnp.asarray(params["cost_type"], dtype=float)


@jax.jit
def game_at(params: Params, data: FamilyData) -> Game:
    return game_of(own_numbers(params, data), data.quality_levels, data.marriage_levels)


def expect(outcome: Outcome, params: Params, data: FamilyData, given: Any) -> tuple[Array, Array]:
    """Return each family's mean of `outcome` over the types of cost, and whether each family was solved.

    `given` holds any further arrays that `outcome` needs. Their first axis is the family, as is the results'.
    """
    return expect_in(select(game_at(params, data)), outcome, params, data, given)


@partial(jax.jit, static_argnames=("outcome", "in_policy"))
def expect_in(
    selection: Selection, outcome: Outcome, params: Params, data: FamilyData, given: Any, in_policy: bool = False
) -> tuple[Array, Array]:
    """Return what `expect` does, in the equilibria of a `selection` that was found earlier.

    With `in_policy`, the result also has derivatives with respect to support and custody.
    """
    own, shape = own_numbers(params, data), (data.quality_levels, data.marriage_levels)
    game = game_of(own, *shape)
    selection = selection._replace(converged=selection.converged & is_allowed(game) & (own["quality_spread"][0] > 0))
    moving = [*PRIMITIVES, "divorce_cost", "quality", "quality_spread", "marriage", *["support", "custody"] * in_policy]
    ends = np.cumsum([len(own[name]) for name in moving])[:-1]

    def of_batch(point: Array, held: Any) -> Array:
        rest, selection, given = held
        own = rest | dict(zip(moving, jnp.split(point, ends), strict=True))
        return outcome(play(game_of(own, *shape), selection), born(own, *shape), given)

    held = {name: x for name, x in own.items() if name not in moving}, selection, jax.tree.map(twice, given)
    found = scores.with_item_slopes(of_batch, jnp.concatenate([own[name] for name in moving]), held, _BATCH)
    low, high = jnp.split(jnp.moveaxis(found, -1, 0), 2)
    odds = high_cost_odds(params, data).reshape(-1, *[1] * (low.ndim - 1))
    mixed = jax.nn.sigmoid(-odds) * low + jax.nn.sigmoid(odds) * high
    converged = selection.converged.reshape(2, -1).all(axis=0)
    return mixed * jnp.where(converged, 1.0, jnp.nan).reshape(odds.shape), converged


def at_first_test(events: chain.Events, start: Array, spans: Array) -> chain.State:
    return chain.advance(events, chain.at_birth(events, start), spans[0])


def _likelihood(found: Strategies, start: Array, given: tuple[Array, Array]) -> Array:
    spans, seen = given
    return chain.probability(found.events, at_first_test(found.events, start, spans), spans[1:], seen)


def loglik(params: Params, data: FamilyData) -> tuple[Array, Array]:
    likelihood, converged = expect(_likelihood, dict(params), data, (data.spans, data.seen))
    return jnp.log(likelihood), converged
