"""The convention that every plot follows, and kinds of figure that several draw. matplotlib is imported on first use.

Every public plot function returns the matplotlib figure, and takes these keywords, each None by default:

- `ax`: the axes to draw on, in place of a new figure. A plot of several panels takes a sequence or an array with one
  for each panel, row by row, all in one figure. Other axes of that figure are left alone.
- `title`: one text for the whole plot, or a sequence with a title for each panel.
- `xlabel` and `ylabel`: one text for all panels, or a sequence with one for each. An empty text removes a label.
- `rename`, if the plot draws names that come from the data or the fit: a dict from such names to the text to show.

Text is drawn as it is written, unless it is a `jm.Latex`. A plot of a fit that did not converge, or of a table made
from one, says so in every panel.

To follow the convention, decorate the function with `marks_unconverged`, pass `rename` to `Names` and the other
keywords to `Canvas`, draw on `canvas.panels`, and return `canvas.finish()`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.report.characters import printable
from jaxmatch.report.convergence import NOT_CONVERGED, is_marking
from jaxmatch.report.latex import Latex, as_label
from jaxmatch.report.names import as_renaming, check_renaming

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
Text: TypeAlias = "str | Sequence[str | None] | None"
Renaming: TypeAlias = "Mapping[Any, str] | None"

_GREY = "0.75"
_UNLABELLED = re.compile(r"|_nolegend_|_(child|container)\d+")  # matplotlib's names for what was given no label


def _can_draw(source: str) -> bool:
    """Return whether matplotlib can draw some LaTeX. It knows much of the mathematics, but no commands for text."""
    from matplotlib.mathtext import MathTextParser

    if source.count("$") % 2 or re.search(r"[\\{}~]", "".join(source.split("$")[::2])):
        return False
    try:
        MathTextParser("path").parse(source)
    except ValueError:
        return False
    return True


def literal(label: object) -> str:
    """Return a label that matplotlib draws as it is written. Only a `Latex` is read as mathematics."""
    if isinstance(label, Latex):
        return str(label) if _can_draw(label) else literal(label.plain)
    return "\n".join(map(printable, str(label).split("\n"))).replace("$", r"\$")


class Names:
    """The user's `rename`, checked against the names that a plot can draw."""

    def __init__(self, rename: Renaming, *known: Iterable[Any]) -> None:
        self._rename = as_renaming(rename)
        check_renaming(self._rename, dict.fromkeys(str(name) for names in known for name in names), whole=True)

    def __call__(self, name: Any, default: str | None = None) -> str:
        """Return the text for a name, which `literal` has yet to escape."""
        return self._rename.get(str(name), as_label(name) if default is None else default)

    def index(self, names: pd.Index, title: Any) -> pd.Index:
        """Return the texts for an axis, under its title."""
        return pd.Index([self(name) for name in names], name=title, dtype=object)


def _given_panels(ax: Any, count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    panels = list(np.ravel(np.array(list(ax.values()) if isinstance(ax, Mapping) else ax, dtype=object)))
    if not all(isinstance(axes, Axes) for axes in panels):
        raise InputError(
            "ax must be matplotlib axes, or a sequence of them, such as the second result of plt.subplots."
        )
    if len(set(panels)) != count or len(panels) != count:
        raise InputError(
            f"This plot has {count} panel{'s' * (count > 1)}, but ax has {len(set(panels))}. Pass different axes for "
            f"each, as from plt.subplots(1, {count})."
        )
    if len({axes.figure.figure for axes in panels}) > 1:
        raise InputError("The axes in ax belong to several figures. Pass axes of one figure.")
    return panels


def _check_text(option: str, text: Any, count: int) -> None:
    is_list = isinstance(text, Sequence | np.ndarray | pd.Index)
    if not (text is None or isinstance(text, str) or (is_list and len(text) == count)):
        raise InputError(f"{option} must be one text, or a list of {count} with a text for each panel.")


class Canvas:
    """The panels of one plot, in a new figure or on the user's axes, and the labels that the user chose.

    Attributes:
        panels: The axes, row by row.
        columns: How many panels a row of a new figure has.
        is_new: Whether the figure was made for this plot.
    """

    def __init__(
        self,
        ax: Panels,
        title: Text,
        xlabel: Text,
        ylabel: Text,
        *,
        count: int = 1,
        columns: int | None = None,
        size: tuple[float, float] = (4.8, 4.0),
    ) -> None:
        """Make or check `count` panels. `size` is the width and the height of one new panel, in inches."""
        self._texts = {"title": title, "xlabel": xlabel, "ylabel": ylabel}
        for option, text in self._texts.items():
            _check_text(option, text, count)
        self.is_new, self.columns = ax is None, min(columns or count, count)
        self.panels = self._new_panels(count, *size) if ax is None else _given_panels(ax, count)

    def _new_panels(self, count: int, width: float, height: float) -> list[Axes]:
        import matplotlib.pyplot as plt

        rows = -(-count // self.columns)
        figure = plt.figure(figsize=(width * self.columns, height * rows), layout="constrained")
        grid = figure.add_gridspec(rows, self.columns)
        return [figure.add_subplot(grid[k]) for k in range(count)]

    def rows(self) -> list[list[Axes]]:
        return [self.panels[first : first + self.columns] for first in range(0, len(self.panels), self.columns)]

    def finish(self) -> Figure:
        """Put the user's labels in place of the defaults, mark a failed fit, and return the figure."""
        for option, text in self._texts.items():
            if option == "title" and isinstance(text, str) and len(self.panels) > 1:
                self.panels[0].figure.suptitle(literal(text))
                continue
            labels = [
                axes.title if option == "title" else getattr(axes, f"{option[0]}axis").label for axes in self.panels
            ]
            if isinstance(text, str):  # if only the outer panels have labels, leave the inner ones blank
                labels = [label for label in labels if label.get_text()] or labels
            for label, own in zip(
                labels, [text] * len(labels) if text is None or isinstance(text, str) else text, strict=True
            ):
                if own is not None:
                    label.set_text(literal(own))
        if is_marking():
            for axes in self.panels:
                _stamp(axes)
        return self.panels[0].figure.figure


def _stamp(axes: Axes) -> None:
    """Write NOT CONVERGED inside the axes, where it survives cropping or a change of title."""
    box = {"facecolor": "white", "edgecolor": "firebrick", "alpha": 0.8}
    style: dict[str, Any] = {"color": "firebrick", "weight": "bold", "ha": "center", "va": "center", "zorder": 10}
    axes.text(0.5, 0.5, NOT_CONVERGED, transform=axes.transAxes, rotation=15, bbox=box, in_layout=False, **style)


def legend(axes: Axes, **options: Any) -> None:
    """Add a legend. Unlike `axes.legend()`, this keeps the labels that start with an underscore."""
    drawn: list[Any] = [*(x for x in axes.get_children() if x not in (axes.xaxis, axes.yaxis)), *axes.containers]
    labelled = [x for x in drawn if not _UNLABELLED.fullmatch(str(x.get_label() or ""))]
    box = axes.legend(labelled, ["label"] * len(labelled), **options)
    for text, artist in zip(box.get_texts(), labelled, strict=True):
        text.set_text(artist.get_label())


def label_axis(axis: Any, labels: pd.Index, most: int = 20) -> None:
    """Put the labels at 0, 1, 2 and so on along an axis, and skip some if there are more than `most`."""
    shown = np.arange(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(shown, [literal(labels[i]) for i in shown], fontsize="small")
    axis.set_label_text(literal(labels.name))


def heat_map(
    axes: Axes,
    values: np.ndarray,
    title: str,
    *,
    rows: pd.Index,
    columns: pd.Index,
    log_limits: tuple[float, float] | None = None,
    is_ratio: bool = False,
    floor: float = -np.inf,
    grey: str = "",
    shows_extremes: bool = False,
    marks: np.ndarray | None = None,
) -> None:
    """Draw a matrix in colours: counts on a log scale if limits are given, ratios around one, or else differences.

    A difference cannot be under `floor`, so its scale stops there. Undefined cells are grey, and `grey` is their key.
    In a large matrix the scale leaves out the most extreme fiftieth of the cells, unless it `shows_extremes`.
    """
    from matplotlib import colormaps, colors, patches, ticker

    norm: colors.Normalize
    values = np.where(values > 0, values, np.nan) if is_ratio or log_limits else values
    if log_limits is None:
        sizes = np.abs(np.log(known) if (known := values[np.isfinite(values)]).size and is_ratio else known)
        reach = (
            float(np.quantile(sizes, 0.98 if sizes.size > 50 and not shows_extremes else 1)) if sizes.size else 0.0
        ) or 1.0
        palette, extend = "RdBu_r", "both" if np.any(sizes > reach) else "neither"
        if is_ratio:
            norm = colors.LogNorm(np.exp(-reach), np.exp(reach))
        else:
            norm = colors.Normalize(-reach, reach) if -reach >= floor else colors.TwoSlopeNorm(0, floor, reach)
    else:
        norm, palette, extend = colors.LogNorm(*log_limits), "viridis", "neither"
    image = axes.imshow(
        values, cmap=colormaps[palette].with_extremes(bad=_GREY), norm=norm, origin="lower", aspect="auto"
    )
    bar = axes.figure.colorbar(image, ax=axes, extend=extend)
    if is_ratio:
        digits = max(2, 2 - int(np.floor(np.log10(max(reach, 1e-12)))))
        ticks = [float(f"{x:.{digits}g}") for x in np.exp(reach * np.array([-0.9, -0.45, 0, 0.45, 0.9]))]
        bar.set_ticks(ticks, labels=[f"{x:.12g}" for x in ticks])
        bar.ax.yaxis.set_minor_locator(ticker.NullLocator())
    if grey and not np.isfinite(values).all():
        key = patches.Patch(facecolor=_GREY, edgecolor="0.5", label=literal(grey))
        axes.legend(
            handles=[key],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            frameon=False,
            fontsize="small",
            borderpad=0,
            borderaxespad=0.3,
        )
    for axis, labels in ((axes.xaxis, columns), (axes.yaxis, rows)):
        label_axis(axis, labels)
    if len(columns) > 12 or sum(len(str(label)) for label in columns) > 36:
        axes.tick_params(axis="x", labelrotation=90)
    if marks is not None:
        down, across = np.nonzero(marks)
        axes.scatter(across, down, marker="x", s=min(40, 4_000 / marks.size), color="0.2", linewidths=0.7)
    axes.set_title(literal(title), fontsize="medium", pad=None if axes.get_legend() is None else 18)


def footnote(axes: Axes, text: str) -> None:
    """Write a line of text under the label of the horizontal axis."""
    place: dict[str, Any] = {"xycoords": axes.xaxis.label, "xytext": (0, -4), "textcoords": "offset points"}
    axes.annotate(literal(text), (0.5, 0), ha="center", va="top", fontsize="small", **place)


def shade(line: Any, low: Any, high: Any, label: str | None = None) -> None:
    """Shade pointwise intervals around a curve that has been drawn, in the curve's colour."""
    line.axes.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2, linewidth=0, label=label)


def band(axes: Axes, x: Any, estimate: Any, low: Any, high: Any, level: float) -> None:
    """Draw a curve and shade its pointwise intervals."""
    shade(axes.plot(x, estimate, label="estimate")[0], low, high, f"{level:.0%} interval")


def dots(axes: Axes, table: pd.DataFrame, heights: np.ndarray, title: str = "") -> None:
    """Draw the estimates of a table from `tidy` as dots at the given heights, and their intervals as lines."""
    (line,) = axes.plot(table["estimate"], heights, "o", label=literal(title))
    axes.hlines(heights, table["ci_low"], table["ci_high"], color=line.get_color())


def size_for_intervals(names: int, tables: int) -> tuple[float, float]:
    return 6.4, 1.2 + 0.12 * names * (1 + tables)


def intervals(axes: Axes, tables: Mapping[str, pd.DataFrame], names: Sequence[str], level: float) -> None:
    """Draw estimates with their intervals, in a colour for each table. Each is from `tidy`, with a row per name."""
    for position, (title, table) in enumerate(tables.items()):
        dots(axes, table, np.arange(len(names)) + 0.7 * ((position + 0.5) / len(tables) - 0.5), title)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"estimate and {level:.0%} interval")
    if len(tables) > 1:
        _keep_legend_off_intervals(axes)
        legend(axes)


def _keep_legend_off_intervals(axes: Axes) -> None:
    """Add an invisible copy of the intervals, since matplotlib places a legend clear of patches but not of `hlines`."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    lines = [path for drawn in axes.collections for path in drawn.get_paths() if np.isfinite(path.vertices).all()]
    if lines:
        axes.add_artist(PathPatch(Path.make_compound_path(*lines), visible=False))


def profile_curve(
    axes: Axes, curve: pd.DataFrame, name: str, interval: tuple[float, float], critical: float, level: float
) -> None:
    """Draw a likelihood-ratio statistic against a parameter's value, with the critical value and the interval."""
    shown = curve[curve["statistic"] < 4 * critical]
    if not np.isfinite(interval).all():  # the search for a missing end went far beyond what is worth drawing
        middle, spread = shown["value"].median(), np.subtract(*shown["value"].quantile([0.75, 0.25]))
        shown = shown[(shown["value"] - middle).abs() <= 3 * spread]
    axes.plot(shown["value"], shown["statistic"])
    axes.axhline(critical, color="0.4", linestyle="--", linewidth=0.8, label=f"{level:.0%} critical value")
    axes.axvspan(
        *np.clip(interval, shown["value"].min(), shown["value"].max()), alpha=0.12, label=f"{level:.0%} interval"
    )
    axes.set(xlabel=literal(name), ylabel="likelihood-ratio statistic")
    axes.legend()
