"""Instruments made from the characteristics of the other products in a market."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice
from jaxmatch.frames.checks import complete_rows
from jaxmatch.frames.files import as_table
from jaxmatch.frames.ragged import Ragged
from jaxmatch.models.demand.columns import KEEP_ALL, design_of


class _Products:
    """The products' characteristics, owners and markets, from which instruments are summed."""

    def __init__(self, products: Any, formula: str, market: str, firm: str) -> None:
        self.table = as_table(products, formula, market, firm)
        complete_rows(self.table, [market, firm], "raise", KEEP_ALL)
        self.traits, self.firms = design_of(formula, self.table).matrix, pd.factorize(self.table[firm])[0]
        codes, labels = pd.factorize(self.table[market])
        ragged = Ragged.of(codes, len(labels))
        self.markets = [rows[:size] for rows, size in zip(ragged.rows, ragged.sizes, strict=True)]

    def sums(self, term: Callable[[np.ndarray, np.ndarray], np.ndarray], prefix: str) -> pd.DataFrame:
        """Sum `term(own traits, another's)` over the firm's other products, and then over its rivals' products."""
        found = np.zeros((len(self.table), 2, self.traits.shape[1]))
        for rows in self.markets:
            is_own, traits = self.firms[rows, None] == self.firms[None, rows], self.traits[rows]
            groups = 1.0 * np.stack([is_own & ~np.eye(len(rows), dtype=bool), ~is_own], axis=1)
            terms = np.broadcast_to(term(traits[:, None], traits[None]), (len(rows), *traits.shape))
            found[rows] = groups @ terms
        return pd.DataFrame(found.reshape(len(found), -1), self.table.index).add_prefix(prefix)


def blp_instruments(
    products: Any,
    formula: str,
    *,
    market: str = "market_ids",
    firm: str = "firm_ids",
    prefix: str = "demand_instruments",
) -> pd.DataFrame:
    """Return the sums of other products' characteristics that Berry, Levinsohn and Pakes (1995) use as instruments.

    Args:
        products: A DataFrame or a path, with a row per product and market.
        formula: The exogenous characteristics. The formula's constant gives the numbers of other products.
        market: The column of markets.
        firm: The column of owners.
        prefix: How the names of the new columns start. They are numbered from 0.

    Returns:
        A table with the index of `products`. Its first columns sum each characteristic over the firm's other products
        in the market, and the remaining columns sum over the rival firms' products.

    Examples:
        >>> from jaxmatch.models import demand
        >>> cars = pd.DataFrame({"market_ids": 1, "firm_ids": ["a", "a", "b"], "size": [1.0, 2.0, 4.0]})
        >>> demand.blp_instruments(cars, "0 + size")
           demand_instruments0  demand_instruments1
        0                  2.0                  4.0
        1                  1.0                  4.0
        2                  0.0                  3.0
    """
    return _Products(products, formula, market, firm).sums(lambda _, other: other, prefix)


def differentiation_instruments(
    products: Any,
    formula: str,
    version: str = "local",
    *,
    market: str = "market_ids",
    firm: str = "firm_ids",
    prefix: str = "demand_instruments",
) -> pd.DataFrame:
    """Return instruments that measure how close each product is to the others in its market (Gandhi and Houde 2019).

    Args:
        products: A DataFrame or a path, with a row per product and market.
        formula: The exogenous characteristics. Start the formula with `0 +`, since a constant never differs.
        version: `"local"` counts the products whose characteristic differs by less than one standard deviation of all
            differences within markets. `"quadratic"` sums the squared differences.
        market: The column of markets.
        firm: The column of owners.
        prefix: How the names of the new columns start. They are numbered from 0.

    Returns:
        A table with the index of `products`. Its first columns compare each product with the firm's other products in
        the market, and the remaining columns compare it with the rival firms' products.

    Examples:
        >>> from jaxmatch.models import demand
        >>> cars = pd.DataFrame({"market_ids": 1, "firm_ids": ["a", "a", "b"], "size": [1.0, 2.0, 4.0]})
        >>> demand.differentiation_instruments(cars, "0 + size", "quadratic")
           demand_instruments0  demand_instruments1
        0                  1.0                  9.0
        1                  1.0                  4.0
        2                  0.0                 13.0
    """
    check_choice("version", version, ("local", "quadratic"))
    found = _Products(products, formula, market, firm)
    squares = found.sums(lambda own, other: (own - other) ** 2, prefix)
    totals = squares.to_numpy().sum(axis=0).reshape(2, -1).sum(axis=0)
    if not totals.all():
        raise InputError(
            'A column of the formula never differs within a market. Start it with "0 +", or remove that one.'
        )
    spread = np.sqrt(totals / sum(len(rows) * (len(rows) - 1) for rows in found.markets))
    return squares if version == "quadratic" else found.sums(lambda own, other: abs(own - other) < spread, prefix)
