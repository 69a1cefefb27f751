"""Figures of fit and of long-run demand."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.identifiers import find_label
from jaxmatch.frames.value_labels import label_codes
from jaxmatch.inference import Estimates, check_fit
from jaxmatch.models.dynamic.model import DynamicChoice
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _position(model: DynamicChoice, fit: Estimates, action: Any) -> tuple[int, Any]:
    check_fit(fit)
    panel = model._panel
    actions = panel.axis(1, model.data.primitives.at(fit.params).shape[1])
    value_labels = list(label_codes(panel.table[panel.columns[-1]]) or ())
    named = [action, *(label for label in value_labels if find_label([label], action) == 0)]
    at = len(actions) - 1 if action is None else next((k for x in named if (k := find_label(actions, x)) >= 0), -1)
    if at < 0:
        raise InputError(f"There is no action {action!r}. Choose from {listing(actions)}.")
    return at, actions[at]


def plot_fit(
    model: DynamicChoice, fit: Estimates, action: Any = None, *, period: int = 0, level: float = 0.95
) -> Figure:
    """The probability of an action (by default the last) in each state, with its band and the observed frequencies.

    `period` picks one for a model with a horizon.
    """
    label = _position(model, fit, action)[1]
    table = model.predict(fit, level=level).xs(label, level=-1)
    if table.index.nlevels == 2:
        if period not in table.index.levels[0]:
            raise InputError(f"period={period!r} is beyond the horizon. Periods are numbered from 0.")
        table = table.xs(period)
    figure, grid = plots.panels(1, 1, 6.4, 4.0)
    axes, states = grid[0, 0], [x if isinstance(x, int | float) else plots.literal(x) for x in table.index]
    plots.band(axes, states, table["predicted"], table["ci_low"], table["ci_high"], level)
    sizes = 4 + 60 * table["visits"] / max(table["visits"].max(), 1)
    axes.scatter(states, table["observed"], sizes, color="0.3", alpha=0.6, label="observed, sized by visits")
    axes.set(xlabel=plots.literal(table.index.name), ylabel=plots.literal(f"probability of action {label}"))
    plots.legend(axes)
    return figure


def plot_demand(
    model: DynamicChoice, fit: Estimates, cost: str, action: Any = None, *, multiples: Any = None, level: float = 0.95
) -> Figure:
    """Long-run demand for an action (by default the last) against multiples of the parameter `cost`, with its band."""
    at, label = _position(model, fit, action)
    multiples = np.linspace(0.3, 2, 35) if multiples is None else np.sort(np.ravel(multiples))
    curve = fit.derive(lambda params: model.demand_curve(params, cost, multiples)[:, at]).tidy(level)
    figure, grid = plots.panels(1, 1, 6.4, 4.0)
    plots.band(grid[0, 0], multiples, curve["estimate"], curve["ci_low"], curve["ci_high"], level)
    labels = f"{cost}, as a multiple of its estimate", f"long-run share of periods with action {label}"
    grid[0, 0].set(xlabel=plots.literal(labels[0]), ylabel=plots.literal(labels[1]))
    plots.legend(grid[0, 0])
    return figure
