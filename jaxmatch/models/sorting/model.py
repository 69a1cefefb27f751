"""Neighbourhood sorting, built from one cross-section of households."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmatch.errors import ConvergenceWarning, InputError, check_choice, listing, warn
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import by_identifier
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
from jaxmatch.models.sorting.proxy import Amenities, Roles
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
        origin: The column of `households` with last year's share of the group in the neighbourhood, or `"stationary"`.
            The default is a column named `origin`, or else stationary.
        method: For step 1, as in `fit_values`.
        discount: The yearly factor.
        empty_cell: The households to put where a group has none, split as the group is between stayers and movers.
            Zero refuses such cells.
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
            counts, neighborhoods, transition, by_grade, neighborhood, quality, price, method, discount
        )
        self.defer_field("_data", self._census.arrays)

    def __repr__(self) -> str:
        counts = self._census.counts
        origins = "stationary" if counts.origin is None else "known"
        return f"Sorting({len(counts.groups)} groups, {len(counts.places):,} neighbourhoods, {origins} origins)"

    @property
    def groups(self) -> pd.Index:
        """In the order of step 1's tables."""
        return self._census.counts.groups

    @property
    def grades(self) -> pd.Index:
        """In the order of `willingness_to_pay`."""
        return self._by_grade().columns

    def _by_grade(self) -> pd.DataFrame:
        if self._census.children is None:
            raise InputError("The model has no grades. Give Sorting a table of children.")
        return self._census.children

    def valuation(self) -> valuation.Valuation:
        """Step 1: values, moving costs and flow utilities, with a measure of fit."""
        found = self._census.first_step[2]
        if (failed := ~found.groups["converged"]).any():
            warn(
                f"Step 1 did not converge for group {listing(self.groups[failed])}. Check its counts and origins.",
                ConvergenceWarning,
            )
        return valuation.Valuation(*(table.copy() for table in vars(found).values()))

    def _roles(self, targets: Any, proxies: Any, instruments: Any) -> Roles:
        census = self._census
        if targets is None and census.children is None:
            raise InputError("Name the targets, or give Sorting a table of children, whose groups they then are.")
        roles = Roles.of(census.children.index if targets is None else targets, proxies, instruments, list(self.groups))  # type: ignore[union-attr]
        for role, groups in roles._asdict().items():
            if last := [group for group in groups if not census.transition[self.groups.get_loc(group)].any()]:
                raise InputError(
                    f"Group {listing(map(repr, last))} has no successor, so it has no flow utility and cannot be "
                    f"among the {role}. Leave it out, or add it to transitions."
                )
        if census.children is not None and (
            parents := [x for x in roles.proxies if x in census.children.index and census.children.loc[x].any()]
        ):
            raise InputError(
                f"Group {listing(map(repr, parents))} has children in school, but proxies must not value school "
                "quality."
            )
        return roles

    def _places(self) -> pd.DataFrame:
        if self._census.neighborhoods is None:
            raise InputError("Steps 2 and 3 need quality and rents. Give Sorting a table of neighborhoods.")
        return self._census.neighborhoods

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
        census, roles = self._census, self._roles(targets, proxies, instruments)
        amenities = Amenities.of(self._places(), census.quality, census.price, controls, None, "")
        children = None if census.children is None else checks.identifying(self._children(roles.targets))
        with computing_now():
            data = proxy.arrays(self.valuation().flow_utility, roles, amenities, children)
        places = tuple(self.groups.get_indexer(groups) for groups in roles)
        moments = jax.tree_util.Partial(system.moments_of_groups, places, data.controls, data.children)
        return proxy.moments_problem(moments, data, roles, amenities, children, steps, fixed)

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
        **options: Any,
    ) -> Fit:
        """All three steps, with errors that carry the first. Options not described here are those of `proxy_iv`.

        Args:
            proxies: Groups, like `instruments`.
            targets: By default, those in the table of children. The proxies share the first's price coefficient.
            by: `"grade"`, which is the default given a table of children, or `"group"` to stop at step 2.
            fixed: Values to hold, by a parameter's name or an entry's label.
            cluster: By the table of neighbourhoods. A Series has that table's index, or is indexed by `neighborhood`.
            weights: How many times each neighbourhood counts in steps 2 and 3, given as `cluster` is.

        Returns:
            A fit whose `params` has `"willingness_to_pay"` by grade, in rent per unit of quality for each child,
            or else `"quality"` by target; and `"price"`, `"proxy"` and `"controls"` by target.
        """
        census, roles = self._census, self._roles(targets, proxies, instruments)
        by = by or ("group" if census.children is None else "grade")
        check_choice("by", by, ("grade", "group"))
        children = checks.identifying(self._children(roles.targets)) if by == "grade" else None
        cluster, weights = (
            by_identifier(x, options[x], self._places(), census.neighborhood) for x in ("cluster", "weights")
        )
        sampled = cluster, options["sample"], weights, options["weight_kind"]
        amenities = Amenities.of(self._places(), census.quality, census.price, controls, *sampled)
        estimated, errors, first = census.first_step
        places = tuple(self.groups.get_indexer(groups) for groups in roles)
        known = jax.device_put((np.float64(census.discount), first.groups["households"].to_numpy()))
        origins = system.Origins(estimated, errors, known[0], known[1], places)
        fit = proxy.estimate(
            first.flow_utility, roles, amenities, children, origins, steps, options["correction"], fixed
        )
        return checks.with_first_step_remarked(fit, census.counts, first.groups, census.transition, places).finalize(
            quiet=True
        )

    def refit_options(self, fit: Fit, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Change no option, and warn of the error that the bootstrap leaves out."""
        warn("The bootstrap draws neighbourhoods, so it leaves out the part of step 1's error that they share.")
        return {}

    def _children(self, targets: Sequence[Any]) -> pd.DataFrame:
        if absent := [group for group in targets if group not in self._by_grade().index]:
            raise InputError(
                f"The table of children lacks group {listing(map(repr, absent))}. Add its rows, with zeros if it has "
                'none, or pass by="group".'
            )
        return self._by_grade().loc[list(targets)]

    @staticmethod
    def moments(params: Estimates | system.Params, data: system.SystemData) -> Array:
        """(neighbourhoods, moments) of steps 2 and 3, for `jm.gmm`. Its errors then leave out step 1's shared part."""
        aligned = params_of(params) if data.labels is None else data.labels.value.aligned(params)
        return system.moments(aligned, data._replace(labels=None))

    def moment_data(
        self, proxies: Any = (), instruments: Any = (), *, targets: Any = None, controls: str = "1"
    ) -> system.SystemData:
        """The arrays that `moments` takes, for the parameters of `fit`. Their fields are private."""
        census, roles = self._census, self._roles(targets, proxies, instruments)
        amenities = Amenities.of(self._places(), census.quality, census.price, controls, None, "")
        children = None if census.children is None else self._children(roles.targets)
        like = proxy.parameters(roles, amenities.controls.names, None if children is None else children.columns)
        data = jax.device_put(proxy.arrays(self.valuation().flow_utility, roles, amenities, children))
        return data._replace(labels=system.Static(ParameterLabels.of(like)))

    def test_exclusions(
        self, placebos: Any, proxies: Any, instruments: Any, *, targets: Any = None, **options: Any
    ) -> dict[str, ChiSquaredTest | FTest]:
        """Assumption 2, on groups that are like the proxies but are added to the targets. `options` are for `fit`.

        Returns:
            Tests that their `"quality"` coefficients are zero, and their `"price"` coefficients the first target's.
        """
        own = self._roles(targets, proxies, instruments).targets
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

        own = self._roles(targets, proxies, instruments).targets
        contrasts = null_space(self._children(own).to_numpy().T).T
        if not len(contrasts):
            raise InputError(
                "With no more targets than grades, Assumption 3 restricts nothing. Split the groups by number of "
                "children, or pool grades."
            )
        fit = self.fit(proxies, instruments, targets=own, by="group", **options)
        return fit.wald(lambda params: contrasts @ proxy.willingness_to_pay(params))

    def _amenity(self, name: str) -> np.ndarray:
        return numbers(self._places(), getattr(self._census, name))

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
        lengths = counterfactuals.lengths(self._by_grade(), years)
        yearly = payments_per_year * (self._amenity("quality").std(ddof=1) if change is None else change)
        spans = counterfactuals.discounted_spans(
            self.grades, lengths, first_grades, last_grades, wait, self._census.discount
        )
        return counterfactuals.as_table(
            fit, self.grades, {key: yearly * row for key, row in spans.items()}, ["from", "until"], level
        )
