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
        fit: A fit of that model.
        market: The market's label.
        rename: The text to show for some products, by their `product_ids` or else by the table's index.
        ax: Matplotlib axes to draw on: two, for the heat map and the own-price elasticities. The default is a new
            figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
        >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
        >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
        >>> figure = demand.plot_elasticities(model, fit, market=0)
        >>> [axes.get_title() for axes in figure.axes[:2]]
        ['Cross-price elasticities', 'Own-price elasticities, with 95% intervals']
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
    """Draw the percentage change in each price in one market after a merger, with intervals.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        firms: The owners after the merger: a column's name, a label for each row of the products, or a matrix as for
            `model.costs`.
        market: The market's label.
        level: The confidence level of the intervals.
        rename: The text to show for some products, by their `product_ids` or else by the table's index.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: A title for the figure.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import demand
        >>> products, agents, truth = demand.simulate(seed=0, markets=200, products=3, firms=3)
        >>> model = demand.RandomCoefficients(products, agents, **demand.SIMULATED_FORMULAS)
        >>> fit = model.fit(sigma=[0, 0.5, 0.5], pi=[[0.2], [0], [0]])
        >>> figure = demand.plot_merger(model, fit, products["firm_ids"].replace(1, 0), market=0)
        >>> figure.axes[0].get_xlabel()
        'percent change in price, and 95% interval'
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
