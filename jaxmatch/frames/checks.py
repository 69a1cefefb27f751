"""Checks on the columns of a table, with errors that name the rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, check_choice, listing, suggestion, warn
from jaxmatch.frames.value_labels import without_value_labels

# Excel writes TRUE and FALSE to a text file in its own language.
_TRUTH = dict.fromkeys(("true", "t", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True)
_TRUTH |= dict.fromkeys(("false", "f", "falsch", "faux", "falso", "onwaar"), False)


def name_rows(index: Any, bad: Any) -> str:
    """Return text such as `"row 3"` or `"rows 3, 8 and 20 more"`. A named index supplies the word for a row."""
    labels = index[np.asarray(bad, dtype=bool)]
    word = "line" if getattr(index, "name", None) == "line" else "row"
    more = f" and {len(labels) - 6:,} more" if len(labels) > 6 else ""
    return f"{word}{'s' if len(labels) > 1 else ''} {listing(labels[:6])}{more}"


def refuse_rows(table: pd.DataFrame, bad: Any, problem: str, remedy: str) -> None:
    """Raise if any row is bad."""
    if np.any(bad):
        raise InputError(f"{problem} in {name_rows(table.index, bad)}. {remedy}")


def require_columns(table: pd.DataFrame, columns: Iterable[str], remedy: str = "") -> None:
    """Raise if a column is absent or is there twice."""
    for column in columns:
        if not pd.api.types.is_hashable(column):
            raise InputError(
                f"A {type(column).__name__} was given where a column's name belongs. Add the values to the table as a "
                "column, and give its name."
            )
        if column not in table.columns:
            if column is not None and column in table.index.names:
                remedy = "That name is in the table's index, and table.reset_index() makes it a column."
            raise InputError(
                f"The table has no column {column!r}.{suggestion(column, table.columns)} "
                f"Its columns are {listing(table.columns, 20)}. {remedy}".strip()
            )
        if table.columns.has_duplicates and (table.columns == column).sum() > 1:
            raise InputError(f"The table has several columns named {column!r}. Rename or remove all but one.")


def has_column(table: pd.DataFrame, name: str) -> bool:
    """Whether an optional column is there. One that is spelt a little differently is an error, not passed over."""
    if name in table.columns:
        return True
    for other in table.columns:
        if re.sub(r"[\W_]", "", str(other)).casefold() == name.replace("_", ""):
            raise InputError(
                f"The table has a column {other!r}. Rename it to {name!r} if it is that, or else remove it."
            )
    return False


def plain_label(label: str) -> str:
    """Return a label without the differences in case, spacing and a final full stop that come from typing."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip(".")


def warn_of_lookalikes(column: pd.Series) -> None:
    """Warn if two of a column's repeated labels differ only in typing, since they would become two groups."""
    labels = [label for label in column.dropna().unique() if isinstance(label, str)]
    seen: dict[str, str] = {}
    for label in labels if 2 * len(labels) <= len(column) else ():
        other = seen.setdefault(plain_label(label), label)
        if other != label:
            rarer = min((other, label), key=lambda text: (column == text).sum())
            warn(
                f"Column {column.name!r} has both {other!a} and {label!a}, which count as different labels. If they "
                f"are one, correct {name_rows(column.index, column == rarer)}."
            )
            return


def complete_rows(
    table: pd.DataFrame, columns: Iterable[str], missing: str, remedy: str = 'Fill it in, or pass missing="drop".'
) -> np.ndarray:
    """The mask of rows with a value in every column. Unless `missing="drop"`, any other row is an error."""
    check_choice("missing", missing, ("raise", "drop"))
    keep = np.ones(len(table), dtype=bool)
    require_columns(table, columns := list(columns))
    columns = list(dict.fromkeys(columns))
    for column in columns:
        absent = np.asarray(pd.isna(table[column].array))
        if missing == "raise" and absent.any():
            refuse_rows(table, absent, f"Column {column!r} has no value", remedy)
        keep &= ~absent
    if not keep.any():
        raise InputError(f"The table has no rows with values in all of {listing(columns, 20)}. Check those columns.")
    return keep


def as_truth(column: pd.Series) -> pd.Series | None:
    """Return a column of the words TRUE and FALSE, in any case, as Booleans. Return None for any other column."""
    if column.empty or str(column.iloc[0]).strip().lower() not in _TRUTH:
        return None
    truth = column.astype(str).str.strip().str.lower().map(_TRUTH)
    return None if truth.hasnans else truth.astype(bool)


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    """Return a column as finite floats. A labelled number gives its codes, and true and false give 1 and 0."""
    given = without_value_labels(table[column])
    if given.dtype.kind in "mM":
        raise InputError(
            f"Column {column!r} holds dates or spans of time. Give numbers, such as (end - start).dt.days."
        )
    if given.dtype.kind not in "biuf":
        truth = as_truth(given)
        given = pd.to_numeric(given.astype(object), errors="coerce") if truth is None else truth
    values = given.to_numpy(dtype=float, na_value=np.nan)
    bad = ~np.isfinite(values)
    if bad.any():
        example = table[column][bad].iloc[0]
        refuse_rows(table, bad, f"Column {column!r} holds {str(example)!r}, not a finite number,", "Correct it.")
    return values


def widened(table: pd.DataFrame) -> pd.DataFrame:
    """The table with 64-bit numbers. Stata stores an age in one byte, where its square would silently wrap around."""
    narrow = {
        name: dtype
        for name, dtype in table.dtypes.items()
        if dtype.kind in "iuf" and (dtype.itemsize < 8 or (dtype.kind == "u" and not np.any(table[name] >= 2**63)))
    }
    wide = {name: "float64" if dtype.kind == "f" or table[name].hasnans else "int64" for name, dtype in narrow.items()}
    return table.astype(wide) if wide else table


def interaction_codes(columns: Sequence[Any]) -> np.ndarray:
    """Number the distinct combinations of several columns' values from zero, in order of appearance."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        other, levels = pd.factorize(column)
        codes = pd.factorize(codes * len(levels) + other)[0]
    return codes


def groupings(option: str, value: Any) -> list[tuple[str, ...]]:
    """Read groups of rows, written `"a + b:c"` or `["a", "b:c"]` or `["a", ("b", "c")]`, as tuples of columns."""
    if value is None:
        return []
    terms = []
    for item in [value] if isinstance(value, str) or not isinstance(value, list | tuple) else value:
        if isinstance(item, str):
            terms += [tuple(name.strip(" `") for name in term.split(":")) for term in item.split("+")]
        elif isinstance(item, list | tuple) and item and all(isinstance(name, str) for name in item):
            terms.append(tuple(item))
        else:
            raise InputError(f'{option} takes column names, as in "state + man:woman". Add the labels to the table.')
    return terms
