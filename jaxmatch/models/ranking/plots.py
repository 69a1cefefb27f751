"""Segregation curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxmatch.errors import InputError, listing
from jaxmatch.models.ranking.counterfactuals.policy import Outcomes
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_segregation(outcomes: Outcomes, scenarios: Sequence[str] | None = None) -> Figure:
    """A curve for each scenario of `City.simulate`, or for those named. The diagonal is full integration."""
    if not isinstance(outcomes, Outcomes):
        raise InputError("Pass the outcomes that City.simulate returns.")
    curves = outcomes.curves
    names = list(curves) if scenarios is None else [scenarios] if isinstance(scenarios, str) else list(scenarios)
    if set(names) - set(curves):
        raise InputError(f"scenarios must be some of {listing(curves, 20)}.")
    figure, grid = plots.panels(1, 1, 5.2, 5.0)
    axes = grid[0, 0]
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    for k, name in enumerate(names):
        label = f"{plots.literal(name)} (Gini {outcomes.table[name]['gini', 'all']:.2f})"
        (line,) = axes.plot(curves.index, curves[name], ("-", "--", "-.", ":")[k % 4], label=label)
        if outcomes.curves_low is not None and outcomes.curves_high is not None:
            plots.shade(line, outcomes.curves_low[name], outcomes.curves_high[name])
    axes.set(xlabel=f"cumulative share of {plots.literal(curves.index.name)}", ylabel="cumulative share of others")
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    plots.legend(
        axes, fontsize="small", title=None if outcomes.ci_low is None else f"shaded: {outcomes.level:.0%} intervals"
    )
    return figure
