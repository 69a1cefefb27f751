"""Heat maps of a marriage model's fit, of a counterfactual, and of an affinity matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmatch.inference import Fit
from jaxmatch.models.marriage.affinity import Affinity
from jaxmatch.models.marriage.counterfactuals import Scenario
from jaxmatch.models.marriage.model import Marriage
from jaxmatch.models.marriage.result_tables import market_positions, predicted_couples
from jaxmatch.report import plots
from jaxmatch.report.convergence import marks_unconverged
from jaxmatch.report.latex import joined

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _names(model: Marriage, rename: plots.Renaming) -> plots.Names:
    return plots.Names(rename, model.men_types, model.women_types, model.relationships)


def _axes(model: Marriage, names: plots.Names) -> dict[str, Any]:
    columns = model._spec.markets.columns
    return {
        "rows": names.index(model.men_types, columns["man"]),
        "columns": names.index(model.women_types, columns["woman"]),
    }


def _panel_size(types: dict[str, Any]) -> tuple[float, float]:
    """Return a heat map's width and height in inches, with room for many types and for long labels."""
    rows, columns = types["rows"], types["columns"]
    beside, below = (0.07 * min(max(len(str(label)) for label in labels), 40) for labels in (rows, columns))
    across, down = (0.17 * min(len(labels), 25) for labels in (columns, rows))
    return max(4.8, 1.6 + beside + across), max(4.0, 1.2 + below + down)


def _title(model: Marriage, relationship: str, text: str) -> str:
    return joined(relationship, f": {text}") if "relationship" in model._spec.markets.columns else text


def _percent(change: np.ndarray, base: np.ndarray) -> np.ndarray:
    return 100 * change / np.where(base > 0, base, np.nan)


@marks_unconverged
def plot_fit(
    model: Marriage,
    fit: Fit,
    *,
    market: Any = None,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw heat maps of the observed couples, the predicted couples and their ratio, by pair of types.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        market: A market, or a list of markets to add up. The default is all of them.
        rename: The text to show for some types or relationships.
        ax: Matplotlib axes to draw on: three for each relationship. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
        >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
        >>> fit = model.fit("min_distance")
        >>> figure = marriage.plot_fit(model, fit, xlabel="wife", ylabel="husband")
        >>> [axes.get_title() for axes in figure.axes[:3]]
        ['observed couples', 'predicted couples', 'observed / predicted']
    """
    chosen = market_positions(model._spec, market)
    observed, predicted = (
        np.nansum(x[chosen], axis=0) for x in (model._spec.markets.couples, predicted_couples(model._spec, fit))
    )
    names = _names(model, rename)
    types = _axes(model, names)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=3 * len(observed), columns=3, size=_panel_size(types))
    for row, name, seen, expected in zip(
        canvas.rows(), map(names, model.relationships), observed, predicted, strict=True
    ):
        limits = (seen[seen > 0].min(), max(seen.max(), expected.max())) if seen.any() else (1.0, 10.0)
        for axes, values, kind in zip(row, (seen, expected), ("observed", "predicted"), strict=False):
            heading = _title(model, name, f"{kind} couples")
            plots.heat_map(axes, values, heading, log_limits=limits, grey=f"no couples {kind}", **types)
        ratio, heading = seen / np.where(expected > 0, expected, np.nan), _title(model, name, "observed / predicted")
        plots.heat_map(row[2], ratio, heading, is_ratio=True, grey="no couples observed", **types)
    return canvas.finish()


@marks_unconverged
def plot_counterfactual(
    model: Marriage,
    fit: Fit,
    scenario: Scenario,
    *,
    market: Any = None,
    baseline: str | None = None,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw heat maps of the percent change in couples under a scenario, by pair of types.

    A cross marks a change whose confidence interval includes zero.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        scenario: The change to the supplies or the gains.
        market: A market, or a list of markets to add up. The default is all of them.
        baseline: The gains to start from, `"fitted"` or `"observed"`, with the default of `Marriage.effects`.
        level: The confidence level of the intervals.
        rename: The text to show for some types or relationships.
        ax: Matplotlib axes to draw on: one for each relationship. The default is a new figure.
        title: A title for the figure, or a list with one for each panel.
        xlabel: A label for the horizontal axes, or a list with one for each panel.
        ylabel: A label for the vertical axes, or a list with one for each panel.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> table = pd.DataFrame({"man": [0, 0, 1, 1], "woman": [0, 1, 0, 1], "couples": [300, 100, 100, 300]})
        >>> model = marriage.Marriage(table.assign(men=600, women=600), "I(man == woman)", "choo_siow")
        >>> fit = model.fit("min_distance")
        >>> figure = marriage.plot_counterfactual(model, fit, marriage.Scenario(scale_men=1.1))
        >>> figure.axes[0].get_title()
        'change in couples (%)'
    """
    table = model.effects(fit, scenario, by="pair", market=market, baseline=baseline, level=level)
    shape = model._spec.markets.shape[1:]
    change = _percent(table["change"].to_numpy(), table["baseline"].to_numpy()).reshape(shape)
    unsure = ((table["ci_low"] < 0) & (table["ci_high"] > 0)).to_numpy().reshape(shape)
    names = _names(model, rename)
    types = _axes(model, names)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, count=shape[0], size=_panel_size(types))
    key = f"x: the {level:.0%} interval includes zero" if table["ci_low"].notna().any() else "There are no intervals."
    for axes, name, values, marks in zip(canvas.panels, model.relationships, change, unsure, strict=True):
        heading = _title(model, names(name), "change in couples (%)")
        plots.heat_map(axes, values, heading, floor=-100, grey="no couples before", marks=marks, **types)
        plots.footnote(axes, key)
    return canvas.finish()


@marks_unconverged
def plot_affinity(
    model: Affinity,
    fit: Fit,
    *,
    level: float = 0.95,
    rename: plots.Renaming = None,
    ax: plots.Panels = None,
    title: plots.Text = None,
    xlabel: plots.Text = None,
    ylabel: plots.Text = None,
) -> Figure:
    """Draw an affinity matrix as a heat map. A cross marks an entry whose confidence interval includes zero.

    Args:
        model: The model that was fitted.
        fit: A fit of that model.
        level: The confidence level of the intervals.
        rename: The text to show for some traits.
        ax: Matplotlib axes to draw on. The default is a new figure.
        title: A title for the figure.
        xlabel: A label for the horizontal axis.
        ylabel: A label for the vertical axis.

    Returns:
        The matplotlib figure.

    Examples:
        >>> from jaxmatch.models import marriage
        >>> couples, truth = marriage.simulate_couples(seed=0, couples=300)
        >>> model = marriage.Affinity(couples, men=["education_m", "height_m"], women=["education_w", "height_w"])
        >>> fit = model.fit()
        >>> figure = marriage.plot_affinity(model, fit, rename={"education_m": "his schooling"})
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['his schooling', 'height_m']
    """
    matrix, table = model.matrix(fit), fit.tidy(level)
    names = plots.Names(rename, model.men_traits, model.women_traits)
    canvas = plots.Canvas(ax, title, xlabel, ylabel, size=(6.4, 5.6))
    unsure = ((table["ci_low"] < 0) & (table["ci_high"] > 0)).to_numpy().reshape(matrix.shape)
    rows, columns = names.index(matrix.index, "man's trait"), names.index(matrix.columns, "woman's trait")
    plots.heat_map(
        canvas.panels[0],
        matrix.to_numpy(),
        "Affinity matrix",
        rows=rows,
        columns=columns,
        shows_extremes=True,
        marks=unsure,
    )
    canvas.panels[0].invert_yaxis()  # so that it reads like the matrix
    plots.footnote(canvas.panels[0], f"x: the {level:.0%} interval includes zero")
    return canvas.finish()
