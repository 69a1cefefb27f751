"""Numbers with a covariance, and what follows from them by the delta method."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, InputError, check_level, listing, warn
from jaxmatch.inference.covariance.identification import carry_flat
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem import jumps
from jaxmatch.inference.results import saving
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.linearization import Linearization, linearize
from jaxmatch.numerics.factors import generalized_inverse, square_root
from jaxmatch.report.summary import Summary, summarize


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(ParameterValues):
    """A pytree of estimates with their covariance. `Fit.derive` and `jm.stack` return these, and a `Fit` is one.

    Attributes:
        converged: Whether every fit behind the numbers converged.
    """

    converged: bool
    _variance: Variance
    _fixed: np.ndarray  # mask of values that were not estimated
    _flat: np.ndarray  # (values, directions) along which the data say nothing
    _unknown: np.ndarray  # mask of values with no standard error for another reason, such as a bound
    _title: str = "Derived estimates"
    _ancestors: tuple[np.ndarray, ...] = ()  # the estimates of the earlier steps, for the bootstrap to check
    _given_factor: np.ndarray | None = None  # see `_factor`; with it, many derived values need no square matrix
    _df: float = np.inf  # if finite, tests and intervals use t and F with so many degrees of freedom

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The covariance, finite even in directions that are not identified."""
        return self._variance.matrix() if self._given_factor is None else self._given_factor @ self._given_factor.T

    @cached_property
    def _factor(self) -> np.ndarray:
        """F with `F @ F.T` the covariance."""
        return square_root(self._matrix) if self._given_factor is None else self._given_factor

    @property
    def _without_error(self) -> np.ndarray:
        return self._unknown | (self._flat != 0).any(axis=1)

    @property
    def _errors(self) -> np.ndarray:
        variances = np.diag(self._matrix) if self._given_factor is None else np.sum(self._given_factor**2, axis=1)
        return np.where(self._without_error, np.nan, np.sqrt(np.maximum(variances, 0)))

    @property
    def std_errors(self) -> Any:
        """Standard errors, shaped like `params`: zero if fixed, NaN if not identified or on a bound."""
        return self._tree(self._errors)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, labelled."""
        unknown = self._without_error
        matrix = np.where(unknown[:, None] | unknown[None, :], np.nan, self._matrix)
        return pd.DataFrame(matrix, index=list(self._labels), columns=list(self._labels))

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = NormalDist().inv_cdf((1 + level) / 2) * self._errors
        return self._values - reach, self._values + reach

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, z, p_value, ci_low, ci_high. A fixed one has only its estimate."""
        from scipy.special import ndtr

        check_level(level)
        errors = np.where(self._fixed, np.nan, self._errors)
        z = self._values / np.where(errors > 0, errors, np.nan)
        low, high = np.where(self._fixed, np.nan, self._interval(level))
        columns = {"std_error": errors, "z": z, "p_value": 2 * ndtr(-np.abs(z)), "ci_low": low, "ci_high": high}
        return pd.DataFrame({"estimate": self._values, **columns}, index=pd.Index(self._labels, name="parameter"))

    def _as_probabilities(self, level: float) -> pd.DataFrame:
        """`tidy` without tests, and with intervals that are normal in the log odds."""
        from scipy.special import expit, logit

        table = self.tidy(level).drop(columns=["z", "p_value"])
        share = np.clip(self._values, 0.0, 1.0)
        reach = (table["ci_high"] - table["estimate"]).where(~self._fixed, 0.0) / np.maximum(
            share * (1 - share), 1e-200
        )
        return table.assign(ci_low=expit(logit(share) - reach), ci_high=expit(logit(share) + reach))

    def _moves(self, count: int, seed: Sequence[int]) -> np.ndarray:
        """(count, values): draws of the estimates' error, for results that have no derivative."""
        if not self.converged:
            warn("These counterfactuals rest on a fit that did not converge.", ConvergenceWarning)
        return np.random.default_rng(seed).normal(size=(count, self._factor.shape[1])) @ self._factor.T

    def _remarks(self) -> list[str]:
        """For each value, why it has no standard error."""
        flat = (self._flat != 0).any(axis=1)
        return np.select([self._fixed, flat, self._unknown], ["fixed", "not identified", "undefined"], "").tolist()

    def _facts(self) -> dict[str, str]:
        return {"Covariance": self._variance.describe()}

    def _notes(self) -> list[str]:
        return []

    def summary(self, level: float = 0.95) -> Summary:
        """The results as text, which a notebook shows as HTML."""
        title = self._title if self.converged else f"NOT CONVERGED: {self._title}. Do not report these numbers."
        tidy, remarks, notes = self.tidy(level), np.array(self._remarks()), self._notes()
        hidden = self._fixed & (self._values == 0)
        if hidden.sum() > 6:
            tidy, remarks = tidy[~hidden], remarks[~hidden]
            notes = [f"{hidden.sum():,} entries fixed at zero are not shown.", *notes]
        return summarize(title, self._facts(), tidy, remarks.tolist(), notes, level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def save(self, path: str | os.PathLike[str], *, scores: bool = True) -> None:
        """Write the estimates to a file that `jm.load` reads. An existing file is replaced whole or not at all.

        Args:
            path: The file. The customary suffix is `.jmfit`.
            scores: Whether to keep what is stored per row: scores, weights, cluster labels and residuals. Without them
                the file is small and holds no microdata, but the loaded fit cannot change its covariance or be
                combined with another on its sample.
        """
        saving.save(self, path, scores)

    def derive(self, fn: Callable[[Any], Any] | Linearization, *, names: Sequence[str] | None = None) -> Estimates:
        """The delta method: `fn(params)` with its covariance.

        Args:
            fn: Any JAX function from `params` to a pytree of numbers. It may solve an equilibrium.
            names: A label for each number that `fn` returns, in place of labels from the pytree.
        """
        linear = linearize(fn, self).named(names)
        broken = self._broken(linear)
        if broken.any():
            warn(
                f"The value or derivative of {listing(np.array(linear.labels)[broken])} is not finite at the estimate, "
                "so there is no standard error. An equilibrium that did not converge has this effect.",
                ConvergenceWarning,
            )
        return Estimates(**self._through(self._without_jumps(linear)))

    def _without_jumps(self, linear: Linearization) -> Linearization:
        """The derivatives of outputs that jump within about a standard error become NaN, with a warning."""
        if linear.function is None or not (self._factor.size and np.isfinite(self._factor).all()):
            return linear
        errors = np.linalg.norm(np.where(self._fixed, 0.0, linear.jacobian) @ self._factor, axis=1)
        found = linear.function.jumps(self._values, linear, self._factor, errors)
        if found.any():
            warn(
                f"{listing(np.array(linear.labels)[found])} jumps as the parameters move, so it has no standard error. "
                f"{jumps.REMEDY}; or use the `derive` of a jm.bootstrap.",
                ConvergenceWarning,
            )
        return linear._replace(jacobian=np.where(found[:, None], np.nan, linear.jacobian))

    def _broken(self, linear: Linearization) -> np.ndarray:
        return ~np.isfinite(linear.jacobian[:, ~self._fixed]).all(axis=1) | ~np.isfinite(linear.values)

    def _through(self, linear: Linearization) -> dict[str, Any]:
        """The fields of a function of these estimates."""
        broken = self._broken(linear)
        jacobian = np.where(broken[:, None] | self._fixed, 0.0, linear.jacobian)
        return {
            "converged": self.converged,
            "_layout": linear.layout,
            "_labels": tuple(linear.labels),
            "_values": linear.values,
            "_variance": self._variance.mapped(jacobian),
            "_given_factor": jacobian @ self._factor,
            "_fixed": ~jacobian.any(axis=1) & ~broken,
            "_flat": carry_flat(jacobian, self._flat),
            "_unknown": (jacobian[:, self._unknown] != 0).any(axis=1) | broken,
            "_ancestors": self._ancestors,
        }

    def wald(self, fn: Callable[[Any], Any] | Linearization) -> ChiSquaredTest:
        """Test that every number in `fn(params)` is zero. A restriction that others imply is not counted."""
        linear = linearize(fn, self)
        gap = Estimates(**self._through(self._without_jumps(linear)))
        values, jacobian = linear.values, np.where(self._fixed, 0.0, linear.jacobian)
        if not self.converged:
            warn("This Wald test rests on a fit that did not converge.", ConvergenceWarning)
        if gap._without_error.any() or not np.isfinite(gap._matrix).all():
            warn("The restrictions have no standard errors, so they cannot be tested.", IdentificationWarning)
            return ChiSquaredTest("Wald test", np.nan, len(values))
        # Variance that cancels to rounding, as for alpha + beta where that sum is imposed, is none.
        gross = np.abs(jacobian) @ np.linalg.norm(self._factor, axis=1)
        varies = gap._errors > 1e-8 * gross
        root, null = generalized_inverse(gap._matrix * np.outer(varies, varies))
        magnitude = np.abs(values) + np.abs(jacobian) @ np.abs(self._values)
        if len(root) == 0 or np.any(np.abs(null @ values) > 1e-6 * np.abs(null) @ magnitude):
            raise InputError(
                f"Only {len(root)} of the {len(values)} restrictions have sampling variance, so they cannot all be "
                "tested. Remove those on fixed parameters, those the model imposes, and any beyond the number of "
                "clusters."
            )
        return ChiSquaredTest("Wald test", float(np.sum((root @ values) ** 2)), len(root))


def stack(fits: Mapping[str, Estimates]) -> Estimates:
    """Several fits as one, with the covariance between them, so that `derive` and `wald` work across fits.

    `params` is a dict of each fit's. Fits with the same `sample` share rows or cluster labels and get a joint robust
    covariance. Fits on different samples are independent and keep their own.
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Estimates) for fit in fits.values())):
        raise InputError('Pass fits as a dict by name, such as {"first": fit1, "second": fit2}.')
    parts = list(fits.values())
    identity = np.eye(sum(len(part._values) for part in parts))
    placements = np.split(identity, np.cumsum([len(part._values) for part in parts])[:-1], axis=1)
    variance = Variance((), len(identity))
    for part, placement in zip(parts, placements, strict=True):
        variance += part._variance.mapped(placement)
    stacked = Estimates(
        converged=all(part.converged for part in parts),
        _layout=Layout("dict", tuple(fits), tuple(part._layout for part in parts)),
        _labels=tuple(f"{name}.{label}" for name, part in fits.items() for label in part._labels),
        _values=np.concatenate([part._values for part in parts]),
        _variance=variance,
        _fixed=np.concatenate([part._fixed for part in parts]),
        _flat=np.hstack([placement @ part._flat for part, placement in zip(parts, placements, strict=True)]),
        _unknown=np.concatenate([part._unknown for part in parts]),
        _title="Stacked estimates",
        _ancestors=tuple(values for part in parts for values in (part._values, *part._ancestors)),
    )
    _ = stacked._matrix  # fits that cannot be combined are refused now, not at first use
    return stacked
