"""Survival and incidence at the times that a user asks for, and their averages with intervals."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.inference import Estimates
from jaxmatch.models.duration.kernels import predictions
from jaxmatch.models.duration.kernels.baselines import Params
from jaxmatch.models.duration.kernels.predictions import Family
from jaxmatch.numerics.axes import as_floats
from jaxmatch.numerics.guarded import is_known

_LONGEST_PANEL = 0.2  # in log time, between the times at which incidence is accumulated


def as_times(times: Any) -> Any:
    """Return a vector of times. Traced ones cannot be checked, and a bad one among them gives NaN."""
    if not is_known(times):
        if (traced := jnp.atleast_1d(jnp.asarray(times, dtype=float))).ndim == 1:
            return traced
    elif (values := np.atleast_1d(times)).ndim == 1 and values.size and values.dtype.kind not in "mM":
        found = as_floats("times", pd.Series(values, dtype=values.dtype if values.dtype.kind != "U" else object))
        if np.all((found >= 0) & np.isfinite(found)):
            return found
    raise InputError("times must be a list of finite numbers, zero or more, in the units of the table's durations.")


def _grid(times: np.ndarray, family: Family) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of rising positive times that includes `times`, and the position of each of `times` in the grid."""
    wanted = np.where(times > 0, times, times.max() or 1.0)
    steps = np.zeros(0) if family.breaks else np.arange(0, np.log(wanted.max() / wanted.min()), _LONGEST_PANEL)
    grid = np.union1d(wanted, wanted.min() * np.exp(steps))
    return grid, np.searchsorted(grid, wanted)


def incidence(params: Params, family: Family, design: np.ndarray, times: Any) -> Array:
    """Return cumulative incidence, (rows, times, causes). Times that are not traced share one quick integral."""
    if not is_known(times):
        return predictions.incidence(params, family, design, times)
    grid, at = _grid(times, family)
    found = predictions.incidence_on_grid(params, family, design, grid)
    return jnp.swapaxes(found[:, :, at] * (times > 0)[None, None], 1, 2)


def averages(
    fit: Estimates, aligned: Any, family: Family, design: np.ndarray, times: Any, weights: np.ndarray, level: float
) -> pd.DataFrame:
    """Return mean survival and then each cause's mean incidence, by time. `aligned` puts parameters in order."""
    from scipy.special import expit, logit

    grid, at = _grid(times := as_times(times), family)
    used = slice(None) if weights.all() else weights > 0
    design, shares = jnp.asarray(design[used]), jnp.asarray(weights[used] / weights.sum())  # type: ignore[assignment]

    def means(params: Params) -> Array:
        ended = predictions.summed_incidence(aligned(params), family, design, grid, shares)[:, at] * (times > 0)[None]
        return jnp.vstack([jnp.maximum(1 - ended.sum(axis=0), 0.0), ended])

    estimates = fit.derive(means)
    table, share = estimates.tidy(level).drop(columns=["z", "p_value"]), np.clip(estimates.vector, 0.0, 1.0)
    reach = (table["ci_high"] - table["estimate"]).where(~estimates.is_fixed, 0.0)
    reach = reach / np.maximum(share * (1 - share), 1e-200)  # the interval is normal in the log odds
    return table.assign(ci_low=expit(logit(share) - reach), ci_high=expit(logit(share) + reach))
