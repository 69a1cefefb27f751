"""From the arguments of `mle` or `gmm` to a checked `PreparedProblem`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.pairing import check_pairing, labelled_axes
from jaxmatch.frames.periods import NeweyWest, with_periods
from jaxmatch.frames.rows import Rows, RowsInCells
from jaxmatch.inference.estimators.prepared import PreparedProblem, input_values
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem.composition import Joint
from jaxmatch.inference.problem.data import as_arrays, columns_with_gaps, naming_columns, with_pandas, without_dropped
from jaxmatch.inference.problem.independence import nearby
from jaxmatch.inference.problem.problems import Problem
from jaxmatch.inference.problem.trace import Trace, trace_function
from jaxmatch.inference.problem.traits import Traits
from jaxmatch.inference.problem.whole_numbers import warn_of_wrapping, with_floats
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.parallel import partition, resources
from jaxmatch.parallel.row_sharding import RowSharding, explaining_row_errors


def _with_bounds_known(fit: Estimates) -> Estimates:
    """Return an earlier fit in which parameters on a bound count as known, as they do in its own standard errors."""
    at_bound = np.isin(fit._labels, getattr(getattr(fit, "diagnostics", None), "at_bound", ()))
    return replace(fit, _unknown=fit._unknown & ~at_bound) if at_bound.any() else fit


def prepare(
    function: Callable[..., Any],
    space: Space,
    data: Any,
    *,
    axes: int,
    inputs: Any,
    weights: Any,
    weight_kind: str | None,
    cluster: Any,
    missing: str,
    sample: str,
    cov: str | NeweyWest | None = None,
) -> PreparedProblem:
    """Trace the function once and check everything around it. It returns one axis (a likelihood) or two (moments)."""
    check_choice("missing", missing, ("raise", "drop", "allow"))
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warn("JAX is using 32-bit floats, too coarse for reliable estimates. Unset JAX_ENABLE_X64, or set it to 1.")
    fits = [] if inputs is None else list(inputs.values()) if isinstance(inputs, Mapping) else [inputs]
    if not all(isinstance(fit, Estimates) for fit in fits):
        raise InputError("inputs must be a fit, or a dict of fits. Pass the fit itself, not fit.params.")
    known = list(map(_with_bounds_known, fits))
    earlier = stack(dict(zip(inputs, known, strict=True))) if isinstance(inputs, Mapping) else next(iter(known), None)

    traits = Traits()
    if isinstance(function, Problem):
        if weights is None and function.weights is not None:
            weights, weight_kind = function._own_weights, weight_kind or "frequency"
        traits, function = function._traits, function.function
    data = with_pandas(data)
    arrays = as_arrays(data, function)
    must_spread = resources.current().mesh is not None and not partition.is_divided(arrays)
    with resources.undivided() if must_spread else nullcontext(), naming_columns(data):
        arrays, trace = with_floats(
            function, arrays, lambda given: trace_function(function, given, space, traits, earlier)
        )
    check_shape(trace, axes)
    warn_of_wrapping(function, arrays, trace)
    check_data_labels(function, data, space, trace.shape[0])
    if resources.current().has_several_processes:
        same = space.labels, partition.digest(space.start, input_values(earlier)), trace.shape[1:]
        partition.check_same("parameters, starting values or inputs", same, "Run the same program in each.")
    owners = partition.DataOwners()
    if isinstance(weights, Rows | RowsInCells):
        rows, cells = (weights, None) if isinstance(weights, Rows) else (weights.rows, weights.cell_of_row)
        sampling.check_clusters(rows, len(space.start))
        rows = rows if rows.lags is not None else with_periods(rows, cov, data)
        example = np.zeros(trace.shape[0], dtype=int)
        example[slice(None) if cells is None else cells] = rows.positions
        problem = PreparedProblem(function, arrays, space, earlier, trace, rows, pd.Index(example), cells)
        return _finished(problem, owners, must_spread)
    count = trace.shape[0]
    index = sampling.row_index(data, count)
    weighting, clusters = sampling.weight_column(weights, data, count), sampling.cluster_columns(cluster, data, count)
    gaps = {} if missing == "allow" else columns_with_gaps(function, arrays, trace)
    dropped = sampling.missing_rows(gaps | weighting | clusters, index, missing)
    kept = ~dropped if dropped.any() else None
    if must_spread and (owners := partition.DataOwners.of_rows(trace.arrays_read(), count)).are_several:
        if isinstance(cov, NeweyWest):
            raise InputError("jm.NeweyWest needs all the rows in each process. Give each the whole data.")
        weighting, clusters = (
            {name: owners.concatenate(x) for name, x in own.items()} for own in (weighting, clusters)
        )
        dropped, index = owners.concatenate(dropped), pd.Index(owners.concatenate(index))
        data = pd.DataFrame(index=index) if isinstance(data, pd.DataFrame) else None
    rows = with_periods(sampling.describe_rows(data, dropped, weighting, weight_kind, clusters, sample), cov, data)
    sampling.check_clusters(rows, len(space.start))
    if kept is not None:
        arrays = without_dropped(arrays, kept)
        with resources.undivided() if must_spread else nullcontext():
            trace = trace_function(function, arrays, space, traits, earlier)
        if trace.shape[0] != kept.sum():
            raise InputError('missing="drop" needs data with a row per observation. Remove those rows yourself.')
    problem = PreparedProblem(function, arrays, space, earlier, trace, rows, index[~dropped], kept=kept)
    return _finished(problem, owners, must_spread)


def check_shape(trace: Trace, axes: int) -> None:
    """Refuse a function that does not return a row for each observation."""
    if len(trace.shape) != axes or 0 in trace.shape:
        wanted = "(rows,): a value per observation, not their sum" if axes == 1 else "(rows, moments), not their means"
        raise InputError(f"The function returns shape {trace.shape}. It must return shape {wanted}.")
    if axes == 2:
        check_size("The number of moments", trace.shape[1], MOST_PARAMETERS)


def check_data_labels(function: Callable[..., Any], data: Any, space: Space, rows: int) -> None:
    """Check that the data's Series and DataFrames have labels that agree with one another and with those of `start`."""
    groups = function._labelled_axes(data) if isinstance(function, Joint) else [labelled_axes(data, "data")]
    start = [x._labelled for x in space.leaves if isinstance(x._labelled, pd.Series | pd.DataFrame)]
    for axes in groups:
        check_pairing(axes, rows)
        for labels in (labels for values in start for labels in values.axes):
            check_pairing(axes | {"start": labels}, rows=0)


def _finished(problem: PreparedProblem, owners: partition.DataOwners, must_spread: bool) -> PreparedProblem:
    if resources.current().has_several_processes:
        rows = problem.rows
        ways = [pd.factorize(way)[0] for way in rows.clusters] + [
            x for x in (rows.periods, rows.units) if x is not None
        ]
        same = partition.digest(rows.multipliers, rows.positions, *ways)
        partition.check_same("weights or clusters for the same data", same, "Give each the same, from the same seed.")
    if not must_spread:
        return problem
    whole = problem.trace
    spread = RowSharding(owners, whole.shape[0], whole.width / whole.shape[0])
    with explaining_row_errors():
        problem = replace(problem, spread=spread, unspread=whole).with_function(problem.function)
    problem.check_spread(nearby(problem.space.start))
    return problem


def check_enough_moments(moments: int, parameters: int) -> None:
    if moments < parameters:
        raise InputError(f"{moments} moments cannot identify {parameters} parameters. Add moments, or use jm.Fixed.")
