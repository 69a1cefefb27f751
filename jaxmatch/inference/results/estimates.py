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
    """Estimated numbers with their covariance, from which follow standard errors, intervals and tests.

    `derive`, `jm.stack` and `jm.published` return `Estimates`. `jm.Fit` and `jm.Bootstrap` are subclasses, so they have
    all these methods too. The numbers are in `params`, as a pytree: a number, an array, or a nested dict, list or tuple
    of them.

    Attributes:
        converged: Whether every fit behind the numbers converged.

    Examples:
        >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
        >>> isinstance(wages, jm.Estimates), wages.labels, float(wages.std_errors["women"])
        (True, ('men', 'women'), 0.04)
    """

    converged: bool
    _variance: Variance
    _fixed: np.ndarray  # mask of values that were not estimated
    _flat: np.ndarray  # shape (values, directions): the directions that the data do not identify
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
        """A square root of the covariance: a matrix F such that `F @ F.T` is the covariance."""
        return self._variance.factor() if self._given_factor is None else self._given_factor

    def _slopes(self, jacobian: np.ndarray) -> np.ndarray:
        """Return the derivatives of functions with respect to the originally fitted parameters.

        `jacobian` holds the derivatives with respect to these estimates. Each column of the result is multiplied by its
        parameter's standard error, so that the sizes of the columns can be compared.
        """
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
        """The standard errors, shaped like `params`: zero if fixed, and NaN if not identified or on a bound."""
        return self._tree(self._errors)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, as a DataFrame whose rows and columns are `labels`."""
        unknown = self._without_error
        matrix = np.where(unknown[:, None] | unknown[None, :], np.nan, self._matrix)
        return self._marked(pd.DataFrame(matrix, index=list(self._labels), columns=list(self._labels)))

    @property
    def cov_factor(self) -> np.ndarray:
        """A matrix F such that `F @ F.T` is the covariance. Ignore the rows where `lacks_std_error` is true."""
        return self._factor.copy()

    @property
    def is_fixed(self) -> np.ndarray:
        """For each of `labels`, whether the value was held fixed and not estimated."""
        return self._fixed.copy()

    @property
    def lacks_std_error(self) -> np.ndarray:
        """For each of `labels`, whether it has no standard error, as when it is not identified or is on a bound."""
        return self._without_error

    @property
    def unidentified_directions(self) -> np.ndarray:
        """The directions in which the estimates can move without changing the objective.

        The matrix has a row for each of `labels` and a column for each direction. It has no columns if every parameter
        is identified.
        """
        return self._flat.copy()

    @property
    def title(self) -> str:
        """The heading of the summary."""
        return self._title

    def with_description(self, title: str) -> Self:
        """Return these estimates with another heading for their summary.

        Args:
            title: The heading.

        Returns:
            A copy with the new `title`.

        Examples:
            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> wages.with_description("Mean log wages").title
            'Mean log wages'
        """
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
        """Return the estimates as a DataFrame, with a row for each of `labels`.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A DataFrame with the columns `estimate`, `std_error`, `z`, `p_value`, `ci_low` and `ci_high`. `z` is the
            estimate over its standard error, and keeps that name under a t distribution. `p_value` is for the two-sided
            test that the value is zero. A fixed value has only its estimate.

        Examples:
            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> print(wages.tidy(level=0.9).round(3))
                       estimate  std_error      z  p_value  ci_low  ci_high
            parameter
            men             3.0       0.03  100.0      0.0   2.951    3.049
            women           2.5       0.04   62.5      0.0   2.434    2.566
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
        """Draw from the distribution of the estimates' sampling error.

        Use the draws to simulate an interval for a result that has no derivative, where `derive` cannot be used. They
        are normal with mean zero and the estimates' covariance, or t after `with_cov(distribution="t")`. They ignore
        the parameters' bounds, and they mean nothing where `lacks_std_error` is true.

        Args:
            count: The number of draws.
            seed: The seed of the random numbers.

        Returns:
            An array with a row for each draw and a column for each of `labels`. Add it to `vector` to get draws of the
            parameters.

        Examples:
            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> draws = wages.vector + wages.draw_errors(10_000)
            >>> draws.mean(axis=0).round(2).tolist(), draws.std(axis=0).round(3).tolist()
            ([3.0, 2.5], [0.03, 0.04])
        """
        if not (self.converged or is_marking()):
            warn("These counterfactuals rest on a fit that did not converge.", ConvergenceWarning)
        factor, rng = self._factor, np.random.default_rng(seed)
        if self._given_factor is None and singular_directions(factor, 1e-13)[1].min(initial=1.0) > 1e-4:
            factor = square_root(self._matrix)  # principal axes, so that a seed's draws depend on the covariance alone
        moves = rng.normal(size=(count, factor.shape[1])) @ factor.T
        return moves if self._df == np.inf else moves / np.sqrt(rng.chisquare(self._df, (count, 1)) / self._df)

    def _remarks(self) -> list[str]:
        """Return for each value the reason why it has no standard error, or "" if it has one."""
        flat = (self._flat != 0).any(axis=1)
        return np.select([self._fixed, flat, self._unknown], ["fixed", "not identified", "undefined"], "").tolist()

    def _facts(self) -> dict[str, str]:
        """Return the lines above the summary's table, as texts by name."""
        facts = {"Covariance": self._variance.describe()}
        return facts if self._df == np.inf else facts | {"Distribution": f"t({self._df:.10g})"}

    def _notes(self) -> list[str]:
        """Return the sentences under the summary's table."""
        return []

    def _further_rows(self) -> Estimates | None:
        """Return any estimates that the summary shows under these."""
        return None

    def summary(self, level: float = 0.95) -> Summary:
        """Return a printable report of the estimates, their standard errors, tests and intervals.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A `jm.Summary`, which is a string that a notebook shows as an HTML table. Its first line says NOT CONVERGED
            if a fit behind the numbers did not converge.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> print(fit.summary())
            Least squares
            Observations: 4
            R-squared: 0.6154
            Covariance: robust
            -------------------------------------------------------------
                       estimate  std. error     z      p     2.5%   97.5%
            -------------------------------------------------------------
            Intercept    2.0000      1.0000  2.00  0.046   0.0400  3.9600
            x            4.0000      2.2361  1.79  0.074  -0.3826  8.3826
            -------------------------------------------------------------
            Condition number 5.8.
        """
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
        """Write the estimates to a file that `jm.load` reads. If writing fails, an existing file is left intact.

        Args:
            path: The file. The customary suffix is `.jmfit`.
            scores: Whether to keep what is stored for each row: scores, weights, cluster labels and residuals. Without
                them the file is small and holds no microdata, but the loaded fit cannot change its covariance or be
                combined with another fit on the same sample.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> fit.save("wages.jmfit")
            >>> round(float(jm.load("wages.jmfit").params["x"]), 3)
            4.0
        """
        saving.save(self, path, scores)

    def derive(
        self, fn: Callable[[Any], Any] | Linearization, *, names: Any = None, memory: float | None = None
    ) -> Estimates:
        """Return a function of the parameters, with its covariance by the delta method.

        If V is the covariance of the parameters and J is the Jacobian of `fn` at the estimates, the covariance of
        `fn(params)` is `J V J'`. JAX computes J by automatic differentiation.

        Args:
            fn: Any JAX function from `params` to a number, an array or a dict of them. It may solve an equilibrium. A
                `Linearization` of such a function is accepted too.
            names: A list with a label for each number that `fn` returns. A Series or DataFrame gives its own labels,
                and a dict gives labels for each array that it names. By default the labels come from the result's keys.
            memory: The memory, in gigabytes, within which to compute the derivatives. The default is the fit's own.

        Returns:
            `Estimates` whose `params` is `fn(params)`.

        Examples:
            The gap between two independent estimates has the standard error `sqrt(0.03**2 + 0.04**2)`.

            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> gap = wages.derive(lambda p: p["men"] - p["women"])
            >>> float(gap.params), round(float(gap.std_errors), 3)
            (0.5, 0.05)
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
        """Set to NaN the derivatives of outputs that jump within about a standard error, and warn of them."""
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
        """Return the mask of the outputs whose value or derivative is not finite."""
        return ~np.isfinite(linear.jacobian[:, ~self._fixed]).all(axis=1) | ~np.isfinite(linear.values)

    def _through(self, linear: Linearization) -> dict[str, Any]:
        """Return the constructor's arguments for the `Estimates` of a linearised function of these estimates."""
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
        """Test the hypothesis that every number in `fn(params)` is zero, by a Wald test.

        The statistic is `r' inv(V) r`, where r is `fn(params)` and V is its covariance by the delta method. A
        restriction that the others imply does not count towards the degrees of freedom.

        Args:
            fn: A JAX function from `params` to the numbers that are zero under the hypothesis, or a `Linearization`.

        Returns:
            A `jm.ChiSquaredTest`, or a `jm.FTest` after `with_cov(distribution="t")`.

        Examples:
            The gap of 0.5 is ten times its standard error, so the statistic is 100.

            >>> wages = jm.published({"men": 3.0, "women": 2.5}, std_errors={"men": 0.03, "women": 0.04})
            >>> wages.wald(lambda p: p["men"] - p["women"])
            Wald test: chi2(1) = 100.0000, p = 0.0000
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
    """Join several fits into one set of estimates, so that `derive` and `wald` can work across them.

    Fits with the same `sample` name, as all have by default, are taken to share their rows or cluster labels. They get
    a joint robust covariance. Fits with different `sample` names are independent, and each keeps its own covariance. If
    any fit uses a t distribution, so does the result, with the fewest degrees of freedom among the fits.

    Args:
        fits: A dict from names to fits or other estimates.

    Returns:
        `Estimates` whose `params` is a dict from each name to that fit's `params`.

    Examples:
        Test whether two independent samples have the same mean. Each mean has a variance of 1.

        >>> men = jm.iv("y ~ 1", pd.DataFrame({"y": [4.0, 6.0]}), sample="men")
        >>> women = jm.iv("y ~ 1", pd.DataFrame({"y": [2.0, 4.0]}), sample="women")
        >>> both = jm.stack({"men": men, "women": women})
        >>> both.wald(lambda p: p["men"]["Intercept"] - p["women"]["Intercept"])
        Wald test: chi2(1) = 2.0000, p = 0.1573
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
