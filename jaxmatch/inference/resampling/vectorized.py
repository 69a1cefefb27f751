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
from jaxmatch.inference.resampling.replicates import Runner, described, numbers_of, signature
from jaxmatch.inference.results.estimate import Estimate, with_steps
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.numerics.programs import Program
from jaxmatch.parallel import resources
from jaxmatch.parallel.batches import batch_size, run_batch
from jaxmatch.parallel.executors import check_executor

_NOT_PURE = (
    "With vectorize=True the function must be pure JAX, and return the result of jm.estimate or a pytree of arrays. "
    "For jm.mle, jm.gmm, a model's fit, NumPy or pandas, leave vectorize out."
)


class Vectorized:
    """A user's function of one array, traced once. It returns a result of `jm.estimate`, or a pytree of numbers."""

    def __init__(self, function: Callable[[Any], Any], example: np.ndarray, count: int) -> None:
        def numbers(argument: Array) -> tuple[Array, ...]:
            result, steps = with_steps(function, argument)
            values, errors, is_flat, converged = self._flattened(result)
            converged = jnp.all(jnp.array([converged, *(step.converged for step in steps)]))
            return values, errors, is_flat, converged, jnp.array([signature(step) for step in steps])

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

    def signatures(self, argument: np.ndarray) -> list[float]:
        """Return a number for each step of `jm.estimate`, which changes whenever that step's estimates do."""
        return np.asarray(self._start([argument])[-1])[0].tolist()

    def _start(self, arguments: Sequence[np.ndarray]) -> list[Array]:
        return run_batch(self._program, self._constants, np.stack(arguments), self._size)

    def __call__(self, argument: np.ndarray) -> Estimates:
        """Return the result for one argument, from the program that serves the batches."""
        return described(self._layout, self._labels, *(np.asarray(x)[0] for x in self._start([argument])[:-1]))

    def runner(self, argument: Callable[[int], np.ndarray], outcome: Callable[..., Any]) -> Runner:
        """Return a runner for replicates with these arguments. The next batch's are made while the device works.

        `outcome(values, errors, is_flat)` gives a converged replicate's numbers, or the reason why it failed.
        """

        def collected(numbers: list[int], outputs: list[Array]) -> dict[int, Any]:
            rows = zip(numbers, *map(np.asarray, outputs[:-1]), strict=False)
            return {number: outcome(*own) if converged else "did not converge" for number, *own, converged in rows}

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
