"""Running an estimator many times: counting failures, showing progress, and resuming."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmatch.errors import ConvergenceWarning, InputError, Misuse, held_warnings, listing, warn
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.parameters.layout import Layout, flatten, take_apart
from jaxmatch.inference.problem.calls import compiled
from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.steps import StepChecks, with_steps
from jaxmatch.parallel import executors, processes
from jaxmatch.report.checkpoints import PathLike, checkpointing
from jaxmatch.report.progress import Progress, without_progress

# Runs the replicates with these numbers, and yields those that finish: a list of numbers, or the reason for a failure.
Runner = Callable[[list[int]], Iterator[dict[int, Any]]]


class ReplicateFailed(Exception):
    """A replicate that gave no usable numbers. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Replicates:
    """The numbers from the replicates that succeeded, and the counts of those that failed."""

    values: np.ndarray  # a row per replicate that succeeded
    numbers: np.ndarray  # which replicates those are
    failures: dict[str, int]  # counts by reason


def attempt(run: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with jaxmatch's warnings held back, and return its result.

    Raise `ReplicateFailed` if a fit does not converge, or if the estimator refuses the data.
    """
    with held_warnings() as caught:
        try:
            result, steps = with_steps(run, *arguments)
        except Misuse:
            raise
        except (InputError, np.linalg.LinAlgError) as error:
            raise ReplicateFailed(str(error).split(". ")[0]) from error
    has_warned = any(issubclass(kind, ConvergenceWarning) for kind in caught)
    if has_warned or not getattr(result, "converged", True) or not StepChecks.of(steps).converged:
        raise ReplicateFailed("did not converge")
    return result


def one_at_a_time(run: Callable[[int], np.ndarray], executor: Executor | None) -> Runner:
    """Return a runner that calls `run(i)` for each replicate, here or on an executor."""

    def outcome(number: int) -> Any:
        try:
            return run(number).tolist()
        except ReplicateFailed as failure:
            return str(failure)

    def runner(numbers: list[int]) -> Iterator[dict[int, Any]]:
        compiling, programs = 0, compiled.cache_info().misses
        for number, result in executors.each(without_progress(outcome), numbers, executor):
            yield {number: result}
            before, programs = programs, compiled.cache_info().misses
            compiling = compiling + 1 if programs > before else min(compiling, 0)
            if compiling == 3 and executor is None:
                warn("Every replicate is compiling again. Define likelihoods and moments once, outside the function.")

    return runner


def replicate(
    runner: Runner, count: int, title: str, identity: np.ndarray, checkpoint: PathLike | None, in_step: bool
) -> Replicates:
    """Run `count` replicates and collect their numbers.

    Replicates that succeeded in a checkpoint are reused, and those that failed there are run again. If several
    processes run each replicate together (`in_step`), all resume from the first process's checkpoint, because they may
    have stopped at different replicates.
    """
    progress = Progress(title, total=count, unit="replicate")
    with ExitStack() as stack:
        with processes.sharing_errors() if in_step else nullcontext():
            record = stack.enter_context(checkpointing(checkpoint, title, identity, progress))
        results: list[Any] = list(record.stages.get("replicates", {}).get("results", []))
        results = processes.exchange(results)[0] if in_step else results
        _check_saved(runner, results, checkpoint)
        wanted = [i for i in range(count) if i >= len(results) or not isinstance(results[i], list)]
        progress.advance(count - len(wanted))
        for finished in runner(wanted):
            results += [None] * (max(finished) + 1 - len(results))  # for those that are still running
            for number, result in finished.items():
                results[number] = result
            record.save("replicates", results=results)
            progress.advance(len(finished))
    results = results[:count]
    failures = dict(Counter(result for result in results if isinstance(result, str)).most_common())
    numbers = np.flatnonzero([not isinstance(result, str) for result in results])
    if len(numbers) < 2:
        raise InputError(f"Only {len(numbers)} of {count} replicates succeeded: {describe_failures(failures)}.")
    if failures:
        warn(
            f"{count - len(numbers)} of {count} replicates failed and are left out, which may understate the spread: "
            f"{describe_failures(failures)}.",
            ConvergenceWarning,
        )
    return Replicates(np.array([results[i] for i in numbers], dtype=float), numbers, failures)


def _check_saved(runner: Runner, results: list[Any], checkpoint: PathLike | None) -> None:
    """Run one saved replicate again, since a function may have changed and still give the same original estimates."""
    done = [number for number, result in enumerate(results) if isinstance(result, list)]
    if not done:
        return
    saved = np.array([results[number] for number in done], dtype=float)
    (again,) = (finished[done[0]] for finished in runner(done[:1]))
    with np.errstate(invalid="ignore"):  # a search on other hardware may end a little elsewhere
        slack = 1e-3 * np.nan_to_num(np.ptp(saved, axis=0), posinf=0.0) + 1e-9
    if np.shape(again) != saved[0].shape or not np.allclose(again, saved[0], 1e-6, slack, equal_nan=True):
        raise InputError(
            f"The checkpoint {checkpoint} is from another function, or from one whose random numbers are not seeded: "
            f"replicate {done[0]} now gives other numbers. Use the same function, or give another path to start afresh."
        )


def describe_failures(failures: dict[str, int]) -> str:
    return listing((f"{reason} ({count})" for reason, count in failures.items()), 3)


def as_estimates(result: Any) -> Estimates:
    """Return any result of a user's function as `Estimates`: a fit, a result of `jm.estimate`, or plain numbers."""
    if isinstance(result, Estimates):
        return result
    if isinstance(result, Estimate):
        return described(result._layout, result.labels, *jax.device_get(numbers_of(result)))
    layout, leaves, labels = take_apart(result)
    if not labels or any(isinstance(leaf, Estimates) for leaf in leaves):
        raise InputError("Return a fit or a pytree of numbers. To return several fits, join them with jm.stack.")
    return described(layout, labels, flatten(result), np.zeros(len(labels)), np.zeros(len(labels), bool), True)


def numbers_of(result: Estimate) -> tuple[Array, Array, Array, Array]:
    """Return the estimates, their errors, the mask of those that are not identified, and whether they converged."""
    return result._values, result._errors, result._is_flat, result.converged


def described(
    layout: Layout, labels: Sequence[str], values: Any, errors: Any, is_flat: Any, converged: Any
) -> Estimates:
    """Return labelled estimates that have standard errors, but no covariances."""
    return Estimates(
        converged=bool(converged),
        _layout=layout,
        _labels=tuple(labels),
        _values=np.asarray(values, dtype=float),
        _variance=Variance((), len(labels)),
        _given_factor=np.nan_to_num(errors)[:, None],
        _fixed=np.zeros(len(labels), dtype=bool),
        _flat=np.arange(len(labels))[:, None] == np.flatnonzero(is_flat),
        _unknown=np.isnan(errors) & ~is_flat,
    )
