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
from jaxmatch.frames.alignment import by_label, is_unlabelled
from jaxmatch.frames.checks import widened
from jaxmatch.frames.conversion import to_pandas
from jaxmatch.frames.identifiers import find_labels
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.models.marriage.kernels.equilibrium import Equilibrium
from jaxmatch.models.marriage.kernels.likelihood import MarriageData, fitted_gains, matching_function
from jaxmatch.models.marriage.kernels.matching_functions import Params
from jaxmatch.models.marriage.specification import Specification
from jaxmatch.numerics.axes import as_floats, holds_table
from jaxmatch.numerics.factors import least_squares

_LARGE_INTEGER = 10_000  # the fourth power of a smaller whole number fits in 64 bits


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A change to the supplies or the gains, for a counterfactual. The default changes nothing.

    Whatever a dict, Series or DataFrame does not name stays as it is. In a model without singles, the men set the
    number of couples, and only the shares of the women's types matter.

    Attributes:
        scale_men: The factor that multiplies the supplies of men: a number, a dict or Series by type, a DataFrame with
            a row for each market and a column for each type, or an array of shape (markets, men's types).
        scale_women: The factor that multiplies the supplies of women, in any of the forms that `scale_men` takes.
        add_gains: The amount added to the gains: a number, a dict or Series by relationship, or an array of shape
            (markets, relationships, men's types, women's types), any of whose axes may have length one. `-inf` rules
            a match out.
        covariates: New values for columns of the gains formula, by name. Each is a constant, a value for each row of
            the table, or a function of the table. A Series is matched to the table by its index.

    Examples:
        With no men of type 1, the second row of couples is empty.

        >>> from jaxmatch.models import marriage
        >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
        >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
        >>> fit = model.fit("min_distance")
        >>> scenario = marriage.Scenario(scale_men={1: 0.0})
        >>> np.asarray(model.counterfactual(fit, scenario, baseline="fitted").couples)[0, 0].round(1).tolist()
        [[313.7, 133.5], [0.0, 0.0]]
    """

    scale_men: Any = 1.0
    scale_women: Any = 1.0
    add_gains: Any = 0.0
    covariates: Mapping[str, Any] = field(default_factory=dict)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScenarioArrays:
    """A scenario and a baseline as arrays, each with a leading axis of markets."""

    men: Any
    women: Any
    offset: Any  # gains that depend on no parameter
    design: Any  # the gains per unit of each coefficient, in the rows of the model's design
    observed: tuple[Any, Any, Any] | None  # the logs of couples, single men and single women, if they imply the gains

    def gains(self, params: Params, data: MarriageData) -> Array:
        found = self.offset + fitted_gains(params["gains"], replace(data, design=self.design))
        return found if self.observed is None else found + matching_function(params, data).implied_gains(*self.observed)


@jax.jit
def solve_scenario(params: Params, data: MarriageData, world: ScenarioArrays) -> Equilibrium:
    """Return every market's equilibrium under a scenario."""
    return matching_function(params, data).solve(world.gains(params, data), world.men, world.women)


def _label_positions(option: str, given: list[Any], labels: pd.Index) -> np.ndarray:
    """Return the position among the model's labels of each label that an option names."""
    found = find_labels(labels, given)
    if (found < 0).any():
        label = given[found.argmin()]
        raise InputError(f"{option} names {label!r}, not one of {listing(labels, 20)}.{suggestion(label, labels)}")
    if len(set(found)) < len(found):
        raise InputError(f"{option} names {labels.tolist()[np.bincount(found).argmax()]!r} twice. Give it one value.")
    return found


def _from_frame(option: str, frame: pd.DataFrame, axes: tuple[pd.Index, pd.Index], default: float) -> np.ndarray:
    """Return a DataFrame by market and type as an array in the model's order.

    Markets and types that it leaves out get the default. An axis without labels is taken to be in order already.
    """
    values = as_floats(option, frame)
    for axis, (given, labels) in enumerate(zip(frame.axes, axes, strict=True)):
        if is_unlabelled(given) and (find_labels(labels, given) < 0).any():
            continue
        order = np.full(len(labels), -1)
        order[_label_positions(option, given.tolist(), labels)] = np.arange(len(given))
        values = np.insert(values, values.shape[axis], default, axis).take(order, axis)
    return values


def _option_as_array(
    option: str, value: Any, axes: tuple[pd.Index, pd.Index], default: float, shape: tuple[int, ...]
) -> Any:
    """Return a scenario's option as an array that broadcasts to `shape`, whose first two axes have labels `axes`."""
    value, labels = to_pandas(value), axes[1]
    if isinstance(value, pd.DataFrame) and len(shape) == 2:
        value = _from_frame(option, value, axes, default)
    elif isinstance(value, Mapping | pd.Series):
        pairs = list(value.items())
        entries = dict(
            zip(_label_positions(option, [key for key, _ in pairs], labels), (x for _, x in pairs), strict=True)
        )
        if any(np.ndim(entry) for entry in entries.values()):
            raise InputError(f"{option} must give one number for each label. For more, pass an array like {shape}.")
        value = [entries.get(at, default) for at in range(len(labels))]
        value = [[[[entry]] for entry in value]] if len(shape) == 4 else value
    elif isinstance(value, list | tuple) and holds_table(value):
        raise InputError(
            f"{option} has labelled tables inside a list, which cannot be matched. Pass an array like {shape}."
        )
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
    """Return the mask of the gains' columns that have a coefficient. Absorbed effects stand in for the others."""
    shapes = {key: np.shape(value) for key, value in params.items()} if isinstance(params, Mapping) else None
    full, reduced = ({key: np.shape(v) for key, v in spec.reported(c).items()} for c in (slice(None), spec.varying))
    if shapes not in (full, reduced):
        raise InputError(f"These are not this model's parameters. Pass its fit, or a dict with shapes {full}.")
    if shapes != full and baseline == "fitted":
        raise InputError(
            'These parameters omit absorbed effects, so they give no fitted gains. Use baseline="observed".'
        )
    return spec.varying | (shapes == full)


def _applied_to_table(function: Any, table: pd.DataFrame) -> Any:
    """Apply a user's function to the table. Large integers are passed as floats, since their powers would overflow."""
    large = [
        name
        for name, column in table.items()
        if column.dtype.kind == "i" and _LARGE_INTEGER < np.abs(column.astype(float)).max() < 2**53
    ]
    try:
        return function(table.astype(dict.fromkeys(large, float)))
    except (TypeError, IndexError):  # the function needs plain integers, without value labels or floats
        return function(table.apply(without_value_labels))


def _with_covariates(table: pd.DataFrame, covariates: Mapping[str, Any]) -> pd.DataFrame:
    """Return the table with new values in some columns. A function of the table sees the changes listed before it."""
    changed = table.copy()
    for name, given in covariates.items():
        option = f"covariates[{name!r}]"
        try:
            value = by_label(
                option, to_pandas(_applied_to_table(given, changed) if callable(given) else given), table.index
            )
            changed[name] = value.set_axis(table.index) if isinstance(value, pd.Series | pd.DataFrame) else value
        except InputError:
            raise
        except KeyError as error:
            hint = suggestion(error.args[0], table.columns) if error.args else ""
            raise InputError(f"{option} reads {error}, which the table lacks.{hint}") from error
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"{option} must give a value for each of the table's {len(table):,} rows: {error}"
            ) from error
    return widened(changed)


def _design_change(spec: Specification, covariates: Mapping[str, Any], columns: np.ndarray) -> np.ndarray:
    """Return the change in the gains' design matrix that new values of the covariates cause."""
    covariates = to_pandas(covariates)
    if not isinstance(covariates, Mapping | pd.DataFrame | None):
        raise InputError('covariates must be a dict of new values by column, such as {"year": 2010}.')
    if covariates is None or not len(covariates):
        return np.zeros_like(spec.design.matrix)
    unused = [name for name in covariates if name not in spec.covariates.columns]
    if unused:
        raise InputError(f"The gains formula does not use {listing(unused)}. It uses {listing(spec.covariates)}.")
    if of_tastes := [name for name in covariates if spec.tastes is not None and name in spec.tastes.columns]:
        raise InputError(f"The scales or nests read {listing(of_tastes)}, so it cannot change. Give the gains a copy.")
    changed = _with_covariates(spec.markets.table, covariates)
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


def scenario_arrays(spec: Specification, params: Params, scenario: Scenario, baseline: str) -> ScenarioArrays:
    """Check a scenario against the model, and return it as arrays. Only the shapes of `params` are used."""
    check_choice("baseline", baseline, ("fitted", "observed"))
    if not isinstance(scenario, Scenario):
        raise InputError("Describe the change with a marriage.Scenario, as in Scenario(scale_men=1.1).")
    markets = spec.markets
    columns = _estimated_columns(spec, params, baseline)
    design = _design_change(spec, scenario.covariates, columns)
    observed = None
    if baseline == "fitted":
        spec.require_all_gains()
        design = design + spec.design.matrix
    else:
        men, women = (np.log(np.where(side > 0, side, 1.0)) for side in markets.singles)
        with np.errstate(divide="ignore"):
            observed = np.log(markets.couples), men, women
    offset = np.zeros(markets.shape)
    men, women = markets.supplies
    return ScenarioArrays(
        _option_as_array("scale_men", scenario.scale_men, (markets.labels[0], markets.labels[2]), 1.0, men.shape) * men,
        _option_as_array("scale_women", scenario.scale_women, (markets.labels[0], markets.labels[3]), 1.0, women.shape)
        * women,
        _option_as_array("add_gains", scenario.add_gains, (markets.labels[0], markets.labels[1]), 0.0, markets.shape)
        + offset,
        design[:, columns],
        observed,
    )
