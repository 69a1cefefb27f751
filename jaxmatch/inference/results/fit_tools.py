"""The methods by which a model adapts an estimator's `Fit`: its labels, intervals, covariance and remarks."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion
from jaxmatch.frames import sampling
from jaxmatch.inference.covariance.absorbed_effects import count_effects
from jaxmatch.inference.covariance.inputs import NO_SAMPLE, CovarianceInputs
from jaxmatch.inference.covariance.variance import Variance, given, given_factor
from jaxmatch.inference.parameters.layout import Layout
from jaxmatch.inference.results import derived_rows
from jaxmatch.inference.results.estimates import Estimates, stack
from jaxmatch.inference.results.fit_record import GIVEN_DF, SHOWN, FitRecord, independent
from jaxmatch.inference.results.linearization import Linearization, linearize
from jaxmatch.inference.results.transformed_intervals import transformed_interval

_BOUND = "lower bound: "  # the prefix of keys that hold the lower end of a one-sided interval
_OPEN = "open above: "  # the prefix of keys that mark an interval with no upper end
_TRANSFORMED = "transformed intervals"  # the key that `with_transformed_intervals` sets


class FitTools(FitRecord):
    """The methods of `Fit` for those who write a model class. Each returns a changed copy of the fit."""

    def reparameterize(self, fn: Callable[[Any], Any] | Linearization, *, names: Any = None) -> Self:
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
        own |= {key: x for key, x in self._specification.items() if key == GIVEN_DF}
        own |= {SHOWN + name: text for name, text in (facts or {}).items()}
        return self._with(_title=title, method=method or self.method, _specification=own)

    def with_row_labels(self, index: pd.Index, *, check_order: bool = True) -> Self:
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

    def with_absorbed_effects(self, effects: Mapping[str, np.ndarray]) -> Self:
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

    def with_unidentified(self, label: str) -> Self:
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

    def with_lower_bound(self, label: str, bound: float) -> Self:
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

    def with_open_intervals(self, *labels: str) -> Self:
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

    def with_transformed_intervals(self) -> Self:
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

    def with_flipped_signs(self, where: np.ndarray) -> Self:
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

    def without_likelihood(self) -> Self:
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

    def with_input_params(self, inputs: Estimates) -> Self:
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

    def with_added_variance(self, covariance: np.ndarray, name: str, sample: str | None = None) -> Self:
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

    def with_given_covariance(self, factor: np.ndarray, name: str, df: float = np.inf) -> Self:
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
        noted = {**self._specification, **({GIVEN_DF: float(df)} if df < np.inf else {})}
        return replace(changed, _rows=independent(self._rows), _specification=noted)

    def with_derived_rows(self, linear: Linearization) -> Self:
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

    def _with_added(self, added: Variance) -> Self:
        basis = replace(self._basis, inherited=self._basis.inherited + added)
        return replace(self, _basis=basis, _variance=self._variance + added, _given_factor=None)

    def with_remarks(self, *remarks: str) -> Self:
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
