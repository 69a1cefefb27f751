"""The linear equations of mean utilities and of costs, with their instruments and absorbed effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames import formulas
from jaxmatch.frames.checks import complete_rows, interaction_codes
from jaxmatch.frames.formulas import Design
from jaxmatch.frames.rows import Rows
from jaxmatch.inference import NamedColumns, Regression
from jaxmatch.models.demand.columns import KEEP_ALL, design_of, matrix_of, numbered
from jaxmatch.numerics.fixed_effects import Effects


def reading(design: Design, table: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Return the mask of a design's columns that read any of these columns of the table."""
    return np.array([bool(set(formulas.columns_used([term], table)) & set(columns)) for term in design._terms()], bool)


def equation_of(
    products: pd.DataFrame,
    outcome: np.ndarray,
    linear: Design,
    instruments: str | None,
    endogenous: list[str],
    effects: Any,
    side: str,
) -> tuple[Regression, np.ndarray]:
    """Return the linear equation of the `side` `"demand"` or `"supply"`, and the order of its columns.

    The equation lists exogenous columns before endogenous ones. The order gives each formula column's position there.
    """
    columns = np.arange(bool(effects), len(linear.names))
    names, moves = np.array(linear.names, dtype=object), reading(linear, products, endogenous)[columns]
    exogenous, instrumented = (
        NamedColumns(linear.matrix[:, part], list(names[part])) for part in (columns[~moves], columns[moves])
    )
    if instruments is None:
        found = numbered(products, f"{side}_instruments")
        excluded = NamedColumns(matrix_of(products, found), found)
    else:
        design = design_of(instruments, products, constant=True)
        new = [k for k, name in enumerate(design.names) if k and name not in exogenous.names]
        excluded = NamedColumns(design.matrix[:, new], [design.names[k] for k in new])
    complete_rows(products, [name for effect in effects for name in effect], "raise", KEEP_ALL)
    codes = {":".join(effect): interaction_codes([products[name] for name in effect]) for effect in effects}
    equation = Regression(outcome, exogenous, instrumented, excluded, Rows(len(products)), codes)
    return equation, np.argsort(np.argsort(moves, kind="stable"))


def without_effects(equation: Regression, columns: np.ndarray) -> np.ndarray:
    """Return what is left of some columns once the equation's fixed effects are projected out."""
    codes = list(equation.effects.values())
    return np.asarray(Effects.of(codes, np.ones(len(columns))).demean(columns)[0]) if codes else columns


def linear_arrays(
    equations: Sequence[Regression], orders: Sequence[np.ndarray], weights: np.ndarray | None
) -> tuple[tuple[Effects, ...], np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return the equations' fixed effects, regressors and instruments, and the equation of each instrument.

    The fixed effects are projected out of the regressors and the instruments.
    """
    effects, regressors, instruments = [], [], []
    for equation, order in zip(equations, orders, strict=True):
        within, converged = replace(equation, rows=Rows(len(equation.outcome), weights)).within()
        if not converged:
            raise InputError("The effects could not be projected out. Put the smaller ones in the linear formula.")
        within.check_identified()
        effects.append(Effects.of(list(within.effects.values()), within.rows.multipliers))
        regressors.append((within.exogenous + within.endogenous).matrix[:, order])
        instruments.append((within.instruments + within.exogenous).matrix)
    numbers = tuple(number for number, own in enumerate(instruments) for _ in own.T)
    return tuple(effects), np.hstack(regressors), np.hstack(instruments), numbers
