"""A marriage table, checked and laid out as arrays over markets, relationships and types."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError
from jaxmatch.frames.checks import (
    complete_rows,
    groupings,
    has_column,
    name_rows,
    numbers,
    refuse_rows,
    require_columns,
)
from jaxmatch.frames.identifiers import label_index

KEYS = ("market", "relationship", "man", "woman")  # the axes of every array of cells
_OF_SINGLES = ("men", "women", "single_men", "single_women")
_MOST_CELLS = 50_000_000
_ENOUGH_PARTNERS = 5


@dataclass(frozen=True, eq=False)
class Markets:
    """A checked table and its counts as arrays. A type that a market lacks has a supply of zero there."""

    table: pd.DataFrame
    columns: dict[str, str]  # the table's column for each role that it fills
    labels: tuple[pd.Index, ...]  # along each axis
    cell: np.ndarray  # each row's position in the flattened array of cells
    complete: np.ndarray  # mask of the rows with every value that the model needs
    couples: np.ndarray  # (markets, R, I, J), with zero for incomplete rows
    singles: tuple[np.ndarray, np.ndarray]  # (markets, I) and (markets, J)
    listed_supplies: tuple[np.ndarray, np.ndarray]  # these count people matched outside the table

    @property
    def shape(self) -> tuple[int, ...]:
        return self.couples.shape

    @property
    def has_singles(self) -> bool:
        return bool(self.singles[0].any())

    @property
    def supplies(self) -> tuple[np.ndarray, np.ndarray]:
        """The men and the women whom the model allocates, which are the singles plus the table's couples."""
        return self.singles[0] + self.couples.sum((1, 3)), self.singles[1] + self.couples.sum((1, 2))

    def possible(self) -> np.ndarray:
        """Return the flat mask of the cells whose two types are both present, except the cells of incomplete rows."""
        men, women = self.supplies
        mask = np.broadcast_to((men > 0)[:, None, :, None] & (women > 0)[:, None, None, :], self.shape).flatten()
        mask[self.cell[~self.complete]] = False
        return mask

    def rows_for(self, cells: np.ndarray, columns: Sequence[str]) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        """Return the values of some columns in the given cells, and for each column the mask of cells without a value.

        A cell without a row takes a column's value from the rows that share its labels on some axes, if the column
        varies with those axes alone. Examples are a market's year and a pair's age gap. If no market has the pair of
        types, the value could be peculiar to that pair. It is then taken from one partner's type only if that type is
        seen with at least `_ENOUGH_PARTNERS` other types.
        """
        table, have = self.table.loc[self.complete, list(columns)], self.cell[self.complete]
        row = pd.Index(have).get_indexer(cells)
        if (row >= 0).all():
            return table.iloc[row], {}
        own, wanted = np.unravel_index(have, self.shape), np.unravel_index(cells, self.shape)
        pairs = np.zeros(self.shape[2:], dtype=bool)
        pairs[own[2], own[3]] = True
        attested = {
            2: pairs[wanted[2], wanted[3]] | (pairs.sum(axis=1) >= _ENOUGH_PARTNERS)[wanted[2]],
            3: pairs[wanted[2], wanted[3]] | (pairs.sum(axis=0) >= _ENOUGH_PARTNERS)[wanted[3]],
        }
        filled, unknown = {}, {}
        for name in columns:
            values, source = pd.factorize(table[name])[0], row.copy()
            for axes in itertools.chain.from_iterable(itertools.combinations(range(4), n) for n in (1, 2, 3)):
                sizes = [self.shape[axis] for axis in axes]
                groups = np.ravel_multi_index([own[axis] for axis in axes], sizes)
                example = np.full(math.prod(sizes), -1)
                example[groups] = np.arange(len(groups))
                if (source < 0).any() and np.array_equal(values[example[groups]], values):
                    found = example[np.ravel_multi_index([wanted[axis] for axis in axes], sizes)]
                    doubted = [axis for axis in axes if axis in attested and name != self.columns[KEYS[axis]]]
                    source = np.where(
                        np.all([source < 0, *(attested[axis] for axis in doubted)], axis=0), found, source
                    )
            filled[name] = table[name].iloc[source].reset_index(drop=True)
            if (source < 0).any():
                unknown[name] = source < 0
        index = np.where(row >= 0, table.index.to_numpy(dtype=object)[row], "(absent)")
        return pd.DataFrame(filled, index=range(len(cells))).set_axis(pd.Index(index, name=table.index.name)), unknown

    def per_market(self, column: str) -> np.ndarray:
        """Return each market's value of a column, which must be constant within a market."""
        table, joined = with_joined_keys(self.table.copy(deep=False), {"market": column})
        complete_rows(table, [joined["market"]], "raise")
        values, market = table[joined["market"]].to_numpy(), np.unravel_index(self.cell, self.shape)[0]
        result = values[np.unique(market, return_index=True)[1]]
        refuse_rows(self.table, values != result[market], f"Column {column!r} changes within a market", "It must not.")
        return result

    def describe(self, cell: int) -> str:
        at = zip(KEYS, self.labels, np.unravel_index(cell, self.shape), strict=True)
        return ", ".join(f"{self.columns[key]} {labels[i]}" for key, labels, i in at if key in self.columns)


def grouped_by(table: pd.DataFrame, names: Sequence[str]) -> Any:
    """Group the table's rows by some columns, in sorted order, even if its index has the name of one of them."""
    return table.reset_index(drop=True).groupby(list(names), sort=True, observed=True)


def with_joined_keys(table: pd.DataFrame, given: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Add one column for each key that names several, such as `"state:year"`, with labels like `"NY:2000"`.

    Return the table, and the column that each role then has.
    """
    given = dict(given)
    for role, value in given.items():
        if value is None or (isinstance(value, str) and (value in table.columns or ":" not in value)):
            continue
        names = [name for term in groupings(role, value) for name in term]
        if role not in KEYS or not names:
            raise InputError(f"{role}= must name one column, not {value!r}.")
        complete_rows(table, names, "raise")
        given[role] = ":".join(names)
        if len(names) > 1:
            groups = grouped_by(table, names)
            labels = [":".join(map(str, key)) for key in groups.size().index]
            if len(set(labels)) < len(labels):
                raise InputError(
                    f"Joining the labels of {' and '.join(names)} by ':' makes some alike. Remove their colons."
                )
            table[given[role]] = pd.Categorical.from_codes(groups.ngroup().to_numpy(), labels)
    return table, given


def check_cells(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"Markets, relationships and types make {' x '.join(map(str, shape))} cells, over the limit of "
            f"{_MOST_CELLS:,}. Use the same labels for types in every market, or fewer types."
        )


def read_markets(
    table: pd.DataFrame, given: Mapping[str, str | None], covariates: Sequence[str], missing: str, singles: bool
) -> Markets:
    """Check a table and lay it out as arrays.

    `given` maps each role, such as `"man"`, to a column. None means the column of the role's own name, if there is one.
    """
    given = {role: name for role, name in given.items() if singles or role not in _OF_SINGLES}
    columns = {role: name or role for role, name in given.items() if name is not None or has_column(table, role)}
    if singles and not set(columns) & set(_OF_SINGLES):
        for role in ("man", "woman", "couples"):
            require_columns(table, [columns[role]], f'Pass {role}="your column" (--{role} in a command).')
        raise InputError(
            "The table has no column 'men' or 'single_men', and the model needs the singles. Name the columns of "
            "supplies with men= and women= (--men and --women in a command). For a table of couples alone, pass "
            "singles=False (--no-singles)."
        )
    required = ["man", "woman", "couples", *(x for x in ("men", "women") if singles and f"single_{x}" not in columns)]
    for role in dict.fromkeys([*required, *columns]):
        remedy = f"Name the right one with the option {role}= (--{role.replace('_', '-')} in a command)."
        require_columns(table, [columns.get(role, role)], remedy)
    if table.empty:
        raise InputError("The table has no rows.")
    # Singles that are worked out from the couples would be wrong without one of them.
    droppable = [columns["couples"]] if {"single_men", "single_women"} <= set(columns) or not singles else []
    for name in columns.values():
        if name not in droppable:
            refuse_rows(table, table[name].isna(), f"Column {name!r} has no value", "Fill it in: the counts need it.")
    complete = complete_rows(table, [*droppable, *covariates], missing)

    keys = [pd.factorize(table[columns[key]], sort=True) if key in columns else _one_level(table) for key in KEYS]
    codes, labels = [codes for codes, _ in keys], tuple(label_index(np.asarray(levels)) for _, levels in keys)
    shape = tuple(map(len, labels))
    check_cells(shape)
    cell = np.ravel_multi_index(codes, shape)
    refuse_rows(
        table,
        pd.Index(cell).duplicated(keep=False),
        f"The same {', '.join(columns[key] for key in KEYS if key in columns)} appears more than once,",
        "Add up such rows, or name the column that separates them with market= or relationship=.",
    )
    known = table[columns["couples"]].notna().to_numpy()
    couples = np.zeros(shape)
    couples.flat[cell[known]] = _counts(table[[columns["couples"]]][known], columns["couples"])
    men, women = (
        _side(table, columns, side, (codes[0], own), matched) if singles else (0 * matched, matched)
        for side, own, matched in (("men", codes[2], couples.sum((1, 3))), ("women", codes[3], couples.sum((1, 2))))
    )
    couples.flat[cell[~complete]] = 0
    if not couples.any():
        raise InputError(f"Column {columns['couples']!r} is zero in every row, so there is no matching to explain.")
    return Markets(table, columns, labels, cell, complete, couples, (men[0], women[0]), (men[1], women[1]))


def _one_level(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    return np.zeros(len(table), dtype=int), ["all"]


def _counts(table: pd.DataFrame, column: str) -> np.ndarray:
    values = numbers(table, column)
    refuse_rows(table, values < 0, f"Column {column!r} is negative", "Counts must be zero or more.")
    return values


def _side(
    table: pd.DataFrame, columns: dict[str, str], side: str, at: tuple[np.ndarray, np.ndarray], matched: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the singles and the listed supply of each of one sex's types, in each market."""
    kind = columns["man" if side == "men" else "woman"]

    def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            first = table[bad].iloc[0]
            where = f" in {columns['market']} {first[columns['market']]}" if "market" in columns else ""
            raise InputError(f"For {kind} {first[kind]}{where}, {problem}: see {name_rows(table.index, bad)}. {remedy}")

    def by_type(role: str) -> np.ndarray:
        values, result = _counts(table, columns[role]), np.zeros(matched.shape)
        result[at] = values
        varies = np.zeros(matched.shape, dtype=bool)
        np.logical_or.at(varies, at, np.abs(result[at] - values) > 1e-9 * values)
        refuse(varies[at], f"column {columns[role]!r} differs between rows", "Repeat the type's total in each row.")
        return result

    has_singles = f"single_{side}" in columns
    singles = by_type(f"single_{side}") if has_singles else by_type(side) - matched
    supply = by_type(side) if has_singles and side in columns else singles + matched
    needed = "singles plus couples" if has_singles else "couples"
    slack = 1e-6 if has_singles else 1e-12  # separately rounded survey totals need not add up exactly
    refuse(
        (matched + np.maximum(singles, 0) > supply * (1 + slack))[at],
        f"{needed} exceed the supply of {side}",
        "Supplies count everyone of the type, matched or not. Check that column, and that each market is named.",
    )
    is_all_matched = singles <= 1e-12 * supply
    if is_all_matched.all():
        raise InputError(f"There are no single {side} of any type. To use the couples alone, pass singles=False.")
    refuse(
        (is_all_matched & (matched > 0))[at],
        f"there are no single {side}",
        "The matching function takes their log. Merge the type with a similar one, or remove its market. To use the "
        "couples alone, pass singles=False.",
    )
    return singles, supply
