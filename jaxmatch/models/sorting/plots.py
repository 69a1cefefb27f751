"""The figure of willingness to pay by grade."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxmatch.inference import Estimates
from jaxmatch.models.sorting.model import Sorting
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@marks_unconverged
def plot_willingness_to_pay(
    model: Sorting,
    fits: Estimates | Mapping[str, Estimates],
    *,
    rise: float = 0.05,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw willingness to pay against grade, as a percentage of the mean rent, with pointwise confidence bands.

    Args:
        model: The model that was fitted.
        fits: Its fit, or a dict of fits by their names in the legend.
        rise: The rise in school quality, as a share of its mean.
        level: The confidence level of the intervals.
        rename: The text to show for some grades.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import sorting
        >>> *tables, truth = sorting.simulate(seed=0, households=15_000_000)
        >>> model = sorting.Sorting(*tables)
        >>> fit = model.fit(**sorting.SIMULATED_BANDS)
        >>> figure = sorting.plot_willingness_to_pay(model, fit, rename={0: "K"})
        >>> figure.axes[0].lines[0].get_ydata()[:3].round(1).tolist()  # as in model.percent_of_rent(fit)
        [10.4, 14.5, 11.3]
    """
    named, names = fits if isinstance(fits, Mapping) else {"estimate": fits}, plots.Names(rename, model.grades)
    tables = [model.percent_of_rent(fit, rise).tidy(level) for fit in named.values()]
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(7.0, 4.2))
    axes, places = canvas.panels[0], np.arange(len(model.grades))
    for (name, fit), table in zip(named.items(), tables, strict=True):
        (line,) = axes.plot(
            places, table["estimate"], "o-", label=plots.literal(name) + " (not converged)" * (not fit.converged)
        )
        plots.shade(line, table["ci_low"], table["ci_high"])
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    plots.label_axis(axes.xaxis, names.index(model.grades, model.grades.name))
    axes.set_ylabel(f"% of mean rent, per child,\nfor {100 * rise:g}% more school quality")
    plots.legend(axes, title=f"with {level:.0%} bands")
    return canvas.finish()
