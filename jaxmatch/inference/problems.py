"""What `mle` and `gmm` share before the search: a checked function, data, parameters and earlier fits."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames.checks import name_rows
from jaxmatch.inference import calls, division, sampling
from jaxmatch.inference.derivatives import Derivatives, Evaluation, nearby, same_rows
from jaxmatch.inference.estimates import Estimates, stack
from jaxmatch.inference.passes import Reduce
from jaxmatch.inference.space import Space
from jaxmatch.inference.variance import Rows
from jaxmatch.numerics import hosts, resources
from jaxmatch.numerics.threads import threads_for


@dataclass(frozen=True, eq=False)
class Cells:
    """A model's own account of its rows, passed to `mle` as the weights. The function returns one value per cell."""

    rows: Rows
    of_row: np.ndarray  # the cell of each row used


@dataclass(frozen=True, eq=False)
class Problem:
    function: Callable[..., Any]
    data: Any  # arrays, without the rows that were dropped
    space: Space
    inputs: Estimates | None
    trace: calls.Trace
    rows: Rows
    index: pd.Index  # of the rows used, for errors
    cells: np.ndarray | None = None  # of the rows used, if the function returns a value per cell
    spread: division.ByRow | None = None  # under a mesh, unless a model has divided its data itself
    unspread: calls.Trace | None = None  # then, the call on this process's rows
    kept: np.ndarray | None = None  # mask of this process's rows, if any were dropped

    @property
    def multipliers(self) -> np.ndarray:
        """The weight of each value that the function returns."""
        return (
            self.rows.multipliers
            if self.cells is None
            else np.bincount(self.cells, self.rows.multipliers, self.trace.shape[0])
        )

    def derivatives(self, reduce: Reduce | None = None) -> Derivatives:
        """Of a log-likelihood, or of `reduce(moments, weights)`."""
        weights = resources.put(self.multipliers)
        extra = None if reduce is None else weights
        return Derivatives(self.trace, len(self.space.start), _held(self.inputs), weights, reduce, extra)

    def threads(self) -> AbstractContextManager[None]:
        """BLAS threads to suit the scores' products, and the factorisation of the function's largest array."""
        columns = max((len(self.space.start), *self.trace.shape[1:]))
        return threads_for(max(self.trace.shape[0] * columns**2, columns**3, self.trace.width**1.5 / 3))

    def _traced(self, function: Callable[..., Any], data: Any) -> calls.Trace:
        function, data = (function, data) if self.spread is None else self.spread(function, data)
        return _trace(function, data, self.space, self.inputs)

    def with_function(self, function: Callable[..., Any]) -> Problem:
        return replace(self, function=function, trace=self._traced(function, self.data))

    def with_data(self, data: Any) -> Problem:
        """The same rows, with other arrays."""
        data = _without_dropped(as_arrays(data, self.function), self.kept)
        trace = self._traced(self.function, data)
        if trace.shape != self.trace.shape:
            raise InputError(f"With the other draws the function returns shape {trace.shape}, not {self.trace.shape}.")
        return replace(self, data=data, trace=trace)

    def check_spread(self, raw: np.ndarray) -> None:
        """Rows that are spread over a mesh must equal those of batches that end elsewhere."""
        if self.spread is None or self.unspread is None:
            return
        count, point = self.spread.count, np.r_[raw, _held(self.inputs)]
        devices = jax.local_device_count(resources.current().device.platform)
        size = max(1, int(0.6 * min(count / devices, resources.largest_array() / self.spread.entries)))
        with division.blaming_rows(), resources.undivided():
            expected = np.asarray(calls.output_at(self.unspread.in_batches(size).call, point))
        found, (counts, own) = hosts.whole(calls.output_at(self.trace.call, point)), self.spread.holders.counts(count)
        ours = found[sum(counts[:own]) :][:count]
        if not all(resources.everyone(len(found) == sum(counts) and same_rows(*map(np.nan_to_num, (ours, expected))))):
            raise division.not_by_row()

    def check_start(self, name: str, evaluation: Evaluation) -> None:
        if np.isfinite(evaluation.squares).all():
            return
        bad = ~np.isfinite(evaluation.output).reshape(self.trace.shape[0], -1).all(axis=1)
        if bad.any():
            raise InputError(
                f"{name} is not finite at the starting values in {name_rows(self.index, bad)}. Check the data there, "
                "start elsewhere, or keep parameters in range with jm.Positive or jm.Interval."
            )


def as_arrays(data: Any, function: Any = None) -> Any:
    """A DataFrame becomes a dict of its numeric columns. Inside a pytree, it becomes a matrix, and text is left out."""
    if hasattr(function, "_as_arrays"):
        return function._as_arrays(data)
    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            raise InputError(f"The table has several columns named {data.columns[data.columns.duplicated()][0]!r}.")
        columns = {name: _numeric(data[name]) for name in data.columns}
        return {name: values for name, values in columns.items() if values is not None}
    return jax.tree.map(lambda leaf: _numeric(leaf) if hasattr(leaf, "__array__") else leaf, data)


def _numeric(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | np.generic):
        return leaf
    values = np.asarray(leaf)
    if values.dtype.kind in "biuf":  # in 64 bits, since the square of a narrow integer would silently wrap around
        return values.astype({"b": bool, "f": np.float64}.get(values.dtype.kind, np.int64), copy=False)
    kind = pd.api.types.infer_dtype(values.ravel(), skipna=True) if values.dtype == object else "text"
    is_number = kind in ("floating", "integer", "boolean", "mixed-integer-float", "decimal")
    if is_number or (isinstance(leaf, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, leaf.dtypes))):
        return np.where(pd.isna(values), np.nan, values).astype(float)
    return None


def _with_bounds_known(fit: Estimates) -> Estimates:
    """A later step takes a parameter on a bound as known, as the fit's own errors do."""
    at_bound = np.isin(fit._labels, getattr(getattr(fit, "diagnostics", None), "at_bound", ()))
    return replace(fit, _unknown=fit._unknown & ~at_bound) if at_bound.any() else fit


def _held(inputs: Estimates | None) -> np.ndarray:
    return np.zeros(0) if inputs is None else inputs._values


def _trace(function: Callable[..., Any], data: Any, space: Space, inputs: Estimates | None) -> calls.Trace:
    call = calls.Call.of(function, data, space.transform, None if inputs is None else inputs._layout)
    return calls.trace(call, np.concatenate([space.start, _held(inputs)]))


def _without_dropped(data: Any, kept: np.ndarray | None) -> Any:
    if kept is None:
        return data
    return jax.tree.map(lambda leaf: leaf[kept] if np.shape(leaf)[:1] == kept.shape else leaf, data)


def _columns_with_gaps(function: Any, data: Any, trace: calls.Trace) -> sampling.Columns:
    """The arrays that the function reads and that hold NaN, by name."""
    leaves = [pair for pair in jax.tree.leaves_with_path((function, data), calls._is_warm) if calls.is_array(pair[1])]
    gaps = [isinstance(leaf, float) or jax.dtypes.issubdtype(leaf.dtype, np.floating) for _, leaf in leaves]
    gaps = [
        gap and np.size(leaf) > 0 and np.isnan(np.min(np.asarray(leaf)))
        for gap, (_, leaf) in zip(gaps, leaves, strict=True)
    ]
    columns: sampling.Columns = {}
    for (path, leaf), gap, used in zip(leaves, gaps, trace.arrays_used() if any(gaps) else gaps, strict=True):
        if not (gap and used):
            continue
        name, values = f"data{jax.tree_util.keystr(path[1:])}", np.asarray(leaf)
        if values.shape[:1] != trace.shape[:1]:
            raise InputError(
                f"{name} has no value at position {np.argwhere(np.isnan(values))[0].tolist()}. Fill it in, or pass "
                'missing="allow" if the function handles NaN itself.'
            )
        if values.ndim == 2:
            columns |= {f"Column {j} of {name}": values[:, j] for j in np.flatnonzero(np.isnan(values).any(axis=0))}
        else:
            columns[name] = values
    return columns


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
) -> Problem:
    """Trace the function once and check everything around it. It returns one axis (a likelihood) or two (moments)."""
    check_choice("missing", missing, ("raise", "drop", "allow"))
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        warn("JAX is using 32-bit floats, too coarse for reliable estimates. Unset JAX_ENABLE_X64, or set it to 1.")
    fits = [] if inputs is None else list(inputs.values()) if isinstance(inputs, Mapping) else [inputs]
    if not all(isinstance(fit, Estimates) for fit in fits):
        raise InputError("inputs must be a fit, or a dict of fits. Pass the fit itself, not fit.params.")
    known = list(map(_with_bounds_known, fits))
    earlier = stack(dict(zip(inputs, known, strict=True))) if isinstance(inputs, Mapping) else next(iter(known), None)

    arrays = as_arrays(data, function)
    must_spread = resources.current().mesh is not None and not division.is_divided(arrays)
    with resources.undivided() if must_spread else nullcontext():
        trace = _trace(function, arrays, space, earlier)
    if len(trace.shape) != axes or 0 in trace.shape:
        wanted = "(rows,): a value per observation, not their sum" if axes == 1 else "(rows, moments), not their means"
        raise InputError(f"The function returns shape {trace.shape}. It must return shape {wanted}.")
    if resources.current().has_several_processes:
        same = space.labels, division.digest(space.start, _held(earlier)), trace.shape[1:]
        division.check_same("parameters, starting values or inputs", same, "Run the same program in each.")
    holders = division.Holders()
    if isinstance(weights, Cells):
        sampling.check_clusters(weights.rows, len(space.start))
        example = np.zeros(trace.shape[0], dtype=int)
        example[weights.of_row] = weights.rows.positions
        problem = Problem(function, arrays, space, earlier, trace, weights.rows, pd.Index(example), weights.of_row)
        return _finished(problem, holders, must_spread)
    count = trace.shape[0]
    index = sampling.row_index(data, count)
    weighting, clusters = sampling.weight_column(weights, data, count), sampling.cluster_columns(cluster, data, count)
    gaps = {} if missing == "allow" else _columns_with_gaps(function, arrays, trace)
    dropped = sampling.missing_rows(gaps | weighting | clusters, index, missing)
    kept = ~dropped if dropped.any() else None
    if must_spread and (holders := division.Holders.of_rows(arrays)).are_several:
        weighting, clusters = ({name: holders.joined(x) for name, x in own.items()} for own in (weighting, clusters))
        dropped, index = holders.joined(dropped), pd.Index(holders.joined(index))
        data = pd.DataFrame(index=index) if isinstance(data, pd.DataFrame) else None
    rows = sampling.describe_rows(data, dropped, weighting, weight_kind, clusters, sample)
    sampling.check_clusters(rows, len(space.start))
    if kept is not None:
        arrays = _without_dropped(arrays, kept)
        with resources.undivided() if must_spread else nullcontext():
            trace = _trace(function, arrays, space, earlier)
        if trace.shape[0] != kept.sum():
            raise InputError('missing="drop" needs data with a row per observation. Remove those rows yourself.')
    problem = Problem(function, arrays, space, earlier, trace, rows, index[~dropped], kept=kept)
    return _finished(problem, holders, must_spread)


def _finished(problem: Problem, holders: division.Holders, must_spread: bool) -> Problem:
    if resources.current().has_several_processes:
        rows = problem.rows
        same = division.digest(rows.multipliers, rows.positions, *(pd.factorize(way)[0] for way in rows.clusters))
        division.check_same("weights or clusters for the same data", same, "Give each the same, from the same seed.")
    if not must_spread:
        return problem
    whole = problem.trace
    spread = division.ByRow(holders, whole.shape[0], whole.width / whole.shape[0])
    with division.blaming_rows():
        problem = replace(problem, spread=spread, unspread=whole).with_function(problem.function)
    problem.check_spread(nearby(problem.space.start))
    return problem
