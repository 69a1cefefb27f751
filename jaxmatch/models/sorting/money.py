"""The sorting model's methods that express willingness to pay as a share of rent, or in money."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import numbers
from jaxmatch.inference import Estimates, Fit, Model
from jaxmatch.models.sorting import checks, counterfactuals
from jaxmatch.models.sorting.census import Census
from jaxmatch.report.tables import Table


class MoneyValues(Model):
    """The methods of `Sorting` that turn a fit by grade into percentages of rent, payments and present values."""

    _census: Census = eqx.field(static=True, repr=False)

    @property
    def grades(self) -> pd.Index:
        """The labels of the grades, in the order of a fit's `params["willingness_to_pay"]`."""
        return self._census.by_grade().columns

    def _amenity(self, name: str) -> np.ndarray:
        """Return the neighbourhoods' `"quality"` or `"price"`."""
        return numbers(self._census.places(), getattr(self._census, name))

    def _mean(self, name: str) -> float:
        """Return the mean of `"quality"` or `"price"` over neighbourhoods, as a base for percentages."""
        values = self._amenity(name)
        if values.min() < 0 or not values.any():
            raise InputError(
                f"Column {getattr(self._census, name)!r} is not positive, so it has no percentages. Give it in levels."
            )
        return float(values.mean())

    def percent_of_rent(self, fit: Estimates, rise: float = 0.05) -> Estimates:
        """Return willingness to pay per child in each grade, as a percentage of the mean rent.

            percent = 100 * willingness_to_pay * rise * mean quality / mean rent

        The means are over neighbourhoods.

        Args:
            fit: A fit of this model, by grade.
            rise: The rise in school quality, as a share of its mean.

        Returns:
            Estimates with standard errors, one for each grade.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> print(model.percent_of_rent(fit).tidy()[["estimate", "std_error"]].head(3).round(1))
                       estimate  std_error
            parameter
            grade 0        10.4        0.6
            grade 1        14.5        0.7
            grade 2        11.3        0.6
        """
        rows = 100 * rise * self._mean("quality") / self._mean("price") * np.eye(len(self.grades))
        return counterfactuals.combinations(
            fit, self.grades, {f"grade {g}": row for g, row in zip(self.grades, rows, strict=True)}
        )

    def compare(self, fits: Mapping[str, Fit], rise: float = 0.05, **options: Any) -> Table:
        """Return a table of `percent_of_rent` for several fits, with their proxies, J tests and first stages.

        Args:
            fits: Fits of this model, by column heading.
            rise: The rise in school quality, as a share of its mean.
            **options: Any options of `jm.compare`, such as `caption`, `rows` and `rename`.

        Returns:
            A `jm.Table`, which can be printed, or saved as in `table.save("willingness.tex")`.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> table = model.compare({"proxy IV": fit})
            >>> [line.split() for line in str(table).splitlines() if line.startswith(("grade 0", "Proxies"))]
            [['grade', '0', '10.42***'], ['Proxies', '0-1', '31-34', '41-44']]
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
        """Return willingness to pay per child for better schools in money, averaged over each band of grades.

        Args:
            fit: A fit of this model, by grade.
            bands: Lists of grades, by name. For grades 0 to 12, the default is elementary (0 to 5), middle (6 to 8) and
                high school (9 to 12). Otherwise each grade is its own band.
            changes: Rises in quality, by name. The default is 5% of the mean, and one standard deviation.
            payments_per_year: How often the rent is paid.
            level: The confidence level.

        Returns:
            For each band and change, a row for one payment of rent and a row for a year. Each has the `estimate`, its
            standard error and its interval.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> table = model.money(fit, {"high": range(9, 13)}, changes={"100 points": 100})
            >>> print(table[["estimate", "std_error"]].round(1))
                                       estimate  std_error
            grades change     per
            high   100 points payment     106.7       10.2
                              year       1280.6      122.0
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
        """Return the discounted willingness to pay for one child's better schooling over spans of grades.

        A span runs from the start of one grade to the end of another. Each year's payments are discounted by the
        model's `discount`.

        Args:
            fit: A fit of this model, by grade.
            first_grades: The grades at which spans begin. For grades of one year each, the default is every third grade
                from the lowest.
            last_grades: The grades at which spans end. For grades of one year each, the default is every third grade
                from the third, with the highest grade as the last.
            wait: The number of years until the span's first grade begins.
            years: How many years each grade lasts, in the order in which a child meets them. It is needed unless the
                grades are consecutive numbers.
            change: The rise in quality. The default is one standard deviation.
            payments_per_year: How often the rent is paid.
            level: The confidence level.

        Returns:
            A row for each first grade and each last grade that is not before it, with the `estimate`, its standard
            error and its interval.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> table = model.present_value(fit, first_grades=0, last_grades=[5, 12])
            >>> print(table[["estimate", "std_error"]].round(1))
                        estimate  std_error
            from until
            0    5       12701.3      512.4
                 12      22251.9     1282.0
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
            cost: The yearly cost per student of the rise in quality, in the units of rent: a dict or Series by grade,
                or one number for all.
            change: The rise in quality. The default is one standard deviation.
            payments_per_year: How often the rent is paid.
            level: The confidence level.

        Returns:
            The `benefit`, the `cost`, the `net benefit`, the `benefit over cost`, and the `benefit per student`, which
            is the cost at which the policy breaks even. Each has its standard error and interval.

        Examples:
            >>> from jaxmatch.models import sorting
            >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
            >>> model = sorting.Sorting(*tables)
            >>> fit = model.fit(**sorting.SIMULATED_BANDS)
            >>> table = model.cost_benefit(fit, enrollment=65_000, cost=2_850)
            >>> print(table.loc[["benefit per student", "benefit over cost"], ["estimate", "std_error"]].round(2))
                                 estimate  std_error
            parameter
            benefit per student   2291.52     144.25
            benefit over cost        0.80       0.05
        """
        yearly = payments_per_year * (self._amenity("quality").std(ddof=1) if change is None else change)
        return counterfactuals.cost_benefit(fit, self.grades, enrollment, cost, yearly, level)
