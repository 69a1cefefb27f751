"""The probability that an option makes an offer, which is either known or estimated from the waiting times."""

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
    """A model of the wait for an offer, to pass to `RankedChoice` as its `acceptance`.

    The wait has a Weibull distribution, and is censored if the application lapses. The probability of an offer before
    the place is needed is therefore `1 - exp(-exp(x @ beta) * horizon**shape)`.

    Attributes:
        formula: The covariates x. The formula may read the column of ranks, which then stands for the slot in which the
            option would be listed.
        time: The column of the time until the offer came or the application lapsed. Only listed options need it.
        event: The column that says whether there was an offer. Only listed options need it.
        horizon: The column of the time from applying until the place is needed. Every option needs it.

    Examples:
        In the simulated city, offers come more slowly from a nursery that is ranked second than from the first.

        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> offers = ranking.Acceptance("C(rank)", time="waited", horizon="weeks")
        >>> model = ranking.RankedChoice(table, "travel", acceptance=offers)
        >>> found = model.first_stages()["acceptance"].tidy()
        >>> round(float(found.loc["beta[C(rank)[T.2]]", "estimate"]), 2)
        -1.02
    """

    formula: str
    _: KW_ONLY
    time: str = "time"
    event: str = "offered"
    horizon: str = "horizon"


def columns_read(given: Any, table: pd.DataFrame, rank: str) -> list[str]:
    """Return the columns that the chances of an offer need in every row, whether or not its option is listed."""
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
        """Return the arrays behind the chances of an offer, for the lists' table or a copy of it with other values."""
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
