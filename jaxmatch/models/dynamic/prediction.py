"""The observed and predicted share of each action in each state."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.inference import Estimates
from jaxmatch.models.dynamic.data import Panel
from jaxmatch.models.dynamic.estimation import feasible_choices
from jaxmatch.models.dynamic.likelihood import DynamicData, posterior
from jaxmatch.numerics.guarded import logsumexp


def _mix_of_types(panel: Panel, data: DynamicData, params: Any, shape: tuple[int, ...], weights: np.ndarray) -> Any:
    """Return each type's share of the visits to each state. An unvisited state gets the types' shares of all visits."""
    visits = panel.counts_by_type(shape, weights, posterior(params, data.by_unit)).sum(axis=-1, keepdims=True)
    visits = np.where(visits.any(axis=0), visits, visits.sum(axis=tuple(range(1, visits.ndim)), keepdims=True))
    return visits / visits.sum(axis=0)


def _index(panel: Panel, shape: tuple[int, ...]) -> pd.MultiIndex:
    periods = [pd.RangeIndex(shape[0], name=panel.columns[0])] if len(shape) == 3 else []
    axes = periods + [panel.axis(which, size) for which, size in enumerate(shape[-2:])]
    if not isinstance(axes[-2], pd.MultiIndex):
        return pd.MultiIndex.from_product(axes)
    taken = [axis[at.ravel()] for axis, at in zip(axes, np.indices(shape), strict=True)]
    return pd.MultiIndex.from_arrays([x.get_level_values(k) for x in taken for k in range(x.nlevels)])


def shares_by_state(panel: Panel, data: DynamicData, fit: Estimates, weights: np.ndarray, level: float) -> pd.DataFrame:
    """Return the table of `DynamicChoice.predict`, given a weight for each of the panel's rows."""
    from scipy.special import expit

    feasible = feasible_choices(panel, data.primitives, fit.params).any(axis=0)
    counts, open_choice = panel.counts(feasible.shape, weights), feasible & (feasible.sum(axis=-1, keepdims=True) > 1)
    mix = None if data.histories is None else _mix_of_types(panel, data, fit.params, feasible.shape, weights)

    def log_shares(params: Any) -> Array:
        logs = data.primitives.checked_solution(params).log_choice_probability
        return jnp.where(open_choice, logs if mix is None else logsumexp(logs, axis=0, weights=mix), 0.0)

    logs = fit.derive(log_shares).tidy(level)
    predicted = np.exp(logs["estimate"].to_numpy()) * feasible.ravel()
    with np.errstate(all="ignore"):
        rest = -np.expm1(logs["estimate"].to_numpy())
        odds, reach = np.log(predicted / rest), (logs["ci_high"] - logs["estimate"]).to_numpy() / rest
        visits = np.broadcast_to(counts.sum(axis=-1, keepdims=True), counts.shape).ravel()
        columns = {"visits": visits, "observed": counts.ravel() / visits, "predicted": predicted}
        columns |= {"ci_low": expit(odds - reach), "ci_high": expit(odds + reach)}
    return pd.DataFrame(columns, index=_index(panel, feasible.shape))
