"""Average marginal effects, and the regression of the options' fixed effects on their characteristics."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.contrasts import coded_columns, contrasts
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.inference import Estimates
from jaxmatch.models.ranking.kernels.stages import Params
from jaxmatch.models.ranking.specification import Specification

_STEP = 1e-6  # the relative step with which a continuous covariate is differentiated
_Effect = Callable[[Params], Array]


def _changes(table: pd.DataFrame, columns: Iterable[str], coded: set[str]) -> dict[str, tuple[Any, Any, Any]]:
    """Return, under each change's label, the table before and after the change and its size in each row."""
    found = {}
    for label, (column, before, after, is_amount) in contrasts(table[list(dict.fromkeys(columns))], coded, {}).items():
        step = _STEP * np.where(before == 0, np.abs(before).mean(), np.abs(before)) if is_amount else np.ones(1)
        ends = (before, before + step) if is_amount else (before, after)
        found[label] = with_columns(table, {column: ends[0]}), with_columns(table, {column: ends[1]}), step
    return found


def _table(spec: Specification, fit: Estimates, effects: dict[str, _Effect], level: float) -> pd.DataFrame:
    if not effects:
        raise InputError("That formula reads no column, so it has no marginal effects. Add a covariate.")
    spec.labels.aligned(fit)
    found = fit.derive(lambda params: jnp.stack([effect(params) for effect in effects.values()]))
    return found.tidy(level).set_axis(pd.Index(effects, name="change"))


@jax.jit
def _offer_effect(design: Array, log_horizon: Array, step: Array, params: Params) -> Array:
    own = params["acceptance"]
    before, after = jnp.exp(-jnp.exp(design @ own["beta"] + log_horizon * own["shape"]))
    return jnp.mean((before - after) / step)


def on_acceptance(spec: Specification, fit: Estimates, level: float) -> pd.DataFrame:
    """Return the effects on the chance of an offer, averaged over the applications made."""
    if spec.offers is None:
        raise InputError("The model does not estimate offers. Give it acceptance=ranking.Acceptance(...).")
    design, given, made, effects = spec.offers.design, spec.offers.given, spec.offers.applications, {}
    read = [name for name in covariates.read(given.formula, made) if name != spec.lists.names.option]
    for label, (*tables, step) in _changes(made, [*read, given.horizon], coded_columns(design)).items():
        horizons = np.log(np.maximum([numbers(table, given.horizon) for table in tables], np.finfo(float).tiny))
        effects[label] = partial(_offer_effect, np.stack(list(map(design.apply, tables))), horizons, step)
    return _table(spec, fit, dict(effects), level)


def _strategic_chances(traits: Any, params: Params) -> Array:
    """Return the chance of being strategic, with the types on a last axis."""
    types = np.size(params.get("type_share", 1))
    return jax.nn.sigmoid(jnp.add.outer(traits @ params["strategic"][types:], params["strategic"][:types]))


def _trait_effect(traits: Any, step: Array, params: Params) -> Array:
    before, after = _strategic_chances(traits, params) @ params.get("type_share", np.ones(1))
    return jnp.mean((after - before) / step)


def _type_effect(traits: Any, kind: int, params: Params) -> Array:
    chances = _strategic_chances(traits, params).mean(axis=0)
    return chances[kind] - chances[0]


def on_being_strategic(spec: Specification, fit: Estimates, level: float) -> pd.DataFrame:
    """Return the effects on the chance of listing strategically, averaged over choosers and types."""
    if not isinstance(spec.options.strategic, str):
        raise InputError('The model does not estimate who is strategic. Give it a formula, such as strategic="weeks".')
    own = spec.traits["strategic"]
    choosers = spec.lists.per_chooser(covariates.read(spec.options.strategic, spec.lists.table))
    effects: dict[str, _Effect] = {
        f"type {kind + 1} vs 1": partial(_type_effect, own.matrix, kind) for kind in range(1, spec.options.types)
    }
    for label, (*tables, step) in _changes(choosers, choosers.columns, coded_columns(own.design)).items():
        effects[label] = partial(_trait_effect, np.stack(list(own.on(tables))), step)
    return _table(spec, fit, effects, level)


def regress_option_effects(spec: Specification, fit: Estimates, formula: str, level: float) -> pd.DataFrame:
    """Return the least-squares coefficients of the options' effects on their characteristics."""
    lists, own = spec.lists, spec.utility["design"]
    reads = [own.read_by(k, lists.table) for k in range(len(own.names))]
    if [lists.names.option] not in reads:
        raise InputError(f"Utility has no effects for the options. Add C({lists.names.option}) to the model's formula.")
    is_effect = np.array([set(columns) <= {lists.names.option} for columns in reads])
    design = formulas.design(formula, lists.per_option(covariates.read(formula, lists.table)))
    weights = np.linalg.lstsq(design.matrix, own.matrix[lists.first_of_option] * is_effect)[0]
    has_level = spec.options.outside is not False
    if not (has_level or "Intercept" in design.names):
        raise InputError("Without an outside option the effects have no level. Keep the regression's intercept.")
    kept = [k for k, name in enumerate(design.names) if has_level or name != "Intercept"]
    spec.labels.aligned(fit)
    found = fit.derive(lambda params: weights[kept] @ params["beta"])
    return found.tidy(level).set_axis(pd.Index(np.array(design.names)[kept], name="characteristic"))
