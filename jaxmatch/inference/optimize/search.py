"""Choosing optimisers by name, and searching from several starts."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.inference.optimize.adam import Adam
from jaxmatch.inference.optimize.batched_starts import from_each_in_batches
from jaxmatch.inference.optimize.drivers import SearchResult, minimize
from jaxmatch.inference.optimize.em import EM
from jaxmatch.inference.optimize.further_searches import with_further_searches
from jaxmatch.inference.optimize.lbfgs import LBFGS
from jaxmatch.inference.optimize.lbfgsb import LBFGSB
from jaxmatch.inference.optimize.optimizer import Optimizer
from jaxmatch.inference.optimize.trust_region import TrustRegion
from jaxmatch.inference.parameters.constraints import Parameter
from jaxmatch.inference.parameters.layout import flatten, take_apart
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem.objective import Objective
from jaxmatch.limits import MOST_STARTS, check_size
from jaxmatch.parallel import executors
from jaxmatch.report.checkpoints import Checkpoint
from jaxmatch.report.progress import Progress, without_progress

OptimizerOption = str | Optimizer | Sequence[str | Optimizer]

_NAMED: dict[str, tuple[Optimizer, ...]] = {
    "trust_region": (TrustRegion(),),
    "bhhh": (TrustRegion(curvature="bhhh"),),
    "secant": (TrustRegion(curvature="secant", tolerance=1e-5), TrustRegion(max_steps=100, tolerance=1e-4)),
    "lbfgs": (LBFGS(),),
    "lbfgsb": (LBFGSB(),),
    "adam": (Adam(),),
    "em": (EM(), TrustRegion()),
}


def optimizers(option: OptimizerOption, max_steps: int | None) -> tuple[Optimizer, ...]:
    """Read the `optimizer` option: a name, an optimiser, or several to run in turn."""
    chosen: tuple[Optimizer, ...] = ()
    for item in option if isinstance(option, list | tuple) and option else [option]:
        if not isinstance(item, Optimizer):
            check_choice("optimizer", item, _NAMED)
        stages = (item,) if isinstance(item, Optimizer) else _NAMED[str(item)]
        chosen += stages if max_steps is None else _sharing(stages, max_steps)
    return chosen


def _sharing(stages: tuple[Optimizer, ...], max_steps: int) -> tuple[Optimizer, ...]:
    """Divide `max_steps` between two stages, keeping some for Newton's method in case the first converges slowly."""
    first, *later = (stage._with(max_steps=max_steps) for stage in stages)  # which checks the limit
    kept = min(-(-max_steps // 2), 100) if later else 0
    return first._with(max_steps=max_steps - kept), *(stage._with(_shares_limit=True) for stage in later)


def _from_each(
    objective: Objective,
    points: list[np.ndarray],
    chosen: Sequence[Optimizer],
    record: Checkpoint,
    executor: Executor | None,
) -> list[SearchResult]:
    """Return each start's result. No search learns from another, so they may run in any order."""
    earlier, shared = dict(record.stages), record if executor is None else None

    def run(number: int) -> tuple[SearchResult, dict[str, Any]]:
        objective.forget()
        own = shared or Checkpoint.of(earlier, Progress(""))
        return minimize(objective, points[number], chosen, own, f"start {number}"), own.stages

    results = {}
    for number, (result, stages) in executors.each(without_progress(run), range(len(points)), executor):
        results[number] = result
        for name in (name for name in stages if executor is not None and name.startswith(f"start {number},")):
            record.save(name, **stages[name])
            record.progress.advance(stages[name]["steps"])
    objective.forget()
    return [results[number] for number in range(len(points))]


def search(
    objective: Objective,
    chosen: Sequence[Optimizer],
    starts: Any,
    seed: int,
    record: Checkpoint,
    executor: Executor | None,
    vectorize: bool = False,
) -> SearchResult:
    """Search from each start, and keep the lowest objective among those that converged."""
    if vectorize and executor is not None:
        raise InputError("vectorize=True runs the starts on the device, so it takes no executor. Choose one.")
    executors.check_executor(executor)
    points = _starting_points(objective, starts, seed)
    if len(points) == 1:
        first = minimize(objective, points[0], chosen, record, "start 0")
        return with_further_searches(objective, points[0], chosen, first, record)
    if vectorize:
        results = from_each_in_batches(objective, points, chosen, record)
    else:
        results = _from_each(objective, points, chosen, record, executor)
    values = np.array([result.resumed(objective).value(result.point) for result in results])
    if getattr(chosen[-1], "curvature", None) == "secant":  # chosen to spare the Hessian
        settled = [not result.exhausted for result in results]
    else:
        models = (
            result.resumed(objective).model_for_convergence(result.point, result.tolerance, result.model)
            for result in results
        )
        settled = list(map(SearchResult.is_at_minimum, results, models))
    remarks = []
    if any(settled):
        lowest = values[settled].min()
        below = np.sum(values < lowest - 1e-6 - 1e-10 * abs(lowest))
        if below:
            remarks.append(f"{below} starts went below this objective without converging. It may be unbounded.")
        values = np.where(settled, values, np.inf)
    # Among optima that differ by rounding, such as a mixture's relabellings, the earliest start's is kept.
    best = int(np.argmax(values <= values.min() + 1e-10 * abs(values.min())))
    return replace(results[best], start_objectives=tuple(values.tolist()), remarks=tuple(remarks))


def _starting_points(objective: Objective, starts: Any, seed: int) -> list[np.ndarray]:
    space = objective.space
    if isinstance(starts, list | tuple):
        return [space.start, *(_coordinates(objective, other) for other in starts)]
    check_size("starts", starts, MOST_STARTS)
    if starts == 1:
        return [space.start]
    # A draw moves each coordinate by half its size, or by enough to change a row's contribution by about one.
    model = objective.quadratic(objective.concentrated(space.start))
    reach = np.sqrt(model.magnitude) / model.scale if model.is_finite else np.ones(len(space.start))
    spread = np.where(space.logarithmic, 1.0, np.maximum(reach, np.abs(space.start) / 2))
    draws = np.random.default_rng(seed).normal(size=(starts - 1, len(spread)))
    return [space.start, *(space.start + spread * draws)]


def _coordinates(objective: Objective, other: Any) -> np.ndarray:
    space = objective.space
    if isinstance(other, ParameterValues):
        if list(other._labels) != list(space.labels):
            raise InputError(f"A fit among `starts` has {listing(other._labels)}, not {listing(space.labels)}.")
        other = other.params
    layout, leaves, labels = take_apart(other)
    if layout.shapes() != space.layout.shapes() or layout.keys != space.layout.keys:
        raise InputError(f"Each of `starts` must be shaped like start, with keys in the same order, not hold {labels}.")
    given = [leaf._labelled if isinstance(leaf, Parameter) else leaf for leaf in leaves]
    plain = [own._matched("One of `starts`", x) for own, x in zip(space.leaves, given, strict=True)]
    with np.errstate(all="ignore"):
        try:
            raw = space.coordinates(flatten(plain))
        except np.linalg.LinAlgError:
            raw = np.full(len(space.start), np.nan)
    if not np.allclose(space.natural(raw)[0][~space.fixed], flatten(plain)[~space.fixed]):
        raise InputError("One of `starts` breaks the constraints given in start. Move it inside them.")
    return raw
