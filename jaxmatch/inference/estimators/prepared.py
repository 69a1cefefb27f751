"""What `mle` and `gmm` share before the search: a checked function, data, parameters and earlier fits."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import name_rows
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.problem import calls
from jaxmatch.inference.problem.data import as_arrays, naming_columns, without_dropped
from jaxmatch.inference.problem.derivatives import Reduce
from jaxmatch.inference.problem.evaluation import Derivatives, Evaluation
from jaxmatch.inference.problem.independence import rows_together, same_rows
from jaxmatch.inference.problem.index_check import warn_of_bad_index
from jaxmatch.inference.problem.trace import Trace, trace_function
from jaxmatch.inference.problem.whole_numbers import with_floats
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.parallel import processes, resources
from jaxmatch.parallel.row_sharding import RowSharding, explaining_row_errors, not_by_row
from jaxmatch.parallel.threads import threads_for


@dataclass(frozen=True, eq=False)
class PreparedProblem:
    function: Callable[..., Any]
    data: Any  # arrays, without the rows that were dropped
    space: Space
    inputs: Estimates | None
    trace: Trace
    rows: Rows
    index: pd.Index  # of the rows used, for errors
    cells: np.ndarray | None = None  # of the rows used, if the function returns a value per cell
    spread: RowSharding | None = None  # under a mesh, unless a model has divided its data itself
    unspread: Trace | None = None  # then, the call on this process's rows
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
        """Return the evaluator of a log-likelihood, or of `reduce(moments, weights)`."""
        weights = resources.put(self.multipliers)
        extra = None if reduce is None else weights
        return Derivatives(self.trace, len(self.space.start), input_values(self.inputs), weights, reduce, extra)

    def threads(self) -> AbstractContextManager[None]:
        """Return a context with as many BLAS threads as suit the size of this problem's matrix products."""
        columns = max((len(self.space.start), *self.trace.shape[1:]))
        return threads_for(max(self.trace.shape[0] * columns**2, columns**3, self.trace.width**1.5 / 3))

    def _traced(self, function: Callable[..., Any], data: Any) -> Trace:
        function, data = (function, data) if self.spread is None else self.spread(function, data)
        return trace_function(function, data, self.space, self.trace.traits, self.inputs)

    def with_function(self, function: Callable[..., Any]) -> PreparedProblem:
        return replace(self, function=function, trace=self._traced(function, self.data))

    def with_data(self, data: Any) -> PreparedProblem:
        """Return this problem with other data for the same rows, such as data with more simulation draws."""
        with naming_columns(data):
            data = without_dropped(as_arrays(data, self.function), self.kept)
            data, trace = with_floats(self.function, data, partial(self._traced, self.function))
        if trace.shape != self.trace.shape:
            raise InputError(f"With the other draws the function returns shape {trace.shape}, not {self.trace.shape}.")
        return replace(self, data=data, trace=trace)

    def check_spread(self, raw: np.ndarray) -> None:
        """Check that the rows computed on several devices equal the rows computed together."""
        if self.spread is None or self.unspread is None:
            return
        count, point = self.spread.count, np.r_[raw, input_values(self.inputs)]
        with explaining_row_errors(), resources.undivided():
            expected = rows_together(self.unspread, point, resources.largest_array())
        found, (counts, own) = (
            processes.whole(calls.output_at(self.trace.call, point)),
            self.spread.owners.counts(count),
        )
        ours = found[sum(counts[:own]) :][:count]
        if not all(resources.everyone(len(found) == sum(counts) and same_rows(*map(np.nan_to_num, (ours, expected))))):
            raise not_by_row()

    def check_start(self, name: str, evaluation: Evaluation) -> None:
        """Warn of an index that is out of range at the starting values, and refuse a value that is not finite."""
        warn_of_bad_index(self.unspread or self.trace, np.r_[self.space.start, input_values(self.inputs)])
        if np.isfinite(evaluation.squares).all():
            return
        bad = ~np.isfinite(evaluation.output).reshape(self.trace.shape[0], -1).all(axis=1)
        if bad.any():
            raise InputError(
                f"{name} is not finite at the starting values in {name_rows(self.index, bad)}. Check the data there, "
                "start elsewhere, or keep parameters in range with jm.Positive or jm.Interval."
            )


def input_values(inputs: Estimates | None) -> np.ndarray:
    return np.zeros(0) if inputs is None else inputs._values
