"""Numbers with a covariance, and what follows from them by the delta method."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmatch.errors import ConvergenceWarning, IdentificationWarning, InputError, check_level, listing, warn
from jaxmatch.inference.covariance.identification import carry_flat
from jaxmatch.inference.covariance.variance import Variance
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.values import ParameterValues
from jaxmatch.inference.problem import jumps
from jaxmatch.inference.results import saving
from jaxmatch.inference.results.hypotheses import ChiSquaredTest, FTest, wald_statistic
from jaxmatch.inference.results.linearization import Linearization, linearize
from jaxmatch.numerics.factors import singular_directions, square_root
from jaxmatch.report.convergence import is_marking, marked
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
    _given_slopes: np.ndarray | None = None  # see `_slopes`

    def _with(self, **changes: Any) -> Self:
        """Return a copy that keeps the computed covariance, for changes that do not affect it."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @cached_property
    def _matrix(self) -> np.ndarray:
        """The covariance, finite even in directions that are not identified. It is for display, not for computing."""
        matrix = self._factor @ self._factor.T
        np.fill_diagonal(matrix, np.sum(self._factor**2, axis=1))  # the very numbers of `_errors`
        return matrix

    @cached_property
    def _factor(self) -> np.ndarray:
        """F with `F @ F.T` the covariance."""
        return self._variance.factor() if self._given_factor is None else self._given_factor

    def _slopes(self, jacobian: np.ndarray) -> np.ndarray:
        """Return some functions' derivatives in the estimates that were fitted, each times its standard error."""
        if self._given_slopes is None:
            return jacobian * np.linalg.norm(self._factor, axis=1)
        return jacobian @ self._given_slopes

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
        return self._marked(pd.DataFrame(matrix, index=list(self._labels), columns=list(self._labels)))

    @property
    def cov_factor(self) -> np.ndarray:
        """A matrix F such that `F @ F.T` is the covariance. Its rows for `lacks_std_error` mean nothing."""
        return self._factor.copy()

    @property
    def is_fixed(self) -> np.ndarray:
        """For each of `labels`, whether the value was held and not estimated."""
        return self._fixed.copy()

    @property
    def lacks_std_error(self) -> np.ndarray:
        """For each of `labels`, whether it has no standard error, as when it is not identified or is on a bound."""
        return self._without_error

    @property
    def unidentified_directions(self) -> np.ndarray:
        """A row for each of `labels`, and a column for each direction along which the data say nothing."""
        return self._flat.copy()

    @property
    def title(self) -> str:
        """The heading of the summary."""
        return self._title

    def with_description(self, title: str) -> Self:
        """Return these estimates with another heading for their summary."""
        return self._with(_title=title)

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of these estimates, with `attrs["converged"] = False` if a fit behind it did not converge."""
        return table if self.converged else marked(table)

    def _critical_value(self, level: float) -> float:
        """Return how many standard errors an interval reaches on each side."""
        from scipy.special import stdtrit

        share = (1 + level) / 2
        return NormalDist().inv_cdf(share) if self._df == np.inf else float(stdtrit(self._df, share))

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = self._critical_value(level) * self._errors
        return self._values - reach, self._values + reach

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, z, p_value, ci_low, ci_high. A fixed one has only its estimate.

        After `with_cov(distribution="t")`, the column `z` is the t statistic.
        """
        from scipy.special import ndtr, stdtr

        check_level(level)
        errors = np.where(self._fixed, np.nan, self._errors)
        z = self._values / np.where(errors > 0, errors, np.nan)
        low, high = np.where(self._fixed, np.nan, self._interval(level))
        tail = ndtr(-np.abs(z)) if self._df == np.inf else stdtr(self._df, -np.abs(z))
        columns = {"std_error": errors, "z": z, "p_value": 2 * tail, "ci_low": low, "ci_high": high}
        index = pd.Index(self._labels, name="parameter")
        return self._marked(pd.DataFrame({"estimate": self._values, **columns}, index=index))

    def draw_errors(self, count: int, seed: int | Sequence[int] = 0) -> np.ndarray:
        """Draw the estimates' sampling error, to simulate intervals for results that have no derivative.

        The draws are normal with the estimates' covariance, or t after `with_cov(distribution="t")`. They take no
        account of bounds, and they mean nothing for the estimates in `lacks_std_error`.

        Returns:
            An array with a row for each draw and a column for each of `labels`. Add it to `vector`.
        """
        if not (self.converged or is_marking()):
            warn("These counterfactuals rest on a fit that did not converge.", ConvergenceWarning)
        factor, rng = self._factor, np.random.default_rng(seed)
        if self._given_factor is None and singular_directions(factor, 1e-13)[1].min(initial=1.0) > 1e-4:
            factor = square_root(self._matrix)  # principal axes, so that a seed's draws depend on the covariance alone
        moves = rng.normal(size=(count, factor.shape[1])) @ factor.T
        return moves if self._df == np.inf else moves / np.sqrt(rng.chisquare(self._df, (count, 1)) / self._df)

    def _remarks(self) -> list[str]:
        """For each value, why it has no standard error."""
        flat = (self._flat != 0).any(axis=1)
        return np.select([self._fixed, flat, self._unknown], ["fixed", "not identified", "undefined"], "").tolist()

    def _facts(self) -> dict[str, str]:
        facts = {"Covariance": self._variance.describe()}
        return facts if self._df == np.inf else facts | {"Distribution": f"t({self._df:.10g})"}

    def _notes(self) -> list[str]:
        return []

    def _further_rows(self) -> Estimates | None:
        """Return any estimates that the summary shows under these."""
        return None

    def summary(self, level: float = 0.95) -> Summary:
        """The results as text, which a notebook shows as HTML."""
        title = self._title if self.converged else f"NOT CONVERGED: {self._title}. Do not report these numbers."
        tidy, remarks, notes = self.tidy(level), np.array(self._remarks()), self._notes()
        hidden = self._fixed & (self._values == 0)
        if hidden.sum() > 6:
            tidy, remarks = tidy[~hidden], remarks[~hidden]
            notes = [f"{hidden.sum():,} entries fixed at zero are not shown.", *notes]
        if (further := self._further_rows()) is not None:
            tidy, remarks = pd.concat([tidy, further.tidy(level)]), np.r_[remarks, further._remarks()]
        return summarize(title, self._facts(), tidy, remarks.tolist(), notes, level, "z" if self._df == np.inf else "t")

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

    def derive(
        self, fn: Callable[[Any], Any] | Linearization, *, names: Any = None, memory: float | None = None
    ) -> Estimates:
        """The delta method: `fn(params)` with its covariance.

        Args:
            fn: Any JAX function from `params` to a pytree of numbers. It may solve an equilibrium.
            names: A label for each number that `fn` returns, in place of labels from the pytree. A Series or DataFrame
                gives its own labels, and a dict gives each output array's.
            memory: The gigabytes that the derivatives should fit. The default is the fit's own `memory`.
        """
        linear = linearize(fn, self, memory=memory).named(names)
        broken = self._broken(linear)
        if broken.any():
            warn(
                f"The value or derivative of {listing(np.array(linear.labels)[broken])} is not finite at the estimate, "
                "so there is no standard error. An equilibrium that did not converge has this effect.",
                ConvergenceWarning,
            )
        return self._derived(linear)

    def _derived(self, linear: Linearization) -> Estimates:
        derived = Estimates(**self._through(self._without_jumps(linear)))
        self._warn_of_lost_digits(derived._errors < 1e-6 * np.linalg.norm(derived._given_slopes, axis=1))  # type: ignore[arg-type]
        return derived

    def _warn_of_lost_digits(self, cancels: Any) -> None:
        if np.any(cancels) and self._variance.terms and self._variance.terms[0][0].is_formed:
            warn(
                "The variances of the estimates almost cancel here, and the saved covariance has too few digits to say "
                "what is left. Unless the model imposes that, the result is unreliable: fit the model again."
            )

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
            "_given_slopes": self._slopes(jacobian),
            "_df": self._df,
            "_given_factor": jacobian @ self._factor,
            "_fixed": ~jacobian.any(axis=1) & ~broken,
            "_flat": carry_flat(jacobian, self._flat),
            "_unknown": (jacobian[:, self._unknown] != 0).any(axis=1) | broken,
            "_ancestors": self._ancestors,
        }

    def wald(self, fn: Callable[[Any], Any] | Linearization) -> ChiSquaredTest | FTest:
        """Test that every number in `fn(params)` is zero. A restriction that others imply is not counted.

        The test is chi-squared, or an F test after `with_cov(distribution="t")`.
        """
        linear = linearize(fn, self)
        gap = self._derived(linear)
        values, sizes = linear.values, np.abs(np.where(self._fixed, 0.0, linear.jacobian))
        if not (self.converged or is_marking()):
            warn("This Wald test rests on a fit that did not converge.", ConvergenceWarning)
        if gap._without_error.any() or not np.isfinite(gap._factor).all():
            warn("The restrictions have no standard errors, so they cannot be tested.", IdentificationWarning)
            statistic, df = np.nan, len(values)
        else:
            assert gap._given_slopes is not None
            gross = sizes @ np.linalg.norm(self._factor if self._given_slopes is None else self._given_slopes, axis=1)
            magnitude = np.abs(values) + sizes @ np.abs(self._values)
            statistic, df = wald_statistic(values, gap._factor, gap._given_slopes, gross, magnitude)
            self._warn_of_lost_digits(df < len(values))
        if self._df == np.inf:
            return ChiSquaredTest("Wald test", statistic, df)
        return FTest("Wald test", statistic / df, df, self._df)


def stack(fits: Mapping[str, Estimates]) -> Estimates:
    """Several fits as one, with the covariance between them, so that `derive` and `wald` work across fits.

    `params` is a dict of each fit's. Fits with the same `sample` share rows or cluster labels and get a joint robust
    covariance. Fits on different samples are independent and keep their own. If any fit uses a t distribution, the
    result does, with the fewest degrees of freedom among the fits.
    """
    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Estimates) for fit in fits.values())):
        raise InputError('Pass fits as a dict by name, such as {"first": fit1, "second": fit2}.')
    parts = list(fits.values())
    identity = np.eye(sum(len(part._values) for part in parts))
    placements = np.split(identity, np.cumsum([len(part._values) for part in parts])[:-1], axis=1)
    variance = Variance((), len(identity))
    for part, placement in zip(parts, placements, strict=True):
        variance += part._variance.mapped(placement)
    df = min(part._df for part in parts)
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
        _df=df if df == np.inf else min(df, variance.degrees_of_freedom()),
        _ancestors=tuple(values for part in parts for values in (part._values, *part._ancestors)),
    )
    variance.factor()  # fits that cannot be combined are refused now, not at first use
    variance.warn_if_indefinite()
    return stacked
