"""The nonparametric bootstrap, by reweighting, so that every replicate has the same shapes and compiles nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, InputError, check_count, warn
from jaxmatch.inference.checkpoints import PathLike
from jaxmatch.inference.estimates import Estimates
from jaxmatch.inference.layout import flatten, take_apart
from jaxmatch.inference.replicates import ReplicateFailed, Replicates, attempt, describe_failures, replicate
from jaxmatch.inference.sampling import missing_rows
from jaxmatch.inference.variance import given


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Estimates):
    """The original estimates with the covariance of their replicates. Intervals are the replicates' percentiles."""

    _replicates: Replicates

    @property
    def draws(self) -> pd.DataFrame:
        """A row per replicate that succeeded, indexed by its number."""
        index = pd.Index(self._replicates.numbers, name="replicate")
        return pd.DataFrame(self._replicates.values, index=index, columns=list(self._labels))

    @property
    def failures(self) -> dict[str, int]:
        """How many replicates failed, by reason."""
        return dict(self._replicates.failures)

    @property
    def failed(self) -> int:
        """How many replicates failed. They are left out of everything else."""
        return sum(self._replicates.failures.values())

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        ends = np.quantile(self._replicates.values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        low, high = np.where(self._without_error, np.nan, ends)
        return low, high

    def _notes(self) -> list[str]:
        failed = f" {self.failed} failed: {describe_failures(self.failures)}." if self.failed else " None failed."
        return [f"Percentile intervals from {len(self._replicates.values):,} replicates.{failed}"]

    def derive(self, fn: Callable[[Any], Any], *, names: Sequence[str] | None = None) -> Bootstrap:
        """`fn(params)` at the original estimates and at every replicate. It needs no derivative."""
        centre = _as_estimates(fn(self.params))
        if names is not None and len(names) != len(centre._labels):
            raise InputError(f"names has {len(names)} labels, but the function returns {len(centre._labels)} numbers.")
        centre = replace(centre, converged=self.converged, _labels=tuple(map(str, names or centre._labels)))
        if self._flat.any():  # only a derivative can tell which functions are identified
            centre = replace(centre, _flat=super().derive(fn)._flat)
        old = self._replicates
        values = np.array([flatten(fn(self._tree(draw))) for draw in old.values])
        good, failures = np.isfinite(values).all(axis=1), self.failures
        if good.sum() < 2:
            raise InputError("The function is not finite at the replicates. Check it at fit.params.")
        if not good.all():
            failures["not finite"] = failures.get("not finite", 0) + int(np.sum(~good))
            warn(f"The function is not finite at {np.sum(~good)} replicates, which are left out.", ConvergenceWarning)
        return _summarize(centre, Replicates(values[good], old.numbers[good], failures), self._sample)

    @property
    def _sample(self) -> str:
        return self._variance.terms[0][0].rows.sample


def bootstrap(
    estimate: Callable[[np.ndarray], Any],
    units: Any,
    *,
    replicates: int = 200,
    seed: int = 0,
    frequencies: Any = None,
    sample: str = "main",
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Resample rows, clusters or markets, and estimate again.

    Args:
        estimate: `estimate(weights)` fits with these frequency weights, in every step of a chain, and returns a fit,
            something derived from one, or a pytree of numbers. Define likelihoods outside it, to compile them once.
        units: The number of rows (or markets), to resample them singly; or a label per row, to resample clusters.
        replicates: How many. Replicate i depends only on `seed` and i.
        seed: For the resampling.
        frequencies: How many observations each row stands for, if not one. The weights then include them.
        sample: As for `mle`.
        checkpoint: A file in which finished replicates are kept. If it exists, the work resumes from it.
    """
    check_count("replicates", replicates, 2)
    check_count("seed", seed, 0)
    is_by_row = isinstance(units, Integral)
    if not is_by_row and np.ndim(units) != 1:
        raise InputError("units must be the number of rows, or a cluster label for each row.")
    labels = np.arange(units) if is_by_row else np.asarray(units)
    missing_rows({"units": labels}, pd.RangeIndex(len(labels)), "raise")
    codes, distinct = pd.factorize(labels)
    if len(distinct) < 2:
        raise InputError("There is only one unit to resample. Use a finer one.")
    base = np.ones(len(codes)) if frequencies is None else np.asarray(frequencies, dtype=float)
    if base.shape != codes.shape or not (np.all(base >= 0) and 2 <= base.sum() < np.inf):
        raise InputError(f"frequencies must hold a count, zero or more, for each of the {len(codes):,} rows.")

    original = _as_estimates(estimate(base.copy()))
    if not original.converged:
        raise InputError("The fit on the original sample did not converge, so there is nothing to bootstrap.")

    def run(number: int) -> np.ndarray:
        rng = np.random.default_rng([seed, number])
        if is_by_row:
            weights = rng.multinomial(round(base.sum()), base / base.sum()).astype(float)
        else:
            weights = base * rng.multinomial(len(distinct), np.full(len(distinct), 1 / len(distinct)))[codes]
        result = attempt(estimate, weights.copy())
        again = _as_estimates(result)
        if again._labels != original._labels:
            raise ReplicateFailed("other parameters than the original fit")
        if np.any(again._flat.any(axis=1) & ~original._flat.any(axis=1)):
            raise ReplicateFailed("not identified")
        if not np.isfinite(again._values).all():
            raise ReplicateFailed("not finite")
        if isinstance(result, Estimates) and number < 3 and np.any(weights != base):
            _check_weights_used(original, again)
        return again._values

    identity = np.r_[original._values, seed, len(codes), len(distinct), codes @ np.cos(np.arange(len(codes)))]
    return _summarize(original, replicate(run, replicates, "Bootstrap", identity, checkpoint), sample)


def _check_weights_used(original: Estimates, again: Estimates) -> None:
    pairs = zip((original._values, *original._ancestors), (again._values, *again._ancestors), strict=False)
    if any(np.array_equal(before, after) for before, after in pairs):
        raise InputError(
            "A step gave the same estimates on a resample, so it ignores the weights and its uncertainty would be "
            "missed. Pass the weights to every step."
        )


def _as_estimates(result: Any) -> Estimates:
    if isinstance(result, Estimates):
        return result
    layout, leaves, labels = take_apart(result)
    if not labels or any(isinstance(leaf, Estimates) for leaf in leaves):
        raise InputError("Return a fit or a pytree of numbers. To return several fits, join them with jm.stack.")
    none = np.zeros(len(labels), dtype=bool)
    return Estimates(
        converged=True,
        _layout=layout,
        _labels=tuple(labels),
        _values=flatten(result),
        _variance=given(np.zeros((0, 0)), "", ""),
        _fixed=none,
        _flat=np.zeros((len(labels), 0)),
        _unknown=none,
    )


def _summarize(original: Estimates, found: Replicates, sample: str) -> Bootstrap:
    constant = np.ptp(found.values, axis=0) == 0
    factor = np.where(constant, 0.0, found.values - found.values.mean(axis=0)).T / np.sqrt(len(found.values) - 1)
    return Bootstrap(
        converged=original.converged,
        _layout=original._layout,
        _labels=original._labels,
        _values=original._values,
        _variance=given(np.eye(factor.shape[1]), "bootstrap", sample).mapped(factor),
        _given_factor=factor,
        _fixed=constant,
        _flat=original._flat,
        _unknown=original._unknown,
        _title="Bootstrap",
        _replicates=found,
    )
