"""Fitted curves beside the nonparametric ones."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import complete_rows
from jaxmatch.inference import Estimates
from jaxmatch.models.duration.model import CompetingRisks
from jaxmatch.models.duration.nonparametric import intervals_overlap, steps
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged
from jaxmatch.report.latex import joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@marks_unconverged
def plot_incidence(
    model: CompetingRisks,
    fit: Estimates,
    *,
    by: str | None = None,
    until: float | None = None,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw fitted survival and each cause's cumulative incidence, beside the nonparametric Aalen-Johansen estimates.

    The fitted curves are averages over the spells, and have confidence bands.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        by: A column of the model's table. Each of its values, of which there may be ten, gets its own curves.
        until: The last time to draw. The default is the 99th percentile of the durations.
        level: The confidence level of the bands.
        rename: A dict of the text to show for some causes, or for values of `by`. If a cause and a value of `by` are
            written alike, the key means the cause.
        ax: Matplotlib axes to draw on: one for survival, and then one for each cause. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import duration
        >>> spells = pd.DataFrame({"time": [1.0, 2.0, 3.0, 4.0], "event": [1, 2, 1, 0]})  # 0 is censored
        >>> model = duration.CompetingRisks(spells, hazard="exponential")
        >>> fit = model.fit()
        >>> figure = duration.plot_incidence(model, fit, rename={1: "quitting", 2: "dismissal"})
        >>> [axes.get_title() for axes in figure.axes]
        ['survival', 'incidence of quitting', 'incidence of dismissal']
    """
    model._check_fit(fit)
    if not isinstance(by, Hashable):
        raise InputError("by must name a column of the model's table. Add the groups to that table.")
    spells, weights = model._spells, model._weights(fit)
    used = spells.table[spells.kept]
    complete_rows(used, [] if by is None else [by], "raise", "Fill it in.")
    codes, groups = (np.zeros(len(used)), [""]) if by is None else pd.factorize(used[by], sort=True)
    if len(groups) > 10:
        raise InputError(f"Column {by!r} has {len(groups):,} values, too many to draw. Group them into ten or fewer.")
    if len(np.unique(codes[spells.times.is_first])) < len(groups):
        raise InputError(f"No spell starts with some value of {by!r}, so it has no curve. Choose another column.")
    times = (np.quantile(spells.times.high, 0.99) if until is None else until) * np.linspace(0, 1, 31) ** 2
    names, causes = plots.Names(rename, model.causes, [] if by is None else groups), set(map(str, model.causes))
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=1 + len(model.causes), size=(4.2, 3.6))
    estimator = "Aalen-Johansen" + ", ends at upper limits" * intervals_overlap(spells)
    for code, group in enumerate(groups):
        own, colour = weights * (codes == code), f"C{code}"
        fitted = model._predict(fit, times, model._design.matrix, own * spells.times.is_first, level)
        seen = steps(spells, own).loc[: times[-1]]
        usual = "fitted" if by is None else f"{by} {group}"
        name = plots.literal(usual if str(group) in causes else names(group, usual))
        for axes, outcome in zip(canvas.panels, seen, strict=True):
            curve = fitted.loc[outcome]
            axes.plot(times, curve["estimate"], color=colour, label=f"{name}, with {level:.0%} band")
            axes.fill_between(times, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.2, linewidth=0)
            style: dict[str, Any] = {
                "color": "0.2" if by is None else colour,
                "linewidth": 0.8,
                "linestyle": "--",
                "where": "post",
            }
            is_survival = outcome == spells.survival
            axes.step([0, *seen.index], [is_survival, *seen[outcome]], **style, label=estimator * (not code))
            heading = "survival" if is_survival else joined("incidence of ", names(outcome))
            axes.set(xlabel="time", title=plots.literal(heading))
    plots.legend(canvas.panels[0], fontsize="small")
    return canvas.finish()
