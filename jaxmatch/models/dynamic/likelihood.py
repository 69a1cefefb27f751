"""The likelihood of the observed choices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxmatch.models.dynamic.primitives import Primitives
from jaxmatch.numerics.guarded import logsumexp, safe_log
from jaxmatch.numerics.outputs import WarmStart


class Histories(NamedTuple):
    """Each unit's distinct choices, padded to one length."""

    cells: tuple[Int[Array, "units choices"], ...]  # any period, then the state and the action
    counts: Float[Array, "units choices"]  # zero in the padding
    first_state: Int[Array, " units"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DynamicData:
    """The arrays of a `DynamicChoice` model."""

    primitives: Primitives
    cells: tuple[Int[Array, " rows"], ...]  # any period, then the state and the action
    histories: Histories | None = None  # only with types

    @property
    def by_unit(self) -> CellData:
        """The data that `log_joint` and `posterior` take, for a model with unobserved types."""
        return CellData(self.primitives, None, histories=self.histories)


def row_loglik(params: Any, data: DynamicData) -> Float[Array, " rows"]:
    """Return the log probability of each row's choice, or with unobserved types that of each unit's history."""
    if data.histories is not None:
        joint, converged = log_joint(params, data.by_unit)
        return jnp.where(converged.all(), logsumexp(joint, axis=1), jnp.nan)
    solved = data.primitives.solve(params)
    rows = solved.log_choice_probability.at[data.cells].get(mode="fill", fill_value=jnp.nan)
    return jnp.where(solved.converged, rows, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellData:
    """The data of a fit. Rows with the same state and action form one cell, which is evaluated only once."""

    primitives: Primitives
    seen: Any  # mask of the cells that have rows
    policy: Any = None  # choice probabilities, for the pseudo-likelihood
    start: WarmStart | None = None
    histories: Histories | None = None


def cell_loglik(params: Any, data: CellData, *inputs: Any) -> tuple[Float[Array, " cells"], Any]:
    """Return each cell's log choice probability, with whether the solver converged and its next starting values.

    The parameters of an earlier fit, in `inputs`, join `params`.
    """
    params = inputs[0] | params if inputs else params
    solved = data.primitives.solve(params, data.policy, None if data.start is None else data.start.value)
    logs = jnp.where(data.seen, solved.log_choice_probability, 0.0).ravel()
    return logs, (solved.converged, None if data.start is None else WarmStart(solved.value))


def log_joint(params: Any, data: CellData, *inputs: Any) -> tuple[Float[Array, "units types"], Array]:
    """Return the log joint probability of each unit's choices and each type, and whether each type was solved."""
    assert data.histories is not None
    params, (cells, counts, first_state) = inputs[0] | params if inputs else params, data.histories
    solved = data.primitives.solve(params, data.policy)
    logs = jnp.moveaxis(solved.log_choice_probability, 0, -1).at[cells].get(mode="fill", fill_value=jnp.nan)
    choices = (counts[..., None] * jnp.where(counts[..., None] > 0, logs, 0.0)).sum(axis=1)
    return choices + safe_log(data.primitives.first_state_weights(params, solved))[first_state], solved.converged


def posterior(params: Any, data: CellData) -> Float[Array, "units types"]:
    """Return the probability that each unit is of each type, given its history."""
    return jax.nn.softmax(log_joint(params, data)[0], axis=1)
