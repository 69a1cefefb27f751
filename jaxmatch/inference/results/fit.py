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

_TESTED_UNDER = "covariance of the tests"  # a key of the specification
_SHOWN = "shown: "  # starts each key of the specification that is among the facts
_BOUND = "lower bound: "  # and each that holds the start of a one-sided interval
_OPEN = "open above: "  # and each that marks an interval with no upper end
_GIVEN_DF = "degrees of freedom of the design"  # a key of the specification
_TRANSFORMED = "transformed intervals"  # a key of the specification
_NOTED_NOISE, _WARNED_NOISE = 0.5, 1.0  # standard errors, at which a 95% interval covers 92% and 83% of the time
_watchers: Watchers[Fit] = Watchers("fits")
_are_quiet = ContextVar("quiet fits", default=False)


def watching() -> AbstractContextManager[list[Fit]]:
    """A list that collects every fit made meanwhile."""
    return _watchers.watching()


@contextmanager
def auxiliary_fits(*, quiet: bool = False) -> Iterator[None]:
    """Return a context for fits that are no step of an estimator, such as one for starting values.

    `jm.bootstrap` then does not require them to converge or to use its weights.

    Args:
        quiet: Whether to leave out their diagnostics' warnings. Call `finalize` on the one that is kept.
    """
    token = _are_quiet.set(quiet)
    try:
        with _watchers.hidden():
            yield
    finally:
        _are_quiet.reset(token)


def _independent(rows: Rows) -> Rows:
    return replace(rows, clusters=(), lags=None, periods=None, units=None, _sums_ways=False)


class FitArguments(dict[str, Any]):
    """What a model's `fit` was given. They may hold functions or an executor, so a pickled fit leaves them behind."""

    def __reduce__(self) -> tuple[Any, ...]:
        return FitArguments, ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """Estimates with their covariance and diagnostics. It holds neither the model nor the data.

    Attributes:
        method: The estimator: "mle", "gmm", "iv", "ols", or a model's own name for it.
        objective: What was minimised: minus the log-likelihood, `n g'Wg`, or the weighted squared residuals.
        loglik: The log-likelihood, or None if the estimator has none.
        diagnostics: Convergence, conditioning, bounds and identification.
        j_test: The test of overidentifying restrictions, or None.
        absorbed: The effects that a regression absorbed.
        r_squared: Of a regression, counting any absorbed effects; otherwise None.
        residuals: Of a regression, one for each row given and NaN for those dropped; otherwise None.
        first_stage: Of an IV regression, the strength of the instruments for each regressor; otherwise None.
        moments: Of a GMM fit, the mean of each moment at the estimate, with its standard error; otherwise None.
        sensitivity: Of a GMM fit, each estimate's derivative in each moment's mean; otherwise None.
        weight_matrix: Of a GMM fit, the W of its last step in `n g'Wg`; otherwise None.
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
    _arguments: FitArguments = field(default_factory=FitArguments)  # which are not saved
    _memory: float | None = None  # the bytes that the fit was allowed, which are not saved either

    @property
    def n_obs(self) -> float:
        """The number of observations: rows, or the sum of frequency weights."""
        return self._rows.n_obs

    @property
    def rows(self) -> Rows:
        """The rows that were fitted, with their positions in the table, their weights and their clusters."""
        return self._rows

    @property
    def specification(self) -> Mapping[str, Any]:
        """The choices of the model that the labels do not show, such as a family of hazards. They are saved."""
        return MappingProxyType(self._specification)

    @property
    def records_constraints(self) -> bool:
        """Whether the fit knows its parameters' constraints, which it must to be the `start` of `jm.mle`."""
        return self._space is not None

    @property
    def score_loadings(self) -> np.ndarray:
        """The bread of the sandwich: each estimate's derivative in the summed scores, which for GMM are the moments."""
        return self._basis.loading.copy()

    def with_cov(
        self,
        cov: str | NeweyWest | None = None,
        *,
        cluster: Any = None,
        correction: str | None = None,
        distribution: str | None = None,
    ) -> Fit:
        """The same estimates with another covariance. Nothing is refitted.

        The J test and the first stage are not computed again, and the summary says which covariance they use.
        With neither `cov` nor `cluster`, the fit keeps its own. Either one replaces any clusters or lags that it had.

        Args:
            cov: Any name that the estimator offers, or a `jm.NeweyWest`.
            cluster: A label for each row given to the estimator, or a pair of such arrays for two-way clusters. A
                Series is matched to the fitted table by its index.
            correction: The small-sample convention, if it is to change.
            distribution: For intervals and tests, if it is to change: `"normal"`, which every fit starts with, or
                `"t"`. The t distribution has G - 1 degrees of freedom for G clusters, with the smaller G of two ways,
                and otherwise n - k. `wald` is then an F test.

        Returns:
            A new fit.

        Example:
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
        """The covariance of the J test and the first stage if `with_cov` has replaced it, and otherwise nothing."""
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
        """Return something with the fitted rows' index, to match Series to. A loaded fit can only check their index."""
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
        """Return this fit with `fn(params)` as its parameters. Unlike `derive`, it keeps the diagnostics and tests.

        Args:
            fn: A JAX function from `params` to the parameters to report.
            names: A label for each number that `fn` returns, in place of labels from the pytree. A Series or DataFrame
                gives its own labels, and a dict gives each output array's.
        """
        linear = linearize(fn, self).named(names)
        old = self._basis
        basis = replace(old, loading=linear.jacobian @ old.loading, inherited=old.inherited.mapped(linear.jacobian))
        checks = replace(self.diagnostics, simulation_noise={})  # which is in the old parameters' units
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
        """Return this fit under a model's own name.

        Args:
            title: The heading of the summary.
            method: The model's name for the estimator, if it is to change.
            specification: Text, numbers or flags by name, in place of the fit's `specification`.
            facts: Text by name, to show above the summary and under the estimates in `jm.compare`.
        """
        own = dict(self._specification if specification is None else specification)
        own |= {key: x for key, x in self._specification.items() if key == _GIVEN_DF}
        own |= {_SHOWN + name: text for name, text in (facts or {}).items()}
        return self._with(_title=title, method=method or self.method, _specification=own)

    def with_row_labels(self, index: pd.Index, *, check_order: bool = True) -> Fit:
        """Return this fit with labels for its rows, to which `with_cov` matches a Series of clusters.

        Args:
            index: A label for each row given to the estimator.
            check_order: Whether to keep a digest of the labels, by which a saved fit refuses rows in another order.
        """
        order = sampling.digests(index) if check_order else ()
        return replace(self, _rows=replace(self._rows, index=index, order=order))

    def with_absorbed_effects(self, effects: Mapping[str, np.ndarray]) -> Fit:
        """Return this fit with its degrees of freedom reduced by fixed effects that the model removed from the data.

        Args:
            effects: For each effect's name, an integer code for every row that was fitted.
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
        """Return this fit with one parameter marked as not identified, so that it has no standard error."""
        if label not in self._labels:
            raise InputError(f"There is no parameter {label!r}.{suggestion(label, self._labels)}")
        diagnostics = replace(self.diagnostics, flat=(*self.diagnostics.flat, {label: 1.0}))
        directions = np.column_stack([self._flat, np.array(self._labels) == label])
        return replace(self, diagnostics=diagnostics, _flat=directions)

    def with_lower_bound(self, label: str, bound: float) -> Fit:
        """Return this fit with one parameter known only from below, so that it has no standard error.

        Args:
            label: The parameter's.
            bound: Where its 95% interval starts. The interval has no upper end.
        """
        marked = self.with_unidentified(label)
        flat = tuple(direction for direction in self.diagnostics.flat if set(direction) != {label})
        specification = {**self._specification, _BOUND + label: float(bound)}
        return replace(marked, diagnostics=replace(self.diagnostics, flat=flat), _specification=specification)

    @property
    def _lower_bounds(self) -> np.ndarray:
        found = np.array([self._specification.get(_BOUND + label, np.nan) for label in self._labels])
        return np.where(self._without_error, found, np.nan)

    def with_open_intervals(self, *labels: str) -> Fit:
        """Return this fit with no upper end to some parameters' intervals. Their standard errors stay.

        Use it where the likelihood levels off above an estimate, so that no higher value can be ruled out.
        """
        if unknown := [label for label in labels if label not in self._labels]:
            raise InputError(f"The fit has no parameter {listing(unknown)}. Its labels are {listing(self._labels)}.")
        return replace(self, _specification={**self._specification, **{_OPEN + label: True for label in labels}})

    def with_transformed_intervals(self) -> Fit:
        """Return this fit with intervals on the log scale for parameters with one bound, and the logit scale for two.

        They cover better when a rate's standard error grows with its estimate. An estimate that is within a fraction of
        a standard error of a bound gets a very wide interval. Errors, tests and derived quantities do not change.
        """
        return replace(self, _specification={**self._specification, _TRANSFORMED: True})

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """An interval stops at the ends of its parameter's range."""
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
        """Return this fit with some estimates negated. Unlike `reparameterize`, it can still be a `start`.

        Args:
            where: For each of `labels`, whether to negate it. Neither the objective nor a constraint may notice the
                change, as when an unconstrained parameter enters only through its square.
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
        """Return a robust fit of `jm.mle` whose objective is no likelihood, so that no later use takes it for one.

        The result has no `loglik`, and `with_cov` offers only the sandwich.
        """
        return replace(self, loglik=None, _basis=replace(self._basis, rules={}))

    def with_input_params(self, inputs: Estimates) -> Fit:
        """Return this fit with the parameters of its `inputs` after its own, and the covariance between them.

        The parameters of both must be dicts, with no name in common.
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
        """Return this fit with an independent error added, which comes from another sample and has no scores.

        Args:
            covariance: The error's covariance, with a row and a column for each of `labels`. It may be a
                correction that is negative in some directions, as long as the total is not.
            name: What the summary calls the error.
            sample: The name of the sample that the error comes from. Leave it out if no other fit can share the error.
        """
        covariance = np.asarray(covariance, dtype=float)
        sample = sample or f"{NO_SAMPLE}{zlib.crc32(covariance.tobytes(), len(self._variance.terms)):x}"
        return self._with_added(given(covariance, name, [sample]))

    def with_given_covariance(self, factor: np.ndarray, name: str, df: float = np.inf) -> Fit:
        """Return this fit with a covariance that the model has worked out, such as one from a survey's design.

        The result has no scores, so `with_cov` cannot change it, and it cannot be combined with a fit on its sample.

        Args:
            factor: A matrix F with a row for each of `labels`, such that `F @ F.T` is the covariance.
            name: What the summary calls the covariance.
            df: If finite, intervals and tests use a t distribution with so many degrees of freedom.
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
        """Return this fit with some functions of its parameters under them in the summary, such as a ratio.

        Their errors follow any later `with_cov`. They are not in `params` or `tidy`: use `derive` for those.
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
        """Return the robust variance of the summed scores, which for GMM are the moments."""
        if self._basis.scores is None:
            raise InputError("This fit was saved with scores=False, so their variance is not known. Refit it.")
        identity = np.eye(self._basis.loading.shape[1])
        return Variance(
            ((ScoreSource(self._basis.scores, self._rows, "robust"), identity),), len(identity), must_invert=True
        ).matrix()

    def finalize(self, *, quiet: bool = False) -> Fit:
        """Compute the covariance, tell any running bootstrap of this fit, give its warnings, and return it.

        `jm.mle`, `jm.gmm` and `jm.iv` end with this. A model calls it on a fit from `fit_regression`, or on one that it
        made among `auxiliary_fits`.

        Args:
            quiet: Whether to leave out the diagnostics' warnings, because they have been given already.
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
        """Return this fit with more sentences under its summary."""
        return replace(self, diagnostics=replace(self.diagnostics, remarks=(*self.diagnostics.remarks, *remarks)))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, z, p_value, ci_low, ci_high. A fixed one has only its estimate.

        After `with_cov(distribution="t")`, the column `z` is the t statistic. A fit with `fresh_draws` has a last
        column `simulation_noise`.
        """
        table = super().tidy(level)
        if self.diagnostics.simulation_noise:
            table["simulation_noise"] = table.index.map(self.diagnostics.simulation_noise)
        return table

    @property
    def noise_ratios(self) -> dict[str, float]:
        """With `fresh_draws`, each estimate's simulation noise over its standard error from sampling alone."""
        noise, errors = self.diagnostics.simulation_noise, dict(zip(self._labels, self._errors, strict=True))
        sampling = {
            x: max(errors[x] ** 2 - self.diagnostics.adds_noise * noise[x] ** 2, errors[x] ** 2 / 1e4) for x in noise
        }
        return {x: float(noise[x] / sampling[x] ** 0.5) for x in noise if errors[x] > 0}

    def _noise_above(self, limit: float) -> list[str]:
        """Return a sentence about the largest simulation noise, if that is over so many standard errors."""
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
