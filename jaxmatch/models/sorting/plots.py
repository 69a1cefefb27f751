"""Willingness to pay by grade."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxmatch.inference import Estimates
from jaxmatch.models.sorting.model import Sorting
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_willingness_to_pay(
    model: Sorting, fits: Estimates | Mapping[str, Estimates], *, rise: float = 0.05, level: float = 0.95
) -> Figure:
    """`model.percent_of_rent` against grade, with pointwise bands, for one fit or a dict of them."""
    figure, grid = plots.panels(1, 1, 7.0, 4.2)
    axes, places = grid[0, 0], np.arange(len(model.grades))
    for name, fit in (fits if isinstance(fits, Mapping) else {"estimate": fits}).items():
        table = model.percent_of_rent(fit, rise).tidy(level)
        (line,) = axes.plot(
            places, table["estimate"], "o-", label=plots.literal(name) + " (not converged)" * (not fit.converged)
        )
        plots.shade(line, table["ci_low"], table["ci_high"])
    axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    plots.label_axis(axes.xaxis, model.grades)
    axes.set_ylabel(f"% of mean rent, per child,\nfor {100 * rise:g}% more school quality")
    plots.legend(axes, title=f"with {level:.0%} bands")
    return figure
