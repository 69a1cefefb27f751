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
from jaxmatch.frames.checks import complete_rows, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.inference import (
    ChiSquaredTest,
    Estimates,
    Fit,
    FTest,
    Moments,
    ParameterLabels,
    params_of,
    with_fit_options,
)
from jaxmatch.models.sorting import checks, proxy, valuation
from jaxmatch.models.sorting import data as tables
from jaxmatch.models.sorting.census import Census
from jaxmatch.models.sorting.kernels import system, values
from jaxmatch.models.sorting.money import MoneyValues
from jaxmatch.models.sorting.roles import Roles
from jaxmatch.numerics.control_flow import computing_now
from jaxmatch.numerics.deferred import Deferred


class Sorting(MoneyValues):
    """A model of families who choose neighbourhoods, and who pay for school quality through their rent.

    Families belong to groups, such as by the age of their oldest child. The estimator (Caetano 2016) has three steps:

    1. Who stayed and who moved reveals each group's value of each neighbourhood, and its moving cost. Subtracting next
    year's expected value leaves the flow utility, which is the utility of living there for one year.
    2. Flow utilities are regressed on school quality and rent. Other groups' flow utilities stand in for the amenities
    that are not observed, and those of a third set of groups are the instruments.
    3. Each group's willingness to pay for quality is split into an amount per child in each grade.

    Each table is a DataFrame or a path. Values and moving costs need only `households`.

    Args:
        households: A row per household with `group`, `neighborhood` and `moved`, and optionally a `count`; or a row per
            group and neighbourhood with `stayers` and `movers`.
        neighborhoods: A row per neighbourhood, with `neighborhood`, `quality`, `rent` and any controls.
        transitions: Which group each group becomes next year: `group`, `next_group` and, if a group has several
            successors, the `probability` of each.
        children: A row per `group` and `grade`, with `children`, the mean number per family.
        origin: Where each group lived last year. Give the column of `households` with last year's share of the group in
            the neighbourhood; or `"free"`, which assumes nothing and takes the values from the movers alone; or
            `"stationary"`, which assumes this year's shares, and is more precise but wrong if tastes change with age.
            The default is a column named `origin`, or else `"free"`.
        method: How step 1 is estimated: `"ml"` maximises the likelihood, and `"inversion"` matches each neighbourhood's
            share exactly. With free origins both give the same closed form.
        flow: `"bellman"` takes flow utilities from the families' Bellman equation. `"printed"` uses the paper's
            formula, `flow_utility`, which biases willingness to pay when any neighbourhood holds much of a group.
        discount: The yearly discount factor.
        empty_cell: The number of households to put in a neighbourhood where a group has none, split between stayers and
            movers as the whole group is. With free origins, a group that has no movers in some neighbourhood gets this
            many more movers in every neighbourhood. Zero refuses such data.
        weights: The column of `households` that says how many households each row stands for.
        weight_kind: `"frequency"` if the weights count sampled households, or `"sampling"` for survey weights.
        group: The column of groups, in every table that has them.
        neighborhood: The column of neighbourhoods, in `households` and `neighborhoods`.
        moved: The column that is 1 for a household that moved in the last year, and 0 for one that stayed.
        stayers: The column that counts households who stayed, if `households` has a row per group and neighbourhood.
        movers: The column of that table that counts households who moved in.
        quality: The neighbourhoods' column of school quality.
        price: The neighbourhoods' column of rent.
        next_group: The column of `transitions` with next year's group.
        probability: The column of `transitions` with each successor's probability.
        grade: The column of `children` with the grade.
        per_family: The column of `children` with the mean number of children per family.
        missing: `"raise"`, or `"drop"` to leave out the rows of `households` that lack a value.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> households, neighborhoods, transitions, children, truth = sorting.simulate(seed=0)
        >>> sorting.Sorting(households, neighborhoods, transitions, children)
        Sorting(40 groups, 345 neighbourhoods, known origins)
    """

    _data: Deferred = eqx.field(repr=False)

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
        """The labels of the groups of families, in the order of the tables that `valuation` returns."""
        return self._census.counts.groups

    def valuation(self) -> valuation.Valuation:
        """Estimate each group's values of the neighbourhoods, its moving cost and its flow utilities (step 1).

        Returns:
            A `Valuation`, which also has standard errors and measures of fit.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> model.valuation().groups["moving_cost"].head(3).round(2).tolist()
            [-5.22, -5.42, -5.54]
            >>> truth["moving_cost"][:3].round(2).tolist()
            [-5.23, -5.41, -5.53]
        """
        found = self._census.first_step[2]
        if (failed := ~found.groups["converged"]).any():
            warn(
                f"Step 1 did not converge for group {listing(self.groups[failed])}. Check its counts and origins.",
                ConvergenceWarning,
            )
        return deepcopy(found)

    def test_stationarity(self, groups: Any = None) -> ChiSquaredTest:
        """Test that each group was spread over neighbourhoods last year as it is now, as `origin="stationary"` assumes.

        If so, a neighbourhood's stayers are proportional to the square of its movers. The test stays valid when a group
        has few households in each neighbourhood.

        Args:
            groups: The groups to test together. The default is all.

        Returns:
            A chi-squared test. A small p-value means that the origins should not be taken as stationary.

        Examples:
            The simulated families' tastes change with age, so the test rejects.

            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> round(model.test_stationarity().p_value, 3)
            0.0
        """
        found = self._census.stationarity
        if groups is not None:
            found = found.iloc[self.groups.get_indexer(Roles.of(groups, (), (), list(self.groups)).targets)]
        return ChiSquaredTest("Test of stationary origins", float(found["statistic"].sum()), int(found["df"].sum()))

    @property
    def data(self) -> system.Neighborhoods:
        """The flow utilities, quality and rent that the moments of `problem` take. Their fields are private."""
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
        """Return the GMM problem of steps 2 and 3, for `jm.estimate` with `model.data`.

        The problem takes the flow utilities as data. Its standard errors therefore leave out the part of step 1's
        sampling error that neighbourhoods share, such as the error in a moving cost.

        Args:
            proxies: The groups, or bands of groups, that stand in for unobserved amenities, as for `fit`.
            instruments: The groups or bands that instrument the proxies.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children.
            controls: A formula for observed amenities, from the table of neighbourhoods.
            steps: The number of GMM steps: 1 for two-stage least squares, or 2 for the efficient weight matrix.
            fixed: Values to hold, by a parameter's name or an entry's label.

        Returns:
            A `jm.Moments`, whose starting values are the estimates by two-stage least squares.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> problem = model.problem(**sorting.SIMULATED_BANDS)
            >>> np.round(np.asarray(problem.start["willingness_to_pay"])[:3], 2).tolist()
            [0.82, 1.13, 0.89]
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
        """Estimate willingness to pay for school quality, with standard errors that allow for all three steps.

        Steps 2 and 3 are one GMM system. Each target group has the equation of `proxy_iv`, and its willingness to pay
        is the sum over its children of an amount for each grade.

        Args:
            proxies: The groups whose flow utilities stand in for unobserved amenities. They must not value school
                quality. A list or range within the list is a band of groups, whose flow utilities are averaged:
                `[range(31, 35), 2]` has two proxies. Without proxies, the fit is by least squares.
            instruments: The groups or bands that instrument the proxies. There must be at least as many as proxies.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children. The
                proxies are assumed to share the first target's coefficient on rent.
            controls: A formula for observed amenities, from the table of neighbourhoods. It is run as Python code.
            by: `"grade"`, which is the default given a table of children, or `"group"` to stop at step 2.
            steps: The number of GMM steps: 1 for two-stage least squares, or 2 for the efficient weight matrix, whose
                standard errors are too small unless the moments are few.
            fixed: Values to hold, by a parameter's name or an entry's label.
            price_trends: Sets of groups within which the coefficient on rent is linear in age, such as `{"parents":
                range(10), "non-parents": range(31, 50)}`. This replaces the assumption that the proxies share the first
                target's coefficient. The sets must hold every proxy, and between them twice as many targets as there
                are sets. If the groups are not numbered by age, give a set as a dict of their ages.
            cluster: A column of the table of neighbourhoods to cluster by, or a label for each of its rows. A Series
                has that table's index, or is indexed by `neighborhood`. The default clusters by neighbourhood.
            weights: How many times each neighbourhood counts in steps 2 and 3, given as `cluster` is.

        Returns:
            A fit whose `params` has `"willingness_to_pay"` by grade, in rent per unit of quality for each child. With
            `by="group"` it has each target's coefficient on `"quality"` instead. It also has each target's coefficients
            on `"price"`, each `"proxy"` and the `"controls"`. Price trends add `"price_level"` and `"price_slope"`. If
            the first stage is weak, the summary gives `robust_intervals`.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> table = fit.tidy()[["estimate", "std_error"]].head(3)
            >>> print(table.assign(truth=truth["willingness_to_pay"][:3]).round(2))
                                   estimate  std_error  truth
            parameter
            willingness_to_pay[0]      0.82       0.04   0.83
            willingness_to_pay[1]      1.13       0.05   1.12
            willingness_to_pay[2]      0.89       0.05   0.80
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
        """Return intervals for willingness to pay that stay valid when instruments or rent coefficients are weak.

        The reduced form is the regression of every target and proxy on quality, rent and the instruments. An interval
        holds the estimate from every reduced form that the data do not reject, in the manner of Anderson and Rubin. It
        is narrowest with as many instruments as proxies.

        Args:
            proxies: The groups, or bands of groups, that stand in for unobserved amenities, as for `fit`.
            instruments: The groups or bands that instrument the proxies.
            level: The confidence level.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children.
            controls: A formula for observed amenities, from the table of neighbourhoods.
            by: `"grade"`, which is the default given a table of children, or `"group"` for an interval per target.
            price_trends: Sets of groups within which the coefficient on rent is linear in age, as for `fit`.
            cluster: A column of the table of neighbourhoods to cluster by, or a label for each of its rows.
            weights: A column of that table with the neighbourhoods' weights, or a weight for each of its rows.
            weight_kind: `"frequency"` or `"sampling"`, as for `fit`.

        Returns:
            A row per grade, or per target, with `ci_low` and `ci_high`. Both are infinite if the data set no bound.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> table = model.robust_intervals(**sorting.SIMULATED_BANDS)
            >>> print(table.assign(truth=truth["willingness_to_pay"]).head(3).round(2))
                   ci_low  ci_high  truth
            grade
            0        0.73     0.91   0.83
            1        1.03     1.24   1.12
            2        0.80     0.98   0.80
        """
        census, sampling = self._census, {"cluster": cluster, "weights": weights, "weight_kind": weight_kind}
        own = census.equations(census.roles(targets, proxies, instruments), controls, by, price_trends, **sampling)
        self.valuation()  # which warns if step 1 did not converge
        return own.robust_intervals("clusters", level)

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Warn that the bootstrap understates the standard errors, and return no changes to the options of its refits.

        The bootstrap draws neighbourhoods and does not repeat step 1. It therefore leaves out the part of step 1's
        sampling error that neighbourhoods share.

        Args:
            fit: The fit to bootstrap.
            arguments: The arguments with which that fit was made.

        Returns:
            An empty dict.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> import warnings
            >>> with warnings.catch_warnings(action="ignore"):
            ...     model.refit_options(fit, {})
            {}
        """
        warn("The bootstrap draws neighbourhoods, so it leaves out the part of step 1's error that they share.")
        return {}

    @staticmethod
    def moments(params: Estimates | system.Params, data: system.SystemData) -> Array:
        """Return the moments of steps 2 and 3: each target's residual times each exogenous column.

        This is the pure JAX function behind `fit`, for use with `jm.gmm`. The standard errors of `jm.gmm` leave out the
        part of step 1's sampling error that neighbourhoods share.

        Args:
            params: A fit of this model, or a dict of arrays like its `params`.
            data: What `moment_data` returned for the same targets, proxies, instruments and controls.

        Returns:
            An array with a row per neighbourhood and a column per moment.

        Examples:
            Each of 13 targets has 6 exogenous columns: a constant, quality, rent and 3 instruments.

            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> model.moments(fit, model.moment_data(**sorting.SIMULATED_BANDS)).shape
            (345, 78)
        """
        aligned = params_of(params) if data.labels is None else data.labels.value.aligned(params)
        return system.moments(aligned, data._replace(labels=None))

    def moment_data(
        self, proxies: Any = (), instruments: Any = (), *, targets: Any = None, controls: str = "1"
    ) -> system.SystemData:
        """Return the arrays that `moments` takes, for one choice of targets, proxies, instruments and controls.

        Args:
            proxies: The groups, or bands of groups, that stand in for unobserved amenities, as for `fit`.
            instruments: The groups or bands that instrument the proxies.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children.
            controls: A formula for observed amenities, from the table of neighbourhoods.

        Returns:
            A pytree of arrays, whose fields are private.

        Examples:
            With as many instruments as proxies, every moment's mean is zero at the estimates.

            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> data = model.moment_data(**sorting.SIMULATED_BANDS)
            >>> np.allclose(np.mean(model.moments(fit, data), axis=0), 0, atol=1e-6)
            True
        """
        census = self._census
        roles = census.roles(targets, proxies, instruments)
        children = None if census.children is None else census.children_of(roles.targets)
        own = replace(census.equations(roles, controls, "group"), children=children)
        self.valuation()  # which warns if step 1 did not converge
        return jax.device_put(own.data)._replace(labels=system.Static(ParameterLabels.of(own.start())))

    def test_exclusions(
        self, placebos: Any, proxies: Any, instruments: Any, *, targets: Any = None, **options: Any
    ) -> dict[str, ChiSquaredTest | FTest]:
        """Test that groups like the proxies ignore school quality, and share the first target's coefficient on rent.

        The estimator assumes both of the proxies themselves, for which they cannot be tested. The test therefore adds
        some similar groups, the placebos, to the targets, and estimates their coefficients.

        Args:
            placebos: One group or several that have no other role, and that should not value school quality.
            proxies: The groups, or bands of groups, that stand in for unobserved amenities, as for `fit`.
            instruments: The groups or bands that instrument the proxies.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children.
            **options: Further options of `fit`.

        Returns:
            A dict of two Wald tests. `"quality"` tests that the placebos' coefficients on quality are zero, and
            `"price"` that their coefficients on rent equal the first target's.

        Examples:
            Non-parents aged 44 pass as a placebo.

            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> proxies = [range(2), range(31, 35), range(41, 44)]
            >>> tests = model.test_exclusions(44, proxies, sorting.SIMULATED_BANDS["instruments"], targets=range(6, 18))
            >>> {name: round(test.p_value, 2) for name, test in tests.items()}
            {'quality': 0.52, 'price': 0.94}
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
        """Test that each group's willingness to pay is the sum, over its children, of an amount for each grade.

        The test needs more targets than grades. Make families with one child groups of their own, or pool grades.

        Args:
            proxies: The groups, or bands of groups, that stand in for unobserved amenities, as for `fit`.
            instruments: The groups or bands that instrument the proxies.
            targets: The groups whose willingness to pay is wanted. The default is those in the table of children.
            **options: Further options of `fit`.

        Returns:
            A Wald test, with a restriction for each target beyond the number of grades.

        Examples:
            With all grades pooled, the test is of one amount for every child. The simulated amounts differ by grade.

            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> children = tables[3].groupby("group", as_index=False)["children"].sum().assign(grade="any")
            >>> test = sorting.Sorting(*tables[:3], children).test_children(**sorting.SIMULATED_BANDS)
            >>> test.df, round(test.p_value, 3)
            (12, 0.0)
        """
        from scipy.linalg import null_space

        own = self._census.roles(targets, proxies, instruments).targets
        contrasts = null_space(self._census.children_of(own).to_numpy().T).T
        if not len(contrasts):
            raise InputError(
                "With no more targets than grades, an amount for each grade restricts nothing, so there is no test. "
                "Split the groups by number of children, or pool grades."
            )
        fit = self.fit(proxies, instruments, targets=own, by="group", **options)
        return fit.wald(lambda params: contrasts @ proxy.willingness_to_pay(params))
