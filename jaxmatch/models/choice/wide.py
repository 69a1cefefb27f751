"""From a table with a row per choice to one with a row per option."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmatch.errors import InputError, listing, suggestion, warn
from jaxmatch.frames.checks import complete_rows, refuse_rows, require_columns
from jaxmatch.frames.files import as_table
from jaxmatch.frames.identifiers import as_labels, find_labels, label_index
from jaxmatch.frames.value_labels import ValueLabel, label_codes

Stems = dict[str, dict[int, Any]]  # for each attribute, the column of each option that has one


def from_wide(
    table: Any,
    chosen: str | None = "chosen",
    options: Sequence[Any] | None = None,
    *,
    varying: Iterable[str] | None = None,
) -> pd.DataFrame:
    """Turn a table with a row per choice, and columns such as `price1` or `cost.bus`, into one with a row per option.

    An attribute's column is named after the attribute and the option, in either order, with a full stop, an
    underscore or a space between them. An option that comes last needs no separator. Other columns, such as a person's
    age, are repeated for every option.

    Args:
        table: A DataFrame or a path, with a row for each choice situation.
        chosen: The column with the chosen option's label, or None for a table to predict on. If the table has no such
            column, `chosen` names an attribute that marks the choice, as in the columns `chosen1` and `chosen2`.
        options: The options' labels. The default is every option that somebody chose, and any other option for which
            every attribute has a column.
        varying: The attributes' names. The default is every name that has columns for two or more options.

    Returns:
        A table with the columns `situation`, `option` and `chosen`, the attributes, and the other columns. Situations
        are labelled by the column `situation` if there is one, and otherwise by the table's index. An attribute is
        missing for an option that had no column for it.

    Examples:
        >>> from jaxmatch.models import choice
        >>> wide = pd.DataFrame({"mode": ["car", "bus"], "cost.bus": [2, 3], "cost.car": [5, 9], "age": [40, 19]})
        >>> choice.from_wide(wide, chosen="mode")
           situation option  chosen  age  cost
        0          0    bus       0   40     2
        1          0    car       1   40     5
        2          1    bus       1   19     3
        3          1    car       0   19     9
    """
    table = as_table(table, chosen)
    require_columns(table, table.columns)
    is_labelled = chosen in table.columns
    if options is not None:
        wanted = [options] if isinstance(options, str) else list(options)
        known = label_codes(table[chosen]) if is_labelled else None
        labels = label_index(as_labels([ValueLabel(*pair) for pair in known.items()], wanted) if known else wanted)
    elif is_labelled:
        labels = _chosen_labels(table[chosen])
    elif chosen is None:
        raise InputError("A table without choices does not say what its options are. List them in options=.")
    else:
        labels = label_index(_endings(table.columns, chosen))
        require_columns(table, [chosen] * (len(labels) < 2), "Name the column of choices.")
    others = [name for name in table.columns if name != chosen]
    stems = _stems(others, labels, varying)
    if options is None and (unchosen := _unchosen(others, stems)):
        warn(f"Nobody chose {listing(unchosen)}, but the columns suggest it is an option, so it is kept. Set options=.")
        labels = label_index([*labels, *unchosen])
        stems = _stems(others, labels, varying)
    if labels.has_duplicates or not stems:
        raise InputError(
            f"The options {listing(labels)} must be distinct, and be named by columns such as price_{labels[0]}. The "
            f"table's columns are {listing(table.columns, 20)}."
        )
    _check_columns_of_options(labels, stems)
    row, option = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    situations = table.get("situation", table.index if table.index.is_unique else pd.RangeIndex(len(table)))
    long = {"situation": pd.Series(situations.to_numpy()[row]), "option": pd.Series(labels[option])}
    if is_labelled:
        complete_rows(table, [chosen], "raise", "Fill it in, or remove those rows.")  # type: ignore[list-item]
        codes, distinct = pd.factorize(table[chosen])
        choice = find_labels(labels, distinct)[codes]
        refuse_rows(table, choice < 0, f"Column {chosen!r} is none of {listing(labels, 20)}", "Add it to options=.")
        long["chosen"] = pd.Series(choice[row] == option, dtype=int)
    used = {name for own in stems.values() for name in own.values()} | {"situation"}
    for name in (name for name in others if name not in used):
        if name in long or name in stems:
            raise InputError(f"The long table gets a column {name!r} of its own. Rename the wide table's {name!r}.")
        long[name] = table[name].iloc[row].reset_index(drop=True)
    for stem, own in stems.items():
        if (name := "chosen" if stem == chosen else stem) in long:
            raise InputError(f"The long table gets a column {name!r} of its own. Rename {listing(own.values())}.")
        stacked = pd.concat([table[x].set_axis(np.flatnonzero(option == at)) for at, x in own.items()])
        long[name] = stacked.reindex(pd.RangeIndex(len(row)))
    return pd.DataFrame(long)


def _chosen_labels(column: pd.Series) -> pd.Index:
    labels = [int(x) if isinstance(x, float) and x.is_integer() else x for x in column.dropna().unique().tolist()]
    if not labels:
        raise InputError(f"Column {column.name!r} has no values. For a table without choices, pass chosen=None.")
    return label_index(sorted(labels, key=lambda label: (isinstance(label, str), label)))


def _spellings(label: Any, count: int) -> list[str]:
    """Return the ways to write an option in a column's name: its text, its code, or padded as 01 if `count` is 12."""
    texts = [str(label), *([f"{label.code:g}"] if isinstance(label, ValueLabel) else [])]
    return [*texts, *(text.zfill(len(str(count))) for text in texts if text.isdecimal())]


def _stems(columns: list[Any], labels: pd.Index, varying: Iterable[str] | None) -> Stems:
    """Split each column's name into an attribute (the stem) and an option.

    If a name can be split in several ways, the attribute that has columns for the most options wins.
    """
    readings: Stems = {}
    for at, label in enumerate(labels):
        text = "|".join(map(re.escape, _spellings(label, len(labels))))
        for column in columns:
            for pattern in (rf"(.+?)[._ ]?(?:{text})", rf"(?:{text})[._ ](.+)"):
                found = re.fullmatch(pattern, str(column), re.IGNORECASE)
                if found and (other := readings.setdefault(found[1], {}).setdefault(at, column)) != column:
                    raise InputError(f"The columns {other!r} and {column!r} mean the same thing. Rename one.")
    wanted = None if varying is None else [varying] if isinstance(varying, str) else list(varying)
    for name in (name for name in wanted or () if name not in readings):
        raise InputError(f"varying has {name!r}, but no column joins it to an option.{suggestion(name, readings)}")
    stems: Stems = {}
    for stem in sorted(wanted or readings, key=lambda stem: -len(readings[stem])):
        taken = {column for own in stems.values() for column in own.values()}
        own = {at: column for at, column in readings[stem].items() if column not in taken}
        if len(own) > (wanted is None):
            stems[stem] = own
    _refuse_rival_readings({} if wanted else readings, stems)
    return dict(sorted(stems.items(), key=lambda item: min(map(columns.index, item[1].values()))))


def _refuse_rival_readings(readings: Stems, stems: Stems) -> None:
    """Refuse names that split in two equally good ways: with options 1 and 2, `1_x1` may be `x1` or `1_x`."""
    for stem, own in stems.items():
        for rival, other in readings.items():
            if rival not in stems and len(other) >= len(own) and set(other.values()) & set(own.values()):
                raise InputError(f"The columns may name the attribute {stem!r} or {rival!r}. List them in varying=.")


def _check_columns_of_options(labels: pd.Index, stems: Stems) -> None:
    """Catch a mistyped choice, which looks like a further option that has no columns or shares another's columns."""
    for own in stems.values():
        if twins := [labels[at] for at, column in own.items() if list(own.values()).count(column) > 1]:
            raise InputError(f"The options {listing(map(repr, twins))} share their columns. Spell each one way.")
    if bare := [label for at, label in enumerate(labels) if not any(at in own for own in stems.values())]:
        warn(
            f"No column is named after the option {listing(map(repr, bare))}, so its attributes are missing. If that "
            "is an outside option, fill them with zeros. Otherwise correct its spelling."
        )


def _endings(columns: Iterable[Any], stem: str, is_joined: bool = False) -> list[Any]:
    """Return the options that columns' names attach to the attribute `stem`, with digits as whole numbers.

    An option written in letters needs a separator, unless `is_joined` says that this attribute's columns use none.
    """
    text, joined = re.escape(stem), ".+" if is_joined else r"\d+"
    found = (re.fullmatch(rf"{text}(?:[._ ](.+)|({joined}))|(.+)[._ ]{text}", str(column)) for column in columns)
    return [int(x) if x.isdecimal() else x for x in (match[1] or match[2] or match[3] for match in found if match)]


def _unchosen(columns: list[Any], stems: Stems) -> list[Any]:
    """Return the options that nobody chose but every attribute has. Warn of any that only some attributes have."""
    used = {name for own in stems.values() for name in own.values()}
    left = [name for name in columns if name not in used]
    endings = [
        _endings(left, stem, any(re.match(rf"{re.escape(stem)}[^\W\d_]", str(name)) for name in own.values()))
        for stem, own in stems.items()
    ]
    found = list(dict.fromkeys(ending for own in endings for ending in own))
    if doubtful := [x for x in found if not all(x in own for own in endings)]:
        warn(f"Some columns suggest the options {listing(doubtful)}, which are left out. If they are, set options=.")
    return [x for x in found if x not in doubtful]
