"""The result of every estimator."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, suggestion, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.periods import NeweyWest, with_periods
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.absorbed_effects import count_effects
from jaxmatch.inference.covariance.inputs import NO_SAMPLE, CovarianceInputs, no_scores
from jaxmatch.inference.covariance.variance import ScoreSource, Variance, degrees_left, given, given_factor
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.parameters.space import Space
from jaxmatch.inference.results import derived_rows
from jaxmatch.inference.results.diagnostics import ACROSS_JUMPS, Diagnostics
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.inference.results.hypotheses import ChiSquaredTest
from jaxmatch.inference.results.linearization import Linearization, linearize
from jaxmatch.inference.results.transformed_intervals import transformed_interval
from jaxmatch.numerics.watchers import Watchers

_TESTED_UNDER = "covariance of the tests"  # the key in `specification` for the covariance of the J and F tests
_SHOWN = "shown: "  # the prefix of keys whose values the summary shows
_BOUND = "lower bound: "  # the prefix of keys that hold the lower end of a one-sided interval
_OPEN = "open above: "  # the prefix of keys that mark an interval with no upper end
_GIVEN_DF = "degrees of freedom of the design"  # the key for the `df` of `with_given_covariance`
_TRANSFORMED = "transformed intervals"  # the key that `with_transformed_intervals` sets
_NOTED_NOISE, _WARNED_NOISE = 0.5, 1.0  # noise ratios at which a 95% interval covers only 92% and 83% of the time
_watchers: Watchers[Fit] = Watchers("fits")
_are_quiet = ContextVar("quiet fits", default=False)


def watching() -> AbstractContextManager[list[Fit]]:
    """Return a context that yields a list, to which every fit finalised inside the context is added."""
    return _watchers.watching()


@contextmanager
def auxiliary_fits(*, quiet: bool = False) -> Iterator[None]:
    """Return a context for fits that are not steps of an estimator, such as a rough fit for starting values.

    `jm.bootstrap` requires each fit inside a replicate to converge and to use the resampling weights. Fits made in this
    context are exempt from both checks.

    Args:
        quiet: Whether to suppress the warnings from these fits' diagnostics. If you keep one of the fits as your
            result, call its `finalize` outside the context to give its warnings.

    Returns:
        A context manager for a `with` statement.

    Examples:
        One step is too few for this search to converge, but it gives no warning.

        >>> from jaxmatch.inference import auxiliary_fits
        >>> durations = np.array([1.0, 2.0, 2.0, 3.0])
        >>> with auxiliary_fits(quiet=True):
        ...     rough = jm.mle(lambda rate, y: jnp.log(rate) - rate * y, jm.Positive(1.0), durations, max_steps=1)
        >>> rough.converged
        False
    """
    token = _are_quiet.set(quiet)
    try:
        with _watchers.hidden():
            yield
    finally:
        _are_quiet.reset(token)


def _independent(rows: Rows) -> Rows:
    """Return the rows without their clusters or Newey-West lags."""
    return replace(rows, clusters=(), lags=None, periods=None, units=None, _sums_ways=False)


class FitArguments(dict[str, Any]):
    """The arguments of a model's `fit`. Pickling drops them, because they may hold functions or an executor."""

    def __reduce__(self) -> tuple[Any, ...]:
        return FitArguments, ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """The result of an estimator: estimates with their covariance, tests and diagnostics.

    `jm.mle`, `jm.gmm`, `jm.iv` and every model's `fit` return a `Fit`. Read the results with `summary`, `tidy`,
    `params` and `std_errors`. Use `derive` for a function of the parameters, `wald` for a test, and `with_cov` for
    another covariance. The other methods whose names start with `with` are for those who write a model class.

    A fit holds neither the model nor the data. It never changes: its methods return new objects.

    Attributes:
        converged: Whether the search reached an optimum, in this fit and in any earlier fit that it takes as input.
        method: The estimator: "mle", "gmm", "iv", "ols", or a model's own name for it.
        objective: The value that was minimised. It is minus the log-likelihood, the GMM objective `n g'Wg` for mean
            moments g and weight matrix W, or a regression's weighted sum of squared residuals.
        diagnostics: The checks of convergence, conditioning, bounds and identification, as a `jm.Diagnostics`.
        loglik: The log-likelihood, or None if the estimator has none.
        j_test: The J test of the overidentifying restrictions, or None if the fit has no such test.
        absorbed: The names of the fixed effects that a regression absorbed.
        r_squared: A regression's R-squared, which includes what absorbed effects explain. None for other fits.
        residuals: A regression's residual for each row given, with NaN for dropped rows. None for other fits.
        first_stage: An IV regression's table of instrument strength, with a row for each endogenous regressor. None for
            other fits.
        moments: A GMM fit's table of each moment's mean at the estimate, with its standard error. None for other fits.
        sensitivity: A GMM fit's table of the derivative of each estimate with respect to each moment's mean. None for
            other fits.
        weight_matrix: The weight matrix W of a GMM fit's last step. None for other fits.

    Examples:
        The mean of y is 2 where x is 0, and 6 where x is 1.

        >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
        >>> fit = jm.iv("y ~ x", table)
        >>> isinstance(fit, jm.Fit), fit.method, fit.n_obs
        (True, 'ols', 4.0)
        >>> round(float(fit.params["x"]), 3), round(float(fit.std_errors["x"]), 3)
        (4.0, 2.236)
    """

    method: str
    objective: float
    diagnostics: Diagnostics
    loglik: float | None = None
    j_test: ChiSquaredTest | None = None
    absorbed: tuple[str, ...] = ()
    r_squared: float | None = None
    residuals: np.ndarray | None = None
    first_stage: pd.DataFrame | None = None
    moments: pd.DataFrame | None = None
    sensitivity: pd.DataFrame | None = None
    weight_matrix: pd.DataFrame | None = None
    _rows: Rows
    _basis: CovarianceInputs
    _space: Space | None = None  # the constraints, where `params` are the parameters that were optimised
    _specification: Mapping[str, Any] = field(default_factory=dict)  # choices of a model that its labels do not show
    _arguments: FitArguments = field(default_factory=FitArguments)  # the options of a model's `fit`; not saved
    _memory: float | None = None  # the fit's memory limit in bytes; not saved

    @property
    def n_obs(self) -> float:
        """The number of observations. It counts the rows used, or sums their weights if those are frequencies."""
        return self._rows.n_obs

    @property
    def rows(self) -> Rows:
        """The rows that were fitted, with their positions in the table, their weights and their clusters."""
        return self._rows

    @property
    def specification(self) -> Mapping[str, Any]:
        """The model's settings that the labels do not show, such as a family of hazards. A saved fit keeps them."""
        return MappingProxyType(self._specification)

    @property
    def records_constraints(self) -> bool:
        """Whether the fit knows its parameters' constraints. Only such a fit can be the `start` of `jm.mle`."""
        return self._space is not None

    @property
    def score_loadings(self) -> np.ndarray:
        """The derivative of each estimate (row) with respect to each summed score (column).

        This matrix is the "bread" of the sandwich covariance. The scores are those of `score_variance`.
        """
        return self._basis.loading.copy()

    def with_cov(
        self,
        cov: str | NeweyWest | None = None,
        *,
        cluster: Any = None,
        correction: str | None = None,
        distribution: str | None = None,
    ) -> Fit:
        """Return the same estimates with another covariance, without fitting the model again.

        Giving `cov` or `cluster` replaces any clusters or lags that the fit had. Giving only `correction` or
        `distribution` keeps them. The J test and the first stage are not recomputed, and the summary says which
        covariance they use.

        Args:
            cov: The kind of covariance: `"robust"`, a `jm.NeweyWest`, or another name that the estimator offers, such
                as `"hessian"` or `"opg"` for `jm.mle` and `"unadjusted"` for `jm.iv`.
            cluster: A cluster label for each row given to the estimator, or a pair of such arrays for two-way clusters.
                A Series is matched to the fitted table by its index.
            correction: The small-sample convention: `"none"`, `"clusters"` or `"full"`. The default keeps the fit's.
            distribution: The distribution behind intervals and tests: `"normal"` or `"t"`. The default keeps the fit's.
                The t distribution has G - 1 degrees of freedom for G clusters, where G is the smaller count under
                two-way clusters. Without clusters it has n - k, for n observations and k parameters. With `"t"`, `wald`
                gives an F test.

        Returns:
            A new fit.

        Examples:
            Six clusters leave five degrees of freedom.

            >>> table = pd.DataFrame({"y": np.sin(np.arange(60.0)), "state": np.arange(60) % 6})
            >>> fit = jm.iv("y ~ 1", table).with_cov(cluster=table["state"], distribution="t")
            >>> fit.wald(lambda p: p["Intercept"]).df_denominator
            5
        """
        is_default = distribution is None
        distribution = ("normal" if self._df == np.inf else "t") if distribution is None else distribution
        check_choice("distribution", distribution, ("normal", "t"))
        changed = self
        if is_default or not (cov is None and cluster is None and correction is None):
            changed = self._with_variance(cov, cluster, correction)
        return changed._with(_df=changed._degrees_of_freedom() if distribution == "t" else np.inf)

    def _with_variance(self, cov: str | NeweyWest | None, cluster: Any, correction: str | None) -> Fit:
        """Return this fit with the covariance that `with_cov` was asked for."""
        rows, basis, own = self._rows, self._basis, self._variance.terms[0][0]
        if cov is None and cluster is None:
            variance = basis.variance(
                rows, own.kind if own.kind in basis.rules else "robust", correction or own.correction
            )
        else:
            if basis.scores is None and (cluster is not None or isinstance(cov, NeweyWest)):
                raise no_scores()
            rows, cov = self._rows_under(cov, cluster), cov or "robust"
            earlier = {
                source: replace(source, rows=_independent(source.rows))
                for source, _ in basis.inherited.terms
                if source.rows.sample == rows.sample and source.rows.count == rows.count
            }
            inherited = Variance(tuple((earlier.get(s, s), m) for s, m in basis.inherited.terms), len(self._values))
            basis = replace(basis, inherited=inherited)
            variance = basis.variance(rows, cov, correction or own.correction)
            if cov != "robust" and variance.terms[0][0].is_sandwich and not rows.are_dependent:
                raise InputError(f'cov={cov!r} is not valid with sampling weights or earlier steps. Use cov="robust".')
        variance.factor()  # steps that cannot be combined are refused now, not at first use
        has_outer_bread = set(basis.rules) == {"opg"} and ACROSS_JUMPS not in self.diagnostics.remarks
        if has_outer_bread and variance.terms[0][0].is_sandwich and not own.is_sandwich:
            warn('This fit has no Hessian, so these errors still take the model as right. Refit with cov="robust".')
        variance.warn_if_indefinite()
        changed = replace(self, _rows=rows, _basis=basis, _variance=variance, _given_factor=None)
        if self.j_test is None and self.first_stage is None:
            return changed
        return changed._with(_specification={_TESTED_UNDER: self._variance.describe(), **self._specification})

    @property
    def _earlier_covariance(self) -> str:
        """The name of the covariance behind the J test and the first stage, or "" if the fit still uses that one."""
        tested_under = self._specification.get(_TESTED_UNDER, "")
        return tested_under if tested_under and tested_under != self._variance.describe() else ""

    def _rows_under(self, cov: str | NeweyWest | None, cluster: Any) -> Rows:
        """Return the fitted rows with new clusters or periods, or with neither."""
        if isinstance(cluster, str):
            raise InputError(f"A fit holds no table to find {cluster!r} in. Pass the values, as table[{cluster!r}].")
        rows = _independent(self._rows)
        columns = sampling.cluster_columns(cluster, self._labelled_rows("cluster", cluster), rows.count)
        columns = {name: labels[rows.positions] for name, labels in columns.items()}
        sampling.missing_rows(columns, pd.Index(rows.positions), "raise")
        rows = replace(rows, clusters=tuple(columns.values()))
        sampling.check_clusters(rows, int(np.sum(~self._fixed)))
        if isinstance(cov, NeweyWest):
            return with_periods(rows, cov, self._labelled_rows("time or unit", [cov.time, cov.unit]))
        return rows

    def _degrees_of_freedom(self) -> float:
        """Return the degrees of freedom for t intervals."""
        if self._basis.scores is None and (given := self._specification.get(_GIVEN_DF, self._df)) < np.inf:
            return given
        df = self._variance.degrees_of_freedom()
        if self._basis.scores is None:
            df = min(df, degrees_left(self._rows, self._basis.estimated))
        if not 0 < df < np.inf:
            raise InputError(
                "A t distribution needs more observations than parameters, and this fit has no such sample. Keep "
                'distribution="normal".'
            )
        return df

    def _labelled_rows(self, option: str, given: Any) -> pd.Series | pd.DataFrame | None:
        """Return a table or Series with the fitted rows' index, to which the user's Series can be aligned.

        A loaded fit has only a digest of its index. It refuses a Series with another index, and returns None.
        """
        rows = self._rows
        if rows.index is not None and len(rows.index) == rows.count:
            return pd.DataFrame(index=rows.index) if rows.order else pd.Series(0, rows.index)
        for way in given if isinstance(given, list | tuple) and len(given) <= 2 else [given]:
            is_labelled = isinstance(way, pd.Series | pd.DataFrame) and len(way) == rows.count
            if is_labelled and rows.order and sampling.digests(way.index) != tuple(rows.order):
                raise InputError(
                    f"{option} has an index that is not the fitted table's. Reindex it, or pass .to_numpy()."
                )
        return None

    def reparameterize(self, fn: Callable[[Any], Any] | Linearization, *, names: Any = None) -> Fit:
        """Return a fit whose parameters are `fn(params)`, with their covariance by the delta method.

        `derive` gives the same numbers, but this result is still a `Fit`: it keeps the diagnostics, the tests and
        `with_cov`. A model uses it to report other parameters than those it optimised.

        Args:
            fn: A JAX function from `params` to the parameters to report, or a `Linearization` of one.
            names: A label for each number that `fn` returns, as for `derive`.

        Returns:
            A new fit. It records no constraints, so it cannot be the `start` of another fit.

        Examples:
            Report the means of two groups in place of an intercept and a difference.

            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> means = fit.reparameterize(lambda p: {"control": p["Intercept"], "treated": p["Intercept"] + p["x"]})
            >>> means.method, means.tidy()["estimate"].round(3).to_dict()
            ('ols', {'control': 2.0, 'treated': 6.0})
        """
        linear = linearize(fn, self).named(names)
        old = self._basis
        basis = replace(old, loading=linear.jacobian @ old.loading, inherited=old.inherited.mapped(linear.jacobian))
        checks = replace(self.diagnostics, simulation_noise={})  # the noise is in the old parameters' units
        outdated = _BOUND, _OPEN, derived_rows.KEY
        kept = {key: x for key, x in self._specification.items() if not key.startswith(outdated)}
        changed = replace(self, **self._through(linear), _basis=basis, _space=None, sensitivity=None)
        return replace(changed, diagnostics=checks, _specification=kept)

    def with_description(
        self,
        title: str,
        *,
        method: str | None = None,
        specification: Mapping[str, Any] | None = None,
        facts: Mapping[str, str] | None = None,
    ) -> Self:
        """Return this fit with a model's own title and settings.

        Args:
            title: The heading of the summary.
            method: The model's name for the estimator. The default keeps the fit's.
            specification: A dict of text, numbers or flags, which replaces the fit's `specification`.
            facts: A dict of texts to show at the top of the summary, and under the estimates in `jm.compare`.

        Returns:
            A new fit.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> named = fit.with_description("Wage equation", method="mincer", facts={"Sample": "men"})
            >>> named.title, named.method, "Sample: men" in named.summary()
            ('Wage equation', 'mincer', True)
        """
        own = dict(self._specification if specification is None else specification)
        own |= {key: x for key, x in self._specification.items() if key == _GIVEN_DF}
        own |= {_SHOWN + name: text for name, text in (facts or {}).items()}
        return self._with(_title=title, method=method or self.method, _specification=own)

    def with_row_labels(self, index: pd.Index, *, check_order: bool = True) -> Fit:
        """Return this fit with labels for its rows, by which `with_cov` aligns a Series of clusters.

        A fit made from a DataFrame has such labels already. A model that passed arrays to the estimator adds them with
        this method.

        Args:
            index: A label for each row given to the estimator.
            check_order: Whether to keep a digest (a short fingerprint) of the labels. A saved fit does not hold the
                labels themselves, and uses the digest to refuse rows in another order.

        Returns:
            A new fit.

        Examples:
            The Series is in another order than the rows, and still puts the first two rows in one cluster.

            >>> y = np.array([1.0, 2.0, 3.0, 6.0])
            >>> fit = jm.mle(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y)
            >>> towns = pd.Series({"Ann": "north", "Cy": "south", "Bo": "north", "Di": "south"})
            >>> labelled = fit.with_row_labels(pd.Index(["Ann", "Bo", "Cy", "Di"]))
            >>> round(float(labelled.with_cov(cluster=towns).std_errors["mean"]), 3)
            1.5
        """
        order = sampling.digests(index) if check_order else ()
        return replace(self, _rows=replace(self._rows, index=index, order=order))

    def with_absorbed_effects(self, effects: Mapping[str, np.ndarray]) -> Fit:
        """Return this fit with its degrees of freedom reduced by fixed effects that the model removed from the data.

        The estimates do not change. The standard errors grow if the fit uses `correction="full"`.

        Args:
            effects: A dict from each effect's name to an integer code for every row that was fitted.

        Returns:
            A new fit, whose `absorbed` names the effects.

        Examples:
            Subtracting each shop's means by hand, and then counting the effects, gives the error of `absorb=`.

            >>> table = pd.DataFrame({"x": [0.0, 1, 0, 1], "y": [1.0, 4, 3, 8], "shop": [0, 0, 1, 1]})
            >>> fit = jm.iv("y ~ 0 + x", table[["x", "y"]] - table.groupby("shop").transform("mean"))
            >>> counted = fit.with_absorbed_effects({"shop": table["shop"].to_numpy()})
            >>> [round(float(f.std_errors["x"]), 3) for f in (fit, counted, jm.iv("y ~ x", table, absorb="shop"))]
            [0.577, 1.0, 1.0]
        """
        if self.absorbed:
            raise InputError("This fit already counts absorbed effects. Give all the effects in one call.")
        rows, own, codes = self._rows, self._variance.terms[0][0], tuple(effects.values())
        counted = slice(None) if rows.weights is None else rows.weights > 0
        count = count_effects([way[counted] for way in codes]) if codes else 0
        basis = replace(self._basis, estimated=self._basis.estimated + count, absorbed=codes)
        variance = basis.variance(rows, own.kind if own.kind in basis.rules else "robust", own.correction)
        return replace(self, absorbed=tuple(effects), _basis=basis, _variance=variance, _given_factor=None)

    def with_unidentified(self, label: str) -> Fit:
        """Return this fit with one parameter marked as not identified, so that it has no standard error.

        Args:
            label: The parameter's name in `labels`.

        Returns:
            A new fit.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> fit.with_unidentified("x").tidy()["std_error"].round(3).to_dict()
            {'Intercept': 1.0, 'x': nan}
        """
        if label not in self._labels:
            raise InputError(f"There is no parameter {label!r}.{suggestion(label, self._labels)}")
        diagnostics = replace(self.diagnostics, flat=(*self.diagnostics.flat, {label: 1.0}))
        directions = np.column_stack([self._flat, np.array(self._labels) == label])
        return replace(self, diagnostics=diagnostics, _flat=directions)

    def with_lower_bound(self, label: str, bound: float) -> Fit:
        """Return this fit with one parameter that the data bound only from below, so that it has no standard error.

        Args:
            label: The parameter's name in `labels`.
            bound: The lower end of its 95% interval. The upper end is infinite. At other levels there is no interval.

        Returns:
            A new fit.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> fit.with_lower_bound("x", 1.5).tidy().loc["x", ["std_error", "ci_low", "ci_high"]].tolist()
            [nan, 1.5, inf]
        """
        marked = self.with_unidentified(label)
        flat = tuple(direction for direction in self.diagnostics.flat if set(direction) != {label})
        specification = {**self._specification, _BOUND + label: float(bound)}
        return replace(marked, diagnostics=replace(self.diagnostics, flat=flat), _specification=specification)

    @property
    def _lower_bounds(self) -> np.ndarray:
        """For each parameter, the bound given to `with_lower_bound`, or NaN."""
        found = np.array([self._specification.get(_BOUND + label, np.nan) for label in self._labels])
        return np.where(self._without_error, found, np.nan)

    def with_open_intervals(self, *labels: str) -> Fit:
        """Return this fit with no upper end to some parameters' intervals. Their standard errors do not change.

        Use it where the likelihood levels off above an estimate, so that no higher value can be ruled out.

        Args:
            *labels: The parameters' names in `labels`.

        Returns:
            A new fit.

        Examples:
            >>> y = np.array([1.0, 2.0, 3.0, 6.0])
            >>> fit = jm.mle(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y)
            >>> fit.with_open_intervals("mean").tidy().loc["mean", ["ci_low", "ci_high"]].round(2).tolist()
            [2.02, inf]
        """
        if unknown := [label for label in labels if label not in self._labels]:
            raise InputError(f"The fit has no parameter {listing(unknown)}. Its labels are {listing(self._labels)}.")
        return replace(self, _specification={**self._specification, **{_OPEN + label: True for label in labels}})

    def with_transformed_intervals(self) -> Fit:
        """Return this fit with intervals that are symmetric on the log or logit scale for bounded parameters.

        A parameter with one bound uses the log scale, so a positive estimate b with standard error s has the 95%
        interval `b * exp(±1.96 s / b)`. A parameter with two bounds uses the logit scale. Such intervals cover better
        when a standard error grows with its estimate, as a rate's does. An estimate within a fraction of a standard
        error of its bound gets a very wide interval.

        Returns:
            A new fit. Its standard errors, tests and derived quantities are unchanged.

        Examples:
            The rate of these exponential durations is 0.5, with a standard error of 0.25.

            >>> durations = np.array([1.0, 2.0, 2.0, 3.0])
            >>> fit = jm.mle(lambda rate, y: jnp.log(rate) - rate * y, jm.Positive(1.0), durations)
            >>> fit.tidy()[["ci_low", "ci_high"]].round(2).to_numpy().tolist()
            [[0.01, 0.99]]
            >>> fit.with_transformed_intervals().tidy()[["ci_low", "ci_high"]].round(2).to_numpy().tolist()
            [[0.19, 1.33]]
        """
        return replace(self, _specification={**self._specification, _TRANSFORMED: True})

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the intervals' lower and upper ends, cut off at the ends of each parameter's range."""
        low, high = super()._interval(level)
        if self._space is not None:
            if self._specification.get(_TRANSFORMED):
                low, high = transformed_interval(self._values, (high - low) / 2, self._space.ranges())
            low, high = np.clip([low, high], *self._space.ranges())
        is_open = np.array([_OPEN + label in self._specification for label in self._labels], dtype=bool)
        high = np.where(is_open & ~np.isnan(high), np.inf, high)
        is_bounded = np.isfinite(self._lower_bounds) & (level == 0.95)
        return np.where(is_bounded, self._lower_bounds, low), np.where(is_bounded, np.inf, high)

    def with_flipped_signs(self, where: np.ndarray) -> Fit:
        """Return this fit with the signs of some estimates reversed, to report a parameter whose sign is arbitrary.

        Use it only if the reversal changes neither the objective nor any constraint, as when an unconstrained parameter
        enters only through its square.

        Args:
            where: A boolean array that says, for each of `labels`, whether to reverse the sign.

        Returns:
            A new fit. Unlike the result of `reparameterize`, it can still be the `start` of another fit.

        Examples:
            A search for a standard deviation that starts below zero ends below zero.

            >>> def loglik(sd, y):
            ...     return -(jnp.log(sd**2) + y**2 / sd**2) / 2
            >>> fit = jm.mle(loglik, -1.5, np.array([-1.0, 1.0, -7.0, 7.0]))
            >>> round(float(fit.params), 3), round(float(fit.with_flipped_signs(fit.vector < 0).params), 3)
            (-5.0, 5.0)
        """
        if np.shape(where) != self._values.shape or np.asarray(where).dtype != bool:
            raise InputError(f"`where` must be true or false for each of the {len(self._values)} parameters.")
        signs = np.where(where, -1.0, 1.0)
        linear = Linearization(self._layout, list(self._labels), signs * self._values + 0.0, np.diag(signs))
        lost = {mark + label for mark in (_BOUND, _OPEN) for label in np.array(self._labels)[where]}
        kept = {key: x for key, x in self._specification.items() if key not in {*lost, derived_rows.KEY}}
        flipped = replace(self.reparameterize(linear), _space=self._space, _given_factor=None)
        return replace(flipped, diagnostics=self.diagnostics, _specification=kept)

    def without_likelihood(self) -> Fit:
        """Return this fit marked as having no likelihood, for an objective that `jm.mle` maximised but that is not one.

        Fit with `cov="robust"` first, since only the sandwich covariance is valid for such an objective.

        Returns:
            A new fit whose `loglik` is None. `jm.lr_test` refuses it, and its `with_cov` offers only the sandwich.

        Examples:
            >>> y = np.array([1.0, 2.0, 3.0, 6.0])
            >>> fit = jm.mle(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y)
            >>> print(fit.with_cov("robust").without_likelihood().loglik)
            None
        """
        return replace(self, loglik=None, _basis=replace(self._basis, rules={}))

    def with_input_params(self, inputs: Estimates) -> Fit:
        """Return this fit with an earlier step's parameters appended to its own, with the covariance between them.

        Args:
            inputs: The estimates that were passed to the estimator as `inputs`. Their `params` and this fit's must both
                be dicts, with no key in common.

        Returns:
            A new fit that reports the parameters of both steps.

        Examples:
            Spending is a quantity times a price that is known from elsewhere.

            >>> price = jm.published({"price": 2.0}, std_errors={"price": 0.1})
            >>> def loglik(p, spending, known):
            ...     return -((spending - p["quantity"] * known["price"]) ** 2) / 2
            >>> fit = jm.mle(loglik, {"quantity": 0.0}, np.array([1.0, 2.0, 3.0, 6.0]), inputs=price)
            >>> fit.with_input_params(price).tidy()["estimate"].round(3).to_dict()
            {'quantity': 1.5, 'price': 2.0}
        """
        both, parts = stack({"own": self, "inputs": inputs}), (self._layout, inputs._layout)
        own, earlier = np.hsplit(np.eye(len(both._values)), [len(self._values)])
        inherited = self._basis.inherited.mapped(own) + inputs._variance.mapped(earlier)
        return replace(
            self,
            **{name: getattr(both, name) for name in ("_values", "_variance", "_fixed", "_flat", "_unknown")},
            _layout=Layout("dict", parts[0].keys + parts[1].keys, parts[0].children + parts[1].children),
            _labels=self._labels + inputs._labels,
            _basis=replace(self._basis, loading=own @ self._basis.loading, inherited=inherited),
            _space=None,
            _given_factor=None,
            _given_slopes=None,
        )

    def with_added_variance(self, covariance: np.ndarray, name: str, sample: str | None = None) -> Fit:
        """Return this fit with the covariance of a further, independent source of error added to its own.

        Args:
            covariance: The added covariance, with a row and a column for each of `labels`. It may be a correction that
                is negative in some directions, as long as the total is not.
            name: What the summary calls the added error.
            sample: The name of the sample that the error comes from. Leave it out if no other fit can share the error.

        Returns:
            A new fit. The added covariance stays through any later `with_cov`.

        Examples:
            The variance rises from 0.25 to 1.

            >>> y = np.array([1.0, 2.0, 3.0, 6.0])
            >>> fit = jm.mle(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y)
            >>> round(float(fit.with_added_variance(np.array([[0.75]]), "measurement").std_errors["mean"]), 3)
            1.0
        """
        covariance = np.asarray(covariance, dtype=float)
        sample = sample or f"{NO_SAMPLE}{zlib.crc32(covariance.tobytes(), len(self._variance.terms)):x}"
        return self._with_added(given(covariance, name, [sample]))

    def with_given_covariance(self, factor: np.ndarray, name: str, df: float = np.inf) -> Fit:
        """Return this fit with a covariance that the model has computed itself, such as one from a survey's design.

        Args:
            factor: A matrix F with a row for each of `labels`, such that `F @ F.T` is the covariance.
            name: What the summary calls the covariance.
            df: If finite, intervals and tests use a t distribution with this many degrees of freedom.

        Returns:
            A new fit. It has no scores, so `with_cov` cannot change its covariance, and it cannot be combined with
            another fit on the same sample.

        Examples:
            >>> y = np.array([1.0, 2.0, 3.0, 6.0])
            >>> fit = jm.mle(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0}, y)
            >>> round(float(fit.with_given_covariance(np.array([[1.2, 1.6]]), "survey design").std_errors["mean"]), 3)
            2.0
        """
        factor, size = np.asarray(factor, dtype=float), len(self._values)
        if factor.ndim != 2 or len(factor) != size:
            raise InputError(f"factor must be a matrix with a row for each of the {size} parameters.")
        rules = {name: np.eye(factor.shape[1])}
        basis = CovarianceInputs(None, factor, rules, Variance((), size), self._basis.estimated)
        variance = given_factor(factor, name, [self._rows.sample])
        changed = replace(self, _basis=basis, _variance=variance, _given_factor=None, _given_slopes=None, _df=df)
        noted = {**self._specification, **({_GIVEN_DF: float(df)} if df < np.inf else {})}
        return replace(changed, _rows=_independent(self._rows), _specification=noted)

    def with_derived_rows(self, linear: Linearization) -> Fit:
        """Return this fit with extra rows in its summary for some functions of the parameters, such as a ratio.

        The rows' standard errors follow any later `with_cov`. The rows are not in `params` or `tidy()`. To compute with
        them, use `derive`.

        Args:
            linear: The functions' values and Jacobian, as `linearize` returns them.

        Returns:
            A new fit.

        Examples:
            >>> from jaxmatch.inference import linearize
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> treated = linearize(lambda p: {"treated": p["Intercept"] + p["x"]}, fit)
            >>> print(fit.with_derived_rows(treated).summary())
            Least squares
            Observations: 4
            R-squared: 0.6154
            Covariance: robust
            -------------------------------------------------------------
                       estimate  std. error     z      p     2.5%   97.5%
            -------------------------------------------------------------
            Intercept    2.0000      1.0000  2.00  0.046   0.0400  3.9600
            x            4.0000      2.2361  1.79  0.074  -0.3826  8.3826
            treated      6.0000      2.0000  3.00  0.003   2.0801  9.9199
            -------------------------------------------------------------
            Condition number 5.8.
        """
        text = derived_rows.as_text(linear, self._labels)
        return self._with(_specification={**self._specification, derived_rows.KEY: text})

    def _further_rows(self) -> Estimates | None:
        text = self._specification.get(derived_rows.KEY)
        return None if text is None else Estimates(**self._through(derived_rows.from_text(text, self._labels)))

    def _with_added(self, added: Variance) -> Fit:
        basis = replace(self._basis, inherited=self._basis.inherited + added)
        return replace(self, _basis=basis, _variance=self._variance + added, _given_factor=None)

    def score_variance(self) -> np.ndarray:
        """Return the robust estimate of the variance of the summed scores, which is the "meat" of the sandwich.

        For independent rows with scores `s_i` and no weights, it is the sum of `s_i s_i'`. It allows for the fit's
        weights, clusters or lags. For GMM, the scores are the moments. Other estimators may store rescaled combinations
        of their scores, which `score_loadings` converts to the parameters' units.

        Returns:
            A square matrix with a row and a column for each score.

        Examples:
            The moments at the estimate are y - 3, and their squares sum to 4 + 1 + 0 + 9.

            >>> fit = jm.gmm(lambda mean, y: (y - mean)[:, None], 0.0, np.array([1.0, 2.0, 3.0, 6.0]))
            >>> fit.score_variance().round(3).tolist()
            [[14.0]]
        """
        if self._basis.scores is None:
            raise InputError("This fit was saved with scores=False, so their variance is not known. Refit it.")
        identity = np.eye(self._basis.loading.shape[1])
        return Variance(
            ((ScoreSource(self._basis.scores, self._rows, "robust"), identity),), len(identity), must_invert=True
        ).matrix()

    def finalize(self, *, quiet: bool = False) -> Fit:
        """Complete a fit: compute its covariance, give its warnings, and register it with any running bootstrap.

        `jm.mle`, `jm.gmm` and `jm.iv` call this themselves. A model calls it last on a fit from `fit_regression` or
        `fit_from_scores`, or on a fit that it made inside `auxiliary_fits` and returns as its result.

        Args:
            quiet: Whether to suppress the diagnostics' warnings, because they have been given already.

        Returns:
            This same fit.

        Examples:
            >>> from jaxmatch.inference import auxiliary_fits
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> with auxiliary_fits(quiet=True):
            ...     candidates = [jm.iv(formula, table) for formula in ("y ~ 1", "y ~ x")]
            >>> min(candidates, key=lambda fit: fit.objective).finalize().labels
            ('Intercept', 'x')
        """
        _ = self._matrix
        self._variance.warn_if_indefinite()
        _watchers.tell(self)
        quiet = quiet or _are_quiet.get()
        for message, category in () if quiet else self.diagnostics._warnings():
            warn(message, category)
        for message in () if quiet else self._noise_above(_WARNED_NOISE):
            warn(message)
        return self

    def with_remarks(self, *remarks: str) -> Fit:
        """Return this fit with further sentences at the foot of its summary.

        Args:
            *remarks: The sentences. They are appended to `diagnostics.remarks`.

        Returns:
            A new fit.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> fit.with_remarks("Wages are top-coded.").summary().splitlines()[-1]
            'Wages are top-coded.'
        """
        return replace(self, diagnostics=replace(self.diagnostics, remarks=(*self.diagnostics.remarks, *remarks)))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates as a DataFrame, with a row for each parameter.

        Args:
            level: The confidence level of the intervals. An interval stops at the ends of its parameter's range, such
                as zero for a `jm.Positive`.

        Returns:
            A DataFrame with the columns `estimate`, `std_error`, `z`, `p_value`, `ci_low` and `ci_high`. `z` is the
            estimate over its standard error, and keeps that name under a t distribution. `p_value` is for the two-sided
            test that the parameter is zero. A fixed parameter has only its estimate. A fit made with `fresh_draws` has
            a last column, `simulation_noise`.

        Examples:
            >>> table = pd.DataFrame({"x": [0, 0, 1, 1], "y": [1.0, 3.0, 4.0, 8.0]})
            >>> fit = jm.iv("y ~ x", table)
            >>> print(fit.tidy().round(2))
                       estimate  std_error     z  p_value  ci_low  ci_high
            parameter
            Intercept       2.0       1.00  2.00     0.05    0.04     3.96
            x               4.0       2.24  1.79     0.07   -0.38     8.38
        """
        table = super().tidy(level)
        if self.diagnostics.simulation_noise:
            table["simulation_noise"] = table.index.map(self.diagnostics.simulation_noise)
        return table

    @property
    def noise_ratios(self) -> dict[str, float]:
        """For each label, the estimate's simulation noise divided by its standard error from sampling alone.

        The dict is empty unless the fit was made with `fresh_draws`.
        """
        noise, errors = self.diagnostics.simulation_noise, dict(zip(self._labels, self._errors, strict=True))
        sampling = {
            x: max(errors[x] ** 2 - self.diagnostics.adds_noise * noise[x] ** 2, errors[x] ** 2 / 1e4) for x in noise
        }
        return {x: float(noise[x] / sampling[x] ** 0.5) for x in noise if errors[x] > 0}

    def _noise_above(self, limit: float) -> list[str]:
        """Return a list with one sentence on the largest noise ratio if it exceeds `limit`, or else an empty list."""
        ratio, label = max(((ratio, label) for label, ratio in self.noise_ratios.items()), default=(0.0, ""))
        unit = "times its sampling error" if self.diagnostics.adds_noise else "standard errors"
        return [f"The simulation noise of {label} is {ratio:.2f} {unit}. Use more draws."] * int(ratio > limit)

    def _remarks(self) -> list[str]:
        bounds = zip(self._lower_bounds, super()._remarks(), strict=True)
        pairs = zip(self._labels, (f"at least {x:.2g}" if x > 0 else remark for x, remark in bounds), strict=True)
        return ["on a bound" if label in self.diagnostics.at_bound else remark for label, remark in pairs]

    def _facts(self) -> dict[str, str]:
        weighted = "" if self._rows.weights is None else f" ({self._rows.weight_kind} weights)"
        facts = {"Observations": f"{self.n_obs:,.0f}{weighted}"}
        if self.absorbed:
            facts["Absorbed"] = ", ".join(self.absorbed)
        if self.loglik is not None:
            facts["Log-likelihood"] = f"{self.loglik:,.3f}"
        elif self.r_squared is not None:
            facts["R-squared"] = f"{self.r_squared:.4f}"
        else:
            facts["Objective"] = f"{self.objective:.6g}"
        facts |= {key.removeprefix(_SHOWN): x for key, x in self._specification.items() if key.startswith(_SHOWN)}
        return facts | super()._facts()

    def _notes(self) -> list[str]:
        notes = [] if self.j_test is None else [repr(self.j_test)]
        steps = [self._rows, *(source.rows for source, _ in self._variance.terms)]
        fewest = min((count for rows in steps for count in rows.cluster_counts()), default=0)
        if self.j_test is not None and 0 < fewest < max(20, 5 * self.j_test.df):
            notes.append(f"With only {fewest} clusters, the J test is unreliable.")
        if 0 < fewest < 20 and self._df == np.inf:
            notes.append(
                f"With only {fewest} clusters, these normal intervals are likely to be too narrow. Use "
                'fit.with_cov(distribution="t").'
            )
        if self.first_stage is not None:
            weakest = self.first_stage["conditional_f"].fillna(-np.inf).idxmin()
            statistic = self.first_stage["conditional_f"][weakest]
            if np.isnan(statistic):
                notes.append(
                    f"There is no first-stage F for {weakest}: the instruments outnumber the clusters or rows."
                )
            else:
                # An F from summed one-way variances errs on the small side, so a low one gives no verdict.
                is_exact = not any("variance of the first stage" in remark for remark in self.diagnostics.remarks)
                remedy = " Use jm.anderson_rubin(fit, table)." if "formula" in self._specification else ""
                caution = f" The instruments are weak.{remedy}" if statistic < 10 and is_exact else ""
                notes.append(f"Lowest conditional first-stage F: {statistic:,.1f}, for {weakest}.{caution}")
        if self._earlier_covariance:
            notes.append(
                f"The tests above use the covariance that was fitted, {self._earlier_covariance}. Refit to change it."
            )
        return (
            notes
            + self.diagnostics._lines()
            + self._noise_above(_WARNED_NOISE if self.diagnostics.adds_noise else _NOTED_NOISE)
        )
