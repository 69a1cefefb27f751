"""Replicates of a pure JAX function, computed in compiled batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmatch.errors import InputError, Misuse
from jaxmatch.inference.parameters.layout import take_apart
from jaxmatch.inference.problem.trace import largest_intermediate
from jaxmatch.inference.resampling.replicates import Runner, described, numbers_of
from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.steps import StepChecks, with_steps
from jaxmatch.numerics.programs import Program
from jaxmatch.parallel import resources
from jaxmatch.parallel.batches import batch_size, run_batch
from jaxmatch.parallel.executors import check_executor

_NOT_PURE = (
    "With vectorize=True the function must be pure JAX, and return the result of jm.estimate or a pytree of arrays. "
    "For jm.mle, jm.gmm, a model's fit, NumPy or pandas, leave vectorize out."
)


class Vectorized:
    """A user's function of one array, traced once so that it can run on batches of arguments.

    The function returns a result of `jm.estimate`, or a pytree of numbers.
    """

    def __init__(self, function: Callable[[Any], Any], example: np.ndarray, count: int) -> None:
        def numbers(argument: Array) -> tuple[Array, ...]:
            result, steps = with_steps(function, argument)
            self.clusters = [step.clusters for step in steps]
            return *self._flattened(result), *map(jnp.asarray, StepChecks.of(steps))

        try:
            with resources.undivided():
                closed = jax.make_jaxpr(numbers)(example)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise Misuse(_NOT_PURE) from error
        self._program, self._constants = Program.of(closed), resources.put(list(closed.consts))
        self._size = batch_size(largest_intermediate(closed.jaxpr), example.size, count)

    def _flattened(self, result: Any) -> tuple[Array, ...]:
        self.is_estimate = isinstance(result, Estimate)
        if isinstance(result, Estimate):
            self._layout, self._labels = result._layout, result.labels
            return numbers_of(result)
        self._layout, leaves, labels = take_apart(result)
        if not labels or any(isinstance(leaf, Estimates) for leaf in leaves):
            raise Misuse(_NOT_PURE)
        self._labels, values = tuple(labels), jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in leaves])
        return values, jnp.zeros_like(values), jnp.zeros(len(values), bool), jnp.array(True)

    def checks(self, argument: np.ndarray) -> StepChecks:
        """Return the checks on the calls of `jm.estimate` for one argument."""
        return StepChecks(*(np.asarray(x)[0] for x in self._start([argument])[4:]))

    def _start(self, arguments: Sequence[np.ndarray]) -> list[Array]:
        return run_batch(self._program, self._constants, np.stack(arguments), self._size)

    def __call__(self, argument: np.ndarray) -> Estimates:
        """Return the result for one argument, from the program that serves the batches."""
        values, errors, is_flat, converged, steps_converged, *_ = (np.asarray(x)[0] for x in self._start([argument]))
        return described(self._layout, self._labels, values, errors, is_flat, converged and steps_converged)

    def runner(self, argument: Callable[[int], np.ndarray], outcome: Callable[..., Any]) -> Runner:
        """Return a runner that computes replicates in batches, and prepares each batch while the last one runs.

        `argument(i)` gives the argument of replicate i. `outcome(values, errors, is_flat, checks)` gives a converged
        replicate's numbers, or the reason why it failed.
        """

        def judged(values: Any, errors: Any, is_flat: Any, converged: Any, *of_steps: Any) -> Any:
            checks = StepChecks(*of_steps)
            return outcome(values, errors, is_flat, checks) if converged and checks.converged else "did not converge"

        def collected(numbers: list[int], outputs: list[Array]) -> dict[int, Any]:
            return dict(zip(numbers, map(judged, *map(np.asarray, outputs)), strict=False))

        def run(numbers: list[int]) -> Iterator[dict[int, Any]]:
            running = None
            for first in range(0, len(numbers), self._size):
                batch = numbers[first : first + self._size]
                arguments = list(map(argument, batch))
                if running is not None:
                    yield collected(*running)
                running = batch, self._start(arguments)
            if running is not None:
                yield collected(*running)

        return run


def check_options(vectorize: bool, executor: Any, device: Any, memory: Any) -> None:
    """Refuse options that belong to the other way of running replicates."""
    if vectorize and executor is not None:
        raise InputError("vectorize=True runs the replicates on the devices, so it takes no executor. Choose one.")
    if not vectorize and (device is not None or memory is not None):
        raise InputError("device and memory apply only with vectorize=True. Otherwise give them to each fit.")
    check_executor(executor)
