"""The calls of `jm.estimate` inside a replicate, so that a bootstrap can check each step of a chain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.numerics.control_flow import array_module
from jaxmatch.numerics.watchers import Watchers


class Step(NamedTuple):
    """One call of `jm.estimate` inside a replicate."""

    result: Estimate
    loses_weights: Any  # whether the call replaced the problem's own weights with weights that are all 1
    clusters: Any  # each row's cluster code, or None


class StepChecks(NamedTuple):
    """What a bootstrap needs to know of all the steps of one replicate."""

    converged: Any
    unidentified: Any  # the number of parameters that are not identified
    loses_weights: Any
    checksums: Any  # for each step, a number that changes whenever its estimates do

    @classmethod
    def of(cls, steps: Sequence[Step]) -> StepChecks:
        results = [step.result for step in steps]
        xp = array_module(*(x for step in steps for x in (step.result._values, step.loses_weights)))
        return cls(
            xp.array([result.converged for result in results], bool).all(),
            xp.array([result._is_flat.sum() for result in results], int).sum(),
            xp.array([step.loses_weights for step in steps], bool).any(),
            xp.array([result._values @ np.cos(np.arange(len(result.labels))) for result in results], float),
        )


_watchers: Watchers[tuple[Any, Step]] = Watchers("steps")


def record(step: Step) -> None:
    """Report a call of `jm.estimate` to any bootstrap or Monte Carlo study that is running."""
    _watchers.tell((get_opaque_trace_state(), step))


def with_steps(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[Step]]:
    """Return a function's result, and the calls of `jm.estimate` that it made outside any inner `jit` or loop."""
    with _watchers.watching() as seen:
        found = function(*arguments)
    return found, [step for state, step in seen if state == get_opaque_trace_state()]
