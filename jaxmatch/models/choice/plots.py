"""Figures of how shares respond to an attribute, and of how tastes differ among people."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.identifiers import find_label
from jaxmatch.inference import Draws, Estimates, check_fit
from jaxmatch.models.choice.kernels.tastes import with_root
from jaxmatch.models.choice.logit import Logit
from jaxmatch.models.choice.model import ChoiceModel
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10


@marks_unconverged
def plot_response(
    model: ChoiceModel,
    fit: Estimates,
    column: str,
    option: Any,
    *,
    largest: float = 0.5,
    weights: str | None = None,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw the options' predicted shares, with intervals, as one option's attribute rises or falls in proportion.

    With over ten options, the figure shows `option` and the nine other options with the largest shares.

    Args:
        model: A `Logit` or a `Probit`.
        fit: A fit of that model.
        column: The attribute, such as `"price"`.
        option: The option whose attribute changes.
        largest: The largest change each way, as a proportion. The default draws changes from -50% to 50%.
        weights: The name of a column of weights for the situations.
        level: The confidence level of the intervals.
        rename: The text to show for some options, or for the column.
        ax: Matplotlib axes to draw on. The default is a new figure.
        title: A title for the figure.
        xlabel: A label for the horizontal axis.
        ylabel: A label for the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import choice
        >>> trips = pd.DataFrame({"chosen": ["bus", "bus", "car"], "price_bus": 1.0, "price_car": 2.0})
        >>> model = choice.Logit(choice.from_wide(trips), "price")
        >>> fit = model.fit()
        >>> figure = choice.plot_response(model, fit, "price", "car")
        >>> figure.axes[0].get_xlabel()
        'change in the price of car, in percent'
    """
    check_fit(fit)
    if (at := find_label(model.options, option)) < 0:
        raise InputError(f"option is {option!r}, but the options are {listing(map(repr, model.options.tolist()), 20)}.")
    shares, count = model._shares_after(fit, column, None, weights, relative=True)[0], len(model.options)
    changes = np.linspace(-largest, largest, 9)
    table = fit.derive(lambda p: jax.lax.map(lambda x: shares(p, x), np.outer(changes, np.arange(count) == at))).tidy(
        level
    )
    estimate, low, high = (table[name].to_numpy().reshape(-1, count) for name in ("estimate", "ci_low", "ci_high"))
    names = plots.Names(rename, model.options, [column])
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(5.6, 4.0))
    (axes,) = canvas.panels
    for k in sorted(np.argsort(-estimate[4] - (np.arange(count) == at))[:_MOST_CURVES]):
        (line,) = axes.plot(100 * changes, estimate[:, k], label=plots.literal(names(model.options[k])))
        plots.shade(line, low[:, k], high[:, k])
    changed = plots.literal(f"change in the {names(column)} of {names(model.options[at])}, in percent")
    axes.set(xlabel=changed, ylabel=f"share, with {level:.0%} interval")
    plots.legend(axes, fontsize="small")
    return canvas.finish()


@marks_unconverged
def plot_tastes(
    model: Logit,
    fit: Estimates,
    *,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw the distribution of each coefficient that varies among people.

    Each panel shows the estimated distribution in the population, and a histogram of people's expected coefficients
    given their choices (`model.posterior_tastes`). The histogram is narrower, since a few choices say little about one
    person.

    Args:
        model: A `Logit` with random coefficients or latent classes.
        fit: A fit of that model.
        rename: The text to show for some of the formula's columns.
        ax: Matplotlib axes to draw on, one for each coefficient that varies. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import choice
        >>> table, truth = choice.simulate(seed=0, people=50)
        >>> model = choice.Logit(table, "price + time", person="person", random={"time": "normal"}, draws=32)
        >>> fit = model.fit()
        >>> figure = choice.plot_tastes(model, fit, rename={"time": "travel time"})
        >>> [axes.get_title() for axes in figure.axes]
        ['travel time']
    """
    if not isinstance(model, Logit):
        raise InputError("Tastes vary only in a Logit with random coefficients or latent classes.")
    means, params, tastes = np.asarray(model.posterior_tastes(fit)), model._params(fit), model._tastes
    population = params["beta"]
    if tastes.random:
        population = tastes.drawn(with_root(params), Draws(1, 2**14, len(tastes.random)).values()[0])
    shown, names = tastes.random or list(range(len(model.names))), plots.Names(rename, model.names)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=len(shown), columns=3, size=(4.0, 3.2))
    for axes, k in zip(canvas.panels, shown, strict=True):
        values = np.asarray(population[k])
        edges = np.histogram_bin_edges(np.r_[np.quantile(values, [0.005, 0.995]), means[:, k]], 40)
        axes.hist(means[:, k], list(edges), density=True, alpha=0.5, label="people's posterior means")
        if tastes.random:
            axes.stairs(
                np.histogram(values, edges)[0] / (len(values) * np.diff(edges)), edges, color="0.2", label="population"
            )
        else:
            axes.vlines(values, 0, 1, "0.2", transform=axes.get_xaxis_transform(), label="classes")
        axes.set(title=plots.literal(names(model.names[k])), xlabel="coefficient", ylabel="density")
    plots.legend(canvas.panels[0], fontsize="small")
    return canvas.finish()
