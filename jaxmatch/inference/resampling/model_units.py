"""What `Model.bootstrap` resamples, and how a draw becomes an option of the model's `fit`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, warn
from jaxmatch.frames.checks import interaction_codes
from jaxmatch.frames.sampling import by_market
from jaxmatch.inference.results.fit import Fit


class Resampling(NamedTuple):
    """What `Model.bootstrap` draws. A model returns one from its method `resampling`.

    Attributes:
        units: The number of units, or a cluster label for each.
        frequencies: How many observations each unit stands for.
        options: A function from the drawn counts to the options of `fit` that apply them.
    """

    units: Any
    frequencies: np.ndarray
    options: Callable[[np.ndarray], dict[str, Any]]

    @classmethod
    def of_rows(cls, fit: Fit, option: str = "weights") -> Resampling:
        """Draw the rows that a fit used, or their clusters. Sampling weights stay with their rows."""
        if not (rows := fit._rows).count:
            raise InputError("This fit was saved with scores=False, so it does not know its rows. Fit the model again.")
        is_sampled = rows.weights is not None and rows.weight_kind == "sampling"

        def options(counts: np.ndarray) -> dict[str, Any]:
            weights = np.bincount(rows.positions, counts * (rows.multipliers if is_sampled else 1), rows.count)
            return {option: weights} | ({"weight_kind": rows.weight_kind} if option == "weights" else {})

        ways = rows.clusters if rows.units is None else (rows.units,)  # a panel's units are drawn whole
        return cls(_one_way(ways, rows.used), np.ones(rows.used) if is_sampled else rows.multipliers, options)

    @classmethod
    def of_markets(
        cls, markets: pd.Index, weights: Any, market_of_row: np.ndarray, clusters: Sequence[Any]
    ) -> Resampling:
        """Draw markets, or clusters that hold several. `clusters` has a label for each row, for each way."""
        ways = []
        for labels in clusters:
            if len(labels) != len(market_of_row):
                raise InputError("The fit's rows are not this model's. Use jm.bootstrap, with the clusters as `units`.")
            codes, pairs = pd.factorize(labels)[0], interaction_codes([market_of_row, labels]).max() + 1
            if pairs == len(np.unique(market_of_row)):  # each market lies in one cluster
                ways.append(-1 - np.arange(len(markets)))
                ways[-1][market_of_row] = codes
            elif pairs > codes.max() + 1:
                warn(
                    "The fit's clusters cut across markets. The bootstrap draws markets, and takes them as independent."
                )
        return cls(_one_way(ways, len(markets)), by_market(weights, markets), lambda counts: {"market_weights": counts})


def _one_way(clusters: Sequence[np.ndarray], count: int) -> Any:
    if len(clusters) > 1:
        raise InputError("A bootstrap can draw clusters of one kind only. Fit with one way of clustering.")
    return clusters[0] if len(clusters) else count
