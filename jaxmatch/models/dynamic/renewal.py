"""Rust's (1987) model of keeping or replacing a machine, with its transition estimated in a first step."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.frames import checks, sampling
from jaxmatch.inference import Fit, Likelihood, Simplex, fit_problem
from jaxmatch.models.dynamic.kernels.transitions import renewal_transition
from jaxmatch.models.dynamic.model import DynamicChoice


def _usage_loglik(params: Any, data: Any) -> Array:
    return jnp.log(params["increments"])[data["usage"]]


def renewal_model(
    table: pd.DataFrame, usage: str, states: int, discount: float, cost_scale: float, cluster: Any, **columns: Any
) -> tuple[DynamicChoice, Fit | None]:
    """Return the model, and a fit of the probability of each rise in the state. The fit is None if rises never vary.

    Keeping costs `cost_scale * theta * state`, and replacing costs `RC`. The column `usage` holds each period's rise.
    """
    checks.complete_rows(table, [usage], "raise", "Fill it in, or remove those rows.")
    rises = checks.numbers(table, usage)
    is_wrong = ~np.isin(rises, np.arange(states))
    checks.refuse_rows(table, is_wrong, f"Column {usage!r} is not a number of states", "Correct it.")
    seen, codes, counts = np.unique(rises.astype(int), return_inverse=True, return_counts=True)

    def utility(params: Any) -> Array:
        return -jnp.column_stack([cost_scale * params["theta"] * jnp.arange(states), jnp.full(states, params["RC"])])

    def transition(params: Any) -> Any:
        return renewal_transition(jnp.zeros(seen[-1] + 1).at[seen].set(params.get("increments", 1.0)), states)

    model = DynamicChoice(table, utility, transition, discount, **columns)
    if len(seen) == 1:
        return model, None
    problem = Likelihood(_usage_loglik, {"increments": Simplex(counts / counts.sum())}, smoothness="smooth")
    rows = sampling.rows_kept(table, np.ones(len(table), bool), None, None, cluster, "main")
    return model, fit_problem(problem, {"usage": codes}, weights=rows)
