"""Counterfactuals, as functions of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import InputError, check_choice, listing, suggestion
from jaxmatch.frames.checks import widened
from jaxmatch.inference.linear import least_squares
from jaxmatch.models.marriage.equilibrium import Equilibrium, log_couples
from jaxmatch.models.marriage.likelihood import MarriageData, Params, exponents, fitted_gains, solve_markets
from jaxmatch.models.marriage.specification import Specification


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A change to supplies or gains. The default changes nothing.

    Attributes:
        scale_men: Multiplies the supplies of men: a number, a dict by type, or an array like (markets, I).
        scale_women: Likewise, with (markets, J).
        add_gains: Added to gamma: a number, a dict by relationship, or an array with the four axes (markets, R, I, J),
            any of which may have length one. `-inf` rules a match out.
        covariates: New values for columns of the gains formula, by name: a constant, a value for each row of the
            table, or a function of the table.
    """

    scale_men: Any = 1.0
    scale_women: Any = 1.0
    add_gains: Any = 0.0
    covariates: Mapping[str, Any] = field(default_factory=dict)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class World:
    """A scenario and a baseline as arrays, each with a leading axis of markets."""

    men: Any
    women: Any
    offset: Any  # gains that depend on no parameter
    design: Any  # the gains per unit of each coefficient, in the rows of the model's design
    singles: tuple[Any, Any] | None  # observed logs, if gains are inferred from the table

    def arrays(self, params: Params, data: MarriageData) -> tuple[Array, ...]:
        """gamma, alpha, beta, men and women."""
        alpha, beta = exponents(params, data)
        gamma = self.offset + fitted_gains(params["gains"], replace(data, design=self.design))
        if self.singles is not None:  # equation 25, solved for the gains
            gamma = log_couples(gamma, -alpha, -beta, *self.singles)
        return gamma, alpha, beta, self.men, self.women


@jax.jit
def solve_world(params: Params, data: MarriageData, world: World) -> Equilibrium:
    return solve_markets(*world.arrays(params, data))


def _spread(option: str, value: Any, labels: pd.Index, default: float, shape: tuple[int, ...]) -> Any:
    """An option as an array that broadcasts to a shape whose second axis has the labels."""
    if isinstance(value, Mapping | pd.Series):
        for label in value.keys():  # noqa: SIM118 (a Series iterates over its values)
            if label not in labels:
                raise InputError(
                    f"{option} names {label!r}, not one of {listing(labels, 20)}.{suggestion(label, labels)}"
                )
        value = [value.get(label, default) for label in labels]
        value = [[[[entry]] for entry in value]] if len(shape) == 4 else value
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value, dtype=float) if is_traced else np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{option} must be a number, a dict by label or an array, not {value!r}.") from None
    fits = array.ndim <= len(shape) and all(
        n in (1, full) for n, full in zip(array.shape[::-1], shape[::-1], strict=False)
    )
    if not fits or (len(shape) == 4 and array.ndim not in (0, 4)):
        raise InputError(f"{option} has shape {array.shape}. Give a number, a dict by label, or an array like {shape}.")
    if not is_traced and not np.all((array < np.inf) & ((array >= 0) | (len(shape) == 4))):
        raise InputError(f"{option} must hold numbers{'' if len(shape) == 4 else ' that are not negative'}.")
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape)


def _estimated_columns(spec: Specification, params: Params, baseline: str) -> np.ndarray:
    """The mask of the design's columns that the parameters cover. Absorbed effects stand in for the others."""
    shapes = {key: np.shape(value) for key, value in params.items()} if isinstance(params, Mapping) else None
    full, reduced = ({key: np.shape(v) for key, v in spec.reported(c).items()} for c in (slice(None), spec.varying))
    if shapes not in (full, reduced):
        raise InputError(f"These are not this model's parameters. Pass fit.params, a dict with shapes {full}.")
    if shapes != full and baseline == "fitted":
        raise InputError(
            'These parameters omit absorbed effects, so they give no fitted gains. Use baseline="observed".'
        )
    return spec.varying | (shapes == full)


def _design_change(spec: Specification, covariates: Mapping[str, Any], columns: np.ndarray) -> np.ndarray:
    if not covariates:
        return np.zeros_like(spec.design.matrix)
    unused = [name for name in covariates if name not in spec.covariates.columns]
    if unused:
        raise InputError(f"The gains formula does not use {listing(unused)}. It uses {listing(spec.covariates)}.")
    table = spec.markets.table
    try:
        changed = widened(table.assign(**covariates))
    except (KeyError, AttributeError, ValueError) as error:
        raise InputError(f"covariates must give a value for each of the table's {len(table):,} rows: {error}") from None
    rows, unknown = replace(spec.markets, table=changed).rows_for(spec.cells, list(spec.covariates.columns))
    if unknown:
        raise InputError(f"The new {listing(unknown)} of cells without a row is unknown. Add them with zero couples.")
    difference = spec.design.apply(rows) - spec.design.matrix
    if not columns.all():  # a column that was left out must keep its relation to the others
        relation = least_squares(spec.with_constants(columns), spec.design.matrix[:, ~columns])
        implied = difference[:, columns] @ relation[len(relation) - columns.sum() :]
        if not np.allclose(difference[:, ~columns], implied, atol=1e-8):
            raise InputError("That covariate's coefficient was absorbed, so its change has no known effect.")
    return difference


def build_world(spec: Specification, params: Params, scenario: Scenario, baseline: str) -> World:
    """Check a scenario against the model. Only the shapes of `params` are used."""
    check_choice("baseline", baseline, ("fitted", "observed"))
    if not isinstance(scenario, Scenario):
        raise InputError("Describe the change with a marriage.Scenario, as in Scenario(scale_men=1.1).")
    markets = spec.markets
    columns = _estimated_columns(spec, params, baseline)
    design = _design_change(spec, scenario.covariates, columns)
    offset, singles = np.zeros(markets.shape), None
    if baseline == "fitted":
        spec.require_all_gains()
        design = design + spec.design.matrix
    else:
        with np.errstate(divide="ignore"):
            offset = np.log(markets.couples)
        men, women = (np.log(np.where(side > 0, side, 1.0)) for side in markets.singles)
        singles = men, women
    men, women = markets.supplies
    return World(
        _spread("scale_men", scenario.scale_men, markets.labels[2], 1.0, men.shape) * men,
        _spread("scale_women", scenario.scale_women, markets.labels[3], 1.0, women.shape) * women,
        _spread("add_gains", scenario.add_gains, markets.labels[1], 0.0, markets.shape) + offset,
        design[:, columns],
        singles,
    )
