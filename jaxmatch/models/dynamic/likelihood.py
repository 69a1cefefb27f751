"""From parameters to behaviour, and to the likelihood of the choices seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.models.dynamic.kernels.bellman import BellmanProblem, DynamicSolution, as_problem, solve_problem
from jaxmatch.models.dynamic.kernels.transitions import SparseTransition
from jaxmatch.models.dynamic.labels import Axes
from jaxmatch.numerics.outputs import WarmStart


def depends_on_params(part: Any) -> bool:
    return callable(part) and not isinstance(part, SparseTransition)


def _evaluated(part: Any, params: Any) -> Any:
    try:
        return part(params) if depends_on_params(part) else part
    except KeyError as error:
        name = error.args[0] if error.args else None
        if not (isinstance(params, Mapping) and isinstance(name, str)) or name in params:
            raise
        raise InputError(
            f"The model's functions ask for {name!r}, but the parameters are {listing(params, 9)}."
            f"{suggestion(name, params)} Pass a fit of this model, or a dict with every parameter."
        ) from error


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Primitives:
    """The parts of a problem, each given outright or as a function of the parameters."""

    utility: Any
    transition: Any
    discount: Any
    terminal: Any
    horizon: int | None = field(metadata={"static": True})
    axes: Axes = field(default=Axes(), metadata={"static": True})

    def at(self, params: Any) -> BellmanProblem:
        parts = self.utility, self.transition, self.discount, self.terminal
        utility, transition, discount, terminal = (_evaluated(part, params) for part in parts)
        utility = self.axes.ordered("utility", utility, "states", "actions")
        terminal = self.axes.ordered("terminal", terminal, "states")
        return as_problem(utility, self.axes.transition(transition), discount, self.horizon, terminal)

    def solve(self, params: Any, policy: Array | None = None, start: Array | None = None) -> DynamicSolution:
        return solve_problem(self.at(params), self.horizon, policy, start)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicData:
    """The arrays of a `DynamicChoice` model."""

    primitives: Primitives
    cells: tuple[Int[Array, " rows"], ...]  # any period, then the state and the action


def row_loglik(params: Any, data: DynamicData) -> Float[Array, " rows"]:
    solved = data.primitives.solve(params)
    rows = solved.log_choice_probability.at[data.cells].get(mode="fill", fill_value=jnp.nan)
    return jnp.where(solved.converged, rows, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellData:
    """What a fit needs. Rows with one state and action are one cell, so its cost does not grow with the panel."""

    primitives: Primitives
    seen: Any  # mask of the cells that have rows
    policy: Any = None  # choice probabilities, for the pseudo-likelihood
    start: WarmStart | None = None


def cell_loglik(params: Any, data: CellData, *inputs: Any) -> tuple[Float[Array, " cells"], Any]:
    """Each cell's log choice probability, with the solver's flag. Earlier fits' parameters join `params`."""
    params = inputs[0] | params if inputs else params
    solved = data.primitives.solve(params, data.policy, None if data.start is None else data.start.value)
    logs = jnp.where(data.seen, solved.log_choice_probability, 0.0).ravel()
    return logs, (solved.converged, None if data.start is None else WarmStart(solved.value))
