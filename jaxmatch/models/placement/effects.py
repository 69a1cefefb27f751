"""Average partial effects, and predicted outcomes beside observed ones."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, has_column, numbers, refuse_rows
from jaxmatch.frames.contrasts import coded_columns, contrasts
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.duration.kernels.outcomes import moments
from jaxmatch.models.duration.kernels.predictions import Family, over_frailties
from jaxmatch.models.placement.data import CENSORED, REASONS
from jaxmatch.models.placement.kernels import posterior
from jaxmatch.models.placement.kernels.payoffs import Params
from jaxmatch.models.placement.specification import Specification

OUTCOMES = (*REASONS, "log_duration_if_disruption", "log_duration_if_exit", "log_duration")


def _weighted(burr: Any, log_k: Array, log_horizon: Array) -> Array:
    """Return each reason's probability, and that probability times the mean log duration given the reason."""
    probability, mean = moments(log_k, burr.shape, burr.gamma, log_horizon, 32)
    return jnp.stack([probability, probability * mean])


@jax.jit
def _average_outcomes(params: Params, design: Array, log_horizon: Array) -> Array:
    """Return the `OUTCOMES`, averaged over frailties and then over the rows of `design`."""
    probability, product = over_frailties(_weighted, params, Family("burr", 9), design, log_horizon, 64).swapaxes(0, 1)
    return jnp.column_stack([probability, product[:, :2] / probability[:, :2], product.sum(axis=1)]).mean(axis=0)


def partial_effects(spec: Specification, fit: Estimates, base: Mapping[str, Any], level: float) -> pd.DataFrame:
    check_fit(fit, spec.parameters[0])
    tables = spec.tables
    placed, log_horizon = spec.covariates.iloc[tables.placed], np.log(tables.horizon[tables.child[tables.placed]])
    if set(base) - set(placed) or placed.columns.empty:
        raise InputError(f"Partial effects are for the formula's columns, which are: {listing(placed) or 'none'}.")
    changes = contrasts(placed, coded_columns(spec.design), base)
    designs = [spec.design.apply(with_columns(placed, {name: x})) for name, *both, _ in changes.values() for x in both]
    distinct = {design.tobytes(): design for design in designs}

    def effects(params: Params) -> Array:
        means = {key: _average_outcomes(spec.checked(params), x, log_horizon) for key, x in distinct.items()}
        before, after = (jnp.stack([means[design.tobytes()] for design in designs[side::2]]) for side in (0, 1))
        return after - before

    index = pd.MultiIndex.from_product([changes, OUTCOMES], names=["change", "outcome"])
    return fit.derive(effects).tidy(level).set_axis(index)


def _horizons(spec: Specification, follow_up: str) -> np.ndarray:
    """For each placement, the time to emancipation or to the end of the data, whichever is sooner."""
    tables = spec.tables
    rows, reason = tables.child[tables.placed], tables.reason[tables.placed]
    if not has_column(tables.children, follow_up) and not np.any(reason == CENSORED):
        return tables.horizon[rows]
    if follow_up not in tables.children:
        raise InputError(
            f"Some placements are censored, so predictions need the time for which each could be followed. Give the "
            f"children a column {follow_up!r}, or name yours with follow_up=."
        )
    children = tables.children.iloc[rows]
    complete_rows(children, [follow_up], "raise", "Fill it in.")
    limit = numbers(children, follow_up)
    refuse_rows(children, limit < tables.duration * (1 - 1e-9), f"The placement outlasts {follow_up!r}", "Correct it.")
    return np.minimum(tables.horizon[rows], limit)


def goodness_of_fit(spec: Specification, params: Any, follow_up: str) -> pd.DataFrame:
    tables, log_horizon = spec.tables, np.log(_horizons(spec, follow_up))
    found = posterior.predicted_outcomes(jax.device_put(spec.checked(params)), spec.data, log_horizon)
    chance, product = np.swapaxes(np.asarray(found), 0, 1)
    seen = np.minimum(tables.reason[tables.placed], 2)[:, None] == np.arange(3)

    def column(chance: np.ndarray, product: np.ndarray) -> np.ndarray:
        return np.r_[chance.mean(axis=0), product.sum(axis=0) / chance.sum(axis=0), product.sum(axis=1).mean()]

    with np.errstate(invalid="ignore"):
        columns = {
            "predicted": column(chance, product),
            "observed": column(seen, seen * np.log(tables.duration)[:, None]),
        }
        columns["unweighted"] = columns["predicted"].copy()
        columns["unweighted"][3:6] = *(product / chance).mean(axis=0)[:2], log_horizon.mean()
    reasons = [*REASONS[:2], "emancipation_or_censoring"]
    index = pd.Index([*reasons, *(f"log_duration_if_{reason}" for reason in reasons), "log_duration"], name="outcome")
    return pd.DataFrame(columns, index)
