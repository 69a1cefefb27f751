"""Fitted curves beside the nonparametric ones."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import complete_rows
from jaxmatch.inference import Estimates
from jaxmatch.models.duration.model import CompetingRisks
from jaxmatch.models.duration.nonparametric import steps
from jaxmatch.report import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_incidence(
    model: CompetingRisks, fit: Estimates, *, by: str | None = None, until: float | None = None, level: float = 0.95
) -> Figure:
    """Survival and each cause's cumulative incidence, averaged over the spells, with bands and Aalen-Johansen steps.

    Args:
        by: A column for whose values to draw separate curves.
        until: The last time. The default is the 99th percentile of the durations.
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
    times = (np.quantile(spells.time, 0.99) if until is None else until) * np.linspace(0, 1, 31) ** 2
    figure, grid = plots.panels(1, 1 + len(model.causes), 4.2, 3.6)
    for code, group in enumerate(groups):
        own, colour = weights * (codes == code), f"C{code}"
        fitted, seen = model._predict(fit, times, model._design.matrix, own, level), steps(spells, own).loc[: times[-1]]
        for axes, outcome in zip(grid[0], seen, strict=True):
            curve, name = fitted.loc[outcome], "fitted" if by is None else plots.literal(f"{by} {group}")
            axes.plot(times, curve["estimate"], color=colour, label=f"{name}, with {level:.0%} band")
            axes.fill_between(times, curve["ci_low"], curve["ci_high"], color=colour, alpha=0.2, linewidth=0)
            style = {"color": "0.2" if by is None else colour, "linewidth": 0.8, "linestyle": "--", "where": "post"}
            is_survival = outcome == spells.survival
            axes.step([0, *seen.index], [is_survival, *seen[outcome]], **style, label="Aalen-Johansen" * (not code))
            axes.set(xlabel="time", title=plots.literal("survival" if is_survival else f"incidence of {outcome}"))
    plots.legend(grid[0, 0], fontsize="small")
    return figure
