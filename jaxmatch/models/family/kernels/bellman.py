"""The Bellman equations of one stage of the parents' game, for a batch of families.

Values have the shape (parent, rows, columns, batch). While parents invest, the rows are the child's levels and the
columns the marriage's. Every other array has these four axes too. Its first three may have length one, but its last
spans the batch.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmatch.models.family.kernels import grid
from jaxmatch.models.family.kernels.decisions import InvestmentGame, decide, diagonal, invest
from jaxmatch.models.family.kernels.grid import neighbour
from jaxmatch.numerics import implicit


class Divorce(NamedTuple):
    value: Array
    smoothing: Array
    bilateral: Array


class GameStage(NamedTuple):
    """`discount * V = flow + investment's payoff + sum over shocks of rate * (value on arrival - V)`."""

    flow: Array
    discount: Array
    shocks: dict[tuple[int, int], Array]  # rates, by the axis and the step along it
    budget: InvestmentGame | None = None  # investment raises the row
    divorce: Divorce | None = None  # open to the parents after each shock


def gains(values: Array) -> Array:
    """Return the gain in value from moving up one row. The gain is zero in the last row."""
    return jnp.pad(jnp.diff(values, axis=1), [(0, 0), (0, 1), (0, 0), (0, 0)])


def on_arrival(values: Array, divorce: Divorce) -> Array:
    """Return the value of reaching each state while married, before the parents decide whether to divorce."""
    stay, leave, _ = decide(values - divorce.value, *divorce[1:])
    return stay[None] * values + leave[None] * divorce.value


@jax.jit
def equations(values: Array, stage: GameStage) -> tuple[Array, Array, grid.Stencil]:
    """Return the residuals of the Bellman equations, each state's total rate, and the residuals' Jacobian.

    A residual divided by the total rate, which includes discounting, is in units of value.
    """
    arrival, passed = values, diagonal(jnp.ones_like(values))
    if stage.divorce is not None:
        arrival = on_arrival(values, stage.divorce)
        passed = decide(values - stage.divorce.value, *stage.divorce[1:]).slopes
    total = jnp.broadcast_to(stage.discount + sum(stage.shocks.values()), values.shape)
    errors = total * values - stage.flow - sum(rate * neighbour(arrival, *move) for move, rate in stage.shocks.items())
    links = {move: -rate[None] * neighbour(passed, move[0] + 1, move[1]) for move, rate in stage.shocks.items()}
    own = diagonal(total)
    above = links.get((1, 1), jnp.zeros_like(own))
    if stage.budget is not None:
        _, rate, payoff, slopes = invest(gains(values), stage.budget)
        errors, total, own, above = errors - payoff, total + rate[None], own + slopes, above - slopes
    return errors, total, grid.Stencil(own, links[1, -1], above, links.get((2, -1)), links.get((2, 1)))


def differentiable(stage: GameStage, solution: Array, converged: Array) -> Array:
    """Return a solution that was found earlier, with its implicit derivatives with respect to the stage."""

    def invert(values: Array) -> tuple[implicit.VectorMap, implicit.VectorMap]:
        return implicit.with_transpose(grid.solver(equations(values, stage)[2])[0])

    return implicit.differentiable_root(
        lambda values: equations(values, stage)[0], solution, converged[None, None, None], invert
    )
