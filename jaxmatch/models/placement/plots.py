"""Figures of partial effects and of counterfactuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {
    "more_relatives": "rise in relatives",
    "more_agency": "rise in agency homes",
    "every": "days between matchings",
}


def _panels(table: pd.DataFrame, outcomes: Sequence[str] | None, height: float) -> tuple[Figure, dict[str, object]]:
    known = list(table.index.unique("outcome"))
    names = known if outcomes is None else [outcomes] if isinstance(outcomes, str) else list(outcomes)
    if not names or set(names) - set(known):
        raise InputError(f"outcomes must be some of {listing(known, 20)}.")
    figure, grid = plots.panels(-(-len(names) // 3), min(len(names), 3), 4.0, height)
    for axes in grid.ravel()[len(names) :]:
        axes.remove()
    for name, axes in zip(names, grid.ravel(), strict=False):
        axes.set_title(plots.literal(name).replace("_", " "), fontsize="medium")
    return figure, dict(zip(names, grid.ravel(), strict=False))


def plot_partial_effects(effects: pd.DataFrame, outcomes: Sequence[str] | None = None) -> Figure:
    """The table from `Placement.partial_effects`, with a panel for each outcome."""
    if not isinstance(effects, pd.DataFrame) or list(effects.index.names) != ["change", "outcome"]:
        raise InputError("Pass the table as model.partial_effects returned it.")
    changes = effects.index.unique("change")
    figure, panels = _panels(effects, outcomes, 1.2 + 0.3 * len(changes))
    for position, (name, axes) in enumerate(zip(panels, figure.axes, strict=True)):
        plots.dots(axes, effects.xs(name, level="outcome"), np.arange(len(changes)))
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.set_yticks(range(len(changes)), [plots.literal(change) * (position % 3 == 0) for change in changes])
        axes.invert_yaxis()
        axes.set_xlabel(f"change in {'mean' if 'log' in name else 'probability'}, with interval")
    return figure


def plot_counterfactuals(
    table: pd.DataFrame, outcomes: Sequence[str] | None = None, *, changes: bool = False
) -> Figure:
    """The table from `Placement.counterfactuals` for one family of scenarios, as curves with their bands.

    Args:
        table: For `thicker_markets` or `more_homes`, or any scenarios that differ in those ways.
        outcomes: Those to draw. The default leaves out the totals.
        changes: Whether to draw differences from the baseline, whose intervals are usually much narrower.
    """
    if "scenarios" not in getattr(table, "attrs", ()):
        raise InputError("Pass the table as model.counterfactuals returned it.")
    scenarios = pd.DataFrame(table.attrs["scenarios"]).T.loc[table.index.unique("scenario")]
    varying = [name for name in _AXES if scenarios[name].nunique() > 1] or ["every"]
    if len(varying) > 1 or (varying != ["every"] and scenarios["pool_regions"].nunique() > 1):
        raise InputError("The scenarios are of several families. Draw one at a time.")
    x = scenarios[varying[0]].astype(float)
    lines = {"within regions": ~scenarios["pool_regions"].astype(bool), "regions pooled": scenarios["pool_regions"]}
    if varying != ["every"]:
        lines = {
            f"{margin} margin": (scenarios["margin"] == margin) | (x == 0) for margin in scenarios["margin"][x > 0]
        }
    centre, low, high = ("change", "change_low", "change_high") if changes else ("estimate", "ci_low", "ci_high")
    figure, panels = _panels(table, list(table.index.unique("outcome")[:-3]) if outcomes is None else outcomes, 2.8)
    for name, axes in zip(panels, figure.axes, strict=True):
        values = table.xs(name, level="outcome")
        for k, (label, members) in enumerate(lines.items()):
            own = x[members.astype(bool)].sort_values()
            for benchmark in own.index[own == math.inf]:
                axes.axhline(values[centre][benchmark], color=f"C{k}", linestyle=":", label=f"{label}, all at once")
            own = own[own < math.inf]
            axes.plot(own, values[centre][own.index], ["o-", "s--"][k], color=f"C{k}", markersize=3, label=label)
            if low in values:
                axes.fill_between(own, values[low][own.index], values[high][own.index], color=f"C{k}", alpha=0.15, lw=0)
        axes.set_xlabel(_AXES[varying[0]])
    plots.legend(figure.axes[0], fontsize="small")
    figure.supylabel(
        ("change from the baseline" if changes else "average over placements")
        + (f", with {table.attrs['level']:.0%} intervals" if low in table else "")
    )
    return figure
