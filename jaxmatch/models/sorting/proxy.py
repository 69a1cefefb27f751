"""The proxy-IV estimator (Chamberlain 1977; Caetano 2016, section 4.2), on any table of mean utilities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import IdentificationWarning, InputError, check_choice, check_level, held_warnings, warn
from jaxmatch.frames import formulas, sampling
from jaxmatch.frames.alignment import Labelled, by_label
from jaxmatch.frames.checks import complete_rows, numbers
from jaxmatch.frames.files import as_table
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import (
    Estimates,
    Fit,
    Moments,
    NamedColumns,
    Regression,
    auxiliary_fits,
    changed_start,
    fit_problem,
    fit_regression,
    labels_of,
)
from jaxmatch.limits import MOST_PARAMETERS, check_size
from jaxmatch.models.sorting import robust_intervals
from jaxmatch.models.sorting.kernels import system
from jaxmatch.models.sorting.kernels.system import Origins, PriceTies, SystemData
from jaxmatch.models.sorting.roles import Band, Roles
from jaxmatch.numerics.factors import least_squares
from jaxmatch.report.convergence import marks_unconverged

_WEAK_F = 10  # the first-stage F below which every model's summary calls instruments weak


@dataclass(frozen=True, eq=False)
class Amenities:
    """What is observed of each neighbourhood, and how the neighbourhoods are clustered."""

    quality: np.ndarray
    price: np.ndarray
    names: tuple[str, str]
    controls: formulas.Design
    rows: Rows

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        quality: str,
        price: str,
        controls: str,
        cluster: Any,
        sample: str,
        weights: Any = None,
        weight_kind: str | None = None,
    ) -> Amenities:
        terms = formulas.parse(controls)
        if "1" not in terms:
            raise InputError("controls must keep its intercept, since utilities are known only up to a constant.")
        kept = complete_rows(table, [quality, price, *formulas.columns_used(terms, table)], "raise", "Fill it in.")
        rows = sampling.rows_kept(table, kept, weights, weight_kind, cluster, sample)
        return cls(
            numbers(table, quality), numbers(table, price), (quality, price), formulas.from_terms(terms, table), rows
        )


@dataclass(frozen=True, eq=False)
class ProxySystem:
    """The targets' equations, with the data needed to fit them."""

    utilities: pd.DataFrame  # by neighbourhood and group
    roles: Roles
    amenities: Amenities
    children: pd.DataFrame | None = None  # by target and grade
    origins: Origins | None = None
    price_trends: Any = None

    @cached_property
    def data(self) -> SystemData:
        groups, amenities = list(self.utilities.columns), self.amenities
        columns: list[Any] = [self.utilities.to_numpy(float) @ own for own in self.roles.averages(groups)]
        columns += [amenities.quality, amenities.price, amenities.controls.matrix]
        columns += [None if self.children is None else self.children.to_numpy(float), None]
        trends = None if self.price_trends is None else self.roles.price_trends(self.price_trends, groups)
        return SystemData._make([*columns, trends])

    @property
    def _ties(self) -> PriceTies:
        """The restriction that links the proxies' price coefficients to those of some targets."""
        return self.data.trends or self.roles.shared_price()

    def start(self) -> Labelled:
        """Return each target's 2SLS estimates, which are the answer unless further restrictions tie the targets."""
        data, roles, controls, ties = self.data, self.roles, self.amenities.controls.names, self._ties
        exogenous = np.column_stack([data.controls, data.quality, data.price, data.instruments])
        projected = exogenous @ least_squares(exogenous, np.asarray(data.proxies))
        regressors = np.column_stack([data.controls, data.quality, data.price, projected])
        slopes = least_squares(regressors, np.asarray(data.targets))
        own, (quality, net_price), proxy = np.split(slopes, [len(controls), len(controls) + 2])
        of_proxies = proxy.T @ ties.proxies
        shared = least_squares((ties.targets - of_proxies)[ties.is_tied], net_price[ties.is_tied, None])[:, 0]
        price = net_price + of_proxies @ shared
        if self.children is None:
            first = {"quality": pd.Series(quality, roles.targets)}
        else:
            amounts = least_squares(-price[:, None] * np.asarray(data.children), quality[:, None])[:, 0]
            first = {"willingness_to_pay": pd.Series(amounts, self.children.columns)}
        first |= {
            "price": pd.Series(price, roles.targets),
            "proxy": pd.DataFrame(
                proxy.T, roles.targets, [str(x) if isinstance(x, Band) else x for x in roles.proxies]
            ),
            "controls": pd.DataFrame(own.T, roles.targets, controls),
        }
        if data.trends is not None:
            level, slope = (pd.Series(x, list(self.price_trends)) for x in shared.reshape(2, -1))
            first |= {"price_level": level, "price_slope": slope}
        return first

    def problem(self, moments: Any, steps: int, fixed: Any) -> Moments:
        """Return the moments with their starting values, and the first weight matrix that makes GMM equal to 2SLS."""
        data, weights = self.data, self.amenities.rows.multipliers
        exogenous = np.column_stack([data.controls, data.quality, data.price, data.instruments])
        root = np.linalg.inv(np.linalg.qr(np.sqrt(weights)[:, None] * exogenous, mode="r"))
        weight_matrix = np.kron(np.eye(len(self.roles.targets)), weights.sum() * root @ root.T)
        start = self.start()
        if data.trends is not None:  # a tied target's own coefficient is not used
            tied = np.array(labels_of({"price": start["price"]}))[data.trends.is_tied].tolist()
            if {"price", *tied} & set(fixed or ()):
                raise InputError("fixed= holds a price coefficient that price_trends sets. Hold its level or slope.")
            fixed = {**(fixed or {}), **dict.fromkeys(tied, 0.0)}
        first = changed_start(start, fixed=fixed)
        return Moments(moments, first, steps, weight_matrix=weight_matrix, smoothness="smooth")

    def _fits(self, steps: int, correction: str, fixed: Any) -> tuple[Fit, Fit]:
        """Return two versions of the fit: with clustered errors only, and with step 1's shared error added to those."""
        check_choice("steps", str(steps), ("1", "2"))
        data: Any = self.data
        roles, amenities, rows = self.roles, self.amenities, self.amenities.rows
        size = len(roles.targets) * (len(amenities.controls.names) + 2 + len(roles.instruments))
        check_size("The number of targets times controls and instruments", size, MOST_PARAMETERS)
        own = NamedColumns(amenities.controls.matrix, amenities.controls.names)
        own += NamedColumns(np.column_stack([amenities.quality, amenities.price]), amenities.names)
        proxies, instruments = (
            NamedColumns(x, [f"group {entry}" for entry in role]) for x, role in zip(data[1:3], roles[1:], strict=True)
        )
        equation = Regression(data.targets[:, 0], own, proxies, instruments, rows, {})
        first_stage = fit_regression(equation, "robust", correction, {}).first_stage
        names = [f"group {target} x {name}" for target in roles.targets for name in (own + instruments).names]
        are_many = len(names) >= min(rows.cluster_counts() or [rows.used])
        if steps == 2 and are_many:
            raise InputError(f"{len(names)} moments are too many to weight with so few neighbourhoods. Use steps=1.")
        problem = self.problem(system.moments, int(steps), fixed)
        with auxiliary_fits():
            fit = fit_problem(problem, data, moment_names=names, weights=rows, correction=correction)
        if are_many and fit.j_test is not None:
            fit = replace(fit, j_test=None).with_remarks(
                "There are too few neighbourhoods or clusters for a J test of so many moments."
            )
        errors = np.asarray(system.residuals(fit.params, data))
        centred = data.targets - np.average(data.targets, axis=0, weights=rows.multipliers)
        explained = 1 - np.sum(rows.multipliers @ errors**2) / np.sum(rows.multipliers @ centred**2)
        fit = replace(fit, first_stage=first_stage, r_squared=float(explained))
        if data.trends is not None:
            fit = fit.reparameterize(partial(_with_tied_prices, data), names=fit.labels)
        if self.origins is None:
            return fit, fit
        missed = system.shared_variance(fit.params, data, self.origins, fit.score_loadings, rows.multipliers)
        return fit, fit.with_added_variance(np.asarray(missed), "step 1's shared error", f"{rows.sample}, shared")

    def _unrestricted_fits(self, correction: str) -> tuple[Fit, Fit]:
        """Return `_fits` by 2SLS with no value held, which is what the robust intervals are built around."""
        with held_warnings():  # any warnings would concern estimates and errors that are not reported
            return self._fits(1, correction, None)

    def _intervals(self, clustered: Fit, fit: Fit, correction: str, level: float) -> pd.DataFrame:
        """Return the robust intervals, widened by the variance that `fit` has beyond that of `clustered`."""
        targets = pd.Index(self.roles.targets, name="group")
        if self.children is None:
            sums, (quality, price) = (
                pd.DataFrame(np.eye(len(targets)), targets),
                fit.vector[: 2 * len(targets)].reshape(2, -1),
            )
            slopes = np.hstack([np.diag(-1 / price), np.diag(quality / price**2)])
        else:
            sums = pd.DataFrame(np.linalg.pinv(self.children), self.children.columns.rename("grade"))
            slopes = np.eye(len(sums))
        without, whole = (np.sum((slopes @ x.cov_factor[: slopes.shape[1]]) ** 2, axis=1) for x in (clustered, fit))
        form = robust_intervals.reduced_form(self.data, self._ties, self.amenities.rows, correction)
        return robust_intervals.intervals(form, sums, np.nan_to_num(whole - without), level)

    def robust_intervals(self, correction: str, level: float) -> pd.DataFrame:
        """Return the intervals for willingness to pay, by grade or else by target."""
        check_level(level)
        return self._intervals(*self._unrestricted_fits(correction), correction, level)

    def fit(self, steps: int, correction: str, fixed: Any = None) -> Fit:
        """Return the fit, with robust intervals among its remarks if identification is weak."""
        clustered, fit = self._fits(steps, correction, fixed)
        remarks = _remarks_on_price(fit, self.roles) if self.price_trends is None else []
        is_weak = fit.first_stage is not None and not (fit.first_stage["conditional_f"] >= _WEAK_F).all()
        if self.price_trends is not None:  # a divisor near zero then shows as imprecise price coefficients
            is_weak |= bool(np.any(fit.params["price"] ** 2 < _WEAK_F * fit.std_errors["price"] ** 2))
        if remarks or is_weak:
            both = self._unrestricted_fits(correction) if fixed else (clustered, fit)
            remarks.append(robust_intervals.remark(self._intervals(*both, correction, 0.95)))
            remarks += ["Those intervals make no use of the values that fixed= holds."] * bool(fixed)
        title = "Proxy IV" if self.roles.proxies else "Least squares by group"
        return fit.with_description(title, method="proxy_iv").with_remarks(*remarks)


def _with_tied_prices(data: SystemData, params: Any) -> Any:
    """Return the parameters with the price coefficients that the trends imply filled in."""
    return params | {"price": system.price_coefficients(params, data)[0]}


def _remarks_on_price(fit: Fit, roles: Roles) -> list[str]:
    """Warn, and return a remark, if the first target's proxy coefficients may sum to one.

    That target's price coefficient is found by dividing by one minus the sum, so it is then barely identified.
    """
    chosen = np.isin(fit.labels, [f"proxy[{roles.targets[0]}, {proxy}]" for proxy in roles.proxies]) * 1.0
    total, error = chosen @ fit.vector, np.linalg.norm(chosen @ fit.cov_factor)
    if abs(1 - total) > max(2 * error, 0.05):
        return []
    remark = (
        f"The proxy coefficients of group {roles.targets[0]} sum to {total:.2f} (standard error {error:.2f}), which "
        "may be near one. Price coefficients and willingness to pay are then barely identified. Choose proxies less "
        "like that group, or stronger instruments."
    )
    warn(remark, IdentificationWarning)
    return [remark]


def proxy_iv(
    table: Any,
    targets: Any,
    proxies: Any = (),
    instruments: Any = (),
    *,
    quality: str = "quality",
    price: str = "rent",
    controls: str = "1",
    steps: int = 1,
    cluster: Any = None,
    correction: str = "clusters",
    sample: str = "main",
    price_trends: Mapping[str, Any] | None = None,
) -> Fit:
    """Regress some groups' mean utilities on amenities, with other groups' utilities as proxies for unobserved ones.

    Rent and school quality are correlated with amenities that the data lack, which biases least squares. Groups who do
    not value quality reveal those amenities, with error, so further groups instrument them. For each target group,

        utility = theta * quality + (phi - phi_first * sum(lambda)) * rent + lambda @ proxies + controls + error

    where `theta` and `phi` are the target's tastes for quality and rent, and `lambda` has its coefficients on the
    proxies' utilities. The proxies are assumed to have the first target's taste for rent, `phi_first`.

    Args:
        table: A DataFrame or a path, with a row per neighbourhood and a column for each group's mean utility.
        targets: The columns of the groups whose tastes are wanted.
        proxies: The columns of the groups that stand in for unobserved amenities. Without any, the fit is by least
            squares. A list within the list is a band, whose columns are averaged into one proxy.
        instruments: The columns of the groups or bands that instrument the proxies. There must be at least as many as
            proxies.
        quality: The column of school quality.
        price: The column of rent.
        controls: A formula for observed amenities. A formula is run as Python code.
        steps: The number of GMM steps: 1 for two-stage least squares, or 2 for the efficient weight matrix, whose
            standard errors are too small unless the moments are few.
        cluster: A column to cluster by, or a label for each row. A neighbourhood's equations are always one cluster, or
            part of one.
        correction: The small-sample correction of the covariance: `"none"`, `"clusters"` or `"full"`, as for `jm.gmm`.
        sample: A name for the sample. When fits are combined, those with one name share their neighbourhoods.
        price_trends: Sets of columns within which the taste for rent is linear in age, as for `Sorting.fit`.

    Returns:
        A fit whose `params` has, for each target, `"quality"` (theta), `"price"` (phi), `"proxy"` (lambda) and
        `"controls"`. The fit has `j_test`, `first_stage` and `r_squared`. If the first stage is weak, its summary gives
        intervals that are robust to that.

    Examples:
        The target's true tastes are 1 for quality and -1 for rent.

        >>> from jaxmatch.models import sorting
        >>> table, roles = sorting.simulate_utilities(seed=0)
        >>> fit = sorting.proxy_iv(table, **roles)
        >>> print(fit.tidy()[["estimate", "std_error"]].head(2).round(2))
                         estimate  std_error
        parameter
        quality[target]      0.98       0.07
        price[target]       -0.92       0.07
    """
    table = as_table(table, targets, proxies, instruments, quality, price, controls, cluster, price_trends)
    roles = Roles.of(targets, proxies, instruments, list(table.columns))
    groups = roles.groups()
    complete_rows(table, groups, "raise", "Fill it in, or remove that neighbourhood.")
    utilities = pd.DataFrame({group: numbers(table, group) for group in groups})
    amenities = Amenities.of(table, quality, price, controls, cluster, sample)
    if price_trends is not None:  # its sets may name columns that have no role
        utilities = utilities.reindex(columns=table.columns.unique(), fill_value=0.0)
    return (
        ProxySystem(utilities, roles, amenities, price_trends=price_trends).fit(steps, correction).finalize(quiet=True)
    )


@marks_unconverged
def willingness_to_pay(params: Estimates | system.Params) -> Any:
    """Return the rent that each target group would pay for one more unit of school quality.

    That amount is `-theta / phi`, where `theta` is the group's taste for quality and `phi` its taste for rent. For
    standard errors, use `fit.derive(sorting.willingness_to_pay)`.

    Args:
        params: A fit by `proxy_iv`, or by `Sorting.fit` with `by="group"`; or a dict with `"quality"` and `"price"`.

    Returns:
        An array with an entry per target, or a Series if `"quality"` is one.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> sorting.willingness_to_pay({"quality": np.array([1.0, 3.0]), "price": np.array([-2.0, -2.0])}).tolist()
        [0.5, 1.5]
    """
    values = params.params if isinstance(params, Estimates) else params
    if not (isinstance(values, Mapping) and {"quality", "price"} <= set(values)):
        raise InputError('Pass a fit by proxy_iv, or by Sorting.fit with by="group", which has "quality" and "price".')
    quality, price = values["quality"], values["price"]
    if isinstance(quality, pd.Series) and isinstance(price, pd.Series):
        price = by_label("params['price']", price, quality.index, of="targets").to_numpy()
    return -quality / price
