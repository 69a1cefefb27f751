"""The three stages of the game, solved in turn: divorced, married after investment is over, and married before.

Families are the last axis of every array.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.models.family.kernels.bellman import Divorce, GameStage, differentiable, gains, on_arrival
from jaxmatch.models.family.kernels.chain import Events
from jaxmatch.models.family.kernels.decisions import InvestmentGame, decide, invest
from jaxmatch.models.family.kernels.search import StageEquilibrium, search
from jaxmatch.numerics.batching import map_last_axis

_SEARCHED_TOGETHER = 2048
_FAR_BELOW = 100.0  # a search starts no further than this below the worst marriage's value, however bad divorce is


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Game:
    """The numbers that define each family's game. The first three have shape (2, families), the rest (families,)."""

    incomes: Array
    consumption_weight: Array
    marriage_shock_rate: Array  # up, then down
    productivity: Array
    curvature: Array
    setback_rate: Array
    discount_rate: Array
    independence_rate: Array
    divorce_cost: Array
    support: Array
    custody: Array
    smoothing: Array
    bilateral: Array
    quality_levels: int = field(metadata={"static": True})
    marriage_levels: int = field(metadata={"static": True})


class Selection(NamedTuple):
    """Each family's equilibrium values, without derivatives."""

    stages: tuple[Array, ...]
    converged: Array
    settled: Array


class Strategies(NamedTuple):
    """The parents' values and investments, shaped as in `Equilibrium` but with the families on a last axis."""

    married_value: Array
    divorced_value: Array
    married_investment: Array
    divorced_investment: Array
    events: Events


def marriage_qualities(levels: int) -> np.ndarray:
    """Return the marriage's quality theta at each level: normal quantiles at evenly spaced probabilities."""
    return np.array([NormalDist().inv_cdf((level + 0.5) / levels) for level in range(levels)])


def _play(game: Game, solve: Callable[[int, GameStage, Array], Array]) -> Strategies:
    """Build the game's three stages in turn, and return the strategies that their values imply.

    `solve(position, stage, start)` must return the values of each stage. In the names below, `apart` is divorced,
    `together` is married, and `over` is after investment has ended.
    """
    rows, columns, count = game.quality_levels, game.marriage_levels, game.incomes.shape[-1]
    g = jax.tree.map(lambda x: x.reshape(-1, 1, 1, count), game)
    row, column = np.arange(rows).reshape(1, -1, 1, 1), np.arange(columns).reshape(1, 1, -1, 1)
    child, marriage = (1 - g.consumption_weight) * np.log(1.0 + row), marriage_qualities(columns).reshape(column.shape)
    setback = {(1, -1): g.setback_rate * (row > 0)}
    up, down = g.marriage_shock_rate[:1] * (column < columns - 1), g.marriage_shock_rate[1:] * (column > 0)
    early = g.discount_rate + g.independence_rate

    transfer = g.support * g.incomes[:1]
    incomes = g.incomes + jnp.concatenate([-transfer, transfer])
    flow = jnp.concatenate([g.custody, 1 - g.custody]) * child
    apart_over = (g.consumption_weight * jnp.log(incomes) + flow) / g.discount_rate
    apart_budget = InvestmentGame(incomes, g.consumption_weight, g.productivity / 2, g.curvature)
    apart = solve(0, GameStage(flow + g.independence_rate * apart_over, early, setback, apart_budget), apart_over)
    divorced = invest(gains(apart), apart_budget)
    # The cost only shifts the divorced values. Taken off before, a large one would round away their differences.
    apart, apart_over = (x - g.divorce_cost / g.discount_rate for x in (apart, apart_over))

    def by_quality(x: Array) -> Array:
        """Once investment is over each quality is a problem of its own, whose rows are the marriage's levels."""
        x = jnp.broadcast_to(x, (len(x), rows, x.shape[2], count))
        return jnp.swapaxes(x, 1, 2).reshape(len(x), -1, 1, rows * count)

    later, sooner = (Divorce(value, g.smoothing, g.bilateral) for value in (apart_over, apart))
    flow = g.consumption_weight * jnp.log(g.incomes) + child + marriage
    stage = jax.tree.map(by_quality, GameStage(flow, g.discount_rate, {(1, -1): down, (1, 1): up}, None, later))
    floor = flow[:, :, :1] / g.discount_rate - _FAR_BELOW
    over = solve(1, stage, by_quality(jnp.broadcast_to(jnp.maximum(apart_over, floor), flow.shape)))
    over = jnp.swapaxes(over.reshape(2, columns, rows, count), 1, 2)

    budget = InvestmentGame(g.incomes, g.consumption_weight, g.productivity * ((column + 0.5) / columns), g.curvature)
    flow = child + marriage + g.independence_rate * on_arrival(over, later)
    together = solve(2, GameStage(flow, early, setback | {(2, -1): down, (2, 1): up}, budget, sooner), over)

    married = invest(gains(together), budget)
    verdicts = [decide(x - rule.value, *rule[1:]) for x, rule in ((together, sooner), (over, later))]
    stay, leave, _ = map(jnp.stack, zip(*verdicts, strict=True))
    rates = game.setback_rate, game.marriage_shock_rate, game.independence_rate
    return Strategies(
        jnp.stack([together, over], axis=1),
        jnp.stack([apart, apart_over], axis=1)[:, :, :, 0],
        married.amounts,
        divorced.amounts[:, :, 0],
        Events(married.rate, divorced.rate[:, 0], stay, leave, *rates),
    )


def _select(game: Game) -> Selection:
    count, found = game.incomes.shape[-1], list[StageEquilibrium]()

    def solve(_: int, stage: GameStage, start: Array) -> Array:
        found.append(search(stage, start))
        return found[-1].values

    _play(game, solve)
    values, *flags = zip(*found, strict=True)
    converged, settled = (jnp.concatenate(masks).reshape(-1, count).all(axis=0) for masks in flags)
    return Selection(tuple(x.reshape(-1, count) for x in values), converged, settled)


@jax.jit
def _selected(game: Game) -> Selection:
    return map_last_axis(_select, game, _SEARCHED_TOGETHER)


def select(game: Game) -> Selection:
    """Find each family's equilibrium values, without derivatives.

    The search is slow to compile. Call it outside your own `jit`, so that all callers share one compiled program.
    """
    return _selected(jax.lax.stop_gradient(game))


def play(game: Game, selection: Selection) -> Strategies:
    """Return the strategies in the selected equilibria, with derivatives by the implicit function theorem."""

    def solve(position: int, stage: GameStage, start: Array) -> Array:
        converged = jnp.tile(selection.converged, start.shape[-1] // len(selection.converged))
        return differentiable(stage, selection.stages[position].reshape(start.shape), converged)

    return _play(game, solve)
