"""How likely each option is to make an offer: equation 3 of De Groote and Rho (2024)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import covariates, formulas
from jaxmatch.frames.checks import complete_rows, numbers, refuse_rows
from jaxmatch.frames.identifiers import with_columns
from jaxmatch.frames.variables import flags
from jaxmatch.inference import Fit, Likelihood, fit_problem
from jaxmatch.models.duration.estimation import hazard_start
from jaxmatch.models.ranking.data import Lists
from jaxmatch.models.ranking.kernels.stages import Chances, Offers, offers_loglik


@dataclass(frozen=True)
class Acceptance:
    """A Weibull wait for an offer, so that the probability of one is `1 - exp(-exp(x @ beta) * horizon**shape)`.

    Attributes:
        formula: The covariates. The column of ranks may be among them, and stands for each slot in turn.
        time: For options listed, the column of time until the offer, or until the application lapsed.
        event: For options listed, the column that says whether there was an offer.
        horizon: The column of time from applying until the place is needed, for every option.
    """

    formula: str
    _: KW_ONLY
    time: str = "time"
    event: str = "offered"
    horizon: str = "horizon"


def columns_read(given: Any, table: pd.DataFrame, rank: str) -> list[str]:
    """Those that every row needs."""
    if isinstance(given, Acceptance):
        return [*(name for name in covariates.read(given.formula, table) if name != rank), given.horizon]
    if given is None or isinstance(given, str):
        return [] if given is None else [given]
    if not (isinstance(given, Sequence) and all(isinstance(name, str) for name in given)):
        raise InputError("acceptance must be a ranking.Acceptance, or the columns of known probabilities by slot.")
    return list(given)


def known_chances(lists: Lists, given: str | Sequence[str]) -> Chances:
    names = [given] if isinstance(given, str) else list(given)
    if not isinstance(given, str) and len(names) < lists.slots:
        raise InputError(f"acceptance has {len(names)} columns, but needs one for each of the {lists.slots} slots.")
    columns = {name: numbers(lists.table, name) for name in names}
    for name, x in columns.items():
        refuse_rows(lists.table, (x < 0) | (x > 1), f"Column {name!r} is not a probability", "Use numbers from 0 to 1.")
    return Chances(lists.blocks(columns[name][:, None].copy() for name in names[: lists.slots]), None)


@dataclass(frozen=True, eq=False)
class AcceptanceStage:
    given: Acceptance
    lists: Lists
    design: formulas.Design
    offers: Offers
    applications: pd.DataFrame  # the rows of the options listed

    @classmethod
    def of(cls, given: Acceptance, lists: Lists) -> AcceptanceStage:
        is_made = np.asarray(lists.arrays.chosen) >= 0
        made = with_columns(
            lists.table.iloc[lists.listed_rows[is_made]], {lists.names.rank: np.nonzero(is_made)[1] + 1}
        )
        complete_rows(made, [given.time], "raise", "Every option listed needs one.")
        time, offered = numbers(made, given.time), flags(made, given.event)
        refuse_rows(made, time <= 0, f"Column {given.time!r} is not positive", "Count a part of a period as a half.")
        if not offered.any():
            raise InputError(f"Column {given.event!r} shows no offer, so their hazard cannot be estimated. Check it.")
        design = formulas.design(given.formula, made)

        def padded(values: np.ndarray) -> Any:
            found = np.zeros((*is_made.shape, *values.shape[1:]))
            found[is_made] = values
            return found

        offers = Offers._make([*map(padded, (design.matrix, np.log(time), offered)), is_made])
        return cls(given, lists, design, offers, made)

    def chances(self, table: pd.DataFrame) -> Chances:
        """For the lists' table, or one with other values."""
        name, horizon = self.lists.names.rank, numbers(table, self.given.horizon)
        refuse_rows(table, horizon <= 0, f"Column {self.given.horizon!r} is not positive", "Count part of a period.")
        ranks = range(self.lists.slots if name in covariates.read(self.given.formula, table) else 1)
        designs = (self.design.apply(with_columns(table, {name: rank + 1})) for rank in ranks)
        return Chances(self.lists.blocks(designs), self.lists.blocks([np.log(horizon)[:, None]]))

    @property
    def start(self) -> dict[str, Any]:
        rate = np.sum(self.offers.offered) / np.sum(np.exp(self.offers.log_time) * self.offers.is_made)
        return {
            "beta": hazard_start(self.design, [0], np.array([rate]))["beta"][0].rename(None),
            "shape": np.float64(1),
        }

    def fit(self, **options: Any) -> dict[str, Fit]:
        return {
            "acceptance": fit_problem(
                Likelihood(offers_loglik, self.start, smoothness="smooth"), self.offers, **options
            )
        }
