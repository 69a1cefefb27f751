"""The parents' investment rules, as in Figures 1 and 2 of Brown and Flinn (2007), and the effects of family law."""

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


def _rows_by_parent(titles: Sequence[str], label: str) -> tuple[Figure, Any]:
    figure, grid = plots.panels(2, len(titles), 3.6, 2.8)
    for row, parent in zip(grid, _PARENTS, strict=True):
        row[0].set_ylabel("investment (money a year)")
        for axes, title in zip(row, titles, strict=True):
            axes.sharey(row[0]) if axes is not row[0] else None
            axes.set(title=f"{parent}, {title}", xlabel=label)
    return figure, grid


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
) -> Figure:
    """Each parent's investment against the child's quality, married and divorced, at each rate of support.

    The married are at `marriage_level`, counted from 1, which by default is the second highest. Amounts are multiplied
    by `income_unit`. The other options are those of `equilibrium`.
    """
    check_primitives(primitives)
    level = max(primitives.marriage_levels - 1, 1) if marriage_level is None else marriage_level
    _check_levels("marriage_level", level, primitives.marriage_levels)
    options = {"divorce_cost": divorce_cost, "custody": custody, "smoothing": smoothing, "law": law}
    solved = [_solved(primitives, incomes, support=support, **options) for support in supports]
    figure, grid = _rows_by_parent([f"support {support:g}" for support in supports], "child's quality (level)")
    quality = np.arange(1, primitives.quality_levels)
    for row, parent in zip(grid, _PARENTS.values(), strict=True):
        for axes, eq in zip(row, solved, strict=True):
            axes.plot(quality, income_unit * eq.married_investment[parent, :-1, level - 1], "o-", label="married")
            axes.plot(quality, income_unit * eq.divorced_investment[parent, :-1], "s--", label="divorced")
    plots.legend(grid[0, 0])
    return figure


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
) -> Figure:
    """Each married parent's investment against the marriage's quality, at each of the child's `qualities`. Likewise."""
    check_primitives(primitives)
    _check_levels("qualities", qualities, primitives.quality_levels)
    eq = _solved(
        primitives, incomes, divorce_cost=divorce_cost, support=support, custody=custody, smoothing=smoothing, law=law
    )
    figure, grid = _rows_by_parent([f"child's quality {k}" for k in qualities], "marriage's quality (utility per year)")
    for row, parent in zip(grid, _PARENTS.values(), strict=True):
        for axes, quality in zip(row, qualities, strict=True):
            amounts = income_unit * eq.married_investment[parent, int(quality) - 1]
            axes.plot(marriage_qualities(primitives.marriage_levels), amounts, "o-")
    return figure


def plot_policy_grid(table: pd.DataFrame) -> Figure:
    """From the table of `policy_grid`: each outcome's change against support, with a curve and a band by custody."""
    if (
        not isinstance(table, pd.DataFrame)
        or list(table.index.names) != ["outcome", "support", "custody"]
        or "change" not in table
    ):
        raise InputError("Pass the table that model.policy_grid returns.")
    outcomes = table.index.unique("outcome")
    figure, grid = plots.panels(1 + (len(outcomes) > 2), 3, 4.0, 3.2)
    for axes, outcome in zip(grid.flat, outcomes, strict=False):
        for custody, curve in table.xs(outcome).sort_index().groupby("custody"):
            supports = curve.index.get_level_values("support")
            (line,) = axes.plot(supports, curve["change"], ".-", label=f"{custody:g}")
            if "change_low" in curve:
                plots.shade(line, curve["change_low"], curve["change_high"])
        axes.set(xlabel="support (share of father's income)", ylabel=f"change in {_UNITS[outcome].format(outcome)}")
    for axes in grid.flat[len(outcomes) :]:
        axes.axis("off")
    bands = f",\nwith {table.attrs['level']:.0%} bands" if "change_low" in table and "level" in table.attrs else ""
    grid.flat[-1].legend(*grid[0, 0].get_legend_handles_labels(), title=f"father's custody{bands}", loc="center")
    return figure
