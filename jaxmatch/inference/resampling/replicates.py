"""Running an estimator many times: counting failures, showing progress, and resuming."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmatch.errors import ConvergenceWarning, InputError, Misuse, held_warnings, listing, warn
from jaxmatch.inference.problem.calls import compiled
from jaxmatch.parallel import executors, processes
from jaxmatch.report.checkpoints import PathLike, checkpointing
from jaxmatch.report.progress import Progress, without_progress


class ReplicateFailed(Exception):
    """A replicate that gave no usable numbers. The message is the reason."""


@dataclass(frozen=True, eq=False)
class Replicates:
    values: np.ndarray  # a row per replicate that succeeded
    numbers: np.ndarray  # which replicates those are
    failures: dict[str, int]  # counts by reason


def attempt(run: Callable[..., Any], *arguments: Any) -> Any:
    """Run without jaxmatch's warnings. Non-convergence, or data that the estimator refuses, is a failure."""
    with held_warnings() as caught:
        try:
            result = run(*arguments)
        except Misuse:
            raise
        except (InputError, np.linalg.LinAlgError) as error:
            raise ReplicateFailed(str(error).split(". ")[0]) from error
    if ConvergenceWarning in caught or not getattr(result, "converged", True):
        raise ReplicateFailed("did not converge")
    return result


def replicate(
    run: Callable[[int], np.ndarray],
    count: int,
    title: str,
    identity: np.ndarray,
    checkpoint: PathLike | None,
    executor: Executor | None,
    in_step: bool,
) -> Replicates:
    """Collect `run(i)` for each i. A checkpoint from a run with fewer replicates is extended.

    Processes that run `in_step` all resume from the first one's, since they may have stopped at different replicates.
    """

    def outcome(number: int) -> Any:
        try:
            return run(number).tolist()
        except ReplicateFailed as failure:
            return str(failure)

    progress = Progress(title, total=count, unit="replicate")
    with ExitStack() as stack:
        with processes.sharing_errors() if in_step else nullcontext():
            book = stack.enter_context(checkpointing(checkpoint, title, identity, progress))
        results: list[Any] = list(book.stages.get("replicates", {}).get("results", []))
        results = processes.exchange(results)[0] if in_step else results
        wanted = [i for i in range(count) if i >= len(results) or results[i] is None]
        progress.advance(count - len(wanted))
        compiling, programs = 0, compiled.cache_info().misses
        for number, result in executors.each(without_progress(outcome), wanted, executor):
            results += [None] * (number + 1 - len(results))  # for those that are still running
            results[number] = result
            book.record("replicates", results=results)
            progress.advance()
            before, programs = programs, compiled.cache_info().misses
            compiling = compiling + 1 if programs > before else min(compiling, 0)
            if compiling == 3 and executor is None:
                warn("Every replicate is compiling again. Define likelihoods and moments once, outside the function.")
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


def describe_failures(failures: dict[str, int]) -> str:
    return listing((f"{reason} ({count})" for reason, count in failures.items()), 3)
