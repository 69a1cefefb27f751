"""The tables of households, successors and children, checked and turned into arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, warn
from jaxmatch.frames.checks import complete_rows, has_column, numbers, refuse_rows
from jaxmatch.frames.identifiers import label_index, positions_among
from jaxmatch.frames.variables import as_number
from jaxmatch.limits import MOST_ROWS, check_size
from jaxmatch.models.sorting.kernels.values import FREE

_MOST_GROUPS = 10_000


def _codes(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return a column's integer codes and its labels.

    The labels are in a Categorical's order, or sorted if they are numbers, or else in order of first appearance.
    """
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "iuf"
    codes, labels = pd.factorize(column, sort=is_ordered)
    return codes, label_index(labels, column.name)


def _amounts(table: pd.DataFrame, column: str) -> np.ndarray:
    values = numbers(table, column)
    refuse_rows(table, values < 0, f"Column {column!r} is negative", "Correct it.")
    return values


@dataclass(frozen=True, eq=False)
class Counts:
    """The numbers of sampled households who stayed and who moved, as arrays of groups by neighbourhoods."""

    groups: pd.Index
    places: pd.Index
    stayers: np.ndarray  # after empty cells are filled, like the movers
    movers: np.ndarray
    origin: np.ndarray | None
    origins: str  # "known", "free" or "stationary"
    seen: np.ndarray  # the stayers and the movers before any filling, on a first axis
    empty: np.ndarray  # the cells with no households, or with free origins no movers
    dropped: int

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        columns: Mapping[str, Any],
        places: pd.Index | None,
        weight_kind: str | None,
        empty_cell: float,
        missing: str,
    ) -> Counts:
        if not (isinstance(empty_cell, Real) and 0 <= empty_cell < np.inf):
            raise InputError(f"empty_cell must be a number of households, zero or more, not {empty_cell!r}.")
        is_long = columns["moved"] in table.columns or columns["stayers"] not in table.columns
        origin, weights = columns["origin"], columns["weights"]
        origin = ("origin" if has_column(table, "origin") else FREE) if origin is None else origin
        is_assumed = origin in ("stationary", FREE)
        origins, origin = (origin, None) if is_assumed else ("known", origin)
        count = "count" if is_long and weights != "count" and has_column(table, "count") else None
        needed = [columns[key] for key in ("group", "neighborhood", *(["moved"] if is_long else ["stayers", "movers"]))]
        kept = complete_rows(table, [*needed, *filter(None, (origin, weights, count))], missing)
        table, (group, groups) = table[kept], _codes(table[columns["group"]][kept])
        places = _codes(table[columns["neighborhood"]])[1] if places is None else places
        place = positions_among(table, columns["neighborhood"], places, "households", "neighborhoods")
        check_size(f"The number of groups in column {columns['group']!r}", len(groups), _MOST_GROUPS)
        check_size("The number of groups times neighbourhoods", len(groups) * len(places), MOST_ROWS)
        shape, cell = (len(groups), len(places)), group * len(places) + place
        if len(places) < 2:
            raise InputError(f"Column {columns['neighborhood']!r} must name two neighbourhoods or more.")

        weight = np.ones(len(table)) if weights is None else _amounts(table, weights)
        if is_long:
            moved = as_number(table[columns["moved"]])
            refuse_rows(table, ~moved.isin([0, 1]), f"Column {columns['moved']!r} is not 0 or 1", "Recode it.")
            amounts = np.stack([(moved == x).to_numpy(bool) for x in (0, 1)]) * (
                1.0 if count is None else _amounts(table, count)
            )
        else:
            refuse_rows(
                table,
                pd.Index(cell).duplicated(keep=False),
                "A group and neighbourhood repeat",
                "Add their counts together.",
            )
            amounts = np.stack([_amounts(table, columns[key]) for key in ("stayers", "movers")])
        if weight_kind is not None:
            check_choice("weight_kind", weight_kind, ("frequency", "sampling"))
        if weight_kind == "sampling":  # rescale, so that each group sums to Kish's effective number of households
            sums, squares = (np.bincount(group, amounts.sum(axis=0) * weight**power) for power in (1, 2))
            weight = weight * (sums / np.where(squares > 0, squares, 1.0))[group]
        elif weight_kind is None and columns["weights"] is not None and np.any(weight != np.round(weight)):
            warn('The weights are not whole numbers. Pass weight_kind="sampling" for survey weights, or "frequency".')
        stayers, movers = (np.bincount(cell, x * weight, np.prod(shape)).reshape(shape) for x in amounts)

        if (unlived := ~(stayers + movers).any(axis=0)).any():
            raise InputError(
                f"No household lives in the neighbourhood {listing(map(repr, places[unlived]))}. Add its households, "
                "or remove it."
            )
        for kind, counts in {"movers": movers, "stayers": stayers}.items():
            if (lacking := ~counts.any(axis=1)).any():
                raise InputError(
                    f"Group {listing(map(repr, groups[lacking]))} has no {kind}, so its moving cost is infinite. "
                    "Merge it with another, or remove it."
                )
        shares = None if origin is None else _origins(table, origin, cell, stayers, groups, places)
        seen, empty = np.stack([stayers, movers]), (movers if origins == FREE else stayers + movers) == 0
        if empty.any() and not empty_cell:
            raise InputError(
                f"There is no {'mover' if origins == FREE else 'household'} of {_name_cells(empty, groups, places)}. "
                "Pass a positive empty_cell, or merge neighbourhoods."
            )
        if origins == FREE:  # in every cell of a thin group, since log(count + 1/2) is nearly unbiased for the log mean
            movers = movers + empty_cell * empty.any(axis=1, keepdims=True)
        else:
            staying = (stayers.sum(axis=1) / seen.sum(axis=(0, 2)))[:, None] * (1 if shares is None else shares > 0)
            stayers, movers = stayers + empty * empty_cell * staying, movers + empty * empty_cell * (1 - staying)
        return cls(groups, places, stayers, movers, shares, origins, seen, empty, int(np.sum(~kept)))


def _name_cells(bad: np.ndarray, groups: pd.Index, places: pd.Index) -> str:
    return listing((f"group {groups[c]} in {places[j]}" for c, j in np.argwhere(bad)), 4)


def _origins(
    table: pd.DataFrame, column: str, cell: np.ndarray, stayers: np.ndarray, groups: pd.Index, places: pd.Index
) -> np.ndarray:
    """Return last year's shares by group and neighbourhood, after checking their column."""
    values, found = _amounts(table, column), np.full(stayers.shape, np.nan)
    found.flat[cell] = values
    remedy = "It is the group's share, or number, in that neighbourhood last year."
    refuse_rows(
        table, found.flat[cell] != values, f"Column {column!r} differs within a group and neighbourhood", remedy
    )
    if (bad := np.isnan(found)).any():
        raise InputError(
            f"Column {column!r} has no row for {_name_cells(bad, groups, places)}. Add rows with a count of zero."
        )
    if (bad := (found == 0) & (stayers > 0)).any():
        raise InputError(
            f"Column {column!r} is zero for {_name_cells(bad, groups, places)}, which has stayers. {remedy}"
        )
    return found / found.sum(axis=1, keepdims=True)


def transition(table: pd.DataFrame, columns: Mapping[str, Any], groups: pd.Index) -> np.ndarray:
    """Return each group's probabilities of next year's groups, with a row of zeros if it has no successor."""
    pair, chance = [columns["group"], columns["next_group"]], columns["probability"]
    has_chances = chance != "probability" or has_column(table, chance)
    complete_rows(table, pair + [chance] * has_chances, "raise", "A group with no successor needs no row.")
    refuse_rows(table, table.duplicated(pair, keep=False), "A group and its successor repeat", "Keep one row.")
    found = np.zeros((len(groups),) * 2)
    now, later = (positions_among(table, column, groups, "transitions", "households") for column in pair)
    found[now, later] = _amounts(table, chance) if has_chances else 1.0
    sums = found.sum(axis=1)
    if (bad := np.isin(np.arange(len(groups)), now) & (np.abs(sums - 1) > 1e-4)).any():
        raise InputError(
            f"The chances of the successors of group {listing(map(repr, groups[bad]))} do not sum to one. Correct "
            f"column {chance!r}."
        )
    return found / np.where(sums > 0, sums, 1.0)[:, None]


def children_by_grade(table: pd.DataFrame, columns: Mapping[str, Any], groups: pd.Index) -> pd.DataFrame:
    """Return the mean number of children per family, by grade, for the groups that the table lists.

    Numbered groups are sorted. Otherwise, the groups whose children are in the fewest grades come first.
    """
    keys = [columns["group"], columns["grade"]]
    complete_rows(table, [*keys, columns["children"]], "raise", "Fill it in.")
    refuse_rows(table, table.duplicated(keys, keep=False), "A group and grade repeat", "Add their children together.")
    (grade, grades), amounts = _codes(table[keys[1]]), _amounts(table, columns["children"])
    refuse_rows(table, amounts > 10, f"Column {columns['children']!r} is above 10", "Give the mean number per family.")
    check_size(f"The number of grades in column {keys[1]!r}", len(grades), _MOST_GROUPS)
    found = np.zeros((len(groups), len(grades)))
    found[own := positions_among(table, keys[0], groups, "children", "households"), grade] = amounts
    listed = np.unique(own)
    if groups.dtype.kind not in "iuf":  # so that the first target does not depend on the order of any table's rows
        listed = np.array(
            sorted(listed, key=lambda c: (not found[c].any(), np.count_nonzero(found[c]), str(groups[c])))
        )
    return pd.DataFrame(found, groups, grades).iloc[listed]
