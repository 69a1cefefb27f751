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
    """A plan for `Model.bootstrap`: which units to draw, and how to pass a draw to the model's `fit`.

    A model returns one from its method `resampling`. `of_rows` and `of_markets` make the two usual plans.

    Attributes:
        units: The number of units, or a cluster label for each unit.
        frequencies: The number of observations that each unit stands for.
        options: A function from the drawn counts, one for each unit, to the keyword arguments of `fit` that apply them.

    Examples:
        >>> from jaxmatch.inference import Resampling
        >>> plan = Resampling(units=3, frequencies=np.ones(3), options=lambda counts: {"market_weights": counts})
        >>> plan.options(np.array([2, 0, 1]))["market_weights"].tolist()
        [2, 0, 1]
    """

    units: Any
    frequencies: np.ndarray
    options: Callable[[np.ndarray], dict[str, Any]]

    @classmethod
    def of_rows(cls, fit: Fit, option: str = "weights") -> Resampling:
        """Return a plan that draws the rows that a fit used, or whole clusters of them if the fit is clustered.

        A row's sampling weight multiplies the number of times that the row is drawn. If the fit has a `jm.NeweyWest`
        covariance within the units of a panel, those units are drawn whole.

        Args:
            fit: The fit to bootstrap.
            option: The name of the argument of the model's `fit` that takes the weights.

        Returns:
            A `Resampling`.

        Examples:
            The second row was dropped, so three rows are drawn and the dropped row gets no weight.

            >>> from jaxmatch.inference import Resampling
            >>> fit = jm.iv("y ~ 1", pd.DataFrame({"y": [1.0, np.nan, 2.0, 6.0]}), missing="drop")
            >>> plan = Resampling.of_rows(fit)
            >>> plan.units, plan.options(np.array([2, 0, 1]))["weights"].tolist()
            (3, [2.0, 0.0, 0.0, 1.0])
        """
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
        """Return a plan that draws whole markets, or whole clusters if each cluster holds several markets.

        Args:
            markets: The markets' labels.
            weights: The `market_weights` that the model was fitted with, or None.
            market_of_row: For each fitted row, its market's position in `markets`.
            clusters: For each way in which the fit is clustered, a label for each fitted row, as in
                `fit.rows.clusters`.

        Returns:
            A `Resampling` that passes each draw to `fit` as `market_weights`.

        Examples:
            Three markets have two rows each. The first two markets lie in one cluster, so they are drawn together.

            >>> from jaxmatch.inference import Resampling
            >>> states = np.array(["Texas", "Texas", "Texas", "Texas", "Ohio", "Ohio"])
            >>> markets = pd.Index(["Austin", "Dallas", "Akron"])
            >>> Resampling.of_markets(markets, None, np.array([0, 0, 1, 1, 2, 2]), [states]).units.tolist()
            [0, 0, 1]
        """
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
    """Return the cluster labels to draw, or the number of units if there are no clusters."""
    if len(clusters) > 1:
        raise InputError("A bootstrap can draw clusters of one kind only. Fit with one way of clustering.")
    return clusters[0] if len(clusters) else count
