"""Kinds of figure that several parts draw. matplotlib is imported on first use."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmatch.report.grids import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNLABELLED = re.compile(r"|_nolegend_|_(child|container)\d+")  # matplotlib's names for what was given no label


def literal(label: object) -> str:
    """Return a label that matplotlib draws as it is written, and does not read as mathematics."""
    return "\n".join(map(printable, str(label).split("\n"))).replace("$", r"\$")


def legend(axes: Axes, **options: Any) -> None:
    """Add a legend. Unlike `axes.legend()`, this keeps the labels that start with an underscore."""
    drawn: list[Any] = [*(x for x in axes.get_children() if x not in (axes.xaxis, axes.yaxis)), *axes.containers]
    labelled = [x for x in drawn if not _UNLABELLED.fullmatch(str(x.get_label() or ""))]
    box = axes.legend(labelled, ["label"] * len(labelled), **options)
    for text, artist in zip(box.get_texts(), labelled, strict=True):
        text.set_text(artist.get_label())


def panels(rows: int, columns: int, width: float = 4.8, height: float = 4.0) -> tuple[Figure, Any]:
    import matplotlib.pyplot as plt

    return plt.subplots(rows, columns, figsize=(width * columns, height * rows), squeeze=False, layout="constrained")


def label_axis(axis: Any, labels: pd.Index, most: int = 20) -> None:
    """Ticks at 0, 1, 2 and so on, thinned to `most`."""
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
    marks: np.ndarray | None = None,
) -> None:
    """Counts on a log scale if limits are given, and otherwise differences around zero. Undefined cells are grey."""
    from matplotlib import colormaps, colors

    norm: colors.Normalize
    if log_limits is None:
        sizes = np.abs(values[np.isfinite(values)])
        reach = (float(np.quantile(sizes, 0.98 if sizes.size > 50 else 1)) if sizes.size else 0.0) or 1.0
        norm, palette, extend = (
            colors.Normalize(-reach, reach),
            "RdBu_r",
            "both" if np.any(sizes > reach) else "neither",
        )
    else:
        values = np.where(values > 0, values, np.nan)
        norm, palette, extend = colors.LogNorm(*log_limits), "viridis", "neither"
    image = axes.imshow(
        values, cmap=colormaps[palette].with_extremes(bad="0.85"), norm=norm, origin="lower", aspect="auto"
    )
    axes.figure.colorbar(image, ax=axes, extend=extend)
    for axis, labels in ((axes.xaxis, columns), (axes.yaxis, rows)):
        label_axis(axis, labels)
    if len(columns) > 12 or sum(len(str(label)) for label in columns) > 36:
        axes.tick_params(axis="x", labelrotation=90)
    if marks is not None:
        down, across = np.nonzero(marks)
        axes.scatter(across, down, marker="x", s=min(40, 4_000 / marks.size), color="0.2", linewidths=0.7)
    axes.set_title(literal(title), fontsize="medium")


def shade(line: Any, low: Any, high: Any, label: str | None = None) -> None:
    """Pointwise intervals around a curve that has been drawn."""
    line.axes.fill_between(line.get_xdata(), low, high, color=line.get_color(), alpha=0.2, linewidth=0, label=label)


def band(axes: Axes, x: Any, estimate: Any, low: Any, high: Any, level: float) -> None:
    """A curve with its pointwise intervals."""
    shade(axes.plot(x, estimate, label="estimate")[0], low, high, f"{level:.0%} interval")


def dots(axes: Axes, table: pd.DataFrame, heights: np.ndarray, title: str = "") -> None:
    """The estimates and intervals of a table that `tidy` made."""
    (line,) = axes.plot(table["estimate"], heights, "o", label=literal(title))
    axes.hlines(heights, table["ci_low"], table["ci_high"], color=line.get_color())


def intervals(tables: Mapping[str, pd.DataFrame], names: list[Any], level: float) -> Figure:
    """Estimates with their intervals: a row for each name, and a colour for each table that `tidy` made."""
    figure, grid = panels(1, 1, 6.4, 1.2 + 0.12 * len(names) * (1 + len(tables)))
    axes = grid[0, 0]
    for position, (title, table) in enumerate(tables.items()):
        shown = table[~table.index.duplicated()].reindex(names)
        heights = np.arange(len(names)) + 0.7 * ((position + 0.5) / len(tables) - 0.5)
        dots(axes, shown, heights, title)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"estimate and {level:.0%} interval")
    if len(tables) > 1:
        legend(axes)
    return figure


def profile_curve(
    curve: pd.DataFrame, name: str, interval: tuple[float, float], critical: float, level: float
) -> Figure:
    """A likelihood-ratio statistic against a parameter's value."""
    figure, grid = panels(1, 1, 6.0, 4.0)
    axes = grid[0, 0]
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
    return figure
