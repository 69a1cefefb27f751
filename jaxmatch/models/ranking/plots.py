"""Segregation curves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxmatch.errors import InputError, listing
from jaxmatch.models.ranking.counterfactuals.policy import Outcomes
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@marks_unconverged
def plot_segregation(
    outcomes: Outcomes,
    scenarios: Sequence[str] | None = None,
    *,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw a segregation curve for each scenario of a policy simulation.

    A curve adds up the nurseries, from the highest share of the group to the lowest. It follows the diagonal if every
    nursery has the same mix, and lies further below the diagonal the more segregated the nurseries are.

    Args:
        outcomes: What `City.simulate` returned. Any intervals are shaded.
        scenarios: The names of the scenarios to draw. The default is all.
        rename: The text to show for some scenarios.
        ax: The matplotlib axes to draw on. The default is a new figure.
        title: The title.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> table, enrolled, truth = ranking.simulate(seed=0, families=600, nurseries=6)
        >>> model = ranking.RankedChoice(table, "C(option) + travel", outside=True, slots=5)
        >>> fit = model.fit()
        >>> city = ranking.City(model, enrolled, enrolled=None, share=None)
        >>> outcomes = city.simulate(fit.params, {"kda": ranking.Scenario(mechanism="kda")}, replicates=2)
        >>> figure = ranking.plot_segregation(outcomes, rename={"kda": "Deferred acceptance"})
        >>> figure.axes[0].get_legend().get_texts()[0].get_text()
        'Deferred acceptance (Gini 0.19)'
    """
    if not isinstance(outcomes, Outcomes):
        raise InputError("Pass the outcomes that City.simulate returns.")
    curves = outcomes.curves
    names = list(curves) if scenarios is None else [scenarios] if isinstance(scenarios, str) else list(scenarios)
    if set(names) - set(curves):
        raise InputError(f"scenarios must be some of {listing(curves, 20)}.")
    shown = plots.Names(rename, curves)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(5.2, 5.0))
    (axes,) = canvas.panels
    axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    for k, name in enumerate(names):
        label = f"{plots.literal(shown(name))} (Gini {outcomes.table[name]['gini', 'all']:.2f})"
        (line,) = axes.plot(curves.index, curves[name], ("-", "--", "-.", ":")[k % 4], label=label)
        if outcomes.curves_low is not None and outcomes.curves_high is not None:
            plots.shade(line, outcomes.curves_low[name], outcomes.curves_high[name])
    axes.set(xlabel=f"cumulative share of {plots.literal(curves.index.name)}", ylabel="cumulative share of others")
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")
    plots.legend(
        axes, fontsize="small", title=None if outcomes.ci_low is None else f"shaded: {outcomes.level:.0%} intervals"
    )
    return canvas.finish()
