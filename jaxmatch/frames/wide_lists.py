"""From ranked lists with a row per chooser to a table with a row per chooser and option."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing
from jaxmatch.frames.checks import complete_rows, refuse_rows, require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import positions_among, positions_as_written
from jaxmatch.limits import MOST_ROWS, check_size


def from_wide(
    choosers: Any,
    options: Any,
    chooser: str = "chooser",
    option: str = "option",
    choices: str | Sequence[str] = "choice",
    *,
    pairs: Any = None,
    marks: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Turn lists in columns such as `choice1`, `choice2`, ... into a table with a row for every chooser and option.

    The options that a chooser did not list get rows too. They are most of what a list says about preferences.

    Args:
        choosers: A DataFrame or a path, with a row per chooser. A short list has empty cells.
        options: A DataFrame or a path, with a row per option, such as a table of schools.
        chooser: The column of the choosers' identifiers.
        option: The column of the options' identifiers, which the lists use too.
        choices: What the lists' columns are called before their numbers; or all their names, best first.
        pairs: A table with a row per chooser and option, such as one of distances. It may lack pairs that are not
            listed, and those options are then not open to those choosers.
        marks: Choosers' columns that name an option or are empty, such as the school of a sibling. Each becomes 1 in
            that option's row, and 0 in the chooser's other rows.

    Returns:
        The columns of all the tables, with `rank` in place of the lists. It is 1 for the first choice, and empty for
        an option that is not listed.

    Examples:
        >>> from jaxmatch.models import ranking
        >>> choosers = pd.DataFrame({"chooser": ["Ann", "Bob"], "choice1": ["Oak", "Elm"], "choice2": ["Elm", None]})
        >>> print(ranking.from_wide(choosers, pd.DataFrame({"option": ["Elm", "Oak"], "fee": [10, 20]})))
          chooser option  rank  fee
        0     Ann    Elm   2.0   10
        1     Ann    Oak   1.0   20
        2     Bob    Elm   1.0   10
        3     Bob    Oak   NaN   20
    """
    marks = [marks] if isinstance(marks, str) else list(marks)
    choosers, options = as_table(choosers, chooser, choices, marks), as_table(options, option)
    columns = _choice_columns(choosers, choices)
    require_columns(choosers, marks)
    people, labels = _identifiers(choosers, chooser), _identifiers(options, option)
    check_size("The number of choosers times that of options", len(people) * len(labels), MOST_ROWS)
    rank = np.full((len(people), len(labels)), np.nan)
    for place, column in enumerate(columns, 1):
        at = options_named(choosers, column, labels)
        who = np.flatnonzero(at >= 0)
        is_twice = ~np.isnan(rank[who, at[who]])
        refuse_rows(choosers.iloc[who], is_twice, f"Column {column!r} repeats an earlier choice", "Empty that cell.")
        rank[who, at[who]] = place
    if pairs is None:
        (who, where), added = np.indices(rank.shape).reshape(2, -1), []
    else:
        pairs = as_table(pairs, chooser, option)
        (who, where), added = _pairs(pairs, people, labels, rank), [pairs.drop(columns=[chooser, option])]
    own = choosers.drop(columns=columns).iloc[who]
    own = own.assign(**{name: 1 * (options_named(choosers, name, labels)[who] == where) for name in marks})
    parts = [own, options.iloc[where], *added, pd.DataFrame({"rank": rank[who, where]})]
    found = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)
    if twice := found.columns[found.columns.duplicated()].tolist():
        raise InputError(
            f"The joined table would have two columns called {listing(map(repr, twice))}. Rename one in its own table."
        )
    return found[[chooser, option, "rank", *found.columns.drop([chooser, option, "rank"])]]


def options_named(table: pd.DataFrame, column: str, labels: pd.Index) -> np.ndarray:
    """Return the position of the option that each cell of a column names, or -1 for an empty cell."""
    is_named = table[column].notna().to_numpy()
    if table[column].dtype.kind not in "biuf":
        is_named = is_named & (table[column].astype(str).str.strip() != "").to_numpy()
    found = np.full(len(table), -1)
    found[is_named] = at = positions_as_written(labels, table.loc[is_named, column])
    absent = listing(map(repr, pd.unique(table.loc[is_named, column][at < 0]).tolist()))
    remedy = "Add it to that table, or correct or empty the cell."
    refuse_rows(table, is_named & (found < 0), f"Column {column!r} names {absent}, which the options lack,", remedy)
    return found


def _choice_columns(table: pd.DataFrame, choices: str | Sequence[str]) -> list[str]:
    if not isinstance(choices, str):
        require_columns(table, choices)
        return list(choices)
    pattern = re.compile(rf"{re.escape(choices)}[._ ]?(\d+)", re.IGNORECASE)
    names = {str(name).lower(): name for name in table}.values()  # a file's column may be there in two cases
    numbered = sorted((int(found[1]), name) for name in names if (found := pattern.fullmatch(str(name).strip())))
    places = [place for place, _ in numbered]
    if not places or places not in (list(range(len(places))), list(range(1, len(places) + 1))):
        raise InputError(
            f"The lists need one column for each place, from {choices}1 on with no gap, but the table has "
            f"{listing(table.columns, 20)}. Name them in choices=."
        )
    return [name for _, name in numbered]


def _identifiers(table: pd.DataFrame, column: str) -> pd.Index:
    complete_rows(table, [column], "raise", "Fill it in.")
    refuse_rows(table, table.duplicated(column, keep=False), f"Column {column!r} repeats", "Keep one row for each.")
    return pd.Index(table[column], name=column)


def _pairs(pairs: pd.DataFrame, people: pd.Index, labels: pd.Index, rank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chooser and the option of each row of a table of pairs."""
    complete_rows(pairs, [people.name, labels.name], "raise", "Fill it in.")
    who = positions_among(pairs, people.name, people, "that of pairs", "lists", as_written=True)
    where = positions_among(pairs, labels.name, labels, "that of pairs", "options", as_written=True)
    refuse_rows(pairs, pd.Index(who * len(labels) + where).duplicated(keep=False), "A pair repeats", "Keep one row.")
    is_there = np.zeros(rank.shape, bool)
    is_there[who, where] = True
    if (lacking := (~is_there & ~np.isnan(rank)).any(axis=1) | ~is_there.any(axis=1)).any():
        raise InputError(
            f"The table of pairs has no row for {people.name} {listing(people[lacking])}, or none for an option "
            "that they list. Add those rows."
        )
    return who, where
