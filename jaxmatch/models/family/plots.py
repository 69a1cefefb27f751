"""Plots of the parents' investments in each state, and of the effects of child support and custody."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.models.family.kernels.equilibrium import Equilibrium, Primitives
from jaxmatch.models.family.kernels.game import marriage_qualities
from jaxmatch.models.family.solutions import check_primitives, equilibrium, pair_of_incomes
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged
from jaxmatch.report.latex import joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEDIAN_INCOMES = (9.168, 4.944)  # the paper's, in units of $2,500
_PARENTS = {"Mother": 1, "Father": 0}
_UNITS = dict.fromkeys(["father", "mother", "child"], "{}'s welfare (utility)")
_UNITS |= {"quality": "final quality (levels)", "divorced": "final share divorced"}


def _solved(primitives: Primitives, incomes: Any, **options: Any) -> Equilibrium:
    if any(map(np.ndim, pair_of_incomes(incomes))):
        raise InputError("incomes must be one family's: the father's, then the mother's.")
    eq = equilibrium(primitives, incomes, **options)
    if not np.all(eq.converged):
        raise InputError("No equilibrium was found for this family. Raise smoothing.")
    return eq


def _check_levels(option: str, levels: Any, most: int) -> None:
    if not (np.size(levels) and np.isin(levels, 1 + np.arange(most)).all()):
        raise InputError(f"{option} counts levels from 1 to {most}, and cannot be {levels!r}.")


def _label_by_parent(canvas: plots.Canvas, titles: Sequence[str], label: str) -> None:
    for row, parent in zip(canvas.rows(), _PARENTS, strict=True):
        row[0].set_ylabel("investment (money a year)")
        for axes, title in zip(row, titles, strict=True):
            if canvas.is_new and axes is not row[0]:
                axes.sharey(row[0])
            axes.set(title=f"{parent}, {title}", xlabel=label)


@marks_unconverged
def plot_investment(
    primitives: Primitives,
    incomes: Any = _MEDIAN_INCOMES,
    supports: Sequence[float] = (0.25, 0.17, 0.0),
    *,
    marriage_level: int | None = None,
    income_unit: float = 2500,
    divorce_cost: float = 0.0,
    custody: float = 0.2,
    smoothing: float = 0.25,
    law: str = "unilateral",
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw each parent's investment against the child's quality, married and divorced, at each rate of support.

    Args:
        primitives: Preferences and technology, such as `model.primitives(fit)`.
        incomes: The father's income and then the mother's, in the model's units. The default is the paper's medians.
        supports: The shares of his income that a divorced father pays, with a column of panels for each.
        marriage_level: The quality of the marriage, counted from 1. The default is the second highest.
        income_unit: The amount of money in one unit of the model's income, by which investments are multiplied.
        divorce_cost: The flow of utility that each parent loses while divorced.
        custody: The father's share of the child's time after a divorce.
        smoothing: The scale of the logit in the divorce rule. Zero gives the paper's sharp rule.
        law: `"unilateral"` if either parent can end the marriage, or `"bilateral"` if both must agree.
        ax: Matplotlib axes to draw on: the mother's for each of `supports`, and then the father's. The default is a new
            figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> figure = family.plot_investment(primitives, supports=[0.17], ylabel="dollars a year")
        >>> [axes.get_title() for axes in figure.axes]
        ['Mother, support 0.17', 'Father, support 0.17']
    """
    check_primitives(primitives)
    level = max(primitives.marriage_levels - 1, 1) if marriage_level is None else marriage_level
    _check_levels("marriage_level", level, primitives.marriage_levels)
    options = {"divorce_cost": divorce_cost, "custody": custody, "smoothing": smoothing, "law": law}
    solved = [_solved(primitives, incomes, support=support, **options) for support in supports]
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=2 * len(supports), columns=len(supports), size=(3.6, 2.8))
    _label_by_parent(canvas, [f"support {support:g}" for support in supports], "child's quality (level)")
    quality = np.arange(1, primitives.quality_levels)
    for row, parent in zip(canvas.rows(), _PARENTS.values(), strict=True):
        for axes, eq in zip(row, solved, strict=True):
            axes.plot(quality, income_unit * eq.married_investment[parent, :-1, level - 1], "o-", label="married")
            axes.plot(quality, income_unit * eq.divorced_investment[parent, :-1], "s--", label="divorced")
    plots.legend(canvas.panels[0])
    return canvas.finish()


@marks_unconverged
def plot_investment_by_marriage(
    primitives: Primitives,
    incomes: Any = _MEDIAN_INCOMES,
    qualities: Sequence[int] = (1, 4, 9),
    *,
    income_unit: float = 2500,
    divorce_cost: float = 0.0,
    support: float = 0.17,
    custody: float = 0.2,
    smoothing: float = 0.25,
    law: str = "unilateral",
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw each married parent's investment against the marriage's quality, at several qualities of the child.

    Args:
        primitives: Preferences and technology, such as `model.primitives(fit)`.
        incomes: The father's income and then the mother's, in the model's units. The default is the paper's medians.
        qualities: The child's levels, counted from 1, with a column of panels for each.
        income_unit: The amount of money in one unit of the model's income, by which investments are multiplied.
        divorce_cost: The flow of utility that each parent loses while divorced.
        support: The share of his income that a divorced father pays.
        custody: The father's share of the child's time after a divorce.
        smoothing: The scale of the logit in the divorce rule. Zero gives the paper's sharp rule.
        law: `"unilateral"` if either parent can end the marriage, or `"bilateral"` if both must agree.
        ax: Matplotlib axes to draw on: the mother's for each of `qualities`, and then the father's. The default is a
            new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import family
        >>> primitives = family.Primitives(0.76, 0.27, 0.61, 0.056, 0.33)
        >>> figure = family.plot_investment_by_marriage(primitives, qualities=[4])
        >>> [axes.get_title() for axes in figure.axes]
        ["Mother, child's quality 4", "Father, child's quality 4"]
    """
    check_primitives(primitives)
    _check_levels("qualities", qualities, primitives.quality_levels)
    eq = _solved(
        primitives, incomes, divorce_cost=divorce_cost, support=support, custody=custody, smoothing=smoothing, law=law
    )
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=2 * len(qualities), columns=len(qualities), size=(3.6, 2.8))
    _label_by_parent(canvas, [f"child's quality {k}" for k in qualities], "marriage's quality (utility per year)")
    for row, parent in zip(canvas.rows(), _PARENTS.values(), strict=True):
        for axes, quality in zip(row, qualities, strict=True):
            amounts = income_unit * eq.married_investment[parent, int(quality) - 1]
            axes.plot(marriage_qualities(primitives.marriage_levels), amounts, "o-")
    return canvas.finish()


@marks_unconverged
def plot_policy_grid(
    table: pd.DataFrame,
    *,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw each outcome's change against support, with a curve and a band for each share of custody.

    Args:
        table: The result of `model.policy_grid`, or its rows for some outcomes.
        rename: The text to show for some outcomes, such as `{"divorced": "the divorce rate"}`.
        ax: Matplotlib axes to draw on: one for each outcome in the table, of which there are five unless you select
            some. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import family
        >>> families, tests, truth = family.simulate(seed=0, families=32)
        >>> model = family.Families(families, tests, **family.SIMULATED_FORMULAS)
        >>> grid = model.policy_grid(truth, supports=[0, 0.3], custodies=[0.2])
        >>> figure = family.plot_policy_grid(grid.loc[["divorced"]], rename={"divorced": "the divorce rate"})
        >>> figure.axes[0].get_ylabel()
        'change in the divorce rate'
    """
    if (
        not isinstance(table, pd.DataFrame)
        or list(table.index.names) != ["outcome", "support", "custody"]
        or "change" not in table
    ):
        raise InputError("Pass the table that model.policy_grid returns.")
    outcomes = table.index.unique("outcome")
    names = plots.Names(rename, _UNITS)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=len(outcomes), columns=3, size=(4.0, 3.2))
    for axes, outcome in zip(canvas.panels, outcomes, strict=True):
        for custody, curve in table.xs(outcome).sort_index().groupby("custody"):
            supports = curve.index.get_level_values("support")
            (line,) = axes.plot(supports, curve["change"], ".-", label=f"{custody:g}")
            if "change_low" in curve:
                plots.shade(line, curve["change_low"], curve["change_high"])
        change = joined("change in ", names(outcome, _UNITS[outcome].format(outcome)))
        axes.set(xlabel="support (share of father's income)", ylabel=plots.literal(change))
    has_bands = "change_low" in table and "level" in table.attrs and table["change_low"].notna().any()
    bands = f",\nwith {table.attrs['level']:.0%} bands" if has_bands else ""
    first, heading = canvas.panels[0], f"father's custody{bands}"
    if canvas.is_new and len(outcomes) % canvas.columns:  # the last row has room for the legend
        spare = first.figure.add_subplot(len(canvas.rows()), canvas.columns, len(canvas.rows()) * canvas.columns)
        spare.axis("off")
        spare.legend(*first.get_legend_handles_labels(), title=heading, loc="center")
    else:
        plots.legend(first, title=heading, fontsize="small", title_fontsize="small")
    return canvas.finish()
