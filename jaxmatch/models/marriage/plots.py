"""Heat maps of a marriage model's fit and of a counterfactual."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmatch.inference import Fit
from jaxmatch.models.marriage.counterfactuals import Scenario
from jaxmatch.models.marriage.model import Marriage
from jaxmatch.models.marriage.result_tables import market_positions, predicted_couples
from jaxmatch.report.plots import heat_map, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _axes(model: Marriage) -> dict[str, Any]:
    columns = model._spec.markets.columns
    return {"rows": model.men_types.rename(columns["man"]), "columns": model.women_types.rename(columns["woman"])}


def _title(model: Marriage, relationship: Any, text: str) -> str:
    return f"{relationship}: {text}" if "relationship" in model._spec.markets.columns else text


def _percent(change: np.ndarray, base: np.ndarray) -> np.ndarray:
    return 100 * change / np.where(base > 0, base, np.nan)


def plot_fit(model: Marriage, fit: Fit, *, market: Any = None) -> Figure:
    """Observed couples, predicted couples and their gap, by pair of types, summed over one market, a list or all."""
    chosen = market_positions(model._spec, market)
    observed, predicted = (
        np.nansum(x[chosen], axis=0) for x in (model._spec.markets.couples, predicted_couples(model._spec, fit))
    )
    figure, grid = panels(len(observed), 3)
    for row, name, seen, expected in zip(grid, model.relationships, observed, predicted, strict=True):
        limits = (seen[seen > 0].min(), max(seen.max(), expected.max())) if seen.any() else (1.0, 10.0)
        heat_map(row[0], seen, _title(model, name, "observed couples"), log_limits=limits, **_axes(model))
        heat_map(row[1], expected, _title(model, name, "predicted couples"), log_limits=limits, **_axes(model))
        heat_map(
            row[2],
            _percent(seen - expected, expected),
            _title(model, name, "observed over predicted (%)"),
            **_axes(model),
        )
    return figure


def plot_counterfactual(
    model: Marriage,
    fit: Fit,
    scenario: Scenario,
    *,
    market: Any = None,
    baseline: str | None = None,
    level: float = 0.95,
) -> Figure:
    """The percent change in couples by pair of types. A cross marks a change whose interval includes zero.

    The options are those of `Marriage.effects`.
    """
    table = model.effects(fit, scenario, by="pair", market=market, baseline=baseline, level=level)
    shape = model._spec.markets.shape[1:]
    change = _percent(table["change"].to_numpy(), table["baseline"].to_numpy()).reshape(shape)
    unsure = ((table["ci_low"] < 0) & (table["ci_high"] > 0)).to_numpy().reshape(shape)
    figure, grid = panels(1, shape[0])
    for axes, name, values, marks in zip(grid[0], model.relationships, change, unsure, strict=True):
        heat_map(axes, values, _title(model, name, "change in couples (%)"), marks=marks, **_axes(model))
    figure.supxlabel(f"x: the {level:.0%} interval includes zero", fontsize="small")
    return figure
