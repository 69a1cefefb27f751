"""The result of every estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, warn
from jaxmatch.frames import sampling
from jaxmatch.frames.periods import NeweyWest, with_periods
from jaxmatch.frames.rows import Rows
from jaxmatch.inference.covariance.inputs import no_scores
from jaxmatch.inference.covariance.variance import ScoreSource, Variance, degrees_left
from jaxmatch.inference.results import fit_summary
from jaxmatch.inference.results.auxiliary_fits import are_quiet, register
from jaxmatch.inference.results.diagnostics import ACROSS_JUMPS
from jaxmatch.inference.results.fit_record import GIVEN_DF, TESTED_UNDER, independent
from jaxmatch.inference.results.fit_tools import FitTools


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(FitTools):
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
                source: replace(source, rows=independent(source.rows))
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
        return changed._with(_specification={TESTED_UNDER: self._variance.describe(), **self._specification})

    def _rows_under(self, cov: str | NeweyWest | None, cluster: Any) -> Rows:
        """Return the fitted rows with new clusters or periods, or with neither."""
        if isinstance(cluster, str):
            raise InputError(f"A fit holds no table to find {cluster!r} in. Pass the values, as table[{cluster!r}].")
        rows = independent(self._rows)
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
        if self._basis.scores is None and (given := self._specification.get(GIVEN_DF, self._df)) < np.inf:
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
        register(self)
        quiet = quiet or are_quiet()
        for message, category in () if quiet else self.diagnostics._warnings():
            warn(message, category)
        for message in () if quiet else fit_summary.noise_above(self, fit_summary.WARNED_NOISE):
            warn(message)
        return self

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

    def _remarks(self) -> list[str]:
        bounds = zip(self._lower_bounds, super()._remarks(), strict=True)
        pairs = zip(self._labels, (f"at least {x:.2g}" if x > 0 else remark for x, remark in bounds), strict=True)
        return ["on a bound" if label in self.diagnostics.at_bound else remark for label, remark in pairs]

    def _facts(self) -> dict[str, str]:
        return fit_summary.facts(self) | super()._facts()

    def _notes(self) -> list[str]:
        return fit_summary.notes(self)
