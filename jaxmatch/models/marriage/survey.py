"""The sampling variance of a table's counts, from a survey's design or from the counts themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.models.marriage.data import Markets
from jaxmatch.numerics.factors import square_root

COLUMN = "survey_design"
_TEXT = "tabulated from "  # starts each value of that column
_CHUNK = 2**22  # the most entries of a dense product to hold at once


class CountVariance(NamedTuple):
    """The counts' covariance is `added.T @ added - removed.T @ removed`. Both are sparse, with a column per count."""

    added: Any  # a row for each cluster or replicate
    removed: Any  # a row for each stratum, whose clusters vary around their own mean
    name: str
    df: float = np.inf

    @classmethod
    def of_households(cls, counts: np.ndarray, sampled: np.ndarray) -> CountVariance:
        """Return the covariance if households are drawn independently.

        `counts` has shape (markets, kinds), and `sampled` has the fraction of each market that was sampled.
        """
        from scipy import sparse

        variances = counts / np.where(sampled > 0, sampled, np.inf)[:, None]
        means = np.sqrt(variances * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300))
        removed = sparse.csr_array(
            (means.ravel(), np.arange(counts.size), counts.shape[1] * np.arange(len(counts) + 1))
        )
        return cls(sparse.diags_array(np.sqrt(variances.ravel()), format="csr"), removed, "sampling of households")

    def factor(self, slopes: np.ndarray) -> np.ndarray:
        """Return a factor of the covariance of some statistics, given their (counts, statistics) derivatives."""

        def products(rows: Any) -> np.ndarray:
            size = max(1, _CHUNK // max(slopes.shape[1], 1))
            parts = (rows[first : first + size] @ slopes for first in range(0, rows.shape[0], size))
            return sum((part.T @ part for part in parts), np.zeros((slopes.shape[1],) * 2))

        return square_root(products(self.added) - products(self.removed))


@dataclass(frozen=True, eq=False)
class Survey:
    """What `tabulate` knows beyond the table. A kind of household is a cell's couples or a type's singles."""

    totals: np.ndarray  # the sum of the weights, by kind
    squares: np.ndarray  # the sum of the squared weights, by kind
    variance: CountVariance


class SurveyRow(str):
    """Text for a row of the table, which carries the survey through sorting, merging and filtering."""

    survey: Survey
    kinds: tuple[int, int, int]  # of the row's couples, single men and single women


def rows_of(survey: Survey, kinds: np.ndarray, households: int) -> np.ndarray:
    """Return the column that ties a table to its survey, given each row's three kinds."""
    found, text = np.empty(len(kinds), dtype=object), f"{_TEXT}{households:,} households"
    for position, own in enumerate(kinds.tolist()):
        found[position] = row = SurveyRow(text)
        row.survey, row.kinds = survey, tuple(own)
    return found


def is_tabulated(table: pd.DataFrame) -> bool:
    return COLUMN in table.columns and any(isinstance(x, str) and x.startswith(_TEXT) for x in table[COLUMN])


def design_of(markets: Markets, counts: np.ndarray) -> tuple[CountVariance, np.ndarray]:
    """Return the variance of a tabulated table's (markets, kinds) counts, and each market's effective sampling rate.

    Rows from separate calls of `tabulate` are independent. A count that has been rescaled has its error rescaled too.
    """
    from scipy import sparse

    rows = markets.table[COLUMN].tolist()
    if not all(
        isinstance(row, SurveyRow) for row, n in zip(rows, markets.couples.flat[markets.cell], strict=True) if n
    ):
        raise InputError(
            f"Column {COLUMN!r} has lost the survey's design, as it does in a file, or some rows lack it. Call "
            "marriage.tabulate again, or pass the effective sample_size, which ignores strata and clusters."
        )
    (market, _, man, woman), cells = np.unravel_index(markets.cell, markets.shape), markets.couples[0].size
    places = np.stack([markets.cell % cells, cells + man, cells + markets.shape[2] + woman], axis=1)
    places += market[:, None] * counts.shape[1]
    squares, parts = np.zeros(counts.size), []
    for survey in dict.fromkeys(row.survey for row in rows if isinstance(row, SurveyRow)):
        own = [at for at, row in enumerate(rows) if getattr(row, "survey", None) is survey]
        kinds, place = np.unique([np.ravel([rows[at].kinds for at in own]), places[own].ravel()], axis=1)
        is_counted = survey.totals[kinds] > 0
        kinds, place = kinds[is_counted], place[is_counted]
        ratio = counts.flat[place] / np.bincount(place, survey.totals[kinds])[place]
        selection = sparse.csr_array((ratio, (kinds, place)), (len(survey.totals), counts.size))
        squares += selection.power(2).T @ survey.squares
        variance = survey.variance
        parts.append(variance._replace(added=variance.added @ selection, removed=variance.removed @ selection))
    added, removed, names, dfs = zip(*parts, strict=True)
    whole = CountVariance(sparse.vstack(added, "csr"), sparse.vstack(removed, "csr"), "; ".join(names), min(dfs))
    by_market = squares.reshape(counts.shape).sum(axis=1)
    return whole, counts.sum(axis=1) / np.where(by_market > 0, by_market, 1.0)
