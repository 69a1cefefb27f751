"""Figures of substitution and of a merger."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.frames.checks import numbers
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.demand import counterfactuals
from jaxmatch.models.demand.model import RandomCoefficients
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _products(model: RandomCoefficients, fit: Estimates, market: Any) -> tuple[np.ndarray, pd.Index]:
    """Check the fit, and return a market's rows with their labels: `product_ids` if the table has them."""
    check_fit(fit)
    model._spec.names.checked(fit)
    table = model._spec.products
    rows = np.flatnonzero(model._spec.ragged.group == counterfactuals.position(model._spec, market))
    return rows, pd.Index(table.get("product_ids", table.index.to_series()).iloc[rows])


def plot_elasticities(model: RandomCoefficients, fit: Estimates, market: Any) -> Figure:
    """A heat map of one market's cross-price elasticities, beside its own-price elasticities with 95% intervals."""
    rows, labels = _products(model, fit, market)
    matrix = np.asarray(model.elasticities(fit, market))
    own = fit.derive(lambda params: model.elasticities(params, market).diagonal()).tidy()
    figure, grid = plots.panels(1, 2, 5.6, 4.8)
    cross = np.where(np.eye(len(rows), dtype=bool), np.nan, matrix)
    plots.heat_map(
        grid[0, 0], cross, "Cross-price elasticities", rows=labels.rename("share of"), columns=labels.rename("price of")
    )
    plots.dots(grid[0, 1], own, np.arange(len(rows)))
    plots.label_axis(grid[0, 1].yaxis, labels.rename("product"))
    grid[0, 1].set_xlabel("percent change in share, for 1% more price")
    grid[0, 1].set_title("Own-price elasticities, with 95% intervals", fontsize="medium")
    return figure


def plot_merger(model: RandomCoefficients, fit: Estimates, firms: Any, market: Any, *, level: float = 0.95) -> Figure:
    """The percent change in each price in one market under new owners, with intervals."""
    rows, labels = _products(model, fit, market)
    before = numbers(model._spec.products, model._spec.prices)[rows]
    changes = fit.derive(lambda params: 100 * (model.merger_prices(params, firms)[rows] / before - 1))
    figure = plots.intervals({"": changes.tidy(level).set_axis(range(len(rows)))}, list(range(len(rows))), level)
    plots.label_axis(figure.axes[0].yaxis, labels.rename("product"), most=len(rows))
    figure.axes[0].set_xlabel(f"percent change in price, and {level:.0%} interval")
    return figure
