"""Neighbourhood sorting, built from one cross-section of households."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import ConvergenceWarning, InputError, check_choice, listing, warn
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    ChiSquaredTest,
    Estimates,
    Fit,
    FTest,
    Model,
    Moments,
    ParameterLabels,
    params_of,
    with_fit_options,
)
from jaxmatch.models.sorting import checks, counterfactuals, proxy, valuation
from jaxmatch.models.sorting import data as tables
from jaxmatch.models.sorting.census import Census
from jaxmatch.models.sorting.kernels import system, values
from jaxmatch.models.sorting.roles import Roles
from jaxmatch.numerics.control_flow import computing_now
from jaxmatch.numerics.deferred import Deferred
from jaxmatch.report.tables import Table


class Sorting(Model):
    """Forward-looking families who choose neighbourhoods, and pay for school quality through rent (Caetano 2016).

    Each table is a DataFrame or a path. Step 1 needs only the first.

    Args:
        households: A row per household with `group`, `neighborhood` and `moved`, and optionally a `count`; or a row per
            group and neighbourhood with `stayers` and `movers`.
        neighborhoods: A row for each, with `neighborhood`, `quality`, `rent` and any controls.
        transitions: `group`, `next_group` and, where a group has several, the `probability` of each.
        children: `group`, `grade` and `children`, the mean number per family.
        origin: The column of `households` with last year's share of the group in the neighbourhood; `"free"`, which
            assumes nothing and takes the values from the movers alone; or `"stationary"`, which is more precise but
            wrong if tastes change with age. The default is a column named `origin`, or else `"free"`.
        method: For step 1, as in `fit_values`. With free origins both methods give the same closed form.
        flow: `"bellman"` takes flow utilities from the families' Bellman equation. `"printed"` follows the paper's
            equations 12 and 13, which bias willingness to pay when any neighbourhood holds much of a group.
        discount: The yearly factor.
        empty_cell: The households to put where a group has none, split as the group is between stayers and movers.
            With free origins, a group that has no movers in some neighbourhood gets this many more in each. Zero
            refuses such cells.
        weights: The column of `households` that says how many each row stands for.
        weight_kind: `"frequency"` for sampled households, or `"sampling"` for survey weights.
        group: The column of groups, in every table. The options after it name the other columns.
        missing: `"raise"`, or `"drop"` to leave out the rows of `households` that lack a value.
    """

    _data: Deferred = eqx.field(repr=False)
    _census: Census = eqx.field(static=True, repr=False)

    def __init__(
        self,
        households: Any,
        neighborhoods: Any = None,
        transitions: Any = None,
        children: Any = None,
        *,
        origin: str | None = None,
        method: str = "ml",
        flow: str = "bellman",
        discount: float = 0.95,
        empty_cell: float = 0.5,
        weights: str | None = None,
        weight_kind: str | None = None,
        group: str = "group",
        neighborhood: str = "neighborhood",
        moved: str = "moved",
        stayers: str = "stayers",
        movers: str = "movers",
        quality: str = "quality",
        price: str = "rent",
        next_group: str = "next_group",
        probability: str = "probability",
        grade: str = "grade",
        per_family: str = "children",
        missing: str = "raise",
    ) -> None:
        check_choice("method", method, values.METHODS)
        check_choice("flow", flow, ("bellman", "printed"))
        if not 0 <= discount < 1:
            raise InputError(f"discount is a yearly factor, from 0 up to 1, not {discount!r}.")
        columns = {"group": group, "neighborhood": neighborhood, "moved": moved, "stayers": stayers, "movers": movers}
        columns |= {"next_group": next_group, "probability": probability, "grade": grade, "children": per_family}
        places = None
        if neighborhoods is not None:
            neighborhoods = as_table(neighborhoods, neighborhood, quality, price).copy()
            complete_rows(neighborhoods, [neighborhood, quality, price], "raise", "Fill it in.")
            places = pd.Index(neighborhoods[neighborhood])
            refuse_rows(neighborhoods, places.duplicated(keep=False), f"A {neighborhood!r} repeats", "Keep one row.")
        own = columns | {"origin": origin, "weights": weights}
        counts = tables.Counts.of(as_table(households, own), own, places, weight_kind, empty_cell, missing)
        groups = counts.groups
        transition = (
            np.zeros((len(groups),) * 2)
            if transitions is None
            else tables.transition(as_table(transitions, columns), columns, groups)
        )
        by_grade = None if children is None else tables.children_by_grade(as_table(children, columns), columns, groups)
        self._census = Census(
            counts,
            neighborhoods,
            transition,
            by_grade,
            neighborhood,
            quality,
            price,
            method,
            discount,
            flow == "printed",
        )
        self.defer_field("_data", self._census.arrays)

    def __repr__(self) -> str:
        counts = self._census.counts
        return f"Sorting({len(counts.groups)} groups, {len(counts.places):,} neighbourhoods, {counts.origins} origins)"

    @property
    def groups(self) -> pd.Index:
        """In the order of step 1's tables."""
        return self._census.counts.groups

    @property
    def grades(self) -> pd.Index:
        """In the order of `willingness_to_pay`."""
        return self._census.by_grade().columns

    def valuation(self) -> valuation.Valuation:
        """Step 1: values, moving costs and flow utilities, with a measure of fit."""
        found = self._census.first_step[2]
        if (failed := ~found.groups["converged"]).any():
            warn(
                f"Step 1 did not converge for group {listing(self.groups[failed])}. Check its counts and origins.",
                ConvergenceWarning,
            )
        return deepcopy(found)

    def test_stationarity(self, groups: Any = None) -> ChiSquaredTest:
        """Test that each group lived last year where it lives now, as `origin="stationary"` assumes.

        Stayers are then proportional to the square of movers across neighbourhoods. The test allows for thin cells.

        Args:
            groups: The groups to test together. The default is all.

        Returns:
            The test. A small p-value means that the origins should be left free.
        """
        found = self._census.stationarity
        if groups is not None:
            found = found.iloc[self.groups.get_indexer(Roles.of(groups, (), (), list(self.groups)).targets)]
        return ChiSquaredTest("Test of stationary origins", float(found["statistic"].sum()), int(found["df"].sum()))

    @property
    def data(self) -> system.Neighborhoods:
        """Step 1's flow utilities, with quality and rent, for the function of `problem`. Their fields are private."""
        return self._data.value

    def problem(
        self,
        proxies: Any = (),
        instruments: Any = (),
        *,
        targets: Any = None,
        controls: str = "1",
        steps: int = 1,
        fixed: Mapping[str, Any] | None = None,
    ) -> Moments:
        """Return the moments of steps 2 and 3, for `jm.estimate` with `model.data`. The arguments are those of `fit`.

        Step 1 is taken as known, so the errors leave out the part of its error that neighbourhoods share.
        """
        census = self._census
        with computing_now():
            self.valuation()  # which warns if step 1 did not converge
            own = census.equations(census.roles(targets, proxies, instruments), controls)
        known = own.roles.averages(self.groups), own.data.controls, own.data.children
        return own.problem(jax.tree_util.Partial(system.moments_of_groups, *known), steps, fixed)

    @with_fit_options("device", without=("cov", "optimizer", "max_steps", "starts", "seed", "checkpoint", "executor"))
    def fit(
        self,
        proxies: Any = (),
        instruments: Any = (),
        *,
        targets: Any = None,
        controls: str = "1",
        by: str | None = None,
        steps: int = 1,
        fixed: Mapping[str, Any] | None = None,
        price_trends: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Fit:
        """All three steps, with errors that carry the first. Options not described here are those of `proxy_iv`.

        Args:
            proxies: The groups that stand in for unobserved amenities. A list or range within the list is a band of
                groups, whose flow utilities are averaged: `[range(31, 35), 2]` has two proxies.
            instruments: At least as many other groups or bands.
            targets: By default, those in the table of children. The proxies share the first's price coefficient.
            by: `"grade"`, which is the default given a table of children, or `"group"` to stop at step 2.
            fixed: Values to hold, by a parameter's name or an entry's label.
            price_trends: Sets of groups within which the price coefficient is linear in age, such as
                `{"parents": range(10), "non-parents": range(31, 50)}`. They must hold every proxy, and two targets for
                each set in all. A set whose groups are not numbered by age is a dict of their ages.
            cluster: By the table of neighbourhoods. A Series has that table's index, or is indexed by `neighborhood`.
            weights: How many times each neighbourhood counts in steps 2 and 3, given as `cluster` is.

        Returns:
            A fit whose `params` has `"willingness_to_pay"` by grade, in rent per unit of quality for each child,
            or else `"quality"` by target; and `"price"`, `"proxy"` and `"controls"` by target. Price trends add
            `"price_level"` and `"price_slope"`. If the first stage is weak, the summary gives `robust_intervals`.
        """
        census = self._census
        roles = census.roles(targets, proxies, instruments)
        fit = census.equations(roles, controls, by, price_trends, **options).fit(steps, options["correction"], fixed)
        fit = checks.with_first_step_remarked(fit, census.counts, census.first_step[2].groups, census.transition, roles)
        if census.counts.origins == "stationary":
            test = self.test_stationarity(roles.groups())
            fit = fit.with_remarks(f"{test!r}.")
            if test.p_value < 0.01:
                warn(f'The counts reject stationary origins (p = {test.p_value:.2g}), so use origin="free".')
        return fit.finalize(quiet=True)

    def robust_intervals(
        self,
        proxies: Any = (),
        instruments: Any = (),
        *,
        level: float = 0.95,
        targets: Any = None,
        controls: str = "1",
        by: str | None = None,
        price_trends: Mapping[str, Any] | None = None,
        cluster: Any = None,
        weights: Any = None,
        weight_kind: str | None = None,
    ) -> pd.DataFrame:
        """Return intervals for willingness to pay that stay valid when instruments or price coefficients are weak.

        An interval holds the estimate from every reduced form that the data do not reject, in the manner of Anderson
        and Rubin. It is narrowest with as many instruments as proxies. All arguments but `level` are those of `fit`.

        Returns:
            A row per grade, or per target, with `ci_low` and `ci_high`. Both are infinite if the data set no bound.

        Example:
            `model.robust_intervals(proxies=[range(31, 35)], instruments=[range(36, 40)])`
        """
        census, sampling = self._census, {"cluster": cluster, "weights": weights, "weight_kind": weight_kind}
        own = census.equations(census.roles(targets, proxies, instruments), controls, by, price_trends, **sampling)
        self.valuation()  # which warns if step 1 did not converge
        return own.robust_intervals("clusters", level)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Change no option, and warn of the error that the bootstrap leaves out."""
        warn("The bootstrap draws neighbourhoods, so it leaves out the part of step 1's error that they share.")
        return {}

    @staticmethod
    def moments(params: Estimates | system.Params, data: system.SystemData) -> Array:
        """(neighbourhoods, moments) of steps 2 and 3, for `jm.gmm`. Its errors then leave out step 1's shared part."""
        aligned = params_of(params) if data.labels is None else data.labels.value.aligned(params)
        return system.moments(aligned, data._replace(labels=None))

    def moment_data(
        self, proxies: Any = (), instruments: Any = (), *, targets: Any = None, controls: str = "1"
    ) -> system.SystemData:
        """The arrays that `moments` takes, for the parameters of `fit`. Their fields are private."""
        census = self._census
        roles = census.roles(targets, proxies, instruments)
        children = None if census.children is None else census.children_of(roles.targets)
        own = replace(census.equations(roles, controls, "group"), children=children)
        self.valuation()  # which warns if step 1 did not converge
        return jax.device_put(own.data)._replace(labels=system.Static(ParameterLabels.of(own.start())))

    def test_exclusions(
        self, placebos: Any, proxies: Any, instruments: Any, *, targets: Any = None, **options: Any
    ) -> dict[str, ChiSquaredTest | FTest]:
        """Assumption 2, on groups that are like the proxies but are added to the targets. `options` are for `fit`.

        Returns:
            Tests that their `"quality"` coefficients are zero, and their `"price"` coefficients the first target's.
        """
        own = self._census.roles(targets, proxies, instruments).targets
        added = [placebos] if np.isscalar(placebos) else list(placebos)
        if not added:
            raise InputError("Name at least one placebo group.")
        fit = self.fit(proxies, instruments, targets=[*own, *added], by="group", **options)
        return {
            "quality": fit.wald(lambda params: params["quality"][len(own) :]),
            "price": fit.wald(lambda params: params["price"][len(own) :] - params["price"][0]),
        }

    def test_children(
        self, proxies: Any, instruments: Any, *, targets: Any = None, **options: Any
    ) -> ChiSquaredTest | FTest:
        """Assumption 3: that each group's willingness to pay is the sum over its children of an amount by grade.

        It needs more targets than grades, as when families with one child are groups of their own.
        """
        from scipy.linalg import null_space

        own = self._census.roles(targets, proxies, instruments).targets
        contrasts = null_space(self._census.children_of(own).to_numpy().T).T
        if not len(contrasts):
            raise InputError(
                "With no more targets than grades, Assumption 3 restricts nothing. Split the groups by number of "
                "children, or pool grades."
            )
        fit = self.fit(proxies, instruments, targets=own, by="group", **options)
        return fit.wald(lambda params: contrasts @ proxy.willingness_to_pay(params))

    def _amenity(self, name: str) -> np.ndarray:
        return numbers(self._census.places(), getattr(self._census, name))

    def _mean(self, name: str) -> float:
        values = self._amenity(name)
        if values.min() < 0 or not values.any():
            raise InputError(
                f"Column {getattr(self._census, name)!r} is not positive, so it has no percentages. Give it in levels."
            )
        return float(values.mean())

    def percent_of_rent(self, fit: Estimates, rise: float = 0.05) -> Estimates:
        """Table 4: willingness to pay by grade for a `rise` in mean quality, as a percentage of the mean rent."""
        rows = 100 * rise * self._mean("quality") / self._mean("price") * np.eye(len(self.grades))
        return counterfactuals.combinations(
            fit, self.grades, {f"grade {g}": row for g, row in zip(self.grades, rows, strict=True)}
        )

    def compare(self, fits: Mapping[str, Fit], rise: float = 0.05, **options: Any) -> Table:
        """Set `percent_of_rent` for several fits side by side, with their groups, J tests and first stages.

        Args:
            fits: Fits of this model, by column heading.
            rise: The rise in school quality, as a share of its mean.
            options: Any of `jm.compare`, such as `caption`, `rows` and `rename`.

        Returns:
            A `jm.Table`.

        Example:
            `model.compare({"I": first, "II": second}, caption="Willingness to pay").save("table4.tex")`
        """
        if not (isinstance(fits, Mapping) and fits):
            raise InputError('Pass fits as a dict by heading, such as {"I": fit1, "II": fit2}.')
        percentages = {name: self.percent_of_rent(fit, rise) for name, fit in fits.items()}
        return checks.side_by_side(fits, percentages, rise, **options)

    def money(
        self,
        fit: Estimates,
        bands: Mapping[str, Any] | None = None,
        *,
        changes: Mapping[str, float] | None = None,
        payments_per_year: float = 12,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Table 5: the mean willingness to pay per child over each band of grades, by payment of rent and by year.

        Args:
            bands: Grades by name. For grades 0 to 12 the default is elementary, middle and high school.
            changes: Rises in quality, by name. The default is 5% of the mean, and one standard deviation.
        """
        changes = {} if changes is None else dict(changes)
        changes = changes or {"5%": 0.05 * self._mean("quality"), "1 s.d.": self._amenity("quality").std(ddof=1)}
        rows = {
            (band, name, period): mean * change * count
            for band, mean in counterfactuals.band_means(self.grades, bands).items()
            for name, change in changes.items()
            for period, count in {"payment": 1, "year": payments_per_year}.items()
        }
        return counterfactuals.as_table(fit, self.grades, rows, ["grades", "change", "per"], level)

    def present_value(
        self,
        fit: Estimates,
        first_grades: Any = None,
        last_grades: Any = None,
        *,
        wait: float = 0,
        years: Mapping[Any, int] | None = None,
        change: float | None = None,
        payments_per_year: float = 12,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Table 6: the discounted willingness to pay for one child, from each first grade to the end of each last.

        Args:
            first_grades: By default every third from the lowest. The default `last_grades` end those spans.
            wait: The years until the first grade begins.
            years: How long each grade lasts, in order. It is needed unless they are consecutive numbers.
            change: The rise in quality. The default is one standard deviation.
        """
        lengths = counterfactuals.lengths(self._census.by_grade(), years)
        yearly = payments_per_year * (self._amenity("quality").std(ddof=1) if change is None else change)
        spans = counterfactuals.discounted_spans(
            self.grades, lengths, first_grades, last_grades, wait, self._census.discount
        )
        return counterfactuals.as_table(
            fit, self.grades, {key: yearly * row for key, row in spans.items()}, ["from", "until"], level
        )

    def cost_benefit(
        self,
        fit: Estimates,
        enrollment: Any,
        cost: Any,
        *,
        change: float | None = None,
        payments_per_year: float = 12,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare what parents would pay each year for better schools in every grade with what those would cost.

        The benefit is the sum over grades of the students times the yearly willingness to pay per child. It leaves out
        any gain to people other than the parents.

        Args:
            fit: A fit of this model, by grade.
            enrollment: The number of students in each grade: a dict or Series by grade, or one number for all.
            cost: The yearly cost per student of the rise in quality, in the units of rent, given in the same ways.
            change: The rise in quality. The default is one standard deviation.
            payments_per_year: How often the rent is paid.
            level: The confidence level.

        Returns:
            The `benefit`, the `cost`, the `net benefit`, the `benefit over cost`, and the `benefit per student`, which
            is the cost at which the policy breaks even. Each has its standard error and interval.

        Example:
            `model.cost_benefit(fit, enrollment=65_000, cost=2_850)`
        """
        yearly = payments_per_year * (self._amenity("quality").std(ddof=1) if change is None else change)
        return counterfactuals.cost_benefit(fit, self.grades, enrollment, cost, yearly, level)
