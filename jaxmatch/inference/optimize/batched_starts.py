"""Searches from many starts, in compiled batches that run wholly on the device."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxmatch.errors import InputError
from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.problem.evaluation import Derivatives
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.inference.problem.trace import largest_intermediate
from jaxmatch.numerics.programs import Program
from jaxmatch.parallel import resources
from jaxmatch.parallel.batches import batch_size, run_batch
from jaxmatch.report.checkpoints import Checkpoint


def from_each_in_batches(
    objective: Objective, points: list[np.ndarray], chosen: Sequence[Optimizer], record: Checkpoint
) -> list[SearchResult]:
    """Return each start's result. Progress is shown and kept between batches."""
    if type(objective.derivatives) is not Derivatives or resources.current().mesh is not None:
        raise InputError("vectorize=True cannot be used on several devices, or with InstrumentedMoments. Leave it out.")
    whole = replace(objective.derivatives, trace=objective.derivatives.whole_trace(), batch=None)
    names = []

    def search(point: Any) -> tuple[Any, ...]:
        found = minimize(replace(objective, derivatives=whole), point, chosen)
        names.append(found.optimizer)
        return found.point, found.steps, found.tolerance, found.exhausted, found.memory, found.correction

    closed, shapes = jax.make_jaxpr(search, return_shape=True)(points[0])
    program, constants = Program.of(closed), resources.put(list(closed.consts))
    size = batch_size(largest_intermediate(closed.jaxpr), len(points[0]), len(points))
    results = []
    for first in range(0, len(points), size):
        batch, name = np.stack(points[first : first + size]), f"starts from {first}"
        if not np.array_equal(record.stages.get(name, {}).get("began_at", ()), batch):
            outputs = [np.asarray(x)[: len(batch)] for x in run_batch(program, constants, batch, size)]
            record.save(name, began_at=batch, outputs=outputs)
            record.progress.advance(int(outputs[1].sum()))
        for row in zip(*record.stages[name]["outputs"], strict=True):
            point, steps, tolerance, exhausted, *learnt = jax.tree.unflatten(jax.tree.structure(shapes), row)
            results.append(SearchResult(point, names[0], int(steps), float(tolerance), bool(exhausted), None, *learnt))
    return results
