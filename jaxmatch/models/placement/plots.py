"""Figures of partial effects and of counterfactuals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AXES = {
    "more_relatives": "rise in relatives",
    "more_agency": "rise in agency homes",
    "every": "days between matchings",
}


def _outcomes(table: pd.DataFrame, outcomes: Sequence[str] | None) -> list[str]:
    """Return the outcomes to draw, after checking that the table has them."""
    known = list(table.index.unique("outcome"))
    chosen = known if outcomes is None else [outcomes] if isinstance(outcomes, str) else list(outcomes)
    if not chosen or set(chosen) - set(known):
        raise InputError(f"outcomes must be some of {listing(known, 20)}.")
    return list(dict.fromkeys(chosen))


def _set_title(axes: Axes, outcome: str, names: plots.Names) -> None:
    axes.set_title(plots.literal(names(outcome, outcome.replace("_", " "))), fontsize="medium")


@marks_unconverged
def plot_partial_effects(
    effects: pd.DataFrame,
    outcomes: Sequence[str] | None = None,
    *,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw partial effects with their intervals, in a panel for each outcome.

    Args:
        effects: What `Placement.partial_effects` returned.
        outcomes: The outcomes to draw. The default is all six.
        rename: The text to show for some changes or outcomes, by their labels in the table.
        ax: Matplotlib axes to draw on: one for each outcome. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import placement
        >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
        >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
        >>> held = {name: value for name, value in truth.items() if name not in ("shape", "phi")}  # for speed
        >>> fit = model.fit(fixed=held, check_draws=False)
        >>> effects = model.partial_effects(fit)
        >>> figure = placement.plot_partial_effects(effects, ["disruption", "exit"], rename={"exit": "leaves care"})
        >>> [axes.get_title() for axes in figure.axes]
        ['disruption', 'leaves care']
    """
    if not isinstance(effects, pd.DataFrame) or list(effects.index.names) != ["change", "outcome"]:
        raise InputError("Pass the table as model.partial_effects returned it.")
    changes = effects.index.unique("change")
    chosen, names = _outcomes(effects, outcomes), plots.Names(rename, changes, effects.index.unique("outcome"))
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=len(chosen), columns=3, size=(4.0, 1.2 + 0.3 * len(changes)))
    for position, (name, axes) in enumerate(zip(chosen, canvas.panels, strict=True)):
        _set_title(axes, name, names)
        plots.dots(axes, effects.xs(name, level="outcome").reindex(changes), np.arange(len(changes)))
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        is_labelled = position % 3 == 0 or not canvas.is_new
        axes.set_yticks(range(len(changes)), [plots.literal(names(change)) * is_labelled for change in changes])
        axes.yaxis.set_inverted(True)
        axes.set_xlabel(f"change in {'mean' if 'log' in name else 'probability'}, with interval")
    return canvas.finish()


@marks_unconverged
def plot_counterfactuals(
    table: pd.DataFrame,
    outcomes: Sequence[str] | None = None,
    *,
    changes: bool = False,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw the outcomes of one family of scenarios as curves with their bands, in a panel for each outcome.

    Args:
        table: What `Placement.counterfactuals` returned for `thicker_markets` or `more_homes`, or for any scenarios
            that differ as the scenarios of one of those families do.
        outcomes: The outcomes to draw. The default leaves out the totals.
        changes: Whether to draw differences from the baseline, whose intervals are usually much narrower.
        rename: The text to show for some outcomes, or for curves such as `"regions pooled"`.
        ax: Matplotlib axes to draw on: one for each outcome. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import placement
        >>> children, homes, pairs, truth = placement.simulate(seed=0, regions=8, days=12)
        >>> model = placement.Placement(children, homes, pairs, placement.SIMULATED_FORMULA, draws=32, nodes=6)
        >>> scenarios, distance = placement.thicker_markets([1, 4]), placement.distance_to_school
        >>> table = model.counterfactuals(truth, scenarios, pair_columns=distance, replicates=2)
        >>> figure = placement.plot_counterfactuals(table, ["disruption", "distance"], changes=True)
        >>> [line.get_label() for line in figure.axes[0].lines]
        ['within regions', 'regions pooled']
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
    known = table.index.unique("outcome")
    chosen, names = (
        _outcomes(table, list(known[:-3]) if outcomes is None else outcomes),
        plots.Names(rename, known, lines),
    )
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=len(chosen), columns=3, size=(4.0, 2.8))
    for name, axes in zip(chosen, canvas.panels, strict=True):
        _set_title(axes, name, names)
        values = table.xs(name, level="outcome")
        for k, (line, members) in enumerate(lines.items()):
            label, own = plots.literal(names(line)), x[members.astype(bool)].sort_values()
            for benchmark in own.index[own == math.inf]:
                axes.axhline(values[centre][benchmark], color=f"C{k}", linestyle=":", label=f"{label}, all at once")
            own = own[own < math.inf]
            axes.plot(own, values[centre][own.index], ["o-", "s--"][k], color=f"C{k}", markersize=3, label=label)
            if low in values:
                axes.fill_between(own, values[low][own.index], values[high][own.index], color=f"C{k}", alpha=0.15, lw=0)
        axes.set_xlabel(_AXES[varying[0]])
    plots.legend(canvas.panels[0], fontsize="small")
    bands = f",\nwith {table.attrs['level']:.0%} intervals" if low in table else ""
    for row in canvas.rows():
        row[0].set_ylabel(("change from the baseline" if changes else "average over placements") + bands)
    return canvas.finish()
