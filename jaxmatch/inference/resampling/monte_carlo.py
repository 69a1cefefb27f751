"""Bias and coverage of an estimator over simulated data."""

from __future__ import annotations

import re
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import compress
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_count, check_level, listing, suggestion, warn
from jaxmatch.inference.parameters.layout import Layout, flatten, take_apart
from jaxmatch.inference.resampling.replicates import (
    ReplicateFailed,
    as_estimates,
    attempt,
    describe_failures,
    one_at_a_time,
    replicate,
)
from jaxmatch.inference.resampling.vectorized import Vectorized, check_options
from jaxmatch.inference.results.estimate import Estimate
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.limits import MOST_REPLICATES, check_size
from jaxmatch.parallel import processes, resources
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report.checkpoints import PathLike

_NUMBERED = re.compile(r"\[[\d, ]+\]$")  # the label of an entry of a plain array


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """The result of `jm.monte_carlo`: each replicate's estimates and standard errors. Print it for a report.

    Attributes:
        truth: The true value of each parameter studied.
        estimates: A DataFrame with a row for each replicate that succeeded, indexed by the seed that it was given.
        std_errors: Each replicate's standard errors, in a DataFrame of the same shape.
        failures: How many replicates failed, by reason.

    Examples:
        >>> def experiment(seed):
        ...     y = np.random.default_rng(seed).normal(2.0, 1.0, size=100)
        ...     return jm.iv("y ~ 1", pd.DataFrame({"y": y}))
        >>> study = jm.monte_carlo(experiment, {"Intercept": 2.0}, replicates=50)
        >>> isinstance(study, jm.MonteCarlo), study.estimates.shape, study.failed
        (True, (50, 1), 0)
    """

    truth: pd.Series
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    failures: dict[str, int]

    @property
    def failed(self) -> int:
        """The number of replicates that failed. They are left out of the estimates and of `tidy()`."""
        return sum(self.failures.values())

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimator's bias, spread and coverage, with a row for each parameter.

        Args:
            level: The confidence level of the intervals whose coverage is counted.

        Returns:
            A DataFrame. `truth` is the true value and `mean` the mean estimate. `bias` is their difference, and
            `bias_std_error` its standard error over the replicates. `std_dev` is the estimates' standard deviation,
            which `mean_std_error` should be close to. `rmse` is the root mean squared error. `coverage` is the share of
            normal intervals that contain the truth, where a replicate with no standard error counts as a miss.

        Examples:
            The mean of 100 rows with a variance of 1 has a standard deviation of 0.1.

            >>> def experiment(seed):
            ...     y = np.random.default_rng(seed).normal(2.0, 1.0, size=100)
            ...     return jm.iv("y ~ 1", pd.DataFrame({"y": y}))
            >>> study = jm.monte_carlo(experiment, {"Intercept": 2.0}, replicates=50)
            >>> print(study.tidy()[["truth", "mean", "std_dev", "mean_std_error", "coverage"]].round(2))
                       truth  mean  std_dev  mean_std_error  coverage
            parameter
            Intercept    2.0   2.0     0.08             0.1      0.96
        """
        check_level(level)
        errors = self.estimates - self.truth
        covered = errors.abs() <= NormalDist().inv_cdf((1 + level) / 2) * self.std_errors
        return pd.DataFrame(
            {
                "truth": self.truth,
                "mean": self.estimates.mean(),
                "bias": errors.mean(),
                "bias_std_error": errors.sem(),
                "std_dev": errors.std(),
                "mean_std_error": self.std_errors.mean(),
                "rmse": (errors**2).mean() ** 0.5,
                "coverage": covered.mean(),
            }
        ).rename_axis("parameter")

    def __repr__(self) -> str:
        failed = f"{self.failed} failed: {describe_failures(self.failures)}" if self.failed else "none failed"
        return (
            f"Monte Carlo: {len(self.estimates):,} replicates, {failed}\n{self.tidy().to_string(float_format='%.4f')}"
        )


@resources.applied("devices")
def monte_carlo(
    experiment: Callable[[Any], Estimates | Estimate],
    truth: Any,
    *,
    replicates: int = 500,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    vectorize: bool = False,
    device: DeviceOption = None,
    memory: float | None = None,
) -> MonteCarlo:
    """Measure an estimator's bias and coverage by simulating data and estimating many times.

    Args:
        experiment: A function `experiment(seed)` that simulates data from that whole number, and returns a fit or
            something derived from one.
        truth: The true parameters, as a pytree like the fit's `params`, a dict by label, or a fit. A dict may leave out
            the parameters that you do not want to study.
        replicates: The number of simulated samples.
        seed: The seed of the study. The seed given to replicate i depends only on `seed` and i.
        checkpoint: A file in which to keep finished replicates. If it exists, the work resumes from it.
        executor: Any `concurrent.futures` executor, on which to run replicates in parallel. It changes no result.
        vectorize: Whether to compile the replicates into batches that run wholly on the device. `experiment` must then
            be pure JAX, and return the result of `jm.estimate`. Its seed is a JAX integer, for `jax.random.key`.
        device: With `vectorize`, where to run, as for `jm.mle`. A list of devices, or a mesh, divides the replicates
            among them.
        memory: With `vectorize`, the gigabytes that a batch may use on each device.

    Returns:
        A `jm.MonteCarlo`, whose `tidy()` gives the bias, spread and coverage. Replicates that fail are counted in its
        `failures` and left out, with a warning.

    Examples:
        >>> def experiment(seed):
        ...     y = np.random.default_rng(seed).normal(2.0, 1.0, size=100)
        ...     return jm.iv("y ~ 1", pd.DataFrame({"y": y}))
        >>> study = jm.monte_carlo(experiment, {"Intercept": 2.0}, replicates=50)
        >>> print(study.tidy()[["bias", "bias_std_error", "coverage"]].round(3))
                    bias  bias_std_error  coverage
        parameter
        Intercept  0.004           0.011      0.96
    """
    check_size("replicates", replicates, MOST_REPLICATES, 2)
    check_count("seed", seed, 0)
    check_options(vectorize, executor, device, memory)
    seeds = [int(np.random.SeedSequence([seed, i]).generate_state(1)[0] >> 1) for i in range(replicates)]
    truth = dict(zip(truth._labels, truth._values, strict=True)) if isinstance(truth, Estimates) else truth
    true_values = flatten(truth)
    batches = Vectorized(experiment, np.array(seeds[0]), replicates) if vectorize else None

    def fitted(number: int) -> Estimates:
        fit = attempt(experiment, seeds[number]) if batches is None else attempt(batches, np.array(seeds[number]))
        if not isinstance(fit, Estimates | Estimate) or (batches is not None and not batches.is_estimate):
            raise InputError("The experiment must return a fit, or the result of jm.estimate, fit.derive or jm.stack.")
        return as_estimates(fit)

    def studied(fit: Estimates) -> np.ndarray:
        at = _positions(truth, fit)
        return np.r_[fit._values[at], fit._errors[at]]

    # The first replicate that works names the parameters, and tells this study's checkpoint from another's.
    for number in range(min(replicates, 20)):
        try:
            with processes.exchanges.watching() as exchanges:
                first = fitted(number)
            break
        except ReplicateFailed as failure:
            reason = failure.__cause__ or failure
    else:
        raise InputError(f"The first {number + 1} replicates all failed: {reason}")
    at, known = _positions(truth, first), studied(first)
    if batches is None:
        runner = one_at_a_time(lambda i: known if i == number else studied(fitted(i)), executor)
    else:
        runner = batches.runner(
            lambda i: np.array(seeds[i]), lambda values, errors, *_: np.r_[values[at], errors[at]].tolist()
        )
    found = replicate(runner, replicates, "Monte Carlo", np.r_[true_values, seed, known], checkpoint, bool(exchanges))
    if not np.ptp(found.values, axis=0).any():
        warn("Every replicate gave the same numbers. Simulate from the seed that the experiment is given.")
    labels = [first._labels[i] for i in at]
    index = pd.Index(np.array(seeds)[found.numbers], name="seed")
    estimates, errors = (pd.DataFrame(half, index=index, columns=labels) for half in np.hsplit(found.values, 2))
    return MonteCarlo(pd.Series(true_values, index=labels), estimates, errors, found.failures)


def _positions(truth: Any, fit: Estimates) -> list[int]:
    """Return the position of each true value in the fit's vector of estimates."""

    def find(wanted: Layout, have: Layout, first: int) -> list[int]:
        if wanted.kind != "dict":
            if wanted.size != have.size:
                raise InputError(
                    f"truth has {wanted.size} numbers where the fit has {have.size}. Shape it like params."
                )
            return list(range(first, first + have.size))
        starts = first + np.cumsum([0, *(child.size for child in have.children)])
        found = []
        for key, child in zip(wanted.keys, wanted.children, strict=True):
            if key in have.keys:
                found += find(child, have.children[have.keys.index(key)], int(starts[have.keys.index(key)]))
            elif key in fit._labels and child.size == 1:
                found.append(fit._labels.index(key))
            else:
                raise InputError(
                    f"truth names {key!r}, but the fit has {listing(have.keys)}.{suggestion(key, have.keys)}"
                )
        return found

    layout, leaves, labels = take_apart(dict(truth) if isinstance(truth, pd.Series) else truth)
    positions = find(layout, fit._layout, 0)
    by_label = {fit._labels[i]: i for i in positions}  # a Series may list an array's entries in another order
    if len(by_label) < len(positions):
        return positions
    is_named = [isinstance(x, pd.Series | pd.DataFrame) for x in leaves for _ in range(np.size(flatten(x)))]
    for label, i in compress(zip(labels, positions, strict=True), is_named):
        if label not in by_label and not any(_NUMBERED.search(name) for name in (label, fit._labels[i])):
            raise InputError(f"truth has {label} where the fit has {fit._labels[i]}. Give them the same labels.")
    return [by_label.get(label, i) for label, i in zip(labels, positions, strict=True)]
