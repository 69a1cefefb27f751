"""The nonparametric bootstrap. It resamples by reweighting, so every replicate reuses the same compiled code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_count, warn
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.inference.covariance.variance import given
from jaxmatch.inference.parameters.layout import flatten, take_apart
from jaxmatch.inference.resampling.replicates import (
    ReplicateFailed,
    Replicates,
    as_estimates,
    attempt,
    describe_failures,
    one_at_a_time,
    replicate,
)
from jaxmatch.inference.resampling.units import Units
from jaxmatch.inference.resampling.vectorized import Vectorized, check_options
from jaxmatch.inference.results.auxiliary_fits import watching
from jaxmatch.inference.results.derived_labels import are_compatible, given_labels, inherited_labels, named_arrays
from jaxmatch.inference.results.estimates import Estimates
from jaxmatch.inference.results.fit import Fit
from jaxmatch.inference.results.fit_record import FitRecord
from jaxmatch.inference.results.linearization import Linearization, linearize
from jaxmatch.inference.results.steps import StepChecks, with_steps
from jaxmatch.limits import MOST_REPLICATES, check_size
from jaxmatch.parallel import processes, resources
from jaxmatch.parallel.partition import watching_local_data
from jaxmatch.parallel.resources import DeviceOption
from jaxmatch.report.checkpoints import PathLike

_FURTHER_RESAMPLES = 25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Estimates):
    """The result of `jm.bootstrap`: the original estimates, with standard errors and intervals from the replicates.

    The covariance is that of the replicates, and the intervals are their percentiles. The `z` and `p_value` of `tidy()`
    use the bootstrap standard error and the normal distribution.

    Attributes:
        converged: Whether the fit on the original sample converged.

    Examples:
        >>> y = np.arange(100.0)
        >>> boot = jm.bootstrap(lambda weights: {"mean": np.average(y, weights=weights)}, len(y))
        >>> isinstance(boot, jm.Bootstrap), float(boot.params["mean"]), boot.draws.shape, boot.failed
        (True, 49.5, (200, 1), 0)
    """

    _replicates: Replicates

    @property
    def draws(self) -> pd.DataFrame:
        """The replicates' estimates, as a DataFrame with a row for each replicate that succeeded."""
        index = pd.Index(self._replicates.numbers, name="replicate")
        return pd.DataFrame(self._replicates.values, index=index, columns=list(self._labels))

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return dict(self._replicates.failures)

    @property
    def failed(self) -> int:
        """The number of replicates that failed. They are left out of the draws, standard errors and intervals."""
        return sum(self._replicates.failures.values())

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        ends = np.quantile(self._replicates.values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        low, high = np.where(self._without_error, np.nan, ends)
        return low, high

    def _notes(self) -> list[str]:
        failed = f" {self.failed} failed: {describe_failures(self.failures)}." if self.failed else " None failed."
        return [f"Percentile intervals from {len(self._replicates.values):,} replicates.{failed}"]

    def derive(self, fn: Any, *, names: Any = None, memory: float | None = None) -> Any:
        """Return the bootstrap of a function of the parameters, by evaluating it at every replicate.

        The function needs no derivative. If it does have one, a replicate at which the derivative is NaN is left out
        with a warning, because an equilibrium solver that did not converge has this effect.

        Args:
            fn: A function from `params` to a number, an array or a dict of them.
            names: A label for each number that `fn` returns, as for `Estimates.derive`.
            memory: The memory, in gigabytes, within which to evaluate the function and its derivatives.

        Returns:
            A `Bootstrap` of `fn(params)`, with percentile intervals. If `fn` is a `Linearization`, the result is
            `Estimates` by the delta method.

        Examples:
            >>> y = np.arange(100.0)
            >>> boot = jm.bootstrap(lambda weights: {"mean": np.average(y, weights=weights)}, len(y))
            >>> doubled = boot.derive(lambda p: 2 * p["mean"])
            >>> float(doubled.params), round(float(doubled.std_errors / boot.std_errors["mean"]), 3)
            (99.0, 2.0)
        """
        if memory is not None:
            with resources.using(None, memory):
                return self.derive(fn, names=names)
        if isinstance(fn, Linearization):
            return super().derive(fn, names=names)
        centre = as_estimates(fn(self.params))
        labels = given_labels(centre._layout, self._labels_of(fn, centre), names)
        centre = replace(centre, converged=self.converged, _labels=tuple(labels))
        if self._flat.any():  # only a derivative can tell which functions are identified
            centre = replace(centre, _flat=super().derive(fn)._flat)
        old = self._replicates
        direction = self._tree(np.cos(1 + np.arange(len(self._values))) * ~self._fixed)

        def checked(point: np.ndarray) -> np.ndarray:
            found = jax.jvp(
                lambda params: list(map(_as_floats, take_apart(fn(params))[1])), (self._tree(point),), (direction,)
            )
            return np.where(np.isnan(flatten(found[1])), np.nan, flatten(found[0]))

        try:
            solved = np.isfinite(checked(self._values)).all()
        except Exception:  # a function outside JAX may refuse a derivative in any way
            values = np.array([flatten(fn(self._tree(draw))) for draw in old.values])
        else:
            if not solved:
                raise InputError(
                    "The function or its derivative is not finite at the estimate. An equilibrium that did not "
                    "converge has this effect. Check it at fit.params; a function of NumPy arrays is not checked."
                )
            values = np.array(list(map(checked, old.values)))
        good, failures = np.isfinite(values).all(axis=1), self.failures
        if good.sum() < 2:
            raise InputError("The function is not finite at the replicates. Check it at fit.params.")
        if not good.all():
            failures["not finite"] = failures.get("not finite", 0) + int(np.sum(~good))
            warn(f"The function is not finite at {np.sum(~good)} replicates, which are left out.", ConvergenceWarning)
        return _summarize(centre, Replicates(values[good], old.numbers[good], failures), self._variance.samples)

    def _labels_of(self, fn: Any, centre: Estimates) -> Sequence[str]:
        """Return the labels that a fit's `derive` would give, even if the function has no derivative."""
        if not (named_arrays(self) and any(centre._layout.shapes())):
            return centre._labels
        jacobian = None
        with suppress(Exception):  # a function outside JAX may refuse a derivative in any way
            jacobian = linearize(fn, self).jacobian
        return inherited_labels(self, centre._layout, centre._labels, lambda x: flatten(fn(self._tree(x))), jacobian)


def _as_floats(leaf: Any) -> Any:
    return jnp.asarray(leaf, dtype=float)


@resources.applied("devices")
def bootstrap(
    estimate: Callable[[np.ndarray], Any],
    units: Any,
    *,
    replicates: int = 200,
    seed: int = 0,
    frequencies: Any = None,
    strata: Any = None,
    sample: str | None = None,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    vectorize: bool = False,
    device: DeviceOption = None,
    memory: float | None = None,
) -> Bootstrap:
    """Estimate standard errors and intervals by resampling rows, clusters or markets with replacement.

    A resample is passed to your function as frequency weights: a row that was drawn twice has the weight 2, and a row
    that was not drawn has 0. For a built-in model, use `model.bootstrap(fit)` instead.

    Args:
        estimate: A function `estimate(weights)` that fits with these weights, in every step if it has several. It
            returns a fit, something derived from one, or a pytree of numbers. Define your likelihood or moments outside
            this function, so that they are compiled only once.
        units: What to resample. Give the number of rows (or markets) to draw them singly, or a cluster label for each
            row to draw whole clusters.
        replicates: The number of resamples.
        seed: The seed of the resampling. Resample i depends only on `seed` and i.
        frequencies: The number of observations that each row stands for, if it is not one. The weights passed to
            `estimate` then include these counts.
        strata: A label for each row. Units are then resampled within each label, as for a survey's strata or for
            independent samples.
        sample: The name of the sample, as for `jm.mle`. The default is that of the fits.
        checkpoint: A file in which to keep finished replicates. If it exists, the work resumes from it.
        executor: Any `concurrent.futures` executor, on which to run replicates in parallel. It changes no result.
        vectorize: Whether to compile the replicates into batches that run wholly on the device. `estimate` must then be
            pure JAX, and return the result of `jm.estimate` or a pytree of arrays. The resamples do not change.
        device: With `vectorize`, where to run, as for `jm.mle`. A list of devices, or a mesh, divides the replicates
            among them.
        memory: With `vectorize`, the gigabytes that a batch may use on each device.

    Returns:
        A `jm.Bootstrap`. Replicates that fail are counted in its `failures` and left out, with a warning.

    Examples:
        The usual formula gives this mean a standard error of 2.9. The bootstrap approaches that as replicates grow.

        >>> y = np.arange(100.0)
        >>> boot = jm.bootstrap(lambda weights: {"mean": np.average(y, weights=weights)}, len(y))
        >>> print(boot.tidy()[["estimate", "std_error", "ci_low", "ci_high"]].round(1))
                   estimate  std_error  ci_low  ci_high
        parameter
        mean           49.5        3.2    43.4     55.7
    """
    check_size("replicates", replicates, MOST_REPLICATES, 2)
    check_count("seed", seed, 0)
    check_options(vectorize, executor, device, memory)
    drawn = Units.of(units, frequencies, strata)
    if processes.is_alone():  # with several processes, these units may be only this process's share
        drawn.check_enough()
    with watching() as steps, watching_local_data() as shares, processes.exchanges.watching() as exchanges:
        batches = Vectorized(estimate, drawn.frequencies, replicates) if vectorize else None
        result, pure_steps = with_steps(batches or estimate, drawn.frequencies.copy())
    original = as_estimates(result)
    checks = StepChecks.of(pure_steps) if batches is None else batches.checks(drawn.frequencies)
    if not (all(fit.converged for fit in (original, *steps)) and checks.converged):
        raise InputError("The fit on the original sample did not converge, so there is nothing to bootstrap.")
    drawn.check_order([fit._rows.index for fit in steps])
    drawn = drawn.pooled(shares)
    drawn.check_enough()
    fits = [*steps, original] if isinstance(original, Fit) else steps  # `with_cov` may have added clusters to it
    _warn_of_missed_variance(fits, batches.clusters if batches else [x.clusters for x in pure_steps], drawn.codes)
    if checks.loses_weights:
        warn(
            "The bootstrap's weights replace the problem's own, so these are estimates for unweighted data. Pass "
            "frequencies=problem.weights, or for a built-in model use model.bootstrap."
        )

    def weights(*number: int) -> np.ndarray:
        return drawn.draw(np.random.default_rng([seed, *number]))[slice(*drawn.own)].copy()

    def refit(*number: int) -> list[Estimates]:
        with watching() as made:
            return [as_estimates(attempt(estimate, weights(*number))), *made]

    def run(number: int) -> np.ndarray:
        fits, own = with_steps(refit, number)
        if not _has_parameters_of(original, fits[0]):
            raise ReplicateFailed("other parameters than the original fit")
        if StepChecks.of(own).unidentified > checks.unidentified or _unidentified(fits) - _unidentified(
            [original, *steps]
        ):
            raise ReplicateFailed("not identified")
        if not np.isfinite(fits[0]._values).all():
            raise ReplicateFailed("not finite")
        if number < 3:
            _check_weights_used([original, *steps], fits, partial(refit, number))
        return fits[0]._values

    def outcome(values: np.ndarray, errors: np.ndarray, is_flat: np.ndarray, own: StepChecks) -> Any:
        if own.unidentified > checks.unidentified or (is_flat.any() and np.any(is_flat & ~original._flat.any(axis=1))):
            return "not identified"
        return values.tolist() if np.isfinite(values).all() else "not finite"

    runner = one_at_a_time(run, executor) if batches is None else batches.runner(weights, outcome)
    identity = np.r_[original._values, seed, drawn.identity()]
    found = replicate(runner, replicates, "Bootstrap", identity, checkpoint, bool(exchanges))
    if not np.ptp(found.values, axis=0).any():
        raise InputError("Every replicate gave the same numbers, so the function ignores the weights. Use them.")

    def checks_of(number: int) -> StepChecks:
        own = weights(number)
        return StepChecks.of(with_steps(attempt, estimate, own)[1]) if batches is None else batches.checks(own)

    _warn_of_unweighted_steps(checks, checks_of)
    samples = list(dict.fromkeys(name for fit in (original, *steps) for name in fit._variance.samples))
    return _summarize(original, found, [sample] if sample else samples or ["main"])


def _warn_of_missed_variance(steps: Sequence[FitRecord], pure_clusters: Sequence[Any], codes: np.ndarray) -> None:
    """Warn if the fits allow for simulation noise, serial correlation or clusters that the resampling ignores."""
    if any(fit._basis.extra or any(x.kind == "simulation noise" for x, _ in fit._variance.terms) for fit in steps):
        warn("The noise that simulation_ratio stands for is not resampled, so these errors leave it out.")
    if any(fit._rows.lags is not None and fit._rows.units is None for fit in steps):
        warn(
            "A fit allows for correlation over time, but the bootstrap draws its units independently. Unless those "
            "are long blocks of periods, these errors miss that correlation."
        )
    ways = [
        (way, codes[fit._rows.positions])
        for fit in steps
        if fit._rows.count == len(codes)
        for way in (*fit._rows.clusters, fit._rows.units)
        if way is not None
    ]
    ways += [(way, codes) for way in pure_clusters if isinstance(way, np.ndarray) and len(way) == len(codes)]
    if any(interaction_codes(pair).max() + 1 > len(pd.unique(pair[0])) for pair in ways):
        warn("A fit is clustered, but its clusters are not resampled whole. Pass the cluster labels as `units`.")


def _has_parameters_of(original: Estimates, other: Estimates) -> bool:
    """Return whether a replicate estimates the same parameters as the original fit.

    A derived array may lose its names in a replicate, as when all its derivatives happen to be zero. That is allowed.
    """
    return other._labels == original._labels or (
        not isinstance(original, Fit)
        and other._layout == original._layout
        and are_compatible(original._layout, original._labels, other._labels)
    )


def _unidentified(fits: Sequence[Estimates]) -> set[str]:
    return {label for fit in fits for label, row in zip(fit._labels, fit._flat, strict=True) if row.any()}


def _check_weights_used(original: list[Estimates], again: list[Estimates], refit: Callable[[int], Any]) -> None:
    """Raise an error if some step gives its original estimates on every resample, and so ignores the weights.

    On discrete data a resample may leave the estimates unchanged by chance, so further resamples are tried first.
    """

    def estimates(fits: Sequence[Estimates]) -> set[bytes]:
        return {values.tobytes() for fit in fits if fit._variance.terms for values in (fit._values, *fit._ancestors)}

    unchanged = estimates(original) & estimates(again)
    for further in range(1, _FURTHER_RESAMPLES + 1):
        if not unchanged:
            return
        with suppress(ReplicateFailed):
            unchanged &= estimates(refit(further))
    if unchanged:
        raise InputError(
            "A step gave the same estimates on every resample, so it ignores the weights and its uncertainty would be "
            "missed. Pass the weights to every step. For independent samples, resample all their rows with strata=."
        )


def _warn_of_unweighted_steps(original: StepChecks, of_resample: Callable[[int], StepChecks]) -> None:
    """Warn of a `jm.estimate` that no resample changes. It may only give starting values, so it is not refused."""
    unchanged = set(original.checksums)
    for number in range(_FURTHER_RESAMPLES):
        with suppress(ReplicateFailed):
            unchanged = unchanged and unchanged & set(of_resample(number).checksums)
    if unchanged:
        warn(
            "A call of jm.estimate gave the same estimates on every resample, so it ignores the weights and these "
            "errors leave its uncertainty out. Pass it the weights, or move it out of the function."
        )


def _summarize(original: Estimates, found: Replicates, samples: Sequence[str]) -> Bootstrap:
    """Return the original estimates with the covariance of the replicates."""
    constant = np.ptp(found.values, axis=0) == 0
    factor = np.where(constant, 0.0, found.values - found.values.mean(axis=0)).T / np.sqrt(len(found.values) - 1)
    if factor.shape[1] > len(factor):  # the same covariance, without a matrix of replicates by replicates
        factor = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return Bootstrap(
        converged=original.converged,
        _layout=original._layout,
        _labels=original._labels,
        _values=original._values,
        _variance=given(np.eye(factor.shape[1]), "bootstrap", samples).mapped(factor),
        _given_factor=factor,
        _fixed=constant,
        _flat=original._flat,
        _unknown=original._unknown,
        _title="Bootstrap",
        _replicates=found,
    )
