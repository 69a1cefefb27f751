"""Figures of fit and of long-run demand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.identifiers import find_label
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.dynamic.model import DynamicChoice
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged
from jaxmatch.report.latex import joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _position(model: DynamicChoice, fit: Estimates, action: Any) -> tuple[int, pd.Index]:
    """Return the position of the action to draw, and the labels of all the actions."""
    check_fit(fit)
    panel = model._panel
    actions = panel.axis(1, model.data.primitives.at(fit.params).shape[1])
    value_labels = list(label_codes(panel.table[panel.columns[-1]]) or ())
    named = [action, *(label for label in value_labels if find_label([label], action) == 0)]
    at = len(actions) - 1 if action is None else next((k for x in named if (k := find_label(actions, x)) >= 0), -1)
    if at < 0:
        raise InputError(f"There is no action {action!r}. Choose from {listing(actions)}.")
    return at, actions


@marks_unconverged
def plot_fit(
    model: DynamicChoice,
    fit: Estimates,
    action: Any = None,
    *,
    period: int = 0,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw an action's predicted probability in each state, with a confidence band and the observed frequencies.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        action: The label of the action to draw. The default is the last action.
        period: The period to draw, counted from 0, for a model with a horizon.
        level: The confidence level of the band.
        rename: A dict of the text to show for some actions, or for states whose labels are text.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The figure's title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
        >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
        ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
        >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
        >>> fit = model.fit({"price": 1.0, "repair": 1.0})
        >>> figure = dynamic.plot_fit(model, fit, rename={1: "replacement"})
        >>> figure.axes[0].get_ylabel()
        'probability of replacement'
    """
    at, actions = _position(model, fit, action)
    table = model.predict(fit, level=level).xs(actions[at], level=-1)
    if model.data.primitives.horizon is not None:
        if period not in table.index.levels[0]:
            raise InputError(f"period={period!r} is beyond the horizon. Periods are numbered from 0.")
        table = table.xs(period)
    if table.index.nlevels > 1:  # several state columns
        table.index = pd.Index([", ".join(map(str, x)) for x in table.index], name=", ".join(table.index.names))
    names = plots.Names(rename, actions, [x for x in table.index if not isinstance(x, int | float)])
    states = [x if isinstance(x, int | float) else plots.literal(names(x)) for x in table.index]
    if len(set(states)) < len(states):
        raise InputError("rename gives two states one name, which would draw them at one place. Give each its own.")
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(6.4, 4.0))
    (axes,) = canvas.panels
    plots.band(axes, states, table["predicted"], table["ci_low"], table["ci_high"], level)
    sizes = 4 + 60 * table["visits"] / max(table["visits"].max(), 1)
    axes.scatter(states, table["observed"], sizes, color="0.3", alpha=0.6, label="observed, sized by visits")
    axes.set_xlabel(plots.literal(table.index.name))
    axes.set_ylabel(plots.literal(joined("probability of ", names(actions[at], f"action {actions[at]}"))))
    plots.legend(axes)
    return canvas.finish()


@marks_unconverged
def plot_demand(
    model: DynamicChoice,
    fit: Estimates,
    cost: str,
    action: Any = None,
    *,
    multiples: Any = None,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw the long-run demand for an action against multiples of its cost, with a confidence band.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        cost: The name of the parameter to multiply.
        action: The label of the action to draw. The default is the last action.
        multiples: The numbers by which to multiply the estimated cost. The default runs from 0.3 to 2.
        level: The confidence level of the band.
        rename: A dict of the text to show for `cost`, or for some actions.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The figure's title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import dynamic
        >>> panel = pd.DataFrame({"state": [0, 0, 0, 0, 1, 1, 1, 1], "action": [0, 0, 0, 1, 0, 0, 1, 1]})
        >>> def utility(p):  # rows: a new machine and a worn one; columns: keep it or replace it
        ...     return -jnp.array([[0.0, p["price"]], [p["repair"], p["price"]]])
        >>> model = dynamic.DynamicChoice(panel, utility, dynamic.renewal_transition([0.5, 0.5], 2), discount=0.9)
        >>> fit = model.fit({"price": 1.0, "repair": 1.0})
        >>> figure = dynamic.plot_demand(model, fit, "price", multiples=[0.5, 1, 2])
        >>> figure.axes[0].get_xlabel()
        'price, as a multiple of its estimate'
    """
    at, actions = _position(model, fit, action)
    multiples = np.linspace(0.3, 2, 35) if multiples is None else np.sort(np.ravel(multiples))
    curve = fit.derive(lambda params: model.demand_curve(params, cost, multiples)[:, at]).tidy(level)
    names = plots.Names(rename, actions, [cost], fit.labels)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(6.4, 4.0))
    (axes,) = canvas.panels
    plots.band(axes, multiples, curve["estimate"], curve["ci_low"], curve["ci_high"], level)
    chosen = names(actions[at], f"action {actions[at]}")
    axes.set_xlabel(plots.literal(joined(names(cost), ", as a multiple of its estimate")))
    axes.set_ylabel(plots.literal(joined("long-run share of periods with ", chosen)))
    plots.legend(axes)
    return canvas.finish()
