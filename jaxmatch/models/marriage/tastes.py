"""From a table to the scales or the nests of the tastes in the models of Galichon and Salanié (2022)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing
from jaxmatch.frames import covariates
from jaxmatch.frames.checks import interaction_codes, require_columns
from jaxmatch.frames.identifiers import label_index
from jaxmatch.models.marriage.kernels.matching_functions import Nests, Scales

SEXES = ("men", "women")


class Tastes(NamedTuple):
    """A model's scales or nests, as arrays and as labelled parameters."""

    arrays: Scales | Nests
    neutral: dict[str, pd.Series]  # the labelled parameters at which the model is Choo and Siow's
    columns: list[str]  # the table's columns that the scales or nests use


def nest_columns(nests: Any) -> dict[str, str]:
    """Return, by sex, the column that labels the nest in which that sex sees each row."""
    found = dict.fromkeys(SEXES, nests) if isinstance(nests, str) else nests
    if not (isinstance(found, Mapping) and found and all(isinstance(name, str) for name in found.values())):
        raise InputError(
            'exponents="nested" needs nests: a column for both sexes, as in nests="relationship", or one for each, as '
            'in nests={"men": "wife_age_group", "women": "husband_age_group"}.'
        )
    for sex in found:
        check_choice("Each key of nests", sex, SEXES)
    return dict(found)


def columns_read(exponents: str, scales: str | None, nests: Any, table: pd.DataFrame) -> list[str]:
    for option, given, own in (("scales", scales, "heteroskedastic"), ("nests", nests, "nested")):
        if given is not None and exponents != own:
            raise InputError(f"{option} applies to exponents={own!r}, not {exponents!r}. Change one of them.")
    if exponents != "nested":
        return covariates.read(scales, table)
    require_columns(table, columns := list(nest_columns(nests).values()))
    return columns


def scales_of(formula: str | None, rows: pd.DataFrame, cells: np.ndarray, shape: tuple[int, ...]) -> Tastes:
    """Return the scales that a formula describes.

    Each column of the formula goes to the sex that it describes, and is measured from its value for the first type.
    """
    design, (market, _, *types) = covariates.without_intercept(formula or "1", rows), np.unravel_index(cells, shape)
    neutral: dict[str, pd.Series] = {}
    arrays, is_used = [], np.zeros(len(design.names), dtype=bool)
    for sex, kind, count in zip(SEXES, types, shape[2:], strict=True):
        row_of = np.full((shape[0], count), first := np.lexsort((market, kind))[0])
        row_of[market, kind] = np.arange(len(cells))
        by_type, alike = design.matrix[row_of] - design.matrix[first], row_of[market, kind]
        is_own = np.array([np.abs(x[alike] - x).max() <= 1e-10 * np.abs(x).max() for x in design.matrix.T], dtype=bool)
        is_used |= is_own
        values, own = by_type[:, :, is_own], pd.Series(0.0, pd.Index(design.names, dtype=object)[is_own])
        if sex == "women":
            values = np.pad(values, [(0, 0), (0, 0), (1, 0)], constant_values=1.0)
            own = pd.Series([1.0, *own], ["Intercept", *own.index])
        arrays.append(values)
        neutral |= {f"{sex}_scale": own} if len(own) else {}
    if not is_used.all():
        raise InputError(
            f"In scales, {listing(np.array(design.names)[~is_used])} varies with the partner or the relationship. A "
            'scale belongs to one type, so each term must describe the man or the woman, as in "C(man) + C(woman)".'
        )
    return Tastes(Scales._make(arrays), neutral, covariates.read(formula, rows))


def nests_of(nests: Any, rows: pd.DataFrame, cells: np.ndarray, shape: tuple[int, ...]) -> Tastes:
    """Return each sex's nests. A nest that never holds two of a type's options gets no parameter, as it needs none."""
    columns, (market, _, *types) = nest_columns(nests), np.unravel_index(cells, shape)
    numbers, ones, neutral = [], [], {}
    for sex, kind in zip(SEXES, types, strict=True):
        codes, labels = pd.factorize(rows[columns[sex]], sort=True) if sex in columns else (np.zeros_like(cells), [""])
        groups = interaction_codes([market, kind, codes])
        is_estimated = (np.bincount(codes, np.bincount(groups)[groups] > 1) > 0) & (sex in columns)
        if sex in columns and not is_estimated.any():
            raise InputError(
                f"Column {columns[sex]!r} puts each of the {sex}'s options in a nest of its own. Name a column that "
                f"groups their partners' types, or leave {sex!r} out of nests."
            )
        numbers.append(np.zeros(shape, dtype=int))
        numbers[-1].flat[cells] = np.where(is_estimated, np.cumsum(is_estimated) - 1, is_estimated.sum())[codes]
        ones.append(np.ones((shape[0], int(not is_estimated.all()))))
        if sex in columns:
            neutral[f"{sex}_nesting"] = pd.Series(1.0, label_index(np.asarray(labels)[is_estimated]))
    return Tastes(Nests._make([*numbers, *ones]), neutral, list(columns.values()))


def fault_in(tastes: Tastes | None, params: Mapping[str, Any]) -> str:
    """Return the reason why these parameters of tastes have no equilibrium, or an empty text if they have one."""
    if tastes is None:
        return ""
    if isinstance(tastes.arrays, Scales):
        return "" if min(map(np.min, tastes.arrays.of_types(params))) > 0 else "A scale of tastes is not positive"
    return "" if min(np.min(params[name]) for name in tastes.neutral) > 0 else "A nesting parameter is not positive"
