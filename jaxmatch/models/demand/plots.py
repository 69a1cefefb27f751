"""Figures of substitution and of a merger."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.frames.checks import numbers
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.demand.model import RandomCoefficients
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _products(
    model: RandomCoefficients, fit: Estimates, market: Any, rename: plots.Renaming
) -> tuple[np.ndarray, pd.Index]:
    """Check the fit, and return a market's rows with their labels: `product_ids` if the table has them."""
    check_fit(fit)
    model._spec.names.checked(fit)
    rows, products = model._spec.rows_of(market), model._spec.product_labels
    return rows, plots.Names(rename, products).index(products[rows], "product")


@marks_unconverged
def plot_elasticities(
    model: RandomCoefficients,
    fit: Estimates,
    market: Any,
    *,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw a heat map of one market's cross-price elasticities, beside its own-price elasticities with 95% intervals.

    Args:
        model: The model that was fitted.
        fit: Its fit.
        market: The market's label.
        rename: The text to show for some products, by their `product_ids` or else by the table's index.
        ax: Matplotlib axes to draw on: two, for the heat map and the own-price elasticities. The default is a new
            figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Example:
        `demand.plot_elasticities(model, fit, model.markets[0], title="Cereals")`
    """
    rows, labels = _products(model, fit, market, rename)
    matrix = np.asarray(model.elasticities(fit, market))
    own = fit.derive(lambda params: model.elasticities(params, market).diagonal()).tidy()
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=2, size=(5.6, 4.8))
    left, right = canvas.panels
    cross = np.where(np.eye(len(rows), dtype=bool), np.nan, matrix)
    plots.heat_map(
        left, cross, "Cross-price elasticities", rows=labels.rename("share of"), columns=labels.rename("price of")
    )
    plots.dots(right, own, np.arange(len(rows)))
    plots.label_axis(right.yaxis, labels)
    right.set_xlabel("percent change in share, for 1% more price")
    right.set_title("Own-price elasticities, with 95% intervals", fontsize="medium")
    return canvas.finish()


@marks_unconverged
def plot_merger(
    model: RandomCoefficients,
    fit: Estimates,
    firms: Any,
    market: Any,
    *,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw the percent change in each price in one market under new owners, with intervals.

    Args:
        model: The model that was fitted.
        fit: Its fit.
        firms: The new owners, as for `model.merger_prices`.
        market: The market's label.
        level: The confidence level of the intervals.
        rename: The text to show for some products, by their `product_ids` or else by the table's index.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Example:
        `demand.plot_merger(model, fit, owners, model.markets[0], title="After the merger")`
    """
    rows, labels = _products(model, fit, market, rename)
    before = numbers(model._spec.products, model._spec.prices)[rows]
    changes = fit.derive(lambda params: 100 * (model.merger_prices(params, firms)[rows] / before - 1)).tidy(level)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=plots.size_for_intervals(len(rows), 1))
    (axes,) = canvas.panels
    plots.intervals(axes, {"": changes}, list(labels), level)
    plots.label_axis(axes.yaxis, labels, most=len(rows))
    axes.set_xlabel(f"percent change in price, and {level:.0%} interval")
    return canvas.finish()
