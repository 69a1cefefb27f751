"""Prices that are missing for some choosers, and the ordered probit with selection that predicts them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.checks import numbers
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.frames.value_labels import without_value_labels
from jaxmatch.frames.variables import flags
from jaxmatch.inference import Fit, Interval, Likelihood, fit_problem
from jaxmatch.limits import check_size
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.kernels.choices import List
from jaxmatch.models.ranking.kernels.stages import FirstChoices, Prices, first_choice_loglik, prices_loglik

_MOST_CATEGORIES = 1_000


@dataclass(frozen=True)
class MissingPrices:
    """A model of a column that some choosers lack, to pass to `RankedChoice` as its `missing_prices`.

    An ordered probit gives each chooser's probability of each of a few values. The likelihood of a chooser who lacks
    the column is averaged over those values.

    Attributes:
        column: The column, such as the fee that a family's income implies. It must be constant within choosers.
        values: The value of each category, in rising order. An observed value counts in the category nearest to it.
        formula: The covariates of the ordered probit, which describe choosers.
        selection: The covariates of a probit for whether the value is observed. Its error is correlated with that of
            the ordered probit. With None, values are taken to be missing at random.
        unreported: The column that marks the options which do not report the value. A chooser's probability of listing
            such an option first is then a covariate of the selection probit.
        first_choice: The formula of the conditional logit that gives that probability.

    Examples:
        In the simulated city, families with a low income pay lower fees.

        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> fees = ranking.MissingPrices("fee", [5, 16, 23], "low_income")
        >>> model = ranking.RankedChoice(table, "travel + fee", outside=True, slots=5, missing_prices=fees)
        >>> round(float(model.first_stages()["prices"].params["beta"][0]), 2)
        -1.99
    """

    column: str
    values: Sequence[float]
    formula: str = "1"
    _: KW_ONLY
    selection: str | None = None
    unreported: str | None = None
    first_choice: str | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values).tolist() if np.ndim(self.values) == 1 else []
        if len(values) < 2 or not all(isinstance(x, Real) for x in values) or not np.all(np.diff(values) > 0):
            raise InputError(f"values must be two or more numbers in rising order, not {self.values!r}.")
        check_size("The number of values", len(self.values), _MOST_CATEGORIES)
        if (self.unreported is None) != (self.first_choice is None) or (self.unreported and self.selection is None):
            raise InputError("unreported and first_choice go together, and need a selection formula.")


def columns_read(given: MissingPrices, table: pd.DataFrame) -> list[str]:
    names = [name for x in (given.formula, given.selection, given.first_choice) for name in covariates.read(x, table)]
    if given.column in names:
        raise InputError(f"The formulas that predict {given.column!r} cannot read it. Remove it from them.")
    return [*names, *filter(None, [given.unreported])]


@dataclass(frozen=True, eq=False)
class PriceStage:
    given: MissingPrices
    data: Prices
    starts: dict[str, dict[str, Any]]

    @classmethod
    def of(cls, given: MissingPrices, lists: Lists) -> PriceStage:
        from scipy.special import ndtri

        read = (name for x in (given.formula, given.selection) for name in covariates.read(x, lists.table))
        choosers = lists.per_chooser([given.column, *read])
        is_seen, category = choosers[given.column].notna().to_numpy(), np.full(len(choosers), -1)
        if np.any(lists.table[given.column].notna() != is_seen[lists.chooser]) or is_seen.all():
            raise InputError(f"Column {given.column!r} must be missing for some choosers, in all their rows.")
        borders = np.convolve(given.values, [0.5, 0.5], "valid")
        category[is_seen] = np.searchsorted(borders, numbers(choosers[is_seen], given.column))
        counts = np.bincount(category[is_seen], minlength=len(given.values))
        if not counts.all():
            raise InputError(
                f"No {given.column!r} is nearest to {listing(np.array(given.values)[counts == 0])}. Remove that value."
            )
        design = covariates.without_intercept(given.formula, choosers)
        cuts = pd.Series(ndtri(np.cumsum(counts)[:-1] / counts.sum()), [f"{x:g}" for x in borders])
        start, starts, selection, first = {"beta": pd.Series(0.0, design.names), "cuts": cuts}, {}, None, None
        if given.selection is not None:
            seen = formulas.design(given.selection, choosers)
            names, selection = [*seen.names, *filter(None, [given.unreported])], seen.matrix
            start |= {"selection": pd.Series(0.0, names), "correlation": np.float64(0)}
        if given.first_choice is not None and given.unreported is not None:
            own, arrays = lists.identified(given.first_choice, lists.table, False), lists.arrays
            chosen = arrays.chosen[:, :1]
            one_slot = List._make([arrays.available[:, :1], np.minimum(arrays.listed_at, 1), chosen, chosen >= 0])
            unreported = flags(lists.table, given.unreported)[lists.filled[:, 0]].astype(float)
            first = FirstChoices._make([lists.blocks([own.matrix]), one_slot, unreported])
            starts["first_choice"] = {"beta": pd.Series(0.0, own.names)}
        return cls(given, Prices._make([design.matrix, selection, first, category]), starts | {"prices": start})

    def variants(self, table: pd.DataFrame) -> list[pd.DataFrame]:
        """Return a copy of the table for each price category, with the missing values set to that category's value."""
        column = without_value_labels(table[self.given.column]).astype(float)
        return [with_columns(table, {self.given.column: column.fillna(value)}) for value in self.given.values]

    def fit(self, **options: Any) -> dict[str, Fit]:
        fits, start = {}, dict(self.starts["prices"])
        if self.data.first is not None:
            fits["first_choice"] = fit_problem(
                Likelihood(first_choice_loglik, self.starts["first_choice"], smoothness="smooth"),
                self.data.first,
                **options,
            )
        if "correlation" in start:
            start["correlation"] = Interval(0.0, -0.99, 0.99)
        return fits | {
            "prices": fit_problem(
                Likelihood(prices_loglik, start, smoothness="smooth"), self.data, inputs=fits or None, **options
            )
        }
